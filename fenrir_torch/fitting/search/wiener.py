"""The diffusion of an integrated Wiener process that passes through the data, with no ODE."""

import math

import numpy as np

from fenrir_torch.support.arrays import Floats

_VAGUE = 1e8  # the first state's deviation, in units of what one typical gap adds


def interpolating_diffusion(times: Floats, table: Floats, order: int) -> float | None:
    """The quasi-maximum-likelihood κ for a table (..., times, columns). None if it is too short or smooth."""
    columns = np.moveaxis(table, -2, -1).reshape(-1, len(times))
    squares = [square for column in columns for square in _innovations(times, column, order)]
    estimate = float(np.mean(squares)) if squares else 0.0
    return estimate if 0 < estimate < math.inf else None


def _innovations(times: Floats, column: Floats, order: int) -> list[float]:
    """Squared prediction errors over their variances at κ = 1, from a square-root Kalman filter."""
    seen = ~np.isnan(column)
    t, first = np.unique(times[seen], return_index=True)
    if len(t) <= order + 1:
        return []
    u, unit = column[seen][first], float(np.median(np.diff(t)))
    index = np.arange(order + 1)
    factorials = np.array([math.factorial(k) for k in index], dtype=float)
    lag = np.maximum(index - index[:, None], 0)
    hilbert = np.linalg.cholesky(1 / (2 * order + 1 - index - index[:, None])).T
    mean, root = np.where(index == 0, u[0], 0.0), _VAGUE * np.eye(order + 1)[1:]
    squares = []
    for gap, value in zip(np.diff(t) / unit, u[1:], strict=True):
        transition = np.triu(gap**lag / factorials[lag])
        noise = hilbert * gap ** (order - index + 0.5) / factorials[::-1]
        mean, root = transition @ mean, np.linalg.qr(np.vstack([root @ transition.T, noise]))[1]
        innovation = (value - mean[0]) / root[0, 0]
        mean, root = mean + innovation * root[0], root[1:]
        squares.append(innovation**2 / unit ** (2 * order + 1))
    return squares[order:]  # the first ones only settle the derivatives
