"""What a fit leaves of each value."""

from typing import Any, NamedTuple

import numpy as np
import torch

from fenrir_torch.evaluation.run import Run
from fenrir_torch.fitting.result import FitResult
from fenrir_torch.inference.fitted import check_fit
from fenrir_torch.inference.prediction import predictions
from fenrir_torch.joint import JointLikelihood, Likelihood, data_in, runs_in
from fenrir_torch.prior import discretised, fitted_straying
from fenrir_torch.support.arrays import Floats


class Residuals(NamedTuple):
    """Arrays of shape (..., times, columns), with NaN where a value is missing.

    Attributes:
        fitted: the model's values. With process noise, or after a fit that ended by following the data,
            each is the prediction from the data before it.
        standardised: the data minus those, on the noise's scale, in deviations. NaN for a censored value.
    """

    fitted: Floats
    standardised: Floats


def residuals(likelihood: Likelihood, t: Any, u: Any, result: FitResult) -> Any:
    """The `Residuals` of a fit; for a `JointLikelihood`, a dict of them by run."""
    data = zip(check_fit(likelihood, result), data_in(likelihood, t, u), strict=True)
    found = {name: of_run(likelihood, result, name, *own) for name, own in data}
    return found if isinstance(likelihood, JointLikelihood) else found[""]


@torch.no_grad()
@np.errstate(all="ignore")
def of_run(whole: Likelihood, result: FitResult, name: str, t: Floats, u: Floats) -> Residuals:
    likelihood = runs_in(whole)[name]
    run = Run(likelihood, t, u, kicks=fitted_straying(likelihood.prior))
    system, data = run.first.system, run.gaussian_table()
    if run.strays:
        grid = system.grid(run.times, np.inf)
        back = np.argsort(run.observations(grid).in_order())
        misses, variances = (
            x.unflatten(-1, data.shape[-2:]).numpy(force=True)[..., back, :]
            for x in run.innovations(system, grid)
        )
        fitted = run.noise.natural(torch.from_numpy(data - misses)).numpy()
    elif run.scoring is not None:
        _, grid, diffusion = discretised(run.prior, system, run.times)
        readings = system.solve(grid, diffusion, run.observations(grid)).residuals
        _, misses, variances, _ = run.scoring.score(readings, run.nodes(grid))
        fitted = run.scoring.fitted(readings, run.nodes(grid))
    else:
        if result.objective == "limit" and result.covariance:
            band = predictions(whole, result, {name: t} if name else t, 0.95, (False,))[0].observed
            fitted = (band[name] if name else band).mean
        else:
            fitted = likelihood.observe(run.times, likelihood.posterior(t, u).mean).numpy(force=True)
        misses, variances = data - run.noise.scaled(torch.tensor(fitted)).numpy(), _variances(run)
    plain = True if run.scoring is None else run.scoring.sides == 0
    standardised = np.where(plain, misses / np.sqrt(variances + 1e-300), np.nan)
    return Residuals(np.where(np.isnan(data), np.nan, fitted), standardised)


def _variances(run: Run) -> Any:
    noise, known = run.likelihood.noise_var, run.likelihood.point_var
    total = 0.0 if noise is None else (noise.diagonal() if noise.ndim == 2 else noise).numpy(force=True)
    if known is None:
        return total
    return total + known.numpy(force=True).reshape(*known.shape[:-2], len(run.times), -1)
