"""Population growth and predation."""

from typing import Any

import torch
from torch import Tensor

from fenrir_torch.models.arguments import InitialValue, Quantity, or_positive
from fenrir_torch.models.scales import positive
from fenrir_torch.parameters import Param
from fenrir_torch.prior import PhysicsPrior
from fenrir_torch.support.arrays import Floats


class _Population(PhysicsPrior):
    def _check_scale(self, name: str, values: Floats) -> None:
        positive(self, name, values)


class Logistic(_Population):
    """Growth at the rate `r` towards the capacity `K`: y' = r y (1 − y/K)."""

    state_names = ("y",)

    def __init__(
        self,
        *,
        r: Quantity | None = None,
        K: Quantity | None = None,
        y0: InitialValue | None = None,
        **options: Any,
    ) -> None:
        super().__init__(y0=[Param(0.1, lower=0)] if y0 is None else y0, **options)
        self.r, self.K = or_positive(r, 1.0), or_positive(K, 10.0)

    def vector_field(self, t: Tensor, y: Tensor) -> Tensor:
        (size,) = y.unbind(-1)
        return torch.stack([self.r * size * (1 - size / self.K)], -1)


class LotkaVolterra(_Population):
    """prey' = α prey − β prey predator, predator' = δ prey predator − γ predator."""

    state_names = ("prey", "predator")

    def __init__(
        self,
        *,
        alpha: Quantity | None = None,
        beta: Quantity | None = None,
        gamma: Quantity | None = None,
        delta: Quantity | None = None,
        y0: InitialValue | None = None,
        **options: Any,
    ) -> None:
        super().__init__(y0=[Param(1.0, lower=0), Param(1.0, lower=0)] if y0 is None else y0, **options)
        self.alpha, self.beta = or_positive(alpha, 1.0), or_positive(beta, 0.1)
        self.gamma, self.delta = or_positive(gamma, 1.0), or_positive(delta, 0.1)

    def vector_field(self, t: Tensor, y: Tensor) -> Tensor:
        prey, predator = y.unbind(-1)
        return torch.stack(
            [
                self.alpha * prey - self.beta * prey * predator,
                # The paper prints −γ prey here; its code has the predator.
                self.delta * prey * predator - self.gamma * predator,
            ],
            -1,
        )
