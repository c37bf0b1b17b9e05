"""Many cheap starts on the limit sweep, in rounds. Those of one round are independent, so threads share them.

A start depends only on the seed, its number and the ends of the rounds before. So neither the number of
threads nor an interruption changes the result.
"""

import copy
import math
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fenrir_torch.compiled.threads import share
from fenrir_torch.evaluation.limit import for_search, squares
from fenrir_torch.evaluation.setting import Setting
from fenrir_torch.fitting.optimisers.descent import Chart, Descent
from fenrir_torch.fitting.optimisers.gauss_newton import Forgiving, GaussNewton
from fenrir_torch.fitting.search import noise
from fenrir_torch.fitting.search.diffusion import with_level
from fenrir_torch.fitting.search.ends import Attempt, is_determined
from fenrir_torch.fitting.search.kicks import collapse
from fenrir_torch.fitting.search.rhythm import Rhythm, turns
from fenrir_torch.fitting.search.stages import FAILURES, HORIZONS, Stages
from fenrir_torch.fitting.search.starts import drawn_start, recombined
from fenrir_torch.fitting.search.timescale import powers_of_time
from fenrir_torch.fitting.strategies import Stage
from fenrir_torch.objective import Objective
from fenrir_torch.problem.limit import Squares
from fenrir_torch.problem.system import NEGLIGIBLE
from fenrir_torch.support.arrays import Floats, Mask

# Of the work. The last three are for data that oscillate.
_SHARES = {"drawn": 1.0, "recombined": 1.0, "lively": 0.8, "followed": 0.3, "lengthened": 0.2}
_ROUGH, _FINE = 1e-5, 1e-7  # the sweep's tolerances
_CLOSE = 2.0  # nats from the best end, within which a start is taken to its optimum
_LEAST_STEPS = 3000
_SCREENED = 100  # draws for one that oscillates
_THREADED = 5e-4  # the work of a sweep, below which threads would only wait for each other

Task = Callable[[], Attempt]


class Survey:
    SIZE = 8

    def __init__(self, stages: Stages, seed: int, following: Stage, setting: Setting) -> None:
        self.stages, self.seed, self.setting, self.rhythm = stages, seed, setting, Rhythm(stages.target)
        self.following = replace(following, iterations=40, tolerance=1e-2)
        self.oscillating = self.rhythm.clear

    @staticmethod
    def of(stages: Stages, seed: int, following: Stage) -> "Survey | None":
        setting = for_search(stages.target, stages.target.variables.start)
        if setting is None:
            return None
        # Elsewhere in the box, the states that start at 0 may stay far smaller.
        parts = tuple(
            replace(part, sizes=None if part.sizes is None else 1e-3 * part.sizes) for part in setting.parts
        )
        return Survey(stages, seed, following, replace(setting, parts=parts))

    @cached_property
    def powers(self) -> Floats | None:
        return powers_of_time(self.stages.target)

    @cached_property
    def sweep_seconds(self) -> float:
        """At the given values. The first of the two sweeps also compiles."""
        try:
            for _ in range(2):
                began = time.perf_counter()
                squares(self.stages.target, self.stages.target.variables.start, self.setting)
        except FAILURES:
            return 0.0
        return time.perf_counter() - began

    def drawn(self, index: int) -> Floats:
        return drawn_start(
            self.stages.target.variables, self.stages.coordinates, np.random.default_rng([self.seed, index])
        )

    def starts(self, attempts: Sequence[Attempt], optima: list[list[Attempt]], count: int) -> list[Task]:
        """Each kind gets its share of the work, but no recombining precedes a round of draws."""
        spent, made = Counter[str](), Counter(own.kind for own in attempts)
        for attempt in attempts:
            spent[attempt.kind] += attempt.work  # type: ignore[assignment]
        kinds = [*_SHARES][: None if self.oscillating else 2]
        kinds = [x for x in kinds if x != "recombined" or (optima and made["drawn"] >= self.SIZE)]
        if any(run.unfollowed for run in self.stages.target.runs) and "followed" in kinds:
            kinds.remove("followed")
        if self.oscillating:
            _ = self.powers  # before any thread asks
        usual = sum(spent.values()) / len(attempts) + 1e-3
        each, tasks = {x: (spent[x] + usual) / (made[x] + 1) for x in kinds}, list[Task]()
        ends = [group[0] for group in optima[:20]]
        for index in range(len(attempts), len(attempts) + count):
            kind = min(kinds, key=lambda x: spent[x] / _SHARES[x])
            spent[kind] += each[kind]  # type: ignore[assignment]
            tasks.append(_Start(self, index, kind, ends).run)
        return tasks


