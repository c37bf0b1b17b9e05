"""Scalar observations, gathered into one vector measurement at each node."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from fenrir_torch.filtering.gaussian import Innovation, diagonal, identity_like
from fenrir_torch.problem import Observations, Problem
from fenrir_torch.support.arrays import Indices

_CANCELLED = 1e-15  # a difference this small against its terms is rounding


class Scalars(NamedTuple):
    """Independent scalar observations: values = rows · observable(node) + noise."""

    nodes: Indices  # (M,), sorted
    rows: Tensor  # (..., M, p)
    values: Tensor  # (..., M), NaN where missing
    variances: Tensor  # (..., M)


def scalars(observations: Observations) -> Scalars:
    """One for each cell of the table."""
    (nodes, values, variances, rows), order = observations, observations.in_order()
    times, columns = values.shape[-2:]
    rows = identity_like(values) if rows is None else rows
    return Scalars(
        np.repeat(nodes[order], columns),
        rows.expand(*rows.shape[:-3], times, columns, -1)[..., order, :, :].flatten(-3, -2),
        observations.flat(values),
        observations.flat(variances),
    )


class Measurement(NamedTuple):
    """values = H x + N(0, R)."""

    rows: Tensor  # H, (..., m, n)
    values: Tensor  # (..., m, 1)
    noise_root: Tensor  # √R, (..., m, m)


def by_node(observations: Scalars, size: int) -> dict[int, Measurement]:
    """The measurement of a state with `size` entries at each node that has one."""
    rows, values, variances = _without_missing(observations)
    nodes, starts, counts = np.unique(observations.nodes, return_index=True, return_counts=True)
    measurements = {}
    for count in np.unique(counts):  # nodes with equally many observations make one batch
        alike = counts == count
        index = torch.as_tensor(starts[alike, None] + np.arange(count), device=rows.device)
        mixing, reduced = _eliminate(rows[..., index, :])
        parts = (
            torch.nn.functional.pad(reduced, (0, size - rows.shape[-1])),
            mixing @ values[..., index, None],
            mixing * variances[..., index].sqrt().unsqueeze(-2),
        )
        for node, *fields in zip(nodes[alike].tolist(), *(x.unbind(-3) for x in parts), strict=True):
            measurements[node] = Measurement(*fields)
    return measurements


def _without_missing(observations: Scalars) -> tuple[Tensor, Tensor, Tensor]:
    """A missing value becomes 0 = 0 · y + N(0, 1), which says nothing and adds only a 2π term."""
    _, rows, values, variances = observations
    missing = values.isnan()
    if not missing.any():  # a batch of complete data sets then shares its covariances
        return rows, values, variances
    return (
        torch.where(missing.unsqueeze(-1), 0.0, rows),
        torch.where(missing, 0.0, values),
        torch.where(missing, 1.0, variances),
    )


def _eliminate(rows: Tensor) -> tuple[Tensor, Tensor]:
    """T and T H, where T takes from each row that depends on earlier ones the combination that it equals.

    A repeated observation so becomes a difference that holds noise alone. Otherwise S = H Σ Hᵀ + R would
    be singular once R is below the rounding of Σ. T is a constant with determinant 1, so neither the
    likelihood nor its derivatives change.
    """
    count = rows.shape[-2]
    identity = torch.eye(count, dtype=rows.dtype, device=rows.device)
    remainder, mixing = rows.detach(), identity
    for i in range(count - 1):  # Gaussian elimination
        row = remainder[..., i : i + 1, :]
        if not row.any():
            continue
        column = remainder.take_along_dim(row.abs().argmax(-1, keepdim=True), -1)
        multiples = (column / column[..., i : i + 1, :]).nan_to_num(0.0, 0.0, 0.0).tril(-i - 1)
        difference = remainder - multiples * row
        remainder = difference.masked_fill(difference.abs() <= _CANCELLED * remainder.abs(), 0.0)
        mixing = mixing - multiples * mixing[..., i : i + 1, :]
    dependent = ~remainder.any(-1, keepdim=True)
    mixing = torch.where(dependent, mixing, identity)
    reduced = mixing @ rows
    return mixing, reduced - dependent * reduced.detach()  # exactly 0, with its gradient intact


def prediction_error_decomposition(innovations: list[Innovation], count: Tensor) -> Tensor:
    """−Σ log N(e; 0, S), with a 2π term for each of the `count` values that are not missing."""
    total = count * math.log(2 * math.pi) / 2
    for innovation in innovations:
        total = total + innovation.misfit() / 2 + diagonal(innovation.factor).log().sum(-1)
    return total


def batch_of(problem: Problem, observations: Scalars | None) -> torch.Size:
    members = [problem.y0[..., 0]]
    if observations is not None:
        _, rows, values, variances = observations
        members += [x.new_empty(x.shape[:-1]) for x in (rows[..., 0], values, variances)]
    return torch.broadcast_tensors(*members)[0].shape
