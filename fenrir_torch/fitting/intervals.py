"""Confidence intervals from the curvature at an optimum, corrected for small samples.

Maximum likelihood divides the squared residuals by n where n − p is unbiased. With that undone and
Student's t on n − p degrees of freedom, these are the exact intervals of a linear model. With several
sources of uncertainty, a variance is split among them. Each part is corrected by itself, and their degrees
of freedom combine as in Satterthwaite (1946).
"""

import math
import re
from functools import cached_property

import numpy as np

from fenrir_torch.fitting.record import ByLabel, FitRecord, Source
from fenrir_torch.support.arrays import Floats
from fenrir_torch.support.checks import as_number

KNOWN = Source((), math.inf, 1.0)


def as_level(level: float) -> float:
    if not 0 < (checked := as_number(level, "level")) < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95, got {level!r}")
    return checked


def is_noise(label: str) -> bool:
    return label.partition("[")[0] == "noise_var"


def is_symmetric(noise: Floats) -> bool:
    """Whether an estimated noise is a covariance."""
    square = noise.ndim == 2 and len(noise) == noise.shape[1] > 1
    return square and bool((np.abs(noise - noise.T) <= 1e-3 * np.abs(noise).max()).all())


def sources_of(result: FitRecord) -> tuple[Source, ...]:
    """The first is what is known."""
    if result.noise_sources or (freedom := result.degrees_of_freedom) is None:
        return result.noise_sources or (KNOWN,)
    labels = tuple(filter(is_noise, result.labels))
    return KNOWN, Source(labels, freedom, result.observations / freedom if freedom else 1.0)


def quantiles(freedom: Floats | float, level: float) -> Floats:
    """How many adjusted errors lie on each side of an interval."""
    from scipy.special import ndtri, stdtrit

    tail = (1 + as_level(level)) / 2
    finite = np.where(np.greater(freedom, 0), stdtrit(freedom, tail), np.inf)
    return np.where(np.isinf(freedom), ndtri(tail), finite)


