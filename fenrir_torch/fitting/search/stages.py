"""Running one stage: its grid, its starting noise and κ, L-BFGS, and the check of the step."""

import math
from collections.abc import Generator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fenrir_torch.errors import StartError
from fenrir_torch.evaluation.run import Setting
from fenrir_torch.evaluation.target import Target
from fenrir_torch.fitting.diagnostics.curvature import Curvature, measure_curvature
from fenrir_torch.fitting.optimisers.coordinates import Coordinates
from fenrir_torch.fitting.optimisers.descent import Descent
from fenrir_torch.fitting.search import diffusion, grids, noise
from fenrir_torch.fitting.strategies import Stage
from fenrir_torch.problem.system import NEGLIGIBLE
from fenrir_torch.support.arrays import Floats

_CONVERGED = 1e-4  # nats that a Newton step could still gain
_UNMOVED = 1e-3  # nats; a descent that gains less leaves the Hessian as it was
_ROUNDS = 5
_NEARBY = 0.02  # in z; a grid has to hold this far for a descent to get anywhere on it
_REGRIDDED = 1e-4  # nats; a new grid changes the objective by about as much

FAILURES = (grids.UnsolvableError, StartError)  # these end an attempt, not the search


@dataclass(frozen=True, eq=False)
class State:
    x: Floats
    setting: Setting
    nll: float
    step_error: float = 0.0  # in units of what is acceptable
    curvature: Curvature | None = None
    exhausted: bool = False

    @property
    def stationary(self) -> bool:
        return not self.exhausted if self.curvature is None else self.curvature.remaining() < _CONVERGED


Steps = Generator[Descent, None, State]


