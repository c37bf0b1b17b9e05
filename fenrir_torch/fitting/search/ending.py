"""The last stage: to convergence on verified steps, and with the curvature there."""

import time
from collections.abc import Callable, Generator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from fenrir_torch.errors import UnsolvableError
from fenrir_torch.evaluation.limit import for_snapshot, sensitivities
from fenrir_torch.fitting.optimisers.curvature import Curvature
from fenrir_torch.fitting.optimisers.descent import Descent
from fenrir_torch.fitting.optimisers.hessian import measure_curvature
from fenrir_torch.fitting.optimisers.lbfgs import QuasiNewton
from fenrir_torch.fitting.search import diffusion, grids, noise
from fenrir_torch.fitting.search.kicks import collapse
from fenrir_torch.fitting.search.stages import FAILURES, Stages, State, Steps, starting_point
from fenrir_torch.fitting.search.timings import timings
from fenrir_torch.fitting.strategies import Stage
from fenrir_torch.objective import Objective
from fenrir_torch.problem.limit import Squares
from fenrir_torch.support.arrays import Floats

_UNMOVED = 1e-5  # nats; a descent that gains less leaves the sensitivities as they were
_ROUNDS = 5
_LOOSE, _VAGUE = 0.3, 10.0  # standard errors, over a value's reach, that mark a valley and a plateau
_APART = 0.05  # nats between the filter and its limit, which no verified steps account for
_GAINED = 1e-3  # nats
_MOST_TIMES = 8
_GAPS = Stage("try another gap", diffusion="exact", iterations=40, tolerance=1e-3)
_BALANCE = Stage("try another balance of the noises", diffusion="exact", iterations=40)
_WALK = Stage("walk along a valley", diffusion="exact", iterations=100, tolerance=1e-5)


