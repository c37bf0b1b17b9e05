"""`Objective`: the likelihood as a function of one vector."""

import copy
import math
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from problems import Decay, PredatorPrey, noisy, predator_prey, tensor
from scipy.optimize import minimize
from scipy.stats import norm
from torch import nn

from fenrir_torch import (
    Dose,
    FenrirLikelihood,
    JointLikelihood,
    Objective,
    Param,
    PhysicsPrior,
    fit,
)
from fenrir_torch.inference import predict, profile

TIMES = np.linspace(0, 2, 11)
DATA = noisy(predator_prey(TIMES), 0.1)
DECAY = noisy(2 * np.exp(-0.7 * TIMES), 0.05)


def predators(noise_var=None, **options):
    rates = [Param(1.8, lower=0), Param(1.1, 0, 5), nn.Parameter(tensor(3.7)), 1.0]
    return FenrirLikelihood(PredatorPrey(rates, [Param(4.8, lower=0), 3.0], **options), noise_var=noise_var)


class Branching(Decay):
    """It cannot be traced from its parameters, so it is bound anew at every point."""

    def vector_field(self, t, y):
        return -self.scale * (self.rate if self.rate > 0.5 else self.rate**2 / 0.5) * y


def branching(rate=None, **options):
    prior = Branching(Param(1.0) if rate is None else rate, **options)
    prior.scale = 1.0
    return FenrirLikelihood(prior)


