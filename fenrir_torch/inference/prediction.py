"""Bands for the states and the observations, by carrying the fit's covariance through the solution."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fenrir_torch.evaluation.run import Run
from fenrir_torch.evaluation.target import Target, bindable
from fenrir_torch.fitting import intervals
from fenrir_torch.fitting.propagation import Estimates
from fenrir_torch.fitting.result import FitResult
from fenrir_torch.inference.curves import Curves
from fenrir_torch.inference.fitted import check_fit
from fenrir_torch.inference.smoothing import SmoothedCurves, followed_run
from fenrir_torch.joint import Likelihood
from fenrir_torch.likelihood import FenrirLikelihood
from fenrir_torch.prior import require_from
from fenrir_torch.support.arrays import Floats
from fenrir_torch.support.checks import as_times, brief


class Band(NamedTuple):
    """Arrays of shape (times, columns). `mean` is the curve at the estimates."""

    mean: Floats
    lower: Floats
    upper: Floats


@dataclass(frozen=True, eq=False)
class Prediction:
    """Pointwise bands. For a `JointLikelihood`, each attribute is a dict by run.

    Attributes:
        times: as asked for.
        states: a `Band` for every state, observed or not.
        observed: a `Band` for every column of the data.
    """

    times: Any
    states: Any
    observed: Any


def predict(
    likelihood: Likelihood, result: FitResult, at: Any, *, level: float = 0.95, noise: bool = False
) -> Prediction:
    """Bands that include the uncertainty of the parameters, to first order, and that of the solver.

    A band is unbounded where it depends on something that the data do not determine. A parameter on a
    bound counts as known. The likelihood is left as it was.

    With process noise, or after a fit that ended by following the data, the curve is that of the states
    given the data, and its band widens away from them.

    Args:
        likelihood: the fitted model.
        result: what `fit` returned.
        at: any times from t0 on. For a `JointLikelihood`, the same for all runs, or a dict by run.
        level: the probability that a band covers the truth at one time.
        noise: whether `observed` is to cover a new measurement, rather than its noise-free value.
    """
    return predictions(likelihood, result, at, level, (noise,))[0]


def predictions(
    likelihood: Likelihood, result: FitResult, at: Any, level: float, noises: Sequence[bool]
) -> list[Prediction]:
    """With and without noise, for the cost of one."""
    runs, level = check_fit(likelihood, result), intervals.as_level(level)
    if not result.covariance:
        raise ValueError(f"result has no covariance to make bands from. {' '.join(result.notes)}")
    joint = not isinstance(likelihood, FenrirLikelihood)
    asked = {str(name): own for name, own in at.items()} if joint and isinstance(at, Mapping) else None
    if asked is not None and not asked.keys() <= runs.keys():
        raise ValueError(f"at must name runs among {brief(tuple(runs))}, got {brief(tuple(asked))}")
    times = {
        name: as_times(own, "at", endless=True)
        for name, own in (dict.fromkeys(runs, at) if asked is None else asked).items()
    }
    for name, own in times.items():
        require_from(runs[name].prior, runs[name].prior.t0, own, "at")
    with bindable(likelihood):
        bound = [Run(run, times.get(name, run.prior.t0), ..., name).settled() for name, run in runs.items()]
        target = Target(likelihood, bound)
        followed = {name: followed_run(runs[name], result, name) for name in times}
    estimates, found = Estimates(target.variables, result), []
    for name in times:
        one, data = target.changed(runs=[bound[list(runs).index(name)]]), followed[name]
        curves = Curves(one, estimates.x) if data is None else SmoothedCurves(one, estimates.x, data)
        found.append([_bands(curves, half) for half in _halves(estimates, curves, level, noises)])
    return [
        Prediction(times, *(dict(zip(times, bands, strict=True)) for bands in zip(*own, strict=True)))
        if joint
        else Prediction(times[""], *own[0])
        for own in ([run[k] for run in found] for k in range(len(noises)))
    ]


def _bands(curves: Curves, half: Floats) -> tuple[Band, Band]:
    states, observed = zip(*(np.split(x, [curves.states], -1) for x in curves.around(half)), strict=True)
    return Band(*states), Band(*observed)


@np.errstate(all="ignore")
def _halves(estimates: Estimates, curves: Curves, level: float, noises: Sequence[bool]) -> Iterator[Floats]:
    """The bands' widths below and above."""
    matters = curves.reached_by(estimates.variables) & estimates.uncertain
    _, parts, unbounded = estimates.spread(curves.slopes(matters, estimates.reach), matters, curves.sizes())
    parts += curves.own_variance(estimates.sources)

    def half(parts: Floats) -> Floats:
        total, freedom = estimates.corrections.adjusted(parts)
        width = intervals.quantiles(freedom, level) * np.sqrt(total)
        return np.where(unbounded | np.isnan(width), np.inf, width)

    plain = half(parts)
    for noise in noises:
        yield (
            curves.shaped(plain, half(parts + curves.noise(estimates.sources)), level)
            if noise
            else np.stack([plain] * 2)
        )
