"""Turning users' input into float64, with errors that say what came."""

import math
import reprlib
from typing import Any

import numpy as np
import torch
from torch import Tensor


def brief(value: Any) -> str:
    """A value as it should read in a message."""
    if isinstance(value, Tensor | np.ndarray):
        if value.ndim:
            flat = value.reshape(-1)
            return "[" + ", ".join([brief(x) for x in flat[:6]] + ["..."] * (len(flat) > 6)) + "]"
        value = value.item()
    return f"{value:.10g}" if isinstance(value, float) else reprlib.repr(value)


def as_float64(value: Any, name: str) -> Tensor:
    """Numbers, arrays and lists as a float64 tensor; a tensor keeps its gradient."""
    if isinstance(value, Tensor):
        if not value.is_complex():
            return value if value.dtype == torch.float64 else value.double()
    elif isinstance(value, list | tuple) and any(isinstance(x, Tensor) for x in value):
        entries = [as_float64(x, name) for x in value]
        if all(x.shape == entries[0].shape for x in entries):
            return torch.stack(entries)
    elif value is not None:
        try:
            # Dates, text and complex numbers would all convert, each to something unintended.
            if np.asarray(value).dtype.kind in "biufO":
                array = np.ma.array(value, dtype=np.float64, copy=True, order="C")
                return torch.from_numpy(np.asarray(array.filled(np.nan), order="C"))
        except (TypeError, ValueError):
            pass
    raise TypeError(f"{name} must be real numbers in a regular array, got {brief(value)}")


def as_number(value: Any, name: str) -> float:
    """One fixed, finite number."""
    if isinstance(value, torch.nn.Module | torch.nn.Parameter):
        raise TypeError(f"{name} cannot be estimated; pass a plain number")
    tensor = as_float64(value, name)
    if tensor.numel() != 1 or not math.isfinite(tensor.item()):
        raise ValueError(f"{name} must be one finite number, got {brief(tensor)}")
    return tensor.item()


def as_whole(value: Any, name: str, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be a whole number, {least} or more, got {brief(value)}")
    return int(value)


def as_times(value: Any, name: str, endless: bool = False) -> np.ndarray:
    """Finite times, as a vector; with `endless`, inf too."""
    times = as_float64(value, name).numpy(force=True)
    times = times if times.ndim else times.reshape(1)
    if times.ndim != 1 or not times.size:
        raise ValueError(f"{name} must be a vector of one or more times, got shape {times.shape}")
    if not (fine := np.isfinite(times)).all() and not (fine := fine | (endless & (times > 0))).all():
        index = int(np.argmin(fine))
        raise ValueError(f"{name} must be finite, but {name}[{index}] is {times[index]}")
    return times


def require_positive(value: Tensor, name: str) -> None:
    """A variance: finite and above zero."""
    if not all(0 < x < math.inf for x in _numbers(value)):
        raise ValueError(f"{name} is a variance and must be positive and finite, got {brief(value)}")


def is_finite(value: Tensor) -> bool:
    """For small tensors, on which this is several times faster than `isfinite().all()`."""
    return all(map(math.isfinite, _numbers(value)))


def _numbers(value: Tensor) -> list[float]:
    if value.ndim == 0:
        return [value.tolist()]  # type: ignore[list-item]
    return value.tolist() if value.ndim == 1 else value.reshape(-1).tolist()


def broadcast_batches(**batches: tuple[int, ...]) -> tuple[int, ...]:
    if not any(batches.values()):
        return ()
    try:
        return np.broadcast_shapes(*batches.values())
    except ValueError:
        shapes = ", ".join(f"{name} has {tuple(shape)}" for name, shape in batches.items() if shape)
        raise ValueError(f"the leading batch axes must broadcast, but {shapes}") from None
