"""The whole command, run in this process from an empty working directory."""

import dataclasses
import json

import numpy as np
import pytest
import torch

import fenrir_torch
from fenrir_torch.cli import single_fit
from fenrir_torch.experiments import methods

OWN_MODEL = """
import torch
from fenrir_torch import Param
from fenrir_torch import PhysicsPrior

class Decay(PhysicsPrior):
    def __init__(self, rate=None):
        super().__init__(y0=[Param(1.0)])
        self.rate = Param(1.0, lower=0) if rate is None else rate

    def vector_field(self, t, y):
        return -self.rate * y
"""
DECAY = "model=custom model._target_=decay_model.Decay data.path=decay.csv"


@pytest.fixture
def decay(tmp_path):
    t = np.linspace(0, 4, 21)
    u = 3 * np.exp(-0.7 * t) + 0.01 * (-1.0) ** np.arange(21)
    # Mathtext would fail on these names.
    np.savetxt(tmp_path / "decay.csv", np.c_[t, u], delimiter=",", header=r"$\t$,$\cost_{$", comments="")
    (tmp_path / "decay_model.py").write_text(OWN_MODEL, "utf-8")


def load(folder):
    return json.loads((folder / "result.json").read_bytes(), parse_constant=pytest.fail)


def test_without_arguments_it_recovers_lotka_volterra(train, tmp_path):
    status, out, _ = train()
    (folder,) = (tmp_path / "outputs").iterdir()
    result = load(folder)

    assert status == 0
    assert "alpha" in out
    assert [path.name for path in tmp_path.iterdir()] == ["outputs"]
    assert sorted(path.name for path in folder.iterdir()) == [
        "checkpoint.ckpt",
        "fit.png",
        "parameters.csv",
        "report.html",
        "residuals.csv",
        "result.json",
    ]
    assert (folder / "fit.png").read_bytes().startswith(b"\x89PNG")
    assert result["converged"]
    assert result["format_version"] == 1
    for name, truth in {"alpha": 2, "beta": 1, "gamma": 4, "delta": 1, "y0[0]": 5, "y0[1]": 3}.items():
        assert result["parameters"][name] == pytest.approx(truth, rel=0.1)

    likelihood, data, _ = single_fit.prepare(result["config"])
    module = fenrir_torch.FenrirModule(likelihood, data.t, data.u)
    module.load_state_dict(torch.load(folder / "checkpoint.ckpt", weights_only=True)["state_dict"])
    assert likelihood(data.t, data.u).item() == pytest.approx(result["nll"], rel=1e-9)


def test_the_lynx_data_reach_their_optimum_from_generic_starts(train, tmp_path, shared_data):
    (tmp_path / "lynx.csv").write_bytes(shared_data("lynx_hare.csv").read_bytes())
    train("experiment=own_data model=lotka_volterra data.path=lynx.csv data.columns=[hare,lynx] output=fit")
    result = load(tmp_path / "fit")

    assert result["converged"]
    assert result["backend"] == "compiled"
    assert result["observed"] == {"prey": "hare", "predator": "lynx"}
    assert result["nll"] == pytest.approx(115.255, abs=0.05)
    optimum = {
        "alpha": 0.4812,
        "beta": 0.02483,
        "gamma": 0.9260,
        "delta": 0.02753,
        "y0[0]": 34.91,
        "y0[1]": 3.862,
    }
    assert {name: result["parameters"][name] for name in optimum} == pytest.approx(optimum, rel=0.01)


def test_an_own_model_is_fitted_and_a_result_is_replaced_only_on_request(train, tmp_path, decay):
    folder = tmp_path / "fit"
    folder.mkdir()
    assert train(f"{DECAY} output=fit")[0] == 0
    first = load(folder)
    assert first["parameters"]["rate"] == pytest.approx(0.7, rel=0.01)

    status, out, err = train(f"{DECAY} output=fit +model.rate=0.7")
    assert (status, out) == (1, "")
    assert "overwrite=true" in err
    assert load(folder) == first

    assert train(f"{DECAY} output=fit +model.rate=0.7 overwrite=true")[0] == 0
    assert "rate" not in load(folder)["parameters"]


def test_each_job_of_a_sweep_has_its_own_folder(train, tmp_path, decay):
    assert train(f"--multirun {DECAY} solver.order=3,4 output=sweep")[0] == 0
    assert [load(tmp_path / "sweep" / job)["config"]["solver"]["order"] for job in "01"] == [3, 4]


