"""Stiffness, units, singular starts and awkward times."""

import math

import numpy as np
import pytest
import torch
from problems import Decay, PredatorPrey, gradient, noisy, predator_prey, tensor
from scipy.integrate import solve_ivp
from scipy.special import bernoulli

from fenrir_torch import (
    AccuracyWarning,
    FenrirLikelihood,
    Param,
    PhysicsPrior,
    SecondOrderPrior,
    fit,
    x_over_expm1,
)


def robertson(k, y):
    slow, fast, back = k[0] * y[0], k[1] * y[1] ** 2, k[2] * y[1] * y[2]
    return [back - slow, slow - back - fast, fast]


class Robertson(PhysicsPrior):
    def __init__(self, rates):
        super().__init__(y0=[1.0, 0.0, 0.0], t0=0)
        self.k = rates

    def vector_field(self, t, y):
        return torch.stack(robertson(self.k, y), -1)


RATES, LOG_TIMES = np.array([0.04, 3e7, 1e4]), np.geomspace(1e-4, 1e5, 28)


@pytest.fixture(scope="module")
def kinetics():
    field = lambda t, y: robertson(RATES, y)  # noqa: E731
    return solve_ivp(field, (0, 1e5), [1, 0, 0], "LSODA", LOG_TIMES, rtol=1e-11, atol=1e-20).y.T


def test_a_stiff_model_is_solved_on_a_grid_that_adapts(kinetics, backend):
    assert Robertson(tensor(RATES))(LOG_TIMES, backend=backend).mean.numpy() == pytest.approx(
        kinetics, rel=1e-5, abs=1e-11
    )


@pytest.mark.parametrize("factors", [(3, 3, 3), (1 / 3, 3, 1 / 3), (3, 1 / 3, 3), (1 / 3, 1 / 3, 3)])
@pytest.mark.parametrize("noise", ["gaussian", "lognormal"])
def test_robertsons_rates_are_recovered(kinetics, factors, noise):
    u = (
        kinetics * np.exp(noisy(0 * kinetics, 0.01))
        if noise == "lognormal"
        else noisy(kinetics, 0.005 * kinetics.max(0))
    )
    noise_var = None if noise == "lognormal" else Param([1.0] * 3, lower=0)
    likelihood = FenrirLikelihood(
        Robertson(Param(RATES * factors, lower=0)), noise=noise, noise_var=noise_var
    )
    result = fit(likelihood, LOG_TIMES, u)
    assert result.converged
    assert result.parameters["k"] == pytest.approx(RATES, rel=0.03)
    assert likelihood(LOG_TIMES, u).item() == pytest.approx(result.nll, abs=1e-5)


def test_relaxation_oscillations_are_solved():
    def field(t, y):
        return [y[1], 100 * (1 - y[0] ** 2) * y[1] - y[0]]

    times = np.linspace(0, 200, 6)
    wanted = solve_ivp(field, (0, 200), [2, 0], "LSODA", times, rtol=1e-12, atol=1e-12).y.T
    found = PhysicsPrior(lambda t, y: torch.stack(field(t, y)), [2.0, 0.0])(times).mean.numpy()
    assert found == pytest.approx(wanted, abs=1e-5)


@pytest.mark.parametrize(("time", "prey"), [(1e6, 1), (1e-6, 1), (1, 1e6), (1, 1e-6)])
def test_units_change_the_estimates_by_the_units_alone(time, prey):
    def estimates(time, prey):
        units = np.array([1 / time, 1 / time, 1 / time, 1 / time / prey, prey, 1])
        start = [Param(x, lower=0) for x in units * [1.5, 0.7, 3, 0.8, 4, 4]]
        likelihood = FenrirLikelihood(
            PredatorPrey(start[:4], start[4:]), noise_var=Param([1.0, 1.0], lower=0)
        )
        times = np.linspace(0, 2, 21)
        result = fit(likelihood, times * time, noisy(predator_prey(times), 0.1) * [prey, 1])
        names = ("alpha", "beta", "gamma", "delta", "y0[0]", "y0[1]")
        assert result.converged
        return [
            [values[name] for name in names] / units for values in (result.parameters, result.standard_errors)
        ]

    (scaled, scaled_errors), (plain, plain_errors) = estimates(time, prey), estimates(1, 1)
    assert (scaled, scaled_errors) == (pytest.approx(plain, rel=1e-5), pytest.approx(plain_errors, rel=1e-3))


