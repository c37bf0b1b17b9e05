import pickle

import numpy as np
import pytest
import torch

from fenrir_torch import FenrirLikelihood, JointLikelihood, fit, models
from fenrir_torch.inference import derive
from fenrir_torch.io import load_fit, parse_model, save_fit

T = np.linspace(0, 6, 20)
U = 4 * np.exp(-0.6 * T) + np.random.default_rng(0).normal(0, 0.05, 20)


def decay(rate, parameters, definitions="{}"):
    estimates = ", ".join(f"{name}: {{start: 1, lower: 0}}" for name in parameters)
    return FenrirLikelihood(
        parse_model(
            f"equations:\n  y': -{rate}*y\ninitial: {{y: {{start: 1}}}}\n"
            f"parameters: {{{estimates}}}\ndefinitions: {definitions}\n"
        )
    )


def test_the_error_is_that_of_a_model_written_in_the_derived_quantity():
    result = fit(decay("k", "k", "{half: log(2)/k, flux: k*y}"), T, U)
    direct, (half,) = fit(decay("log(2)/h", "h"), T, U), result.derived
    assert half.name == "half"
    expected = direct.estimates["h"], direct.errors["h"], direct.adjusted_errors["h"]
    assert (half.estimate, half.error, half.adjusted_error) == pytest.approx(expected, rel=2e-3)
    assert half.interval == pytest.approx(np.log(2) / np.array(result.intervals()["k"][::-1]))


def test_correlations_count_and_the_model_is_left_alone():
    result = fit(likelihood := decay("k", "k"), T, U)
    area = derive(likelihood, result, {"area": lambda m: m["y0"] / m.k})["area"]
    k, y0 = result.estimates["k"], result.estimates["y0"]
    slope = np.array([{"k": -y0 / k**2, "y0": 1 / k}.get(label, 0) for label in result.labels])
    assert area.error == pytest.approx(np.sqrt(slope @ np.array(result.covariance) @ slope))
    assert likelihood(T, U).item() == pytest.approx(result.nll)


def test_only_what_the_data_determine_has_an_error():
    result = fit(likelihood := decay("a*b", "ab"), T, U)
    found = derive(likelihood, result, {"product": lambda m: m.a * m.b, "ratio": lambda m: m.a / m.b})
    assert found["product"].error == pytest.approx(fit(decay("k", "k"), T, U).errors["k"], rel=0.02)
    assert found["ratio"].error == np.inf


def test_each_run_has_its_own():
    joint = JointLikelihood.replicate(decay("k", "k", "{life: 1/k}"), ["a", "b"], per_run=["k"])
    result = fit(joint, {"a": T, "b": 2 * T}, {"a": U, "b": U})
    lives = {own.name: own.estimate for own in result.derived}
    assert lives == pytest.approx({"life[a]": 1 / 0.6, "life[b]": 2 / 0.6}, rel=0.03)


def test_names_and_derived_quantities_are_saved(tmp_path):
    class Growth(models.Logistic):
        def derived_quantities(self):
            return {"doubling": torch.log(torch.tensor(2.0)) / self.r}

    u = 8 / (1 + 39 * np.exp(-T)) + 0.05 * np.cos(9 * T)
    result = fit(likelihood := FenrirLikelihood(Growth()), T, u)
    save_fit(tmp_path / "fit.json", likelihood, result, T, u)
    for again in (load_fit(tmp_path / "fit.json", Growth()).result, pickle.loads(pickle.dumps(result))):
        assert again.derived == result.derived != ()
        assert again.estimates["y0[y]"] == again.estimates["y0[0]"]
        assert again.intervals()["y0[y]"] == result.intervals()["y0[0]"]
        assert "y0[y]" in str(again)


def test_a_prior_may_go_by_the_name():
    prior = torch.distributions.Normal(0.5, 0.001)
    result = fit(
        FenrirLikelihood(models.Logistic()), T, 8 / (1 + 19 * np.exp(-T)) + U / 20, priors={"y0[y]": prior}
    )
    assert result.estimates.get("y0[y]") == pytest.approx(0.5, abs=0.002)
