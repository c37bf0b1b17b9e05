"""Sharing an experiment among jobs and gathering them, with every job in this process."""

import json
import os
from collections import Counter
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import threadpoolctl
import torch

from fenrir_torch import FenrirLikelihood, Param, fit
from fenrir_torch.fitting import apart
from fenrir_torch.fitting.search.attempts import Search
from fenrir_torch.fitting.strategies import resolve
from fenrir_torch.jobs import sharing
from fenrir_torch.jobs.folder import Folder
from fenrir_torch.jobs.runner import Job
from fenrir_torch.models import Logistic

STUDY = "experiment=logistic runs=3"
STARTS = "experiment=starts model=logistic starts=6"


@pytest.fixture
def passing(train):
    def run(overrides):
        status, out, err = train(overrides)
        assert status == 0, err
        return out + err

    return run


def fitted(folder):
    result = json.loads(Path(folder, "result.json").read_bytes())
    return {key: result[key] for key in ("parameters", "standard_errors", "nll", "optima", "starts", "notes")}


def test_a_gathered_study_is_the_study_of_one_process(train, passing):
    passing(f"{STUDY} workers=1 output=whole")
    passing(f"{STUDY} shards=2 shard=1 output=parts")
    status, _, err = train("experiment=gather output=parts")
    assert status == 1
    assert "1 of 3 tasks are missing (method=fenrir run=0) because shard=0 did not finish" in err
    assert not Path("parts/summary.csv").exists()

    passing(f"{STUDY} shards=2 shard=0 output=parts")
    passing("experiment=gather output=parts")
    whole, parts = (
        pd.read_csv(f"{x}/runs.csv", dtype=str).drop(columns="seconds") for x in ("whole", "parts")
    )
    pd.testing.assert_frame_equal(whole, parts.sort_values("run", ignore_index=True))
    for name in ("summary.csv", "logistic.png", "settings.json"):
        assert Path("whole", name).read_bytes() == Path("parts", name).read_bytes()


def test_starts_give_one_fit_however_they_are_shared(passing, monkeypatch):
    passing(f"{STARTS} output=whole")
    passing(f"--multirun {STARTS} shards=3 shard=2,0 output=parts")
    assert "2 of 6 tasks are missing (start=1; start=3) because shard=1" in passing(
        "experiment=gather output=parts"
    )
    early = fitted("parts")
    assert early["starts"] == 4
    assert {k for optimum in early["optima"] for k in optimum["starts"]} == {0, 2, 4, 5}
    assert "missing" in early["notes"][-1]

    next(Path("parts/jobs").glob("start_4-*")).write_text('{"fingerp', "utf-8")
    assert "has its 6 tasks, 3 of them new" in passing(f"{STARTS} shard=0 output=parts")
    monkeypatch.chdir("whole")
    assert "of 6 starts ended here" in passing("experiment=gather output=../parts")
    assert fitted("../parts") == fitted(".")


@pytest.mark.parametrize(("strategy", "count"), [("auto", 2), ("paper", 1)])
def test_separate_starts_end_where_a_search_does(strategy, count):
    t = np.linspace(0.5, 6, 12)
    u = (10 / (1 + 9 * np.exp(-t)) + np.random.default_rng(0).normal(0, 0.1, len(t)))[:, None]

    def likelihood():
        return FenrirLikelihood(Logistic(r=Param(0.7, lower=0), K=Param(8.0, lower=0), y0=[1.0], t0=0))

    expected = fit(likelihood(), t, u, strategy=strategy, max_starts=count)
    search = partial(Search, likelihood(), t, u, resolve(strategy, count), 0)
    rows = [{"seconds": 0} | apart.one_start(search, k) for k in range(expected.starts)]
    result = apart.from_starts(search, json.loads(json.dumps(rows)))
    assert result.parameters == expected.parameters
    assert result.stages == expected.stages


def test_gathered_profiles_are_those_of_one_process(train, passing):
    passing(f"{STARTS} starts=1 profile=[r,K,y] output=fit")
    command = "experiment=profiles fit=fit profile=[r,K,y] shards=2 output=parts"
    passing(f"{command} shard=1")
    status, _, err = train("experiment=gather output=parts")
    assert status == 1
    assert "2 of 3 profiles are done: 1 of 3 tasks are missing (parameter=r)" in err

    passing(f"{command} shard=0")
    passing("experiment=gather output=parts")
    assert Path("parts/profiles.csv").read_bytes() == Path("fit/profiles.csv").read_bytes()
    assert list(pd.read_csv("parts/intervals.csv")["parameter"]) == ["r", "K", "y0[0]"]


def test_a_failed_start_is_named_and_costs_no_other(passing, monkeypatch):
    attempt = apart.one_start
    monkeypatch.setattr(apart, "one_start", lambda new, index: attempt(new, index) if index else 1 / 0)
    assert "start=0 failed in shard 0: ZeroDivisionError" in passing(f"{STARTS} starts=2 output=fit")
    assert fitted("fit")["optima"][0]["starts"] == [1]


def test_jobs_of_other_settings_or_data_are_not_mixed(train, passing):
    Path("data.csv").write_text("t,y\n0,1\n1,2.3\n2,4.6\n3,6.8\n4,8.7\n5,9.4\n", "utf-8")
    command = f"{STARTS} data.path=data.csv shards=6 shard=0 output=fit"
    passing(command)
    assert "were run with other seed" in train(f"{command} seed=1")[2]
    Path("data.csv").write_text("t,y\n0,1\n1,2.3\n2,4.6\n3,6.8\n4,8.7\n5,9.9\n", "utf-8")
    assert "were run with other file contents" in train("experiment=gather output=fit")[2]


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (f"{STUDY} shards=2 shard=2", "shard must be a whole number below shards=2, got 2"),
        (f"{STUDY} shards=0", "shards must be a whole number, 1 or more"),
        (f"{STUDY} shards=2", "shards=2 needs a launcher"),
        (f"{STUDY} shard=0 overwrite=true", "jobs cannot overwrite"),
        (f"{STARTS} method=rk", "only method=fenrir has several starts"),
        (f"{STARTS} starts=0", "starts must be a whole number"),
        ("experiment=profiles", "name the output folder of a fit"),
        ("experiment=profiles fit=fit data.path=x.csv", "data.path=x.csv has no effect on profiles"),
        ("launcher=joblib", "launcher shares out the work of experiment=starts"),
        ("experiment=gather", "no job has written to output=out"),
        ("experiment=gather seed=1", "seed=1 has no effect"),
    ],
)
def test_a_mistake_is_one_line_and_writes_nothing(train, overrides, message):
    status, _, err = train(f"{overrides} output=out")
    assert status == 1
    assert message in err
    assert not Path("out").exists()


def test_a_job_has_one_thread_and_leaves_the_process_as_it_was(tmp_path, monkeypatch):
    def threads():
        pools = [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]
        return {"threads": max(torch.get_num_threads(), *pools), "later": os.environ["NUMBA_NUM_THREADS"]}

    monkeypatch.setitem(os.environ, "NUMBA_NUM_THREADS", "2")
    settings = {"shard": None, "shards": 1}
    with threadpoolctl.threadpool_limits(2):
        (row,) = sharing.outcomes([Job({"k": 0}, threads)], Folder(tmp_path, {}), settings).rows
        assert threads() == {"threads": 2, "later": "2"}
    assert (row["threads"], row["later"]) == (1, "1")


def test_every_shard_gets_its_part_of_each_method():
    counts = Counter((sharing.shard_of(task, 4), task % 2) for task in range(80))
    assert list(counts.values()) == [10] * 8
