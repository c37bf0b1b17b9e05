"""Running a `Routine` inside a kernel, both ways."""

import numpy as np

from fenrir_torch.compiled.jit import inlined
from fenrir_torch.compiled.layout import Routine
from fenrir_torch.compiled.pointers import Pointer, pointer
from fenrir_torch.compiled.tracing.native import call
from fenrir_torch.compiled.tracing.tape import execute, execute_adjoint


@inlined
def perform(routine: Routine) -> None:
    """Its registers have t and y."""
    registers = pointer(routine.registers)
    if routine.forward[0]:
        call(routine.forward[0], registers, registers)
    else:
        execute(routine.tape.code, routine.tape.tables, len(routine.tape.registers), registers)


@inlined
def perform_adjoint(routine: Routine, registers: Pointer) -> None:
    """Move the outputs' adjoints to the inputs, given the registers as `perform` left them."""
    tape = routine.tape
    if routine.backward[0]:
        call(routine.backward[0], registers, pointer(routine.bars))
    else:
        execute_adjoint(tape.code, tape.constants, len(tape.registers), registers, pointer(routine.bars))


@inlined
def evaluate(routine: Routine, t: float, point: Pointer, d: int) -> None:
    registers = pointer(routine.registers)
    registers[0] = t
    for i in range(d):
        registers[1 + i] = point[i]
    perform(routine)


@inlined
def evaluate_adjoint(routine: Routine, registers: Pointer, point_bar: Pointer, d: int) -> None:
    """Add the point's adjoint to `point_bar`; the parameters' stay in the routine."""
    bars = pointer(routine.bars)
    perform_adjoint(routine, registers)
    for i in range(d):
        point_bar[i] += bars[1 + i]
        bars[1 + i] = 0.0


@inlined
def output(routine: Routine, index: int) -> float:
    return routine.registers[routine.tape.outputs[np.uint64(index)]]


@inlined
def output_adjoint(routine: Routine, index: int, bar: float) -> None:
    routine.bars[routine.tape.outputs[np.uint64(index)]] += bar
