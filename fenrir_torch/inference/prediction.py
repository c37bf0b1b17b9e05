"""Bands for the states and the observations, by carrying the fit's covariance through the solution."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from fenrir_torch.errors import StartError
from fenrir_torch.evaluation.variables import Variables, named_quantities
from fenrir_torch.fitting import intervals
from fenrir_torch.fitting.optimisers.coordinates import Coordinates
from fenrir_torch.fitting.result import FitResult
from fenrir_torch.inference.fitted import Likelihood, check_fit, values_of
from fenrir_torch.likelihood import FenrirLikelihood
from fenrir_torch.prior import require_finite
from fenrir_torch.problem.grid import locate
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
    parameters = _Parameters(likelihood, runs, result)
    times, states, observed = {}, {}, {}
    for name, own in (dict.fromkeys(runs, at) if asked is None else asked).items():
        times[name] = as_times(own, "at")
        with parameters.at(parameters.x), torch.no_grad():
            curves = _Curves(runs[name], times[name])
            scatter = curves.noise(result) if noise else 0.0
        variance = parameters.variance(curves) + scatter
        with np.errstate(invalid="ignore"):
            half = np.nan_to_num(
                width * np.sqrt(inflation * variance + curves.solver), nan=np.inf, posinf=np.inf
            )
        states[name], observed[name] = curves.bands(half)
    return Prediction(times, states, observed) if joint else Prediction(times[""], states[""], observed[""])


class _Curves:
    """One run's states and columns side by side, each on the scale on which its band is symmetric."""

    def __init__(self, likelihood: FenrirLikelihood, times: Floats) -> None:
        self.likelihood, self.times, prior = likelihood, times, likelihood.prior
        prior._require_from(prior.t0, times, "at")
        # One grid for all values of the parameters, so that differences between them are smooth.
        self.grid, self.diffusion = prior._discretised(likelihood._bind(prior.t0), times, for_posterior=True)
        solution = require_finite(self._solved(), times)
        self.states, columns = solution.mean.shape[-1], self._columns(solution.mean)
        self.natural = _joined(solution.mean, columns)
        logged = likelihood._logged(columns.shape[-1], columns).numpy(force=True)
        self.logged = np.append(np.zeros(self.states, bool), logged) & (self.natural > 0)
        self.centre = self._scaled(solution.mean)
        self.solver = sum(
            (self._scaled(solution.mean + solution.std * one) - self.centre) ** 2
            for one in torch.eye(self.states).to(solution.mean)
        )

    def _solved(self) -> Any:
        system = self.likelihood._bind(self.likelihood.prior.t0)
        problem = system.problem(self.grid, self.diffusion)
        return system.backend.posterior(problem, None, locate(self.grid, self.times))

    def _columns(self, states: Tensor) -> Tensor:
        if self.likelihood._observable() is not None:
            return self.likelihood.observe(self.times, states)
        matrix = self.likelihood.observation_matrix
        return states if matrix is None else states @ matrix.mT

    @np.errstate(all="ignore")
    def _scaled(self, states: Tensor) -> Floats:
        both = _joined(states, self._columns(states))
        return np.where(self.logged, np.log(both), both)

    def __call__(self) -> Floats:
        """At the values in force."""
        try:
            return self._scaled(self._solved().mean)
        except StartError:
            return np.full_like(self.centre, np.nan)

    def noise(self, result: FitResult) -> Floats:
        likelihood = self.likelihood
        if not likelihood.is_automatic("noise_var"):
            noise = likelihood.noise_var
            variances = (noise.diagonal(dim1=-2, dim2=-1) if is_covariance(noise) else noise).numpy(
                force=True
            )
        elif likelihood.point_var is None:
            variances = values_of(result, ["noise_var"])
        else:
            raise ValueError(
                "noise=True needs a noise_var, as point_var says nothing about new measurements; leave it out"
            )
        scatter, logged = np.zeros_like(self.centre), self.logged[..., self.states :]
        lognormal = likelihood._logged(logged.shape[-1], torch.empty(0)).numpy()
        # Log-normal noise multiplies, so it leaves a zero as it is.
        scatter[..., self.states :] = np.where(
            lognormal & ~logged, 0.0, np.atleast_1d(variances)[..., None, :]
        )
        return scatter

    @np.errstate(all="ignore")
    def bands(self, half: Floats) -> tuple[Band, Band]:
        ends = [np.where(self.logged, np.exp(end), end) for end in (self.centre - half, self.centre + half)]
        states, observed = zip(*(np.split(x, [self.states], -1) for x in (self.natural, *ends)), strict=True)
        return Band(*states), Band(*observed)


def _joined(states: Tensor, columns: Tensor) -> Floats:
    return torch.cat([states.expand(*columns.shape[:-1], -1), columns], -1).numpy(force=True)


class _Parameters:
    """The model's estimated values, their covariance, and the directions in which they are free to move."""

    def __init__(self, owner: Likelihood, runs: dict[str, FenrirLikelihood], result: FitResult) -> None:
        quantities = named_quantities(runs)
        self.variables = Variables(owner, quantities) if quantities else None
        labels = [] if self.variables is None else self.variables.labels()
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

    def at(self, x: Floats) -> Any:
        return torch.no_grad() if self.variables is None else self.variables.at(x)

    def variance(self, curves: _Curves) -> Floats:
        if self.variables is None:
            return np.zeros_like(curves.centre)
        variables, reach = self.variables, Coordinates(self.variables).reach(self.x)
        slopes = np.zeros((*curves.centre.shape, len(self.x)))
        matters = (np.diag(self.covariance) > 0) | self.directions.any(0)
        own = {id(quantity) for _, _, quantity in named_quantities({"": curves.likelihood})}
        for item in variables.items:
            matters[item.place] &= id(item.quantity) in own
        for i in np.flatnonzero(variables.mask("model") & matters):
            step = _DIFFERENCE * reach * (np.arange(len(self.x)) == i)
            sides = [variables.clip(self.x + sign * step) for sign in (1, -1)]
            above, below = (self._curves_at(x, curves) for x in sides)
            slopes[..., i] = (above - below) / (sides[0][i] - sides[1][i])
        variance = ((slopes @ self.covariance) * slopes).sum(-1).clip(min=0)
        size = np.where(curves.logged, 1.0, np.abs(curves.natural).max(-2, keepdims=True))
        for direction in self.directions[self.directions.any(1)]:
            effects = slopes * direction / np.abs(direction / reach).max()
            moved = np.abs(effects.sum(-1)) > _CANCELLED * np.abs(effects).sum(-1) + _UNMOVED * size
            variance[moved] = math.inf
        return variance

    def _curves_at(self, x: Floats, curves: _Curves) -> Floats:
        with self.at(x), torch.no_grad():
            return curves()
