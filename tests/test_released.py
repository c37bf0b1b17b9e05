"""What users saved with the first release opens whole. `fixtures/released/make.py` wrote the files."""

import json
import pickle
import runpy
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch import Trainer

from fenrir_torch import fit
from fenrir_torch.inference import predict, profile
from fenrir_torch.io import load_result

FOLDER = Path(__file__).parent / "fixtures" / "released"
MADE = runpy.run_path(str(FOLDER / "make.py"))
T, U, KINDS = MADE["T"], MADE["U"], ["plain", "dosed", "written", "joint"]


@pytest.fixture
def objects():
    return pickle.loads((FOLDER / "objects.pickle").read_bytes())


@pytest.fixture
def copied(tmp_path, monkeypatch):
    shutil.copytree(FOLDER, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("kind", KINDS)
def test_a_pickled_fit_gives_its_likelihood_and_can_be_fitted_again(objects, kind):
    likelihood, result, t, u = objects["fits"][kind]
    assert likelihood(t, u).item() == pytest.approx(result.nll, abs=1e-6)
    assert "Converged" in str(result)
    assert fit(likelihood, t, u).nll == pytest.approx(result.nll, abs=0.01)


@pytest.mark.parametrize("kind", KINDS)
def test_a_state_dict_loads_strictly(objects, kind):
    likelihood, t, u = MADE["likelihoods"]()[kind]
    likelihood.load_state_dict(torch.load(FOLDER / "state_dicts.pt", weights_only=True)[kind])
    assert likelihood(t, u).item() == pytest.approx(objects["fits"][kind][1].nll, abs=1e-6)


def test_pickled_answers_are_those_of_today(objects):
    likelihood, result, t, u = objects["saved"]
    np.testing.assert_array_equal(objects["table"].u, u.reshape(-1, 1))
    interval = profile(likelihood, t, u, result, "r")["r"].interval
    assert interval == pytest.approx(objects["profile"]["r"].interval, rel=1e-4)
    bands = predict(likelihood, result, [2.5, 12.0]).observed
    np.testing.assert_allclose(bands, objects["prediction"].observed, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:::lightning")
def test_a_pickled_module_trains(objects):
    module = objects["module"]
    Trainer(max_epochs=-1, logger=False, enable_checkpointing=False, enable_progress_bar=False).fit(module)
    assert module.result.nll == pytest.approx(objects["saved"].result.nll, abs=1e-3)


@pytest.mark.parametrize("strategy", ["auto", "paper"])
def test_a_search_goes_on_from_its_checkpoint(copied, strategy):
    path, whole = Path(f"checkpoint_{strategy}.json"), json.loads(Path("whole_fits.json").read_bytes())
    first = json.loads(path.read_bytes())["stages"][0]
    result = fit(MADE["growth"](), T, U, strategy=strategy, checkpoint=path)
    assert result.nll == pytest.approx(whole[strategy]["nll"], abs=1e-3)
    assert result.estimates["K"] == pytest.approx(whole[strategy]["estimates"]["K"], rel=1e-3)
    # It was taken as it is, or it went on from its end.
    assert first["trace"][-1] in (
        result.stages[0].trace[-1],
        pytest.approx(result.stages[0].trace[0], abs=1e-6),
    )


def test_half_done_starts_are_completed_and_gathered(copied, train):
    command = MADE["COMMANDS"]["starts"]
    assert "has its 2 tasks, 0 of them new" in train(f"{command} output=starts")[1]
    assert "has its 2 tasks, 2 of them new" in train(f"{command} shard=1 output=starts")[1]
    assert train("experiment=gather output=starts")[0] == 0
    result = load_result("starts")
    assert (result.starts, result.nll) == (4, pytest.approx(load_result("fit.json").nll, abs=1e-3))


def test_half_done_profiles_are_completed_and_gathered(copied, train):
    command = MADE["COMMANDS"]["profiles"]
    assert "has its 1 tasks, 0 of them new" in train(f"{command} output=profiles")[1]
    assert (
        train(f"{command} shard=1 output=profiles")[0] == train("experiment=gather output=profiles")[0] == 0
    )
    assert list(pd.read_csv("profiles/intervals.csv")["parameter"]) == ["r", "K"]


def test_a_half_done_study_keeps_its_runs(copied, train):
    before = Path("study/runs.csv").read_text("utf-8")
    assert train(f"{MADE['COMMANDS']['study']} runs=3 output=study")[0] == 0
    assert Path("study/runs.csv").read_text("utf-8").startswith(before)

    assert train(f"{MADE['COMMANDS']['sharded_study']} shard=1 output=sharded_study")[0] == 0
    assert train("experiment=gather output=sharded_study")[0] == 0
    whole, parts = (pd.read_csv(f"{x}/runs.csv").set_index("run") for x in ("study", "sharded_study"))
    assert (len(whole), len(parts), parts["seconds"][0]) == (3, 3, 2.79)
