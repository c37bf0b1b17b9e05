"""Matrices of duals. They are row-major, and no result may overlap an operand unless it says so."""

import math

from fenrir_torch.compiled.dense.linalg import axpy, combine
from fenrir_torch.compiled.jit import inlined, outlined
from fenrir_torch.compiled.limit.algebra import differentiate, evaluate_at
from fenrir_torch.compiled.limit.layout import Linearised
from fenrir_torch.compiled.pointers import Pointer, at, pointer
from fenrir_torch.compiled.simd import LANES, load, splat, store
from fenrir_torch.support.arrays import Floats, Indices


@outlined
def _product(
    out: Pointer, a: Pointer, b: Pointer, shape: tuple[int, int, int], down: int, across: int, width: int
) -> None:
    rows, inner, columns = shape
    for i in range(rows):
        for j in range(columns):
            own = (i * columns + j) * width
            for c in range(0, width, LANES):
                first = second = splat(0.0)
                for k in range(inner):
                    x, y = (i * inner + k) * width, k * down + j * across
                    first, second = first + a[x] * load(b, y + c), second + b[y] * load(a, x + c)
                store(out, own + c, first + second)
            out[own] *= 0.5  # the product rule has counted the value twice


@inlined
def times(out: Pointer, a: Pointer, b: Pointer, rows: int, inner: int, columns: int, width: int) -> None:
    _product(out, a, b, (rows, inner, columns), columns * width, width, width)


@inlined
def times_transposed(out: Pointer, a: Pointer, b: Pointer, n: int, width: int) -> None:
    """A Bᵀ."""
    _product(out, a, b, (n, n, n), width, n * width, width)


@outlined
def add_multiple(out: Pointer, factor: Pointer, x: Pointer, count: int, width: int) -> None:
    """out += factor · x, for one dual and so many."""
    for k in range(0, count * width, width):
        value = out[k] + factor[0] * x[k]
        axpy(at(out, k), factor[0], at(x, k), width)
        axpy(at(out, k), x[k], factor, width)
        out[k] = value


@outlined
def chain(out: Pointer, value: float, by_x: float, x: Pointer, by_y: float, y: Pointer, width: int) -> None:
    """A function of two duals, from its value and slopes. It may overwrite either."""
    combine(out, by_x, x, by_y, y, width)
    out[0] = value


@inlined
def add_identity(matrix: Pointer, factor: float, n: int, width: int) -> None:
    for i in range(n):
        matrix[i * (n + 1) * width] += factor


@outlined
def symmetrise(matrix: Pointer, factor: float, n: int, width: int) -> None:
    """A ← factor · (A + Aᵀ)."""
    for i in range(n):
        for j in range(i + 1):
            below, above = (i * n + j) * width, (j * n + i) * width
            for c in range(0, width, LANES):
                both = factor * (load(matrix, below + c) + load(matrix, above + c))
                store(matrix, below + c, both)
                store(matrix, above + c, both)


@outlined
def number(out: Pointer, index: int, flat: Floats, slots: Indices, tangents: Floats) -> None:
    """An entry of the flat vector, as a dual."""
    for c in range(tangents.shape[1]):
        out[c] = tangents[slots[index], c]
    out[0] = flat[index]


@outlined
def expand(function: Linearised, t: float, y: Pointer, d: int, tangents: Floats, out: Pointer) -> None:
    """A function's values as duals. A slope that is not finite, as of a root at 0, counts as none."""
    evaluate_at(function, t, y, d, tangents.shape[1])
    registers, outputs = pointer(function.routine.registers), function.routine.tape.outputs
    for k in range(function.size, len(outputs)):
        if not math.isfinite(registers[outputs[k]]):
            registers[outputs[k]] = 0.0
    differentiate(function, y, tangents.shape[1], tangents, out, tangents.shape[1])
