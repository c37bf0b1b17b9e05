"""A search taken apart, for the jobs of a launcher: each start alone, and the final stage from the best.

The stages run without a `Trainer`, which changes no number and spares every job the import of Lightning.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from fenrir_torch.errors import FitError
from fenrir_torch.fitting.diagnostics.verdict import conclude
from fenrir_torch.fitting.result import FitResult
from fenrir_torch.fitting.search.attempts import Search
from fenrir_torch.objective import Objective

NewSearch = Callable[[], Search]


def _alone(new: NewSearch, index: int) -> Search:
    """It knows no other attempt, so none of its random starts lies near the best so far."""
    search = new()
    for descent in search.attempt(index):
        descent.run()
    return search


def one_start(new: NewSearch, index: int) -> dict[str, Any]:
    """Where it ends, as a row. The likelihood stays at its starting values."""
    search = _alone(new, index)
    return search.row(search.attempts[0]) | {"calls": dict(search.target.calls)}


def from_starts(new: NewSearch, rows: Sequence[Mapping[str, Any]]) -> FitResult:
    """Polish the best of these rows, and leave it in the likelihood."""
    if not rows:
        raise FitError("no start has ended yet")
    search = new()
    search.budget.strategy = replace(search.strategy, attempts=len(rows), most=len(rows))
    for row in rows:
        search.take(row)
        search.target.calls.update(row.get("calls", {}))
        search.charge(row["seconds"])
    if search.strategy.final.diffusion == "keep" and (optima := search.optima()):
        # That stage goes on with the best attempt's grid, which is not plain data.
        best = search.tied(optima[0])[0]
        (again,) = _alone(new, best.start).attempts
        assert again.state is not None
        state = replace(again.state, objective=Objective.on(search.target, again.state.objective.setting))
        search.attempts[search.attempts.index(best)] = replace(again, state=state)
    for descent in search:
        descent.run()
    assert search.final is not None
    return conclude(search, search.final)