def against_scipy(field, y0, theta, backend, step):
    """Our likelihood and gradient, and those from differences of SciPy's solution."""
    times = np.array([0, 0.5, 1.0])
    u = np.full((3, len(y0)), 0.3)

    def exact(theta):
        slope = lambda t, y: field(tensor(theta), tensor(y).clamp(min=0)).numpy()  # noqa: E731
        y = solve_ivp(slope, (0, 1), y0, "DOP853", times, rtol=1e-12, atol=1e-14).y.T
        return ((y - u) ** 2 + math.log(2 * math.pi)).sum() / 2

    prior = PhysicsPrior(lambda t, y: field(prior.theta, y), y0, step=step)
    prior.theta = Param(theta)
    value, slope = gradient(FenrirLikelihood(prior, noise_var=1.0, backend=backend), times, u)
    differences = [(exact(theta + h) - exact(theta - h)) / 2e-4 for h in 1e-4 * np.eye(len(theta))]
    assert value.item() == pytest.approx(exact(theta), abs=1e-6)
    assert slope.numpy() == pytest.approx(differences, abs=1e-5)


def test_a_squared_state_that_starts_at_zero(backend):
    against_scipy(lambda p, y: p[0] - p[1] * y**2, [0.0], np.array([1.0, 2.0]), backend, 0.05)


@pytest.mark.parametrize(
    ("exponent", "step"), [(0.5, 0.02), (1.0, 0.02), (1.5, None), (2.0, 0.02), (2.5, None), (4.0, 0.02)]
)
def test_a_hill_term_at_zero_with_a_free_exponent(backend, exponent, step):
    def field(p, y):
        bound, late = (y[0] / p[1]) ** p[0], y[1] ** p[0]  # the second rises from zero with no slope
        return torch.stack([p[2] - y[0], bound / (1 + bound) - y[1], late / (1 + late)])

    with pytest.warns(AccuracyWarning, match="order of the Taylor expansion there is lowered"):
        against_scipy(field, [0.0, 0.0, 0.0], np.array([exponent, 0.7, 1.2]), backend, step)


def test_a_gating_rate_at_zero(backend):
    against_scipy(lambda p, y: p[0] * x_over_expm1(p[1] * y), [0.0], np.array([1.5, 2.0]), backend, 0.04)


def test_gating_rate_and_its_derivatives():
    x = tensor([-800, -3, -0.5, -0.49, 1e-9, 0.49, 0.5, 3, 40])
    torch.testing.assert_close(x_over_expm1(x), x / x.expm1(), rtol=1e-15, atol=0)
    zero = tensor(0.0).requires_grad_()
    derivative = x_over_expm1(zero)
    for wanted in bernoulli(4):
        assert derivative.item() == pytest.approx(wanted, abs=1e-12)
        (derivative,) = torch.autograd.grad(derivative, zero, create_graph=True)


@pytest.mark.parametrize("step", [None, 0.25])
@pytest.mark.parametrize(
    "times", [[0, 0, 10, 26], [0.3, 0.1 + 0.2], [1, 1 + 1e-7], [0.0], [2.0], [3, 4, 5]], ids=str
)
def test_awkward_times(backend, times, step):
    t, u = np.array(times, float), noisy(np.ones(len(times)), 0.5)
    likelihood = FenrirLikelihood(
        Decay(Param(0.1), Param([2.0]), t0=0, step=step), noise_var=0.5, backend=backend
    )
    value, slope = gradient(likelihood, t, u)
    y = 2 * np.exp(-0.1 * t)
    assert value.item() == pytest.approx(((y - u) ** 2 + math.log(math.pi) / 2).sum(), rel=1e-6)
    assert slope.numpy() == pytest.approx(
        [((y - u) * y).sum(), -2 * ((y - u) * y * t).sum()], rel=1e-5, abs=1e-12
    )
    at = np.array([0, t.max(), t.max() + 7])
    assert likelihood.posterior(t, u, at).mean[:, 0].tolist() == pytest.approx(
        2 * np.exp(-0.1 * at), rel=1e-6
    )


