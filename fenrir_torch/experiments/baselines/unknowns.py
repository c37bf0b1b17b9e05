"""The estimated quantities that a baseline moves, as one vector in natural units."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from fenrir_torch.parameters import Param
from fenrir_torch.quantities import read
from fenrir_torch.support.arrays import Floats

Named = tuple[str, Param | nn.Parameter]


def _joined(tensors: Sequence[Tensor]) -> Floats:
    return np.concatenate([np.empty(0), *(x.numpy(force=True).ravel() for x in tensors)])


class Unknowns:
    """A quantity that comes more than once counts once, under its first name."""

    def __init__(self, quantities: Sequence[Named]) -> None:
        self._quantities: dict[str, Param | nn.Parameter] = {}
        for name, quantity in quantities:
            if all(quantity is not known for known in self._quantities.values()):
                self._quantities[name] = quantity
        held = list(self._quantities.values())
        self._leaves = [
            x.value.detach().clone().requires_grad_() if isinstance(x, Param) else x for x in held
        ]
        ends = np.cumsum([0, *(leaf.numel() for leaf in self._leaves)])
        self.places = {name: slice(ends[i], ends[i + 1]) for i, name in enumerate(self._quantities)}
        self.lower, self.upper = self._bounds("lower", -math.inf), self._bounds("upper", math.inf)
        self.start = np.clip(_joined([read(x) for x in held]), self.lower, self.upper)

    def _bounds(self, side: str, absent: float) -> Floats:
        bounds = [getattr(quantity, side, None) for quantity in self._quantities.values()]
        pairs = zip(bounds, self._leaves, strict=True)
        return _joined([torch.full_like(leaf, absent) if bound is None else bound for bound, leaf in pairs])

    def sizes(self, x: Floats) -> Floats:
        """How far each entry may sensibly move in one step from `x`."""
        return np.minimum(np.maximum(np.maximum(abs(x), abs(self.start)), 1.0), self.upper - self.lower)

    def _split(self, x: Floats) -> list[Tensor]:
        pairs = zip(self.places.values(), self._leaves, strict=True)
        return [leaf.new_tensor(x[place].reshape(leaf.shape)) for place, leaf in pairs]

    def named(self, x: Floats) -> dict[str, Any]:
        return {name: value.tolist() for name, value in zip(self.places, self._split(x), strict=True)}

    @contextmanager
    def at(self, x: Floats) -> Iterator[None]:
        """Let the model read `x`, and afterwards its own values again."""
        own = [leaf.data for leaf in self._leaves]
        try:
            self._show(self._split(x), trial=True)
            with torch.enable_grad():
                yield
        finally:
            self._show(own, trial=False)

    def _show(self, values: list[Tensor], trial: bool) -> None:
        for quantity, leaf, value in zip(self._quantities.values(), self._leaves, values, strict=True):
            leaf.data = value
            if isinstance(quantity, Param):
                quantity.trial = leaf if trial else None

    def jacobian(self, values: Tensor, *others: Tensor) -> Floats:
        """A row for each entry of `values`: its derivatives by the `others`, and then by the unknowns."""
        inputs = [*others, *self._leaves]
        rows = np.zeros((values.numel(), sum(x.numel() for x in inputs)))
        if values.requires_grad and inputs:
            for row, value in zip(rows, values.reshape(-1), strict=True):
                row[:] = _joined(
                    torch.autograd.grad(value, inputs, retain_graph=True, materialize_grads=True)
                )
        return rows

    @torch.no_grad()
    def assign(self, x: Floats) -> None:
        values = self._split(np.clip(x, self.lower, self.upper))
        for quantity, value in zip(self._quantities.values(), values, strict=True):
            if isinstance(quantity, Param):
                quantity.assign(value)
            else:
                quantity.copy_(value)
