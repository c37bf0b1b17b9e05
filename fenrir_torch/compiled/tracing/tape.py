"""A model as data: a list of scalar instructions, and the interpreter that runs it both ways.

The registers are t, the d states, the p parameters, the constants, and then one for each instruction.
"""

import math
from collections import Counter
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fenrir_torch.compiled.jit import inlined, kernel, outlined
from fenrir_torch.compiled.pointers import Pointer, pointer, require
from fenrir_torch.compiled.tracing.graph import Function, Node, Op, ancestors
from fenrir_torch.support.arrays import Floats
from fenrir_torch.support.lookups import TABLES

Registers = Any  # a contiguous array of doubles

_Instruction = tuple[Op, Node, Node, Node]

_TWO_OVER_ROOT_PI = 2 / math.sqrt(math.pi)


class Tape(NamedTuple):
    """Has the same Numba type for every model. Unsigned indices spare the test for negative ones."""

    code: NDArray[np.uint32]  # (instructions, 4): the operation and the registers of up to three operands
    outputs: NDArray[np.uint32]  # the register of each output, which may be an input or a constant
    registers: NDArray[np.float64]  # a template with the constants filled in
    constants: NDArray[np.uint32]  # their registers
    tables: NDArray[np.float64] = np.empty(0)  # packed `Lookup`s; a table's register holds where it begins


def assemble(function: Function) -> Tape:
    """The tape that computes the outputs and nothing else."""
    nodes = ancestors(function.outputs)
    inputs = [function.t, *function.y, *function.parameters]
    constants = [node for node in nodes if node.op is Op.CONSTANT]
    instructions = _by_depth(_instructions(nodes, function.outputs))
    register = {node: i for i, node in enumerate([*inputs, *constants, *instructions])}
    code = np.array(
        [(op, register[a], register[b], register[c]) for op, a, b, c in instructions.values()], np.uint32
    )
    places = np.arange(len(inputs), len(inputs) + len(constants), dtype=np.uint32)
    template = np.zeros(len(register))
    template[places] = [node.value for node in constants]
    tables = [np.empty(0)]
    for node in dict.fromkeys(z.operands[1] for z in nodes if z.op in (Op.PIECE, Op.ENTRY)):
        template[register[node]] = sum(map(len, tables))
        tables.append(TABLES[int(node.value or 0)].packed)
    outputs = np.array([register[z] for z in function.outputs], np.uint32)
    return Tape(
        code.reshape(-1, 4),
        outputs,
        template,
        places,
        tables[1] if len(tables) == 2 else np.concatenate(tables),
    )


def _instructions(nodes: list[Node], outputs: tuple[Node, ...]) -> dict[Node, _Instruction]:
    """One for each operation, except that a sum absorbs a product which nothing else uses."""
    uses = Counter([*outputs, *(x for z in nodes for x in z.operands)])
    instructions = {}
    for z in nodes:
        if not z.operands:
            continue
        a, b, c = (z.operands * 3)[:3]
        instructions[z] = (z.op, a, b, c)
        if z.op is Op.ADD:
            for product, addend in ((b, a), (a, b)):
                if product.op is Op.MUL and uses[product] == 1:
                    instructions[z] = (Op.FMA, product.operands[0], product.operands[1], addend)
                    del instructions[product]
                    break
    return instructions


def _by_depth(instructions: dict[Node, _Instruction]) -> dict[Node, _Instruction]:
    """In an order where neighbours are alike and independent, so that the processor can overlap them."""
    depth: dict[Node, int] = {}
    for z, (_, a, b, c) in instructions.items():
        depth[z] = 1 + max(depth.get(a, 0), depth.get(b, 0), depth.get(c, 0))
    return dict(sorted(instructions.items(), key=lambda item: (depth[item[0]], item[1][0])))


def loaded(tape: Tape, states: int, parameters: Floats) -> Floats:
    """Registers for the tape, with the parameters filled in."""
    registers = tape.registers.copy()
    registers[1 + states : 1 + states + len(parameters)] = parameters
    return registers


@kernel
def run(tape: Tape, values: Registers) -> None:
    """Fill in `values`, a copy of `tape.registers` in which the caller has set t, y and the parameters."""
    require(len(values) == len(tape.registers))
    execute(tape.code, tape.tables, len(tape.registers), pointer(values))


