"""`Run`: one likelihood and its data, bound and checked."""

import copy
import math
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from fenrir_torch.compiled.binding import bind
from fenrir_torch.noise import Noise
from fenrir_torch.prior import PhysicsPrior, own_observable, start_time
from fenrir_torch.problem import Criterion, Grid, Observations
from fenrir_torch.problem.grid import locate
from fenrir_torch.problem.observations import (
    as_table,
    check_matrix,
    check_noise,
    check_noise_shape,
    independent,
    is_covariance,
    known_variances,
)
from fenrir_torch.problem.probing import check_observable
from fenrir_torch.problem.system import FLOOR, System
from fenrir_torch.quantities import Quantities
from fenrir_torch.stepping.stepper import Stepper
from fenrir_torch.support.arrays import Field, Floats, Indices, Mask, rounding
from fenrir_torch.support.checks import as_times, broadcast_batches


def observable_of(likelihood: Quantities) -> Field | None:
    """None if the columns are linear in the states."""
    given: Field | None = likelihood.observable
    return own_observable(likelihood.prior) if given is None else given


def columns_of(likelihood: Quantities, t: Tensor, y: Tensor) -> Tensor:
    """Their noise-free values at one time."""
    observable, matrix = observable_of(likelihood), likelihood.observation_matrix
    seen = y if observable is None else observable(t, y)
    check_observable(seen, y)
    if matrix is None:
        return seen
    check_matrix(matrix, matrix.shape[-2], seen.shape[-1], "states" if observable is None else "observables")
    return (matrix * seen.unsqueeze(-2)).sum(-1)


class Reading(NamedTuple):
    """A likelihood's values at one moment."""

    system: System
    matrix: Tensor | None
    noise_var: Tensor | None


class Run:
    """Its methods read the model at the values in force, and `first` is the model as it was at the start.

    A filter that follows the data may stray to where the noise has no density. Under `linear`, the noise's
    scale is linearised at the data instead, so that such a prediction is merely poor.
    """

    floor = FLOOR

    def __init__(
        self, likelihood: Quantities, t: Any, u: Any, name: str = "", t0: float | None = None
    ) -> None:
        self.name, self.likelihood, self.noise = name, likelihood, Noise(likelihood.noise)
        self.prior: PhysicsPrior = likelihood.prior
        self.times = as_times(t, "t")
        self.t0 = start_time(self.prior, self.times) if t0 is None else t0
        self.first = self.read()
        self.backend = self.first.system.backend
        if u is ...:  # times without data, for a prediction
            matrix, system = self.first.matrix, self.first.system
            self.table = system.y0.new_full(
                (len(self.times), system.observed if matrix is None else matrix.shape[-2]), math.nan
            )
        else:
            self.table = self._checked(u)
        if not self.noise.plain:
            self.floor = self.first.system.floor = FLOOR * self._depth()

    def _depth(self) -> float:
        """How far down the data go, on a scale such as the logarithm on which the smallest count as much."""
        slopes = np.ma.array(self.noise.slopes(self.table).numpy(force=True), mask=self.table.isnan().cpu())
        return (
            max(float((slopes.min(-2) / slopes.max(-2)).filled(1.0).min()), 1e-100)
            if slopes.count()
            else 1e-60
        )

    def settled(self) -> "Run":
        """For keeping: with what it needs of `first`, and without autograd's graph."""
        self.knots, self.moving = self.first.system.knots(self.times), self.first.system.moving
        self.times, self.table = self.times.copy(), self.table.detach().clone()
        del self.first
        return self

    def _checked(self, u: Any) -> Tensor:
        system, matrix, noise = self.first
        table = as_table(u, len(self.times), system.y0.device)
        columns, what = table.shape[-1], "states" if observable_of(self.likelihood) is None else "observables"
        # On a scale of the noise's own, the observable has already been through the matrix.
        check_matrix(
            matrix, columns, system.observed if matrix is None or self.noise.plain else matrix.shape[-1], what
        )
        self.noise.check(table)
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

        vars(scaled)["__self__"] = likelihood  # the tracer verifies once for each owner
        observable = observable_of(likelihood) if linear or noise.plain else scaled
        system = bind(self.prior, self.t0, likelihood.backend, order, observable)
        system.floor = self.floor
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
        rows, noise = reading[1:] if reading else (likelihood.observation_matrix, likelihood.noise_var)
        known = None if likelihood.point_var is None else known_variances(likelihood.point_var, table)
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
        observations = self.observations(grid, linear, skip_start, reading)
        nll = reading.system.negative_log_likelihood(grid, diffusion, observations, criterion)
        return nll if self.noise.plain else nll + self.rescaling(skip_start)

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
        return Stepper(system, self.times, diffusion, self.observations, self.backend.least_steps, most)

    def direct_columns(self, states: int) -> dict[int, Floats]:
        """For each state that a column observes alone, its values by that column, batch after batch."""
        if observable_of(self.likelihood) is not None:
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
