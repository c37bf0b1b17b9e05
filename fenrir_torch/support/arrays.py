"""Arrays and tensors: the names of their types, and times that differ by rounding alone."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

Floats = NDArray[np.float64]
Indices = NDArray[np.int64]
Field = Callable[[Tensor, Tensor], Tensor]
Mask = NDArray[np.bool_]

_EPS = float(np.finfo(float).eps)


def rounding(times: Floats) -> Floats:
    return 16 * _EPS * np.abs(times)


def is_before(times: Floats, t0: float) -> NDArray[np.bool_]:
    """Which times precede t0 by more than rounding."""
    return times < t0 - 4 * _EPS * max(abs(t0), np.abs(times).max(initial=0))


def tensors_in(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, list | tuple):
        for item in value:
            yield from tensors_in(item)
    elif isinstance(value, slice):
        yield from tensors_in((value.start, value.stop, value.step))