class FinalStages(Stages):
    affordable = True  # whether the filter is worth its cost

    def finish(self, stage: Stage, x: Floats, objective: Objective | None, near: bool) -> Steps:
        """On the filter; or in the limit, if that has an optimum which no affordable grid confirms.

        `near` says that `x` is all but the optimum already.
        """
        solve = replace(stage, name="fit the ODE", diffusion="exact", tolerance=1e-5)
        with self.target.variables.at(x):
            swept = any(run.swept and run.system().in_limit(float(run.knots[-1])) for run in self.target.runs)
        rough = any(not own.density.smooth for run in self.target.runs for own in run.noise.families)
        if (
            swept or rough or not (self.affordable or any(not run.own_diffusion for run in self.target.runs))
        ) and (limit := self._limit(solve, x)) is not None:
            return (yield from self._in_limit(stage, limit, x))
        if self.target.strays:
            return self._at_bounds(stage, (yield from self._on_filter(stage, x, None, regrid=False)))
        if not (self.adaptive and stage.diffusion == "calibrate"):
            return (yield from self._on_filter(stage, x, objective, regrid=False))
        if (limit := self._limit(solve, x)) is not None and not near:
            with suppress(UnsolvableError):
                x = (yield from self._descend_in_limit(solve, limit, x)).x
        if limit is None or not all(run.own_diffusion for run in self.target.runs):
            return (yield from self._on_filter(stage, x, objective, regrid=True))
        state = None
        with suppress(UnsolvableError):
            state = yield from self._on_filter(stage, x, objective, regrid=False)
        accurate = state is not None and state.step_error <= grids.TOLERABLE
        if state is not None and accurate and state.stationary and self._is_near_limit(state):
            return state
        try:
            other = yield from self._in_limit(stage, limit, x)
        except UnsolvableError:
            if state is None:
                raise
            return state
        if state is None or not accurate:
            return other
        return (
            other
            if other.stationary and (not state.stationary or abs(other.nll - state.nll) > _APART)
            else state
        )

    def _in_limit(self, stage: Stage, limit: Objective, x: Floats) -> Steps:
        last = Stage(
            stage.name + " in the limit" * (not self.target.strays), diffusion="exact", tolerance=1e-8
        )
        state = yield from self._descend_in_limit(
            last, limit, x, grids.FINAL_ERROR / 5, settled=self.target.strays
        )
        state = self._judged(state, self._curvature(last, state.objective, state.x))
        if (state := self._at_bounds(last, state)).stationary:
            return state
        for timing in timings(self.target, state.x):
            if (corner := timing.on_a_sample(state.x)) is not None:  # the optimum may be in that corner
                held = yield from self._descend(last, state.objective, corner, held=timing.variable)
                sides = (timing.moved(held.x, shift) for shift in (timing.slack, -timing.slack))
                if held.nll < min(
                    state.nll + _GAINED, *(held.objective.value(y) + _GAINED / 10 for y in sides)
                ):
                    return self._judged(
                        replace(held, kinked=True), self._curvature(last, held.objective, held.x)
                    )
        state = yield from self._tried_further(last, state)
        return self._at_bounds(last, state) if self.target.strays else state

    def _at_bounds(self, stage: Stage, state: State) -> State:
        """Right on a bound a model may be all but unsolvable, as with a half-saturation of 0."""
        if (shape := state.curvature) is not None and shape.on_bound.any():
            value = state.objective.value(x := shape.beside_bounds(self.target.variables.vanishing))
            if value < state.nll + _GAINED:
                return self._judged(
                    replace(state, x=x, nll=value), self._curvature(stage, state.objective, x)
                )
        return state

    def _tried_further(self, stage: Stage, state: State) -> Steps:
        """In a sloppy valley the Gauss–Newton matrix lacks curvature, and promises too much."""
        for _ in range(_ROUNDS):
            if (shape := state.curvature) is None or state.stationary:
                break
            x, limits = shape.released(state.x), (stage.iterations // 10, stage.tolerance)
            descent = QuasiNewton(
                stage.name,
                state.objective,
                self.coordinates,
                x,
                shape.free,
                *limits,
                shape.basis(x),
                self.deadline,
            )
            yield descent
            found = yield from self._descend(
                stage, state.objective, descent.x if descent.value < state.nll else state.x
            )
            if time.perf_counter() > self.deadline:
                break
            stalled = state.nll - found.nll < _GAINED / 10 and shape.remaining() < _APART
            state = self._judged(
                replace(found, stalled=stalled), self._curvature(stage, found.objective, found.x)
            )
        return state

    def _is_near_limit(self, state: State) -> bool:
        """Halving the steps does not show everything, such as a κ that is too large for the smallest data."""
        if state.noiseless or state.curvature is None or (parts := state.curvature.squares) is None:
            return True
        value = sum(part.value_and_gradient()[0] for part in parts) - self.target.log_prior(state.x)[0]
        return abs(value - state.nll) < _APART

    def ways_out(
        self, surveyed: bool
    ) -> Sequence[Callable[[State], Generator[Descent, None, Floats | None]]]:
        """Each may give a better start than a state that has a curvature."""
        return (
            *[self._in_other_balance] * self.target.strays,
            self._in_other_gaps,
            *[self._back_from_plateau] * (not surveyed),
            self._along_valley,
        )

    def _looseness(self, state: State) -> Floats:
        assert state.curvature is not None
        variables, errors = self.target.variables, state.curvature.standard_errors()
        return np.where(variables.mask("model") & (errors > 0), errors / self.coordinates.reach(state.x), 0)

    def _in_other_balance(self, state: State) -> Generator[Descent, None, Floats | None]:
        """Either kind of noise may have an optimum at which it accounts for nearly all the scatter."""
        objective, best = state.objective, None
        value = state.nll + collapse(objective, state.x)
        for x in noise.rebalanced(objective, state.x):
            with suppress(*FAILURES):
                for tolerance in (0.1, _GAINED):  # the second has coordinates that suit the end
                    x = (
                        found := (
                            yield from self._descend(replace(_BALANCE, tolerance=tolerance), objective, x)
                        )
                    ).x
                if (own := found.nll + collapse(objective, x)) < value - _APART:
                    value, best = own, x
        return best

    def _back_from_plateau(self, state: State) -> Generator[Descent, None, Floats | None]:
        """A value that overshot to where it no longer matters has no slope to come back by."""
        yield from ()
        x = np.where(self._looseness(state) > _VAGUE, self.target.variables.start, state.x)
        return None if np.allclose(x, state.x, atol=0) else x

    def _along_valley(self, state: State) -> Generator[Descent, None, Floats | None]:
        x, looseness = state.x, self._looseness(state)
        if looseness.max() < _LOOSE or (limit := self._limit(_WALK, x)) is None:
            return None
        # Large values that cancel make a valley too narrow to creep along, so one is led down it.
        held, origin, best = int(looseness.argmax()), self.coordinates.origin, None
        with suppress(UnsolvableError):
            here = Objective.on(
                self.target, for_snapshot(self.target, x, limit.setting, grids.FINAL_ERROR / 50)
            )
            value = here.value(x)
            for _ in range(_ROUNDS):
                x = np.where(np.arange(len(x)) == held, origin + (x - origin) / 3, x)
                if not (found := (yield from self._descend(_WALK, here, x, held=held))).nll < value - _GAINED:
                    break
                x, value, best = found.x, found.nll, found.x
        return best

    def _in_other_gaps(self, state: State) -> Generator[Descent, None, Floats | None]:
        """An estimated time has an optimum of its own in each gap between the data, so the gaps are tried."""
        if not (found := timings(self.target, state.x)):
            return None
        x, value = state.x, state.nll
        for _ in range(_ROUNDS if len(found) > 1 else 1):
            before = value
            for timing in found[:_MOST_TIMES]:
                starts = [*timing.across(x), *timing.across(self.target.variables.start)]
                for start in starts:
                    with suppress(*FAILURES):
                        objective = self._limit(_GAPS, start) or self._objective(_GAPS, start, None)
                        start = starting_point(_GAPS, objective, self.coordinates.off_bounds(start, 1e-3))
                        if (
                            other := (yield from self._descend(_GAPS, objective, start))
                        ).nll < value - _APART:
                            x, value = other.x, other.nll
            if value == before:
                break
        return None if x is state.x else x

    def _on_filter(self, stage: Stage, x: Floats, objective: Objective | None, regrid: bool) -> Steps:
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
            x = x if self.target.strays else starting_point(stage, objective, x)
            known = None if state is None else state.curvature
            x = x if known is None else known.released(x)
            shape = known or self._curvature(stage, objective, x, rough=True)
            state = yield from self._descend(stage, objective, x, None if shape is None else shape.basis(x))
            state = replace(state, x=self.coordinates.symmetric(state.x))
            x, error = state.x, grids.step_error(objective, state.x) if solving else 0.0
            # In a curved valley, the least move changes the Hessian.
            close = shape is not None and shape.squares is not None and shape.remaining() < _UNMOVED
            shape = self._curvature(stage, objective, x, squares=shape.squares if shape and close else None)
            state = self._judged(replace(state, step_error=error), shape)
            if (state.stationary and error <= 1) or time.perf_counter() > self.deadline:
                break
        assert state is not None
        return state

    def _curvature(
        self,
        stage: Stage,
        objective: Objective,
        x: Floats,
        rough: bool = False,
        squares: Sequence[Squares] | None = None,
    ) -> Curvature | None:
        # The limit knows nothing of a κ that is free, or of a filter that follows the data.
        alike = not objective.setting.linear and "diffusion" not in stage.free
        squares = squares or (sensitivities(self.target, x, objective.setting) if alike else None)
        return measure_curvature(objective, x, objective.free(stage.free), self.coordinates, rough, squares)

    def _judged(self, state: State, shape: Curvature | None) -> State:
        if any(not own.density.smooth for run in self.target.runs for own in run.noise.families):
            state = replace(state, kinked=not state.exhausted)
        return replace(state, curvature=shape, noiseless=noise.is_noiseless(state.objective, state.x))
