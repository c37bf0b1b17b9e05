"""A `Runner` on the block kernels. Its segments also end at restarts, which happen between kernel calls."""

import math
from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise

import numpy as np

from fenrir_torch.compiled.blocks import sweeps
from fenrir_torch.compiled.blocks.layout import MEAN, POINT, Memory, S, Shape, V, shape_of
from fenrir_torch.compiled.blocks.restarts import Expansion
from fenrir_torch.compiled.dense import runner
from fenrir_torch.compiled.dense.layout import Bars, Data, Model, Nodes, padded
from fenrir_torch.compiled.dense.runner import NO_ROUTINE, Inputs, Runner, routine_of, solution_of, table
from fenrir_torch.compiled.dense.sweeps import Span
from fenrir_torch.compiled.simd import LANES
from fenrir_torch.compiled.tracing.program import Program
from fenrir_torch.problem import Objective, Solution
from fenrir_torch.support.arrays import Floats

_Task = tuple[Model, Nodes, Data, Shape]


class BlockRunner(Runner):
    """The rows of its inputs are those of `Readings`, and have no gradient."""

    def __init__(
        self, field: Program, observable: Program | None, order: int, nodes: Nodes, objective: Objective
    ) -> None:
        d = len(field.function.y)
        self.shape, self.nodes = shape_of(d, order), nodes
        self._routines = routine_of(field.field), routine_of(field.taylor), NO_ROUTINE
        self._flags = len(field.field.outputs) > d, objective == "fenrir", objective == "joint"
        self._state, self._state_bar = (table(self.shape.groups, 2 * self.shape.half) for _ in range(2))
        count, node = len(nodes.times), self.shape.groups * self.shape.kept
        length = max(runner.RECORD_DOUBLES // node, math.isqrt(count * self._state.size // node), 1)
        cuts = {0, *range(count, 0, -length), *(np.flatnonzero(nodes.restart >= 0) + 1).tolist()}
        self._spans = list(pairwise(sorted(cuts)))
        self._longest = (
            max(stop - start for start, stop in self._spans),
            max(1, *(int(nodes.first[stop] - nodes.first[start]) for start, stop in self._spans)),
        )
        self.doubles = self._longest[0] * node + self._longest[1] * (order + 3) + 2 * self._state.size

    def value(self, inputs: Inputs) -> float:
        task, memory = self._task(inputs), self._allocate(1, 1)
        return sum(self._advance(task, span, memory)[0] for span in self._spans)

    @np.errstate(all="ignore")
    def value_and_gradient(self, inputs: Inputs) -> tuple[float, Inputs]:
        task, d = self._task(inputs), self.shape.d
        nll, segments = self._retraced(task)
        if not math.isfinite(nll):
            return nll, Inputs(*(np.full(x.shape, np.nan) for x in inputs))
        bars = Bars(np.zeros(padded(d)), np.zeros(inputs.jumps.shape), Data(*map(np.zeros_like, task[2])))
        for routine in self._routines:
            routine.bars.fill(0.0)
        state_bar = self._cleared()
        for span, expansion in segments:
            sweeps.adjoint(*task, span, state_bar, self._record, bars)
            if expansion is not None:
                expansion.restart_adjoint(self._unfolded(state_bar))
        field, taylor = (routine.bars[1 + d :][: len(inputs.field)] for routine in self._routines[:2])
        return nll, Inputs(bars.jumps, bars.diffusion[:d], *bars.data, field + taylor, np.empty(0))

    @np.errstate(all="ignore")
    def posterior(self, inputs: Inputs) -> Floats:
        task, d = self._task(inputs), self.shape.d
        nll, segments = self._retraced(task)
        future, moments = self._cleared(), np.full((2, len(self.nodes.times), padded(d)), np.nan)
        for span, expansion in () if math.isnan(nll) else segments:
            sweeps.smooth(*task[1:], span, future, self._record, moments)
            if expansion is not None:
                expansion.pull_back(self._unfolded(future))
        return moments[..., :d]

    def solve(self, inputs: Inputs) -> Solution:
        shape, first, record = self.shape, self.nodes.first, self._record
        task = self._task(inputs._replace(variances=np.full(len(inputs.values), np.inf)))
        parts, residuals = np.empty((4, len(self.nodes.times), shape.d)), np.empty(len(inputs.values))
        for start, stop in self._spans:
            self._advance(task, (start, stop), record)
            kept = record.nodes[: stop - start].reshape(stop - start, shape.groups, -1)
            for part, place in zip(parts, (POINT, MEAN, S, V), strict=True):
                part[start:stop] = kept[..., place : place + LANES].reshape(stop - start, -1)[:, : shape.d]
            residuals[first[start] : first[stop]] = record.observations[: first[stop] - first[start], 1]
        return solution_of(self.nodes, inputs, parts, residuals)

    def _task(self, inputs: Inputs) -> _Task:
        diffusion = np.ones(padded(self.shape.d))
        diffusion[: self.shape.d] = inputs.diffusion
        return *self._started(inputs._replace(diffusion=diffusion), self.shape.d), self.shape

    def _allocate(self, nodes: int, observations: int) -> Memory:
        shape = self.shape
        records = table(nodes, shape.groups * shape.kept), table(observations, shape.one.q + 3)
        return Memory(*records, np.zeros(shape.one.work), table(5, shape.row))

    @cached_property
    def _record(self) -> Memory:
        """Has room for any one span."""
        return self._allocate(*self._longest)

    def _unfolded(self, state: Floats) -> Floats:
        return state.reshape(self.shape.groups, 2, -1, self.shape.one.q + 1, LANES)

    @np.errstate(all="ignore")
    def _advance(self, task: _Task, span: Span, memory: Memory) -> tuple[float, Expansion | None]:
        """A span's share of the objective, and the restart that it began with, if any."""
        nodes, last, expansion = self.nodes, span[0] - 1, None
        if last >= 0 and nodes.restart[last] >= 0:
            t, state = nodes.times[last] + nodes.nudges[last], self._unfolded(self._state)
            expansion = Expansion(task[0].taylor, t, nodes.unit, self.shape.d, state, last == 0)
            expansion.restart(state)
        return sweeps.forward(*task, span, self._state, memory), expansion

    def _retraced(self, task: _Task) -> tuple[float, Iterator[tuple[Span, Expansion | None]]]:
        """The objective, and the spans from last to first, each while it is in the record."""
        *earlier, last = self._spans
        checkpoints, nll, passing = [], 0.0, self._allocate(1, 1)
        for span in earlier:
            checkpoints.append(self._state.copy())
            nll += self._advance(task, span, passing)[0]
        share, expansion = self._advance(task, last, self._record)

        def backwards() -> Iterator[tuple[Span, Expansion | None]]:
            yield last, expansion
            for span in reversed(earlier):
                self._state[:] = checkpoints.pop()
                yield span, self._advance(task, span, self._record)[1]

        return nll + share, backwards()
