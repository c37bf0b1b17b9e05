"""The runner: rows, failures, resumption and workers."""

import os
import subprocess
import sys
import warnings
from functools import partial

import numpy as np
import pytest
import torch

from fenrir_torch.jobs.folder import Folder
from fenrir_torch.jobs.runner import Job, complete, run_jobs, seed_for
from fenrir_torch.jobs.table import RunTable


def draw(seed):
    return {"value": np.random.default_rng(seed).normal(), "threads": torch.get_num_threads()}


def refuse():
    raise ArithmeticError('no, "thanks"\nreally')


def grumble():
    warnings.warn("too coarse", stacklevel=1)
    return {"other": 1}


def interrupt():
    raise KeyboardInterrupt


def draws(count):
    return [Job({"run": run}, partial(draw, seed_for(7, run))) for run in range(count)]


@pytest.fixture
def run(tmp_path):
    return partial(run_jobs, path=tmp_path / "runs.csv", workers=1, progress=False)


def test_seeds_differ_by_seed_and_by_label():
    assert len({seed_for(0), seed_for(1), seed_for(0, 1), seed_for(0, "a", 1), seed_for(0, "a1")}) == 5


def test_a_failure_is_a_row_with_its_reason(run):
    rows = run([Job({"run": "a"}, refuse), Job({"run": "b"}, grumble), *draws(1)])
    assert list(rows["status"]) == ["failed", "ok", "ok"]
    assert rows["reason"][0] == 'ArithmeticError: no, "thanks" really'
    assert rows["warnings"][1] == "too coarse"
    assert rows["value"][2] == pytest.approx(draw(seed_for(7, 0))["value"], rel=1e-12)


def test_an_interrupted_study_keeps_its_rows_and_goes_on(run):
    jobs = draws(4)
    with pytest.raises(KeyboardInterrupt):
        run([*jobs[:2], Job({"run": 2}, interrupt)])
    rows = run([Job({"run": 0}, refuse), Job({"run": 1}, refuse), *jobs[2:]])
    assert list(rows["value"]) == pytest.approx([job.work()["value"] for job in jobs], rel=1e-12)


def test_a_line_cut_short_is_run_again(run, tmp_path):
    whole = run(draws(3))
    path = tmp_path / "runs.csv"
    path.write_bytes(path.read_bytes()[:-12])
    assert run(draws(3))["value"].equals(whole["value"])
    assert len(path.read_text("utf-8").splitlines()) == 4


def test_fewer_jobs_give_only_their_rows_and_lose_none(run, tmp_path):
    run(draws(3))
    assert list(run(draws(2))["run"]) == [0, 1]
    assert len((tmp_path / "runs.csv").read_text("utf-8").splitlines()) == 4


def test_workers_give_the_same_rows_on_one_thread_and_outlive_a_crash(run, tmp_path):
    environment = dict(os.environ)
    rows = run([Job({"run": -1}, partial(os._exit, 1)), *draws(4)], workers=2)
    assert rows["reason"][0] == "the worker process died"
    assert list(rows["value"][1:]) == list(run(draws(4), path=tmp_path / "alone.csv")["value"])
    assert set(rows["threads"][1:]) == {1}
    assert dict(os.environ) == environment


@pytest.mark.parametrize(
    ("jobs", "workers", "message"),
    [(draws(1) * 2, 1, "same key"), ([], 1, "at least one job"), (draws(1), 0, "workers must be")],
)
def test_mistakes_are_refused(run, jobs, workers, message):
    with pytest.raises(ValueError, match=message):
        run(jobs, workers=workers)


def time_out():
    from submitit.core.utils import UncompletedJobError

    raise UncompletedJobError("Job not requeued because: timed-out and not checkpointable.")


@pytest.mark.parametrize("kind", [lambda path: Folder(path, {}), lambda path: RunTable(path / "runs.csv")])
def test_a_task_that_the_time_limit_cut_is_done_again(tmp_path, kind):
    (tmp_path / "jobs").mkdir()
    jobs = draws(3)
    with pytest.raises(RuntimeError, match="timed-out"):
        list(complete([jobs[0], Job(jobs[1].key, time_out), jobs[2]], kind(tmp_path)))
    # The first release stored it as a failure.
    kind(tmp_path).put(
        jobs[2].key, {"run": 2, "status": "failed", "reason": "UncompletedJobError: Job not requeued"}
    )
    assert [job.key["run"] for job, _ in complete(jobs, kind(tmp_path))] == [1, 2]
    assert [kind(tmp_path).get(job.key)["status"] for job in jobs] == ["ok"] * 3
    assert len(RunTable(tmp_path / "runs.csv").rows) in (0, 3)


ENDLESS = """
import sys, time
from pathlib import Path
from fenrir_torch.jobs.runner import Job, run_jobs

def sleep():
    print("begun", flush=True)
    time.sleep(300)

if __name__ == "__main__":
    run_jobs([Job({"run": k}, sleep) for k in range(2)], Path(sys.argv[1]), workers=2, progress=False)
"""


def test_workers_end_with_a_parent_that_is_killed(tmp_path):
    (script := tmp_path / "endless.py").write_text(ENDLESS, "utf-8")
    parent = subprocess.Popen([sys.executable, script, tmp_path / "runs.csv"], stdout=subprocess.PIPE)
    assert b"begun" in parent.stdout.readline()
    parent.kill()
    parent.communicate(timeout=120)  # the pipe stays open while any worker lives
