"""Model files, runs, doses, inputs and kinds of noise, from the command line."""

import copy
import json
import pickle
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from hydra import compose, initialize_config_module
from omegaconf import OmegaConf
from scipy.optimize import least_squares

from fenrir_torch.io import load_fit, read_table
from fenrir_torch.io.settings.preparation import prepare

EXAMPLES = Path(__file__).parents[2] / "examples"
THEOPH = "model_file=theophylline.yaml data.path=Theoph.csv data.constants={dose:Dose}"
SCALED = """
import torch
from fenrir_torch import Dose
from fenrir_torch import Param
from fenrir_torch import PhysicsPrior

class Scaled(PhysicsPrior):
    state_names, observable_names = ("x",), ("signal", "undefined")

    def __init__(self):
        super().__init__(y0=[1.0])
        self.rate, self.scale = 0.0, Param(2.0)

    def vector_field(self, t, y):
        return -self.rate * y

    def scheduled_doses(self):
        return [Dose(1.0, 1.0)]

    def observable(self, t, y):
        return torch.cat([self.scale * y + self.rate, (y - y) / (y - y)], -1)
"""


@pytest.fixture
def fitted(train, tmp_path):
    shutil.copytree(EXAMPLES, tmp_path, dirs_exist_ok=True)

    def run(overrides):
        status, out, err = train(f"{overrides} output=fit overwrite=true")
        assert status == 0, err
        result = json.loads((tmp_path / "fit" / "result.json").read_bytes())
        assert result["converged"]
        assert result["backend"] == "compiled"
        if "own" not in result["model"]["runs"][0]["origin"]:
            saved = load_fit(tmp_path / "fit")
            assert saved.likelihood(saved.t, saved.u).item() == pytest.approx(result["nll"], abs=1e-6)
        assert "failed" not in err
        return result | {"out": out}

    return run


@pytest.fixture
def prepared(train):
    def run(table, overrides):
        Path("data.csv").write_text(table, "utf-8")
        words = ["experiment=own_data", "data.path=data.csv", *overrides.split()]
        with initialize_config_module("fenrir_torch.configs", version_base="1.3"):
            return prepare(OmegaConf.to_container(compose("config", words), resolve=True))[:2]

    return run


@pytest.fixture
def reference(shared_data, tmp_path):
    for name in ("as_found/Theoph.csv", "as_found/hudson-bay-lynx-hare.csv", "lynx_hare.csv"):
        (tmp_path / Path(name).name).write_bytes(shared_data(name).read_bytes())
    fits = json.loads((shared_data("theoph.csv").parents[1] / "reference/real_fits.json").read_bytes())
    return {fit["name"]: fit for fit in fits}


def estimates(result, names):
    return {name: result["parameters"][name] for name in names}


def test_one_theophylline_subject_matches_the_reference(fitted, reference):
    result, wanted = fitted(THEOPH + " data.where={Subject:1} +parameters.dose=1"), reference["theoph"]
    assert estimates(result, wanted["optimum"]) == pytest.approx(wanted["optimum"], rel=1e-3)
    assert result["nll"] == pytest.approx(wanted["nll"], abs=0.01)
    assert result["model_source"] == (EXAMPLES / "theophylline.yaml").read_text("utf-8")
    assert "kept 11 of 132 rows" in result["out"]
    assert "dose from column 'Dose': 4.02" in result["out"]


@pytest.mark.parametrize("per_run", [(), ("ka", "Cl")])
def test_all_subjects_agree_with_scipy_on_the_closed_form(fitted, reference, monkeypatch, per_run):
    monkeypatch.setattr("fenrir_torch.plots.curves.MOST_PANELS", 2)  # drawing takes longer than fitting
    result = fitted(f"{THEOPH} data.run=Subject per_run=[{','.join(per_run)}]")
    runs = read_table("Theoph.csv", columns="conc", run="Subject", constants="Dose").runs
    names = {run: [f"{x}[{run}]" if x in per_run else x for x in ("ke", "ka", "Cl")] for run in runs}
    labels = sorted({label for own in names.values() for label in own})

    def residuals(logs):
        values, parts = dict(zip(labels, np.exp(logs), strict=True)), []
        for run, x in runs.items():
            ke, ka, clearance = map(values.get, names[run])
            shape = (np.exp(-ke * x.t) - np.exp(-ka * x.t)) / (ka - ke)
            parts.append(x.constants["Dose"] * ke * ka / clearance * shape - x.u[:, 0])
        return np.concatenate(parts)

    start = np.log([{"ke": 0.08, "ka": 1.5, "Cl": 0.04}[label[:2]] for label in labels])
    wanted = np.exp(least_squares(residuals, start, xtol=1e-12, ftol=1e-12).x)
    assert list(estimates(result, labels).values()) == pytest.approx(wanted, rel=2e-3)
    assert result["runs"]["2"] == {"dose": 4.4}


def test_lynx_and_hare_with_log_normal_noise(fitted, reference):
    result = fitted("model_file=predator_prey.yaml data.path=lynx_hare.csv noise.distribution=lognormal")
    wanted = reference["lynx_hare"]["lognormal_optimum"]
    assert estimates(result, wanted) == pytest.approx(wanted, rel=0.02)


