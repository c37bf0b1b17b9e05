"""A function from one vector to another, traced once and then run without torch."""

from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fenrir_torch.compiled.tracing import calculus
from fenrir_torch.compiled.tracing.graph import Function
from fenrir_torch.compiled.tracing.program import Traced, graphs, translate
from fenrir_torch.compiled.tracing.recording import Unsupported, record
from fenrir_torch.compiled.tracing.tape import Tape, assemble, loaded, run, run_adjoint
from fenrir_torch.support.arrays import Floats, Indices


def retraced(traced: Any) -> Any:
    """The same tapes, with the inputs that the function reads now."""
    if traced is None:
        return None
    old = traced.recording
    new = record(old.field, old.t, old.y)
    if new.key != old.key:
        raise Unsupported("a branch on a parameter")
    return Traced(new, new.inputs, traced.translation)


@lru_cache(maxsize=512)
def _derived(graph: Function) -> tuple[tuple[Indices, Indices], Tape]:
    with graphs:
        rows = calculus.sparse_jacobian(graph.outputs, graph.y)
    places = np.array([(i, j) for i, row in enumerate(rows) for j in row], np.int64).reshape(-1, 2)
    slopes = (slope for row in rows for slope in row.values())
    return (places[:, 0], places[:, 1]), assemble(graph._replace(outputs=(*graph.outputs, *slopes)))


class TapedMap:
    """Raises `Unsupported` if the function cannot be traced, as when it branches on its argument."""

    def __init__(self, function: Callable[[Tensor], Tensor], x: Floats) -> None:
        traced = translate(
            record(lambda _, vector: function(vector), torch.zeros(()).double(), torch.tensor(x))
        )
        if any(constant.requires_grad for constant in traced.inputs):
            raise Unsupported("a parameter that is read past its module")
        ((graph, places),) = traced.translation.members
        self._tape, self._arguments = traced.translation.tapes[graph], slice(1, 1 + len(x))
        self._registers = loaded(self._tape, len(x), traced.numbers()[places])
        self._outputs, self._graph, self._constants = (
            self._tape.outputs.astype(np.intp),
            graph,
            traced.numbers()[places],
        )

    def __call__(self, x: Floats) -> tuple[Floats, Floats]:
        """The value, and the registers that `pulled_back` needs."""
        registers = self._registers.copy()
        registers[self._arguments] = x
        run(self._tape, registers)
        return registers[self._outputs], registers

    @cached_property
    def _forward(self) -> tuple[tuple[Indices, Indices], Tape, Floats]:
        moving, tape = _derived(self._graph)
        return moving, tape, loaded(tape, len(self._graph.y), self._constants)

    @property
    def moving(self) -> tuple[Indices, Indices]:
        """For each derivative that may not be zero, its output and its argument."""
        return self._forward[0]

    def with_slopes(self, x: Floats) -> tuple[Floats, Floats]:
        """The value, and those derivatives."""
        _, tape, registers = self._forward
        registers = registers.copy()
        registers[self._arguments] = x
        run(tape, registers)
        both = registers.take(tape.outputs)
        return both[: len(self._outputs)], both[len(self._outputs) :]

    def pulled_back(self, registers: Floats, bars: Floats) -> Floats:
        """A gradient by the value, as one by x."""
        adjoints = np.bincount(self._outputs, bars, len(registers)).astype(np.float64, copy=False)
        run_adjoint(self._tape, registers, adjoints)
        return adjoints[self._arguments]
