"""A vector field at fixed parameters, on NumPy arrays and with derivatives by d states and k unknowns."""

from functools import partial
from typing import Any, Protocol

import numpy as np
import torch

from fenrir_torch.experiments.baselines.unknowns import Unknowns
from fenrir_torch.problem.system import System
from fenrir_torch.support.arrays import Floats


class Dynamics(Protocol):
    def linearize(self, times: Floats, states: Floats) -> Floats:
        """(times, d, 1 + d + k): each slope, its derivatives by the states, and those by the unknowns."""

    def variational(self, t: float, z: Floats) -> Floats:
        """The slope of z: the states, then their d × k sensitivities. The next call may overwrite it."""


def dynamics(system: System, unknowns: Unknowns) -> Dynamics:
    """For a system bound at order 1, and valid while the model reads the same values."""
    return (_Taped if system.backend.name == "compiled" else _Eager)(system, unknowns)


class _Taped:
    def __init__(self, system: System, unknowns: Unknowns) -> None:
        from fenrir_torch.compiled.tracing.program import Derivatives
        from fenrir_torch.experiments.baselines import tapes  # imports Numba

        field: Any = system.field
        (program,) = field.translation.programs(Derivatives(order=1))
        tape, d, k = program.taylor, len(system.y0), len(unknowns.start)  # its outputs begin y, y'
        inputs = torch.cat([system.y0.new_empty(0), *(x.reshape(-1).double() for x in field.inputs)])
        parameters = inputs[program.parameters]
        values = tape.registers.copy()
        values[1 + d : 1 + d + len(parameters)] = parameters.numpy(force=True)
        arrays = (
            tape.code,
            tape.outputs[d : 2 * d],
            values,
            tape.constants,
            tape.tables,
            np.zeros_like(values),
        )
        chain = unknowns.jacobian(parameters)
        self._shape, self._slope = (d, 1 + d + k), np.empty(d + d * k)
        self._linearize = partial(tapes.linearize, *arrays, chain)
        self._variational = partial(tapes.variational, *arrays, chain, self._slope)

    def linearize(self, times: Floats, states: Floats) -> Floats:
        out = np.empty((len(times), *self._shape))
        self._linearize(out, times, np.ascontiguousarray(states))
        return out

    def variational(self, t: float, z: Floats) -> Floats:
        self._variational(t, z)
        return self._slope


class _Eager:
    def __init__(self, system: System, unknowns: Unknowns) -> None:
        self._system, self._unknowns = system, unknowns

    def _rows(self, t: float, state: Floats) -> Floats:
        y = self._system.y0.new_tensor(state).requires_grad_()
        slope = self._system.field(y.new_tensor(t), y.clone())
        return np.column_stack([slope.numpy(force=True), self._unknowns.jacobian(slope, y)])

    def linearize(self, times: Floats, states: Floats) -> Floats:
        return np.stack([self._rows(t, state) for t, state in zip(times, states, strict=True)])

    def variational(self, t: float, z: Floats) -> Floats:
        d = len(self._system.y0)
        rows = self._rows(t, z[:d])
        sensitivities = rows[:, 1 : 1 + d] @ z[d:].reshape(d, -1) + rows[:, 1 + d :]
        return np.append(rows[:, 0], sensitivities)