class _Start:
    def __init__(self, survey: Survey, index: int, kind: str, ends: Sequence[Attempt]) -> None:
        self.survey, self.index, self.kind, self.ends, self.work = survey, index, kind, ends, 0.0
        self.stages, self.random = copy.copy(survey.stages), np.random.default_rng([survey.seed, index])
        self.target = self.stages.target = survey.stages.target.changed(calls=Counter())
        self.variables, self.coordinates = self.target.variables, self.stages.coordinates
        self.rival = ends[0].nll if ends else math.inf
        self.stages.most = max(_LEAST_STEPS, 3 * ends[0].steps) if ends else 10 * _LEAST_STEPS
        self.setting = replace(survey.setting, tolerance=_ROUGH, most=self.stages.most)

    def _descend(
        self,
        x: Floats,
        iterations: int,
        setting: Setting | None = None,
        free: Mask | None = None,
        **options: Any,
    ) -> GaussNewton:
        kind = Forgiving if "share" in options else GaussNewton
        free = self.variables.mask("model", "noise") if free is None else free
        objective, x = Objective.on(self.target, setting or self.setting), with_level(x, NEGLIGIBLE)
        tolerance = 1e-3 if setting is None else 1e-5
        descent = kind(
            self.kind,
            objective,
            self.coordinates,
            x,
            free,
            iterations,
            tolerance,
            None,
            self.stages.deadline,
            **options,
        )
        descent.run()
        self.work += descent.work
        return descent

    def _drawn(self) -> Floats:
        return drawn_start(self.variables, self.coordinates, self.random)

    def _recombined(self) -> Floats:
        first, second = (self.ends[min(self.random.geometric(p), len(self.ends)) - 1] for p in (0.4, 0.15))
        self.rival = first.nll
        return recombined(self.variables, self.coordinates, first.x, second.x, self.random)

    def _lively(self) -> Floats:
        """One at which the model oscillates too, and then in step with the data and at their height."""
        rhythm, powers = self.survey.rhythm, self.survey.powers
        for _ in range(_SCREENED):
            curve, work = rhythm.curve(self.target, self.setting, x := self._drawn())
            self.work += work
            if (count := turns(curve)) >= 2 or time.perf_counter() > self.stages.deadline:
                break
        if count >= 2 and powers is not None:
            x, work = rhythm.in_step(self.target, self.setting, x, powers, count)
            self.work += work
        outside = ~Squares.joined(squares(self.target, x, self.setting)).carried  # type: ignore[operator]
        free = outside & self.variables.mask("model", "noise")
        return self._descend(x, 12, free=free).x if free.any() else x

    def _followed(self) -> Floats:
        steps = self.stages.run(self.survey.following, x := self._drawn(), None)
        with suppress(*FAILURES):
            for descent in steps:
                descent.run()
                x, self.work = descent.x, self.work + descent.work + 0.02
        return x

    def _lengthened(self) -> Floats:
        x = self._drawn()
        for part in HORIZONS[:-1]:
            x = self._descend(x, 12, free=self.variables.mask("model"), share=part).x
        return x

    def run(self) -> Attempt:
        try:
            ended = self._ended(getattr(self, f"_{self.kind}")())
        except FAILURES as error:
            ended = Attempt(self.variables.start, failure=str(error))
        with _counting:
            self.survey.stages.target.calls.update(self.target.calls)
        return replace(
            ended,
            start=self.index,
            kind=self.kind,
            independent=self.kind != "recombined",
            work=self.work + 1e-3,
        )

    def _ended(self, x: Floats) -> Attempt:
        if self.target.strays:
            x = self._descend(noise.from_residuals(Objective.on(self.target, self.setting), x), 15).x
        found, best = (
            self._descend(x, 400, rival=self.rival + _CLOSE),
            self.ends[0].nll if self.ends else math.inf,
        )
        if close := found.value < best + _CLOSE:
            found = self._descend(
                found.x,
                400,
                replace(self.setting, tolerance=_FINE, most=4 * self.setting.most),
                rival=best + 0.05,
            )
        if found.value == math.inf:
            return Attempt(x, failure="the solution is not finite, or needs too many steps")
        value = found.value + collapse(found.objective, found.x)
        if not close or value > best:
            return Attempt(found.x, value, steps=found.steps)
        parts, model = squares(self.target, found.x, found.objective.setting), self.variables.mask("model")
        residuals = noise.quality(found.objective, found.x, parts)
        noiseless = residuals == "noise" and noise.is_noiseless(found.objective, found.x, parts)
        return Attempt(
            found.x,
            noise.noiseless_value(self.target) if noiseless else value,
            residuals=residuals,
            steps=found.steps,
            determined=is_determined(Squares.joined(parts), found.x, self.coordinates, model),
        )


