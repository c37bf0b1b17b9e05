"""A run's objective without torch in the loop.

On small problems, tracing the model and running autograd cost several times more than the filter. During
a fit only the variables change, so the path from them to the filter's inputs is traced too, once.
"""

import math
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from fenrir_torch.compiled.batches import Batch, Traced, tensors_of
from fenrir_torch.compiled.binding import initial_state
from fenrir_torch.compiled.dense.runner import Inputs, Runner, nodes_of
from fenrir_torch.compiled.tracing.program import members, programs
from fenrir_torch.compiled.tracing.recording import Unsupported, record
from fenrir_torch.compiled.tracing.tape import assemble, run, run_adjoint
from fenrir_torch.evaluation.run import Part, Run, Setting
from fenrir_torch.evaluation.variables import Variables
from fenrir_torch.problem import Objective
from fenrir_torch.problem.grid import locate
from fenrir_torch.problem.system import System
from fenrir_torch.support.arrays import Floats


def _retraced(traced: Any) -> Any:
    """The same tapes, with the inputs that the function reads now."""
    if not isinstance(traced, Traced):
        return None
    old = traced.recording
    new = record(old.field, old.t, old.y)
    if new.key != old.key:
        raise Unsupported("a branch on a parameter")
    return Traced(new, new.inputs, traced.programs)


class Shortcut:
    """Raises `Unsupported` if the path cannot be traced. It serves every grid and order."""

    def __init__(self, run: Run, variables: Variables, x: Floats, setting: Setting, part: Part) -> None:
        self.run, self.runners = run, WeakKeyDictionary[Part, dict[Objective, Runner]]()
        setting = replace(setting, skip_start=False)
        with variables.at(x), torch.enable_grad():
            system = run.system(setting)
            problem = system.problem(part.grid, None if run.own_diffusion else run.prior.diffusion)
            batch = Batch(problem, run.observations(part.grid, setting))
        if batch.shape:
            raise Unsupported("a batch")
        moving = [i for i, tensor in enumerate(batch.tensors) if tensor.requires_grad]

        def filter_inputs(_: Tensor, vector: Tensor) -> Tensor:
            with variables.reading(vector):
                tensors = self._tensors(system, setting, part)
                return torch.cat([vector[:1], *(tensors[i].reshape(-1) for i in moving)])

        recording = record(filter_inputs, torch.zeros((), dtype=torch.float64), torch.from_numpy(x))
        if any(constant.requires_grad for constant in recording.inputs):
            raise Unsupported("a parameter that is read past its module")
        ((function, places),) = members(recording)
        constants = np.concatenate([np.empty(0), *(c.numpy(force=True) for c in recording.inputs)], None)
        self.tape = assemble(function._replace(outputs=function.outputs[1:]))
        self.outputs, self.registers = self.tape.outputs.astype(np.intp), self.tape.registers.copy()
        self.registers[1 + len(x) :][: len(places)] = constants[places]

        # All the filter's inputs in one array: the tensors one after another, as `Inputs` orders them.
        self.flat = np.concatenate(
            [tensor.numpy(force=True) for tensor in batch.tensors], None, dtype=np.float64
        )
        ends = np.cumsum([0, *(tensor.numel() for tensor in batch.tensors)])
        self.moving = np.concatenate(
            [np.empty(0, np.intp), *(np.arange(ends[i], ends[i + 1]) for i in moving)]
        )
        self.arrays = [self.flat[ends[i] : ends[i + 1]].reshape(batch.tensors[i].shape) for i in range(5)]
        self.places = [ends[5] + places for places in batch.places(batch.members[0])]
        self.all_places = np.concatenate([np.arange(ends[5]), *self.places])
        self.field, self.observable = batch.field.recording, batch.programs(batch.members[0])[1]
        self.at_start = np.repeat(np.sort(locate(part.grid, run.times)) == 0, run.table.shape[-1])

    def _tensors(self, system: System, setting: Setting, part: Part) -> list[Tensor]:
        y0, doses = initial_state(self.run.prior, system.t0)
        field, observable = _retraced(system.field), _retraced(system.observable)
        now = replace(system, y0=y0, doses=doses, field=field, observable=observable)
        problem = now.problem(part.grid, None if self.run.own_diffusion else self.run.prior.diffusion)
        return tensors_of(problem, self.run.observations(part.grid, setting))

    def _runner(self, part: Part, objective: Objective) -> Runner:
        runners = self.runners.setdefault(part, {})
        if objective not in runners:
            jacobian, restarts = self.run.prior.linearization != "ek0", len(part.grid.restarts) > 1
            (field,) = programs(self.field, part.order, jacobian, restarts)
            observed = np.repeat(np.sort(locate(part.grid, self.run.times)), self.run.table.shape[-1])
            runners[objective] = Runner(
                field, self.observable, part.order, nodes_of(part.grid, observed), objective
            )
        return runners[objective]

    def _inputs(self, x: Floats, part: Part, setting: Setting) -> tuple[Inputs, float]:
        self.registers[1 : 1 + len(x)] = x
        run(self.tape, self.registers)
        self.flat[self.moving] = self.registers[self.outputs]
        jumps, diffusion, rows, values, variances = self.arrays
        values = np.where(self.at_start, np.nan, values) if setting.skip_start else values
        per_unit = part.grid.unit ** (2 * part.order + 1)
        diffusion = per_unit * (diffusion if part.shape is None else x[-1] * part.shape)
        return Inputs(
            jumps, diffusion, rows, values, variances, *(self.flat[p] for p in self.places)
        ), per_unit

    def value(self, x: Floats, part: Part, setting: Setting) -> float:
        assert setting.computed != "dalton"
        return self._runner(part, setting.computed).value(self._inputs(x, part, setting)[0])

    def value_and_gradient(self, x: Floats, part: Part, setting: Setting) -> tuple[float, Floats]:
        assert setting.computed != "dalton"
        inputs, per_unit = self._inputs(x, part, setting)
        value, bars = self._runner(part, setting.computed).value_and_gradient(inputs)
        if not math.isfinite(value):
            return value, np.full(len(x), np.nan)
        level_bar = 0.0 if part.shape is None else per_unit * float(bars.diffusion @ part.shape)
        bars.diffusion[:] *= per_unit if part.shape is None else 0.0
        flat_bar = np.zeros(len(self.flat))
        flat_bar[self.all_places] = np.concatenate(bars, None)
        register_bars = np.bincount(self.outputs, flat_bar[self.moving], len(self.registers)).astype(
            np.float64
        )
        run_adjoint(self.tape, self.registers, register_bars)
        register_bars[len(x)] += level_bar
        return value, register_bars[1 : 1 + len(x)]
