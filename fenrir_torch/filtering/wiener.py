"""The integrated Wiener prior, on Taylor coefficients and with steps in the grid's time unit."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import comb, factorial, sqrt

import torch
from torch import Tensor

from fenrir_torch.problem import Problem


def transition(order: int, h: Tensor | float) -> Tensor:
    """Φ(h) for one state, (..., q + 1, q + 1): Φ[j, k] = (k choose j) h^(k − j). Its inverse is Φ(−h)."""
    index = range(order + 1)
    return _monomials(
        [[comb(k, j) for k in index] for j in index], [[max(k - j, 0) for k in index] for j in index], h
    )


def process_noise(order: int, h: Tensor | float) -> Tensor:
    """Q(h) for one state, (..., q + 1, q + 1).

    Q[j, k] = h^p / (p j! (q − j)! k! (q − k)!) with p = 2q + 1 − j − k.
    """
    index = range(order + 1)
    powers = [[2 * order + 1 - j - k for k in index] for j in index]
    weights = [factorial(j) * factorial(order - j) for j in index]
    return _monomials(
        [[1 / (powers[j][k] * weights[j] * weights[k]) for k in index] for j in index], powers, h
    )


def process_noise_root(order: int, h: Tensor | float) -> Tensor:
    """The upper triangular √Q(h), with √Q √Qᵀ = Q.

    Q is a scaled Hilbert matrix, whose Cholesky factor has a closed form; computing it would lose digits.
    """

    def entry(a: int, b: int) -> float:  # a and b count the integrations, q − j and q − k
        if b > a:
            return 0.0
        return (
            sqrt(2 * b + 1) * factorial(a) / (factorial(order - a) * factorial(a - b) * factorial(a + b + 1))
        )

    index = range(order, -1, -1)
    return _monomials([[entry(a, b) for b in index] for a in index], [[a + 0.5] for a in index], h)


def _monomials(
    coefficients: list[list[float]], powers: Sequence[Sequence[float]], h: Tensor | float
) -> Tensor:
    h = torch.as_tensor(h, dtype=torch.float64)
    return h.new_tensor(coefficients) * h[..., None, None] ** h.new_tensor(powers)


def for_all_states(factor: Tensor, states: int) -> Tensor:
    """factor ⊗ I."""
    return torch.kron(factor, torch.eye(states, dtype=factor.dtype, device=factor.device))


@dataclass(frozen=True, eq=False)
class WienerPrior:
    """x(node n + 1) given x(node n) is N(Φ x, κ Q), with √κ = `scale` · `shares`.

    As in the paper, the ODE filter leaves out the common `scale`, which its means do not depend on.
    """

    transitions: Tensor  # Φ ⊗ I, (N, n, n)
    unit_roots: Tensor  # √Q ⊗ I, (N, n, n)
    shares: Tensor  # (..., n, 1)
    scale: Tensor  # (..., 1, 1)

    def noise_root(self, step: int) -> Tensor:
        """A square root of the process noise from node `step` to the next, without the scale."""
        return self.shares * self.unit_roots[step]


def wiener_prior(problem: Problem) -> WienerPrior:
    order, states, grid = problem.order, problem.y0.shape[-1], problem.grid
    steps = problem.y0.new_tensor(grid.times).diff() / grid.unit
    weights = problem.y0.new_tensor(grid.weights[1:])
    deviations = (problem.diffusion * problem.per_unit).expand(problem.y0.shape).sqrt()
    scale = deviations.mean(-1, keepdim=True)
    return WienerPrior(
        for_all_states(transition(order, steps), states),
        for_all_states(process_noise_root(order, steps) * weights.sqrt()[:, None, None], states),
        (deviations / scale).tile(order + 1).unsqueeze(-1),
        scale.unsqueeze(-1),
    )