_counting = threading.Lock()


class _AllAtOnce(torch.optim.Optimizer):
    def __init__(self, w: Tensor, work: Callable[[Any], None]) -> None:
        super().__init__([w], {})
        self._work = work

    def step(self, closure: Any = None) -> Any:
        self._work(closure)
        return closure()


@dataclass(eq=False)
class Round(Descent):
    """Its optimiser's one step makes the `tasks` that there is time for, and adds them to `attempts`."""

    tasks: Sequence[Task] = field(kw_only=True)
    attempts: list[Attempt] = field(kw_only=True)
    threaded: bool = field(kw_only=True)

    @staticmethod
    def of(stages: Stages, tasks: Sequence[Task], attempts: list[Attempt]) -> "Round":
        target = stages.target
        each = sum(own.work for own in attempts) / max(target.calls.total(), 1) / len(target.runs)
        objective, free = Objective.on(target, Setting(())), target.variables.mask("model")
        start = target.variables.start
        return Round(
            "survey",
            objective,
            stages.coordinates,
            start,
            free,
            1,
            0.0,
            deadline=stages.deadline,
            tasks=tasks,
            attempts=attempts,
            threaded=each > _THREADED,
        )

    def _begin(self, w: Tensor) -> tuple[Chart, Floats, torch.optim.Optimizer]:
        return self.coordinates, self.x, _AllAtOnce(w, self._make)

    def _ran_out(self) -> bool:
        return False

    def closure(self) -> float:
        return self.value

    def _make(self, closure: Callable[[], Any]) -> None:
        ended, caller = dict[int, Attempt](), threading.current_thread()

        def work(indices: Iterator[int]) -> None:
            for k in indices:
                ended[k] = self.tasks[k]()
                if threading.current_thread() is caller:
                    self.value = min(self.value, ended[k].nll)
                    closure()  # which shows progress, and heeds signals
                if time.perf_counter() > self.deadline:
                    return

        share(work, len(self.tasks), 10**6 * self.threaded)
        self.value = math.inf  # the trace is in the order of the starts, whichever thread made them
        for attempt in (ended[k] for k in sorted(ended)):
            self.attempts.append(attempt)
            if attempt.nll < self.value:
                self.x, self.value = attempt.x, attempt.nll
            self.trace.append(self.value)
