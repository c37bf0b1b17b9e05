"""Which tasks a job does: of `shards` jobs, number `shard` takes one task in each round of that many."""

import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from fenrir_torch.jobs.folder import Folder
from fenrir_torch.jobs.runner import Job, complete
from fenrir_torch.jobs.store import Outcome

GATHER = "gather"  # in place of a shard's number
KEYS = ("shard", "shards")

_LISTED = 8


class ShareDone(Exception):
    """Ends an experiment in a job, which has too little to report on."""


@dataclass(frozen=True)
class Gathered:
    """`rows` has the tasks that ended, well or not, in order. `problems` names the failed and missing."""

    rows: list[Outcome]
    missing: list[Mapping[str, Any]]
    problems: list[str]


def warn(problem: str) -> None:
    print(f"warning: {problem}", file=sys.stderr)


def shard_of(task: int, shards: int) -> int:
    """Each round begins one job further on, or with two methods one job would get every slow run."""
    return (task + task // shards) % shards


def check(settings: Mapping[str, Any]) -> None:
    shard, shards = settings["shard"], settings["shards"]
    if type(shards) is not int or shards < 1:
        raise ValueError(f"shards must be a whole number, 1 or more, got {shards!r}")
    if shard is None and shards > 1:
        raise ValueError(f"shards={shards} needs a launcher, such as launcher=joblib, or one job's shard=K")
    if shard not in (None, GATHER) and not (type(shard) is int and 0 <= shard < shards):
        raise ValueError(f"shard must be a whole number below shards={shards}, got {shard!r}")
    if shard not in (None, GATHER) and settings["overwrite"]:
        raise ValueError("jobs cannot overwrite, as each would delete the others' work; choose a new output")


def outcomes(tasks: Sequence[Job], store: Folder, settings: Mapping[str, Any]) -> Gathered:
    """Do what is left of this process's share: every task without a `shard`, and none when gathering.

    Raises:
        ShareDone: in a job.
    """
    check(settings)
    shard, shards = settings["shard"], settings["shards"]
    if shard == GATHER:
        store.check()
        return _collect(tasks, store, shards)
    store.claim(settings)
    own = [task for index, task in enumerate(tasks) if shard in (None, shard_of(index, shards))]
    new = 0
    for task, row in complete(own, store):
        print(f"{_named(task.key)}: {row['reason'] or 'done'} ({row['seconds']:.1f} s)", flush=True)
        new += 1
    if shard is None:
        return _collect(tasks, store, shards)
    raise ShareDone(
        f"Shard {shard} of {shards} has its {len(own)} tasks, {new} of them new. "
        f"When all have ended: fenrir-train experiment=gather output={store.output}"
    )


def _collect(tasks: Sequence[Job], store: Folder, shards: int) -> Gathered:
    found = [store.get(task.key) for task in tasks]
    problems = [
        f"{_named(task.key)} failed in shard {shard_of(index, shards)}: {row['reason']}"
        for index, (task, row) in enumerate(zip(tasks, found, strict=True))
        if row is not None and row["status"] == "failed"
    ]
    if len(problems) > _LISTED:
        problems[_LISTED:] = [f"{len(problems) - _LISTED} more failed; the reasons are in {store.path}"]
    absent = [index for index, row in enumerate(found) if row is None]
    if absent:
        unfinished = ",".join(map(str, sorted({shard_of(index, shards) for index in absent})))
        names = "; ".join(_named(tasks[index].key) for index in absent[:_LISTED])
        problems.append(
            f"{len(absent)} of {len(tasks)} tasks are missing ({names}{'; ...' * (len(absent) > _LISTED)}) "
            f"because shard={unfinished} did not finish; repeat the launch, which does only what is left"
        )
    return Gathered([row for row in found if row], [tasks[index].key for index in absent], problems)


def _named(key: Mapping[str, Any]) -> str:
    return " ".join(f"{name}={value}" for name, value in key.items())
