"""A search taken apart: each start alone, and the final stage from the best of them.

The stages run without a `Trainer`, which changes no number and spares every job the import of Lightning.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fenrir_torch import FenrirLikelihood, FitError, FitResult, JointLikelihood
from fenrir_torch.fitting.diagnostics.verdict import conclude
from fenrir_torch.fitting.optimisers.descent import Descent
from fenrir_torch.fitting.result import StageRecord
from fenrir_torch.fitting.search.attempts import Attempt, Search
from fenrir_torch.fitting.strategies import Strategy


class _Alone(Search):
    """It knows no other attempt, so none of its random starts lies near the best so far."""

    def make(self, index: int) -> Attempt:
        def steps() -> Iterator[Descent]:
            self.attempts.append((yield from self._noted(index, self._attempt(index))))

        _descend(steps())
        return self.attempts[0]


@dataclass(frozen=True, eq=False)
class Starts:
    likelihood: FenrirLikelihood | JointLikelihood
    t: Any
    u: Any
    strategy: Strategy
    seed: int

    def __post_init__(self) -> None:
        self._alone()  # a mistake in the settings is an error here, not a failure of every start

    def attempt(self, index: int) -> dict[str, Any]:
        """Where that start ends, as plain data. The likelihood stays at its starting values."""
        search = self._alone()
        attempt = search.make(index)
        if attempt.failure is not None:
            return {"status": "failed", "reason": attempt.failure}
        ended = {name: value for name, value in vars(attempt).items() if name != "state"}
        return {
            "attempt": ended | {"x": attempt.x.tolist()},
            "stages": [(descent.name, descent.trace) for _, descent in search.history],
            "calls": dict(search.target.calls),
        }

    def finish(self, rows: Sequence[Mapping[str, Any]]) -> FitResult:
        """Polish the best of these rows of `attempt`, and leave it in the likelihood."""
        if not rows:
            raise FitError("no start has ended yet")
        search = Search(
            self.likelihood, self.t, self.u, replace(self.strategy, attempts=len(rows)), self.seed
        )
        for row in rows:
            search.target.calls.update(row.get("calls", {}))
            search.attempts.append(
                Attempt(**row["attempt"] | {"x": np.array(row["attempt"]["x"])})
                if row["status"] == "ok"
                else Attempt(search.target.variables.start, failure=row["reason"])
            )
        if self.strategy.final.diffusion == "keep" and (optima := search.optima()):
            # That stage goes on with the best attempt's grid, which is not plain data.
            best = search.attempts.index(optima[0][0])
            search.attempts[best] = self._alone().make(rows[best]["start"])
        _descend(search)
        assert search.final is not None
        result = conclude(search, search.final)
        stages = (StageRecord(row["start"], x[0], tuple(x[1])) for row in rows for x in row.get("stages", ()))
        return replace(
            result,
            seconds=result.seconds + sum(row["seconds"] for row in rows),
            optima=tuple(replace(x, starts=tuple(rows[k]["start"] for k in x.starts)) for x in result.optima),
            stages=(*stages, *result.stages),
        )

    def _alone(self) -> _Alone:
        return _Alone(self.likelihood, self.t, self.u, self.strategy, self.seed)


def _descend(descents: Iterable[Descent]) -> None:
    for descent in descents:
        descent.optimizer.step(descent.closure)
