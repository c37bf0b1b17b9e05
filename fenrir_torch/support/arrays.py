"""The names of array types, and times that differ by rounding alone."""

from collections.abc import Callable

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
