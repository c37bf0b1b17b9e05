"""Work that costs a solve, and is done again only when a model has moved."""

from collections.abc import Callable
from typing import Generic, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
from torch import nn

from fenrir_torch.problem import Grid
from fenrir_torch.problem.system import System
from fenrir_torch.stepping.pilot import fly
from fenrir_torch.support.arrays import Floats

T = TypeVar("T")
_MOVED = 0.02  # share by which a value may change
_UNEQUAL = 1e3  # ratio of two states' sizes, from which on one κ cannot serve both
_MOST_STEPS = 20_000


class Glance(Generic[T]):
    def __init__(self) -> None:
        self._last = WeakKeyDictionary[nn.Module, tuple[Grid, Floats, Floats, T]]()

    def __call__(self, prior: nn.Module, system: System, grid: Grid, work: Callable[[], T]) -> T:
        own = [system.terms.numbers()] if system.terms else [x.numpy(force=True) for x in prior.parameters()]
        values, last = np.concatenate([system.y0.numpy(force=True), *own], None), self._last.get(prior)
        if (
            last
            and last[0] is grid
            and last[1].shape == values.shape
            and (abs(values - last[1]) <= last[2]).all()
        ):
            return last[3]
        self._last[prior] = grid, values, _MOVED * np.abs(values), (found := work())
        return found


_sizes = Glance[Floats | float]()


def rough_sizes(prior: nn.Module, system: System, grid: Grid) -> Floats | float:
    """To shape an automatic κ on given steps: 1, unless the states' sizes are very unequal."""
    y0 = np.abs(system.y0.numpy(force=True))
    if y0.shape[-1] == 1 or y0.max() < _UNEQUAL * y0.min():
        return 1.0

    def work() -> Floats | float:
        pilot = fly(system, float(grid.times[-1]), _MOST_STEPS, rough=True)
        if pilot is None or pilot.sizes.max() < _UNEQUAL * pilot.sizes.min():
            return 1.0
        return np.asarray(10 ** np.log10(pilot.sizes).round())

    return _sizes(prior, system, grid, work)
