"""The parameter table: values, bounds and priors, all in natural units."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import distributions as dist
from torch.distributions import Distribution

from fenrir_torch.errors import warn
from fenrir_torch.evaluation.distributions import LogLaplace, LogUniform, Truncated
from fenrir_torch.evaluation.priors import LOG_BASE
from fenrir_torch.io.petab.sheets import Entry

COLUMNS = (
    "parameterScale lowerBound upperBound nominalValue objectivePriorType objectivePriorParameters "
    "priorDistribution priorParameters"
)
_BASES = {"lin": None, "log": math.e, "log10": 10.0}
_ESTIMATE = {"1": True, "1.0": True, "true": True, "0": False, "0.0": False, "false": False}
# For each of version 2: how many numbers it takes, torch's distribution, and SciPy's with its arguments.
_PRIORS: dict[str, tuple[int, Callable[..., Distribution], Callable[..., tuple[Any, ...]]]] = {
    "uniform": (2, dist.Uniform, lambda a, b: ("uniform", a, b - a)),
    "normal": (2, dist.Normal, lambda a, b: ("norm", a, b)),
    "log-normal": (2, dist.LogNormal, lambda a, b: ("lognorm", b, 0, math.exp(a))),
    "laplace": (2, dist.Laplace, lambda a, b: ("laplace", a, b)),
    "log-laplace": (2, LogLaplace, lambda a, b: ("loglaplace", 1 / b, 0, math.exp(a))),
    "log-uniform": (2, LogUniform, lambda a, b: ("loguniform", a, b)),
    "cauchy": (2, dist.Cauchy, lambda a, b: ("cauchy", a, b)),
    "chisquare": (1, lambda k: dist.Gamma(k / 2, 0.5), lambda k: ("chi2", k)),
    "exponential": (1, lambda scale: dist.Exponential(1 / scale), lambda scale: ("expon", 0, scale)),
    "gamma": (2, lambda shape, scale: dist.Gamma(shape, 1 / scale), lambda a, b: ("gamma", a, 0, b)),
    "rayleigh": (
        1,
        lambda scale: dist.Weibull(scale * math.sqrt(2), 2.0),
        lambda scale: ("rayleigh", 0, scale),
    ),
}
_FIRST = {
    "uniform": "uniform",
    "normal": "normal",
    "laplace": "laplace",
    "logNormal": "log-normal",
    "logLaplace": "log-laplace",
}
_ON_SCALE = {f"parameterScale{name.title()}": name for name in ("uniform", "normal", "laplace")}


class Listed(NamedTuple):
    entry: Entry
    estimated: bool
    value: float
    lower: float = -math.inf
    upper: float = math.inf
    prior: Distribution | None = None


def read_parameter(entry: Entry, version: int) -> Listed:
    if (estimated := _ESTIMATE.get(entry.text("estimate").lower())) is None:
        raise entry.error("estimate", f"expected 1, 0, true or false, got {entry.text('estimate')[:50]!r}")
    if not estimated:
        return Listed(entry, False, entry.number("nominalValue"))
    lower, upper, base = (
        entry.number("lowerBound"),
        entry.number("upperBound"),
        _BASES[entry.choice("parameterScale", [*_BASES])],
    )
    if not lower < upper:
        raise entry.error(
            "upperBound", f"it must be above the lower bound, {lower:g}; to fix the value, set estimate to 0"
        )
    if base and lower < 0:
        raise entry.error("lowerBound", "it is negative, on a logarithmic scale; bounds are in natural units")
    value = entry.number("nominalValue", _middle(lower, upper))
    if not math.isfinite(value):
        raise entry.error("nominalValue", "it must be finite")
    if not math.isclose(value, inside := min(max(value, lower), upper), rel_tol=1e-6):
        where = entry.error("nominalValue", f"{value:g} is outside the bounds")
        warn(f"{where}, so a fit starts at {inside:g}.", UserWarning)
    prior = _first_prior(entry, base) if version == 1 else _second_prior(entry, lower, upper)
    return Listed(entry, True, value, lower, upper, prior)


def _middle(lower: float, upper: float) -> float:
    if math.isinf(upper - lower):
        return min(max(1.0, lower + 1), upper - 1)
    return math.sqrt(lower * upper) if lower > 0 else (lower + upper) / 2


def _made(entry: Entry, column: str, kind: str, numbers: list[float]) -> Distribution:
    count, make, _ = _PRIORS[kind]
    valid = len(numbers) == count and all(map(math.isfinite, numbers))
    if valid and "uniform" in kind:
        valid = numbers[0] < numbers[1] and (kind == "uniform" or numbers[0] > 0)
    elif valid:
        valid = min(numbers[0 if kind == "gamma" else -1 :]) > 0
    if not valid:
        raise entry.error(
            column, f"these are not the {count} number(s) of a {kind} prior: {entry.text(column)[:50]!r}"
        )
    return make(*(torch.tensor(x, dtype=torch.float64) for x in numbers))


def _first_prior(entry: Entry, base: float | None) -> Distribution | None:
    column = "objectivePriorParameters"
    numbers = entry.numbers(column)
    name = entry.choice("objectivePriorType", [*_ON_SCALE, *_FIRST])
    if not numbers and name.lower().endswith("uniform"):  # within the bounds, where the fit stays anyway
        return None
    if name in _FIRST or base is None:
        return _made(entry, column, (_FIRST | _ON_SCALE)[name], numbers)
    uniform = _ON_SCALE[name] == "uniform"
    numbers = [base ** min(x, 300) if uniform else x * math.log(base) for x in numbers]
    setattr(prior := _made(entry, column, f"log-{_ON_SCALE[name]}", numbers), LOG_BASE, base)
    return prior


def _second_prior(entry: Entry, lower: float, upper: float) -> Distribution | None:
    if not entry.text("priorDistribution"):
        return None
    from scipy import stats

    kind, numbers = entry.choice("priorDistribution", [*_PRIORS]), entry.numbers("priorParameters")
    prior = _made(entry, "priorParameters", kind, numbers)
    name, *arguments = _PRIORS[kind][2](*numbers)
    least, most = (whole := getattr(stats, name)(*arguments)).support()
    if kind == "uniform" and max(lower, least) < min(upper, most):
        return flat_prior(max(lower, least), min(upper, most))
    if lower <= least and upper >= most:
        return prior
    mass = whole.sf(lower) - whole.sf(upper) if whole.sf(lower) < 0.5 else whole.cdf(upper) - whole.cdf(lower)
    if not mass > 0:
        raise entry.error("priorParameters", "this prior has no mass within the bounds")
    return Truncated(prior, max(lower, least), min(upper, most), math.log(mass))


def flat_prior(lower: float, upper: float) -> Distribution:
    return dist.Uniform(torch.tensor(lower, dtype=torch.float64), torch.tensor(upper, dtype=torch.float64))
