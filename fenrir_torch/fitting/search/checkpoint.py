"""A search's progress on disk, from which it goes on exactly as if it had not been stopped.

Finished starts are taken as they are. The search is deterministic, so the rest of the way is retraced with
the recorded end of each finished stage in place of a run of L-BFGS. Only the stage that was cut is repeated.
"""

import math
import os
import time
from collections.abc import Iterator, Mapping
from dataclasses import asdict
from pathlib import Path
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from fenrir_torch.fitting.description import (
    Description,
    Likelihood,
    alike,
    assign,
    data_in,
    runs_in,
    settings,
    slopes,
)
from fenrir_torch.fitting.strategies import Strategy
from fenrir_torch.support.storage import damage_in, digest, read_document, write_document

if TYPE_CHECKING:
    from fenrir_torch.fitting.optimisers.descent import Descent
    from fenrir_torch.fitting.result import FitResult
    from fenrir_torch.fitting.search.attempts import Search

UNFINISHED = "fenrir_torch checkpoint"

_INTERVAL = 0.5  # seconds between writes within a stage,
_SHARE = 0.02  # or longer, if they would take more than this share of the time


class OtherFitError(ValueError):
    """The checkpoint belongs to another model, other data or other settings."""


class Checkpoint:
    """Make it before the `Search`: it may put the likelihood back at its start."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        likelihood: Likelihood,
        t: Any,
        u: Any,
        strategy: Strategy,
        seed: int,
        priors: Mapping[str, Any] | None = None,
    ) -> None:
        self.path, self._likelihood = Path(path).expanduser(), likelihood
        self._earlier = read_document(self.path, UNFINISHED) if self.path.exists() else None
        self._records: list[dict[str, Any]] = []  # of the finished stages
        self._pending: list[dict[str, Any]] = []  # those still to retrace
        self._due = 0.0
        described, data = Description(likelihood), data_in(likelihood, t, u)
        self._left = self._start = [own["value"] for own in described.estimates]
        self._problem = {
            "model": digest(settings(described.runs, described.estimates)),
            "data": digest([[x.tolist() for x in pair] for pair in data]),
            "strategy or budget": digest(asdict(strategy)),
            "seed": str(seed),
            "priors": digest({name: _distribution(prior) for name, prior in (priors or {}).items()}),
        }
        if self._earlier is not None:
            self._refuse([key for key, own in self._problem.items() if self._earlier["problem"][key] != own])
            if not all(map(alike, self._start, self._earlier["start"])):
                # An interrupted fit leaves its best point in the module, and that module may come back.
                self._refuse([] if all(map(alike, self._start, self._earlier["left"])) else ["start"])
                self._start = self._earlier["start"]
                for quantity, value in zip(described.quantities, self._start, strict=True):
                    assign(quantity, value)
        self._slopes = [
            slopes(run, t) for run, (t, _) in zip(runs_in(likelihood).values(), data, strict=True)
        ]
        if self._earlier is not None and not all(map(alike, self._slopes, self._earlier["slopes"])):
            self._refuse(["equations"])

    def _refuse(self, changed: list[str]) -> None:
        if changed:
            raise OtherFitError(
                f"{self.path} holds the progress of a fit that differs in its {' and '.join(changed)}; "
                "choose another path, or delete it to start afresh"
            )

    def stages(self, search: "Search") -> Iterator["Descent"]:
        """The runs of L-BFGS that are still to be made."""
        self._search = search
        with damage_in(self.path):
            self._pending, spent = self._resume(search)
        return self._unfinished(search, self._pending, spent)

    def _unfinished(
        self, search: "Search", pending: list[dict[str, Any]], spent: float
    ) -> Iterator["Descent"]:
        def charge() -> float:
            """Count the earlier time against the budget, once that cannot cut the retracing short."""
            if any(record["start"] is not None for record in pending):
                return spent
            search.began -= spent
            search.deadline -= spent
            search.explorer.deadline -= spent
            return 0.0

        spent = charge()
        for descent in search:
            record = {"start": search.history[-1][0], "name": descent.name, "from": descent.x.tolist()}
            if pending and _same_stage(pending[0], record):
                _retrace(descent, record := pending.pop(0))
                self._records.append(record)
                spent = charge()
                continue
            pending.clear()
            spent = charge()
            yield descent
            ended = {"x": descent.x.tolist(), "value": descent.value, "exhausted": descent.exhausted}
            self._records.append(record | ended | {"trace": descent.trace})
            self.write()

    def _resume(self, search: "Search") -> tuple[list[dict[str, Any]], float]:
        from fenrir_torch.fitting.search.attempts import Attempt

        if self._earlier is None:
            return [], 0.0
        # A last stage that keeps an attempt's grid and κ needs more of it than is saved: retrace them all.
        if search.strategy.final.diffusion != "keep":
            search.attempts += [
                Attempt(**own | {"x": np.array(own["x"])}) for own in self._earlier["attempts"]
            ]
        stages, done = self._earlier["stages"], range(len(search.attempts))
        self._records = [record for record in stages if record["start"] in done]
        search.history += [(own["start"], cast("Descent", SimpleNamespace(**own))) for own in self._records]
        search.target.calls.update(self._earlier["calls"])
        return stages[len(self._records) :], self._earlier["seconds"]

    def note(self) -> None:
        """Call it after each evaluation."""
        if time.perf_counter() >= self._due:
            self.write()

    def close(self, result: "FitResult | None") -> None:
        """Call it when the fit has left its values in the module."""
        self._left = [own["value"] for own in Description(self._likelihood).estimates]
        self.write(result)

    def write(self, result: "FitResult | None" = None) -> None:
        search, began = self._search, time.perf_counter()
        if (best := self._best()) is None:
            return
        if result is not None and search.final is not None:
            best |= {"parameters": result.parameters, "nll": result.nll}
        content = best | {"problem": self._problem, "start": self._start, "left": self._left}
        if self._earlier is not None and self._pending:  # the file is still ahead of this search
            content = self._earlier | {"left": self._left}
        else:
            content |= {
                "slopes": self._slopes,
                "seconds": began - search.began,
                "calls": dict(search.target.calls),
                "attempts": [
                    {key: x for key, x in vars(own).items() if key != "state"} for own in search.attempts
                ],
                "stages": self._records,
            }
        write_document(self.path, UNFINISHED, content)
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
        return {"parameters": named, "nll": found[1], "stage": found[2]}


def _same_stage(record: dict[str, Any], now: dict[str, Any]) -> bool:
    return all(record[key] == now[key] for key in ("start", "name")) and alike(record["from"], now["from"])


def _retrace(descent: "Descent", record: dict[str, Any]) -> None:
    descent.x, descent.value, descent.trace = np.array(record["x"]), record["value"], record["trace"]
    group = descent.optimizer.param_groups[0]
    descent.optimizer.state[group["params"][0]]["n_iter"] = group["max_iter"] * record["exhausted"]


def _distribution(prior: Any) -> Any:
    if not hasattr(prior, "arg_constraints"):
        return np.asarray(prior).tolist() if hasattr(prior, "tolist") else repr(prior)
    names = [name for name in (*prior.arg_constraints, "base_dist") if hasattr(prior, name)]
    return [type(prior).__name__, *(_distribution(getattr(prior, name)) for name in names)]
