"""One run's likelihood and data during a fit, and the settings that a stage holds fixed."""

import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fenrir_torch.likelihood import FenrirLikelihood
from fenrir_torch.parameters import Param
from fenrir_torch.problem import Criterion, Grid, Observations
from fenrir_torch.problem.grid import Spacing, locate
from fenrir_torch.problem.system import System
from fenrir_torch.stepping.stepper import Stepper
from fenrir_torch.support.arrays import Floats, rounding
from fenrir_torch.support.checks import as_times

_LEAST_STEPS = {"compiled": 100, "torch": 16}  # so many cost next to nothing
_ENOUGH_TIMES = 250  # to tell optima apart
_TRACED = 0.15  # of the data's range, by which the lines may miss a sharp feature


@dataclass(frozen=True, eq=False)
class Part:
    """One run's share of a setting."""

    spacing: Spacing
    grid: Grid
    order: int
    sizes: Floats | None  # of the states, to shape the fit's own κ; None is the prior's κ

    @cached_property
    def shape(self) -> Floats | None:
        """κ at level 1."""
        return None if self.sizes is None else self.sizes**2 / self.grid.unit ** (2 * self.order + 1)


@dataclass(frozen=True, eq=False)
class Setting:
    parts: tuple[Part, ...]
    order: int | None = None  # None is each prior's own
    objective: Criterion = "fenrir"
    exact: bool = False  # κ is negligible, so that one filter does the work of Fenrir's two
    skip_start: bool = False  # leave out the observations at t0

    @property
    def linear(self) -> bool:
        """A filter that follows the data may stray below zero, where log-normal noise has no density."""
        return self.objective != "fenrir"

    @property
    def steps(self) -> int:
        """Of the longest grid."""
        return max(len(part.grid.times) for part in self.parts) - 1

    @property
    def computed(self) -> Criterion:
        return "tracking" if self.exact else self.objective


class Run:
    """Its methods read the model at the values in force."""

    def __init__(self, name: str, likelihood: FenrirLikelihood, t: Any, u: Any) -> None:
        self.name, self.likelihood, self.prior = name, likelihood, likelihood.prior
        self.times = as_times(t, "t")
        self.t0 = self.prior._start_time(self.times)
        self.step: float | None = self.prior.step  # if the user chose one
        self.own_diffusion = self.prior.is_automatic("diffusion")  # κ is left to the fit
        self.noise: Param | None = None  # stands in for a noise_var that is left to the fit

        system = self.system()
        self.backend, self.knots = system.backend_name, system.knots(self.times)
        self.least_steps = _LEAST_STEPS[self.backend]
        self.table = likelihood._checked(system, u, len(self.times)).detach()
        self._count()

    def _count(self) -> None:
        at_start = torch.as_tensor(self.times <= self.t0 + rounding(self.times), device=self.table.device)
        self._tables = (self.table, self.table.masked_fill(at_start.unsqueeze(-1), torch.nan))
        self.counts = [int((~table.isnan()).sum()) for table in self._tables]  # by skip_start
        self.offsets = [self.likelihood._log_jacobian(table).sum().item() for table in self._tables]

    def thinned(self) -> "Run":
        """Every k-th of very many observations, if straight lines between those still trace the data."""
        order, table = np.argsort(self.times, kind="stable"), self.gaussian_table()
        if self.likelihood.point_var is not None or table.ndim > 2 or np.isnan(table).any():
            return self
        t, u = self.times[order], table[order]
        if len(t) < 2 * _ENOUGH_TIMES:
            return self
        allowed = 4 * np.median(np.abs(np.diff(u, 2, axis=0)), 0) + _TRACED * np.ptp(
            u, 0
        )  # about 6 deviations
        for stride in np.unique(np.geomspace(2, len(t) // _ENOUGH_TIMES, 12).astype(int))[::-1]:
            kept = np.unique(np.append(np.arange(0, len(t), stride), len(t) - 1))
            lines = np.stack([np.interp(t, t[kept], column) for column in u[kept].T], -1)
            if (np.abs(u - lines) <= allowed).all():
                thin = copy.copy(self)
                thin.times, thin.table = t[kept], self.table[order[kept]]
                thin.knots = self.system().knots(thin.times)
                thin._count()
                return thin
        return self

    @property
    def wants_noise(self) -> bool:
        return self.likelihood.is_automatic("noise_var") and self.likelihood.point_var is None

    def gaussian_table(self) -> Floats:
        """The data on the scale on which their noise is Gaussian."""
        logged = self.likelihood._logged(self.table.shape[-1], self.table)
        return torch.where(logged, self.table.log(), self.table).numpy(force=True)

    def system(self, setting: Setting | None = None) -> System:
        if setting is None:
            return self.likelihood._bind(self.t0)
        return self.likelihood._bind(self.t0, setting.order, setting.linear)

    def observations(self, grid: Grid, setting: Setting | None = None) -> Observations:
        noise = self.likelihood.noise_var if self.noise is None else self.noise.value
        skip_start, linear = (False, False) if setting is None else (setting.skip_start, setting.linear)
        return self.likelihood._observations(
            locate(grid, self.times), self._tables[skip_start], noise, linear
        )

    def diffusion(self, part: Part, level: Tensor) -> Tensor | None:
        if part.shape is not None:
            return level * self.table.new_tensor(part.shape)
        return None if self.own_diffusion else self.prior.diffusion

    def stepper(self, system: System, diffusion: Tensor | None = None, most: int | None = None) -> Stepper:
        return Stepper(system, self.times, diffusion, self.observations, self.least_steps, most)

    def direct_columns(self, states: int) -> dict[int, Floats]:
        """For each state that a column observes alone, its values by that column, batch after batch."""
        if self.likelihood._observable() is not None:
            return {}
        matrix = self.likelihood.observation_matrix
        rows = (
            np.eye(states) if matrix is None else matrix.reshape(-1, *matrix.shape[-2:])[0].numpy(force=True)
        )
        return {
            int(np.abs(row).argmax()): column / row.sum()
            for row, column in zip(rows, self.table.flatten(0, -2).T.numpy(force=True), strict=True)
            if np.count_nonzero(row) == 1 and not np.isnan(column).all()
        }

    def spreads(self, sizes: Floats) -> Floats:
        """`sizes`, with the range of the data for each state that a column observes alone."""
        sizes = sizes.copy()
        for state, values in self.direct_columns(len(sizes)).items():
            sizes[state] = np.nanmax(values) - np.nanmin(values) or sizes[state]
        return sizes
