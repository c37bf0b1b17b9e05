"""Distributions of a value u around the model's h, with one parameter s, in NumPy.

s is a variance, except for counts. Every negative log density has all its constants.
"""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from fenrir_torch.support.arrays import Floats

_TINY = 1e-300
_ROUNDED = 1e-5  # of Laplace's scale: the width to which its tip is rounded, so that it has a gradient
_STEP = 1e-4


def special() -> Any:
    from scipy import special

    return special


class Score(NamedTuple):
    """The negative log density, its derivatives by h and s, and the information on each."""

    value: Floats
    by_h: Floats
    by_s: Floats
    on_h: Floats
    on_s: Floats
    firm: Floats  # as `on_h`, but such that a step by it does not overshoot


class Density(ABC):
    counts = False
    smooth = True

    @abstractmethod
    def score(self, u: Floats, h: Floats, s: Floats) -> Score: ...

    @abstractmethod
    def log_tail(self, u: Floats, h: Floats, s: Floats, side: Floats) -> Floats:
        """The probability of a value below u where `side` is −1, and above it where +1."""

    @abstractmethod
    def quantile(self, share: float, h: Floats, s: Floats) -> Floats: ...

    def variance(self, h: Floats, s: Floats) -> Floats:
        return s

    def censored(self, u: Floats, h: Floats, s: Floats, side: Floats) -> Score:
        """The tails have no closed derivatives by s, so these are central differences."""
        deviation = np.sqrt(self.variance(h, s))
        dh, ds = _STEP * (np.minimum(deviation, h) if self.counts else deviation), _STEP * s
        moves = ((0, 0), (dh, 0), (-dh, 0), (0, ds), (0, -ds))
        value, up, down, wider, narrower = (-self.log_tail(u, h + a, s + b, side) for a, b in moves)
        by_h, by_s, most = (up - down) / (2 * dh), (wider - narrower) / (2 * ds), self.score(h, h, s)
        on_h = np.clip((up - 2 * value + down) / dh**2, 1e-6 * most.on_h, most.on_h)
        on_h = np.maximum(on_h, np.minimum(by_h**2 / 4, most.on_h))
        return Score(value, by_h, by_s, on_h, np.minimum(by_s**2, most.on_s), on_h)


class BellCurve(Density):
    def score(self, u: Floats, h: Floats, s: Floats) -> Score:
        square = (u - h) ** 2 / s
        return Score(
            (square + np.log(2 * math.pi * s)) / 2,
            (h - u) / s,
            (1 - square) / (2 * s),
            1 / s,
            0.5 / s**2,
            1 / s,
        )

    def log_tail(self, u: Floats, h: Floats, s: Floats, side: Floats) -> Floats:
        return np.asarray(special().log_ndtr(side * (h - u) / np.sqrt(s)))

    def quantile(self, share: float, h: Floats, s: Floats) -> Floats:
        return np.asarray(h + special().ndtri(share) * np.sqrt(s))


class TwoSidedExponential(Density):
    """Laplace's."""

    smooth = False

    def score(self, u: Floats, h: Floats, s: Floats) -> Score:
        size = np.hypot(z := (h - u) / (scale := np.sqrt(s / 2)), _ROUNDED)
        by_s = (1 - z * z / size) / (2 * s)
        return Score(
            size + np.log(2 * scale),
            z / size / scale,
            by_s,
            2 / s,
            0.25 / s**2,
            2 / s / size,
        )

    def log_tail(self, u: Floats, h: Floats, s: Floats, side: Floats) -> Floats:
        z = side * (h - u) / np.sqrt(s / 2)
        return np.where(z < 0, z - math.log(2), np.log1p(-np.exp(-np.abs(z)) / 2))

    def quantile(self, share: float, h: Floats, s: Floats) -> Floats:
        return np.asarray(
            h + math.copysign(math.log(2 * min(share, 1 - share)), share - 0.5) * np.sqrt(s / 2)
        )


