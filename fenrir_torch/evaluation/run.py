"""`Run`: one likelihood and its data, bound and checked."""

import copy
import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from fenrir_torch.compiled.binding import bind, with_process_noise
from fenrir_torch.evaluation.columns import changes_of, columns_of, noise_of, observable_of
from fenrir_torch.evaluation.predictive import Predictive
from fenrir_torch.evaluation.scoring import Scoring, needs_scoring, readings_of
from fenrir_torch.filtering.kalman.backend import smoothed
from fenrir_torch.filtering.kalman.smoother import Smoothed
from fenrir_torch.parameters import Param
from fenrir_torch.prior import PhysicsPrior, start_time
from fenrir_torch.problem import Criterion, Grid, Observations
from fenrir_torch.problem.grid import locate
from fenrir_torch.problem.limit import Squares
from fenrir_torch.problem.observations import (
    as_table,
    check_known,
    check_matrix,
    check_noise,
    check_noise_shape,
    independent,
    is_covariance,
    known_variances,
)
from fenrir_torch.problem.system import FLOOR, NEGLIGIBLE, System
from fenrir_torch.quantities import Quantities, held, read
from fenrir_torch.stepping.stepper import Stepper
from fenrir_torch.support.arrays import Floats, Indices, Mask, rounding
from fenrir_torch.support.checks import as_times, broadcast_batches
from fenrir_torch.support.modes import change_of, in_forward_mode


class Reading(NamedTuple):
    """A likelihood's values at one moment."""

    system: System
    matrix: Tensor | None
    noise_var: Tensor | None