class Stages:
    def __init__(self, target: Target, deadline: float = math.inf) -> None:
        self.target, self.coordinates, self.deadline = target, Coordinates(target.variables), deadline
        self.adaptive = any(run.step is None for run in target.runs)
        self.most: int | None = None  # steps that a grid may have, if fewer than the backend can take

    def run(self, stage: Stage, x: Floats, before: Setting | None) -> Steps:
        """A stage of an attempt. One that trusts the solver runs again if its steps prove too long."""
        x = self.coordinates.off_bounds(x, 0.1) if before is None else x
        setting = self._setting(stage, x, before)
        state = yield from self._descend(stage, self._start(stage, x, setting, before), setting)
        if stage.diffusion != "exact" or not self.adaptive:
            return state
        if self._is_held(stage, state):
            state = yield from self._descend_regridding(stage, state)
        for _ in range(2):
            finer, changed = grids.refined(
                self.target, state.x, state.setting, grids.SEARCH_ERROR, True, self.most
            )
            if not changed:
                break
            finer = replace(finer, exact=True)
            state = yield from self._descend(stage, self._start(stage, state.x, finer, state.setting), finer)
        return state

    def _is_held(self, stage: Stage, state: State) -> bool:
        """Whether the grid may have stopped the descent, since it fails a short way downhill."""
        free = self.target.free(stage.free, state.setting) & self.target.variables.mask("model")
        if not (free.any() and grids.is_uneven(state.setting)):
            return False
        z = self.coordinates.unconstrained(state.x)
        slope = self.target.value_and_gradient(state.x, state.setting)[1] * self.coordinates.natural(z)[1]
        if not (steepest := np.abs(slope[free]).max()) > 0:
            return False
        moved = self.coordinates.natural(z - _NEARBY * np.where(free, slope, 0.0) / steepest)[0]
        return grids.breaks_down(self.target, np.where(free, moved, state.x), state.setting)

    def _descend_regridding(self, stage: Stage, state: State) -> Steps:
        """Go on with a new grid for every trial point, which costs some twenty times as much."""
        most = 8 * state.setting.steps

        def setting_at(x: Floats) -> Setting:
            return replace(grids.for_solving(self.target, x, True, min(most, self.most or most)), exact=True)

        def function(x: Floats) -> tuple[float, Floats]:
            try:
                return self.target.value_and_gradient(x, setting_at(x))
            except FAILURES:
                return math.inf, np.full(len(x), np.nan)

        free, limits = self.target.free(stage.free, state.setting), (stage.iterations // 4, _REGRIDDED)
        name = f"{stage.name} on moving grids"
        # Small units, since the optimiser's tolerance is also one on the length of its steps.
        x, basis = diffusion.with_level(state.x, NEGLIGIBLE), _NEARBY * np.eye(free.sum())
        descent = Descent(name, function, self.coordinates, x, free, *limits, basis, deadline=self.deadline)
        yield descent
        return State(descent.x, setting_at(descent.x), descent.value) if descent.value < math.inf else state

    def settled(self, x: Floats) -> State:
        """The state at `x`, with the solver taken as exact."""
        x, setting = diffusion.with_level(x, NEGLIGIBLE), grids.for_solving(self.target, x, own=False)
        x = noise.from_residuals(self.target, x, setting)
        return State(x, setting, self.target.value(x, setting))

    def finish(self, stage: Stage, x: Floats, setting: Setting | None, near: bool) -> Steps:
        """The last stage, repeated until the steps are verified and no Newton step would gain anything.

        `near` says that `x` is all but the optimum already.
        """
        target, solving, state = self.target, stage.objective == "fenrir", None
        may_regrid = self.adaptive and stage.diffusion == "calibrate"
        setting = setting or self._setting(replace(stage, diffusion="exact") if solving else stage, x, None)
        for _ in range(_ROUNDS):
            if (
                may_regrid
                and state is not None
                and state.step_error > grids.BROKEN
                and grids.is_uneven(setting)
            ):
                moved = yield from self._descend_regridding(stage, state)
                x, setting, state = moved.x, moved.setting, None
            before, changed = setting, False
            if solving:
                setting, changed = grids.refined(
                    target, x, before, grids.FINAL_ERROR / 2, stage.diffusion == "exact"
                )
                setting = grids.with_sizes_of(setting, before) if stage.diffusion == "keep" else setting
            if state is not None and state.stationary and not changed:
                break
            x = self._start(stage, x, setting, before)
            known = None if state is None else state.curvature
            x = x if known is None else known.released(x)
            shape = known or self._curvature(stage, x, setting, rough=not near)
            state = yield from self._descend(stage, x, setting, None if shape is None else shape.basis(x))
            x, error = state.x, grids.step_error(target, state.x, setting) if solving else 0.0
            shape = self._moved(shape, state) if near and known is None else None
            state = replace(state, step_error=error, curvature=shape or self._curvature(stage, x, setting))
            if state.stationary and error <= 1:
                break
        assert state is not None
        return state

    def _moved(self, shape: Curvature | None, state: State) -> Curvature | None:
        """The same Hessian at the state's point, if that is too close to be worth measuring again."""
        if (
            shape is None
            or shape.remaining() > _UNMOVED
            or not np.isfinite(shape.standard_errors()[shape.free]).all()
        ):
            return None
        gradient = self.target.value_and_gradient(state.x, state.setting)[1]
        return replace(shape, x=state.x, gradient=np.where(shape.free, gradient, 0.0))

    def _setting(self, stage: Stage, x: Floats, before: Setting | None) -> Setting:
        if stage.diffusion == "keep" and before is not None and before.objective == stage.objective:
            return before
        if stage.objective != "fenrir" or stage.order is not None:
            setting = grids.for_tracking(self.target, x, stage.order, stage.objective, stage.split)
            return grids.with_free_slopes(setting) if stage.free_slopes else setting
        own = stage.diffusion not in ("wiener", "keep", "calibrate")
        setting = grids.for_solving(self.target, x, own, self.most)
        if stage.diffusion == "wiener":
            return grids.with_one_diffusion(setting)
        return replace(setting, exact=stage.diffusion == "exact")

    def _start(self, stage: Stage, x: Floats, setting: Setting, before: Setting | None) -> Floats:
        """Set κ as the stage asks, and the noise to suit it."""
        target = self.target
        if stage.diffusion == "scan":
            x = noise.from_roughness(target, x, setting) if before is None else x
            return diffusion.scanned(target, x, setting)
        if isinstance(stage.diffusion, float):
            x = noise.from_roughness(target, x, setting) if before is None else x
            return diffusion.with_level(x, stage.diffusion)
        if stage.diffusion == "keep":
            return x if before is not None else diffusion.with_level(x, NEGLIGIBLE)
        x = diffusion.with_level(x, NEGLIGIBLE)
        if stage.diffusion == "exact":
            return noise.from_residuals(target, x, setting)
        if not target.free(("diffusion",), setting).any():
            return x
        return (diffusion.calibrated if stage.diffusion == "calibrate" else diffusion.from_wiener)(
            target, x, setting
        )

    def _descend(self, stage: Stage, x: Floats, setting: Setting, basis: Floats | None = None) -> Steps:
        function = partial(self.target.value_and_gradient, setting=setting)
        free = self.target.free(stage.free, setting)
        if not free.any():
            state = State(x, setting, self.target.value(x, setting))
        else:
            limits = stage.iterations, stage.tolerance
            descent = Descent(
                stage.name, function, self.coordinates, x, free, *limits, basis, stage.barrier, self.deadline
            )
            yield descent
            state = State(descent.x, setting, descent.value, exhausted=descent.exhausted)
        if not math.isfinite(state.nll):
            raise grids.UnsolvableError(
                f"the solution or its gradient is not finite when {stage.name!r} starts"
            )
        return state

    def _curvature(self, stage: Stage, x: Floats, setting: Setting, rough: bool = False) -> Curvature | None:
        function = partial(self.target.value_and_gradient, setting=setting)
        return measure_curvature(function, x, self.target.free(stage.free, setting), self.coordinates, rough)
