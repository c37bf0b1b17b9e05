"""The runs of a study as tasks, gathered into the table that one process would have written."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from fenrir_torch.jobs import sharing
from fenrir_torch.jobs.runner import Job
from fenrir_torch.jobs.store import Store
from fenrir_torch.jobs.table import RunTable, cell


def fill(path: Path, runs: Sequence[Job], store: Store, settings: Mapping[str, Any]) -> None:
    """Add the jobs' rows to the table at `path`, and raise if some are still missing."""

    def identity(row: Mapping[str, Any]) -> tuple[str, ...]:
        return tuple(cell(row.get(name)) for name in runs[0].key)

    tasks = [Job(run.key, partial(_as_text, run.work)) for run in runs]
    found = sharing.outcomes(tasks, store, settings)
    table = RunTable(path)
    known = {identity(row) for row in table.rows}
    for row in found.rows:
        if identity(row) not in known:
            table.add(row)
    if any(identity(key) not in known for key in found.missing):
        # A summary of the runs that happened to end would flatter the methods that are slow when they fail.
        raise ValueError(f"{found.problems[-1]}. {path} has the others")
    for problem in found.problems[: -1 if found.missing else None]:
        sharing.warn(problem)


def _as_text(work: Callable[[], Mapping[str, Any]]) -> dict[str, str]:
    return {name: cell(value) for name, value in work().items()}
