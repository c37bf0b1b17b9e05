"""Functions of a matrix, by a series and repeated doubling.

They carry e^A − I, so a slow rate keeps its digits beside a fast one, whatever the states' units.
"""

import math

from fenrir_torch.compiled.dense.linalg import axpy, clear, combine, copy, scale
from fenrir_torch.compiled.jit import inlined, outlined
from fenrir_torch.compiled.kalman.duals import add_identity, symmetrise, times, times_transposed
from fenrir_torch.compiled.kalman.layout import ADDED, GROWTH, NOISE, OTHER, PHI, RATE, SPARE, Space, place
from fenrir_torch.compiled.pointers import Pointer, at
from fenrir_torch.problem.straying import SERIES_RADIUS, SERIES_TERMS
from fenrir_torch.support.arrays import Floats


@outlined
def shrink(space: Space, h: float, scales: Floats) -> int:
    """Multiply RATE by h, and halve it as often as the series needs.

    The bound on its spectral radius is Collatz's, which does not grow with a mismatch of units.
    """
    (_, n, width), rate, radius = space, place(space, RATE), 0.0
    for i in range(n):
        scales[2, i] = 1.0
    for _ in range(n + 3):
        radius = 0.0
        for i in range(n):
            total = 0.0
            for j in range(n):
                total += abs(h * rate[(i * n + j) * width]) * scales[2, j]
            radius = max(radius, total / scales[2, i])
            scales[3, i] = total + SERIES_RADIUS * scales[2, i]
        for i in range(n):
            scales[2, i] = scales[3, i] / (radius + SERIES_RADIUS) + 1e-300
    count = 0
    while SERIES_RADIUS < radius < math.inf:
        radius, h, count = 0.5 * radius, 0.5 * h, count + 1
    scale(rate, h, rate, n * n * width)
    return count


@inlined
def _series(out: Pointer, order: int, space: Space) -> None:
    """order! φ_order(RATE), by Horner's rule."""
    (_, n, width), spare = space, place(space, SPARE)
    scale(out, 1 / (order + SERIES_TERMS), place(space, RATE), n * n * width)
    add_identity(out, 1.0, n, width)
    for k in range(SERIES_TERMS - 1, 0, -1):
        times(spare, place(space, RATE), out, n, n, n, width)
        scale(out, 1 / (order + k), spare, n * n * width)
        add_identity(out, 1.0, n, width)


@outlined
def set_phis(space: Space) -> None:
    """φₖ(RATE), by φₖ = A φₖ₊₁ + I/k!."""
    (_, n, width), last = space, place(space, PHI + 4)
    _series(last, 4, space)
    scale(last, 1 / 24, last, n * n * width)
    for k in range(3, -1, -1):
        times(place(space, PHI + k), place(space, RATE), place(space, PHI + k + 1), n, n, n, width)
        add_identity(place(space, PHI + k), 1 / 6 if k == 3 else 0.5 * (3 - k) * (k > 0), n, width)


@outlined
def double_phis(space: Space) -> None:
    """φₖ(2A) = 2⁻ᵏ (e^A φₖ + Σⱼ φⱼ/(k − j)!), as in Skaflestad and Wright (2009)."""
    (_, n, width), spare = space, place(space, SPARE)
    for k in range(4, -1, -1):
        own, weight = place(space, PHI + k), 1.0
        times(spare, place(space, PHI), own, n, n, n, width)
        for j in range(k - 1, 0, -1):
            weight /= k - j
            axpy(spare, weight, place(space, PHI + j), n * n * width)
        combine(own, 2 * 0.5**k, own, 0.5**k, spare, n * n * width)


@outlined
def transform(covariance: Pointer, growth: Pointer, space: Space) -> None:
    """P ← Φ P Φᵀ, for Φ = I + growth."""
    (_, n, width), half = space, place(space, SPARE)
    times(half, growth, covariance, n, n, n, width)
    axpy(half, 1.0, covariance, n * n * width)
    times_transposed(covariance, half, growth, n, width)
    axpy(covariance, 1.0, half, n * n * width)
    symmetrise(covariance, 0.5, n, width)


@outlined
def flow(covariance: Pointer, h: float, space: Space, scales: Floats) -> None:
    """Solve P′ = J P + P Jᵀ + Q over h, for the constant J in RATE. It leaves e^(hJ) − I in GROWTH."""
    (_, n, width), count = space, shrink(space, h, scales)
    rate, growth, added = place(space, RATE), place(space, GROWTH), place(space, ADDED)
    spare, other, size = place(space, SPARE), place(space, OTHER), n * n * width
    _series(other, 1, space)
    times(growth, rate, other, n, n, n, width)
    clear(added, size)
    for k in range(SERIES_TERMS, -1, -1):
        if k < SERIES_TERMS:
            times(spare, rate, added, n, n, n, width)
            symmetrise(spare, 1 / (k + 2), n, width)
            copy(added, spare, size)
        for i in range(n):
            axpy(at(added, i * (n + 1) * width), h * 0.5**count, at(place(space, NOISE), i * width), width)
    for _ in range(count):
        copy(other, added, size)
        transform(other, growth, space)
        axpy(added, 1.0, other, size)
        times(spare, growth, growth, n, n, n, width)
        combine(growth, 2.0, growth, 1.0, spare, size)
    transform(covariance, growth, space)
    axpy(covariance, 1.0, added, size)
