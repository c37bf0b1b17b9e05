"""A `Runner` on the dense kernels."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from fenrir_torch.compiled.dense import sweeps
from fenrir_torch.compiled.dense.layout import SCALARS, Record, size_of
from fenrir_torch.compiled.jit import Repeated
from fenrir_torch.compiled.layout import Span, aligned, table
from fenrir_torch.compiled.runner import Outline, Runner, segment_length
from fenrir_torch.compiled.tracing.program import Program
from fenrir_torch.support.arrays import Floats


class DenseRunner(Runner):
    def __init__(self, outline: Outline, field: Program, observable: Program | None) -> None:
        super().__init__(outline, field, observable)
        order, count = outline.derivatives.order, len(self.nodes.times)
        size = self._size = size_of(self.states, order, 1 + self.model.paired, len(field.field.registers))
        self._task = self.model, self.nodes, self.data, size
        self._state, self._state_bar = table(2, 2 * size.block)
        self._memory, self._restarts = (
            aligned(size.work),
            np.empty((len(outline.grid.restarts), 2 * size.head)),
        )
        length = segment_length(count, size.node, len(self._state))
        # The short one comes first, since the last is the one that is not run again.
        self._spans = [(max(stop - length, 0), stop) for stop in range(count, 0, -length)[::-1]]
        self._checkpoints: list[Floats] = []
        self._filter, self._reverse = Repeated(sweeps.forward), Repeated(sweeps.adjoint)
        self.doubles = count * size.node + len(outline.observed) * size.observation + 4 * size.block

    def _room(self, nodes: int, observations: int) -> Record:
        return Record(
            table(nodes, self._size.node), table(observations, self._size.observation), self._restarts
        )

    @cached_property
    def _latest(self) -> Record:
        return self._room(1, 1)

    @cached_property
    def _record(self) -> Record:
        return self._room(*self._longest(self._spans))

    def _forward(self) -> float:
        self._state.fill(0.0)
        return self._filter(*self._task, (0, len(self.nodes.times)), self._state, self._latest, self._memory)

    def _advance(self, span: Span) -> float:
        return self._filter(*self._task, span, self._state, self._record, self._memory)

    def _recorded(self) -> float:
        self._state.fill(0.0)
        self._checkpoints, nll = [], 0.0
        for span in self._spans[:-1]:
            self._checkpoints.append(self._state.copy())
            nll += self._advance(span)
        return nll + self._advance(self._spans[-1])

    def _backwards(self, kernel: Callable[..., None], result: Any) -> None:
        """Run a kernel on the segments from last to first, each while it is in the record."""
        self._state_bar.fill(0.0)
        for span in reversed(self._spans):
            if span is not self._spans[-1]:
                self._state[:] = self._checkpoints.pop()
                self._advance(span)
            kernel(*self._task, span, self._state_bar, self._record, self._memory, result)

    def _adjoint(self) -> None:
        self._backwards(self._reverse, self.bars)

    def _smooth(self, moments: Floats) -> None:
        self._backwards(sweeps.smooth, moments)

    def _trace(self, parts: Floats, residuals: Floats) -> None:
        (points, mean, s, e), size, record = parts, self._size, self._record
        self._state.fill(0.0)
        for start, stop in self._spans:
            self._advance((start, stop))
            kept, first, last = record.nodes[: stop - start], self.nodes.first[start], self.nodes.first[stop]
            points[start:stop], mean[start:stop] = (
                kept[:, : size.d],
                kept[:, size.means : size.means + size.d],
            )
            scalars = kept[:, size.scalars : size.registers]
            s[start:stop], e[start:stop] = scalars[:, ::SCALARS], scalars[:, 1::SCALARS]
            residuals[first:last] = record.observations[: last - first, size.ld + 1]
