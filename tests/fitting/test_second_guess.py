"""Starting values in the wrong units, and the starts that the data suggest in their place."""

import numpy as np
import pytest
from problems import noisy, predator_prey, searched
from scipy.integrate import solve_ivp

from fenrir_torch import Dose, FenrirLikelihood, JointLikelihood, Param, PhysicsPrior, fit, models
from fenrir_torch.fitting.optimisers.coordinates import Coordinates
from fenrir_torch.fitting.search.matching import matched_start
from fenrir_torch.fitting.search.timescale import retimed_start

TIMES = np.linspace(0, 5, 51)
COUNTS = noisy(predator_prey(TIMES), 0.1)
DAYS = np.arange(15.0)
ILL = noisy(
    solve_ivp(
        lambda t, y: [-1.7 * y[0] * y[1], (1.7 * y[0] - 0.45) * y[1]], (0, 14), [0.998, 0.002], t_eval=DAYS
    ).y[1],
    0.01,
)


def matched(likelihood, t, u):
    target = searched(likelihood, t, u)
    x = matched_start(target, Coordinates(target.variables))
    return None if x is None else target.variables.named(x)


def outbreak():
    return FenrirLikelihood(models.SIR(), observation_matrix=[[0.0, 1.0, 0.0]])


@pytest.mark.parametrize("seed", range(6))
def test_slopes_give_the_rates_in_any_units_and_order(seed):
    random = np.random.default_rng(seed)
    (time, count), order = 10 ** random.uniform(-4, 4, 2), random.permutation(len(TIMES))
    u = np.where(random.random(COUNTS.shape) < 0.1, np.nan, count * COUNTS)
    found = matched(FenrirLikelihood(models.LotkaVolterra()), time * TIMES[order], u[order])
    wanted = {"alpha": 2 / time, "beta": 1 / time / count, "gamma": 4 / time, "delta": 1 / time / count}
    assert {name: found[name] for name in wanted} == pytest.approx(wanted, rel=0.3, abs=0)


@pytest.mark.parametrize("time", [1e-3, 1e3])
@pytest.mark.parametrize("count", [1e-6, 1e6])
def test_slopes_give_a_capacity_that_starts_without_effect(time, count):
    u = noisy(1 / (1 + 99 * np.exp(-2 * TIMES)), 0.01)
    found = matched(FenrirLikelihood(models.Logistic()), time * TIMES, count * u)
    assert (found["r"] * time, found["K"] / count) == pytest.approx((2, 1), rel=0.15)


def test_slopes_leave_out_doses_and_pool_runs():
    class Cleared(PhysicsPrior):
        def vector_field(self, t, y):
            return -self.rate * y

    prior = Cleared(y0=[1.0], doses=[Dose(2.5, 1.0)])
    prior.rate = Param(1e4, lower=0)
    u = np.exp(-TIMES) + np.where(TIMES >= 2.5, np.exp(2.5 - TIMES), 0)
    joint = JointLikelihood.replicate(FenrirLikelihood(prior), {"a": {}, "b": {}})
    assert matched(joint, [TIMES, TIMES], [u, u])["rate"] == pytest.approx(1, rel=0.01)


def test_slopes_give_nothing_for_hidden_states_or_mere_noise():
    assert matched(outbreak(), DAYS, ILL) is None
    assert matched(FenrirLikelihood(models.LotkaVolterra()), TIMES, noisy(5 + 0 * COUNTS, 0.1)) is None


def test_retiming_scales_the_rates_and_nothing_else():
    target = searched(outbreak(), 1440 * DAYS, ILL)
    found = target.variables.named(retimed_start(target))
    assert (found["beta"] / found["gamma"], found["I0"]) == pytest.approx((10, 0.01), rel=1e-3)
    assert 0.5 < 1440 * found["beta"] < 2


def test_a_model_is_not_retimed_if_it_need_not_or_cannot_be():
    assert retimed_start(searched(outbreak(), DAYS, ILL)) is None
    assert retimed_start(searched(FenrirLikelihood(models.Pendulum()), 1e3 * TIMES, COUNTS)) is None


@pytest.mark.parametrize(("time", "count"), [(1, 1e3), (0.01, 1e-3)])
def test_default_starts_fit_data_in_other_units(time, count):
    plain, scaled = (
        fit(FenrirLikelihood(models.LotkaVolterra()), a * TIMES, b * COUNTS)
        for a, b in ((1, 1), (time, count))
    )
    assert scaled.nll - COUNTS.size * np.log(count) == pytest.approx(plain.nll, abs=0.01)
    assert scaled.errors["beta"] * time * count == pytest.approx(plain.errors["beta"], rel=0.01)


def test_a_partly_observed_model_is_fitted_in_minutes_and_resumes_alike(tmp_path):
    in_days = fit(outbreak(), DAYS, ILL)
    first, again = (fit(outbreak(), 1440 * DAYS, ILL, checkpoint=tmp_path / "fit.json") for _ in range(2))
    assert 1440 * first.parameters["beta"] == pytest.approx(in_days.parameters["beta"], rel=1e-3)
    assert (again.parameters, again.standard_errors) == (first.parameters, first.standard_errors)
