"""The prediction step of the integrated Wiener prior, and its adjoint.

On Taylor coefficients, Φ(h) shifts a polynomial's origin: Φ[k, l] = C(l, k) h^(l−k). It is triangular,
so one triangle of Φ P Φᵀ needs only one triangle of Φ P. The other is always a mirror image: the
updates damp symmetric rounding errors only, and an asymmetric one would grow like N^(2q).
"""

from fenrir_torch.compiled.dense.layout import Size, Work
from fenrir_torch.compiled.dense.linalg import reflect
from fenrir_torch.compiled.jit import inlined, outlined
from fenrir_torch.compiled.pointers import Pointer, at
from fenrir_torch.compiled.simd import LANES, TERMS, load, load_tile, splat, store, store_tile, triangular

_shift_number, _shift_vector, _shift_two_vectors = triangular(1), triangular(LANES), triangular(2 * LANES)


@inlined
def predict(block: Pointer, weight: float, work: Work, size: Size) -> None:
    """mean ← Φ mean, covariance ← Φ covariance Φᵀ + weight · Q ⊗ diag(κ).

    Above the diagonal tiles, only the first `width` rows are filled in.
    """
    matrix = at(block, size.ld)
    _transform(block, at(work.transition, TERMS * TERMS), False, size.d, size.q, size.ld)
    if weight != 0:
        _add_noise(matrix, weight, work, size.ld)
    reflect(matrix, False, True, size.width, size.ld)


@inlined
def predict_adjoint(block: Pointer, weight: float, work: Work, size: Size) -> None:
    """vector ← Φᵀ vector, matrix ← Φᵀ matrix Φ."""
    matrix = at(block, size.ld)
    if weight != 0:
        _add_noise_adjoint(matrix, weight, work, size.ld)
    _transform(block, work.transition, True, size.d, size.q, size.ld)
    reflect(matrix, True, True, size.ld, size.ld)


@outlined
def _transform(block: Pointer, table: Pointer, backwards: bool, d: int, q: int, ld: int) -> None:
    """Apply Φ to the vector and to both sides of the lower tiles; or backwards, Φᵀ and the upper tiles."""
    matrix, top = at(block, ld), q * d
    first, step = (0, d) if backwards else (top, -d)
    for i in range(d):
        _shift_number(at(block, first + i), step, table, d, top)
    for side in range(2):
        for i in range(d):
            row = at(matrix, (first + i) * ld)
            for c in range(0, ld, 2 * LANES):
                to_diagonal = c + 2 * LANES - 1 - i if backwards else top + i - c
                reach = min(top, to_diagonal) if side else top
                if c + LANES < ld:
                    _shift_two_vectors(at(row, c), step * ld, table, d, reach)
                else:
                    _shift_vector(at(row, c), step * ld, table, d, reach)
        if side == 0:
            reflect(matrix, not backwards, False, ld, ld)


@inlined
def set_transition(tables: Pointer, h: float, q: int) -> None:
    """Φᵀ, and then Φ with its rows and columns in reverse order, which makes both lower triangular."""
    last = at(tables, TERMS * TERMS + q * TERMS + q)
    tables[0] = 1.0
    for m in range(1, q + 1):
        left = 0.0
        for k in range(m):  # Pascal's rule
            above = tables[(m - 1) * TERMS + k]
            tables[m * TERMS + k] = last[-k * TERMS - m] = left + h * above
            left = above
        tables[m * TERMS + m] = 1.0


@inlined
def set_noise(noise: Pointer, h: float, size: Size) -> None:
    """noise = Q(h) ⊗ I, with Q[k, l] = h^(2q+1−k−l) / ((2q+1−k−l) k! (q−k)! l! (q−l)!)."""
    d, q, ld = size.d, size.q, size.ld
    top = 1.0
    for k in range(1, q + 1):
        top /= k
    left = top  # h^(q−k) / (k! (q−k)!)
    for k in range(q, -1, -1):
        right = top
        for m in range(q, -1, -1):
            value = h * left * right / (2 * q + 1 - k - m)
            for i in range(d):
                noise[(k * d + i) * ld + m * d + i] = value
            right *= h * m / (q - m + 1)
        left *= h * k / (q - k + 1)


@inlined
def _add_noise(matrix: Pointer, weight: float, work: Work, ld: int) -> None:
    for i in range(0, ld, LANES):
        kappa = weight * load(work.diffusion, i)
        for r in range(i, ld, LANES):
            corner = at(matrix, r * ld + i)
            p, n = load_tile(corner, ld), load_tile(at(work.noise, r * ld + i), ld)
            store_tile(
                corner,
                ld,
                (p[0] + kappa * n[0], p[1] + kappa * n[1], p[2] + kappa * n[2], p[3] + kappa * n[3]),
            )


@inlined
def _add_noise_adjoint(matrix: Pointer, weight: float, work: Work, ld: int) -> None:
    for i in range(0, ld, LANES):
        bar = splat(0.0)
        for r in range(0, ld, LANES):
            p, n = load_tile(at(matrix, r * ld + i), ld), load_tile(at(work.noise, r * ld + i), ld)
            bar += p[0] * n[0] + p[1] * n[1] + p[2] * n[2] + p[3] * n[3]
        store(work.diffusion_bar, i, load(work.diffusion_bar, i) + weight * bar)
