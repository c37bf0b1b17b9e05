"""The history z[k] = hᵏ y⁽ᵏ⁾ / k!, whose rows have `n` doubles. Those above the order in use are zero."""

import math
from typing import NamedTuple

from fenrir_torch.compiled.jit import inlined, outlined
from fenrir_torch.compiled.limit.layout import ORDERS
from fenrir_torch.compiled.pointers import Pointer
from fenrir_torch.compiled.simd import LANES, load, splat, store, total


@inlined
def gains(q: int) -> tuple[float, float, float, float, float]:
    """l₀ and l₂ to l₅, the coefficients of (x + 1) ⋯ (x + q) over that of x."""
    if q == 1:
        return 1.0, 0.0, 0.0, 0.0, 0.0
    if q == 2:
        return 2 / 3, 1 / 3, 0.0, 0.0, 0.0
    if q == 3:
        return 6 / 11, 6 / 11, 1 / 11, 0.0, 0.0
    if q == 4:
        return 24 / 50, 35 / 50, 10 / 50, 1 / 50, 0.0
    return 120 / 274, 225 / 274, 85 / 274, 15 / 274, 1 / 274


@inlined
def factorial(k: int) -> float:
    product = 1.0
    for m in range(2, k + 1):
        product *= m
    return product


@inlined
def interpolate(z: Pointer, s: float, out: Pointer, n: int) -> None:
    """y at s steps from the latest."""
    for i in range(0, n, LANES):
        part = load(z, ORDERS * n + i)
        for k in range(ORDERS - 1, -1, -1):
            part = s * part + load(z, k * n + i)
        store(out, i, part)


@inlined
def defect(z: Pointer, h: float, slope: Pointer, n: int) -> None:
    """slope ← h · slope − the predicted z[1]."""
    for i in range(0, n, LANES):
        higher = (
            2.0 * load(z, 2 * n + i)
            + 3.0 * load(z, 3 * n + i)
            + (4.0 * load(z, 4 * n + i) + 5.0 * load(z, 5 * n + i))
        )
        store(slope, i, (h * load(slope, i) - load(z, n + i)) - higher)


@inlined
def advance(z: Pointer, q: int, predicted: Pointer, correction: Pointer, n: int) -> None:
    """Shift the polynomial by one step, and add the gains times the correction."""
    l0, l2, l3, l4, l5 = gains(q)
    for i in range(0, n, LANES):
        c, z2, z3 = load(correction, i), load(z, 2 * n + i), load(z, 3 * n + i)
        z4, z5 = load(z, 4 * n + i), load(z, 5 * n + i)
        store(z, i, load(predicted, i) + l0 * c)
        store(z, n + i, load(z, n + i) + (2.0 * z2 + 3.0 * z3 + (4.0 * z4 + 5.0 * z5)) + c)
        store(z, 2 * n + i, z2 + (3.0 * z3 + 6.0 * z4 + 10.0 * z5) + l2 * c)
        store(z, 3 * n + i, z3 + (4.0 * z4 + 10.0 * z5) + l3 * c)
        store(z, 4 * n + i, z4 + 5.0 * z5 + l4 * c)
        store(z, 5 * n + i, z5 + l5 * c)


@outlined
def rescale(z: Pointer, ratio: float, q: int, n: int) -> None:
    """For a step `ratio` times as long, at order q."""
    factor = 1.0
    for k in range(1, ORDERS + 1):
        factor *= ratio
        for i in range(0, n, LANES):
            store(z, k * n + i, factor * load(z, k * n + i) if k <= q else splat(0.0))


class Norm(NamedTuple):
    """Errors count against each state's size now, and not less than a share of its largest so far.

    Derivatives count too, or else a solution at rest would say nothing of the steps that they need.
    """

    largest: Pointer
    least: Pointer  # for a state that starts at 0
    by_value: Pointer  # the inverse squares of what is allowed
    by_slope: Pointer
    reach: Pointer  # of the variables; 0 in a dual's first place
    d: int
    width: int


_LOOSER = 10.0  # the derivatives' tolerance over the values'


@inlined
def _spread(norm: Norm, x: Pointer, i: int) -> float:
    """The square of how far a state moves when the variables do."""
    squares = splat(0.0)
    for c in range(0, norm.width, LANES):
        part = load(norm.reach, c) * load(x, i * norm.width + c)
        squares += part * part
    return total(squares)


@inlined
def weigh(norm: Norm, y: Pointer, tolerance: float, floor: float) -> None:
    for i in range(norm.d):
        size = abs(y[i * norm.width])
        norm.largest[i] = max(norm.largest[i], size)
        size += max(floor * norm.largest[i], norm.least[i])
        norm.by_value[i] = 1 / (tolerance * size) ** 2
        norm.by_slope[i] = 1 / ((_LOOSER * tolerance) ** 2 * (size * size + _spread(norm, y, i)))


@inlined
def measure(norm: Norm, x: Pointer) -> float:
    """The worst square of an error, in units of what is allowed; inf if any is NaN."""
    worst = check = 0.0
    for i in range(norm.d):
        square = x[i * norm.width] ** 2 * norm.by_value[i] + _spread(norm, x, i) * norm.by_slope[i]
        worst, check = max(worst, square), check + square
    return worst if check == check else math.inf
