"""The last stage: to convergence on verified steps, and with the curvature there."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from fenrir_torch.errors import UnsolvableError
from fenrir_torch.evaluation.limit import sensitivities
from fenrir_torch.fitting.optimisers.curvature import Curvature
from fenrir_torch.fitting.optimisers.hessian import measure_curvature
from fenrir_torch.fitting.search import diffusion, grids, noise
from fenrir_torch.fitting.search.stages import Stages, State, Steps, starting_point
from fenrir_torch.fitting.strategies import Stage
from fenrir_torch.objective import Objective
from fenrir_torch.support.arrays import Floats

_UNMOVED = 1e-3  # nats; a descent that gains less leaves the Hessian as it was
_ROUNDS = 5


class FinalStages(Stages):
    def finish(self, stage: Stage, x: Floats, objective: Objective | None, near: bool) -> Steps:
        """On the filter; or in the limit, if that has an optimum which no affordable grid confirms.

        `near` says that `x` is all but the optimum already.
        """
        solve = replace(stage, name="fit the ODE", diffusion="exact", tolerance=1e-5)
        if not (self.adaptive and stage.diffusion == "calibrate"):
            return (yield from self._on_filter(stage, x, objective, near, regrid=False))
        if (limit := self._limit(solve, x)) is not None and not near:
            with suppress(UnsolvableError):
                x, near = (yield from self._descend_in_limit(solve, limit, x)).x, True
        if limit is None or not all(run.own_diffusion for run in self.target.runs):
            return (yield from self._on_filter(stage, x, objective, near, regrid=True))
        state = None
        with suppress(UnsolvableError):
            state = yield from self._on_filter(stage, x, objective, near, regrid=False)
        accurate = state is not None and state.step_error <= grids.TOLERABLE
        if state is not None and accurate and state.stationary:
            return state
        try:
            last = replace(solve, name=f"{stage.name} in the limit", tolerance=1e-8)
            other = yield from self._descend_in_limit(last, limit, x, grids.FINAL_ERROR / 5)
        except UnsolvableError:
            if state is None:
                raise
            return state
        other = self._judged(other, self._curvature(stage, other.objective, other.x))
        return state if state is not None and accurate and not other.stationary else other

    def _on_filter(
        self, stage: Stage, x: Floats, objective: Objective | None, near: bool, regrid: bool
    ) -> Steps:
        """Repeated until the steps are verified and no Newton step would gain anything."""
        solving, state = stage.objective == "fenrir", None
        objective = objective or self._objective(
            replace(stage, diffusion="exact") if solving else stage, x, None
        )
        if stage.diffusion == "keep":
            objective, x = diffusion.handed_back(objective, x)
        for _ in range(_ROUNDS):
            if (
                regrid
                and state is not None
                and state.step_error > grids.BROKEN
                and grids.is_uneven(objective)
            ):
                moved = yield from self._descend_regridding(stage, state)
                x, objective, state = moved.x, moved.objective, None
            before, changed = objective, False
            if solving:
                objective, changed = grids.refined(
                    before, x, grids.FINAL_ERROR / 2, stage.diffusion == "exact"
                )
                objective = grids.with_sizes_of(objective, before) if stage.diffusion == "keep" else objective
            if state is not None and state.stationary and not changed:
                break
            x = starting_point(stage, objective, x)
            known = None if state is None else state.curvature
            x = x if known is None else known.released(x)
            shape = known or self._curvature(stage, objective, x, rough=not near)
            state = yield from self._descend(stage, objective, x, None if shape is None else shape.basis(x))
            x, error = state.x, grids.step_error(objective, state.x) if solving else 0.0
            shape = _moved(shape, state) if near and known is None else None
            state = self._judged(
                replace(state, step_error=error), shape or self._curvature(stage, objective, x)
            )
            if state.stationary and error <= 1:
                break
        assert state is not None
        return state

    def _curvature(
        self, stage: Stage, objective: Objective, x: Floats, rough: bool = False
    ) -> Curvature | None:
        # The limit knows nothing of a κ that is free, or of a filter that follows the data.
        alike = not objective.setting.linear and "diffusion" not in stage.free
        squares = sensitivities(self.target, x, objective.setting) if alike else None
        return measure_curvature(objective, x, objective.free(stage.free), self.coordinates, rough, squares)

    def _judged(self, state: State, shape: Curvature | None) -> State:
        return replace(state, curvature=shape, noiseless=noise.is_noiseless(state.objective, state.x))


def _moved(shape: Curvature | None, state: State) -> Curvature | None:
    """The same Hessian at the state's point, if that is too close to be worth measuring again."""
    if (
        shape is None
        or shape.remaining() > _UNMOVED
        or not np.isfinite(shape.standard_errors()[shape.free]).all()
    ):
        return None
    gradient = state.objective.value_and_gradient(state.x)[1]
    return replace(shape, x=state.x, gradient=np.where(shape.free, gradient, 0.0))
