"""`SecondOrderPrior`: a model written as y'' = a(t, y, y')."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from fenrir_torch.prior import PhysicsPrior
from fenrir_torch.quantities import as_quantity, is_estimated
from fenrir_torch.support.checks import brief


class SecondOrderPrior(PhysicsPrior):
    """y'' = acceleration(t, y, y'). Its states are all of y, and then all of y'.

    Subclass it and define `acceleration`, or pass that as a function or `nn.Module`. `dy0` is y' at t0,
    fixed or estimated like `y0`. The other arguments are those of `PhysicsPrior`.
    """

    def __init__(
        self,
        acceleration: Callable[..., Tensor] | None = None,
        y0: Any = None,
        dy0: Any = None,
        **options: Any,
    ) -> None:
        if acceleration is None and type(self).acceleration is SecondOrderPrior.acceleration:
            raise TypeError("SecondOrderPrior needs acceleration=, or a subclass that defines acceleration")
        super().__init__(acceleration, y0, **options)
        self.dy0: Any = dy0

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, as_quantity(value, name) if name == "dy0" and value is not None else value)

    def acceleration(self, t: Tensor, y: Tensor, dy: Tensor) -> Tensor:
        """y'', with the shape of `y`."""
        function: Any = self.field
        result: Tensor = function(t, y, dy)
        return result

    def vector_field(self, t: Tensor, y: Tensor) -> Tensor:
        position, velocity = y.chunk(2, -1)
        change = self.acceleration(t, position, velocity)
        if not isinstance(change, Tensor) or change.shape[-1:] != position.shape[-1:]:
            got = tuple(change.shape) if isinstance(change, Tensor) else type(change).__name__
            raise ValueError(f"acceleration must return a tensor of shape {tuple(position.shape)}, got {got}")
        return torch.cat(torch.broadcast_tensors(velocity, change), -1)

    def initial_value(self) -> Tensor:
        if self.y0 is None or self.dy0 is None:
            raise ValueError("a second-order model needs both y0= and dy0=, or its own initial_value()")
        y0, dy0 = torch.atleast_1d(self.y0, self.dy0)
        if y0.shape[-1] != dy0.shape[-1]:
            raise ValueError(f"dy0 must have as many entries as y0, {y0.shape[-1]}, got {brief(dy0)}")
        return torch.cat(torch.broadcast_tensors(y0, dy0), -1)

    def _y0_is_estimated(self) -> bool:
        own = type(self).initial_value is SecondOrderPrior.initial_value
        return own and is_estimated(self, "y0") and is_estimated(self, "dy0")
