"""A search's progress on disk, from which it goes on exactly as if it had not been stopped.

Finished starts are taken as they are. The search is deterministic, so the rest of the way is retraced with
the recorded end of each finished stage in place of a descent. Only the stage that was cut is repeated.
A stage that now begins elsewhere, as under another release, goes on from its recorded end.
"""

import math
import os
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fenrir_torch.fitting.description import Description, alike, assign, settings, slopes
from fenrir_torch.fitting.optimisers.descent import Descent
from fenrir_torch.fitting.result import FitResult
from fenrir_torch.fitting.search.attempts import Search
from fenrir_torch.fitting.search.survey import Round
from fenrir_torch.fitting.strategies import Strategy, as_plain, predecessor
from fenrir_torch.jobs.store import MemoryStore
from fenrir_torch.joint import Likelihood, data_in, runs_in
from fenrir_torch.quantities import read
from fenrir_torch.support.storage import damage_in, digest, read_document, write_document

UNFINISHED = "fenrir_torch checkpoint"

_STRATEGY = "strategy or budget"
_INTERVAL = 0.5  # seconds between writes within a stage,
_SHARE = 0.02  # or longer, if they would take more than this share of the time


class OtherFitError(ValueError):
    """The checkpoint belongs to another model, other data or other settings."""


