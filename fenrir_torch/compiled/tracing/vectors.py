"""A function from one vector to another, traced once and then run without torch."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from fenrir_torch.compiled.tracing.program import translate
from fenrir_torch.compiled.tracing.recording import Unsupported, record
from fenrir_torch.compiled.tracing.tape import loaded, run, run_adjoint
from fenrir_torch.support.arrays import Floats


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
        self._outputs = self._tape.outputs.astype(np.intp)

    def __call__(self, x: Floats) -> tuple[Floats, Floats]:
        """The value, and the registers that `pulled_back` needs."""
        registers = self._registers.copy()
        registers[self._arguments] = x
        run(self._tape, registers)
        return registers[self._outputs], registers

    def pulled_back(self, registers: Floats, bars: Floats) -> Floats:
        """A gradient by the value, as one by x."""
        adjoints = np.bincount(self._outputs, bars, len(registers)).astype(np.float64, copy=False)
        run_adjoint(self._tape, registers, adjoints)
        return adjoints[self._arguments]
