"""Linearising on duals, and solving with I − γ J."""

from fenrir_torch.compiled.dense.linalg import axpy, clear
from fenrir_torch.compiled.jit import inlined
from fenrir_torch.compiled.limit.layout import Linearised
from fenrir_torch.compiled.limit.sparse import Pattern
from fenrir_torch.compiled.pointers import Pointer, at, pointer
from fenrir_torch.compiled.routines import output, perform
from fenrir_torch.compiled.simd import LANES, load, store
from fenrir_torch.support.arrays import Floats

_LEAST_PIVOT = 1e-6


@inlined
def linearise(
    function: Linearised, t: float, y: Pointer, d: int, width: int, tangents: Floats, out: Pointer, wide: int
) -> None:
    """The function's values as duals of width `wide`, at states that are duals of `width`."""
    evaluate_at(function, t, y, d, width)
    differentiate(function, y, width, tangents, out, wide)


@inlined
def evaluate_at(function: Linearised, t: float, y: Pointer, d: int, width: int) -> None:
    registers = pointer(function.routine.registers)
    registers[0] = t
    for i in range(d):
        registers[1 + i] = y[i * width]
    perform(function.routine)


@inlined
def differentiate(
    function: Linearised, y: Pointer, width: int, tangents: Floats, out: Pointer, wide: int
) -> None:
    """The chain rule, once it has been evaluated."""
    routine = function.routine
    clear(out, function.size * wide)
    for k in range(len(function.by_state)):
        i, j = function.by_state[k, 0], function.by_state[k, 1]
        axpy(at(out, i * wide), output(routine, function.size + k), at(y, j * width), width)
    for k in range(len(function.by_parameter)):
        slope = output(routine, function.size + len(function.by_state) + k)
        tangent = at(pointer(tangents), function.by_parameter[k, 1] * tangents.shape[1])
        axpy(at(out, function.by_parameter[k, 0] * wide), slope, tangent, wide)
    for i in range(function.size):
        out[i * wide] = output(routine, i)


@inlined
def factorise(field: Linearised, pattern: Pattern, gamma: float, lu: Pointer, row: Pointer) -> bool:
    """I − γ J = L U, with the inverses of the pivots. False if one is too small, as a shorter step mends."""
    for k in range(len(pattern.columns)):
        lu[k] = 0.0
    for k in range(len(pattern.places)):
        lu[pattern.places[k]] = -gamma * output(field.routine, field.size + k)
    for i in pattern.order:
        begin, diagonal, end = pattern.ends[i, 0], pattern.ends[i, 1], pattern.ends[i, 2]
        lu[diagonal] += 1.0
        if begin < diagonal:
            for k in range(begin, end):
                row[pattern.columns[k]] = lu[k]
            for k in range(begin, diagonal):
                j = pattern.columns[k]
                multiple = row[j] = row[j] * lu[pattern.ends[j, 1]]
                for m in range(pattern.ends[j, 1] + 1, pattern.ends[j, 2]):
                    row[pattern.columns[m]] -= multiple * lu[m]
            for k in range(begin, end):
                lu[k] = row[pattern.columns[k]]
        if not abs(lu[diagonal]) > _LEAST_PIVOT:
            return False
        lu[diagonal] = 1 / lu[diagonal]
    return True


@inlined
def solve(pattern: Pattern, lu: Pointer, x: Pointer, width: int) -> None:
    """x ← (L U)⁻¹ x, for all the columns of the duals at once."""
    for c in range(0, width, LANES):
        for i in pattern.order:
            part = load(x, i * width + c)
            for k in range(pattern.ends[i, 0], pattern.ends[i, 1]):
                part = part - lu[k] * load(x, pattern.columns[k] * width + c)
            store(x, i * width + c, part)
        for r in range(len(pattern.order) - 1, -1, -1):
            i = pattern.order[r]
            part = load(x, i * width + c)
            for k in range(pattern.ends[i, 1] + 1, pattern.ends[i, 2]):
                part = part - lu[k] * load(x, pattern.columns[k] * width + c)
            store(x, i * width + c, lu[pattern.ends[i, 1]] * part)