CASES = {
    "adapted steps": lambda: (predators(), TIMES, DATA),
    "estimated κ": lambda: (predators(step=0.1, order=3, diffusion=Param(1e3, lower=0)), TIMES, DATA),
    "replicates": lambda: (
        predators(Param([0.1, 0.2], lower=0), step=0.05),
        TIMES,
        np.stack([DATA, 1.1 * DATA]),
    ),
    "doses": lambda: (
        predators(step=0.05, doses=[Dose([0, 0.5, 0.5, 9], Param(0.2, lower=0), 1)]),
        TIMES,
        DATA,
    ),
    "covariance": lambda: (predators(Param([[0.1, 0.02], [0.02, 0.2]]), step=0.05), TIMES, DATA),
    "log-normal": lambda: (FenrirLikelihood(Decay(Param(1.0)), noise="lognormal"), TIMES[::-1], DECAY[::-1]),
    "torch": lambda: (
        FenrirLikelihood(Decay(Param(1.0), order=2, step=0.5), backend="torch"),
        TIMES[:4],
        DECAY[:4],
    ),
    "branch": lambda: (branching(step=0.1), TIMES, DECAY),
    "joint": lambda: (
        JointLikelihood.replicate(FenrirLikelihood(Decay(Param(1.0), [Param(2.0)])), "ab", per_run="rate"),
        {"a": TIMES, "b": TIMES[:5]},
        {"a": DECAY, "b": DECAY[:5]},
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_it_is_the_likelihood_with_its_gradient_and_survives_pickling(case):
    likelihood, t, u = CASES[case]()
    objective = Objective(likelihood, t, u)
    assert objective.value(objective.x) == pytest.approx(likelihood(t, u).sum().item(), rel=1e-10)
    x = objective.x * 0.9
    value, slope = objective.value_and_gradient(x)
    differences = [
        (objective.value(x + h) - objective.value(x - h)) / (2 * h.sum()) for h in np.diag(1e-5 * x)
    ]
    assert slope * x == pytest.approx(differences * x, rel=1e-5, abs=1e-6)
    assert (type(value), pickle.loads(pickle.dumps(objective)).value(x)) == (
        float,
        pytest.approx(value, rel=1e-12),
    )
    objective.assign(x)
    assert likelihood(t, u).sum().item() == pytest.approx(value, rel=1e-5)


def test_scipy_reaches_the_fit_and_the_labels_are_the_results():
    objective, likelihood = Objective(predators(), TIMES, DATA), predators()
    result = fit(likelihood, TIMES, DATA)
    assert (objective.labels, objective.bounds) == (result.labels, result.bounds)
    bounds = [*((x / 1.5, 1.5 * x) for x in objective.x[:-1]), (1e-3, None)]  # SciPy stops at an inf
    found = minimize(objective.value_and_gradient, objective.x, jac=True, method="L-BFGS-B", bounds=bounds)
    assert found.fun == pytest.approx(result.nll, abs=0.01)
    fitted = Objective(likelihood, TIMES, DATA)
    assert fitted.x == pytest.approx(list(result.estimates.values()))
    assert fitted.value(fitted.x) == pytest.approx(result.nll, abs=1e-8)


@pytest.mark.parametrize("rate", [1e-3, 0.3, 3.0, 40.0, 3e3])
@pytest.mark.parametrize("fitted", [False, True])
def test_steps_follow_a_point_far_from_the_snapshot(rate, fitted):
    prior = PhysicsPrior(lambda t, y: torch.stack([y[..., 1], -prior.k * y[..., 0]], -1), [1.0, 0.0])
    prior.k, u = Param(0.3, lower=0), np.cos(0.55 * TIMES)
    likelihood = FenrirLikelihood(prior, observation_matrix=[[1, 0]], noise_var=0.01)
    if fitted:
        fit(likelihood, TIMES, u)
    wanted = -norm(np.cos(rate**0.5 * TIMES), 0.1).logpdf(u).sum()
    assert Objective(likelihood, TIMES, u).value([rate]) == pytest.approx(
        wanted, rel=2e-3 if fitted else 1e-5
    )


def test_the_grid_follows_an_estimated_switch():
    prior = PhysicsPrior(lambda t, y: torch.where(t > prior.lag, -y, 0.0), [2.0], step=0.1)
    prior.lag = Param(0.0)
    objective = Objective(FenrirLikelihood(prior, noise_var=0.01), TIMES, DECAY)
    wanted = -norm(2 * np.exp(-np.maximum(TIMES - 0.55, 0)), 0.1).logpdf(DECAY).sum()
    assert objective.value([0.55]) == pytest.approx(wanted, rel=1e-6)


@pytest.mark.parametrize("case", ["adapted steps", "covariance", "branch"])
def test_it_is_a_snapshot_and_leaves_the_module_alone(case):
    likelihood, t, u = CASES[case]()
    u, state = u.copy(), copy.deepcopy(likelihood.state_dict())
    objective = Objective(likelihood, t, u)
    before = objective.value_and_gradient(x := objective.x * 1.1)
    torch.testing.assert_close(likelihood.state_dict(), state, rtol=0, atol=0)
    likelihood.prior.delta = likelihood.prior.scale = 2.0
    likelihood.prior.y0, likelihood.prior.order = 0.5 * likelihood.prior.y0.detach(), 2
    u += 1
    objective.x[:] = 0
    np.testing.assert_equal(objective.value_and_gradient(objective.x * 1.1), before)
    assert objective.value(x) == pytest.approx(before[0], rel=1e-12)


def test_rows_are_points_and_impossible_ones_are_infinite():
    objective = Objective(predators(Param(0.1, lower=0)), TIMES, DATA)
    rows = np.tile(objective.x, (6, 1))
    rows[1] *= 1.01
    for row, (label, value) in zip(
        rows[2:], {"beta": 5.1, "noise_var": 0, "alpha": np.nan, "gamma": -1e9}.items(), strict=True
    ):
        row[objective.labels.index(label)] = value
    values, slopes = objective.value_and_gradient(rows)
    assert values.tolist() == pytest.approx([*map(objective.value, rows[:2]), *[math.inf] * 4])
    assert (np.isfinite(slopes[:2]).all(), np.isnan(slopes[2:]).all()) == (True, True)
    assert objective.value(rows) == pytest.approx(values)
    assert objective.value_and_gradient(rows[:0])[1].shape == (0, 5)
    with pytest.raises(ValueError, match=r"beta cannot be 5.1; its bounds are \(0.0, 5.0\)"):
        objective.assign(rows[2])
    with pytest.raises(ValueError, match=r"x must have shape \(5,\) or \(k, 5\)"):
        objective.value([1.0, 2.0])


def test_priors_are_added():
    likelihood, prior = FenrirLikelihood(Decay(Param(1.0))), torch.distributions.Normal(0.5, 0.25)
    plain, posterior = (Objective(likelihood, TIMES, DECAY, priors=p) for p in (None, {"rate": prior}))
    assert posterior.value([0.8, 0.1]) == pytest.approx(plain.value([0.8, 0.1]) - norm(0.5, 0.25).logpdf(0.8))


def test_an_estimate_that_depends_on_a_parameter_without_a_gradient_is_not_frozen():
    prior = PhysicsPrior(lambda t, y: -(prior.k + (prior.k > 1).double()) * y, [2.0], step=0.05)
    prior.k = Param(0.5)
    wanted = -norm(2 * np.exp(-2.5 * TIMES), 1).logpdf(DECAY).sum()
    assert Objective(FenrirLikelihood(prior, noise_var=1.0), TIMES, DECAY).value([1.5]) == pytest.approx(
        wanted
    )


@pytest.fixture
def impatient():
    """Threads take turns as often as they can."""
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    yield
    sys.setswitchinterval(interval)


@pytest.mark.parametrize(
    "make",
    [
        CASES["adapted steps"],
        CASES["branch"],
        lambda: (branching(nn.Parameter(tensor(1.0)), step=0.1), TIMES, DECAY),
    ],
)
def test_threads_get_what_one_thread_gets(impatient, make):
    objective = Objective(*make())
    points = objective.x * np.linspace(0.4, 1.6, 24)[:, None]
    with ThreadPoolExecutor(4) as threads:
        found = list(threads.map(objective.value_and_gradient, points))
    np.testing.assert_equal(found, list(map(Objective(*make()).value_and_gradient, points)))


def test_threads_may_predict_and_profile_from_one_fit(impatient):
    likelihood = predators()
    result = fit(likelihood, TIMES, DATA)
    calls = [lambda k=k: predict(likelihood, result, [0.5, 1 + k / 4], noise=True).observed for k in range(7)]
    calls.insert(1, lambda: profile(likelihood, TIMES, DATA, result, "alpha")["alpha"].nll)
    with ThreadPoolExecutor(4) as threads:
        found = list(threads.map(lambda call: call(), calls))
    np.testing.assert_equal(found, [call() for call in calls])
    assert likelihood(TIMES, DATA).item() == pytest.approx(result.nll, abs=1e-8)
