"""Running independent, seeded jobs here or on every core, with one row in a `Store` for each.

A job's row depends on the job alone, so neither the number of workers nor an interruption changes it.
"""

import hashlib
import multiprocessing
import os
import threading
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fenrir_torch.jobs.store import CUT_SHORT, Store
from fenrir_torch.jobs.table import RunTable, cell
from fenrir_torch.jobs.threads import one_thread, one_thread_each

if TYPE_CHECKING:
    from collections.abc import Generator

    from pandas import DataFrame

from fenrir_torch.jobs.store import Outcome


@dataclass(frozen=True, eq=False)
class Job:
    """`key` names the job in the first columns of its row, and `work()` gives the others.

    `work` must pickle: use `functools.partial` of a module's function, with a seed from `seed_for`.
    """

    key: Mapping[str, str | int | float]
    work: Callable[[], Mapping[str, Any]]


def seed_for(seed: int, *labels: str | int | float) -> int:
    """An independent seed for each list of labels, the same in every process."""
    digest = hashlib.sha256("\0".join(map(str, (seed, *labels))).encode()).digest()
    return int.from_bytes(digest[:8], "big") >> 1


def execute(job: Job) -> Outcome:
    """The job's row. An exception makes its `status` "failed", and warnings go into a column."""
    began = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            outcome = {"status": "ok", "reason": None, **job.work()}
        except Exception as error:
            if type(error).__name__ in CUT_SHORT:
                raise
            outcome = {"status": "failed", "reason": f"{type(error).__name__}: {error}"}
    said = "; ".join(dict.fromkeys(str(warning.message) for warning in caught))
    return {**job.key, **outcome, "seconds": round(time.perf_counter() - began, 3), "warnings": said}


def run_jobs(
    jobs: Sequence[Job], path: Path, *, workers: int | None = None, progress: bool = True
) -> "DataFrame":
    """Run the jobs that have no row at `path` yet, and return all their rows, in the order of the jobs.

    Args:
        workers: processes, of one thread each. None is one for each core, and 1 stays in this process.
        progress: whether to show a progress bar.
    """
    from tqdm.auto import tqdm

    if workers is not None and (type(workers) is not int or workers < 1):
        raise ValueError(f"workers must be a whole number, 1 or more, or null for all cores, got {workers!r}")
    if not jobs or any(job.key.keys() != jobs[0].key.keys() for job in jobs):
        raise ValueError("there must be at least one job, and all keys must have the same names")
    if len({tuple(map(cell, job.key.values())) for job in jobs}) < len(jobs):
        raise ValueError("two jobs have the same key, so their rows could not be told apart")
    table, failed = RunTable(path), 0
    done = sum(table.get(job.key) is not None for job in jobs)
    with tqdm(total=len(jobs), initial=done, unit="run", disable=not progress) as bar:
        for _, row in complete(jobs, table, workers or cores()):
            failed += row["status"] == "failed"
            bar.set_postfix(failed=failed, refresh=False)
            bar.update()
    return table.frame(job.key for job in jobs)


def complete(jobs: Sequence[Job], store: Store, workers: int = 1) -> Iterator[tuple[Job, Outcome]]:
    """Do the jobs that the store lacks, and give each as it is stored."""
    waiting = [job for job in jobs if store.get(job.key) is None]
    count = min(workers, len(waiting))
    with closing(_in_workers(waiting, count) if count > 1 else _here(waiting)) as ended:
        for job, row in ended:
            store.put(job.key, row)
            yield job, row


def cores() -> int:
    """How many this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _here(jobs: Sequence[Job]) -> "Generator[tuple[Job, Outcome]]":
    for job in jobs:
        with one_thread():
            row = execute(job)
        yield job, row


def _in_workers(jobs: Sequence[Job], count: int) -> "Generator[tuple[Job, Outcome]]":
    """Each worker is a pool of its own, so that one that dies takes only its own job with it."""
    waiting = deque(jobs)
    idle = [_worker() for _ in range(count)]
    busy: dict[Future[Outcome], tuple[Job, ProcessPoolExecutor]] = {}
    try:
        while waiting or busy:
            while waiting and idle:
                job, worker = waiting.popleft(), idle.pop()
                with one_thread_each():  # the process starts with its first job
                    busy[worker.submit(execute, job)] = job, worker
            for future in wait(busy, return_when=FIRST_COMPLETED).done:
                job, worker = busy[future]
                try:
                    row = future.result()
                except BrokenProcessPool:
                    row = {**job.key, "status": "failed", "reason": "the worker process died"}
                    worker.shutdown()
                    worker = _worker()
                del busy[future]
                idle.append(worker)
                yield job, row
    finally:
        for worker in (*idle, *(worker for _, worker in busy.values())):
            worker.shutdown(cancel_futures=True)


def _worker() -> ProcessPoolExecutor:
    context = multiprocessing.get_context("spawn")  # forking torch's threads can hang
    return ProcessPoolExecutor(1, context, initializer=_end_with_parent)


def _end_with_parent() -> None:
    """A parent that is killed cannot stop its workers, and nobody would store what they find."""

    def watch() -> None:
        if (parent := multiprocessing.parent_process()) is not None:
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