def test_a_fitted_model_forecasts_and_follows_new_parameters():
    times, prior = np.linspace(0, 2, 21), PredatorPrey([Param(x, lower=0) for x in (2.0, 1.0, 4.0, 1.0)])
    fit(likelihood := FenrirLikelihood(prior), times, u := noisy(predator_prey(times), 0.1))
    rates = [x.item() for x in (prior.alpha, prior.beta, prior.gamma, prior.delta)]
    assert likelihood.posterior(times, u, [9.0]).mean.tolist() == pytest.approx(
        predator_prey([9.0], rates), rel=1e-4
    )
    prior.alpha, prior.gamma = rates[0], rates[2] = 40.0, 80.0
    assert prior([2.0]).mean.tolist() == pytest.approx(predator_prey([2.0], rates), rel=1e-2)


def test_second_order_equation(backend):
    class Spring(SecondOrderPrior):
        def acceleration(self, t, y, dy):
            return -4.25 * y - dy

    times = np.linspace(0, 2, 5)
    found = Spring(y0=1.0, dy0=-0.5, step=0.04)(times, backend=backend).mean.numpy().T
    position = np.exp(-times / 2) * np.cos(2 * times)
    assert found[0] == pytest.approx(position, abs=1e-6)
    assert found[1] == pytest.approx(-position / 2 - 2 * np.exp(-times / 2) * np.sin(2 * times), abs=1e-6)


def test_second_order_fit_from_any_first_time():
    prior, times = (
        SecondOrderPrior(lambda t, y, dy: -prior.k * y, Param(0.0), Param(0.0)),
        np.linspace(0, 5, 30),
    )
    prior.k = Param(1.0, lower=0)
    found = fit(
        FenrirLikelihood(prior, observation_matrix=[[1, 0]]), times + 7, np.sin(2 * times + 1)
    ).parameters
    assert [found[name] for name in ("k", "y0", "dy0")] == pytest.approx(
        [4, math.sin(1), 2 * math.cos(1)], rel=1e-6
    )


@pytest.mark.parametrize("order", [3, 5, 8])
@pytest.mark.parametrize("seed", range(15))
def test_crowded_times_anywhere_cost_no_accuracy(order, seed):
    random = np.random.default_rng(seed)
    centres, spacing = [0.0, *random.uniform(0.1, 0.9, 2)], 10.0 ** random.uniform(-12, -2, 3)
    bursts = [c + h * np.arange(random.integers(2, 12)) for c, h in zip(centres, spacing, strict=True)]
    times = np.unique(np.concatenate([*bursts, [1.0]]))
    for step in (0.01, None):
        found = PredatorPrey(order=order, step=step)(times).mean.numpy()
        assert found == pytest.approx(predator_prey(times), rel=1e-5 if order == 3 else 1e-6)


def test_no_likelihood_is_below_that_of_a_perfect_fit():
    """At these rates, far too fast for the step, rounding takes over the covariances."""
    times, shakes = np.linspace(0, 2, 21), 1 + 1e-9 * np.random.default_rng(0).standard_normal((4, 300))
    rates = shakes * [[29.427263976293975], [3.1894305907973215], [11.94880837878567], [3.8289711730899003]]
    y0 = [19.549855755281577, 50.83892332773288]
    prior = PredatorPrey([tensor(x) for x in rates], y0, step=0.005, diffusion=137403.5)
    values = FenrirLikelihood(prior, noise_var=2.0)(times, predator_prey(times))
    assert values.min() > -1
