"""A model at its current parameters, ready for the backend that will run it."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from fenrir_torch.events import Input
from fenrir_torch.posterior import Posterior
from fenrir_torch.problem import (
    Backend,
    Columns,
    Criterion,
    Grid,
    Impulses,
    Linearization,
    NumericField,
    Observations,
    Problem,
    Solution,
    Straying,
    Sweep,
)
from fenrir_torch.problem.grid import Spacing, build_grid, distinct, locate
from fenrir_torch.problem.mesh import Mesh, ramp
from fenrir_torch.problem.moments import Moments, with_moments
from fenrir_torch.problem.start import Start
from fenrir_torch.problem.straying import with_shifts
from fenrir_torch.support.arrays import Field, Floats, aligned_with, rounding
from fenrir_torch.support.memo import Memo

FLOOR = 1e-3  # of a state's size: smaller values are not resolved to their own precision
NEGLIGIBLE = 1e-100  # a variance per step, relative to the state squared, at which the solver counts as exact

_FIRST_STEP = 1e-7  # after a singular start, as a share of the others

_grids: Memo[Grid] = Memo(count=16, room=2**24)


class Terms(Protocol):
    """What a traced field's formulas tell. A path is (..., times, d)."""

    @property
    def continued(self) -> bool:
        """Whether it is continued beyond an edge of its domain."""

    def numbers(self) -> Floats:
        """All that it depends on, apart from t and y."""

    def paces(self, grid: Grid, path: Floats) -> Floats | None:
        """For each step, how many it would take to follow the terms in t."""

    def beyond(self, times: Floats, path: Floats) -> tuple[float, str] | None:
        """When a path is first well beyond an edge, and of which term."""

    def undefined(self, t: float, y: Floats, before: tuple[float, Floats] | None = None) -> str | None:
        """A term that is not finite at a point, or has a pole on the way from the one `before`."""

    def is_definition(self, state: int) -> bool:
        """Whether its equation only names its rate, as x′ = v does, and so cannot lack a term."""

    def is_finite(self, t: float, y: Floats) -> bool: ...


class Sweeping(NamedTuple):
    """A model as the limit sweep takes it: with its events, among which are doses at estimated times."""

    field: Field  # see `with_events`
    start: Start  # without those doses
    without: tuple[int, ...]  # which they are
    backend: Backend
    triggers: Callable[[Problem], bool]


class Kicks(NamedTuple):
    """A model's process noise."""

    variances: Tensor  # to (..., d)
    relative: tuple[bool, ...]
    backend: Backend
    columns: Columns | None = None


