"""The prior distributions that PEtab has and torch lacks."""

from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints


class Truncated(Distribution):
    """`log_mass` is that of the base between the bounds. It has a density, but draws no samples."""

    arg_constraints: ClassVar[dict[str, Any]] = {}  # type: ignore[misc]

    def __init__(self, base_distribution: Distribution, low: Any, high: Any, log_mass: Any) -> None:
        self.base_dist = base_distribution
        self.low, self.high, self.log_mass = (
            torch.as_tensor(x, dtype=torch.float64) for x in (low, high, log_mass)
        )
        super().__init__(validate_args=False)

    @property
    def support(self) -> Any:
        return constraints.interval(self.low, self.high)

    def log_prob(self, value: Tensor) -> Tensor:
        inside = (value >= self.low) & (value <= self.high)
        return torch.where(
            inside, self.base_dist.log_prob(value.clamp(self.low, self.high)) - self.log_mass, -torch.inf
        )

    def __repr__(self) -> str:
        return f"{self.base_dist!r} from {self.low.item():.6g} to {self.high.item():.6g}"


class LogLaplace(torch.distributions.TransformedDistribution):
    """The logarithm has Laplace's distribution."""

    def __init__(self, loc: Any, scale: Any) -> None:
        self.loc, self.scale = loc, scale
        super().__init__(torch.distributions.Laplace(loc, scale), torch.distributions.ExpTransform())

    def __repr__(self) -> str:
        return f"LogLaplace(loc={float(self.loc):.6g}, scale={float(self.scale):.6g})"


class LogUniform(torch.distributions.TransformedDistribution):
    """The logarithm is uniform."""

    def __init__(self, low: Tensor, high: Tensor) -> None:
        self.low, self.high = low, high
        base = torch.distributions.Uniform(low.log() - 1e-15, high.log() + 1e-15, validate_args=False)
        super().__init__(base, torch.distributions.ExpTransform(), validate_args=False)

    @property
    def support(self) -> Any:
        return constraints.interval(self.low, self.high)

    def __repr__(self) -> str:
        return f"LogUniform(low={float(self.low):.6g}, high={float(self.high):.6g})"
