"""The whole search: attempts along the strategy's routes, then its final stage from the best."""

import copy
import math
import time
from collections import Counter
from collections.abc import Generator, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from fenrir_torch.errors import FitError
from fenrir_torch.evaluation.columns import changes_of
from fenrir_torch.evaluation.limit import squares
from fenrir_torch.evaluation.priors import PriorsByName
from fenrir_torch.evaluation.target import COLLAPSED, ROUNDING
from fenrir_torch.fitting.optimisers.coordinates import Coordinates
from fenrir_torch.fitting.optimisers.descent import Descent
from fenrir_torch.fitting.record import StageRecord
from fenrir_torch.fitting.search import grids, noise
from fenrir_torch.fitting.search.budget import Budget
from fenrir_torch.fitting.search.ending import FinalStages
from fenrir_torch.fitting.search.ends import CONVINCING, SETTLED, Attempt, grouped, is_determined, unseen
from fenrir_torch.fitting.search.failures import why_failed
from fenrir_torch.fitting.search.kicks import collapse
from fenrir_torch.fitting.search.matching import matched_start
from fenrir_torch.fitting.search.stages import FAILURES, Stages, State, Steps
from fenrir_torch.fitting.search.starts import is_boxed, is_near_best, random_start
from fenrir_torch.fitting.search.survey import Round, Survey
from fenrir_torch.fitting.search.thinning import thinned
from fenrir_torch.fitting.search.timescale import retimed_start
from fenrir_torch.fitting.strategies import Stage, Strategy, for_straying
from fenrir_torch.joint import Likelihood, runs_in
from fenrir_torch.objective import target_of
from fenrir_torch.problem.limit import Squares
from fenrir_torch.process_noise import process_noise_of
from fenrir_torch.quantities import forget
from fenrir_torch.support.arrays import Floats

MISMATCH = 5.0  # nats by which straying from the ODE must predict the data better to count as evidence

