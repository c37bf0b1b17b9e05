"""A tape as torch operations, so that the torch backend can run a function that the tracer rewrote."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from fenrir_torch.compiled.tracing.graph import Op
from fenrir_torch.compiled.tracing.tape import Tape
from fenrir_torch.problem.powers import power
from fenrir_torch.support.lookups import entry, piece

_FUNCTIONS: dict[Op, Callable[..., Tensor]] = {
    Op.FMA: lambda a, b, c: a * b + c,
    Op.TIMES: torch.mul,
    Op.WHERE: lambda a, b, c: torch.where(a != 0, b, c),
    Op.POW: power,
    Op.SINGLE: lambda a: a.float(),
}
_BINARY = {Op.ADD, Op.SUB, Op.MUL, Op.DIV, Op.TIMES, Op.LT, Op.LE, Op.EQ, Op.NE, Op.POW, Op.ATAN2, Op.FMOD}


def played(tape: Tape, arguments: Tensor) -> Tensor:
    """The outputs, for t, y and the parameters on the last axis."""
    first = len(tape.registers) - len(tape.code)
    constants = arguments.new_tensor(tape.registers[arguments.shape[-1] : first])
    registers = torch.cat([arguments, constants.expand(*arguments.shape[:-1], -1)], -1)
    for op, rows in _alike(tape, first):
        if op in (Op.PIECE, Op.ENTRY):
            found = [_looked_up(tape, op, registers[..., row[0]], row) for row in rows]
            registers = torch.cat([registers, torch.stack(found, -1).to(registers.dtype)], -1)
            continue
        count = 3 if op in (Op.FMA, Op.WHERE) else 2 if op in _BINARY else 1
        function = _FUNCTIONS.get(op) or getattr(torch, op.name.lower())
        values = function(*(registers[..., [row[k] for row in rows]] for k in range(count)))
        registers = torch.cat([registers, values.to(registers.dtype)], -1)
    return registers[..., tape.outputs.tolist()]


def _looked_up(tape: Tape, op: Op, x: Tensor, row: list[int]) -> Tensor:
    packed = tape.tables[int(tape.registers[row[1]]) :]
    return piece(x, packed) if op is Op.PIECE else entry(x, packed, int(tape.registers[row[2]]))


def _alike(tape: Tape, known: int) -> Iterator[tuple[Op, list[list[int]]]]:
    """Runs of instructions that have one operation, and need nothing of each other."""
    current, rows = 0, list[list[int]]()
    for op, *operands in tape.code.tolist():
        if rows and (op != current or max(operands) >= known):
            yield Op(current), rows
            known, rows = known + len(rows), []
        current = op
        rows.append(operands)
    if rows:
        yield Op(current), rows
