"""Comparing fits of different models to the same data."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from fenrir_torch.errors import AccuracyWarning, warn
from fenrir_torch.fitting.intervals import is_symmetric, sources_of
from fenrir_torch.fitting.record import KALMAN, ONE_SOLUTION, UNBOUNDED
from fenrir_torch.fitting.result import FitResult
from fenrir_torch.support.checks import brief

if TYPE_CHECKING:
    from pandas import DataFrame

_SAME_NLL = 0.05  # two fits have their own grids, so equal optima differ a little


@dataclass(frozen=True)
class LikelihoodRatio:
    """`statistic` is twice the gain in log likelihood. A small `p_value` rejects the smaller model."""

    statistic: float
    degrees_of_freedom: int
    p_value: float
    note: str = ""


def compare(results: Mapping[Any, FitResult]) -> "DataFrame":
    """A row for each fit, the lowest AICc first, and among equals the lowest AIC.

    The columns are `NLL`, `k` (the estimated numbers, noise included), `AIC`, `AICc`, `BIC`, and
    `AIC weight`, `AICc weight` and `BIC weight`, each of which sums to 1. AICc is inf for a model with
    fewer than k + 2 observations.
    """
    import pandas as pd

    if not isinstance(results, Mapping) or not results:
        raise TypeError(f"results must be a dict from names to one or more FitResult, got {brief(results)}")
    _require_comparable(results)
    n = next(iter(results.values())).observations
    nll = np.array([result.nll for result in results.values()])
    k = np.array([count_of(result) for result in results.values()])
    aic = 2 * nll + 2 * k
    correction = np.where(n > k + 1, 2 * k * (k + 1) / np.maximum(n - k - 1, 1), np.inf)
    criteria = {"AIC": aic, "AICc": aic + correction, "BIC": 2 * nll + k * math.log(n)}
    columns = {"NLL": nll, "k": k, **criteria}
    for name, values in criteria.items():
        odds = np.exp((values.min() - values) / 2) if np.isfinite(values).any() else np.ones(len(values))
        columns[f"{name} weight"] = odds / odds.sum()
    return pd.DataFrame(columns, pd.Index(list(results), name="model")).sort_values(["AICc", "AIC"])


def likelihood_ratio_test(smaller: FitResult, larger: FitResult) -> LikelihoodRatio:
    """The test of a model against a larger one that contains it. The nesting is not checked.

    With known noise it is Wilks's χ² test, and with one estimated variance the F test. With more, the F
    test's distribution is scaled to the statistic's mean, after Bartlett (1937). Process noise cannot
    be negative, so its test takes the even mixture with one degree of freedom less (Self and Liang, 1987).
    """

    _require_comparable({"smaller": smaller, "larger": larger})
    if (freedom := count_of(larger) - count_of(smaller)) < 1:
        raise ValueError(
            f"larger must estimate more numbers than smaller, got {count_of(larger)} and "
            f"{count_of(smaller)}; swap them, or use compare if the models are not nested"
        )
    if larger.nll > smaller.nll + _SAME_NLL:
        raise ValueError(
            f"larger fits worse than smaller (NLL {larger.nll:.6g} against {smaller.nll:.6g}), so it does "
            "not contain it or missed its optimum; start it from the estimates of smaller"
        )
    notes = []
    if larger.on_bound or smaller.on_bound:
        labels = ", ".join(dict.fromkeys(larger.on_bound + smaller.on_bound))
        notes.append(f"{labels}: on a bound, where the χ² distribution is only a rough guide.")
    if any(result.undetermined or result.no_effect for result in (smaller, larger)):
        notes.append("Some values are not determined by the data, so the degrees of freedom may be wrong.")
    statistic = max(2 * (smaller.nll - larger.nll), 0.0)
    p_value = _p_value(statistic, freedom, smaller, larger)
    if larger.objective == KALMAN != smaller.objective:
        fewer = _p_value(statistic, freedom - 1, smaller, larger) if freedom > 1 else statistic < _SAME_NLL
        p_value = (p_value + fewer) / 2
    return LikelihoodRatio(statistic, freedom, p_value, " ".join(notes))


def _p_value(statistic: float, extra: int, smaller: FitResult, larger: FitResult) -> float:
    from scipy.special import chdtrc, digamma, fdtrc

    if (left := larger.degrees_of_freedom) is None:
        return float(chdtrc(extra, statistic))
    if not left:  # it can pass through all the data
        return 1.0
    mean = max(extra + _excess(larger) - _excess(smaller), extra)
    count = mean / (digamma((left + extra) / 2) - digamma(left / 2))
    return float(fdtrc(extra, left, math.expm1(min(statistic / count, 700)) * left / extra))


def _excess(result: FitResult) -> float:
    """By how much twice a true model's gain in log likelihood exceeds, on average, what it estimates."""
    from scipy.special import digamma

    total = 0.0
    for source in sources_of(result)[1:]:
        size, count = (
            math.isqrt(len(source.labels)) if result.noise_sources else 1,
            source.freedom * source.inflation,
        )
        if source.freedom > size - 0.5:
            logs = digamma((source.freedom - np.arange(size)) / 2) - math.log(count / 2)
            total -= count * logs.sum() + size * (count - source.freedom) + size * (size + 1) / 2
    return total


def count_of(result: FitResult) -> int:
    """The estimated numbers. Those that mirror each other in a noise covariance are one."""
    noises = (np.array(value) for name, value in result.parameters.items() if name.startswith("noise_var"))
    sizes = (len(noise) for noise in noises if is_symmetric(noise))
    return len(result.labels) - len(result.calibrated_only) - sum(math.comb(size, 2) for size in sizes)


def _require_comparable(results: Mapping[Any, FitResult]) -> None:
    first, reference = next(iter(results.items()))
    for name, result in results.items():
        if not isinstance(result, FitResult):
            raise TypeError(f"{name!r} must be a FitResult, got {brief(result)}")
        if result.priors:
            raise ValueError(
                f"{name!r} was fitted with priors, so its NLL is not the least there is; fit it without them"
            )
        if result.objective == KALMAN and any(note.startswith(UNBOUNDED) for note in result.notes):
            raise ValueError(
                f"the measurement noise of {name!r} went to zero, where its NLL has no least value; give "
                "the noise's variance or the initial value, and fit it again"
            )
        if not result.data_digest:
            raise ValueError(f"{name!r} does not say which data it was fitted to; fit it again")
        if result.data_digest != reference.data_digest:
            raise ValueError(
                f"{first!r} and {name!r} were fitted to different data ({reference.observations} and "
                f"{result.observations} values), so their likelihoods cannot be compared. For noise on a "
                "log scale, pass the same u with noise='lognormal'"
            )
        if len(both := {result.objective, reference.objective}) > 1 and not both <= {*ONE_SOLUTION, KALMAN}:
            raise ValueError(
                f"{first!r} ended with the objective {reference.objective!r} and {name!r} with "
                f"{result.objective!r}, which cannot be compared; fit both with one strategy"
            )
    for name in (name for name, result in results.items() if not result.converged):
        warn(f"The fit {name!r} did not converge, so its model may be better than it looks.", AccuracyWarning)