@dataclass(eq=False, kw_only=True, slots=True)
class System:
    backend: Backend
    field: Field
    terms: Terms | None
    names: Sequence[str] | None  # of the states
    y0: Tensor  # with any dose at t0
    t0: float
    order: int
    linearization: Linearization
    switches: Floats  # the times of restarts, doses included; unsorted
    doses: tuple[Floats, Tensor] | None  # times (K,) and jumps (..., K, d)
    inputs: Sequence[Input]  # that must cover the times
    singular: bool  # the solution lacks derivatives at t0
    moments: Sequence[Moments]
    sweeping: Sweeping | None  # if it can be traced
    resets: bool  # it has events
    unwieldy: bool  # it is too large for the filter to be worth its cost
    jumps: bool  # the field jumps at a threshold of the state
    thresholds: bool  # the field may change formula by the state
    entangled: bool  # its Jacobian may be far from sparse
    observable: Field | None
    observed: int  # p
    diffusion: Tensor | None  # the prior's
    floor: float = FLOOR
    endless: bool = False  # the last time stands for inf
    follows: bool = False  # the filter is to follow the data, so it takes the model as best it can
    kicks: Kicks | None = None
    _triggered: dict[float, bool] = dataclasses.field(default_factory=dict, init=False)

    @property
    def strays(self) -> bool:
        """Whether it is the Kalman filter's. One that follows the data has a κ in place of process noise."""
        return self.kicks is not None and not self.follows

    def for_limit(self) -> "System":
        if self.strays:
            return self
        own = self.sweeping
        assert own is not None
        return replace(
            self, field=own.field, y0=own.start.y0.expand(self.y0.shape), doses=own.start.doses, moments=()
        )

    def in_limit(self, end: float) -> bool:
        """Whether up to then it is more than the filters take, so that another sweep stands in."""
        if self.strays:
            return True
        if (
            self.follows
            or self.sweeping is None
            or not (self.resets or self.jumps or self.endless or self.unwieldy)
        ):
            return False
        if not (self.resets or self.endless or self.unwieldy or end in self._triggered):
            problem = self.for_limit().problem(self.grid(np.array([end]), np.inf), None)
            self._triggered[end] = self.sweeping.triggers(problem)
        return self._triggered.get(end, True)

    def posed(
        self, grid: Grid, diffusion: Tensor | None, observations: Observations | None, sweep: Sweep = "fenrir"
    ) -> tuple[Backend, Problem]:
        if self.kicks is not None and self.strays:
            problem = self.problem(grid, diffusion, observations)
            moving = self.moments and torch.is_grad_enabled()
            return self.kicks.backend, with_shifts(problem, self.moments) if moving else problem
        if self.sweeping is not None and self.in_limit(float(grid.times[-1])):
            return self.sweeping.backend, self.for_limit().problem(grid, diffusion, observations, sweep)
        problem = self.problem(grid, diffusion, observations, sweep)
        if self.moments and not self.follows and torch.is_grad_enabled():
            problem = with_moments(problem, self.moments, self.backend)
        return self.backend, problem

    def aim_at(self, times: Floats) -> Floats:
        """The times, with a finite stand-in for inf, which this system then knows as such."""
        if times.max() < np.inf:
            return times
        if self.kicks is not None:
            raise ValueError("a model with process noise has no steady state to observe at t = inf")
        if self.sweeping is None or self.backend.name != "compiled":
            raise ValueError("an observation at t = inf needs the compiled backend")
        finite = np.concatenate([times[times < np.inf], self.switches, [self.t0]])
        self.endless, last = True, finite.max()
        return np.minimum(times, last + (0.25 * (last - self.t0) or max(1.0, abs(last))))

    def numeric_field(self) -> NumericField:
        return self.backend.on_arrays(self.field, self.y0)

    def knots(self, times: Floats) -> Floats:
        """t0, the times, and the switches among them."""
        return distinct(self.t0, np.append(self.aligned(times), self._switches_until(times)))

    def aligned(self, times: Floats) -> Floats:
        """A time in float32 that is meant to be that of a dose becomes so."""
        return aligned_with(times, np.append(self.switches, self.t0))

    def grid(self, times: Floats, spacing: Spacing, split: int = 1) -> Grid:
        self._require_cover(times)
        # A mesh has its own first steps.
        if self.singular and isinstance(spacing, float) and spacing < np.inf:
            spacing = ramp(self.t0, min(spacing, times.max() - self.t0) or 1.0, _FIRST_STEP)
        return build_grid(self.knots(times), spacing, self.order, self._switches_until(times), split)

    def remembered_grid(self, times: Floats, spacing: Spacing) -> Grid:
        """The same, and the very same object while all that it depends on has the same values."""
        steps = spacing.packed().tobytes() if isinstance(spacing, Mesh) else spacing
        key = self.t0, self.order, self.singular, self.switches.tobytes(), times.tobytes(), steps
        if (grid := _grids.get(key)) is None:
            grid = self.grid(times, spacing)
            _grids.put(key, grid, 4 * grid.times.nbytes + times.nbytes)
        else:
            self._require_cover(times)
        return grid

    def _require_cover(self, times: Floats) -> None:
        for table in self.inputs:
            table.require_cover(self.t0, float(table.times[-1] if self.endless else times.max()))

    def _switches_until(self, times: Floats) -> Floats:
        slack, last = rounding(self.switches), self.aligned(times).max()
        return self.switches[(self.switches >= self.t0 - slack) & (self.switches <= last + slack)]

    def diffusion_for(self, grid: Grid, variance: Floats | float) -> Tensor:
        """The κ under which a longest step adds about this variance to each state."""
        return self.y0.new_tensor(variance / grid.unit ** (2 * self.order + 1))

    def problem(
        self,
        grid: Grid,
        diffusion: Tensor | None,
        observations: Observations | None = None,
        sweep: Sweep = "fenrir",
    ) -> Problem:
        """The problem on a grid; without a diffusion, the limit in which the solver is taken as exact."""
        doses, straying = None, None
        if self.kicks is not None and self.strays:
            diffusion = self.kicks.variances
            straying = Straying(self.kicks.relative, self.kicks.columns, self._pace if self.terms else None)
        if self.doses is not None:
            times, amounts = self.doses
            restarts = grid.restart_numbers()[locate(grid, times)].clip(min=0)
            doses = Impulses(np.where(times <= grid.times[-1] + rounding(times), restarts, 0), amounts)
        return Problem(
            field=self.field,
            y0=self.y0,
            diffusion=self.diffusion_for(grid, NEGLIGIBLE) if diffusion is None else diffusion,
            order=self.order,
            linearization=self.linearization,
            grid=grid,
            observations=observations,
            sweep=sweep,
            doses=doses,
            observable=None if observations is None else self.observable,
            endless=self.endless,
            floor=self.floor,
            straying=straying,
        )

    def _pace(self, start: float, end: float, y: Floats) -> float:
        assert self.terms is not None
        y = y.reshape(-1, y.shape[-1])[: self.y0.shape[:-1].numel(), None]
        paces = self.terms.paces(build_grid(np.array([start, end]), np.inf, 1), np.repeat(y, 2, 1))
        return 0.0 if paces is None else float(paces[0])

    def negative_log_likelihood(
        self,
        grid: Grid,
        diffusion: Tensor | None,
        observations: Observations,
        criterion: Criterion = "fenrir",
    ) -> Tensor:
        """inf where the filter broke down, which makes a line search step back."""

        def compute(seen: Observations | None, sweep: Sweep) -> Tensor:
            backend, problem = self.posed(grid, diffusion, seen, sweep)
            return backend.negative_log_likelihood(problem)

        if criterion != "dalton":
            return compute(observations, criterion)
        with_data, without = (compute(x, "joint") for x in (observations, None))
        return torch.where((difference := with_data - without).isfinite(), difference, torch.inf)

    def posterior(
        self, grid: Grid, diffusion: Tensor | None, times: Floats, observations: Observations | None = None
    ) -> Posterior:
        backend, problem = self.posed(grid, diffusion, observations)
        return backend.posterior(problem, locate(grid, times))

    def solve(
        self, grid: Grid, diffusion: Tensor | None = None, observations: Observations | None = None
    ) -> Solution:
        with torch.no_grad():
            backend, problem = self.posed(grid, diffusion, observations, "tracking")
        found = backend.solve(problem)
        if backend is not self.backend:  # it has steps of its own
            return found
        return found._replace(paces=None if self.terms is None else self.terms.paces(grid, found.mean))

    def calibrated_diffusion(self, grid: Grid, sizes: Floats | float) -> Tensor:
        """The κ that the ODE's residuals call for, by quasi-maximum likelihood, in proportion to sizes²."""
        misfit = np.nan_to_num(self.solve(grid, self.diffusion_for(grid, sizes**2)).misfit, posinf=0.0)
        return self.diffusion_for(grid, np.maximum(misfit, NEGLIGIBLE)[..., None] * sizes**2)
