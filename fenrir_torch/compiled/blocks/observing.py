"""Conditioning one lane on an observation w · y, its adjoint, and the smoother's.

`joint` and the like point at the lane, so a row's entries are `LANES` apart. The record is s, e and a.
"""

import math

from fenrir_torch.compiled.blocks.layout import Shape
from fenrir_torch.compiled.dense.updates import surprise, surprise_adjoint
from fenrir_torch.compiled.jit import inlined
from fenrir_torch.compiled.pointers import Pointer, at
from fenrir_torch.compiled.simd import LANES


@inlined
def observe(
    joint: Pointer, w: float, value: float, noise: float, paired: bool, record: Pointer, shape: Shape
) -> float:
    """Returns the observation's negative log density."""
    n, row, rest, a = shape.one.q + 1, shape.row, at(joint, shape.half), at(record, 2)
    e = record[1] = value - w * (rest[0] + joint[0])
    if noise == math.inf:  # only the residual is wanted
        return 0.0
    mean, p, delta = joint if paired else rest, at(joint, row), at(rest, row)
    for r in range(n):
        a[r] = w * p[r * LANES]
    s = record[0] = w * a[0] + noise
    for r in range(n):
        j = a[r] / s
        mean[r * LANES] += e * j
        for m in range(r + 1):
            lower, upper = r * row + m * LANES, m * row + r * LANES
            # As a product, the covariance with y survives noise far below the rounding of P.
            p[lower] = p[upper] = p[lower] - j * a[m] if m else p[lower] * (noise / s)
            if paired:
                delta[lower] = delta[upper] = delta[lower] + j * a[m]
    return surprise(e, s) if s > 0 else math.nan


@inlined
def observe_adjoint(
    joint_bar: Pointer, w: float, paired: bool, record: Pointer, x: Pointer, shape: Shape
) -> tuple[float, float]:
    """Returns the adjoints of the value and of the noise."""
    n, row, rest_bar, a = shape.one.q + 1, shape.row, at(joint_bar, shape.half), at(record, 2)
    s, e, mean_bar = record[0], record[1], joint_bar if paired else rest_bar
    e_bar, s_bar = surprise_adjoint(e, s)
    over_s = 1 / s
    for r in range(n):
        by_j = 0.0  # of (P̄ − Δ̄) j
        for m in range(n):
            entry = (1 + r) * row + m * LANES
            by_j += (joint_bar[entry] - (rest_bar[entry] if paired else 0.0)) * (a[m] * over_s)
        j, through_mean = a[r] * over_s, e * over_s * mean_bar[r * LANES]
        e_bar += j * mean_bar[r * LANES]
        s_bar += j * (by_j - through_mean)
        x[r] = through_mean - 2 * by_j
    x[0] += s_bar * w
    _add_both_ways(at(joint_bar, row), x, w, shape)
    joint_bar[0] -= w * e_bar
    rest_bar[0] -= w * e_bar
    return e_bar, s_bar


@inlined
def absorb(future: Pointer, w: float, record: Pointer, x: Pointer, shape: Shape) -> None:
    """Take the update into what the future says, (r, N)."""
    n, row, a, over_s = shape.one.q + 1, shape.row, at(record, 2), 1 / record[0]
    news, weight = record[1] * over_s, over_s
    for r in range(n):
        by_j = 0.0
        for m in range(n):
            by_j += future[(1 + r) * row + m * LANES] * (a[m] * over_s)
        news -= a[r] * over_s * future[r * LANES]
        weight += a[r] * over_s * by_j
        x[r] = -2 * by_j
    x[0] += weight * w
    future[0] += news * w
    _add_both_ways(at(future, row), x, w, shape)


@inlined
def _add_both_ways(matrix: Pointer, x: Pointer, w: float, shape: Shape) -> None:
    """matrix += ½ (x cᵀ + c xᵀ), for c = (w, 0, …)."""
    matrix[0] += w * x[0]
    for r in range(1, shape.one.q + 1):
        matrix[r * LANES] = matrix[r * shape.row] = matrix[r * LANES] + 0.5 * w * x[r]
