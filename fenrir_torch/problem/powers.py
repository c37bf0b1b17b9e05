"""Roots and fractional powers of a state that reaches zero, in a field that cannot be traced.

Such a field runs with the power held at zero from there down, as `compiled.tracing.edges` does for the
others. Autograd would give NaN for its derivatives.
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


def power(base: Tensor, exponent: Tensor) -> Tensor:
    """Torch's own loses the second derivatives by an exponent that is exactly 1 or 2."""
    positive = base > 0
    smooth = (exponent * torch.where(positive, base, 1.0).log()).exp()
    return torch.where(positive, smooth, torch.where(positive, 1.0, base) ** exponent.detach())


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
        self.any, self.bases = False, list[Tensor]()

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if (found := _fractional(func, args)) is not None:
            self.any = True
            self.bases += [found[0]] * bool(((found[0] == 0) & (found[1] > 0)).any())
        return func(*args, **(kwargs or {}))


class _Guard(TorchFunctionMode):
    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if (found := _fractional(func, args)) is None:
            return func(*args, **(kwargs or {}))
        base, exponent = found
        exponent = exponent if isinstance(exponent, Tensor) else torch.tensor(exponent, dtype=torch.float64)
        # The solver's error may put a state just below zero, where a fractional power is NaN too.
        flat = ((base == 0) | ((base < 0) & (exponent != exponent.round()))) & (exponent > 0)
        return torch.where(flat, 0.0, power(torch.where(flat, 1.0, base), exponent))


def guarded(field: Field, t: Tensor, y0: Tensor) -> tuple[Field, bool]:
    """And whether such a power has the base zero at the start, and that base depends on t or y."""
    with torch.inference_mode(False), torch.enable_grad():
        arguments = [x.detach().clone().requires_grad_() for x in (t, y0)]
        with _Watch() as watch:
            field(arguments[0].clone(), arguments[1].clone())
        bases = [base.sum() for base in watch.bases if base.requires_grad]
        slopes = torch.autograd.grad(bases, arguments, allow_unused=True) if bases else ()
    return under(_Guard, field) if watch.any else field, any(slope is not None for slope in slopes)
