"""The prediction step for a group's mean and covariance, and its adjoint."""

from fenrir_torch.compiled.blocks.layout import Shape
from fenrir_torch.compiled.dense.layout import Work
from fenrir_torch.compiled.jit import inlined, outlined
from fenrir_torch.compiled.pointers import Pointer, at
from fenrir_torch.compiled.simd import LANES, TERMS, Vector, load, splat, store, triangular

_shift = triangular(LANES)


@inlined
def predict(half: Pointer, kappa: Vector, work: Work, shape: Shape) -> None:
    """mean ← Φ mean, covariance ← Φ covariance Φᵀ + κ Q."""
    q, row, matrix = shape.one.q, shape.row, at(half, shape.row)
    _transform(half, at(work.transition, TERMS * TERMS), False, q, row)
    for r in range(q + 1):
        for c in range(r + 1):
            value = load(matrix, r * row + c * LANES) + work.noise[r * shape.one.ld + c] * kappa
            store(matrix, r * row + c * LANES, value)
            store(matrix, c * row + r * LANES, value)


@inlined
def predict_mean(half: Pointer, work: Work, shape: Shape) -> None:
    _shift(at(half, shape.one.q * LANES), -LANES, at(work.transition, TERMS * TERMS), 1, shape.one.q)


@inlined
def noise_adjoint(half: Pointer, work: Work, shape: Shape) -> Vector:
    """That of κ in `predict`."""
    q, row, matrix, kappa_bar = shape.one.q, shape.row, at(half, shape.row), splat(0.0)
    for r in range(q + 1):
        partial = splat(0.0)
        for c in range(q + 1):
            partial += work.noise[r * shape.one.ld + c] * load(matrix, r * row + c * LANES)
        kappa_bar += partial
    return kappa_bar


@inlined
def predict_adjoint(half: Pointer, work: Work, shape: Shape) -> None:
    """vector ← Φᵀ vector, matrix ← Φᵀ matrix Φ."""
    q, row, matrix = shape.one.q, shape.row, at(half, shape.row)
    _transform(half, work.transition, True, q, row)
    for r in range(q + 1):
        for c in range(r):
            store(matrix, r * row + c * LANES, load(matrix, c * row + r * LANES))


@outlined
def _transform(half: Pointer, table: Pointer, backwards: bool, q: int, row: int) -> None:
    """Apply Φ to the vector and to both sides of the lower triangle; or backwards, Φᵀ and the upper one."""
    first, sign = (0, 1) if backwards else (q, -1)
    for r in range(q + 2):
        _shift(at(half, r * row + first * LANES), sign * LANES, table, 1, q)
    for c in range(q + 1):
        _shift(at(half, (1 + first) * row + c * LANES), sign * row, table, 1, c if backwards else q - c)