class Student(Density):
    """With four degrees of freedom, as Lange, Little and Taylor (1989) advise."""

    def score(self, u: Floats, h: Floats, s: Floats) -> Score:
        firm = 2.5 / s / (1 + (square := (u - h) ** 2 / (2 * s)))
        value = 2.5 * np.log1p(square) + np.log(s / 2) / 2 - math.log(3 / 8)
        return Score(value, (h - u) * firm, 0.5 / s - square * firm, 10 / 7 / s, 2 / 7 / s**2, firm)

    def log_tail(self, u: Floats, h: Floats, s: Floats, side: Floats) -> Floats:
        return np.asarray(np.log(special().stdtr(4, side * (h - u) / np.sqrt(s / 2))))

    def quantile(self, share: float, h: Floats, s: Floats) -> Floats:
        return np.asarray(h + special().stdtrit(4, share) * np.sqrt(s / 2))


def _as_mean(u: Floats, h: Floats) -> tuple[Floats, Floats]:
    """With its sign. Where nothing was counted, the solver's error may leave h just below zero."""
    sign = np.where((h < 0) & (u == 0), -1.0, 1.0)
    return np.where((sign * h > 0) | (u == 0), sign * h + _TINY, np.nan), sign


class PoissonCounts(Density):
    counts = True

    def score(self, u: Floats, h: Floats, s: Floats) -> Score:
        (h, sign), zero = _as_mean(u, h), np.zeros_like(h)
        value, on_h = h - u * np.log(h) + special().gammaln(u + 1), 1 / np.maximum(h, 1e-9)
        return Score(value, sign * (1 - u / h), zero, on_h, zero, np.maximum(on_h, u / h / h))

    def log_tail(self, u: Floats, h: Floats, s: Floats, side: Floats) -> Floats:
        return np.log(np.where(side < 0, special().pdtr(u - 1, np.abs(h)), special().pdtrc(u, np.abs(h))))

    def quantile(self, share: float, h: Floats, s: Floats) -> Floats:
        from scipy.stats import poisson

        return np.asarray(poisson.ppf(share, np.maximum(h, _TINY)))

    def variance(self, h: Floats, s: Floats) -> Floats:
        return np.abs(h)


class SpreadCounts(Density):
    """The negative binomial, with s for its dispersion."""

    counts = True

    def score(self, u: Floats, h: Floats, s: Floats) -> Score:
        (h, sign), functions = _as_mean(u, h), special()
        value = functions.betaln(s, u + 1) + np.log(s + u) + s * np.log1p(h / s) + u * np.log1p(s / h)
        steps = np.where(
            s > 1e5, np.log1p(u / s) + u / (2 * s * (s + u)), functions.digamma(u + s) - functions.digamma(s)
        )
        by_s, on_h = np.log1p(h / s) - steps + (u - h) / (s + h), 1 / np.maximum(self.variance(h, s), 1e-9)
        on_s = (h / (s * (s + h))) ** 2 / 2 * s / (s + 1 / (1 + s))  # nearly
        return Score(value, sign * (h - u) * s / (h * (h + s)), by_s, on_h, on_s, on_h * np.maximum(1, u / h))

    def log_tail(self, u: Floats, h: Floats, s: Floats, side: Floats) -> Floats:
        share, beta = np.abs(h) / (s + np.abs(h)), special().betainc
        return np.log(np.where(side < 0, beta(s, u, 1 - share), beta(u + 1, s, share)))

    def quantile(self, share: float, h: Floats, s: Floats) -> Floats:
        from scipy.stats import nbinom

        return np.asarray(nbinom.ppf(share, s := np.minimum(s, 1e8), s / (s + np.maximum(h, 1e-6))))

    def variance(self, h: Floats, s: Floats) -> Floats:
        return np.asarray(np.abs(h) + h * h / s)
