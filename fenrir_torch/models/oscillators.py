"""A spiking neuron and a pendulum."""

import math
from typing import Any

import torch
from torch import Tensor

from fenrir_torch.models.arguments import InitialValue, Quantity, or_positive
from fenrir_torch.models.scales import at_most
from fenrir_torch.parameters import Param
from fenrir_torch.prior import PhysicsPrior
from fenrir_torch.support.arrays import Floats


class FitzHughNagumo(PhysicsPrior):
    """Voltage and recovery of a neuron: v' = c (v − v³/3 + w), w' = −(v − a + b w)/c."""

    state_names = ("v", "w")

    def __init__(
        self,
        *,
        a: Quantity | None = None,
        b: Quantity | None = None,
        c: Quantity | None = None,
        y0: InitialValue | None = None,
        **options: Any,
    ) -> None:
        super().__init__(y0=[Param(0.0), Param(0.0)] if y0 is None else y0, **options)
        self.a, self.b, self.c = or_positive(a, 1.0), or_positive(b, 1.0), or_positive(c, 1.0)

    def _check_scale(self, name: str, values: Floats) -> None:
        at_most(self, 10.0, name, values, "this model has no units, and its states are of about 1 to 2")

    def vector_field(self, t: Tensor, y: Tensor) -> Tensor:
        v, w = y.unbind(-1)
        # The paper prints −b w here; its code has the usual sign.
        return torch.stack([self.c * (v - v**3 / 3 + w), -(v - self.a + self.b * w) / self.c], -1)


class Pendulum(PhysicsPrior):
    """angle'' = −(gravity/length) sin(angle), in radians. Only the ratio matters, so gravity is fixed."""

    state_names = ("angle", "speed")

    def __init__(
        self,
        *,
        length: Quantity | None = None,
        gravity: Quantity = 9.81,
        y0: InitialValue | None = None,
        **options: Any,
    ) -> None:
        super().__init__(y0=[Param(1.0), Param(0.0)] if y0 is None else y0, **options)
        self.length = or_positive(length, 5.0)
        self.gravity: Any = gravity

    def _check_scale(self, name: str, values: Floats) -> None:
        if name == "angle":
            at_most(self, 2 * math.pi, name, values, "if those are degrees, give them in radians")

    def vector_field(self, t: Tensor, y: Tensor) -> Tensor:
        angle, speed = y.unbind(-1)
        return torch.stack([speed, -self.gravity / self.length * torch.sin(angle)], -1)
