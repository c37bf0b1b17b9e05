"""The ODE filter's posterior as a Markov process that runs backwards (the paper's proposition 3.1).

The paper's gain is G = Σ Φᵀ (Σ⁻)⁻¹ = L U₁ (L⁻)⁻¹, where U₁ is the upper half of the prediction's rotation.
Only the last factor is ill-conditioned, and a change of variable removes it. The process is that of

    δ = T (L⁻)⁻¹ (x − μ),    T = diag(L⁻_yy, I),

whose first d entries are y − E₀ μ, and whose others are the derivatives, whitened.
"""

from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from fenrir_torch.filtering.forward import Filtered
from fenrir_torch.filtering.wiener import WienerPrior


class Transition(NamedTuple):
    """δ at a node, given δ at the next, is N(G δ + ζ, κ P)."""

    gain: Tensor  # G, (..., n, n)
    offset: Tensor  # ζ, (..., n, 1)
    noise_root: Tensor  # √(κ P), (..., n, any)


def backward_process(prior: WienerPrior, filtered: list[Filtered], states: int) -> list[Transition]:
    """One transition for each node. The last has G = 0, and so is the terminal distribution."""
    process = [backward_parameters(*pair, prior.scale, states) for pair in pairwise(filtered)]
    root = _loading(filtered[-1], states)
    return [*process, Transition(torch.zeros_like(root), torch.zeros_like(root[..., :1]), prior.scale * root)]


def backward_parameters(node: Filtered, later: Filtered, scale: Tensor, states: int) -> Transition:
    """With δ = A ξ and the step's noise w, the later node fixes η = Uᵀ (ξ, w) and leaves the rest free."""
    loading = _loading(node, states)
    size = loading.shape[-1]
    by_later = loading @ later.rotation[..., :size, :]  # A U₁
    free = torch.nn.functional.pad(loading, (0, size)) - by_later @ later.rotation.mT  # [A, 0] (I − U Uᵀ)
    by_y, by_rest = by_later.split([states, size - states], -1)
    y_root = later.predicted.root[..., :states, :states]
    gain = torch.cat([torch.linalg.solve_triangular(y_root, by_y, upper=False, left=False), by_rest], -1)
    if later.innovation is None:
        return Transition(gain, torch.zeros_like(node.state.mean), scale * free)
    return Transition(gain, by_later @ (later.innovation.gain @ later.innovation.error), scale * free)


def _loading(node: Filtered, states: int) -> Tensor:
    """A = T Π, so that x = μ + L ξ is δ = A ξ."""
    return torch.cat([node.state.root[..., :states, :], node.projection[..., states:, :]], -2)


def smoothing_offsets(process: list[Transition]) -> Tensor:
    """The mean of δ at every node, (..., N + 1, n, 1), by the backward recursion."""
    means = [process[-1].offset]
    for gain, offset, _ in process[-2::-1]:
        means.append(gain @ means[-1] + offset)
    return torch.stack(means[::-1], -3)
