"""Each study from its config, at the smallest size."""

import json
import math
import sys

import numpy as np
import pandas as pd
import pytest
from hydra import compose, initialize_config_module
from omegaconf import OmegaConf

from fenrir_torch.cli.app import main
from fenrir_torch.experiments import benchmarks, model_selection
from fenrir_torch.experiments.problem import PaperProblem
from fenrir_torch.io.settings.targets import locate


def configured(*overrides):
    with initialize_config_module("fenrir_torch.configs", version_base="1.3"):
        return compose("config", list(overrides))


@pytest.fixture
def study(tmp_path):
    def run(name, *overrides):
        config = configured(f"experiment={name}", "workers=1", *overrides)
        locate(config.experiment._target_, "experiment")(config, tmp_path)
        return pd.read_csv(tmp_path / "runs.csv"), pd.read_csv(tmp_path / "summary.csv")

    return run


def pictures(folder):
    return {path.stem for path in folder.glob("*.png") if path.read_bytes().startswith(b"\x89PNG")}


def predators(strategy="paper"):
    return PaperProblem(
        OmegaConf.to_container(configured("experiment=benchmarks").problems.lotka_volterra), strategy, "auto"
    )


def test_the_logistic_study_resumes_only_with_its_own_settings(study, tmp_path):
    first, _ = study("logistic")
    assert first["r"][0] == pytest.approx(3, rel=0.1)
    assert pictures(tmp_path) == {"logistic"}
    assert study("logistic", "runs=2")[0][:1].equals(first)
    with pytest.raises(FileExistsError, match="other settings of strategy"):
        study("logistic", "strategy=auto")
    again, _ = study("logistic", "strategy=auto", "overwrite=true")
    assert list(again["r"]) == pytest.approx([first["r"][0]], rel=0.02)


def test_the_benchmarks_fit_both_systems(study, tmp_path):
    rows, summary = study("benchmarks", "runs=1", "methods=[fenrir]")
    assert list(rows["status"]) == ["ok"] * 4
    assert summary["lost"].sum() <= 1
    assert pictures(tmp_path) == {"trmse", "trajectories", "parameter_errors"}


def test_model_selection_prefers_the_truth_to_rivals_that_fit(study):
    rows, summary = study("model_selection", "runs=1")
    assert list(summary["wins"]) == [1, 0, 0, 0]
    assert rows["nll"].max() < 100


def test_the_epidemic_is_fitted_from_two_of_its_states(study, tmp_path):
    rows, _ = study("seir", "runs=1", "methods=[fenrir]")
    assert rows["lam"][0] == pytest.approx(1 / 21, rel=0.1)
    assert pictures(tmp_path) == {"seir_fit", "seir_errors"}


def test_the_pendulum_is_recovered_from_far_off(study, tmp_path):
    rows, _ = study("pendulum", "runs=2", "sweep.last=7", "landscape.points=3", "methods=[fenrir]")
    assert list(rows["start"]) == [5, 0.01, 7]
    assert list(rows["length"]) == pytest.approx([1, 1, 1], rel=0.01)
    assert pictures(tmp_path) == {"pendulum_example", "pendulum_landscape", "pendulum_sweep"}


def test_every_strategy_gets_the_same_start():
    data = predators().data(3)
    first, second = (predators(strategy).likelihood(data, 3).prior for strategy in ("paper", "auto"))
    assert first.alpha == second.alpha != predators().likelihood(data, 4).prior.alpha
    assert first.y0.tolist() == pytest.approx(data.u[0])


def test_the_trajectory_error_is_a_norm_over_states_and_a_mean_over_times():
    problem = predators()
    assert problem.trajectory_error(problem.truth) < 1e-6
    still = problem.truth | dict.fromkeys(("alpha", "beta", "gamma", "delta"), 0.0)
    assert problem.trajectory_error(still) == pytest.approx(
        np.linalg.norm(problem.exact.u - [5, 3]) / 21**0.5
    )
    assert problem.trajectory_error(still | {"alpha": 1e3}) == math.inf


def test_a_failed_run_is_lost_and_wins_nothing():
    common = {"status": ["ok", "failed"], "seconds": 1.0}
    rows = pd.DataFrame(
        {"problem": "p", "noise": "n", "method": "m", "run": [0, 1], "trmse": [0.1, None]} | common
    )
    assert benchmarks.summarise(rows, {("p", "n"): predators()})["lost"][0] == 1
    rows = pd.DataFrame({"model": "M11", "run": [0, 1], "nll": [5.0, None]} | common)
    assert model_selection.summarise(rows)["wins"][0] == 1


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("runs=0", "runs must be a whole number"),
        ("workers=all", "workers must be a whole number"),
        ("methods=[odin]", "methods for this study are fenrir, rk"),
        ("method=rk", "setting of a single fit"),
        ("problem.starts.lam.draw=normal", "draw must be one of"),
    ],
)
def test_a_mistake_is_one_line_and_leaves_no_folder(override, message, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["train", "experiment=seir", f"output={tmp_path / 'out'}", override])
    with pytest.raises(SystemExit):
        main()
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("method", ["rk", "odin"])
def test_a_baseline_can_make_a_single_fit(method, tmp_path):
    config = configured("model=logistic", f"method={method}")
    locate(config.experiment._target_, "experiment")(config, tmp_path)
    assert json.loads((tmp_path / "result.json").read_text("utf-8"))["parameters"]["r"] == pytest.approx(
        3, rel=0.2
    )
    assert pictures(tmp_path) == {"fit"}
