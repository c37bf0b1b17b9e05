"""The calls that a field made, as hashable data that can be run again.

Tensors live in numbered slots: t, y, and then inputs and results in the order in which they turned up.
An argument is encoded as the number of its slot, or else as a tuple that starts with its type.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from fenrir_torch.support.arrays import tensors_in

Encoded = Any
# (function, arguments, keyword arguments), or (None, shape, dtype) where the next input takes a slot.
Step = tuple[Callable[..., Any] | None, Any, Any]


class Trace(NamedTuple):
    shape: tuple[int, ...]  # of y
    steps: tuple[Step, ...]
    output: Encoded
    default_dtype: torch.dtype  # decides the type of 0.3 * (t > 1)

    def replay(self, t: Tensor, y: Tensor, inputs: Sequence[Tensor]) -> Any:
        slots = [t.clone(), y.clone()]  # the field may write to its arguments
        remaining = iter(inputs)
        for function, args, kwargs in self.steps:
            if function is None:
                slots.append(next(remaining))
            else:
                keywords = {name: _decode(value, slots) for name, value in kwargs}
                slots += tensors_in(function(*[_decode(value, slots) for value in args], **keywords))
        return _decode(self.output, slots)


def encode_constant(value: Any) -> Encoded | None:
    """Anything but a sequence, by value; None if it could change without the encoding showing it."""
    if isinstance(value, float):
        return float, value.hex()  # NaN is not equal to itself, and -0.0 is equal to 0.0
    if value is None or value is Ellipsis or isinstance(value, _IMMUTABLE):
        return type(value), value
    if isinstance(value, Tensor):
        return Tensor, encode_constant(value.numpy())
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return np.ndarray, value.tobytes(), value.dtype, value.shape
    return None


_IMMUTABLE = (
    int,
    str,
    range,
    np.number,
    np.bool_,
    torch.dtype,
    torch.device,
    torch.layout,
    torch.memory_format,
)


def _decode(value: Encoded, slots: list[Tensor]) -> Any:
    if isinstance(value, int):
        return slots[value]
    kind, *content = value
    if kind is list or kind is tuple:
        return kind(_decode(item, slots) for item in content)
    if kind is slice:
        return slice(*(_decode(item, slots) for item in content))
    if kind is float:
        return float.fromhex(content[0])
    if kind is Tensor:
        return torch.from_numpy(_decode(content[0], slots))
    if kind is np.ndarray:
        return np.frombuffer(content[0], content[1]).reshape(content[2]).copy()
    return content[0]
