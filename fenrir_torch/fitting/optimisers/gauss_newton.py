"""Gauss–Newton within a trust region, on the limit sweep, in coordinates that keep the bounds."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fenrir_torch.errors import UnsolvableError
from fenrir_torch.evaluation.limit import squares
from fenrir_torch.fitting.optimisers.closed_forms import ClosedForms
from fenrir_torch.fitting.optimisers.descent import Chart, Descent
from fenrir_torch.problem.limit import Squares
from fenrir_torch.support.arrays import Floats

_FIRST_RADIUS, _MOST_RADIUS, _LEAST_RADIUS = 1.0, 3.0, 1e-9  # in z
_CRAWL, _PATIENCE = 2e-3, 12  # so many iterations in a row within so small a radius mean a rugged landscape
_WINDOW, _HOPE = 12, 20  # hopeless is what so many times the gain of the latest iterations would not save
_SLOW = 0.03  # nats an iteration; before that, Gauss–Newton alone ends in better optima
_OVERHEAD = 4e-4  # of an iteration, in work
_BLURRED = 1e-4  # nats; so small a shortfall may be the solver's error
_NUDGES = np.array([[0.0], [1e-5]])  # of z, for the second derivative of x


def bounded_step(gradient: Floats, matrix: Floats, radius: float) -> Floats:
    """The minimum of a convex quadratic within about that radius, as in Moré and Sorensen (1983).

    Cholesky's factors, unlike eigenvalues, keep their digits however unequal the variables' scales are.
    """
    from scipy.linalg.lapack import dpotrf, dpotrs, dtrtrs

    steepest, diagonal = math.sqrt(gradient @ gradient) / radius, (1 + 1e-13) * matrix.diagonal()
    shift, step, shifted = max(steepest - np.abs(diagonal).sum(), 1e-12), gradient / steepest, matrix.copy()
    for _ in range(30):
        shifted.flat[:: len(gradient) + 1] = diagonal + shift
        factor, indefinite = dpotrf(shifted, lower=1)
        if indefinite:
            shift *= 100
            continue
        step = dpotrs(factor, gradient, lower=1)[0]
        if not (length := math.sqrt(step @ step)) > 1.05 * radius:
            break
        whitened = dtrtrs(factor, step / length, lower=1)[0]
        shift += (length / radius - 1) / (whitened @ whitened)
    return np.asarray(-step)


class _Secant:
    """The curvature that large residuals add, learnt from the steps as in Dennis, Gay and Welsch (1981).

    It is used while it foretells the gains better than the Gauss–Newton matrix alone does.
    """

    def __init__(self, size: int) -> None:
        self._extra = np.zeros((size, size))
        self._last: tuple[Floats, float, Floats, Floats] | None = None

    def matrix(self, point: Floats, value: float, gradient: Floats, plain: Floats) -> Floats:
        last, self._last = self._last, (point, value, gradient, plain)
        if last is None:
            return plain
        step, change = point - last[0], gradient - last[2]
        missed, bend = value - last[1] - step @ (last[2] + last[3] @ step / 2), step @ self._extra @ step
        better, lacking = abs(missed - bend / 2) < abs(missed), change - plain @ step
        if (along := change @ step) > 0:
            self._extra *= min(1.0, abs(float(step @ lacking / bend))) if bend else 1.0
            rest = lacking - self._extra @ step
            half = np.outer(rest - change * (rest @ step) / (2 * along), change / along)
            self._extra += half + half.T
        return plain + self._extra if better and last[1] - value < _SLOW else plain


class TrustRegion(torch.optim.Optimizer):
    """Its one step goes all the way. `matrix` gives the curvature where the closure was last called."""

    def __init__(
        self,
        w: Tensor,
        matrix: Callable[[], Floats],
        iterations: int,
        tolerance: float,
        rival: float = math.inf,
    ) -> None:
        super().__init__([w], {"iterations": iterations, "tolerance": tolerance, "rival": rival})
        self._matrix, self.ran_out = matrix, False

    @np.errstate(all="ignore")
    def step(self, closure: Any = None) -> Any:
        (w,), limits = self.param_groups[0]["params"], self.defaults
        point, radius, first = w.detach().numpy(), _FIRST_RADIUS, closure()
        best, value, accepted = point.copy(), float(first), True
        crawled, values, secant = 0, list[float](), _Secant(len(point))
        for _ in range(limits["iterations"]):
            if accepted:
                if not (math.isfinite(value) and w.grad.numpy().any()):
                    break
                matrix, gradient = (
                    secant.matrix(best, value, own := w.grad.numpy().copy(), self._matrix()),
                    own,
                )
            step = bounded_step(gradient, matrix, radius)
            expected, length = -step @ (gradient + matrix @ step / 2), math.sqrt(step @ step)
            if not expected > limits["tolerance"] or radius < _LEAST_RADIUS:
                break
            point[:] = best + step
            gain = value - (trial := float(closure()))
            if gain < expected / 2 and _BLURRED < expected - gain < math.inf:
                # The step may only have left a curved valley, to which a shorter one returns.
                point += bounded_step(w.grad.numpy(), self._matrix(), length / 4)
                gain = value - (trial := float(closure()))
            if accepted := gain > 0:
                best, value = point.copy(), trial
            elif expected - gain < _BLURRED:
                break
            if not gain > expected / 4:
                radius = length / (2 if accepted else 4)
            elif gain > 0.75 * expected:
                radius = min(max(radius, 2 * length), _MOST_RADIUS)
            values.append(value)
            hopeless = len(values) > _WINDOW and value - _HOPE * (values[-_WINDOW] - value) > limits["rival"]
            if (crawled := crawled + 1 if radius < _CRAWL else 0) > _PATIENCE or hopeless:
                self.ran_out = True
                break
        else:
            self.ran_out = True
        point[:] = best
        return first


@dataclass(eq=False)
class GaussNewton(Descent):
    """What has a closed form is set to its optimum at every point. It stops if `rival` is out of reach."""

    rival: float = field(default=math.inf, kw_only=True)

    def _begin(self, w: Tensor) -> tuple[Chart, Floats, torch.optim.Optimizer]:
        self._closed: ClosedForms | None = None
        self._latest = 1e-3  # the work of an evaluation
        self._matrix = np.empty((0, 0))
        self._region = TrustRegion(w, lambda: self._matrix, self.iterations, self.tolerance, self.rival)
        return *self._charted(), self._region

    def _ran_out(self) -> bool:
        return self._region.ran_out

    def _weighed(self, parts: list[Squares]) -> Squares:
        return Squares.joined(parts)

    @np.errstate(all="ignore")
    def _evaluate(self, w: Floats) -> tuple[float, Floats]:
        z, free, target, setting = (
            self._origin.copy(),
            self.free,
            self.objective.target,
            self.objective.setting,
        )
        z[free] += w
        xs, (slope, nudged) = self._chart.natural(z + _NUDGES)
        x, failed = np.where(free, xs[0], self.x), (math.inf, np.full(len(w), np.nan))
        if self.steps:  # a point that needs far more is reached by way of others, or not worth it
            setting = replace(setting, most=min(setting.most, 10 * self.steps + 1000))
        target.calls["gradient"] += 1
        try:
            found = self._weighed(squares(target, x, setting))
        except UnsolvableError:
            self.work += self._latest * 4
            return failed
        self._latest = found.work + _OVERHEAD
        self.work += self._latest
        self._closed = self._closed or ClosedForms(target, found, x, free)
        if rescaled := self._closed.rescale(found, x):
            moved = np.where(x == xs[0], z, self.coordinates.unconstrained(x)) - z
            slope, nudged = self._chart.natural(z + moved + _NUDGES)[1]
        self._closed.settle_noise(found, x)
        slope[self._closed.noises] = nudged[self._closed.noises] = 0.0
        (value, gradient), matrix = found.value_and_gradient(), found.information(slope, firm=True)
        if target.priors is not None:
            log_prior, pull = target.priors.log_density(x)
            value, gradient = value - log_prior, gradient - pull
            matrix += slope[:, None] * target.priors.curvature(x) * slope
        # Towards a bound the map flattens, which Gauss–Newton alone would not see.
        matrix.flat[:: len(x) + 1] += np.maximum(gradient * (nudged - slope) / _NUDGES[1], 0.0)
        self._matrix, gradient = matrix[free][:, free], (gradient * slope)[free]
        if (
            not math.isfinite(value + gradient.sum() + self._matrix.sum())
            or target.variables.outside(x).any()
        ):
            return failed
        if value < self.value:
            self.x, self.value, self.steps = x, value, found.steps
            if rescaled:
                self._origin[free] += moved[free]
        return value, gradient


@dataclass(eq=False)
class Forgiving(GaussNewton):
    """On the first `share` of each run's times, under Cauchy's loss at the start's median residual.

    A sample on the wrong side of a jump then cannot hold the others back, nor can late ones out of phase.
    """

    share: float = field(kw_only=True)
    _scale = 0.0

    def _weighed(self, parts: list[Squares]) -> Squares:
        found, early = Squares.joined(parts), []
        for run, part in zip(self.objective.target.runs, parts, strict=True):
            assert part.places is not None
            ranks = np.flatnonzero(part.places.ravel() >= 0) // run.table.shape[-1] % len(run.times)
            early.append(ranks < max(self.share * len(run.times), 2))
        ratios, kept = found.residuals**2 / found.variances, np.concatenate(early)
        self._scale = self._scale or float(np.median(ratios[kept]) if kept.any() else 0.0) or 1.0
        firm = np.where(kept, found.variances * (self._scale + ratios) / 2, np.inf)
        value = float(np.log1p(ratios[kept] / self._scale).sum())
        return replace(found, exact=(value, found.residuals / firm @ found.slopes), firm=firm)
