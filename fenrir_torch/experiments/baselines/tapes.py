"""Kernels that give a traced field's value and derivatives to the baselines.

They take a tape's arrays one by one, as that makes the call from Python several times cheaper. `values`
are its registers with the parameters set, `bars` is scratch of the same size, and `chain` holds the
derivatives of the parameters by the k unknowns.
"""

from typing import Any

from fenrir_torch.compiled.jit import inlined, kernel
from fenrir_torch.compiled.pointers import require
from fenrir_torch.compiled.tracing.tape import Tape, run, run_adjoint
from fenrir_torch.support.arrays import Floats


@inlined
def _evaluate(tape: Tape, t: float, y: Floats) -> None:
    tape.registers[0] = t
    for i in range(len(tape.outputs)):
        tape.registers[1 + i] = y[i]
    run(tape, tape.registers)


@inlined
def _differentiate(tape: Tape, bars: Floats, chain: Floats, i: int, by_unknowns: Floats) -> None:
    """The derivatives of slope i: by the states in `bars[1:]`, and by the unknowns in `by_unknowns`."""
    first = 1 + len(tape.outputs)
    for j in range(first + len(chain)):
        bars[j] = 0.0
    bars[tape.outputs[i]] = 1.0
    run_adjoint(tape, tape.registers, bars)
    for k in range(len(by_unknowns)):
        by_unknowns[k] = 0.0
        for j in range(len(chain)):
            if chain[j, k] != 0:  # the slope by a fixed parameter may be infinite
                by_unknowns[k] += bars[first + j] * chain[j, k]


@kernel
def variational(
    code: Any,
    outputs: Any,
    values: Floats,
    constants: Any,
    tables: Any,
    bars: Floats,
    chain: Floats,
    out: Floats,
    t: float,
    z: Floats,
) -> None:
    """The slope of z, which is y and then its d × k sensitivities S: S' = (∂f/∂y) S + ∂f/∂x."""
    tape, d, size = Tape(code, outputs, values, constants, tables), len(outputs), chain.shape[1]
    require(len(z) == len(out) == d + d * size and 1 + d + len(chain) <= len(values) == len(bars))
    _evaluate(tape, t, z)
    for i in range(d):
        out[i] = values[outputs[i]]
        row = out[d + i * size : d + (i + 1) * size]
        _differentiate(tape, bars, chain, i, row)
        for j in range(d):
            for k in range(size):
                if z[d + j * size + k] != 0:
                    row[k] += bars[1 + j] * z[d + j * size + k]


@kernel
def linearize(
    code: Any,
    outputs: Any,
    values: Floats,
    constants: Any,
    tables: Any,
    bars: Floats,
    chain: Floats,
    out: Floats,
    times: Floats,
    states: Floats,
) -> None:
    """For each time and slope, a row of `out`: f, its d derivatives by y, and its k by the unknowns."""
    tape, d = Tape(code, outputs, values, constants, tables), len(outputs)
    shaped = states.shape == (len(times), d) and out.shape == (len(times), d, 1 + d + chain.shape[1])
    require(shaped and 1 + d + len(chain) <= len(values) == len(bars))
    for n in range(len(times)):
        _evaluate(tape, times[n], states[n])
        for i in range(d):
            out[n, i, 0] = values[outputs[i]]
            _differentiate(tape, bars, chain, i, out[n, i, 1 + d :])
            for j in range(d):
                out[n, i, 1 + j] = bars[1 + j]
