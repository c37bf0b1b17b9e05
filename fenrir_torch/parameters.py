"""`Param`: a quantity to estimate, in natural units and within bounds."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from fenrir_torch.support.checks import as_float64, brief
from fenrir_torch.support.trials import trial

Number = float | Sequence[Any] | Tensor

_LINEAR = 40.0  # softplus is the identity, and sigmoid is 1, from here on in float64
_AT_BOUND = -700.0  # finite, and reads back as the bound


class Param(nn.Module):
    """A number or tensor to estimate, started at `value` and kept within [`lower`, `upper`].

    Assigned to a `PhysicsPrior` or `FenrirLikelihood` it reads back as a tensor; anywhere else, read
    `.value`. Optimisers see `raw`, which is unconstrained: a softplus maps it onto a half line and a
    sigmoid onto an interval. Without bounds it is the value itself.
    """

    lower: Tensor | None
    upper: Tensor | None
    scale: Tensor | None  # the start's signed distance from a single bound

    def __init__(self, value: Number, lower: Number | None = None, upper: Number | None = None) -> None:
        super().__init__()
        start = as_float64(value, "Param's value").detach()
        self.register_buffer("lower", _bound(lower, "lower", -math.inf, start))
        self.register_buffer("upper", _bound(upper, "upper", math.inf, start))
        self.register_buffer("scale", None)
        if self.lower is not None and self.upper is not None:
            if not (self.lower < self.upper).all():
                raise ValueError(
                    f"Param needs lower < upper, got lower={brief(self.lower)} and upper="
                    f"{brief(self.upper)}; to fix a quantity, pass a plain number"
                )
        elif (bound := self._single_bound()) is not None:
            self.scale = torch.where(start == bound, 1.0 if self.upper is None else -1.0, start - bound)
        self.raw = nn.Parameter(torch.zeros_like(start))
        self.start = start.clone()  # tells `fit` the scale, should the value have reached a bound
        self.assign(start)

    @property
    def value(self) -> Tensor:
        """The value in natural units."""
        if (tried := trial(id(self))) is not None:
            return tried
        # Read past nn.Module.__getattr__: this runs for every parameter in every evaluation.
        raw, buffers = self._parameters["raw"], self._buffers
        lower, upper, scale = buffers["lower"], buffers["upper"], buffers["scale"]
        assert raw is not None
        if lower is not None and upper is not None:
            return torch.lerp(lower, upper, torch.sigmoid(raw))
        bound = upper if lower is None else lower
        if bound is None or scale is None:
            return raw
        return torch.addcmul(bound, scale, softplus(raw, 1.0, _LINEAR))

    def forward(self) -> Tensor:
        return self.value

    @torch.no_grad()
    def assign(self, value: Number) -> None:
        """Set the value, in natural units."""
        new = as_float64(value, "Param's value").to(self.raw.device)
        if new.ndim and new.shape != self.raw.shape:
            raise ValueError(
                f"Param has shape {tuple(self.raw.shape)}, got a value of shape {tuple(new.shape)}"
            )
        if not new.isfinite().all():
            raise ValueError(f"Param's value must be finite, got {brief(new)}")
        if self.lower is not None and (new < self.lower).any():
            raise ValueError(f"Param's value {brief(new)} is below its lower bound {brief(self.lower)}")
        if self.upper is not None and (new > self.upper).any():
            raise ValueError(f"Param's value {brief(new)} is above its upper bound {brief(self.upper)}")
        if self.lower is not None and self.upper is not None:
            new = ((new - self.lower).log() - (self.upper - new).log()).clamp(_AT_BOUND, -_AT_BOUND)
        elif (bound := self._single_bound()) is not None and self.scale is not None:
            distance = (new - bound) / self.scale
            new = (distance + torch.log(-torch.expm1(-distance))).clamp(min=_AT_BOUND)
        self.raw.copy_(new)

    def _single_bound(self) -> Tensor | None:
        return self.upper if self.lower is None else self.lower

    def extra_repr(self) -> str:
        bounds = {"lower": self.lower, "upper": self.upper}
        return ", ".join(
            [brief(self.value), *(f"{k}={brief(v)}" for k, v in bounds.items() if v is not None)]
        )


def _bound(value: Number | None, name: str, absent: float, start: Tensor) -> Tensor | None:
    if value is None:
        return None
    bound = as_float64(value, f"Param's {name} bound").detach().to(start.device)
    if (bound == absent).all():
        return None
    if not bound.isfinite().all():
        raise ValueError(
            f"Param's {name} bound must be finite or None, got {brief(bound)}; "
            "to bound only some entries, use a list with one Param for each"
        )
    try:
        return bound.expand_as(start).clone()
    except RuntimeError:
        raise ValueError(
            f"Param's {name} bound has shape {tuple(bound.shape)} "
            f"but its value has shape {tuple(start.shape)}"
        ) from None


class Labelled(Param):
    """One that results call by its `label`, whichever runs hold it. It may be a noise's `deviation`.

    Its first value may be outside its bounds, until another is assigned.
    """

    def __init__(self, label: str, value: float, lower: float, upper: float, deviation: bool = False) -> None:
        super().__init__(inside := min(max(value, lower), upper), lower, upper)
        self.label, self.deviation = label, deviation
        if value != inside:
            self.register_buffer("excess", self.start.new_tensor(value - inside))

    @property
    def value(self) -> Tensor:
        excess = self._buffers.get("excess")
        return super().value if excess is None or trial(id(self)) is not None else super().value + excess

    def assign(self, value: Number) -> None:
        super().assign(value)
        if (excess := self._buffers.get("excess")) is not None:
            excess.zero_()
