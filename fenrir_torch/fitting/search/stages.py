"""Running one stage: its grid, its starting noise and κ, its optimiser, and the check of the step."""

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fenrir_torch.errors import StartError, UnsolvableError
from fenrir_torch.evaluation.limit import for_search, verified
from fenrir_torch.evaluation.setting import Setting
from fenrir_torch.evaluation.target import Target
from fenrir_torch.fitting.optimisers.barrier import WithinBarrier
from fenrir_torch.fitting.optimisers.coordinates import Coordinates
from fenrir_torch.fitting.optimisers.curvature import Curvature
from fenrir_torch.fitting.optimisers.descent import Descent
from fenrir_torch.fitting.optimisers.gauss_newton import Forgiving, GaussNewton
from fenrir_torch.fitting.optimisers.lbfgs import QuasiNewton
from fenrir_torch.fitting.search import diffusion, grids, noise
from fenrir_torch.fitting.strategies import Stage
from fenrir_torch.objective import Objective
from fenrir_torch.prior import keep
from fenrir_torch.problem.system import NEGLIGIBLE
from fenrir_torch.support.arrays import Floats

_CONVERGED = 1e-4  # nats that a Newton step could still gain
_NEARBY = 0.02  # in z; a grid has to hold this far for a descent to get anywhere on it
_REGRIDDED = 1e-4  # nats; a new grid changes the objective by about as much
_LIMIT_ERROR = 0.02  # standard deviations; see `grids.FINAL_ERROR`
_LIMIT_STEPS = 4  # of the limit sweep, for each that a grid may have
_MOST_STEPS = 50_000
_ROUGHLY = 0.1  # nats

_BULK = Stage("fit most of the data", ("model",), diffusion="exact", iterations=30, tolerance=1e-3)
HORIZONS = (1 / 8, 1 / 4, 1 / 2, 1, 1)
FAILURES = (UnsolvableError, StartError)  # these end an attempt, not the search


@dataclass(frozen=True, eq=False)
class State:
    x: Floats
    objective: Objective
    nll: float
    step_error: float = 0.0  # in units of what is acceptable
    curvature: Curvature | None = None
    exhausted: bool = False
    steps: int = 0  # of the limit sweep, if that is its objective
    kinked: bool = False  # the likelihood has corners, one of which a descent has settled in
    stalled: bool = False  # the curvature promises a little more, which no optimiser could find
    noiseless: bool = False  # the residuals are no larger than the solver's own error

    @property
    def stationary(self) -> bool:
        if self.noiseless or self.kinked or self.stalled:  # its slope says nothing
            return True
        return not self.exhausted if self.curvature is None else self.curvature.remaining() < _CONVERGED

    @property
    def follows_data(self) -> bool:
        return self.objective.setting.linear

    @property
    def in_limit(self) -> bool:
        """If so, it has no grid to hand on."""
        return self.objective.setting.tolerance is not None

    def install(self) -> None:
        """Leave the values in the module, with whatever was left for the fit to determine."""
        self.objective.target.variables.assign(self.x)
        with self.objective.at(self.x):
            for run, part in self.objective.each():
                solver = (
                    None
                    if self.in_limit or run.strays
                    else (part.spacing, self.objective.diffusion(run, part))
                )
                keep(run.prior, run.t0, solver, run.table)


Steps = Generator[Descent, None, State]


def optimiser_of(stage: Stage, objective: Objective) -> Callable[..., Descent]:
    if objective.setting.tolerance is not None:
        return GaussNewton
    return partial(WithinBarrier, share=stage.barrier) if stage.barrier else QuasiNewton


