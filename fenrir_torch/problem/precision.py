"""Running a vector field in float64 although it holds or creates float32 tensors."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from fenrir_torch.support.arrays import Field
from fenrir_torch.support.modes import with_tensors_changed

_FACTORIES = {torch.tensor, torch.as_tensor, torch.full, torch.linspace, torch.arange}


def _promoted(value: Any) -> Any:
    return with_tensors_changed(value, lambda x: x.double() if x.is_floating_point() else x)


class _Promotion(TorchFunctionMode):
    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        args, kwargs = _promoted(args), {k: _promoted(v) for k, v in (kwargs or {}).items()}
        result = func(*args, **kwargs)
        if func in _FACTORIES and result.dtype == torch.float32:  # converting now would keep 0.1's rounding
            return func(*args, **{**kwargs, "dtype": torch.float64})
        return _promoted(result)


def under(mode: type[TorchFunctionMode], field: Field) -> Field:
    """`field`, with its torch calls passed through a mode."""

    def wrapped(t: Tensor, y: Tensor) -> Tensor:
        with mode():
            return field(t, y)

    vars(wrapped)["__self__"] = getattr(field, "__self__", field)  # the tracer verifies once for each owner
    return wrapped


def in_float64(field: Field) -> Field:
    """`field`, with every floating tensor that it touches promoted."""
    return under(_Promotion, field)
