"""The whole search: attempts along the strategy's routes, then its final stage from the best."""

import copy
import math
import time
from collections import Counter
from collections.abc import Generator, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fenrir_torch.errors import FitError
from fenrir_torch.evaluation.priors import PriorsByName
from fenrir_torch.evaluation.target import ROUNDING
from fenrir_torch.fitting.optimisers.coordinates import Coordinates
from fenrir_torch.fitting.optimisers.descent import Descent
from fenrir_torch.fitting.record import StageRecord
from fenrir_torch.fitting.search import grids, noise
from fenrir_torch.fitting.search.ending import FinalStages
from fenrir_torch.fitting.search.failures import why_failed
from fenrir_torch.fitting.search.matching import matched_start
from fenrir_torch.fitting.search.stages import FAILURES, Stages, State, Steps
from fenrir_torch.fitting.search.starts import random_start
from fenrir_torch.fitting.search.thinning import thinned
from fenrir_torch.fitting.search.timescale import retimed_start
from fenrir_torch.fitting.strategies import Stage, Strategy
from fenrir_torch.joint import Likelihood, runs_in
from fenrir_torch.objective import target_of
from fenrir_torch.quantities import forget
from fenrir_torch.support.arrays import Floats

MISMATCH = 5.0  # nats by which straying from the ODE must predict the data better to count as evidence

_SAME_NLL = 0.1  # two ends are one optimum if their NLLs are this close,
_SAME_PLACE = 0.01  # or all their coordinates z
_SAME_CHAOTIC = 3.0  # nats: an attempt leaves y0 unsettled, on which a chaotic solution hinges
_MIRRORED = 0.1  # in z: ends that fit alike and are further apart are not the same
_TIED = 0.01  # nats: less than the rough grid and tolerance of an attempt can tell apart
_ENOUGH_STEPS = 4096  # for a trial, unless the best one so far needed over a quarter as many
_MOST_GUESSED = 50  # values; a second guess evaluates the model anew for each
_COLLAPSED = 1e-14  # of the data's mean square: where a noise stops that a free κ drives to zero
_MOST_RESTARTED = 200  # values
_CONVINCING = 30  # values for each parameter, beyond which a wrong optimum would show as mismatch


@dataclass(frozen=True, eq=False)
class Attempt:
    """Where one start ended. Apart from `state` it is plain data, so that a search can be resumed."""

    x: Floats
    nll: float = math.inf
    chaotic: bool = False  # it ended with the strategy's stage for chaos
    residuals: noise.Quality = "poor"
    failure: str | None = None
    steps: int = 0  # of its longest grid
    state: State | None = None
    start: int = 0  # which one it is

    def plain(self) -> dict[str, Any]:
        kept = {name: value for name, value in vars(self).items() if name not in ("state", "start")}
        return kept | {"x": self.x.tolist(), "nll": float(self.nll)}


