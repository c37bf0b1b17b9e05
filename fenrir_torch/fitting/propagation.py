"""Carrying a fit's covariance over to functions of its estimates."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fenrir_torch.evaluation.variables import Variables, gradient
from fenrir_torch.fitting import intervals
from fenrir_torch.fitting.optimisers.coordinates import Coordinates
from fenrir_torch.fitting.record import Derived, FitRecord
from fenrir_torch.support.arrays import Floats, Mask
from fenrir_torch.support.checks import as_float64

NOT_ITS_FIT = "result is not the last fit of this likelihood"
_CANCELLED = 1e-3  # what is left of the separate effects of values that move together
_UNMOVED = 1e-6  # of a function's size, over a variable's whole reach

ByName = Callable[[Any], Mapping[str, Any]]  # of a prior, by name


def values_of(result: FitRecord, labels: list[str]) -> Floats:
    estimates = result.estimates
    if missing := [label for label in labels if label not in estimates]:
        raise ValueError(f"{NOT_ITS_FIT}: it has no estimate of {missing[0]!r}")
    return np.array([estimates[label] for label in labels])


class Estimates:
    """The model's estimated values, their covariance, and the directions in which they are free to move."""

    def __init__(self, variables: Variables, result: FitRecord) -> None:
        self.variables, self.labels = variables, variables.labels()
        self.x, place = values_of(result, self.labels), {label: i for i, label in enumerate(result.labels)}
        covariance = np.nan_to_num(
            np.array(result.covariance or np.zeros((len(place),) * 2)), nan=0.0, posinf=0.0
        )
        directions = [np.eye(len(place))[place[label]] for label in result.no_effect]
        for group in result.undetermined:
            members = [place[label] for label in group.labels]
            covariance[members], covariance[:, members] = group.covariance, np.transpose(group.covariance)
            directions += list(np.array(group.directions) @ np.eye(len(place))[members])
        own = [place[label] for label in self.labels]
        self.covariance, self.pulls = covariance[np.ix_(own, own)], covariance[own]
        self.corrections, self.reach = intervals.Corrections(result), Coordinates(variables).reach(self.x)
        self.sources = np.eye(len(self.corrections.sources))[
            list(map(self.corrections.source_of, self.labels))
        ]
        self.directions = np.reshape(directions, (-1, len(place)))[:, own]
        self.uncertain = (np.diag(self.covariance) > 0) | self.directions.any(0)

    def spread(self, slopes: Floats, by: Mask, sizes: Floats) -> tuple[Floats, Floats, Mask]:
        """From slopes `by` some values: the variances, their sources, and which are unbounded."""
        variance = (slopes @ self.covariance[np.ix_(by, by)] * slopes).sum(-1).clip(min=0)
        parts = variance[..., None] * self.corrections.shares(slopes @ self.pulls[by], variance)
        unbounded = np.zeros(variance.shape, bool)
        for direction in self.directions[self.directions[:, by].any(1)]:
            effects = slopes * direction[by] / np.abs(direction / self.reach).max()
            unbounded |= np.abs(effects.sum(-1)) > _CANCELLED * np.abs(effects).sum(-1) + _UNMOVED * sizes
        return variance, parts, unbounded


class _Function:
    """Some quantities of one run's prior, as functions of the vector."""

    def __init__(self, estimates: Estimates, prior: Any, quantities: ByName) -> None:
        self._estimates, self._prior, self._quantities = estimates, prior, quantities

    def at(self, x: Floats) -> dict[str, tuple[float, Floats]]:
        """Each one's value and gradient."""
        found = {}
        with self._estimates.variables.at(x, gradients=True) as leaves:
            for name, given in self._quantities(self._prior).items():
                value = as_float64(given, name)
                for index in np.ndindex(*value.shape):
                    entry = value[index]
                    found[name + str(list(index)) * bool(index)] = entry.item(), gradient(entry, leaves, True)
        return found

    @np.errstate(all="ignore")
    def derived(self, name: str, value: float, slope: Floats, level: float) -> Derived:
        estimates, used = self._estimates, slope != 0
        if not (np.isfinite(value + slope.sum()) and (used & estimates.uncertain).any()):
            return Derived(name, value, np.nan, np.nan, (np.nan, np.nan))
        variance, parts, unbounded = estimates.spread(slope[None, used], used, np.abs([value]))
        if unbounded[0]:
            return Derived(name, value, np.inf, np.inf, (-np.inf, np.inf))
        total, freedom = estimates.corrections.adjusted(parts[0])
        half = float(intervals.quantiles(freedom, level) * np.sqrt(total))
        ends = self._interval(name, value, slope, half, level)
        return Derived(name, value, float(np.sqrt(variance[0])), float(np.sqrt(total)), ends)

    def _interval(
        self, name: str, value: float, slope: Floats, half: float, level: float
    ) -> tuple[float, float]:
        """That of a lone estimate carried over; in logarithms for a product of powers; and else even."""
        estimates, x, (first, *others) = self._estimates, self._estimates.x, np.flatnonzero(slope).tolist()
        if not others:
            tried = np.linspace(*estimates.corrections.interval(estimates.labels[first], level), 9)
            values = np.array([self.at(np.where(slope != 0, own, x))[name][0] for own in tried])
            if (np.diff(values) * slope[first] >= 0).all():
                return float(values.min()), float(values.max())
        moved = estimates.variables.clip(x * (1 + 0.01 * np.cos(np.arange(len(x)))))
        other, other_slope = self.at(moved)[name]
        powers = np.allclose(other_slope * moved / other, slope * x / value, rtol=1e-8, atol=1e-12)
        if powers and value > 0 and (estimates.variables.lower[slope != 0] >= 0).all():
            return float(value * np.exp(-half / value)), float(value * np.exp(half / value))
        return value - half, value + half


def derived_in(
    estimates: Estimates, priors: Mapping[str, Any], quantities: ByName, level: float, constants: bool
) -> Iterator[Derived]:
    """For the `priors` of all runs. One that differs among them has its run after its name."""
    functions = {run: _Function(estimates, prior, quantities) for run, prior in priors.items()}
    found = {run: function.at(estimates.x) for run, function in functions.items()}
    for name in dict.fromkeys(name for own in found.values() for name in own):
        runs = {run: own[name] for run, own in found.items() if name in own}
        alike = len(runs) == len(found) and len({np.append(*own).tobytes() for own in runs.values()}) == 1
        for run, (value, slope) in list(runs.items())[: 1 if alike else None]:
            if constants or slope.any():
                own = functions[run].derived(name, value, slope, level)
                yield own if alike else replace(own, name=f"{name}[{run}]")
