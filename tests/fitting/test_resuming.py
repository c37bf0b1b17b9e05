"""A fit that is stopped at any moment goes on from its checkpoint to the same end."""

import gc
import json
import os
import signal
import time
import warnings

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from fenrir_torch import FenrirLikelihood, Param, fit, models
from fenrir_torch.fitting.optimisers.descent import Descent
from fenrir_torch.fitting.search import checkpoint
from fenrir_torch.support import storage

TIMES = np.linspace(0, 10, 16)
EXACT = solve_ivp(lambda t, y: y * (1 - y / 8), (0, 10), [0.2], t_eval=TIMES, rtol=1e-9).y.T
DATA = EXACT + np.random.default_rng(0).normal(0, 0.2, EXACT.shape)


def growth(**options):
    return FenrirLikelihood(models.Logistic(**options))


def path_of(result):
    return [(stage.start, stage.name, len(stage.trace)) for stage in result.stages]


@pytest.fixture
def interrupt_at(monkeypatch):
    closure, calls = Descent.closure, []

    def arm(count):
        def counted(self):
            calls.append(None)
            if len(calls) == count:
                raise KeyboardInterrupt
            return closure(self)

        calls.clear()
        monkeypatch.setattr(Descent, "closure", counted)
        return calls

    return arm


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork and POSIX signals")
def test_twenty_kills_at_random_moments_all_resume_to_the_same_optimum(tmp_path):
    whole, random, stopped = fit(growth(), TIMES, DATA), np.random.default_rng(1), 0
    began = time.perf_counter()
    fit(growth(), TIMES, DATA, checkpoint=tmp_path / "timing.json")
    seconds = time.perf_counter() - began

    for attempt in range(200):
        path = tmp_path / f"{attempt}.json"
        number = (signal.SIGKILL, signal.SIGTERM, signal.SIGKILL, signal.SIGINT)[stopped % 4]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # forking beside idle threads
            child = os.fork()
        if not child:
            status = 1
            try:
                gc.disable()  # a collection would copy every page of the parent
                checkpoint._INTERVAL, checkpoint._SHARE = 0.0, 0.3  # so that kills land in writes too
                signal.signal(signal.SIGINT, signal.default_int_handler)
                fit(growth(), TIMES, DATA, checkpoint=path)
                status = 0
            except SystemExit as stop:
                status = stop.code
            except KeyboardInterrupt:
                status = 130
            finally:
                os._exit(status)
        deadline = time.perf_counter() + 60
        while not path.exists() and time.perf_counter() < deadline:
            time.sleep(0.002)
        time.sleep(random.uniform(0, 1.3 * seconds))
        os.kill(child, number)
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])

        best = json.loads(path.read_bytes(), parse_constant=pytest.fail)
        assert {"r", "K"} <= set(best["parameters"])
        if status == 0:  # the signal came too late
            assert best["nll"] == whole.nll
            seconds *= 0.8
            continue
        assert status in (-number, 128 + number)
        resumed = fit(growth(), TIMES, DATA, checkpoint=path)
        assert resumed.parameters == whole.parameters
        assert (resumed.nll, resumed.message, path_of(resumed)) == (whole.nll, whole.message, path_of(whole))
        if (stopped := stopped + 1) == 20:
            break
    assert stopped == 20


@pytest.mark.parametrize("strategy", ["auto", "paper", "dalton"])
def test_only_the_stage_that_was_cut_is_repeated(tmp_path, interrupt_at, strategy):
    calls, options = interrupt_at(0), {"strategy": strategy, "max_starts": 2}
    whole = fit(growth(), TIMES, DATA, **options)
    interrupt_at(len(calls) - 1)
    with pytest.raises(KeyboardInterrupt):
        fit(growth(), TIMES, DATA, checkpoint=tmp_path / "c.json", **options)
    calls = interrupt_at(0)
    resumed = fit(growth(), TIMES, DATA, checkpoint=tmp_path / "c.json", **options)
    assert (resumed.parameters, path_of(resumed)) == (whole.parameters, path_of(whole))
    assert len(calls) <= sum(len(stage.trace) for stage in whole.stages[-2:])


def test_the_best_point_within_a_stage_is_on_disk(tmp_path, interrupt_at):
    trace = fit(growth(), TIMES, DATA, strategy="local").stages[0].trace
    interrupt_at(4)
    with pytest.raises(KeyboardInterrupt):
        fit(growth(), TIMES, DATA, strategy="local", checkpoint=tmp_path / "c.json")
    assert storage.read_document(tmp_path / "c.json", checkpoint.UNFINISHED)["nll"] == trace[2] < trace[0]


def test_the_interrupted_module_itself_can_go_on(tmp_path, interrupt_at):
    calls, likelihood = interrupt_at(0), growth()
    whole = fit(growth(), TIMES, DATA)
    interrupt_at(len(calls) - 2)
    with pytest.raises(KeyboardInterrupt):
        fit(likelihood, TIMES, DATA, checkpoint=tmp_path / "c.json")
    assert likelihood.prior.K.item() != pytest.approx(10)
    resumed = fit(likelihood, TIMES, DATA, checkpoint=tmp_path / "c.json")
    assert resumed.parameters == pytest.approx(whole.parameters, rel=1e-6)


def test_the_checkpoint_of_another_fit_is_refused_and_kept(tmp_path):
    class Faster(models.Logistic):
        def vector_field(self, t, y):
            return 2 * super().vector_field(t, y)

    path = tmp_path / "c.json"
    fit(growth(), TIMES, DATA, checkpoint=path)
    before = path.read_bytes()
    for what, likelihood, data, options in [
        ("data", growth(), DATA + 1e-9, {}),
        ("seed", growth(), DATA, {"seed": 1}),
        ("strategy", growth(), DATA, {"max_starts": 3}),
        ("model", growth(order=4), DATA, {}),
        ("model", growth(K=Param(10.0, lower=1)), DATA, {}),
        ("start", growth(K=Param(5.0, lower=0)), DATA, {}),
        ("equations", FenrirLikelihood(Faster()), DATA, {}),
    ]:
        with pytest.raises(ValueError, match=f"differs in its {what}"):
            fit(likelihood, TIMES, data, checkpoint=path, **options)
    assert path.read_bytes() == before
    path.write_text("my notes", "utf-8")
    with pytest.raises(ValueError, match="not JSON"):
        fit(growth(), TIMES, DATA, checkpoint=path)


def test_a_stage_that_now_begins_elsewhere_goes_on_from_its_end(tmp_path):
    path = tmp_path / "c.json"
    whole = fit(growth(), TIMES, DATA, strategy="paper", checkpoint=path)
    document = storage.read_document(path, checkpoint.UNFINISHED)
    document["stages"][1]["from"][-1] *= 2
    storage.write_document(path, checkpoint.UNFINISHED, document)
    resumed = fit(growth(), TIMES, DATA, strategy="paper", checkpoint=path)
    assert resumed.stages[0].trace == whole.stages[0].trace
    assert whole.stages[1].trace[0] > whole.stages[1].trace[-1] + 2 > resumed.stages[1].trace[0]
    assert resumed.nll == pytest.approx(whole.nll, abs=0.01)