class Search:
    """Iterating over it gives the descents to make; each must be made before asking for the next."""

    def __init__(
        self,
        likelihood: Likelihood,
        t: Any,
        u: Any,
        strategy: Strategy,
        seed: int,
        priors: PriorsByName | None = None,
    ) -> None:
        self.began, self.strategy, self.seed = time.perf_counter(), strategy, seed
        self.deadline = self.began + (strategy.seconds or math.inf)
        forget(*(module for run in runs_in(likelihood).values() for module in (run, run.prior)))
        least = _COLLAPSED if "diffusion" in strategy.final.free else ROUNDING
        self.target = target_of(likelihood, t, u, priors, leveled=True, least=least)
        self.stages = FinalStages(self.target)
        self.explorer = Stages(thinned(self.target) if strategy.thin else self.target, self.deadline)
        self.attempts: list[Attempt] = []
        self.taken: list[StageRecord] = []  # the stages of attempts that were made elsewhere
        self.history: list[tuple[int | None, Descent]] = []  # with its attempt; None in the final stage
        self.latest: State | None = None  # of the last stage that ended
        self.final: State | None = None
        self.last_stage = strategy.final
        self._rescued: dict[Attempt, Attempt] = {}  # to another optimum, by the final stage

    def __iter__(self) -> Iterator[Descent]:
        while not self._enough():
            yield from self.attempt(len(self.attempts))
        failures = [attempt.failure for attempt in self.attempts if attempt.failure]
        for group in self.optima():
            try:
                self.final = yield from self._noted(None, self._finish(self.tied(group)[0]))
                return
            except FAILURES as failure:
                failures.append(str(failure))
        reasons = "; ".join(f"{reason} ({count}×)" for reason, count in Counter(failures).most_common(3))
        if (cause := why_failed(self.target)) is not None:
            raise FitError(f"the fit failed from every start. At the given values, {cause}")
        raise FitError(
            f"the fit failed from every start: {reasons}. The model may need a shorter step; try other "
            "starting values, or bounds that keep it well behaved"
        )

    def attempt(self, index: int) -> Iterator[Descent]:
        """Those of one start."""
        self.attempts.append(replace((yield from self._noted(index, self._attempt(index))), start=index))

    def records(self) -> list[StageRecord]:
        return [*self.taken, *(StageRecord(start, own.name, tuple(own.trace)) for start, own in self.history)]

    def row(self, attempt: Attempt) -> dict[str, Any]:
        """An attempt as plain data, for a `Store`."""
        return {
            "start": attempt.start,
            "status": "ok" if attempt.failure is None else "failed",
            "reason": attempt.failure,
            "attempt": attempt.plain(),
            "stages": [(own.name, own.trace) for own in self.records() if own.start == attempt.start],
        }

    def take(self, row: Mapping[str, Any]) -> None:
        """Count such a row, or that of a task that raised, as one of its own attempts."""
        ended = row.get("attempt") or {"x": self.target.variables.start, "failure": row["reason"]}
        self.attempts.append(Attempt(**ended | {"x": np.array(ended["x"]), "start": row["start"]}))
        self.taken += [StageRecord(row["start"], name, tuple(trace)) for name, trace in row.get("stages", ())]

    def charge(self, seconds: float) -> None:
        """Count time that was spent earlier."""
        self.began -= seconds
        self.deadline = self.explorer.deadline = self.deadline - seconds

    def optima(self) -> list[list[Attempt]]:
        """The attempts that ended, grouped by where, the best first."""
        groups: list[list[Attempt]] = []
        model, place = self.target.variables.mask("model"), self.stages.coordinates.unconstrained
        for attempt in sorted((a for a in self.attempts if a.failure is None), key=lambda a: a.nll):
            for group in groups:
                apart = np.abs(place(attempt.x) - place(group[0].x))[model].max(initial=0.0)
                if (
                    attempt.nll - group[0].nll < (_SAME_CHAOTIC if attempt.chaotic else _SAME_NLL)
                    or apart < _SAME_PLACE
                ):
                    group.append(attempt)
                    break
            else:
                groups.append([attempt])
        return groups

    def tied(self, group: list[Attempt]) -> list[Attempt]:
        """Those as good as the group's best. Of mirror images, the nearest to the given start comes first."""
        place, model = self.stages.coordinates.unconstrained, self.target.variables.mask("model")
        tied = [a for a in self.attempts if a in group and a.nll - group[0].nll < _TIED]
        start = place(self.target.variables.start)[model]
        nearest = min((place(a.x)[model] for a in tied), key=lambda z: float(np.linalg.norm(z - start)))
        return sorted(tied, key=lambda a: bool((np.abs(place(a.x)[model] - nearest) > _MIRRORED).any()))

    def as_ended(self) -> "Search":
        """For the account of it: an attempt that the final stage took to another optimum counts there."""
        ended = copy.copy(self)
        ended.attempts = [self._rescued.get(attempt, attempt) for attempt in self.attempts]
        return ended

    def best_so_far(self) -> State | None:
        """For a search that was cut short: the best attempt, or else the last stage, on all the data."""
        best = next((group[0] for group in self.optima()), None)
        state = self.latest if best is None else best.state
        if (
            state is not None
            and self.explorer.target is self.target
            and not (state.follows_data or state.in_limit)
        ):
            return state
        if (x := best.x if best is not None else None if state is None else state.x) is None:
            return None
        return self.stages.settled(x)

    @cached_property
    def _second_guess(self) -> Floats | None:
        """A start that suits the data, if the given one led nowhere. The scales then allow for both."""
        given, variables = self.attempts[: self.strategy.from_given], self.target.variables
        if any(attempt.residuals != "poor" for attempt in given):
            return None
        if not 0 < variables.mask("model").sum() <= _MOST_GUESSED:
            return None
        origin = self.stages.coordinates.origin
        x = matched_start(self.target, self.stages.coordinates)
        if (x := retimed_start(self.target) if x is None else x) is not None:
            nearer = (np.abs(x - origin) < np.abs(variables.typical - origin)) & (x != origin)
            variables.typical = np.where(nearer, x, variables.typical)
            self.stages.coordinates = self.explorer.coordinates = Coordinates(variables)
        return x

    def _enough(self) -> bool:
        if len(self.attempts) > self.strategy.from_given:
            _ = self._second_guess  # a search that was resumed needs the same scales
        strategy, optima, count = self.strategy, self.optima(), int(self.target.variables.mask("model").sum())
        if len(self.attempts) >= strategy.attempts:
            return True
        if not optima:
            return bool(self.attempts) and time.perf_counter() > self.deadline
        if (
            time.perf_counter() > self.deadline or not 0 < count <= _MOST_RESTARTED
        ):  # a network's optima never agree
            return True
        best = optima[0]
        if best[0].chaotic:
            return len(best) >= 2
        if best[0].residuals != "noise":  # either a wrong optimum, or a wrong model
            least = max(strategy.agree * (4 if best[0].residuals == "poor" else 1), strategy.from_given + 1)
            return len(best) >= strategy.agree and len(self.attempts) >= least
        values = sum(run.count() for run in self.explorer.target.runs)
        return len(best) >= min(strategy.agree, 1 if values >= _CONVINCING * count else 2)

    def _noted(
        self, index: int | None, steps: Generator[Descent, None, Any]
    ) -> Generator[Descent, None, Any]:
        try:
            while True:
                self.history.append((index, next(steps)))
                yield self.history[-1][1]
        except StopIteration as stop:
            return stop.value

    def _attempt(self, index: int) -> Generator[Descent, None, Attempt]:
        strategy, optima, explorer = self.strategy, self.optima(), self.explorer
        start, route = self.target.variables.start, strategy.routes[index % len(strategy.routes)]
        # Following the data can lead away from a good start, so the direct route gets that too.
        if index >= strategy.from_given and not (len(route) == 1 and index == strategy.routes.index(route)):
            random = np.random.default_rng([self.seed, index])
            centre = optima[0][0].x if optima else None
            number, second = index - strategy.from_given, self._second_guess
            start = random_start(self.target.variables, explorer.coordinates, centre, number, random, second)
        states: list[State] = []
        failure = None
        try:
            for stage in route:
                states.append((yield from self._run(stage, states[-1] if states else start)))
        except FAILURES as error:
            failure = str(error)
        attempt = Attempt(start, failure=failure) if failure else self._judged(states[-1])
        followed = [state for state in states if state.follows_data]
        missed = attempt.failure is not None or (followed and attempt.nll > followed[-1].nll + MISMATCH)
        if (
            strategy.chaotic is not None
            and followed
            and missed
            and grids.is_chaotic(explorer.target, followed[-1].x)
        ):
            try:
                state = yield from self._run(replace(strategy.chaotic, tolerance=1e-4), followed[-1])
            except FAILURES:
                return attempt
            if state.nll < attempt.nll and grids.is_chaotic(explorer.target, state.x):
                return Attempt(state.x, state.nll, chaotic=True, state=state)
        return attempt

    def _affordable(self, before: State | Floats) -> int | None:
        """How many steps a trial is worth. Wild values can need any number, but so can the right ones."""
        best = next((group[0] for group in self.optima()), None)
        if best is None or before is self.target.variables.start:
            return None
        promising = isinstance(before, State) and before.nll < best.nll and best.residuals != "noise"
        return max(_ENOUGH_STEPS, 4 * best.steps) * (4 if promising else 1)

    def _run(self, stage: Stage, before: State | Floats) -> Steps:
        self.explorer.most = self._affordable(before)
        if isinstance(before, State):
            self.latest = yield from self.explorer.run(stage, before.x, before.objective)
        else:
            self.latest = yield from self.explorer.run(stage, before, None)
        return self.latest

    def _judged(self, state: State) -> Attempt:
        if self.strategy.attempts == 1 or state.follows_data:
            return Attempt(state.x, state.nll, state=state)
        residuals = noise.quality(state.objective, state.x)
        noiseless = residuals == "noise" and noise.is_noiseless(state.objective, state.x)
        return Attempt(
            state.x,
            noise.noiseless_value(state.objective.target) if noiseless else state.nll,
            residuals=residuals,
            steps=state.steps or state.objective.setting.steps,
            state=state,
        )

    def _finish(self, attempt: Attempt) -> Steps:
        self.last_stage = (self.strategy.chaotic if attempt.chaotic else None) or self.strategy.final
        same_data = self.explorer.target is self.target
        # Otherwise the end depends on the values alone, so a resumed search ends where a whole one does.
        before = (
            attempt.state.objective
            if attempt.state
            and not attempt.state.in_limit
            and same_data
            and self.last_stage.diffusion == "keep"
            else None
        )
        state = yield from self.stages.finish(self.last_stage, attempt.x, before, near=same_data)
        better = yield from self._off_plateau(state)
        moved_on = (
            same_data and attempt.nll - state.nll > MISMATCH and not (state.follows_data or state.noiseless)
        )
        if moved_on or better is not state:
            gain = (attempt.nll if moved_on else state.nll) - better.nll
            residuals = noise.quality(better.objective, better.x)
            self._rescued[attempt] = Attempt(
                better.x, attempt.nll - gain, residuals=residuals, start=attempt.start
            )
        return better

    def _off_plateau(self, state: State) -> Steps:
        """Where the likelihood is nearly flat, a descent may stop far from the optimum, so try elsewhere."""
        if state.curvature is None or state.follows_data or self.strategy.attempts == 1:
            return state
        for way in self.stages.ways_out():
            if time.perf_counter() < self.deadline and (x := (yield from way(state))) is not None:
                with suppress(*FAILURES):
                    other = yield from self.stages.finish(self.last_stage, x, None, near=False)
                    if other.stationary and other.nll < state.nll - _TIED:
                        return other
        return state
