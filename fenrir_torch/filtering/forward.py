"""The ODE filter: a Kalman filter on z = y′ − f(t, y) = 0 (the paper's section 2.4).

It carries square roots of the covariances. Σ⁻ is singular to rounding after a short step, and nearly so
at high order, so a backward gain that inverts it loses most of its digits. The rotations that keep the
roots triangular give that gain with no such inverse.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from fenrir_torch.filtering.derivatives import value_and_jacobian
from fenrir_torch.filtering.gaussian import (
    Factored,
    Innovation,
    condition_exactly,
    diagonal,
    identity_like,
    side_by_side,
)
from fenrir_torch.filtering.taylor import expansion, expansion_with_own_tangents, initial_state, leaving
from fenrir_torch.filtering.wiener import WienerPrior
from fenrir_torch.problem import Problem

_JITTER = 3e-8  # of a standard deviation, so the variance changes by a few roundings


class Filtered(NamedTuple):
    """The filter at one node. Its roots leave out the prior's scale."""

    rotation: Tensor  # U of the prediction that led here, (..., 2n, n)
    predicted: Factored  # μ⁻, L⁻
    state: Factored  # μ, L
    innovation: Innovation | None  # None where the ODE is not enforced
    projection: Tensor  # Π, with L = L⁻ Π


def initialise(problem: Problem) -> Factored:
    """μ(t0) = x†, Σ(t0) = 0."""
    mean = initial_state(problem)
    return Factored(mean, mean.new_zeros(*mean.shape[:-1], mean.shape[-2]))


def restart(problem: Problem, node: int, state: Factored) -> Factored:
    """After a switch or dose, x is the Taylor expansion at y, and L is carried through its Jacobian."""
    if node == 0 or node not in problem.grid.restarts:
        return state
    d = problem.y0.shape[-1]
    t, y = leaving(problem, node), state.mean[..., :d, 0]
    if problem.linearization == "diagonal":
        mean, tangents = expansion_with_own_tangents(problem, t, y)
        root = tangents.unsqueeze(-1) * state.root[..., :d, :].tile(problem.order + 1, 1)
        return Factored(mean.unsqueeze(-1), root)
    mean, jacobian = value_and_jacobian(problem, partial(expansion, problem), t, y)
    return Factored(mean.unsqueeze(-1), jacobian @ state.root[..., :d, :])


def dose(problem: Problem, node: int) -> Tensor | None:
    """What is added to y at a node, (..., d)."""
    if node == 0 or problem.jumps is None or node not in problem.grid.restarts:
        return None
    return problem.jumps[..., int(problem.grid.restarts.searchsorted(node)), :]


def predict(state: Factored, transition: Tensor, noise_root: Tensor, states: int) -> tuple[Factored, Tensor]:
    """μ⁻ = Φ μ, and Σ⁻ = Φ Σ Φᵀ + Q as [Φ L, √Q] = L⁻ Uᵀ: L⁻ is lower triangular, and Uᵀ U = I."""
    carried = transition @ state.root
    # The gradient of a QR factorisation needs full rank, which the noise of a very short step is too small
    # to give. Only the derivatives are jittered, so that y stays tied between two close nodes.
    least = _JITTER * torch.linalg.vector_norm(carried.detach(), dim=-1)
    least[..., :states] = 0
    rotation, upper = torch.linalg.qr(side_by_side(carried, noise_root.maximum(least.diag_embed())).mT)
    return Factored(transition @ state.mean, upper.mT), rotation


def linearise(problem: Problem, node: int, mean: Tensor, point: Tensor | None) -> tuple[Tensor, Tensor]:
    """C = E₁ − τ L E₀ and e = τ b − C μ⁻, for f(t, y) ≈ L y + b around `point`, by default E₀ μ⁻."""
    d, n, unit = problem.y0.shape[-1], mean.shape[-2], problem.grid.unit
    t = mean.new_full((), problem.grid.times[node] - problem.grid.nudges[node])
    y, derivative = mean[..., :d, 0], mean[..., d : 2 * d, :]
    selection = torch.eye(2 * d, n, dtype=mean.dtype, device=mean.device)
    rows = selection[d:]
    if problem.linearization == "ek0":
        slope = problem.field(t, y.clone())
    else:
        slope, jacobian = value_and_jacobian(problem, problem.field, t, y if point is None else point)
        if problem.linearization == "diagonal":
            jacobian = diagonal(jacobian).diag_embed()
        rows = rows - jacobian @ (unit * selection[:d])
        if point is not None:
            slope = slope + (jacobian @ (y - point).unsqueeze(-1)).squeeze(-1)
    return rows, unit * slope.unsqueeze(-1) - derivative


def update(
    problem: Problem, node: int, state: Factored, point: Tensor | None = None
) -> tuple[Factored, Innovation | None, Tensor]:
    """Condition on the ODE, if it is enforced at this node, and then give any dose."""
    innovation, projection = None, identity_like(state.root).expand_as(state.root)
    if problem.grid.enforced[node]:
        state, innovation, projection = condition_exactly(state, *linearise(problem, node, state.mean, point))
    if (jump := dose(problem, node)) is not None:
        padding = (0, state.mean.shape[-2] - jump.shape[-1])
        state = state._replace(mean=state.mean + pad(jump, padding).unsqueeze(-1))
    return state, innovation, projection


def forward_filter(
    problem: Problem, prior: WienerPrior, start: Factored, points: Tensor | None = None
) -> list[Filtered]:
    """Alternate prediction and update. `points`, (..., N + 1, d), are where to linearise."""
    filtered = [Filtered(start.root.new_empty(0), start, *update(problem, 0, start))]
    around = [None] * len(problem.grid.times) if points is None else points.unbind(-2)
    for step, transition in enumerate(prior.transitions):
        state, rotation = predict(
            restart(problem, step, filtered[-1].state),
            transition,
            prior.noise_root(step),
            problem.y0.shape[-1],
        )
        filtered.append(Filtered(rotation, state, *update(problem, step + 1, state, around[step + 1])))
    return filtered


def before_doses(problem: Problem, solution: Tensor) -> Tensor:
    """States at every node, (..., N + 1, d), as they were on arriving there."""
    if problem.jumps is None:
        return solution
    nodes = torch.as_tensor(problem.grid.restarts[1:], device=solution.device)
    return solution.index_add(
        -2, nodes, problem.jumps[..., 1:, :].expand(*solution.shape[:-2], -1, -1), alpha=-1
    )


def filtered_solution(filtered: list[Filtered], states: int) -> Tensor:
    """E₀ μ at every node, (..., N + 1, d)."""
    return torch.stack([node.state.mean for node in filtered], -3)[..., :states, 0]
