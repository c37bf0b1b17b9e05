"""Profile likelihoods: the least NLL at each value of one parameter, with the others fitted again."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fenrir_torch.evaluation.limit import for_search, sensitivities
from fenrir_torch.evaluation.priors import matching
from fenrir_torch.fitting import intervals
from fenrir_torch.fitting.intervals import Corrections
from fenrir_torch.fitting.optimisers.coordinates import Coordinates
from fenrir_torch.fitting.optimisers.gauss_newton import GaussNewton
from fenrir_torch.fitting.optimisers.hessian import measure_curvature
from fenrir_torch.fitting.optimisers.lbfgs import QuasiNewton
from fenrir_torch.fitting.optimisers.variances import around
from fenrir_torch.fitting.record import KALMAN, ByLabel
from fenrir_torch.fitting.result import FitResult
from fenrir_torch.fitting.search import grids
from fenrir_torch.inference.fitted import Fitted
from fenrir_torch.joint import Likelihood
from fenrir_torch.objective import Objective
from fenrir_torch.support.arrays import Floats

_RISE = 0.4  # of the root of twice the NLL's excess, aimed at in each step
_MOST_STEPS = 60  # on each side
_FAR = 1e4  # times nearer to a bound than the estimate, or further away than its reach
_BETTER = 0.01  # nats
_ON_THRESHOLD = 0.002  # in the root


@dataclass(frozen=True, eq=False)
class Profile:
    """One parameter's profile likelihood.

    Attributes:
        values: of the parameter, increasing, with the estimate among them.
        nll: the least negative log likelihood at each.
        interval: where that stays below the threshold. An open side is the parameter's bound, or infinite.
        note: empty, unless a side is open or beyond the fit's grid, or a better optimum turned up.
        name: what people read for the parameter.
    """

    values: Floats
    nll: Floats
    interval: tuple[float, float]
    note: str = ""
    name: str = ""


class _Point(NamedTuple):
    x: Floats
    nll: float


def profile(
    likelihood: Likelihood,
    t: Any,
    u: Any,
    result: FitResult,
    names: str | Iterable[str] | None = None,
    *,
    level: float = 0.95,
) -> dict[str, Profile]:
    """Profile-likelihood intervals, which hold where the likelihood is far from Gaussian.

    Each profile is the same whichever others are asked for. The likelihood is left as it was.

    Args:
        likelihood: the fitted model.
        t: the times that it was fitted to.
        u: the observations that it was fitted to.
        result: what `fit` returned.
        names: labels, or names such as `y0` that stand for several. None is all but the diffusion.
        level: the intervals' confidence level.
    """
    level, fitted = intervals.as_level(level), Fitted(likelihood, t, u, result)
    if result.priors:
        raise ValueError("result was fitted with priors, but a profile is of the likelihood; use sample")
    free = np.flatnonzero(fitted.free)
    labels = [fitted.labels[i] for i in free]
    names = labels if names is None else [names] if isinstance(names, str) else names
    named = {name: label for label, name in result.names.items()}
    names = (named.get(name, name) if isinstance(name, str) else name for name in names)
    wanted = dict.fromkeys(int(free[i]) for name in names for i in matching(name, labels, "names"))
    profiler = _Profiler(fitted, result, level)
    return ByLabel({fitted.labels[index]: profiler.profile(index) for index in wanted}, result.names)


class _Profiler:
    def __init__(self, fitted: Fitted, result: FitResult, level: float) -> None:
        self.fitted, self.result, self.level = fitted, result, level
        self.best = _Point(fitted.x, fitted.nll)
        # Scales come from the estimates, whatever values the module holds now.
        variables = fitted.variables
        errors = result.errors
        usable = np.isfinite([errors[label] for label in fitted.labels]) & (variables.lower >= 0)
        variables.typical = np.where(usable, fitted.x, variables.typical)
        self.coordinates = around(Coordinates(variables), fitted.objective, fitted.x)
        self.corrections, setting = Corrections(result), fitted.objective.setting
        squares = None if setting.linear else sensitivities(fitted.objective.target, fitted.x, setting)
        self.shape = measure_curvature(
            fitted.objective, fitted.x, fitted.free, self.coordinates, False, squares
        )
        self._twin = {a: b for pair in self.coordinates.twins for a, b in (pair, pair[::-1])}

    def profile(self, index: int) -> Profile:
        points, ends, notes, name = [self.best], [], [], self.result.name(self.fitted.labels[index])
        for sign, side in ((-1, "below"), (1, "above")):
            bound = float((self.coordinates.lower if sign < 0 else self.coordinates.upper)[index])
            walked, end = self._walk(index, sign, bound)
            points += walked
            ends.append(bound if end is None else end)
            if (
                end is not None
                and self.fitted.objective.setting.tolerance is None
                and grids.breaks_down(self.fitted.objective, walked[-1].x)
            ):
                notes.append(
                    f"Unreliable {side}: the fit's steps are too long there; fit with a shorter step."
                )
            if end is None:
                last = [self.best, *walked][-1].x[index]
                notes.append(f"Open {side}: the data allow values as far as it was followed, to {last:.4g}.")
                if abs(last - bound) * _FAR <= abs(self.best.x[index] - bound) < math.inf:
                    notes[-1] = f"Open {side}: the data allow values up to the bound {bound:g}."
        points.sort(key=lambda point: point.x[index])
        if (gain := self.best.nll - (lowest := min(points, key=lambda point: point.nll)).nll) > _BETTER:
            notes.append(
                f"A better optimum, by {gain:.3g} nats, lies near {name} = "
                f"{lowest.x[index]:.6g}; fit again from there before using this interval."
            )
        values, nll = np.array([(point.x[index], point.nll) for point in points]).T
        return Profile(values, nll, (ends[0], ends[1]), " ".join(notes), name)

    def _threshold(self, label: str, sign: int) -> float:
        """The root at an end of the interval; as in `FitResult.intervals`, exact for a linear model."""
        (factor, freedom), value = self.corrections.by_label[label], self.result.estimates[label]
        width, error = float(intervals.quantiles(freedom, self.level)), self.result.errors[label]
        if not 0 < freedom < math.inf:
            return width
        power = self.corrections.power(label)
        if self.result.objective == KALMAN and self.corrections.is_variance(label):
            # The estimate is too low by so many of its errors, which moves the root as much.
            bias = min(max((factor - 1) * value / (power * error), -1.0), 1.0) if error > 0 else 0.0
            return max(float(intervals.quantiles(math.inf, self.level)) + sign * bias, 0.1)
        if self.corrections.is_variance(label) and 3 * power * error < 2 * value:
            ratio = (self.corrections.interval(label, self.level)[sign > 0] / value) ** power
            if 0 < ratio < math.inf:
                excess = 2 * (value / error / power) ** 2 * (math.log(ratio) + 1 / ratio - 1)
                return max(math.sqrt(excess) if sign * (ratio - 1) > 0 else 0.0, 0.1)
        return math.sqrt(factor * freedom * math.log1p(width**2 / freedom))

    def _root(self, point: _Point) -> float:
        return math.sqrt(2 * max(point.nll - self.best.nll, 0.0))

    def _walk(self, index: int, sign: int, bound: float) -> tuple[list[_Point], float | None]:
        """The points on one side, and where they cross the threshold if they do."""
        label, start = self.fitted.labels[index], self.best.x[index]
        threshold, error = self._threshold(label, sign), self.result.errors[label]
        reach = self.coordinates.reach(self.best.x)[index]
        step, path = _RISE * error if error < reach else 0.1 * reach, [self.best]
        for _ in range(_MOST_STEPS):
            here = path[-1].x[index]
            if abs(here - bound) * _FAR <= abs(start - bound) < math.inf or abs(here - start) > _FAR * reach:
                break
            step = min(step, 0.6 * abs(bound - here), 1.5 * self.coordinates.reach(path[-1].x)[index])
            point = self._refitted(index, here + sign * step, path[-2:])
            rise = self._root(point) - self._root(path[-1])
            if rise > 3 * _RISE:  # a leap could land in another valley
                step /= 4
                continue
            path.append(point)
            if self._root(point) >= threshold:
                found, end = self._crossing(index, path[-2], point, threshold)
                return path[1:] + found, end
            step *= _RISE / max(rise, _RISE / 2.5)
        return path[1:], None

    def _crossing(
        self, index: int, inner: _Point, outer: _Point, threshold: float
    ) -> tuple[list[_Point], float]:
        """False position, on a root that is close to linear."""
        found = []
        for _ in range(8):
            share = (threshold - self._root(inner)) / (self._root(outer) - self._root(inner))
            value = inner.x[index] + share * (outer.x[index] - inner.x[index])
            point = self._refitted(index, value, [outer, inner])
            if not math.isfinite(point.nll):
                break
            found.append(point)
            if abs(self._root(point) - threshold) < _ON_THRESHOLD:
                break
            inner, outer = (point, outer) if self._root(point) < threshold else (inner, point)
        return found, float(value)

    @cached_property
    def _limit(self) -> Objective | None:
        """Gauss–Newton on this takes each point most of the way."""
        target, linear = self.fitted.objective.target, self.fitted.objective.setting.linear
        if self.fitted.objective.setting.tolerance is not None:
            return self.fitted.objective
        setting = None if linear else for_search(target, self.best.x)
        return None if setting is None else Objective.on(target, setting)

    def _refitted(self, index: int, value: float, known: list[_Point]) -> _Point:
        """The optimum with one value fixed, from the last known point or the line through two."""
        coordinates, free = self.coordinates, self.fitted.free.copy()
        held, both = known[-1].x.copy(), [index, self._twin.get(index, index)]
        free[both], held[both] = False, value
        first, last, wanted = (coordinates.unconstrained(x) for x in (known[0].x, known[-1].x, held))
        starts = [held]
        if last[index] != first[index]:
            share = (wanted[index] - last[index]) / (last[index] - first[index])
            starts.append(coordinates.natural(last + share * (last - first))[0])
        starts = [np.where(free, coordinates.off_bounds(x, 1e-4), held) for x in starts]
        if self._limit is not None and free.any():
            guess = GaussNewton("profile", self._limit, coordinates, starts[-1], free, 50, 1e-6)
            guess.run()
            if self._limit is self.fitted.objective and math.isfinite(guess.value):
                return _Point(guess.x, guess.value)
            starts.append(guess.x)
        nll = [self.fitted.objective.value(x) for x in starts]
        start = starts[int(np.argmin(nll))]
        if not free.any() or math.isinf(min(nll)):
            return _Point(start, min(nll))
        basis = None if self.shape is None else replace(self.shape, free=free).basis(self.best.x)
        descent = QuasiNewton("profile", self.fitted.objective, coordinates, start, free, 100, 1e-7, basis)
        descent.run()
        return _Point(descent.x, descent.value)
