"""A `Runner` on the block kernels. Its segments also end at restarts, which happen between kernel calls."""

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise

import numpy as np

from fenrir_torch.compiled.blocks import sweeps
from fenrir_torch.compiled.blocks.layout import MEAN, POINT, Memory, S, V, shape_of
from fenrir_torch.compiled.blocks.restarts import Expansion
from fenrir_torch.compiled.layout import Span, table
from fenrir_torch.compiled.runner import Outline, Runner, segment_length
from fenrir_torch.compiled.simd import LANES
from fenrir_torch.compiled.tracing.program import Program
from fenrir_torch.support.arrays import Floats


class BlockRunner(Runner):
    """The rows of its observations have no gradient."""

    def __init__(self, outline: Outline, field: Program, observable: Program | None) -> None:
        super().__init__(outline, field, observable)
        shape = self._shape = shape_of(self.states, outline.derivatives.order)
        self._task = self.model, self.nodes, self.data, shape
        self._state, self._state_bar = (table(shape.groups, 2 * shape.half) for _ in range(2))
        count, node = len(self.nodes.times), shape.groups * shape.kept
        length = segment_length(count, node, self._state.size)
        cuts = {0, *range(count, 0, -length), *(outline.grid.restarts + 1).tolist()}
        self._spans = list(pairwise(sorted(cuts)))
        self._checkpoints: list[Floats] = []
        self._expansion: Expansion | None = None  # the restart that the latest span began with
        nodes, observations = self._longest(self._spans)
        self.doubles = nodes * node + observations * (shape.one.q + 3) + 2 * self._state.size

    def _room(self, nodes: int, observations: int) -> Memory:
        shape = self._shape
        records = table(nodes, shape.groups * shape.kept), table(observations, shape.one.q + 3)
        return Memory(*records, np.zeros(shape.one.work), table(5, shape.row))

    @cached_property
    def _latest(self) -> Memory:
        return self._room(1, 1)

    @cached_property
    def _record(self) -> Memory:
        return self._room(*self._longest(self._spans))

    def _unfolded(self, state: Floats) -> Floats:
        return state.reshape(self._shape.groups, 2, -1, self._shape.one.q + 1, LANES)

    def _advance(self, span: Span, memory: Memory) -> float:
        nodes, last, self._expansion = self.nodes, span[0] - 1, None
        if last < 0:
            self._state.fill(0.0)
        elif nodes.restart[last] >= 0:
            t, state = nodes.times[last] + nodes.nudges[last], self._unfolded(self._state)
            self._expansion = Expansion(self.model.taylor, t, nodes.unit, self.states, state, last == 0)
            self._expansion.restart(state)
        return sweeps.forward(*self._task, span, self._state, memory)

    def _forward(self) -> float:
        return sum(self._advance(span, self._latest) for span in self._spans)

    def _recorded(self) -> float:
        self._checkpoints, nll = [], 0.0
        for span in self._spans[:-1]:
            self._checkpoints.append(self._state.copy())
            nll += self._advance(span, self._latest)
        return nll + self._advance(self._spans[-1], self._record)

    def _backwards(self) -> Iterator[Span]:
        """The spans from last to first, each while it is in the record."""
        self._state_bar.fill(0.0)
        yield self._spans[-1]
        for span in self._spans[-2::-1]:
            self._state[:] = self._checkpoints.pop()
            self._advance(span, self._record)
            yield span

    def _adjoint(self) -> None:
        for span in self._backwards():
            sweeps.adjoint(*self._task, span, self._state_bar, self._record, self.bars)
            if self._expansion is not None:
                self._expansion.restart_adjoint(self._unfolded(self._state_bar))

    def _smooth(self, moments: Floats) -> None:
        for span in self._backwards():
            sweeps.smooth(*self._task[1:], span, self._state_bar, self._record, moments)
            if self._expansion is not None:
                self._expansion.pull_back(self._unfolded(self._state_bar))

    def _trace(self, parts: Floats, residuals: Floats) -> None:
        first, record = self.nodes.first, self._record
        for start, stop in self._spans:
            self._advance((start, stop), record)
            kept = record.nodes[: stop - start].reshape(stop - start, self._shape.groups, -1)
            for part, place in zip(parts, (POINT, MEAN, S, V), strict=True):
                lanes = kept[..., place : place + LANES].reshape(stop - start, -1)
                part[start:stop] = lanes[:, : self.states]
            residuals[first[start] : first[stop]] = record.observations[: first[stop] - first[start], 1]