class Checkpoint:
    """Make it before the `Search`: it may put the likelihood back at its start.

    Its tasks are the starts and the stages. It goes on from the file at `path` if there is one, and else
    from the `earlier` document. Without a path it only keeps the document, for Lightning to save.
    """

    def __init__(
        self,
        path: str | os.PathLike[str] | None,
        likelihood: Likelihood,
        t: Any,
        u: Any,
        strategy: Strategy,
        seed: int,
        priors: Mapping[str, Any] | None = None,
        earlier: dict[str, Any] | None = None,
    ) -> None:
        self.path, self._likelihood, self._due = (
            None if path is None else Path(path).expanduser(),
            likelihood,
            0.0,
        )
        stood = [earlier["left"]] if earlier else []
        self._earlier = earlier = (
            read_document(self.path, UNFINISHED) if self.path and self.path.exists() else earlier
        )
        described, data = Description(likelihood), data_in(likelihood, t, u)
        if earlier is not None and earlier["problem"].get(_STRATEGY) == digest(
            as_plain(predecessor(strategy))
        ):
            strategy = predecessor(strategy)
        self.strategy = strategy  # for the search
        self._start = [own["value"] for own in described.estimates]
        problem = {
            "model": digest(settings(described.runs, described.estimates)),
            "data": digest([[x.tolist() for x in pair] for pair in data]),
            _STRATEGY: digest(as_plain(strategy)),
            "seed": str(seed),
            "priors": digest({name: _distribution(prior) for name, prior in (priors or {}).items()}),
        }
        self._store = MemoryStore(problem, earlier and earlier["problem"])
        self._refuse(self._store.changed())
        if earlier is not None and not all(map(alike, self._start, earlier["start"])):
            # An interrupted fit leaves its best point in the module, and that module may come back.
            back = any(all(map(alike, self._start, left)) for left in (*stood, earlier["left"]))
            self._refuse([] if back else ["start"])
            self._start = earlier["start"]
            for quantity, value in zip(described.quantities, self._start, strict=True):
                assign(quantity, value)
        self._slopes = [
            slopes(run, t) for run, (t, _) in zip(runs_in(likelihood).values(), data, strict=True)
        ]
        if earlier is not None and not all(map(alike, self._slopes, earlier["slopes"])):
            self._refuse(["equations"])
        self._quantities = described.quantities

    def _refuse(self, changed: list[str]) -> None:
        if changed:
            raise OtherFitError(
                f"{self.path} holds the progress of a fit that differs in its {' and '.join(changed)}; "
                "choose another path, or delete it to start afresh"
            )

    def stages(self, search: Search) -> Iterator[Descent]:
        """The descents that are still to be made."""
        self._search, self._spent = search, 0.0
        if (earlier := self._earlier) is not None:
            with damage_in(self.path or Path("the Lightning checkpoint")):
                for number, row in enumerate(earlier["stages"]):
                    self._store.put({"stage": number}, row)
                # A last stage that keeps an attempt's grid and κ needs more than is saved: retrace them all.
                for start, ended in enumerate(
                    [] if search.strategy.final.diffusion == "keep" else earlier["attempts"]
                ):
                    stages = [
                        (row["name"], row["trace"]) for row in earlier["stages"] if row["start"] == start
                    ]
                    search.take({"start": start, "attempt": ended, "stages": stages})
                search.target.calls.update(earlier["calls"])
                self._spent = earlier["seconds"]
        return self._unfinished(search)

    def _next_row(self, rows: list[dict[str, Any]]) -> dict[str, Any] | None:
        """That of the stage after those which the search has begun."""
        number = len(self._search.taken) + len(self._search.history)
        return rows[number] if number < len(rows) else None

    def _unfinished(self, search: Search) -> Iterator[Descent]:
        def charge(row: dict[str, Any] | None) -> dict[str, Any] | None:
            """Count the earlier time against the budget, once that cannot cut the retracing short."""
            if row is None or row["start"] is None:
                search.charge(self._spent)
                self._spent = 0.0
            return row

        rows = list(self._store.numbered("stage"))
        row = charge(self._next_row(rows))
        for number, descent in enumerate(search, len(search.taken)):
            begun = {"start": search.history[-1][0], "name": descent.name, "from": descent.x.tolist()}
            if row is None or any(row[key] != begun[key] for key in ("start", "name")):
                row = charge(None)
            elif alike(row["from"], begun["from"]):
                descent.x, descent.value = np.array(row["x"]), row["value"]
                descent.trace, descent.exhausted = row["trace"], row["exhausted"]
                self._store.put({"stage": number}, row)
                row = charge(self._next_row(rows))
                continue
            else:  # on another grid, so its κ is of no use
                descent.move_to(np.where(search.target.variables.mask("diffusion"), descent.x, row["x"]))
                row = charge(self._next_row(rows))
            self._earlier = None
            yield descent
            ended = {"x": descent.x.tolist(), "value": descent.value, "exhausted": descent.exhausted}
            self._store.put({"stage": number}, begun | ended | {"trace": descent.trace})
            self._store.put({"stage": number + 1}, {})  # what followed on another way is void
            (self.note if isinstance(descent, Round) else self.write)()
        self._earlier = None

    def note(self) -> None:
        """Call it after each evaluation."""
        if time.perf_counter() >= self._due:
            self.write()

    def document(self, result: FitResult | None = None) -> dict[str, Any] | None:
        """All the progress as plain data, if there is any. Give the `result` of a search that has ended."""
        search, left = self._search, [read(quantity).tolist() for quantity in self._quantities]
        if self._earlier is not None:  # that is still ahead of this search
            return self._earlier | {"left": left}
        if (best := self._best()) is None:
            return None
        if result is not None and search.final is not None:
            best |= {"parameters": result.parameters, "nll": result.nll}
        return best | {
            "problem": self._store.fixed,
            "start": self._start,
            "left": left,
            "slopes": self._slopes,
            "seconds": time.perf_counter() - search.budget.began,
            "calls": dict(search.target.calls),
            "attempts": [attempt.plain() for attempt in search.attempts],
            "stages": self._store.numbered("stage"),
        }

    def write(self, result: FitResult | None = None) -> None:
        began = time.perf_counter()
        if self.path is not None and (document := self.document(result)) is not None:
            write_document(self.path, UNFINISHED, document)
            now = time.perf_counter()
            self._due = now + max(_INTERVAL, (now - began) / _SHARE)

    def _best(self) -> dict[str, Any] | None:
        """Stages have objectives of their own, so a start competes with the finished ones in its last."""
        search = self._search
        ended = min(
            (own for own in search.attempts if own.failure is None), key=lambda a: a.nll, default=None
        )
        found = None if ended is None else (ended.x, ended.nll, "best start")
        for index, descent in reversed(search.history):
            if index is not None and index < len(search.attempts):
                break
            if math.isfinite(descent.value):
                route = search.strategy.routes[(index or 0) % len(search.strategy.routes)]
                if (
                    index is None
                    or found is None
                    or (descent.name == route[-1].name and descent.value < found[1])
                ):
                    found = descent.x, descent.value, descent.name
                break
        if found is None:
            return None
        named = search.target.variables.named(found[0])
        named.popitem()  # the level of κ, which means nothing without its grid
        return {"parameters": named, "nll": float(found[1]), "stage": found[2]}


def _distribution(prior: Any) -> Any:
    if not hasattr(prior, "arg_constraints"):
        return np.asarray(prior).tolist() if hasattr(prior, "tolist") else repr(prior)
    names = [name for name in (*prior.arg_constraints, "base_dist") if hasattr(prior, name)]
    return [type(prior).__name__, *(_distribution(getattr(prior, name)) for name in names)]