@kernel
def run_along(tape: Tape, values: Registers, arguments: Floats, out: Floats) -> None:
    """The outputs for each row of arguments."""
    require(len(values) == len(tape.registers) and arguments.shape[1] <= len(values))
    require(len(out) == len(arguments) and out.shape[1] == len(tape.outputs))
    for row in range(len(arguments)):
        for k in range(arguments.shape[1]):
            values[k] = arguments[row, k]
        execute(tape.code, tape.tables, len(values), pointer(values))
        for k in range(len(tape.outputs)):
            out[row, k] = values[tape.outputs[k]]


@outlined
def execute(code: NDArray[np.uint32], tables: Floats, registers: int, values: Pointer) -> None:
    first = registers - len(code)
    for step in range(len(code)):
        i = np.uint64(step)
        op, a, b = code[i, 0], values[code[i, 1]], values[code[i, 2]]
        if op == Op.FMA:
            z = a * b + values[code[i, 3]]
        elif op == Op.MUL:
            z = a * b
        elif op == Op.ADD:
            z = a + b
        elif op == Op.SUB:
            z = a - b
        elif op == Op.WHERE:
            z = b if a != 0 else values[code[i, 3]]
        elif op >= Op.PIECE:
            z = _looked_up(tables, op, a, b, values[code[i, 3]])
        else:
            z = _value(op, a, b)
        values[first + step] = z


@kernel
def evaluate_into(
    code: Any,
    tables: Any,
    outputs: Any,
    values: Any,
    t: float,
    y: Any,
    out: Any,
    first: int,
    d: int,
) -> None:
    """out = f(t, y) for d entries from `first`. The tape comes in pieces, which Python passes much faster."""
    require(len(outputs) == d and first >= 0 and first + d <= min(len(y), len(out)))
    values[0] = t
    for i in range(d):
        values[1 + i] = y[first + i]
    execute(code, tables, len(values), pointer(values))
    for i in range(d):
        out[first + i] = values[outputs[i]]


@kernel
def run_adjoint(tape: Tape, values: Registers, bars: Registers) -> None:
    """After `run`, move the adjoints in `bars` back to t, y and the parameters, leaving zero elsewhere."""
    require(len(values) == len(bars) == len(tape.registers))
    execute_adjoint(tape.code, tape.constants, len(tape.registers), pointer(values), pointer(bars))


@outlined
def execute_adjoint(
    code: NDArray[np.uint32], constants: NDArray[np.uint32], registers: int, values: Pointer, bars: Pointer
) -> None:
    first = registers - len(code)
    for step in range(len(code)):
        i = np.uint64(len(code) - 1 - step)
        out = np.uint64(first) + i
        bar = bars[out]
        if bar == 0:  # a branch that was not selected may hold NaN
            continue
        bars[out] = 0.0
        op, a, b, c = code[i, 0], code[i, 1], code[i, 2], code[i, 3]
        if op == Op.WHERE:
            bars[b if values[a] != 0 else c] += bar
            continue
        if op == Op.FMA:
            by_a, by_b = values[b], values[a]
            bars[c] += bar
        else:
            by_a, by_b = _slopes(op, values[out], values[a], values[b])
        if by_a != 0:  # zero beats infinity, as in `_times`
            bars[a] += bar * by_a
        if by_b != 0:
            bars[b] += bar * by_b
    for k in range(len(constants)):
        bars[constants[k]] = 0.0


@outlined
def _looked_up(tables: Floats, op: int, x: float, begin: float, column: float) -> float:
    """It stays within the tables whatever the numbers."""
    if not (begin >= 0 and begin + 2 < len(tables)):
        return math.nan
    first, rows, width = int(begin) + 2, tables[int(begin)], tables[int(begin) + 1]
    if not (rows >= 1 and width >= 1 and first + rows * width <= len(tables)):
        return math.nan
    if op == Op.ENTRY:
        inside = x >= 0 and x <= rows - 1 and column >= 0 and column <= width - 1
        return float(tables[first + int(x) * int(width) + int(column)]) if inside else math.nan
    low, high = 0, int(rows)
    while high - low > 1:
        middle = (low + high) // 2
        if tables[first + middle * int(width)] <= x:
            low = middle
        else:
            high = middle
    return float(low)


@inlined
def _times(a: float, b: float) -> float:
    """The product in which zero beats infinity: (x / K)^p at x = 0 is steep, yet does not depend on K."""
    product = a * b
    if product != product and (a == 0 or b == 0):
        return 0.0
    return product


