"""Scalars of a nonlinear function of the states, made linear."""

import numpy as np
import torch
from torch import Tensor

from fenrir_torch.filtering.derivatives import value_and_jacobian
from fenrir_torch.filtering.measurements import Scalars
from fenrir_torch.filtering.taylor import leaving
from fenrir_torch.problem import Problem


def at_node(observations: Scalars, node: int) -> Scalars:
    own = slice(*np.searchsorted(observations.nodes, [node, node + 1]).tolist())
    nodes, rows, values, variances = observations
    return Scalars(nodes[own], rows[..., own, :], values[..., own], variances[..., own])


def linearised(problem: Problem, observations: Scalars, points: dict[int, Tensor]) -> Scalars:
    """With g(y) ≈ g(ȳ) + G (y − ȳ) at each node's point ȳ, the same data as observations of y."""
    if problem.observable is None:
        return observations
    parts = [
        value_and_jacobian(problem, problem.observable, leaving(problem, k), y) for k, y in points.items()
    ]
    index = np.searchsorted(list(points), observations.nodes).tolist()
    point = torch.stack(list(points.values()), -2)[..., index, :]
    seen = torch.stack([value for value, _ in parts], -2)[..., index, :]
    jacobian = torch.stack([slope for _, slope in parts], -3)[..., index, :, :]

    # An observable that is not read, or whose datum is missing, may be NaN.
    missing = observations.values.isnan()
    unread = ((observations.rows == 0) | missing.unsqueeze(-1)) & ~seen.isfinite()
    rows = (observations.rows.unsqueeze(-1) * torch.where(unread.unsqueeze(-1), 0.0, jacobian)).sum(-2)
    offset = (observations.rows * torch.where(unread, 0.0, seen)).sum(-1) - (rows * point).sum(-1)
    offset = offset.nan_to_num(torch.inf, torch.inf, -torch.inf)  # or the value would pass for missing
    return observations._replace(rows=rows, values=observations.values - offset)


def along(problem: Problem, observations: Scalars, solution: Tensor) -> Scalars:
    """Linearised along states (..., N + 1, d)."""
    if problem.observable is None:
        return observations
    return linearised(
        problem, observations, {k: solution[..., k, :] for k in np.unique(observations.nodes).tolist()}
    )