def test_calendar_years_give_the_rates_of_the_clean_file(fitted, reference):
    result = fitted("model_file=predator_prey.yaml data.path=hudson-bay-lynx-hare.csv")
    wanted = reference["lynx_hare"]["optimum"]
    assert estimates(result, wanted) == pytest.approx(wanted, rel=1e-3)
    assert (result["t0"], result["observed"]) == (1900, {"hare": "Hare", "lynx": "Lynx"})


def test_a_dose_is_estimated_for_a_ready_made_model_from_known_errors(fitted):
    t = np.linspace(0, 4, 9)
    before = 1 / (1 + 9 * np.exp(-t))
    u = np.where(t < 2, before, 1 / (1 + (1 / (before[4] + 0.3) - 1) * np.exp(2 - t)))
    np.savetxt("d.csv", np.c_[t, u, 0.01 + 0 * t], delimiter=";", header="t;y;sd", comments="")
    result = fitted(
        "model=logistic model.K=1 data.path=d.csv noise.std_columns=sd doses={time:2,amount:{start:0.1}}"
    )
    assert result["parameters"] == pytest.approx({"y0[0]": 0.1, "r": 1, "dose_0": 0.3}, rel=1e-3)
    assert result["nll"] == pytest.approx(9 * np.log(0.01 * np.sqrt(2 * np.pi)), abs=1e-3)


def test_each_run_has_its_own_constants_dose_input_errors_and_start(prepared):
    table = "id,t,y,sd,cap,mg,rate\na,0,1,.1,5,2,0\na,2,2,.2,5,2,0\n"
    table += "b,0,3,.3,1e12,4,0\nb,1,4,.4,,,1\nb,2,5,.5,,,\n"
    joint, data = prepared(
        table,
        "model=logistic data.run=id data.constants={K:cap,given:mg} per_run=[y] noise.std_columns={y:sd} "
        "doses=[{time:0.5,amount:given}] inputs={r:{column:rate,interpolation:previous}} switches=[1.5]",
    )
    assert joint["a"].prior([0, 2]).mean[:, 0].tolist() == pytest.approx([1, 3])
    assert joint["b"].prior([0, 2]).mean[:, 0].tolist() == pytest.approx([3, 7 * np.e])
    assert joint["b"].point_var[:, 0].tolist() == pytest.approx([0.09, 0.16, 0.25])
    assert joint["b"].prior.switches == (1.5,)
    assert len(list(joint.parameters())) == 2
    assert joint(*data.arguments()).isfinite()


def test_constants_fix_initial_values(prepared):
    table = "id,t,prey,first\na,0,1,7\na,1,2,7\nb,0,3,8\nb,1,4,8\n"
    joint, _ = prepared(table, "data.run=id data.constants={predator:first}")
    assert joint["b"].prior.initial_value().tolist() == pytest.approx([2, 8])
    shutil.copy(EXAMPLES / "predator_prey.yaml", ".")
    joint, _ = prepared(
        table,
        "model_file=predator_prey.yaml data.run=id data.columns={hare:prey} data.constants={lynx:first} "
        "per_run=y0 parameters={alpha:2,beta:{start:0.3},hare0:{upper:100}}",
    )
    assert joint["a"].prior.initial_value().tolist() == pytest.approx([1, 7])
    assert joint["b"].prior.initial_value().tolist() == pytest.approx([3, 8])
    assert (joint["b"].prior.alpha, joint["b"].prior.beta.item()) == pytest.approx((2, 0.3))


def test_a_class_keeps_its_observables_and_doses_beside_added_ones(prepared):
    Path("decay_model.py").write_text(SCALED, "utf-8")
    Path("rate.csv").write_text("t,k\n0,0\n2,1\n", "utf-8")
    likelihood, data = prepared(
        "t,x,Signal\n0,1,2\n3,1,2\n",
        "model=custom model._target_=decay_model.Scaled doses={time:0,every:2,count:2,amount:3} "
        "inputs={rate:{path:rate.csv,column:k,interpolation:previous}} noise.distribution={x:lognormal}",
    )
    seen = likelihood.observe(data.t, likelihood.prior(data.t).mean).detach()
    np.testing.assert_allclose(seen, [[8, 4], [16 / np.e + 1, 8 / np.e]], rtol=1e-6)
    assert likelihood.noise == ("gaussian", "lognormal")
    assert likelihood.noise_var.shape == (2,)
    assert type(likelihood.prior) is sys.modules["decay_model"].Scaled
    nll = likelihood(data.t, data.u)
    twins = pickle.loads(pickle.dumps(likelihood)), copy.deepcopy(likelihood)
    likelihood.prior.dose_0 = 1.0
    assert nll.isfinite() and [twin(data.t, data.u) for twin in twins] == [nll, nll]
    assert likelihood(data.t, data.u) != nll


def test_the_options_of_the_reader_are_settings_and_its_advice_names_them(prepared):
    table = "day;prey;predator\n03/04/2020;1,5;<LOD\n04/04/2020;2,5;3\n"
    with pytest.raises(ValueError, match=r"data\.date_format="):
        prepared(table, "")
    options = "data.date_format=%d/%m/%Y data.missing=['<LOD'] data.time_unit=hours noise.per_column=true"
    likelihood, data = prepared(table, options)
    np.testing.assert_equal(np.c_[data.t, data.u], [[0, 1.5, np.nan], [24, 2.5, 3]])
    assert likelihood.noise_var.shape == (2,)
