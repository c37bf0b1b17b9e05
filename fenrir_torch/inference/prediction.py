"""Bands for the states and the observations, by carrying the fit's covariance through the solution."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from fenrir_torch.errors import StartError
from fenrir_torch.evaluation.following import part_of
from fenrir_torch.evaluation.run import Run, observable_of
from fenrir_torch.evaluation.setting import Setting
from fenrir_torch.evaluation.target import Target, bindable
from fenrir_torch.evaluation.variables import Variables, named_quantities
from fenrir_torch.fitting import intervals
from fenrir_torch.fitting.optimisers.coordinates import Coordinates
from fenrir_torch.fitting.result import FitResult
from fenrir_torch.inference.fitted import check_fit, values_of
from fenrir_torch.joint import Likelihood
from fenrir_torch.likelihood import FenrirLikelihood
from fenrir_torch.noise import Noise
from fenrir_torch.objective import Objective
from fenrir_torch.prior import checked_posterior, require_from
from fenrir_torch.problem.observations import is_covariance
from fenrir_torch.support.arrays import Floats
from fenrir_torch.support.checks import as_times, brief

_DIFFERENCE = 1e-5  # of a variable's reach
_CANCELLED = 1e-3  # what is left of the separate effects of values that move together
_UNMOVED = 1e-6  # of a curve's size, over a variable's whole reach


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

    Args:
        likelihood: the fitted model.
        result: what `fit` returned.
        at: any times from t0 on. For a `JointLikelihood`, the same for all runs, or a dict by run.
        level: the probability that a band covers the truth at one time.
        noise: whether `observed` is to cover a new measurement, rather than its noise-free value.
    """
    runs = check_fit(likelihood, result)
    width, inflation = intervals.quantile(result, level), intervals.inflation(result)
    if not result.covariance:
        raise ValueError(f"result has no covariance to make bands from. {' '.join(result.notes)}")
    joint = not isinstance(likelihood, FenrirLikelihood)
    asked = {str(name): own for name, own in at.items()} if joint and isinstance(at, Mapping) else None
    if asked is not None and not asked.keys() <= runs.keys():
        raise ValueError(f"at must name runs among {brief(tuple(runs))}, got {brief(tuple(asked))}")
    times = {
        name: as_times(own, "at")
        for name, own in (dict.fromkeys(runs, at) if asked is None else asked).items()
    }
    for name, own in times.items():
        require_from(runs[name].prior, runs[name].prior.t0, own, "at")
    with bindable(likelihood):
        bound = [Run(run, times.get(name, run.prior.t0), ..., name).settled() for name, run in runs.items()]
        target = Target(likelihood, bound)
    parameters, states, observed = _Parameters(target.variables, result), {}, {}
    for name in times:
        curves = _Curves(target.changed(runs=[bound[list(runs).index(name)]]), parameters.x)
        variance = parameters.variance(curves) + (curves.noise(parameters.x) if noise else 0.0)
        with np.errstate(invalid="ignore"):
            half = np.nan_to_num(
                width * np.sqrt(inflation * variance + curves.solver), nan=np.inf, posinf=np.inf
            )
        states[name], observed[name] = curves.bands(half)
    return Prediction(times, states, observed) if joint else Prediction(times[""], states[""], observed[""])