class Corrections:
    def __init__(self, result: FitRecord) -> None:
        self.result, self.sources = result, sources_of(result)
        self._inflation, self._freedom = np.array([(x.inflation, x.freedom) for x in self.sources]).T
        self._of_noise = {label: k for k, source in enumerate(self.sources) for label in source.labels}
        self._estimates, self._errors = result.estimates, result.errors
        self._unbiased = self._estimates | {
            label: self._estimates[label] * x.inflation for x in self.sources for label in x.labels
        }
        self._unbiased |= {
            label: value for x in self.sources for label, value in zip(x.labels, x.unbiased, strict=False)
        }

    def source_of(self, label: str) -> int:
        """Of a noise value."""
        return self._of_noise.get(label, 0)

    @cached_property
    def _covariance(self) -> Floats:
        size = len(self.result.labels)
        return np.nan_to_num(np.array(self.result.covariance or np.zeros((size, size))), nan=0.0, posinf=0.0)

    def shares(self, pulls: Floats, variances: Floats) -> Floats:
        """Each source's in the variances of some functions, given their covariances with the estimates.

        Weights that are themselves estimated add twice the variance that the Hessian shows for them
        (Kenward and Roger, 1997), so the shares may sum to more than 1.
        """
        parts = np.zeros((*pulls.shape[:-1], len(self.sources)))
        for k, source in enumerate(self.sources):
            if source.places:
                own = pulls[..., list(source.places)]
                parts[..., k] = (own @ np.array(source.information) * own).sum(-1).clip(min=0)
        parts[..., -1] += parts.sum(-1) == 0
        parts /= parts.sum(-1, keepdims=True)
        if not self.result.noise_sources:
            return parts
        noises = np.array([label in self._of_noise for label in self.result.labels]) & (
            np.diag(self._covariance) > 0
        )
        own = self._covariance[np.ix_(noises, noises)]
        scale = np.diag(own) ** -0.5
        through = pulls[..., noises] * scale
        more = (through @ np.linalg.pinv(own * scale * scale[:, None], hermitian=True) * through).sum(-1)
        return np.asarray(
            parts * (1 + np.minimum(more / np.where(variances > 0, variances, np.inf), 1))[..., None]
        )

    @np.errstate(all="ignore")
    def adjusted(self, parts: Floats) -> tuple[Floats, Floats]:
        """The unbiased sum of a variance's parts, one from each source, and its degrees of freedom."""
        total = (parts := parts * self._inflation).sum(-1)
        terms = np.where(parts > 0, (parts / total[..., None]) ** 2 / self._freedom, 0.0)
        return total, 1 / terms.sum(-1)

    @cached_property
    def by_label(self) -> dict[str, tuple[float, float]]:
        """The factor on each estimate's variance, and its degrees of freedom."""
        labels = self.result.labels
        pulls = self._covariance if self.result.noise_sources else np.zeros((len(labels), len(labels)))
        shares = self.shares(pulls, np.diag(pulls))
        for own, label in zip(shares, labels, strict=True):
            if label in self._of_noise or is_noise(label):
                own[:] = np.arange(len(own)) == self.source_of(label)
        return dict(zip(labels, np.stack(self.adjusted(shares), -1).tolist(), strict=True))

    def error(self, label: str) -> float:
        """That of a variance is for its unbiased estimate."""
        factor = self.by_label.get(label, (1.0,))[0]
        return self._errors[label] * factor ** (0.5 + self.is_variance(label) / self.power(label))

    def interval(self, label: str, level: float) -> tuple[float, float]:
        result, value, error = self.result, self._estimates[label], self._errors[label]
        lower, upper = low, high = result.bounds.get(label, (-math.inf, math.inf))
        if label in result.bounds and 0 < error < math.inf and self.by_label[label][1] > 0:
            factor, freedom = self.by_label[label]
            if (pair := self._variances_beside(label)) is not None:
                low, high = _covariance_interval(self._unbiased[label], pair, freedom, level)
            elif self._is_dispersion(label):  # its inverse is a variance
                ends = _variance_interval(factor / value, 2 * (value / error) ** 2 / factor, level)
                low, high = 1 / ends[1], 1 / ends[0] if ends[0] else math.inf
            elif self.is_variance(label):
                count = 2 * (value / error / (power := self.power(label))) ** 2 / factor
                # What has a χ² distribution is the whole variance of a value, and the rest of that is known.
                share, own = self.sources[self.source_of(label)].share, self._unbiased[label] ** power
                ends = _variance_interval(own / share, count / share**2, level)
                low, high = (max(x - (own / share - own), 0.0) ** (1 / power) for x in ends)
            else:
                half = float(quantiles(freedom, level)) * self.error(label)
                low, high = value - half, value + half
        return min(max(low, lower), upper), max(min(high, upper), lower)

    def power(self, label: str) -> float:
        return self.sources[self.source_of(label)].power

    def is_variance(self, label: str) -> bool:
        """Or a standard deviation."""
        if label.partition("[")[0] == "diffusion":
            return self.result.bounds.get(label, (0.0,))[0] >= 0
        variance = is_noise(label) or (label in self._of_noise and not self._is_dispersion(label))
        return variance and self._variances_beside(label) is None

    def _is_dispersion(self, label: str) -> bool:
        return label in self._of_noise and "dispersion" in label and self.power(label) == 1

    def _variances_beside(self, label: str) -> float | None:
        """For an entry off a covariance's diagonal, the product of the two deviations."""
        if not (found := re.fullmatch(r"(noise_var.*)\[(\d+), (\d+)\]", label)) or found[2] == found[3]:
            return None
        if not is_symmetric(np.array(self.result.parameters.get(found[1], 0.0))):
            return None
        return math.sqrt(math.prod(self._unbiased[f"{found[1]}[{k}, {k}]"] for k in found.groups()[1:]))


def _variance_interval(unbiased: float, freedom: float, level: float) -> tuple[float, float]:
    from scipy.special import chdtri

    ends = [float(chdtri(freedom, tail)) for tail in ((1 - level) / 2, (1 + level) / 2)]
    low, high = (unbiased * freedom / end if end > 0 else math.inf for end in ends)
    return (low, high) if freedom >= 1 else (0.0, high)


def _covariance_interval(value: float, most: float, freedom: float, level: float) -> tuple[float, float]:
    """It is the difference of two independent variances, whose intervals combine as in Ting et al. (1990)."""
    low, high = _variance_interval(1.0, freedom, level)
    plus, minus = (most + value) / 2, (most - value) / 2
    return (
        value - math.hypot(plus * (1 - low), minus * (high - 1)),
        value + math.hypot(plus * (high - 1), minus * (1 - low)),
    )


def adjusted_errors(result: FitRecord) -> dict[str, float]:
    corrections = Corrections(result)
    return ByLabel({label: corrections.error(label) for label in result.estimates}, result.names)


def intervals(result: FitRecord, level: float) -> dict[str, tuple[float, float]]:
    corrections, level = Corrections(result), as_level(level)
    return ByLabel({label: corrections.interval(label, level) for label in result.estimates}, result.names)
