"""Fields that raise a state to a fractional or estimated power while it is zero, as a Hill term may.

The solution then lacks its higher derivatives at t0, and autograd gives NaN for them. Such a field is
run with the power held at zero there, so its share of the Taylor expansion is left out.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from fenrir_torch.problem.precision import under
from fenrir_torch.support.arrays import Field

_POWERS = {torch.pow, Tensor.pow, Tensor.__pow__, torch.float_power}
_ROOTS = {torch.sqrt, Tensor.sqrt}


def _fractional(func: Callable[..., Any], args: Any) -> tuple[Tensor, Any] | None:
    """The base and exponent, if this call is such a power."""
    if func in _ROOTS and args:
        return args[0], 0.5
    if func in _POWERS and len(args) == 2 and isinstance(args[0], Tensor) and args[0].is_floating_point():
        base, exponent = args
        if isinstance(exponent, Tensor) or exponent != round(exponent):
            return base, exponent
    return None


class _Watch(TorchFunctionMode):
    def __init__(self) -> None:
        self.bases: list[Tensor] = []

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if (power := _fractional(func, args)) and ((power[0] == 0) & (power[1] > 0)).any():
            self.bases.append(power[0])
        return func(*args, **(kwargs or {}))


class _Guard(TorchFunctionMode):
    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if (power := _fractional(func, args)) is None:
            return func(*args, **(kwargs or {}))
        base, exponent = power
        exponent = exponent if isinstance(exponent, Tensor) else torch.tensor(exponent, dtype=torch.float64)
        # The solver's error may put a state just below zero, where a fractional power is NaN too.
        flat = ((base == 0) | ((base < 0) & (exponent != exponent.round()))) & (exponent > 0)
        exponent = torch.where(base < 0, exponent.round(), exponent)  # there it has no derivative
        return torch.where(flat, 0.0, torch.where(flat, 1.0, base) ** exponent)


def starts_singular(field: Field, t: Tensor, y0: Tensor) -> bool:
    """Whether such a power has the base zero at the start, and that base depends on t or y."""
    with torch.inference_mode(False), torch.enable_grad():
        arguments = [x.detach().clone().requires_grad_() for x in (t, y0)]
        with _Watch() as watch:
            field(arguments[0].clone(), arguments[1].clone())
        bases = [base.sum() for base in watch.bases if base.requires_grad]
        return bool(bases) and any(
            g is not None for g in torch.autograd.grad(bases, arguments, allow_unused=True)
        )


def guarded(field: Field) -> Field:
    return under(_Guard, field)