def test_a_fit_that_did_not_converge_says_so(train, tmp_path, decay, monkeypatch):
    def stalled(*args, **kwargs):
        return dataclasses.replace(fenrir_torch.fit(*args, **kwargs), converged=False, message="it stalled")

    monkeypatch.setattr(methods, "fit", stalled)
    assert "did not converge: it stalled" in train(f"{DECAY} output=fit")[2]
    assert load(tmp_path / "fit")["converged"] is False


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("experiment=own_data", "data.path=FILE"),
        ("data.columns=[a,b]", "data.path=FILE"),
        ("data.path=absent.csv", "cannot read absent.csv"),
        ("data.path=data.csv", "say which of the columns 'a', 'b' observe the states prey, predator"),
        ("data.path=data.csv data.columns=[a]", "{prey:COLUMN}"),
        ("data.path=data.csv data.columns=[a,c]", "no column 'c'"),
        ("data.path=data.csv data.columns=[a,a]", "'a' twice"),
        ("data.path=data.csv data.columns=[t,a]", "the time column"),
        ("data.path=data.csv data.columns=[a,false]", 'in quotes: "NO"'),
        ("data.path=data.csv data.columns={fox:a}", "states are prey, predator"),
        ("data.path=data.csv data.columns=[a,b] model.y0=[1,2]", "t0"),
        ("model.alpha.start=-1", "model.alpha: "),
        ("model.alpha.start=null", "model.alpha.start"),
        ("model.alpha=fast", "model.alpha must be a number"),
        ("+model.alpha.min=1", "start, lower and upper"),
        ("model.y0.prey=3", "model.y0.0"),
        ("model.y0=[1,2,3]", "3 initial values"),
        ("model=custom data.path=data.csv", "model._target_ must be a dotted path"),
        ("model=custom model._target_=absent.Model data.path=data.csv", "No module named 'absent'"),
        ("model._target_=fenrir_torch.PhysicsPrior", "model=custom"),
        ("model_file=m.yaml", "data.path=FILE"),
        ("model_file=m.yaml data.path=data.csv", "cannot read m.yaml"),
        ("model_file=data.csv data.path=data.csv", "data.csv, line 1"),
        ("model_file=m.yaml model.alpha=1", "+parameters.NAME"),
        ("+parameters.alpha=1", "model.NAME"),
        ("per_run=[alpha]", "needs data.run"),
        ("doses=[{state:prey,time:1,amount:1}]", "data.path=FILE"),
        ("noise.distribution=poisson", "whole, non-negative values, but 'prey' is"),
        ("noise.distribution=cauchy", "gaussian or lognormal"),
        ("noise.distribution={fox:lognormal}", "one entry for each of prey, predator"),
        ("data.path=data.csv data.columns=[a,b] doses=[{state:fox,time:1,amount:1}]", "doses.0.state"),
        ("data.path=data.csv data.columns=[a,b] doses=[{state:prey,time:1}]", "needs time, amount"),
        ("data.path=data.csv data.columns=[a,b] +inputs.alpha.column=a", "needs column, interpolation"),
        ("data.path=data.csv data.columns={prey:a} data.run=b data.constants={alpa:b}", "mean 'alpha'"),
        ("max_starts=0", "max_starts"),
        ("max_seconds=soon", "max_seconds"),
        ("method=rk max_starts=2", "needs method=fenrir"),
        ("priors={alpa:{distribution:Normal,loc:0,scale:1}}", "mean 'alpha'"),
        ("priors={alpha:{distribution:Normal,loc:0}}", "takes the numbers loc, scale"),
        ("priors={alpha:{distribution:Normal,loc:0,scale:-1}}", "priors.alpha: "),
        ("priors={alpha:{distribution:os.system}}", "must be one of Normal"),
        ("profile=[fox]", "not estimated"),
        ("predict.times=[-1]", "before t0"),
        ("predict.times={first:0,last:1}", "{first, last, count}"),
        ("predict.noise=true", "need predict.times"),
        ("sample.chains=2", "need sample.draws"),
        ("experiment=compare", "two or more"),
        ("experiment=compare fits=[a,b]", "cannot read a"),
        ("experiment=compare fits=[a,b] seed=1", "no effect on a comparison"),
        ("experiment=logistic max_starts=2", "a setting of a single fit"),
        ("experiment=logistic profile=true", "a setting of a single fit"),
        ("solver.order=99", "order"),
        ("backend=fortran", "backend"),
        ("seed=1.5", "seed must be a whole number"),
        ("output=data.csv", "data.csv is a file"),
    ],
)
def test_a_mistake_is_one_line_and_leaves_nothing_behind(train, tmp_path, overrides, message):
    (tmp_path / "data.csv").write_text("t,a,b\n1,2,3\n2,3,4\n", "utf-8")
    status, _, err = train(overrides)
    assert status == 1
    assert err.startswith("error: ")
    assert err.count("\n") == 1
    assert message in err
    assert [path.name for path in tmp_path.iterdir()] == ["data.csv"]
