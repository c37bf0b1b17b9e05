"""The likelihood and the smoother of a model with process noise, against independent truth."""

import copy
import pickle

import numpy as np
import pytest
import torch
from exact_kalman import Linear, given, random_case, states
from scipy.integrate import solve_ivp
from scipy.stats import norm

from fenrir_torch import Dose, Event, FenrirLikelihood, Input, Objective, Param, PhysicsPrior, models
from fenrir_torch.io import parse_model

NOISE = np.array([[0.04, 0.01], [0.01, 0.09]])


def exact(model, matrix, t, u, at=()):
    times = np.append(t, at)
    rows = np.kron(np.eye(len(t), len(times)), matrix)
    return given(*states(*model, times), rows, np.kron(np.eye(len(t)), NOISE), u.ravel())


def gradient(likelihood, t, u):
    value = likelihood(t, u).sum()
    return value.item(), torch.cat(
        [x.ravel() for x in torch.autograd.grad(value, [*likelihood.parameters()])]
    )


@pytest.mark.parametrize(
    ("seed", "d", "fastest"), [(0, 1, 3), (1, 2, 3), (2, 3, 1e3), (3, 2, 1e7), (4, 5, 40)]
)
def test_a_linear_model_is_exact_at_any_spacing(backend, seed, d, fastest):
    (model, matrix, t, u), at = random_case(seed, d, fastest), np.array([3.3, 0.0, 17.0, 45.0])
    likelihood = FenrirLikelihood(Linear(*model), observation_matrix=matrix, noise_var=NOISE, backend=backend)
    nll, mean, covariance = exact(model, matrix, t, u, at)
    with torch.no_grad():
        assert likelihood(t, u).item() == pytest.approx(nll, rel=1e-7)
        found = likelihood.posterior(t, u, np.append(t, at))
    np.testing.assert_allclose(found.mean.ravel(), mean, atol=1e-6)
    np.testing.assert_allclose(found.std.ravel() ** 2, np.diag(covariance), atol=1e-7)


def test_sample_paths_have_the_joint_covariance():
    (model, matrix, t, u), at = random_case(5, 2), np.array([0.7, 0.9, 3.0, 31.0, 31.5])
    likelihood = FenrirLikelihood(Linear(*model), observation_matrix=matrix, noise_var=NOISE)
    _, mean, covariance = exact(model, matrix, t, u, at)
    draws = likelihood.posterior(t, u, at).sample(20_000, generator=torch.Generator().manual_seed(0))
    draws, spread = draws.flatten(1).numpy(), np.sqrt(np.diag(covariance)[-10:])
    np.testing.assert_allclose((draws.mean(0) - mean[-10:]) / spread, 0, atol=0.04)
    np.testing.assert_allclose(
        (np.cov(draws.T) - covariance[-10:, -10:]) / np.outer(spread, spread), 0, atol=0.05
    )


def test_without_data_the_spread_grows_to_its_steady_value(backend):
    prior = PhysicsPrior(lambda t, y: -2 * y, [1.0], process_noise=0.8)
    found = prior([0.0, 0.3, 50.0], backend=backend)
    np.testing.assert_allclose(
        found.std[:, 0] ** 2, 0.2 * (1 - np.exp(-4 * np.array([0, 0.3, 50]))), atol=1e-12
    )


@pytest.mark.parametrize(("amount", "time"), [(1e9, 1e-6), (1e-9, 1e5)])
def test_units_do_not_matter(amount, time):
    (A, b, c, y0, q), matrix, t, u = random_case(6, 3, 50)
    units = np.array([amount, 1.0, 1 / amount])
    scaled = (
        A * units[:, None] / units / time,
        b * units / time,
        c * units / time**2,
        y0 * units,
        q * units**2 / time,
    )
    likelihood = FenrirLikelihood(Linear(*scaled), observation_matrix=matrix / units, noise_var=NOISE)
    assert likelihood(t * time, u).item() == pytest.approx(exact((A, b, c, y0, q), matrix, t, u)[0], rel=1e-8)


def by_moment_equations(slopes, jacobian, y0, q, t, u, noise):
    d, mean, covariance, nll = len(y0), np.array(y0), np.zeros((len(y0),) * 2), 0.0

    def moments(time, z):
        spread = jacobian(time, z[:d]) @ z[d:].reshape(d, d)
        return np.append(slopes(time, z[:d]), spread + spread.T + np.diag(q))

    for start, end, values in zip([0, *t], t, u, strict=False):
        options = {"rtol": 1e-10, "atol": 1e-13, "max_step": 0.02}
        z = solve_ivp(moments, (start, end), np.append(mean, covariance), "LSODA", **options).y[:, -1]
        own, mean, covariance = given(z[:d], z[d:].reshape(d, d), np.eye(d), noise * np.eye(d), values)
        nll += own
    return nll


