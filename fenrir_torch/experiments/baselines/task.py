"""What both baselines read from a likelihood and its data, and how they report."""

import math
import time
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from fenrir_torch.compiled.binding import bind
from fenrir_torch.errors import FitError, StartError
from fenrir_torch.evaluation.columns import observable_of
from fenrir_torch.experiments.baselines.descent import Ending
from fenrir_torch.experiments.baselines.unknowns import Unknowns
from fenrir_torch.fitting.result import FitResult
from fenrir_torch.likelihood import FenrirLikelihood
from fenrir_torch.noise import Noise
from fenrir_torch.prior import start_time
from fenrir_torch.problem.grid import distinct
from fenrir_torch.problem.observations import (
    as_table,
    check_matrix,
    check_noise_shape,
    independent,
    is_covariance,
)
from fenrir_torch.problem.system import System
from fenrir_torch.quantities import determine, estimated, forget
from fenrir_torch.support.arrays import Floats
from fenrir_torch.support.checks import as_times, brief


class Task:
    """Checked input. Replicates become further rows of `table`, and row i was taken at `knots[rows[i]]`."""

    def __init__(self, method: str, likelihood: FenrirLikelihood, t: Any, u: Any) -> None:
        self._began = time.perf_counter()
        if not isinstance(likelihood, FenrirLikelihood):
            raise TypeError(f"likelihood must be a FenrirLikelihood, got {brief(likelihood)}")
        self.method, self.likelihood = method, likelihood
        if (
            observable_of(likelihood) is not None
            or not Noise(likelihood.noise).plain
            or likelihood.point_var is not None
        ):
            raise ValueError(
                f"{method} takes data that are linear in the states, with Gaussian noise; "
                "an observable, log-normal noise or point_var needs Fenrir"
            )
        times = as_times(t, "t")
        table = as_table(u, len(times), torch.device("cpu")).numpy(force=True)
        self.table = table.reshape(-1, table.shape[-1])
        self.t0 = start_time(likelihood.prior, times)
        self.knots = distinct(self.t0, times)
        nearest = np.searchsorted((self.knots[1:] + self.knots[:-1]) / 2, times)
        self.rows = np.tile(nearest, len(self.table) // len(times))

        groups: dict[str, list[Any]] = {"model": [], "noise_var": [], "diffusion": []}
        for path, quantity in estimated(likelihood):
            name = path.removeprefix("prior.")
            groups.get(name.partition("[")[0], groups["model"]).append((name, quantity))
        self.unknowns, self._noise = (Unknowns(likelihood, groups[x]) for x in ("model", "noise_var"))
        if not self.unknowns.start.size:
            raise ValueError(f"nothing for {method} to estimate: make a parameter or an entry of y0 a Param")

        try:
            system = self.system()
        except StartError as error:
            raise FitError(f"{method} cannot start: {error}") from error
        self.states, self._backend = system.y0.shape[-1], system.backend.name
        check_matrix(likelihood.observation_matrix, self.table.shape[1], self.states, "states")
        if system.y0.ndim > 1 or self.matrix().ndim > 2:
            raise ValueError(f"{method} fits one set of parameters, but the model holds a batch of them")
        for given in system.inputs:
            given.require_cover(self.t0, float(self.knots[-1]))
        self._check_noise()

    def _check_noise(self) -> None:
        noise = self.likelihood.noise_var
        if noise is None:
            return
        if noise.ndim > 1 and (self._noise.start.size or noise.ndim > 2 or not is_covariance(noise)):
            raise ValueError(
                f"{self.method} estimates one noise variance or one per column, and takes one fixed "
                f"covariance, but noise_var has shape {tuple(noise.shape)}"
            )
        check_noise_shape(noise, self.table.shape[1])

    def system(self) -> System:
        """The model at the values that it reads now."""
        return bind(self.likelihood.prior, self.t0, self.likelihood.backend, order=1)

    def matrix(self) -> torch.Tensor:
        matrix = self.likelihood.observation_matrix
        return torch.eye(self.states, dtype=torch.float64) if matrix is None else matrix

    def gaussian_nll(self, residuals: Floats) -> float:
        """Of residuals with the shape of `table`, under the likelihood's noise."""
        noise = self.likelihood.noise_var.detach().cpu()
        _, values, variances, _ = independent(self.rows, torch.tensor(residuals), None, noise, None)
        return (values**2 / variances + (2 * math.pi * variances).log()).nansum().item() / 2

    def keep(self, x: Floats, variances: Floats) -> dict[str, Any]:
        """Leave `x` in the module, with the noise that each column's `variances` call for, and name them."""
        likelihood, noise = self.likelihood, self._noise
        counts = (~np.isnan(self.table)).sum(0)
        sums = counts * np.maximum(np.nan_to_num(variances), 1e-300)
        self.unknowns.assign(x)
        parameters = self.unknowns.named(x)
        forget(likelihood.prior)  # an earlier fit's step and diffusion
        if likelihood.prior.is_automatic("t0"):
            determine(likelihood.prior, "t0", torch.tensor(self.t0, dtype=torch.float64))
        if likelihood.is_automatic("noise_var"):
            parameters["noise_var"] = float(sums.sum() / counts.sum())
            determine(likelihood, "noise_var", torch.tensor(parameters["noise_var"], dtype=torch.float64))
        elif noise.start.size:
            with noise.at(noise.start):
                governs = noise.jacobian(likelihood.noise_var.expand(len(counts)))  # columns × unknowns
            pooled = np.divide(
                sums @ governs, counts @ governs, noise.start.copy(), where=counts @ governs > 0
            )
            pooled = np.clip(pooled, noise.lower, noise.upper)
            noise.assign(pooled)
            parameters |= noise.named(pooled)
        return parameters

    def result(
        self, outcome: Ending, parameters: dict[str, Any], nll: float, notes: Sequence[str]
    ) -> FitResult:
        return FitResult(
            parameters=parameters,
            standard_errors={name: np.full(np.shape(x), np.nan).tolist() for name, x in parameters.items()},
            nll=nll,
            converged=outcome.converged,
            message=outcome.message,
            notes=(*notes, f"{self.method} gives no standard errors, and has no fixed step or diffusion."),
            t0=self.t0,
            step=math.nan,
            diffusion=math.nan,
            backend=self._backend,
            evaluations=outcome.evaluations,
            seconds=time.perf_counter() - self._began,
        )
