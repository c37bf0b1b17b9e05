"""One parameter set and one data set through the kernels, in NumPy.

A backward pass needs the forward pass's record. Long grids are cut into segments: the forward pass
keeps the state at the start of each, and the backward pass runs each forward again.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fenrir_torch.compiled.dense import sweeps
from fenrir_torch.compiled.dense.layout import (
    SCALARS,
    Bars,
    Data,
    Model,
    Nodes,
    Record,
    Routine,
    Size,
    aligned,
    padded,
    size_of,
)
from fenrir_torch.compiled.dense.sweeps import Span
from fenrir_torch.compiled.tracing.program import Program
from fenrir_torch.compiled.tracing.tape import Tape
from fenrir_torch.problem import Grid, Objective, Solution
from fenrir_torch.support.arrays import Floats, Indices

RECORD_DOUBLES = 2**22  # a segment's record takes 32 MB, unless its checkpoints would then take more

_Task = tuple[Model, Nodes, Data, Size]

_NONE = np.empty(0, np.uint32)
NO_ROUTINE = Routine(Tape(np.empty((0, 4), np.uint32), _NONE, np.empty(0), _NONE), np.empty(0), np.empty(0))


class Inputs(NamedTuple):
    """What the objective depends on; its gradient has the same form."""

    jumps: Floats  # (R, d), the first being y0
    diffusion: Floats  # (d,), in the grid's time unit
    rows: Floats
    values: Floats
    variances: Floats
    field: Floats  # its parameters
    observable: Floats


def nodes_of(grid: Grid, observed: Indices) -> Nodes:
    restart = np.full(len(grid.times), -1)
    restart[grid.restarts] = np.arange(len(grid.restarts))
    first = np.searchsorted(observed, np.arange(len(grid.times) + 1))
    return Nodes(grid.times, grid.enforced, grid.weights, grid.nudges, restart, first, grid.unit)


def routine_of(tape: Tape) -> Routine:
    count = len(tape.registers)
    registers = np.zeros(padded(count))
    registers[:count] = tape.registers
    return Routine(tape, registers, np.zeros(count))


def table(rows: int, length: int) -> Floats:
    return aligned(rows * length).reshape(rows, length)


@np.errstate(all="ignore")
def solution_of(nodes: Nodes, inputs: Inputs, parts: Floats, residuals: Floats) -> Solution:
    """From y before and after each node's update, and the ODE rows' variances and residuals."""
    points, mean, s, e = parts
    broken = np.flatnonzero(nodes.enforced & ~(s > 0).all(1))
    if len(broken):
        mean[broken[0] :] = e[broken[0] :] = residuals[nodes.first[broken[0]] :] = np.nan
    corrections = mean - points
    corrections[nodes.restart >= 0] -= inputs.jumps
    corrections[~nodes.enforced] = 0.0
    misfit = (e * e / s)[nodes.enforced].sum() / max(1, mean.shape[1] * nodes.enforced.sum())
    return Solution(mean, corrections, misfit, np.where(np.isnan(inputs.values), np.nan, residuals))


class Runner:
    """Holds the memory for a model on a grid, so that it can be run for one set of inputs after another."""

    def __new__(cls, field: Program, *_: object) -> "Runner":
        if not field.blocks:
            return super().__new__(cls)
        from fenrir_torch.compiled.blocks.runner import BlockRunner  # it imports this module

        return super().__new__(BlockRunner)

    def __init__(
        self, field: Program, observable: Program | None, order: int, nodes: Nodes, objective: Objective
    ) -> None:
        d = len(field.function.y)
        size = size_of(d, order, 1 + (objective == "fenrir"), len(field.field.registers))
        self.size, self.nodes = size, nodes
        self._routines = (
            routine_of(field.field),
            routine_of(field.taylor),
            NO_ROUTINE if observable is None else routine_of(observable.field),
        )
        self._flags = (len(field.field.outputs) > d, objective == "fenrir", objective == "joint")
        state = 2 * size.block
        memory = aligned(2 * state + size.work)
        self._state, self._state_bar, self._memory = (
            memory[:state],
            memory[state : 2 * state],
            memory[2 * state :],
        )
        self._restarts = np.empty((nodes.restart[nodes.restart.argmax()] + 1, 2 * size.head))
        self.doubles = len(nodes.times) * size.node + int(nodes.first[-1]) * size.observation + 2 * state
        self._segmented: tuple[list[Span], Record] | None = None

    def value(self, inputs: Inputs) -> float:
        record = Record(table(1, self.size.node), table(1, self.size.observation), self._restarts)
        nll = sweeps.forward(
            *self._load(inputs), (0, len(self.nodes.times)), self._state, record, self._memory
        )
        return self._possible(nll, inputs)

    def value_and_gradient(self, inputs: Inputs) -> tuple[float, Inputs]:
        """The gradient is NaN unless the value is finite."""
        task = self._load(inputs)
        nll, segments = self._there_and_back(task)
        if not math.isfinite(nll := self._possible(nll, inputs)):
            return nll, Inputs(*(np.full(x.shape, np.nan) for x in inputs))
        jumps, diffusion, *data = (np.zeros(x.shape) for x in inputs[:5])
        for routine in self._routines:
            routine.bars.fill(0.0)
        state_bar = self._cleared()
        for span, record in segments:
            sweeps.adjoint(*task, span, state_bar, record, self._memory, Bars(diffusion, jumps, Data(*data)))
        field, taylor, observable = (routine.bars[1 + self.size.d :] for routine in self._routines)
        field = field[: len(inputs.field)] + taylor[: len(inputs.field)]
        return nll, Inputs(
            jumps, diffusion, data[0], data[1], data[2], field, observable[: len(inputs.observable)].copy()
        )

    def posterior(self, inputs: Inputs) -> Floats:
        """Mean and variance of the states at every node: (2, N + 1, d)."""
        task = self._load(inputs)
        nll, segments = self._there_and_back(task)
        future, moments = self._cleared(), np.full((2, len(self.nodes.times), self.size.d), np.nan)
        for span, record in () if math.isnan(nll) else segments:
            sweeps.smooth(*task, span, future, record, self._memory, moments)
        return moments

    def solve(self, inputs: Inputs) -> Solution:
        """The ODE alone, for an objective with a single filter."""
        size, nodes, (spans, record) = self.size, self.nodes, self._segments()
        task = self._load(inputs._replace(variances=np.full(len(inputs.values), np.inf)))
        points, mean, s, e = parts = np.full((4, len(nodes.times), size.d), np.nan)
        residuals = np.full(len(inputs.values), np.nan)
        for start, stop in spans:
            sweeps.forward(*task, (start, stop), self._state, record, self._memory)
            kept, first, last = record.nodes[: stop - start], nodes.first[start], nodes.first[stop]
            points[start:stop], mean[start:stop] = (
                kept[:, : size.d],
                kept[:, size.means : size.means + size.d],
            )
            scalars = kept[:, size.scalars : size.registers]
            s[start:stop], e[start:stop] = scalars[:, ::SCALARS], scalars[:, 1::SCALARS]
            residuals[first:last] = record.observations[: last - first, size.ld + 1]
        return solution_of(nodes, inputs, parts, residuals)

    def _possible(self, nll: float, inputs: Inputs) -> float:
        """NaN for a value that not even a perfect fit could have: rounding has then taken over the filter."""
        if self._flags[1] and len(inputs.values):
            floor = math.log(2 * math.pi * inputs.variances.min(initial=1.0).clip(min=1e-300)) / 2
            if nll < min(floor, 0.0) * len(inputs.values) - 1:
                return math.nan
        return nll

    def _load(self, inputs: Inputs) -> _Task:
        """The arguments that every sweep begins with. The state is set to that before t0."""
        return *self._started(inputs, self.size.d), self.size

    def _started(self, inputs: Inputs, d: int) -> tuple[Model, Nodes, Data]:
        first = 1 + d
        for routine, values in zip(
            self._routines, (inputs.field, inputs.field, inputs.observable), strict=True
        ):
            routine.registers[first : first + len(values)] = values
        self._state.fill(0.0)
        model = Model(*self._routines, inputs.diffusion, inputs.jumps, *self._flags)
        return model, self.nodes, Data(inputs.rows, inputs.values, inputs.variances)

    def _cleared(self) -> Floats:
        self._state_bar.fill(0.0)
        return self._state_bar

    def _segments(self) -> tuple[list[Span], Record]:
        """Spans of nodes, and a record that has room for any one of them."""
        if self._segmented is None:
            size, first, count = self.size, self.nodes.first, len(self.nodes.times)
            length = max(RECORD_DOUBLES // size.node, math.isqrt(count * 2 * size.block // size.node), 1)
            # The short one comes first, since the last is the one that is not run again.
            spans = [(max(stop - length, 0), stop) for stop in range(count, 0, -length)[::-1]]
            observations = max(1, *(int(first[stop] - first[start]) for start, stop in spans))
            nodes = table(min(length, count), size.node)
            self._segmented = spans, Record(nodes, table(observations, size.observation), self._restarts)
        return self._segmented

    def _there_and_back(self, task: _Task) -> tuple[float, Iterator[tuple[Span, Record]]]:
        """The objective, and the segments from last to first, each with its record."""
        (spans, record), state = self._segments(), self._state
        checkpoints, nll = [], 0.0
        for span in spans:
            if span is not spans[-1]:
                checkpoints.append(state.copy())
            nll += sweeps.forward(*task, span, state, record, self._memory)

        def backwards() -> Iterator[tuple[Span, Record]]:
            yield spans[-1], record
            for span in spans[-2::-1]:
                state[:] = checkpoints.pop()
                sweeps.forward(*task, span, state, record, self._memory)
                yield span, record

        return nll, backwards()