class Stages:
    def __init__(self, target: Target, deadline: float = math.inf) -> None:
        self.target, self.coordinates, self.deadline = target, Coordinates(target.variables), deadline
        self.adaptive = any(run.step is None for run in target.runs)
        self.most: int | None = None  # steps that a grid may have, if fewer than the backend can take

    def run(self, stage: Stage, x: Floats, before: Objective | None) -> Steps:
        """A stage of an attempt. One that trusts the solver runs again if its steps prove too long."""
        x = self.coordinates.off_bounds(x, 0.1) if before is None else x
        if (limit := self._limit(stage, x)) is not None:
            return (yield from self._descend_in_limit(stage, limit, x))
        if stage.objective != "fenrir" and any(run.unfollowed for run in self.target.runs):
            return (yield from self._unfollowed(x))
        objective = self._objective(stage, x, before)
        state = yield from self._descend(
            stage, objective, starting_point(stage, objective, x, before is None)
        )
        if stage.diffusion != "exact" or not self.adaptive or all(run.strays for run in self.target.runs):
            return state
        if self._is_held(stage, state):
            state = yield from self._descend_regridding(stage, state)
        for _ in range(2):
            finer, changed = grids.refined(state.objective, state.x, grids.SEARCH_ERROR, True, self.most)
            if not changed:
                break
            finer = finer.changed(exact=True)
            state = yield from self._descend(stage, finer, starting_point(stage, finer, state.x))
        return state

    def _unfollowed(self, x: Floats) -> Steps:
        """In place of following the data, which no filter can do through resets."""
        limit = self._limit(_BULK, x)
        for share in HORIZONS if limit and limit.free(_BULK.free).any() else ():
            assert limit is not None
            x, free, limits = (
                starting_point(_BULK, limit, x),
                limit.free(_BULK.free),
                (_BULK.iterations, _BULK.tolerance),
            )
            descent = Forgiving(
                _BULK.name, limit, self.coordinates, x, free, *limits, None, self.deadline, share=share
            )
            yield descent
            x = descent.x
        return (yield from self.run(replace(_BULK, free=("model", "noise")), x, None))

    def _limit(self, stage: Stage, x: Floats) -> Objective | None:
        """For a stage that the limit sweep can do."""
        plain = (stage.diffusion, stage.objective, stage.order, stage.barrier) == ("exact", "fenrir", None, 0)
        if not plain or (setting := for_search(self.target, x)) is None:
            return None
        return Objective.on(self.target, replace(setting, most=_LIMIT_STEPS * (self.most or _MOST_STEPS)))

    def _descend_in_limit(
        self,
        stage: Stage,
        objective: Objective,
        x: Floats,
        allowed: float = _LIMIT_ERROR,
        settled: bool = False,
    ) -> Steps:
        """It runs again if its tolerance proves too loose for the noise, which may be `settled` already."""
        x = x if settled else starting_point(stage, objective, x)
        if self.target.strays and not settled:  # the variances' coordinates have to suit where it ends
            x = (yield from self._descend(replace(stage, tolerance=_ROUGHLY), objective, x)).x
        while True:
            state, setting = (yield from self._descend(stage, objective, x)), objective.setting
            if state.exhausted or (finer := verified(self.target, state.x, setting, allowed)) is setting:
                return state
            x, objective = state.x, Objective.on(self.target, finer)

    def _is_held(self, stage: Stage, state: State) -> bool:
        """Whether the grid may have stopped the descent, since it fails a short way downhill."""
        free = state.objective.free(stage.free) & self.target.variables.mask("model")
        if not (free.any() and grids.is_uneven(state.objective)):
            return False
        z = self.coordinates.unconstrained(state.x)
        slope = state.objective.value_and_gradient(state.x)[1] * self.coordinates.natural(z)[1]
        if not (steepest := np.abs(slope[free]).max()) > 0:
            return False
        moved = self.coordinates.natural(z - _NEARBY * np.where(free, slope, 0.0) / steepest)[0]
        return grids.breaks_down(state.objective, np.where(free, moved, state.x))

    def _descend_regridding(self, stage: Stage, state: State) -> Steps:
        """Go on with a new grid for every trial point, which costs some twenty times as much."""

        def regrid(target: Target, first: Setting, x: Floats) -> Setting:
            most = min(8 * first.steps, self.most or 8 * first.steps)
            return replace(grids.for_solving(target, x, True, most).setting, exact=True)

        first, free = state.objective.setting, state.objective.free(stage.free)
        descent = QuasiNewton(
            f"{stage.name} on moving grids",
            Objective.on(self.target, first, regrid),
            self.coordinates,
            diffusion.with_level(state.x, NEGLIGIBLE),
            free,
            stage.iterations // 4,
            _REGRIDDED,
            # Small units, since the optimiser's tolerance is also one on the length of its steps.
            basis=_NEARBY * np.eye(free.sum()),
            deadline=self.deadline,
        )
        yield descent
        if descent.value == math.inf:
            return state
        return State(
            descent.x, Objective.on(self.target, regrid(self.target, first, descent.x)), descent.value
        )

    def settled(self, x: Floats, verified: bool = False) -> State | None:
        """The state at `x`, with the solver taken as exact. None if the ODE has no solution there."""
        try:
            x, objective = diffusion.with_level(x, NEGLIGIBLE), grids.for_solving(self.target, x, own=False)
            x = x if self.target.strays else noise.from_residuals(objective, x)
            if verified and not self.target.strays:
                objective = grids.refined(objective, x, grids.FINAL_ERROR / 2, own=False)[0]
                x = noise.from_residuals(objective, x)
        except FAILURES:
            return None
        return State(x, objective, objective.value(x))

    def _objective(self, stage: Stage, x: Floats, before: Objective | None) -> Objective:
        if (
            stage.diffusion == "keep"
            and before is not None
            and before.setting.tolerance is None
            and before.setting.criterion == stage.objective
        ):
            return before
        if stage.objective != "fenrir" or stage.order is not None:
            objective = grids.for_tracking(self.target, x, stage.order, stage.objective, stage.split)
            return grids.with_free_slopes(objective) if stage.free_slopes else objective
        objective = grids.for_solving(
            self.target, x, stage.diffusion not in ("wiener", "keep", "calibrate"), self.most
        )
        if stage.diffusion == "wiener":
            return grids.with_one_diffusion(objective)
        return objective.changed(exact=stage.diffusion == "exact")

    def _descend(
        self,
        stage: Stage,
        objective: Objective,
        x: Floats,
        basis: Floats | None = None,
        held: int | None = None,
    ) -> Steps:
        if not (free := objective.free(stage.free) & (np.arange(len(x)) != held)).any():
            state = State(x, objective, objective.value(x))
        else:
            limits = stage.iterations, stage.tolerance
            descent = optimiser_of(stage, objective)(
                stage.name, objective, self.coordinates, x, free, *limits, basis, self.deadline
            )
            yield descent
            state = State(
                descent.x, objective, descent.value, exhausted=descent.exhausted, steps=descent.steps
            )
        if not math.isfinite(state.nll):
            raise UnsolvableError(f"the solution or its gradient is not finite when {stage.name!r} starts")
        return state


def starting_point(stage: Stage, objective: Objective, x: Floats, first: bool = False) -> Floats:
    """Set κ as the stage asks, and the noise to suit it. The `first` stage has none to go on from."""
    if stage.diffusion == "scan" or isinstance(stage.diffusion, float):
        x = noise.from_roughness(objective, x) if first else x
        return (
            diffusion.with_level(x, stage.diffusion)
            if isinstance(stage.diffusion, float)
            else diffusion.scanned(objective, x)
        )
    if stage.diffusion == "keep" and not first:
        return x
    x = diffusion.with_level(x, NEGLIGIBLE)
    if stage.diffusion == "exact":
        return noise.from_residuals(objective, x)
    if stage.diffusion == "keep" or not objective.free(("diffusion",)).any():
        return x
    return (diffusion.calibrated if stage.diffusion == "calibrate" else diffusion.from_wiener)(objective, x)
