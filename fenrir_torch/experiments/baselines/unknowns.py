"""The estimated quantities that a baseline moves, as one vector in natural units."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
from torch import Tensor, nn

from fenrir_torch.evaluation.variables import Variables, gradient
from fenrir_torch.parameters import Param
from fenrir_torch.support.arrays import Floats


class Unknowns(Variables):
    """A quantity that comes more than once counts once, under its first name."""

    def __init__(self, owner: nn.Module, quantities: Sequence[tuple[str, Param | nn.Parameter]]) -> None:
        names = {quantity: name for name, quantity in reversed(quantities)}
        super().__init__(owner, [(names[x], "model", x) for x in dict.fromkeys(x for _, x in quantities)])
        self.start, self._leaves = self.clip(self.start), list[Tensor]()

    def sizes(self, x: Floats) -> Floats:
        """How far each entry may sensibly move in one step from `x`."""
        return np.minimum(np.maximum(np.maximum(abs(x), abs(self.start)), 1.0), self.upper - self.lower)

    @contextmanager
    def at(self, x: Floats, gradients: bool = True) -> Iterator[list[Tensor]]:
        with super().at(x, gradients) as self._leaves:
            yield self._leaves

    def jacobian(self, values: Tensor, *others: Tensor) -> Floats:
        """A row for each entry of `values`: its derivatives by the `others`, and then by the unknowns."""
        inputs = [*others, *self._leaves]
        rows = [gradient(value, inputs, keep_graph=True) for value in values.reshape(-1)]
        return np.reshape(rows, (values.numel(), sum(x.numel() for x in inputs)))