@inlined
def _value(op: int, a: float, b: float) -> float:
    if op == Op.DIV:
        return a / b
    if op == Op.NEG:
        return -a
    if op == Op.TIMES:
        return _times(a, b)
    if op == Op.LT:
        return 1.0 if a < b else 0.0
    if op == Op.LE:
        return 1.0 if a <= b else 0.0
    if op == Op.EQ:
        return 1.0 if a == b else 0.0
    if op == Op.NE:
        return 1.0 if a != b else 0.0
    if op == Op.POW:
        return a**b
    if op == Op.SIGMOID:
        return 1 / (1 + math.exp(-a))
    if op == Op.SQRT:
        return math.sqrt(a)
    if op == Op.EXP:
        return math.exp(a)
    if op == Op.EXPM1:
        return math.expm1(a)
    if op == Op.LOG:
        return math.log(a)
    if op == Op.LOG1P:
        return math.log1p(a)
    if op == Op.SIN:
        return math.sin(a)
    if op == Op.COS:
        return math.cos(a)
    if op == Op.TAN:
        return math.tan(a)
    if op == Op.ASIN:
        return math.asin(a)
    if op == Op.ACOS:
        return math.acos(a)
    if op == Op.ATAN:
        return math.atan(a)
    if op == Op.SINH:
        return math.sinh(a)
    if op == Op.COSH:
        return math.cosh(a)
    if op == Op.TANH:
        return math.tanh(a)
    if op == Op.ASINH:
        return math.asinh(a)
    if op == Op.ACOSH:
        return math.acosh(a)
    if op == Op.ATANH:
        return math.atanh(a)
    if op == Op.ERF:
        return math.erf(a)
    if op == Op.ERFC:
        return math.erfc(a)
    if op == Op.ATAN2:
        return math.atan2(a, b)
    if op == Op.FMOD:
        return np.fmod(a, b)
    if op == Op.FLOOR:
        return np.floor(a)
    if op == Op.ROUND:
        return np.rint(a)
    if op == Op.SINGLE:
        return np.float64(np.float32(a))
    return math.nan


@inlined
def _slopes(op: int, z: float, a: float, b: float) -> tuple[float, float]:
    """The derivatives of z = op(a, b) by a and by b."""
    if op == Op.MUL or op == Op.TIMES:
        return b, a
    if op == Op.ADD:
        return 1.0, 1.0
    if op == Op.SUB:
        return 1.0, -1.0
    if op == Op.DIV:
        return 1 / b, -z / b
    if op == Op.NEG:
        return -1.0, 0.0
    if op == Op.POW:
        return _times(b, a ** (b - 1)), 0.0 if a == 0 and b >= 0 else z * math.log(a)
    if op == Op.SIGMOID:
        return z * (1 - z), 0.0
    if op == Op.SQRT:
        return 0.5 / z, 0.0
    if op == Op.EXP:
        return z, 0.0
    if op == Op.EXPM1:
        return z + 1, 0.0
    if op == Op.LOG:
        return 1 / a, 0.0
    if op == Op.LOG1P:
        return 1 / (1 + a), 0.0
    if op == Op.SIN:
        return math.cos(a), 0.0
    if op == Op.COS:
        return -math.sin(a), 0.0
    if op == Op.TAN:
        return 1 + z * z, 0.0
    if op == Op.ASIN:
        return 1 / math.sqrt(1 - a * a), 0.0
    if op == Op.ACOS:
        return -1 / math.sqrt(1 - a * a), 0.0
    if op == Op.ATAN:
        return 1 / (1 + a * a), 0.0
    if op == Op.SINH:
        return math.cosh(a), 0.0
    if op == Op.COSH:
        return math.sinh(a), 0.0
    if op == Op.TANH:
        return 1 - z * z, 0.0
    if op == Op.ASINH:
        return 1 / math.sqrt(a * a + 1), 0.0
    if op == Op.ACOSH:
        return 1 / math.sqrt(a * a - 1), 0.0
    if op == Op.ATANH:
        return 1 / (1 - a * a), 0.0
    if op == Op.ERF:
        return _TWO_OVER_ROOT_PI * math.exp(-a * a), 0.0
    if op == Op.ERFC:
        return -_TWO_OVER_ROOT_PI * math.exp(-a * a), 0.0
    if op == Op.SINGLE:
        return 1.0, 0.0
    if op == Op.ATAN2:
        return b / (a * a + b * b), -a / (a * a + b * b)
    if op == Op.FMOD:
        return 1.0, -np.trunc(a / b)
    return 0.0, 0.0