class Run:
    """Its methods read the model at the values in force, and `first` is the model as it was at the start.

    A filter that follows the data may stray to where the noise has no density. Under `linear`, the noise's
    scale is linearised at the data instead, so that such a prediction is merely poor.

    `kicks` is process noise that the model itself does not have, to see how it would fare with that.
    """

    floor, endless, swept, settles, strays, shifting = FLOOR, False, False, False, False, False
    scoring: Scoring | None = None
    kicks: Param | Tensor | None = None

    def __init__(
        self,
        likelihood: Quantities,
        t: Any,
        u: Any,
        name: str = "",
        t0: float | None = None,
        kicks: Param | Tensor | None = None,
    ) -> None:
        self.kicks = kicks
        self.name, self.likelihood, self.noise = name, likelihood, noise_of(likelihood)
        self.prior: PhysicsPrior = likelihood.prior
        self.times = self.given = as_times(t, "t", endless=True)
        self.scored_apart = needs_scoring(likelihood, self.noise)
        self.t0 = start_time(self.prior, self.times) if t0 is None else t0
        self.first = self.read()
        self.times, self.endless = self.first.system.aim_at(self.given), self.first.system.endless
        self.backend, self.strays = self.first.system.backend, self.first.system.strays
        if u is ...:  # times without data, for a prediction
            matrix, system = self.first.matrix, self.first.system
            self.table = system.y0.new_full(
                (len(self.times), self._observed(system) if matrix is None else matrix.shape[-2]), math.nan
            )
        else:
            self.table = self._checked(u)
        if self.scored_apart and u is not ...:
            self.scoring = (Predictive if self.strays else Scoring)(
                likelihood, self.noise, self.times, self.table
            )
            self._describe_columns(self.first.system)
        if not self.noise.plain or self.scored_apart:
            self.floor = self.first.system.floor = FLOOR * self._depth()

    def _describe_columns(self, system: System) -> None:
        if system.kicks is not None and isinstance(self.scoring, Predictive):
            system.kicks = system.kicks._replace(columns=self.scoring.columns)

    def _observed(self, system: System) -> int:
        return system.observed // 3 if self.scored_apart else system.observed

    def _depth(self) -> float:
        """How far down the data go, on a scale such as the logarithm on which the smallest count as much."""
        own = self.noise.slopes(self.table) if self.noise.fixed else 1 / self.table.abs()
        slopes = np.ma.array(own.numpy(force=True), mask=(self.table.isnan() | own.isinf()).cpu())
        return (
            max(float((slopes.min(-2) / slopes.max(-2)).filled(1.0).min()), 1e-100)
            if slopes.count()
            else 1e-60
        )

    def settled(self) -> "Run":
        """For keeping: with what it needs of `first`, and without autograd's graph."""
        system = self.first.system
        self.knots, self.settles = system.knots(self.times), self.prior.starting_equilibrium() is not None
        self.unfollowed = system.resets or system.endless or system.unwieldy
        self.swept = self.unfollowed or system.jumps or self.strays  # it may need a sweep with its own steps
        self.shifting = self.strays and bool(system.moments)
        self.moving = bool(system.moments) or self.swept  # no one grid serves all values
        self.times, self.given, self.table = self.times.copy(), self.given.copy(), self.table.detach().clone()
        del self.first
        return self

    def _checked(self, u: Any) -> Tensor:
        system, matrix, noise = self.first
        table = as_table(u, len(self.times), system.y0.device)
        columns, what = table.shape[-1], "states" if observable_of(self.likelihood) is None else "observables"
        # On a scale of the noise's own, the observable has already been through the matrix.
        check_matrix(
            matrix,
            columns,
            self._observed(system)
            if matrix is None or (self.noise.plain and not self.scored_apart)
            else matrix.shape[-1],
            what,
        )
        self.noise.check(table)
        if (known := self.likelihood.point_var) is not None:
            check_known(known_variances(known, table))
        batches = {"u": table.shape[:-2], "prior": system.y0.shape[:-1]}
        if matrix is not None:
            batches["observation_matrix"] = matrix.shape[:-2]
        if noise is not None:
            check_noise(noise)
            check_noise_shape(noise, columns)
            batches["noise_var"] = noise.shape[: -2 if is_covariance(noise) else -1]
        broadcast_batches(**batches)
        return table

    def system(self, order: int | None = None, linear: bool = False) -> System:
        likelihood, noise = self.likelihood, self.noise

        def scaled(t: Tensor, y: Tensor) -> Tensor:
            return noise.scaled(columns_of(likelihood, t, y), refused=-math.inf)

        def readings(t: Tensor, y: Tensor) -> Tensor:
            return readings_of(likelihood, noise, t, y)

        vars(scaled)["__self__"] = vars(readings)["__self__"] = (
            likelihood  # the tracer verifies once for each owner
        )
        observable = observable_of(likelihood) if linear or noise.plain else scaled
        observable = readings if self.scored_apart and not linear else observable
        system = bind(self.prior, self.t0, likelihood.backend, order, observable)
        system.floor, system.endless, system.follows = self.floor, self.endless, linear
        self._describe_columns(with_process_noise(system, self.prior, read(self.kicks)))
        return system

    def read(self, order: int | None = None, linear: bool = False) -> Reading:
        return Reading(
            self.system(order, linear), self.likelihood.observation_matrix, self.likelihood.noise_var
        )

    def nodes(self, grid: Grid, skip_start: bool = False) -> Indices:
        nodes = locate(grid, self.times)
        return np.where(nodes > 0, nodes, -1) if skip_start else nodes

    def observations(
        self, grid: Grid, linear: bool = False, skip_start: bool = False, reading: Reading | None = None
    ) -> Observations:
        likelihood, table = self.likelihood, self.table
        if self.scoring is not None and not linear:
            return self.scoring.observations(self.nodes(grid))
        rows, noise = reading[1:] if reading else (likelihood.observation_matrix, likelihood.noise_var)
        known = None if likelihood.point_var is None else known_variances(likelihood.point_var, table)
        if (own := self.scoring) is not None:  # a Gaussian of about the same variance, for the plain values
            noise, known = None, own.at_data(table)
            table = torch.where(torch.as_tensor(own.changes | (own.sides != 0)), math.nan, table)
        rows = rows.unsqueeze(-3) if rows is not None and rows.ndim > 2 else rows
        if linear and not self.noise.plain:
            slopes = self.noise.slopes(table)
            rows, table = slopes.diag_embed() if rows is None else rows * slopes.unsqueeze(-1), table * slopes
        elif not self.noise.plain:
            rows, table = None, self.noise.scaled(table)
        return independent(self.nodes(grid, skip_start), table, rows, noise, known)

    def rescaling(self, skip_start: bool = False) -> Tensor:
        """What the change of variables from the noise's scale adds to the negative log likelihood."""
        terms = -self.noise.slopes(self.table).log()
        return (terms[..., self.later.tolist(), :] if skip_start else terms).sum((-2, -1))

    def negative_log_likelihood(
        self,
        reading: Reading,
        grid: Grid,
        diffusion: Tensor | None,
        criterion: Criterion,
        linear: bool,
        skip_start: bool = False,
    ) -> Tensor:
        if isinstance(self.scoring, Predictive) and not linear:
            return self.scoring.total(*self.innovations(reading.system, grid))
        if self.scoring is not None and not linear:
            return self._scored(self.scoring, reading.system, grid, diffusion)
        observations = self.observations(grid, linear, skip_start, reading)
        nll = reading.system.negative_log_likelihood(grid, diffusion, observations, criterion)
        return nll if self.noise.plain else nll + self.rescaling(skip_start)

    def innovations(self, system: System, grid: Grid) -> tuple[Tensor, Tensor]:
        """With process noise: the one-step prediction errors and their variances, (..., M)."""
        backend, problem = system.posed(grid, None, self.observations(grid))
        errors, variances = backend.kalman.innovations(problem)
        return errors, variances

    def smoothed(self, system: System, times: Floats) -> tuple[Smoothed, Grid]:
        """With process noise: the states given the data, on a grid that has these times too."""
        grid = system.grid(np.append(self.times, times), math.inf)
        backend, problem = system.posed(grid, None, self.observations(grid))
        return smoothed(backend.kalman, problem), grid

    def _scored(self, scoring: Scoring, system: System, grid: Grid, diffusion: Tensor | None) -> Tensor:
        """The gradient is the filter's, for Gaussian data that pull on the readings as the density does."""
        if diffusion is not None:  # only its shape matters
            own = diffusion.detach()
            diffusion = own / own.max() * system.diffusion_for(grid, NEGLIGIBLE * 1e-20)
        seen = scoring.observations(nodes := self.nodes(grid))
        residuals = system.solve(grid, diffusion, seen).residuals
        value, pulls = scoring.value_and_pulls(residuals, nodes)
        if not (torch.is_grad_enabled() or in_forward_mode()):
            return self.table.new_tensor(value)
        readings = -residuals.reshape(pulls.shape)[..., np.argsort(seen.in_order()), :]
        with np.errstate(all="ignore"):
            variances = np.maximum(np.abs(readings), 1e-30) / np.abs(pulls)
            made_up = np.where(used := np.isfinite(variances), readings - pulls * variances, np.nan)
        seen = Observations(
            seen.nodes, *map(self.table.new_tensor, (made_up, np.where(used, variances, 1.0)))
        )
        proxy = system.negative_log_likelihood(grid, diffusion, seen, "tracking")
        return self.table.new_tensor(value) + change_of(proxy)

    def scored(self, found: Squares, grid: Grid) -> Squares:
        """From those of `observations` to those of the data."""
        return found if self.scoring is None else self.scoring.squares(found, self.nodes(grid))

    def misses(self, residuals: Floats, grid: Grid) -> Floats:
        """The same for residuals."""
        return residuals if self.scoring is None else self.scoring.misses(residuals, self.nodes(grid))

    @property
    def later(self) -> Mask:
        """The times after t0."""
        return self.times > self.t0 + rounding(self.times)

    def count(self, skip_start: bool = False) -> int:
        """How many values there are."""
        return int(
            (~self.table.isnan()).numpy(force=True)[..., self.later if skip_start else slice(None), :].sum()
        )

    @property
    def step(self) -> float | None:
        """If the user chose one."""
        return None if self.prior.is_automatic("step") else self.prior.step

    @property
    def own_diffusion(self) -> bool:
        """Whether κ is left to the fit."""
        return self.prior.is_automatic("diffusion")

    def gaussian_table(self) -> Floats:
        """The data on the scale on which their noise is Gaussian."""
        return self.noise.scaled(self.table).numpy(force=True)

    def with_rows(self, rows: Indices) -> "Run":
        """The same, with only some of the table."""
        fewer = copy.copy(self)
        fewer.times, fewer.table = self.times[rows], self.table[rows]
        fewer.knots = self.system().knots(fewer.times)
        return fewer

    def stepper(self, system: System, diffusion: Tensor | None = None, most: int | None = None) -> Stepper:
        def judged(grid: Grid) -> Observations:
            return (
                self.observations(grid)
                if self.scoring is None
                else self.scoring.judged(self.nodes(grid), self.table)
            )

        return Stepper(system, self.times, diffusion, judged, self.backend.least_steps, most)

    def check_scale(self) -> None:
        """Let a ready-made model object to data that cannot be in its units."""
        check, matrix = getattr(self.prior, "_check_scale", None), held(self.likelihood, "observation_matrix")
        if (
            check is not None
            and type(self.prior).__module__.startswith("fenrir_torch.")
            and not (isinstance(matrix, torch.nn.Module | torch.nn.Parameter))
        ):
            names = self.prior.state_names or ()
            for state, values in self.direct_columns(len(names), changes=True).items():
                values = np.abs(values) if changes_of(self.likelihood).any() else values
                check(names[state], values[~np.isnan(values)])

    def direct_columns(self, states: int, changes: bool = False) -> dict[int, Floats]:
        """For each state that a column observes alone, its values by that column, batch after batch."""
        totals = changes_of(self.likelihood).any() and not changes
        if observable_of(self.likelihood) is not None or self.endless or totals:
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
