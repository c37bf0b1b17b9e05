"""Dense linear algebra on padded rows. Every `size`, `width` and `ld` is a multiple of `LANES`.

A matrix is row-major, with `ld` doubles from one row to the next. A tile is 4 × 4 and is held in
registers; products work on two at a time, which is enough to keep the multipliers busy.
"""

from fenrir_torch.compiled.jit import inlined, outlined
from fenrir_torch.compiled.pointers import Pointer, at
from fenrir_torch.compiled.simd import (
    LANES,
    Tile,
    Vector,
    load,
    load_tile,
    splat,
    store,
    store_tile,
    total,
    transposed,
)


@outlined
def clear(x: Pointer, size: int) -> None:
    for i in range(0, size, LANES):
        store(x, i, splat(0.0))


@inlined
def copy(out: Pointer, x: Pointer, size: int) -> None:
    for i in range(0, size, LANES):
        store(out, i, load(x, i))


@inlined
def scale(out: Pointer, alpha: float, x: Pointer, size: int) -> None:
    """out = α x."""
    for i in range(0, size, LANES):
        store(out, i, alpha * load(x, i))


@inlined
def combine(out: Pointer, alpha: float, x: Pointer, beta: float, y: Pointer, size: int) -> None:
    """out = α x + β y."""
    for i in range(0, size, LANES):
        store(out, i, alpha * load(x, i) + beta * load(y, i))


@inlined
def axpy(y: Pointer, alpha: float, x: Pointer, size: int) -> None:
    """y += α x."""
    for i in range(0, size, LANES):
        store(y, i, alpha * load(x, i) + load(y, i))


@inlined
def dot(x: Pointer, y: Pointer, size: int) -> float:
    partial = splat(0.0)
    for i in range(0, size, LANES):
        partial += load(x, i) * load(y, i)
    return total(partial)


@inlined
def three_dots(c: Pointer, x: Pointer, y: Pointer, z: Pointer, size: int) -> tuple[float, float, float]:
    """cᵀx, cᵀy and cᵀz."""
    cx = cy = cz = splat(0.0)
    for i in range(0, size, LANES):
        part = load(c, i)
        cx, cy, cz = cx + part * load(x, i), cy + part * load(y, i), cz + part * load(z, i)
    return total(cx), total(cy), total(cz)


@outlined
def apply(out: Pointer, matrix: Pointer, x: Pointer, rows: int, ld: int) -> None:
    """out = Aᵀ x, where x is zero from entry `rows` on; `rows` is a multiple of `LANES`."""
    for i in range(0, ld, LANES):
        even = odd = splat(0.0)
        for r in range(0, rows, LANES):
            a = load_tile(at(matrix, r * ld + i), ld)
            even = even + x[r] * a[0] + x[r + 2] * a[2]
            odd = odd + x[r + 1] * a[1] + x[r + 3] * a[3]
        store(out, i, even + odd)


@inlined
def _plus_outer(a: Tile, x: Pointer, step: int, y: Vector) -> Tile:
    """A + x yᵀ, with `step` doubles between the entries of x."""
    return a[0] + x[0] * y, a[1] + x[step] * y, a[2] + x[2 * step] * y, a[3] + x[3 * step] * y


@inlined
def _plus(a: Tile, alpha: float, b: Tile) -> Tile:
    return a[0] + alpha * b[0], a[1] + alpha * b[1], a[2] + alpha * b[2], a[3] + alpha * b[3]


@inlined
def _symmetric_part(a: Tile) -> Tile:
    b = transposed(a)
    return 0.5 * (a[0] + b[0]), 0.5 * (a[1] + b[1]), 0.5 * (a[2] + b[2]), 0.5 * (a[3] + b[3])


@inlined
def _store_mirrored(matrix: Pointer, r: int, c: int, ld: int, tile: Tile) -> None:
    if r == c:
        store_tile(at(matrix, r * ld + c), ld, _symmetric_part(tile))
    else:
        store_tile(at(matrix, r * ld + c), ld, tile)
        store_tile(at(matrix, c * ld + r), ld, transposed(tile))


@outlined
def add_outer(matrix: Pointer, alpha: float, x: Pointer, y: Pointer, rows: int, width: int, ld: int) -> None:
    """A[:rows, :width] += α x yᵀ; `rows` is a multiple of `LANES`."""
    for r in range(0, rows, LANES):
        x0, x1, x2, x3 = splat(x[r]), splat(x[r + 1]), splat(x[r + 2]), splat(x[r + 3])
        for i in range(0, width, LANES):
            corner, row = at(matrix, r * ld + i), alpha * load(y, i)
            a = load_tile(corner, ld)
            store_tile(corner, ld, (a[0] + x0 * row, a[1] + x1 * row, a[2] + x2 * row, a[3] + x3 * row))


