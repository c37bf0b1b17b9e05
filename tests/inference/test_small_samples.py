"""Intervals, bands and tests against the exact ones of linear models, with few data and many decades."""

import numpy as np
import pytest
from inference_cases import LINE, Decay, Line, T, fitted
from scipy import stats
from torch.distributions import LogNormal, Normal

from fenrir_torch import FenrirLikelihood, JointLikelihood, Param, PhysicsPrior, fit
from fenrir_torch.inference import compare, likelihood_ratio_test, predict, profile
from fenrir_torch.io import load_result, save_fit

RANDOM = np.random.default_rng(0).standard_normal((60, 2))


class Lines(PhysicsPrior):
    def __init__(self):
        super().__init__(y0=Param([1.0, 1.0]))
        self.b = Param([1.0, 1.0])

    def vector_field(self, t, y):
        return self.b + 0 * y


def exact(t, u, at=0.0):
    """Half the intervals of the slope, of the line at a time and of a new value there; and the variance's."""
    found, width = stats.linregress(t, u), stats.t.ppf(0.975, len(t) - 2)
    squares = found.stderr**2 * (spread := t.var() * len(t)) * (len(t) - 2)
    leverage = 1 / len(t) + (at - t.mean()) ** 2 / spread
    bands = width * np.sqrt(squares / (len(t) - 2) * (leverage + np.array([0, 1])))
    return width * found.stderr, *bands, squares / stats.chi2.ppf([0.975, 0.025], len(t) - 2)


def half(ends):
    return (ends[1] - ends[0]) / 2


@pytest.mark.parametrize("options", [{}, {"step": 2.0, "order": 2}])
@pytest.mark.parametrize("backend", ["compiled", "torch"])
def test_a_sparse_column_has_its_own_degrees_of_freedom(tmp_path, backend, options):
    t, keep, prior = np.arange(12.0), [1, 4, 7, 11], Lines()
    u = np.c_[
        2 + 0.5 * t + RANDOM[:12, 0], np.where(np.isin(t, keep), 1 + 0.2 * t + 0.1 * RANDOM[:12, 1], np.nan)
    ]
    prior.step, prior.order = options.get("step"), options.get("order", 5 if backend == "compiled" else 2)
    likelihood = FenrirLikelihood(prior, noise_var=Param([1.0, 1.0], lower=0), backend=backend)
    result = fit(likelihood, t, u, strategy="local")
    bands = [predict(likelihood, result, [20.0], noise=noise).observed for noise in (False, True)]
    for k, rows in enumerate([slice(None), keep]):
        slope, *widths, variance = exact(t[rows], u[rows, k], 20.0)
        assert half(result.intervals()[f"b[{k}]"]) == pytest.approx(slope, rel=2e-3)
        assert result.intervals()[f"noise_var[{k}]"] == pytest.approx(variance, rel=2e-3)
        assert [half(band[1:])[0, k] for band in bands] == pytest.approx(widths, rel=2e-3)
    if backend == "compiled":
        assert half(profile(likelihood, t, u, result, "b[1]")["b[1]"].interval) == pytest.approx(
            slope, rel=5e-3
        )
        save_fit(tmp_path / "fit.json", likelihood, result, t, u)
        assert load_result(tmp_path / "fit.json").intervals() == result.intervals()


def test_each_run_has_its_own_degrees_of_freedom():
    t, u = [T, T[:4]], [LINE, 10 * LINE[:4]]
    joint = JointLikelihood.replicate(FenrirLikelihood(Line()), "ab", per_run=["y0", "slope", "noise_var"])
    intervals = fit(joint, t, u).intervals()
    assert [half(intervals[f"slope[{run}]"]) for run in "ab"] == pytest.approx(
        [exact(*x)[0] for x in zip(t, u, strict=True)], rel=1e-3
    )


def test_adjusted_errors_are_those_of_least_squares_and_are_labelled():
    _, result = fitted(Line(), LINE)
    assert result.adjusted_errors["slope"] == pytest.approx(stats.linregress(T, LINE).stderr, rel=1e-4)
    assert result.errors["slope"] == pytest.approx(result.adjusted_errors["slope"] * np.sqrt(10 / 12))
    assert result.to_frame()["adjusted_error"].to_dict() == result.adjusted_errors
    assert "n − p" in str(result)


