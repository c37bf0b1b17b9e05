"""Machine code against the interpreter, both ways."""

import gc

import numpy as np
import pytest

from fenrir_torch.compiled.handover import routine_of
from fenrir_torch.compiled.jit import kernel
from fenrir_torch.compiled.pointers import pointer
from fenrir_torch.compiled.routines import perform, perform_adjoint
from fenrir_torch.compiled.tracing import native
from fenrir_torch.compiled.tracing.graph import Op
from fenrir_torch.compiled.tracing.tape import Tape

INPUTS, CONSTANTS = 8, 2


@kernel
def both_ways(routine):
    perform(routine)
    perform_adjoint(routine, pointer(routine.registers))


def layers(random, operations, values):
    """Two layers of random instructions, so that rounding is not magnified."""
    first, width = INPUTS + CONSTANTS, 40
    operands = [
        *random.integers(first, size=(width, 3)),
        *random.integers(first, first + width, size=(width, 3)),
    ]
    ops = [*random.choice(operations, width), *random.choice([Op.ADD, Op.TIMES, Op.WHERE, Op.NEG], width)]
    code = np.column_stack([ops, operands]).astype(np.uint32)
    places = np.arange(first + 2 * width, dtype=np.uint32)
    return Tape(code, places[-width:], np.append(values, np.zeros(2 * width)), places[INPUTS:first])


@pytest.mark.parametrize("op", sorted(native._KNOWN))
@pytest.mark.parametrize("awkward", [False, True])
def test_it_does_what_the_interpreter_does(op, awkward):
    random = np.random.default_rng(op)
    values = random.uniform(0.2, 2, INPUTS + CONSTANTS)
    values[:3] = (0.0, -1.5, 0.0) if awkward else values[:3]
    tape = layers(random, [op], values)
    fast, slow, bars = (
        routine_of(tape, True, True),
        routine_of(tape),
        random.normal(size=40) * (random.random(40) < 0.3),
    )
    assert fast.forward[0]
    assert fast.backward[0]
    native._compiled.cache_clear()  # the routine alone keeps its code alive
    gc.collect(0)
    for routine in (fast, slow):
        routine.bars[tape.outputs] = bars
        both_ways(routine)
    np.testing.assert_allclose(fast.registers, slow.registers, rtol=1e-12, atol=1e-13)
    np.testing.assert_allclose(fast.bars, slow.bars, rtol=1e-11, atol=1e-12)


def test_a_rare_operation_is_left_to_the_interpreter():
    tape = layers(np.random.default_rng(0), [Op.ERF], np.ones(INPUTS + CONSTANTS))
    assert not native.machine_code(tape)[0]