@inlined
def add_symmetric(matrix: Pointer, alpha: float, x: Pointer, c: Pointer, width: int, ld: int) -> None:
    """A += α (x cᵀ + c xᵀ), where c is zero from entry `width` on."""
    add_outer(matrix, alpha, x, c, ld, width, ld)
    add_outer(matrix, alpha, c, x, width, ld, ld)


@outlined
def multiply(
    out: Pointer, x: Pointer, down: int, across: int, y: Pointer, rows: int, inner: int, ld: int
) -> None:
    """out = X Y, where X[r, k] = x[r · down + k · across] is rows × inner; `rows` is rounded up to tiles."""
    zero = splat(0.0)
    for c in range(0, ld, 2 * LANES):
        for r in range(0, rows, LANES):
            a = b = (zero, zero, zero, zero)
            if c + LANES < ld:
                for k in range(inner):
                    column = at(x, r * down + k * across)
                    a = _plus_outer(a, column, down, load(y, k * ld + c))
                    b = _plus_outer(b, column, down, load(y, k * ld + c + LANES))
                store_tile(at(out, r * ld + c + LANES), ld, b)
            else:
                for k in range(inner):
                    a = _plus_outer(a, at(x, r * down + k * across), down, load(y, k * ld + c))
            store_tile(at(out, r * ld + c), ld, a)


@outlined
def downdate(matrix: Pointer, x: Pointer, y: Pointer, stride: int, rank: int, ld: int) -> None:
    """A −= Xᵀ Y on the lower tiles, which are then mirrored. The rows of Y are `stride` apart."""
    for r in range(0, ld, LANES):
        for c in range(0, r + 1, 2 * LANES):
            a = load_tile(at(matrix, r * ld + c), ld)
            if c < r:
                b = load_tile(at(matrix, r * ld + c + LANES), ld)
                for k in range(rank):
                    a = _plus_outer(a, at(x, k * ld + r), 1, -1.0 * load(y, k * stride + c))
                    b = _plus_outer(b, at(x, k * ld + r), 1, -1.0 * load(y, k * stride + c + LANES))
                _store_mirrored(matrix, r, c + LANES, ld, b)
            else:
                for k in range(rank):
                    a = _plus_outer(a, at(x, k * ld + r), 1, -1.0 * load(y, k * stride + c))
            _store_mirrored(matrix, r, c, ld, a)


@outlined
def add_dots(out: Pointer, x: Pointer, y: Pointer, rows: int, ld: int) -> None:
    """out += X Yᵀ, where both have `rows` rows. Those of Y are rounded up to tiles."""
    for m in range(0, rows, LANES):
        for r in range(rows):
            s0 = s1 = s2 = s3 = splat(0.0)
            for i in range(0, ld, LANES):
                a, part = load_tile(at(y, m * ld + i), ld), load(x, r * ld + i)
                s0, s1, s2, s3 = s0 + part * a[0], s1 + part * a[1], s2 + part * a[2], s3 + part * a[3]
            s = transposed((s0, s1, s2, s3))
            store(out, r * ld + m, load(out, r * ld + m) + ((s[0] + s[1]) + (s[2] + s[3])))


@outlined
def add_both_ways(matrix: Pointer, x: Pointer, width: int, ld: int) -> None:
    """A += (X + Xᵀ)/2, where A is symmetric and X is zero from row `width` on."""
    for r in range(0, width, LANES):
        for c in range(r, ld, LANES):
            a = _plus(load_tile(at(matrix, r * ld + c), ld), 0.5, load_tile(at(x, r * ld + c), ld))
            if c < width:
                a = _plus(a, 0.5, transposed(load_tile(at(x, c * ld + r), ld)))
            _store_mirrored(matrix, r, c, ld, a)


@inlined
def reflect(matrix: Pointer, downwards: bool, symmetric: bool, width: int, ld: int) -> None:
    """Transpose the first `width` rows' upper tiles onto the lower ones, or the other way.

    The diagonal tiles are transposed too, or else made symmetric.
    """
    for r in range(0, width, LANES):
        corner = at(matrix, r * ld + r)
        tile = load_tile(corner, ld)
        store_tile(corner, ld, _symmetric_part(tile) if symmetric else transposed(tile))
        for c in range(LANES, ld - r, LANES):
            source, target = (c, c * ld) if downwards else (c * ld, c)
            store_tile(at(corner, target), ld, transposed(load_tile(at(corner, source), ld)))
