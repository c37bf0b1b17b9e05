import json
from dataclasses import replace

import numpy as np
import pytest
import torch
from inference_cases import DECAY, LINE, Decay, Line, Redundant, T, fitted, regression
from scipy import stats
from scipy.integrate import solve_ivp

from benchmarks.real import FIELDS, RealFit
from fenrir_torch import FenrirLikelihood, Param, fit, models
from fenrir_torch.fitting.strategies import Stage, Strategy


def test_intervals_are_the_exact_ones_of_linear_regression():
    result = fitted(Line(), LINE)[1]
    coefficients, covariance, variance, _ = regression()
    found, deviations = result.intervals(0.9), np.sqrt(np.diag(covariance))
    assert result.labels == ("y0[0]", "slope", "noise_var")
    assert (result.observations, result.degrees_of_freedom) == (12, 10)
    for label, value, deviation in zip(result.labels, coefficients, deviations, strict=False):
        assert found[label] == pytest.approx(stats.t.interval(0.9, 10, value, deviation), rel=1e-3)
    assert found["noise_var"] == pytest.approx(10 * variance / stats.chi2.ppf([0.95, 0.05], 10), rel=1e-3)
    assert result.correlations[0, 1] == pytest.approx(covariance[0, 1] / deviations.prod(), rel=1e-4)
    json.dumps(result.to_dict(), allow_nan=False)
    with pytest.raises(ValueError, match="level must be between 0 and 1"):
        result.intervals(95)


def test_known_noise_gives_normal_intervals_within_the_bounds():
    result = fitted(Line(slope=Param(1.0, lower=0.45)), LINE, noise_var=0.25)[1]
    upper = result.parameters["slope"] + 1.959964 * result.standard_errors["slope"]
    assert result.intervals()["slope"] == pytest.approx((0.45, upper))


def test_a_value_on_a_bound_is_named_and_has_no_nan_interval():
    result = fitted(Line(slope=Param(1.0, lower=0.8)), LINE)[1]
    assert result.on_bound == ("slope",)
    assert "slope: on a bound" in str(result)
    assert result.intervals()["slope"] == (0.8, np.inf)


@pytest.mark.parametrize(
    ("combine", "words"),
    [
        (torch.mul, "their product a·b"),
        (torch.add, "their sum a + b"),
        (torch.div, "their ratio a/b"),
        (lambda a, b: a * b**2, "through a·b^2"),
        (lambda a, b: a + b + a * b, "only in combination"),
    ],
)
def test_what_the_data_do_not_determine_is_named(combine, words):
    result = fitted(Redundant(combine), DECAY, observation_matrix=[[1, 0, 0]])[1]
    assert [group.labels for group in result.undetermined] == [("a", "b")]
    assert any(note.startswith("a, b: ") and words in note for note in result.notes)
    assert result.no_effect == ("c",)
    assert "undetermined" in str(result) and "undetermined" not in str(replace(result, converged=False))
    found = result.intervals()
    assert (found["a"], found["c"]) == ((0, np.inf), (-np.inf, np.inf))
    assert found["y0[0]"] == pytest.approx(fitted(Decay(), DECAY)[1].intervals()["y0[0]"], rel=1e-3)


def test_the_digest_ignores_order_but_not_values():
    likelihood, result = fitted(Line(), LINE)
    assert (
        fit(likelihood, T[::-1].copy(), LINE[::-1].copy(), strategy="local").data_digest == result.data_digest
    )
    assert fitted(Line(), LINE[::-1].copy())[1].data_digest != result.data_digest


@pytest.mark.parametrize("name", ["flu_1978", "pinene"])
def test_standard_errors_match_gauss_newton_and_an_independent_hessian(name, shared_data):
    case = RealFit(shared_data(f"{name}.csv").parents[1], name)
    trial = case.trial(np.random.default_rng(0), 0)
    result = fit(trial.likelihood, trial.t, trial.u)
    rates, y0 = case._split(list(case.case["optimum"]))
    labels = {own: f"k[{i}]" for i, own in enumerate(rates)} | {own: f"y0[{i}]" for i, own in enumerate(y0)}
    order = [*(labels[own] for own in case.case["optimum"]), "noise_var"]
    x, errors = (np.array([values[label] for label in order]) for values in (result.estimates, result.errors))

    def nll(x):
        k, start = case._split(x[:-1].tolist())
        solution = solve_ivp(
            lambda _, y: FIELDS[name](k, y), (0, case.t[-1]), start, "DOP853", case.t, rtol=1e-11, atol=1e-11
        )
        return -stats.norm.logpdf(case.u, solution.y.T[:, case.seen], np.sqrt(x[-1])).sum()

    steps, hessian = np.diag(1e-3 * x), np.zeros((len(x), len(x)))
    for i, j in zip(*np.triu_indices(len(x)), strict=True):
        corners = sum(a * b * nll(x + a * steps[i] + b * steps[j]) for a in (1, -1) for b in (1, -1))
        hessian[i, j] = hessian[j, i] = corners / (4 * steps[i, i] * steps[j, j])
    reference = [case.case["standard_errors"][own] for own in case.case["optimum"]]
    assert errors == pytest.approx(np.sqrt(np.diag(np.linalg.inv(hessian))), rel=0.01)
    assert errors[:-1] == pytest.approx(reference, rel=0.25)


@pytest.mark.parametrize("seed", range(4))
def test_a_value_on_a_plateau_leaves_the_others_their_errors(seed):
    t = np.linspace(0, 8, 25)
    u = 10 / (1 + 19 * np.exp(-t)) + 0.3 * np.random.default_rng(seed).standard_normal(25)
    plain = fit(FenrirLikelihood(models.Logistic()), t, u)
    # At the optimum, with κ free but so small that the likelihood has a slope in it and next to no curvature.
    r, capacity, y0 = (Param(plain.estimates[name], lower=0) for name in ("r", "K", "y0[0]"))
    flat = models.Logistic(r=r, K=capacity, y0=[y0], step=0.1)
    everything = Stage("polish", ("model", "noise", "diffusion"), diffusion=1e-5, iterations=1)
    strategy = Strategy(((Stage("solve", diffusion="exact"),),), everything)
    with_diffusion = fit(FenrirLikelihood(flat), t, u, strategy=strategy).errors
    assert with_diffusion == pytest.approx(plain.errors | {"diffusion": np.inf}, rel=0.01)
