"""The trajectory given all the data (appendix B.2), and joint samples of it.

The paper's smoother inverts Σ̆⁺, which is singular because the ODE holds exactly. This is the modified
Bryson–Frazier form, which gives the same moments and inverts only the innovation covariances.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from fenrir_torch.filtering.backward import Transition
from fenrir_torch.filtering.gaussian import Innovation, diagonal, identity_like, sandwich
from fenrir_torch.filtering.measurements import Measurement
from fenrir_torch.filtering.regression import backward_regression
from fenrir_torch.support.arrays import Indices

_SAMPLED_NUMBERS = 2**24  # how many state entries to draw at a time


class Adjoint(NamedTuple):
    """What the earlier data say about δ: the slope and curvature of their log-likelihood in μ̆."""

    score: Tensor  # λ, (..., n, 1)
    information: Tensor  # M, (..., n, n)


def _through(adjoint: Adjoint, matrix: Tensor) -> Adjoint:
    """Back through a linear map A: λ ← Aᵀ λ, M ← Aᵀ M A."""
    return Adjoint(matrix.mT @ adjoint.score, sandwich(matrix.mT, adjoint.information))


def _through_update(adjoint: Adjoint, rows: Tensor, innovation: Innovation) -> Adjoint:
    """Back through I − K H, and then λ += Hᵀ S⁻¹ e, M += Hᵀ S⁻¹ H."""
    score, information = _through(adjoint, identity_like(rows) - innovation.gain @ rows)
    weights = torch.cholesky_solve(rows, innovation.factor).mT
    return Adjoint(score + weights @ innovation.error, information + weights @ rows)


def forward_smoother(
    process: list[Transition], measurements: dict[int, Measurement], nodes: Indices, states: int
) -> tuple[Tensor, Tensor]:
    """ξ̆ = μ̆ + Σ̆ λ and the diagonal of Λ̆ = Σ̆ − Σ̆ M Σ̆, for the y in δ: each (..., nodes, d)."""
    regression = list(backward_regression(process, measurements))[::-1]
    adjoint = Adjoint(torch.zeros_like(process[0].offset), torch.zeros_like(process[0].gain))
    wanted, means, variances = set(nodes.tolist()), {}, {}
    for node, (state, innovation) in enumerate(regression[: max(wanted) + 1]):
        if node in wanted:
            cross = state.covariance[..., :states, :]
            means[node] = (state.mean[..., :states, :] + cross @ adjoint.score).squeeze(-1)
            variances[node] = diagonal(cross) - (cross @ adjoint.information * cross).sum(-1)
        if innovation is not None:
            adjoint = _through_update(adjoint, measurements[node].rows, innovation)
        adjoint = _through(adjoint, process[node].gain)
    return _gather(means, nodes), _gather(variances, nodes)


def _gather(values: dict[int, Tensor], nodes: Indices) -> Tensor:
    return torch.stack(torch.broadcast_tensors(*(values[node] for node in nodes.tolist())), -2)


@torch.no_grad()
def sample(
    process: list[Transition],
    measurements: dict[int, Measurement],
    nodes: Indices,
    shape: tuple[int, ...],
    generator: torch.Generator | None,
) -> Tensor:
    """Joint draws of the y in δ, of `shape` (samples, ..., nodes, d).

    The smoothing mean is an exact draw once every offset and every datum has had a draw of its own
    noise added. So sampling needs no inverse either.
    """
    count, *batch, _, states = shape

    def perturbed(mean: Tensor, root: Tensor, draws: int) -> Tensor:
        size = (draws, *batch, root.shape[-1], 1)
        return mean + root @ torch.randn(size, generator=generator, dtype=root.dtype, device=root.device)

    def draw(draws: int) -> Tensor:
        steps = [Transition(gain, perturbed(offset, root, draws), root) for gain, offset, root in process]
        data = {
            node: Measurement(rows, perturbed(values, root, draws), root)
            for node, (rows, values, root) in measurements.items()
        }
        return forward_smoother(steps, data, nodes, states)[0]

    most = max(1, _SAMPLED_NUMBERS // (math.prod(batch) * len(process) * process[0].gain.shape[-1]))
    return torch.cat([draw(min(most, count - first)) for first in range(0, count, most)])
