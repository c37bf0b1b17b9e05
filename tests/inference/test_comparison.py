from dataclasses import replace

import numpy as np
import pytest
from inference_cases import LINE, Line, fitted, regression
from scipy import stats

from fenrir_torch import FenrirLikelihood, Param, fit, models
from fenrir_torch.errors import AccuracyWarning
from fenrir_torch.inference import compare, likelihood_ratio_test


@pytest.fixture(scope="module")
def fits():
    return {"flat": fitted(Line(slope=0.0), LINE)[1], "line": fitted(Line(), LINE)[1]}


def test_the_criteria_follow_their_definitions(fits):
    table = compare(fits)
    nll = 6 * (np.log(2 * np.pi * np.array([regression()[2] * 10 / 12, LINE.var()])) + 1)
    assert table.index.tolist() == ["line", "flat"]
    assert table["k"].tolist() == [3, 2]
    for name, penalty in (("AIC", [6, 4]), ("AICc", [9, 4 + 12 / 9]), ("BIC", np.log(12) * np.array([3, 2]))):
        expected = 2 * nll + penalty
        odds = np.exp(-expected / 2)
        assert table[name].tolist() == pytest.approx(expected, abs=1e-3)
        assert table[f"{name} weight"].tolist() == pytest.approx(odds / odds.sum(), rel=1e-3)


def test_a_noise_covariance_counts_each_pair_once():
    t = np.linspace(0, 4, 30)
    noise = np.random.default_rng(0).multivariate_normal([0, 0], [[0.02, 0.01], [0.01, 0.02]], len(t))
    u = models.LotkaVolterra()(t).mean.detach().numpy() + noise
    apart, together = (
        fit(FenrirLikelihood(models.LotkaVolterra(), noise_var=Param(start)), t, u, strategy="local")
        for start in (np.ones(2), np.eye(2))
    )
    assert compare({"apart": apart, "together": together})["k"].to_dict() == {"apart": 8, "together": 9}
    assert likelihood_ratio_test(apart, together).degrees_of_freedom == 1


def test_too_few_data_give_an_infinite_aicc_and_no_nan(fits):
    table = compare({name: replace(result, observations=3) for name, result in fits.items()})
    assert np.isinf(table["AICc"]).all()
    assert not table.isna().any(axis=None)


def test_the_likelihood_ratio_is_the_f_test(fits):
    test = likelihood_ratio_test(fits["flat"], fits["line"])
    statistic = 12 * np.log(12 * LINE.var() / (10 * regression()[2]))
    assert (test.statistic, test.degrees_of_freedom) == pytest.approx((statistic, 1), abs=1e-3)
    assert test.p_value == pytest.approx(stats.f.sf(10 * np.expm1(statistic / 12), 1, 10), rel=1e-3)
    with pytest.raises(ValueError, match="swap them"):
        likelihood_ratio_test(fits["line"], fits["flat"])
    with pytest.raises(ValueError, match="missed its optimum"):
        likelihood_ratio_test(fits["flat"], replace(fits["line"], nll=100.0))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"data_digest": "other"}, "different data"),
        ({"objective": "dalton"}, "objective"),
        ({"priors": {"slope": "Normal(loc=0, scale=1)"}}, "with priors"),
    ],
)
def test_fits_that_cannot_be_compared_are_refused(fits, change, message):
    other = replace(fits["line"], **change)
    with pytest.raises(ValueError, match=message):
        compare({**fits, "other": other})
    with pytest.raises(ValueError, match=message):
        likelihood_ratio_test(fits["flat"], other)


def test_an_unconverged_fit_is_warned_of(fits):
    with pytest.warns(AccuracyWarning, match="'line' did not converge"):
        compare({"line": replace(fits["line"], converged=False)})
