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
    before = times < t0 - 4 * _EPS * max(abs(t0), np.abs(times).max(initial=0))
    return before & (aligned_with(times, np.array([t0])) != t0) if before.any() else before


def aligned_with(times: Floats, marks: Floats) -> Floats:
    """The times, with each that misses a mark only by the rounding of float32 moved onto it.

    One of the two must show that rounding: it is a float32, and no simple binary fraction.
    """
    if not len(marks := np.sort(marks)):
        return times
    nearest = marks[((marks[1:] + marks[:-1]) / 2).searchsorted(times)]
    if not (close := (times != nearest) & (np.abs(times - nearest) <= 3e-7 * np.abs(times))).any():
        return times
    with np.errstate(over="ignore"):
        single = [(x.astype(np.float32) == x) & (256 * x % 1 != 0) for x in (times, nearest)]
    return np.where(close & (single[0] | single[1]), nearest, times)


def as_rows(matrix: Floats) -> tuple[tuple[float, ...], ...]:
    return tuple(map(tuple, matrix.tolist()))


def tensors_in(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, list | tuple):
        for item in value:
            yield from tensors_in(item)
    elif isinstance(value, slice):
        yield from tensors_in((value.start, value.stop, value.step))


def magnitudes(x: Tensor) -> Floats:
    """What is as good as 0 is 0: a `Param` on that bound is only very close to it."""
    return np.where((sizes := np.abs(x.numpy(force=True))) < 1e-130, 0.0, sizes)
