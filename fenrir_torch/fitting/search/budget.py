"""What a search may spend, and how much of that its final stage gets."""

import math
import time
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property

from fenrir_torch.evaluation.target import Target
from fenrir_torch.fitting.optimisers.hessian import MOST_DIFFERENCED
from fenrir_torch.fitting.search.ends import Attempt
from fenrir_torch.fitting.search.stages import FAILURES
from fenrir_torch.fitting.strategies import Strategy
from fenrir_torch.problem.costs import filter_work
from fenrir_torch.problem.start import read_start

_OPENING = 1 / 6  # of the work, beyond which the routes make no more random starts
_UNBOXED = 1 / 4  # of the work, where there is no wide box to search but only the start's surroundings
_EVALUATIONS = 120
_DIAGNOSIS = 3.0
_CHEAP = 15.0  # the work that the filter is worth at the end of any fit: that of a default search with no box
_RESERVED, _GRACE = 0.15, 2.0  # for the final stage: a share of the seconds at most, and seconds at least
_LAST, _LAST_MOST = 0.04, 0.5  # of the seconds, at least and at most, for ending in the limit
_LAST_SWEEPS = 30  # for its descent
_ACCOUNT_SWEEPS, _ACCOUNT_BINDINGS = 10, 8  # for the curvature and the notes, which follow any deadline


class Budget:
    """`attempts` is the search's own list. The times are those of `time.perf_counter`."""

    def __init__(self, strategy: Strategy, target: Target, attempts: Sequence[Attempt], began: float) -> None:
        self.strategy, self._attempts = strategy, attempts
        self.began, self._reserved, self._account = began, 0.0, 0.0
        self._target, self._sizes = target, list[tuple[int, int, int]]()

    @property
    def deadline(self) -> float:
        """Of the attempts."""
        return self.began + (self.strategy.seconds or math.inf) - self._reserved

    def final_deadline(self) -> float:
        if not (self.strategy.seconds and self.strategy.work):
            return math.inf
        return max(self.began + self.strategy.seconds - self._account, time.perf_counter() + _GRACE)

    @property
    def work(self) -> float:
        return sum(attempt.work for attempt in self._attempts)

    @property
    def is_opening_over(self) -> bool:
        return len(self._attempts) > self.strategy.from_given and self.work > _OPENING * (
            self.strategy.work or math.inf
        )

    def spent(self, boxed: bool) -> str | None:
        """The part that is used up, if any."""
        if len(self._attempts) >= (self.strategy.most or math.inf):
            return "max_starts"
        if self.strategy.seconds is None:
            most = (self.strategy.work or math.inf) * (1.0 if boxed else _UNBOXED)
            return "its default budget" if self.work > most else None
        return "max_seconds" if self._attempts and time.perf_counter() > self.deadline else None

    def _final_work(self, best: Attempt) -> float:
        """About that of ending on the filter: its iterations, and its differences for the Hessian."""
        with self._target.variables.at(best.x):
            for run in self._target.runs[len(self._sizes) :]:
                shape = read_start(run.prior, run.t0)[0].shape
                self._sizes.append((shape[:-1].numel(), shape[-1], run.prior.order))
        each = sum(filter_work(2 * count * best.steps, d, order) for count, d, order in self._sizes)
        return each * (_EVALUATIONS + 2 * len(best.x) * (len(best.x) <= MOST_DIFFERENCED))

    def affords_filter(self, best: Attempt) -> bool:
        most = max(_RESERVED * (self.strategy.seconds or math.inf), _GRACE)
        return self.strategy.work is None or self._final_work(best) <= min(max(self.work, _CHEAP), most)

    @cached_property
    def _binding(self) -> float:
        """About the seconds that it takes to bind all the runs' models anew."""
        began = time.perf_counter()
        with suppress(*FAILURES), self._target.variables.at(self._target.variables.start):
            self._target.runs[0].system()
        return (time.perf_counter() - began) * len(self._target.runs)

    def reserve(self, best: Attempt | None, sweep: float) -> None:
        """Keep back the time for the final stage, given the seconds that one limit sweep takes."""
        if (seconds := self.strategy.seconds) and self.strategy.work:
            wanted = 2 * self._final_work(best) if best and self.affords_filter(best) else 0.0
            self._account = _ACCOUNT_SWEEPS * sweep + _ACCOUNT_BINDINGS * self._binding
            last = min(max(_LAST * seconds, self._account + _LAST_SWEEPS * sweep), _LAST_MOST * seconds)
            self._reserved = last + min(wanted, _RESERVED * seconds)

    def for_diagnosis(self) -> tuple[float, float]:
        """The work that finding the equation at fault may take, and its deadline."""
        if (seconds := self.strategy.seconds) is None:
            return _DIAGNOSIS, math.inf
        return min(_DIAGNOSIS, (self.began + seconds - time.perf_counter()) / 4), self.began + seconds