class _Curves:
    """One run's states and columns side by side, each on the scale on which its band is symmetric."""

    def __init__(self, target: Target, x: Floats) -> None:
        (run,), self.likelihood = target.runs, target.runs[0].likelihood
        with target.variables.at(x):
            # One grid for all values of the parameters, so that differences between them are smooth.
            self.objective = Objective.on(target, Setting((part_of(run, for_posterior=True),)))
            solution = checked_posterior(self.objective.states(x, 0), run.times)
            self.states, self.natural = solution.mean.shape[-1], self._joined(solution.mean)
            self._noise = Noise(["gaussian"] * self.states + [*run.noise.names(run.table.shape[-1])])
            self._refused = self._noise.refused(self.natural)  # these stay in natural units
            self.centre = self._scaled(solution.mean)
            self.solver = sum(
                (self._scaled(solution.mean + solution.std * one) - self.centre) ** 2
                for one in torch.eye(self.states).to(solution.mean)
            )

    def _joined(self, states: Tensor) -> Tensor:
        if observable_of(self.likelihood) is not None:
            columns = self.likelihood.observe(self.objective.target.runs[0].times, states)
        else:
            columns = states if (matrix := self.likelihood.observation_matrix) is None else states @ matrix.mT
        return torch.cat([states.expand(*columns.shape[:-1], -1), columns], -1).cpu()

    def _scaled(self, states: Tensor) -> Floats:
        both = self._joined(states)
        return torch.where(self._refused, both, self._noise.scaled(both)).numpy()

    def __call__(self, x: Floats) -> Floats:
        try:
            with self.objective.at(x):
                return self._scaled(self.objective.states(x, 0).mean)
        except StartError:
            return np.full_like(self.centre, np.nan)

    def sizes(self) -> Floats:
        """What a change of each entry by its own size is, on its scale; for a plain one, by its curve's."""
        slopes, natural = self._noise.slopes(self.natural).numpy(), self.natural.abs().numpy()
        return np.where(slopes == 1, natural.max(-2, keepdims=True), slopes * natural)

    def noise(self, x: Floats) -> Floats:
        with self.objective.at(x):
            noise = self.likelihood.noise_var
        if noise is None:
            raise ValueError(
                "noise=True needs a noise_var, as point_var says nothing about new measurements; leave it out"
            )
        variances = (noise.diagonal(dim1=-2, dim2=-1) if is_covariance(noise) else noise).numpy(force=True)
        scatter = np.zeros_like(self.centre)
        scatter[..., self.states :] = np.atleast_1d(variances)[..., None, :]
        return np.where(self._refused.numpy(), 0.0, scatter)  # noise that multiplies leaves a zero as it is

    @np.errstate(all="ignore")
    def bands(self, half: Floats) -> tuple[Band, Band]:
        ends = [torch.from_numpy(end) for end in (self.centre - half, self.centre + half)]
        curves = [self.natural, *(torch.where(self._refused, end, self._noise.natural(end)) for end in ends)]
        states, observed = zip(*(np.split(x.numpy(), [self.states], -1) for x in curves), strict=True)
        return Band(*states), Band(*observed)


class _Parameters:
    """The model's estimated values, their covariance, and the directions in which they are free to move."""

    def __init__(self, variables: Variables, result: FitResult) -> None:
        self.variables, labels = variables, variables.labels()
        self.x = values_of(result, labels)
        place = {label: i for i, label in enumerate(result.labels)}
        covariance = np.nan_to_num(np.array(result.covariance, float), nan=0.0, posinf=0.0)
        directions = [np.eye(len(place))[place[label]] for label in result.no_effect]
        for group in result.undetermined:
            members = [place[label] for label in group.labels]
            covariance[members], covariance[:, members] = group.covariance, np.transpose(group.covariance)
            directions += list(np.array(group.directions) @ np.eye(len(place))[members])
        own = [place[label] for label in labels]
        self.covariance = covariance[np.ix_(own, own)]
        self.directions = np.reshape(directions, (-1, len(place)))[:, own]

    def variance(self, curves: _Curves) -> Floats:
        variables, reach = self.variables, Coordinates(self.variables).reach(self.x)
        slopes = np.zeros((*curves.centre.shape, len(self.x)))
        matters = (np.diag(self.covariance) > 0) | self.directions.any(0)
        own = {id(quantity) for _, _, quantity in named_quantities({"": curves.likelihood})}
        for item in variables.items:
            matters[item.place] &= id(item.quantity) in own
        for i in np.flatnonzero(variables.mask("model") & matters):
            step = _DIFFERENCE * reach * (np.arange(len(self.x)) == i)
            sides = [variables.clip(self.x + sign * step) for sign in (1, -1)]
            above, below = (curves(x) for x in sides)
            slopes[..., i] = (above - below) / (sides[0][i] - sides[1][i])
        variance = ((slopes @ self.covariance) * slopes).sum(-1).clip(min=0)
        size = curves.sizes()
        for direction in self.directions[self.directions.any(1)]:
            effects = slopes * direction / np.abs(direction / reach).max()
            moved = np.abs(effects.sum(-1)) > _CANCELLED * np.abs(effects).sum(-1) + _UNMOVED * size
            variance[moved] = math.inf
        return variance