@pytest.mark.parametrize("stiffness", [1.0, 1e4])
def test_a_nonlinear_model_follows_its_moment_equations(stiffness):
    def slopes(t, y, lib=np):
        return [
            -y[0] * y[1] + 1 + 40 * lib.exp(-(((t - 2.37) / 0.03) ** 2)),
            stiffness * (y[0] - y[1] * (1 + y[0])),
        ]

    def jacobian(t, y):
        return np.array([[-y[1], -y[0]], [stiffness * (1 - y[1]), -stiffness * (1 + y[0])]])

    t, u = np.array([0.5, 1, 4, 5]), np.array([[1.3, 0.5], [1.4, np.nan], [3, 0.8], [np.nan, 0.6]])
    prior = PhysicsPrior(
        lambda t, y: torch.stack(slopes(t, y, torch)), [1.0, 0.2], t0=0, process_noise=[0.1, 0.05]
    )
    wanted = by_moment_equations(slopes, jacobian, [1.0, 0.2], [0.1, 0.05], t, u, 0.01)
    assert FenrirLikelihood(prior, noise_var=0.01)(t, u).item() == pytest.approx(wanted, abs=2e-4)


EVERYTHING = """
equations: {x': feed - k*x*(t > lag)/(1 + 0.1*x), C': k*x}
initial: {x: {start: 5}, C: 0}
t0: 0
parameters:
  k: {start: 0.4, lower: 0, varies: true}
  lag: {start: 0.33}
  late: {start: 1.21}
inputs: {feed: {times: [0, 0.8, 3], values: [1, 2, 0], interpolation: linear}}
doses: [{state: x, time: late, amount: 2}, {state: x, time: 1, amount: 1}]
observed: {level: x^2, new: 5*change(C)}
process_noise: {x: {start: 0.2}, k: {start: 0.05}}
"""
T, U = np.array([0.5, 1.0, 1.5, 1.5]), np.array([[30.0, 4], [np.nan, 7], [50, 9], [55, np.nan]])
CASES = {
    "gaussian": {},
    "counts": {"noise": ["combined", "negative_binomial"], "dispersion": Param(6.0, lower=0)},
    "logarithms": {"noise": "lognormal", "noise_var": Param(0.1, lower=0)},
    "censored": {"noise": ["gaussian", "poisson"], "censored": [[1, 0], [0, -1], [-1, 0], [0, 0]]},
}


@pytest.mark.parametrize("case", CASES)
def test_the_backends_agree_and_the_gradient_is_the_slope(case):
    compiled, twin = (
        FenrirLikelihood(parse_model(EVERYTHING), backend=x, **copy.deepcopy(CASES[case]))
        for x in ("compiled", "torch")
    )
    (value, slope), (twin_value, twin_slope) = gradient(compiled, T, U), gradient(twin, T, U)
    assert value == pytest.approx(twin_value, rel=1e-6)
    np.testing.assert_allclose(slope, twin_slope, rtol=1e-5, atol=1e-6)
    with torch.no_grad():
        ours, theirs = (own.posterior(T, U, [0.2, 1.4]) for own in (compiled, twin))
        np.testing.assert_allclose(
            torch.stack([ours.mean, ours.std]), torch.stack([theirs.mean, theirs.std]), 1e-5
        )
        for parameter, wanted in zip(compiled.parameters(), slope, strict=True):
            sides = []
            for step in (1e-4, -2e-4, 1e-4):
                parameter += step
                sides.append(compiled(T, U).item())
            assert (sides[0] - sides[1]) / 2e-4 == pytest.approx(wanted.item(), rel=1e-3, abs=1e-3)


@pytest.mark.parametrize("case", CASES)
def test_as_it_vanishes_the_likelihood_is_the_plain_one(case):
    text = EVERYTHING.replace(", varies: true", "").partition("process_noise")[0]
    plain, kicked = (
        FenrirLikelihood(parse_model(own), **copy.deepcopy(CASES[case]))(T, U).item()
        for own in (text, text + "process_noise: {x: 1e-14}")
    )
    assert kicked == pytest.approx(plain, rel=1e-5)


@pytest.mark.parametrize("case", CASES)
def test_an_objective_has_the_same_value_and_slope(case):
    text = EVERYTHING.replace("{start: 0.33}", "0.33").replace("{start: 1.21}", "1.21")
    likelihood = FenrirLikelihood(parse_model(text), **copy.deepcopy(CASES[case]))
    eager, taped = (pickle.loads(pickle.dumps(Objective(likelihood, T, U, limit=x))) for x in (False, True))
    (value, slope), (other, other_slope) = (own.value_and_gradient(own.x) for own in (eager, taped))
    assert value == pytest.approx(other, rel=1e-5)
    np.testing.assert_allclose(slope, other_slope, rtol=1e-3, atol=1e-5)
    assert np.linalg.eigvalsh(eager.information(eager.x)).max() > 0