_MIRRORED = 0.1  # in z: ends that fit alike and are further apart are not the same
_TIED = 0.01  # nats: less than the rough grid and tolerance of an attempt can tell apart
_ENOUGH_STEPS = 4096  # for a trial, unless the best one so far needed over a quarter as many
_MOST_GUESSED = 50  # values; a second guess evaluates the model anew for each
_MOST_RESTARTED = 200  # values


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
        began, self.seed, self.priors = time.perf_counter(), seed, priors
        forget(*(module for run in runs_in(likelihood).values() for module in (run, run.prior)))
        if strays := any(process_noise_of(run.prior) is not None for run in runs_in(likelihood).values()):
            strategy = for_straying(strategy)
        least = COLLAPSED if strays or "diffusion" in strategy.final.free else ROUNDING
        self.target = target_of(likelihood, t, u, priors, leveled=True, least=least)
        for run in self.target.runs:
            run.check_scale()
        self.stages = FinalStages(self.target)
        self.attempts: list[Attempt] = []
        self.budget = Budget(strategy, self.target, self.attempts, began)
        self.explorer = Stages(thinned(self.target) if strategy.thin else self.target, self.budget.deadline)
        self.taken: list[StageRecord] = []  # the stages of attempts that were made elsewhere
        self.history: list[tuple[int | None, Descent]] = []  # with its attempt; None in the final stage
        self.latest: State | None = None  # of the last stage that ended
        self.final: State | None = None
        self.last_stage = strategy.final
        self.cut_by: str | None = None  # the budget that ended it while it was unsettled
        self._grouped: tuple[list[Attempt], list[list[Attempt]]] = [], []
        self._rescued: dict[Attempt, Attempt] = {}  # to another optimum, by the final stage

    @property
    def strategy(self) -> Strategy:
        return self.budget.strategy

    def __iter__(self) -> Iterator[Descent]:
        while not self._enough():
            yield from self.attempt(len(self.attempts))
        yield from self._surveyed()
        self.stages.deadline = self.budget.final_deadline()
        failures = [attempt.failure for attempt in self.attempts if attempt.failure]
        for group in self.optima()[: self.strategy.attempts]:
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
        first = len(self.history)
        ended = yield from self._noted(index, self._attempt(index))
        work = sum(descent.work for _, descent in self.history[first:])
        self.attempts.append(
            replace(ended, start=index, work=work, independent=not self._is_near_best(index))
        )

    @cached_property
    def _only_totals(self) -> bool:
        """No filter follows those, so every route from one start would be the same, and confirm nothing."""
        return all(changes_of(run.likelihood).all() for run in self.target.runs)

    @property
    def _from_given(self) -> int:
        return min(self.strategy.from_given, 1) if self._only_totals else self.strategy.from_given

    def _is_near_best(self, index: int) -> bool:
        return index >= self._from_given and is_near_best(index - self._from_given) and not self._in_box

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
        self.budget.began -= seconds
        self.explorer.deadline = self.budget.deadline

    def optima(self) -> list[list[Attempt]]:
        """The attempts that ended, grouped by where, the best first."""
        if self._grouped[0] != self.attempts:
            model = self.target.variables.mask("model")
            self._grouped = list(self.attempts), grouped(self.attempts, self.stages.coordinates, model)
        return self._grouped[1]

    def unseen(self) -> float:
        """The chance of a better optimum than any so far; NaN if there is no telling."""
        count = int(self.target.variables.mask("model").sum())
        if not (optima := self.optima()) or self.strategy.work is None or count > _MOST_RESTARTED:
            return math.nan
        return unseen(optima[0], count, self._telling)

    @property
    def _telling(self) -> int:
        """The values in which a wrong optimum would show. Process noise can hide one in any number."""
        return sum(run.count() for run in self.explorer.target.runs if not run.strays)

    def _surveyed(self) -> Iterator[Descent]:
        """Rounds of cheap starts, until a better optimum is unlikely."""
        while self.strategy.work and not (self.optima() and not self.unseen() > SETTLED):
            self._reserve()
            if spent := self.budget.spent(self._is_wide):
                self.cut_by = spent
                return
            if self._survey is None or (
                not self.optima() and len(self.attempts) >= 4 * self.strategy.attempts
            ):
                return
            count = min(Survey.SIZE, (self.strategy.most or 2**62) - (first := len(self.attempts)))
            _ = self._second_guess
            starts = self._survey.starts(self.attempts, self.optima(), count)
            self.history.append((first, own := Round.of(self.explorer, starts, self.attempts)))
            yield own

    @cached_property
    def _survey(self) -> Survey | None:
        """None where the limit sweep does not take the model, or its optima never agree."""
        if not self.strategy.work or not 0 < self.target.variables.mask("model").sum() <= _MOST_RESTARTED:
            return None
        try:
            return Survey.of(self.explorer, self.seed, self.strategy.routes[0][0])
        except FAILURES:
            return None

    @cached_property
    def _in_box(self) -> bool:
        """Whether the bounds say more than the start does, and there is no rhythm to follow from that."""
        return self._is_wide and self._survey is not None and not self._survey.oscillating

    @property
    def _is_wide(self) -> bool:
        return is_boxed(self.target.variables, self.stages.coordinates)

    def _reserve(self) -> None:
        if self.strategy.seconds:
            best = next((group[0] for group in self.optima()), None)
            self.budget.reserve(best, self._survey.sweep_seconds if self._survey else 0.0)
        self.explorer.deadline = self.budget.deadline

    def tied(self, group: list[Attempt]) -> list[Attempt]:
        """Those as good as the group's best. Of mirror images, the nearest to the given start comes first."""
        place, model = self.stages.coordinates.unconstrained, self.target.variables.mask("model")
        tied = sorted((a for a in group if a.nll - group[0].nll < _TIED), key=lambda a: a.start)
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
        given, variables = self.attempts[: self._from_given], self.target.variables
        if self._in_box or any(attempt.residuals != "poor" for attempt in given if not attempt.kind):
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
        """Of the attempts along the routes."""
        if self.attempts and (self._in_box or any(attempt.kind for attempt in self.attempts)):
            return True
        self._reserve()
        if len(self.attempts) > self._from_given:
            _ = self._second_guess  # a search that was resumed needs the same scales
        strategy, optima, count = self.strategy, self.optima(), int(self.target.variables.mask("model").sum())
        if len(self.attempts) >= strategy.attempts:
            return True
        if (
            self.budget.is_opening_over or (self._is_wide and len(self.attempts) >= self._from_given)
        ) and self._survey:
            return True
        if not optima:
            return bool(self.attempts) and time.perf_counter() > self.budget.deadline
        # A network's optima never agree.
        if time.perf_counter() > self.budget.deadline or not 0 < count <= _MOST_RESTARTED:
            return True
        best = optima[0]
        if best[0].chaotic:
            return len(best) >= 2
        if best[0].residuals != "noise":  # either a wrong optimum, or a wrong model
            least = max(
                strategy.agree * (1 if best[0].residuals == "correlated" else 4), self._from_given + 1
            )
            return len(best) >= strategy.agree and len(self.attempts) >= least
        return len(best) >= min(strategy.agree, 1 if self._telling >= CONVINCING * count else 2)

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
        if self._in_box:
            assert self._survey is not None
            start, route = self._survey.drawn(index) if index else start, route[-1:]
        # Following the data can lead away from a good start, so the direct route gets that too.
        elif index >= self._from_given and (
            self._only_totals or not (len(route) == 1 and index == strategy.routes.index(route))
        ):
            random = np.random.default_rng([self.seed, index])
            centre = optima[0][0].x if optima else None
            number, second = index - self._from_given, self._second_guess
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
        if (self.strategy.attempts == 1 and not self.strategy.work) or state.follows_data:
            return Attempt(state.x, state.nll, state=state)
        found = squares(state.objective.target, state.x, state.objective.setting) if state.in_limit else None
        residuals = noise.quality(state.objective, state.x, found)
        noiseless = residuals == "noise" and noise.is_noiseless(state.objective, state.x, found)
        model = self.target.variables.mask("model")
        return Attempt(
            state.x,
            noise.noiseless_value(state.objective.target)
            if noiseless
            else state.nll + collapse(state.objective, state.x, found),
            residuals=residuals,
            steps=state.steps or state.objective.setting.steps,
            state=state,
            determined=not found
            or is_determined(Squares.joined(found), state.x, self.stages.coordinates, model),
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
        self.stages.affordable = self.budget.affords_filter(attempt)
        state = yield from self.stages.finish(self.last_stage, attempt.x, before, near=same_data)
        better = yield from self._off_plateau(state)
        moved_on = (
            same_data
            and attempt.nll - state.nll - collapse(state.objective, state.x) > MISMATCH
            and not (state.follows_data or state.noiseless)
        )
        if moved_on or better is not state:
            gain = (attempt.nll if moved_on else state.nll) - better.nll
            residuals = noise.quality(better.objective, better.x)
            self._rescued[attempt] = replace(
                attempt, x=better.x, nll=attempt.nll - gain, residuals=residuals, state=None
            )
        return better

    def _off_plateau(self, state: State) -> Steps:
        """Where the likelihood is nearly flat, a descent may stop far from the optimum, so try elsewhere."""
        if state.curvature is None or state.follows_data or self.strategy.attempts == 1:
            return state
        for way in self.stages.ways_out(any(attempt.kind for attempt in self.attempts)):
            if time.perf_counter() < self.budget.deadline and (x := (yield from way(state))) is not None:
                with suppress(*FAILURES):
                    other = yield from self.stages.finish(self.last_stage, x, None, near=False)
                    ours, theirs = (own.nll + collapse(own.objective, own.x) for own in (state, other))
                    if other.stationary and theirs < ours - _TIED:
                        return other
        return state