def test_what_a_prior_determines_is_not_corrected():
    priors = {"noise_var": LogNormal(np.log(0.09), 0.01)}
    assert fit(FenrirLikelihood(Line()), T[:4], LINE[:4], priors=priors).intervals()[
        "noise_var"
    ] == pytest.approx((0.0882, 0.0918), abs=1e-4)
    result = fit(FenrirLikelihood(Line()), T[:4], LINE[:4], priors={"slope": Normal(0.5, 0.001)})
    assert half(result.intervals()["slope"]) == pytest.approx(0.00196, rel=0.01)


def test_a_noise_covariance_has_the_intervals_of_a_multivariate_regression():
    t = np.arange(30.0)
    u = np.c_[2 + 0.5 * t, 1 + 0.2 * t] + RANDOM[:30] @ np.array([[1, 0.8], [0, 0.6]])
    likelihood = FenrirLikelihood(Lines(), noise_var=Param(np.eye(2)))
    intervals = (result := fit(likelihood, t, u)).intervals()
    slope, *_, variance = exact(t, u[:, 0])
    assert (half(intervals["b[0]"]), *intervals["noise_var[0, 0]"]) == pytest.approx(
        (slope, *variance), rel=3e-3
    )
    scatter = 30 * np.array(result.parameters["noise_var"])
    wanted = np.quantile(stats.invwishart.rvs(29, scatter, 20_000, 0)[:, 0, 1], [0.025, 0.975])
    assert intervals["noise_var[0, 1]"] == pytest.approx(wanted, rel=0.1)
    assert profile(likelihood, t, u, result, "noise_var[0, 1]")["noise_var[0, 1]"].interval == pytest.approx(
        wanted, rel=0.15
    )


def test_the_test_of_a_sparse_columns_slope_has_its_degrees_of_freedom():
    t = np.arange(60.0)
    u = np.c_[0.5 * t + RANDOM[:, 0], np.where(t % 12 == 0, 0.04 * t + RANDOM[:, 1], np.nan)]
    priors = Lines(), Lines()
    priors[0].b = [Param(1.0), 0.0]
    fits = [fit(FenrirLikelihood(prior, noise_var=Param([1.0, 1.0], lower=0)), t, u) for prior in priors]
    assert likelihood_ratio_test(*fits).p_value == pytest.approx(
        stats.linregress(t[::12], u[::12, 1]).pvalue, rel=0.1
    )


@pytest.mark.parametrize("decades", [3, 10, 30, 45])
def test_log_normal_data_over_many_decades(decades):
    logs, at = np.log(1e7) - decades * np.log(10) * T / 4 + 0.2 * RANDOM[:12, 0], 12.0 / decades**0.3
    likelihood = FenrirLikelihood(Decay(), noise="lognormal")
    result, line = fit(likelihood, T, np.exp(logs)), stats.linregress(T, logs)
    residuals = logs - line.intercept - line.slope * T
    assert result.converged
    assert result.nll == pytest.approx(
        logs.sum() - stats.norm.logpdf(residuals, 0, residuals.std()).sum(), abs=0.02
    )
    assert result.estimates["rate"] == pytest.approx(-line.slope, abs=0.01 * line.stderr)
    assert result.adjusted_errors["rate"] == pytest.approx(line.stderr, rel=5e-3)
    band, centre = (
        np.log(predict(likelihood, result, [at]).observed).ravel(),
        line.intercept + line.slope * at,
    )
    assert band == pytest.approx(centre + np.array([0, -1, 1]) * exact(T, logs, at)[1], abs=5e-3)
    again = FenrirLikelihood(Decay(result.estimates["y0[0]"]), noise="lognormal", noise_var=residuals.var())
    again.prior.rate = result.estimates["rate"]
    assert again(T, np.exp(logs)).item() == pytest.approx(result.nll, abs=0.02)


def test_the_noise_has_no_floor():
    result = fit(FenrirLikelihood(Line(y0=Param(1e8))), T, 1e8 + LINE)
    assert result.adjusted_errors["slope"] == pytest.approx(stats.linregress(T, LINE).stderr, rel=1e-3)
    exactly = fit(FenrirLikelihood(Decay()), T, 2 * np.exp(-0.7 * T))
    assert exactly.converged
    assert exactly.errors["rate"] < 1e-10
    assert "no more noise than the solver" in " ".join(exactly.notes)


def test_a_calibrated_diffusion_is_marked_and_not_counted():
    prior = Line()
    prior.diffusion = Param(1.0, lower=0)
    fits = {"plain": fitted(Line(), LINE)[1], "with": fitted(prior, LINE)[1]}
    assert fits["with"].calibrated_only == ("diffusion",)
    assert fits["with"].to_frame().note["diffusion"] == "calibrated"
    assert compare(fits)["k"].tolist() == [3, 3]