def test_changes_are_exact_for_a_linear_model(backend):
    model, matrix, t, u = random_case(7, 2)
    t, u = np.unique(t)[1:], u[2:]
    likelihood = FenrirLikelihood(
        Linear(*model), observation_matrix=matrix, noise_var=0.05, change=[False, True], backend=backend
    )
    now, before = np.eye(len(t), len(t) + 1, 1), np.eye(len(t), len(t) + 1)
    rows = np.kron(now, matrix) - np.kron(before, matrix * [[0], [1]])
    wanted = given(*states(*model, np.append(0, t)), rows, 0.05 * np.eye(u.size), u.ravel())[0]
    assert likelihood(t, u).item() == pytest.approx(wanted, rel=1e-8)


def test_a_censored_value_has_its_tail_and_moves_the_state_to_its_side():
    prior = PhysicsPrior(lambda t, y: 0 * y, [1.0], t0=0, process_noise=0.5)
    likelihood, spread = FenrirLikelihood(prior, noise_var=0.1, censored=[[-1]]), np.sqrt(1.1)
    assert likelihood([2.0], [[0.4]]).item() == pytest.approx(-norm.logcdf(0.4, 1, spread))
    wanted = 1 + (norm(1, spread).expect(ub=0.4, conditional=True) - 1) / 1.1
    assert likelihood.posterior([2.0], [[0.4]]).mean.item() == pytest.approx(wanted, rel=1e-6)


def test_batches_of_data_and_of_parameters_are_filtered_apart(backend):
    u = np.random.default_rng(0).normal(4, 0.3, (3, 1, 2, 2))
    y0, t = torch.tensor([[4.0, 4.0], [3.5, 4.2]], dtype=torch.float64), [0.1, 0.2]

    def nll(y0, u):
        prior = models.LotkaVolterra(y0=y0, t0=0, process_noise=[0.1, 0.2])
        return FenrirLikelihood(prior, noise_var=0.1, backend=backend)(t, u).detach()

    np.testing.assert_allclose(nll(y0, u), [[nll(y, own[0]) for y in y0] for own in u], rtol=1e-5)


def test_a_solution_that_blows_up_has_no_likelihood():
    prior = PhysicsPrior(lambda t, y: y**2, [1.0], t0=0, process_noise=0.1)
    assert FenrirLikelihood(prior)([0.5, 3.0], [2.0, 1.0]).item() == np.inf


def test_inputs_and_doses_act_as_in_the_plain_solution():
    def prior(**options):
        feed = Input([0, 1, 4], [0.0, 3.0, 1.0], interpolation="linear")
        own = PhysicsPrior(
            lambda t, y: feed(t) - y**2, [0.0], doses=[Dose(2, 1.5), Dose(0, 0.5, duration=1)], **options
        )
        own.feed = feed
        return own([0, 1, 2, 2.5, 4]).mean

    np.testing.assert_allclose(prior(process_noise=0.3), prior(), rtol=1e-6)


@pytest.mark.parametrize(
    ("prior", "likelihood", "message"),
    [
        ({"process_noise": -1}, {}, "not negative"),
        ({"process_noise": [1, 2, 3]}, {}, "each of the 2 states"),
        (
            {"process_noise": 1, "events": [Event(lambda t, y: y[0] < 0.5, {0: 1.0})]},
            {},
            "not go with events",
        ),
        ({"process_noise": 1}, {"noise": "student_t"}, "follow each outlier"),
    ],
)
def test_what_the_filter_cannot_do_is_refused(prior, likelihood, message):
    with pytest.raises(ValueError, match=message):
        FenrirLikelihood(PhysicsPrior(lambda t, y: -y, [1.0, 1.0], **prior), **likelihood)(
            [0, 1], np.ones((2, 2))
        )


def test_a_model_with_a_process_noise_of_its_own_keeps_its_meaning():
    class Older(PhysicsPrior):
        def __init__(self):
            super().__init__(y0=[1.0])
            self.process_noise = Param(-0.5)

        def vector_field(self, t, y):
            return self.process_noise * y

    file = parse_model("equations: {y': process_noise*y}\ninitial: {y: 1}\nparameters: {process_noise: -0.5}")
    for prior in (Older(), file):
        found = prior([0.0, 2.0])
        assert found.mean[1, 0].item() == pytest.approx(np.exp(-1)) and found.std.max() < 1e-5
