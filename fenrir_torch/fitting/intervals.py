"""Confidence intervals from the curvature at an optimum, corrected for small samples.

Maximum likelihood divides the squared residuals by n where n − p is unbiased. With that undone and
Student's t on n − p degrees of freedom, these are the exact intervals of a linear model.
"""

import math

from fenrir_torch.fitting.record import FitRecord
from fenrir_torch.support.checks import as_number


def as_level(level: float) -> float:
    if not 0 < (checked := as_number(level, "level")) < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95, got {level!r}")
    return checked


def quantile(result: FitRecord, level: float) -> float:
    """How many unbiased standard errors lie on each side of an interval."""
    from scipy.special import ndtri, stdtrit

    tail, freedom = (1 + as_level(level)) / 2, result.degrees_of_freedom
    if freedom is None:
        return float(ndtri(tail))
    return float(stdtrit(freedom, tail)) if freedom > 0 else math.inf


def inflation(result: FitRecord) -> float:
    """The factor that takes the bias out of the fit's variances."""
    freedom = result.degrees_of_freedom
    return result.observations / freedom if freedom else 1.0


def is_variance(result: FitRecord, label: str) -> bool:
    return label.partition("[")[0] in ("noise_var", "diffusion") and result.bounds[label][0] >= 0


def variance_interval(result: FitRecord, value: float, error: float, level: float) -> tuple[float, float]:
    """The χ² interval, for the number of residuals that would give this standard error."""
    from scipy.special import chdtri

    count = 2 * (value / error) ** 2
    freedom = count / inflation(result)
    ends = [float(chdtri(freedom, tail)) for tail in ((1 - level) / 2, (1 + level) / 2)]
    low, high = (value * count / end if end > 0 else math.inf for end in ends)
    return (low, high) if freedom >= 1 else (0.0, high)


def intervals(result: FitRecord, level: float) -> dict[str, tuple[float, float]]:
    width, errors = quantile(result, level) * math.sqrt(inflation(result)), result.errors
    found = {}
    for label, value in result.estimates.items():
        lower, upper = result.bounds.get(label, (-math.inf, math.inf))
        if label not in result.bounds or not 0 < width * errors[label] < math.inf:
            low, high = lower, upper
        elif is_variance(result, label):
            low, high = variance_interval(result, value, errors[label], level)
        else:
            low, high = value - width * errors[label], value + width * errors[label]
        found[label] = (min(max(low, lower), upper), max(min(high, upper), lower))
    return found
