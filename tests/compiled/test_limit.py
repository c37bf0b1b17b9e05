"""The limit sweep, against closed forms and against the filter on a fine grid."""

import math
import pickle
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import numpy as np
import pytest
import torch
from problems import PredatorPrey, noisy, predator_prey, tensor
from scipy.linalg import block_diag, expm
from scipy.stats import norm
from torch import distributions as dist

from fenrir_torch import (
    Dose,
    FallbackWarning,
    FenrirLikelihood,
    Input,
    JointLikelihood,
    Objective,
    Param,
    PhysicsPrior,
)

TIMES = np.linspace(0, 2, 11)
DATA = noisy(predator_prey(TIMES), 0.1)


class Model(PhysicsPrior):
    def __init__(self, field, k, y0, **options):
        super().__init__(y0=y0, t0=0.0, **options)
        self.field, self.k = field, [Param(x, lower=0) for x in k]

    def vector_field(self, t, y):
        return torch.stack(self.field(t, self.k.unbind(-1), y.unbind(-1)), -1)


def differences(f, x):
    return np.stack([(f(x + h) - f(x - h)) / (2 * h.sum()) for h in np.diag(1e-5 * x)], -1)


def assert_agree(found, wanted, tolerance):
    np.testing.assert_allclose(found, wanted, rtol=0, atol=tolerance * np.abs(wanted).max())


def assert_closed_form(objective, solution, u, variance):
    """With every variable in units of itself."""
    x, seen = objective.x, ~np.isnan(u)
    residuals, slopes = (u - solution(x))[seen], differences(solution, x)[seen] * x
    value, gradient = objective.value_and_gradient(x)
    assert (
        value
        == objective.value(x)
        == pytest.approx(-norm.logpdf(residuals, 0, variance**0.5).sum(), abs=0.02)
    )
    assert_agree(gradient * x, -residuals @ slopes / variance, 1e-3)
    assert_agree(objective.information(x) * np.outer(x, x), slopes.T @ slopes / variance, 1e-4)


@pytest.mark.parametrize("fast", [3.0, 1e4, 1e9])
@pytest.mark.parametrize(("unit", "second"), [(1.0, 1.0), (1e-12, 1e6), (1e15, 1e-9)])
def test_a_chain_of_decays_at_any_stiffness_and_in_any_units(fast, unit, second):
    def solution(x):
        start, a, b = x
        return (start * a / (a - b) * (np.exp(-b * t) - np.exp(-a * t)))[:, None]

    t = TIMES * second
    prior = Model(
        lambda t, k, y: [-k[0] * y[0], k[0] * y[0] - k[1] * y[1]],
        [fast / second, 0.7 / second],
        [Param(2 * unit), 0.0],
    )
    likelihood = FenrirLikelihood(prior, observation_matrix=[[0.0, 1.0]], noise_var=(0.05 * unit) ** 2)
    u = noisy(solution([2.2, fast / second, 0.7 / second]), 0.05) * unit
    objective = Objective(likelihood, t, u, limit=True)
    assert objective.labels == ("y0[0]", "k[0]", "k[1]")
    assert_closed_form(objective, solution, u, (0.05 * unit) ** 2)


@pytest.mark.parametrize("seed", range(6))
def test_random_sparse_networks_with_gaps_and_unsorted_times(seed):
    random, d = np.random.default_rng(seed), (1, 2, 3, 5, 9, 17)[seed]
    links, t = (
        random.integers(d + 1, size=(2 * d, 2)),
        random.permutation(np.append(TIMES, [0.002, 0.02, *TIMES[3:5]])),
    )
    links[:, 0] %= d  # a link to d leaves the network
    links[0] = 0, d

    def field(t, k, y):
        slopes = [0 * y[0]] * (d + 1)
        for rate, (a, b) in zip(k, links, strict=True):
            slopes[a] = slopes[a] - rate * y[a]
            slopes[b] = slopes[b] + rate * y[a]
        return slopes[:d]

    def solution(x):
        return np.array([expm(s * np.array(field(0, x, np.eye(d)))) @ y0 for s in t])

    k, y0 = np.append(1.0, 10 ** random.uniform(-1, 3, 2 * d - 1)), random.uniform(0.5, 2, d)
    u = noisy(solution(1.2 * k), 0.05)
    u[random.random(u.shape) < 0.2] = np.nan
    objective = Objective(FenrirLikelihood(Model(field, k, y0), noise_var=0.0025), t, u, limit=True)
    assert_closed_form(objective, solution, u, 0.0025)
    assert_agree(
        np.nan_to_num(objective.residuals(k)[0]),
        np.nan_to_num(u - solution(k))[np.argsort(t, kind="stable")].ravel(),
        1e-4,
    )


def test_derivatives_of_a_solution_at_rest():
    prior = Model(lambda t, k, y: [k[0] - k[1] * y[0]], [20.0, 20.0], [1.0])
    u = noisy(np.ones((11, 1)), 0.05)
    objective = Objective(FenrirLikelihood(prior, noise_var=0.0025), TIMES, u, limit=True)
    assert_closed_form(
        objective, lambda k: (k[0] / k[1] + (1 - k[0] / k[1]) * np.exp(-k[1] * TIMES))[:, None], u, 0.0025
    )


def test_a_smooth_pulse_after_a_long_rest_is_not_stepped_over():
    t = np.linspace(0, 100, 201)
    prior = Model(lambda t, k, y: [k[0] * torch.exp(-(((t - 70.3) / 0.4) ** 2)) + 0 * y[0]], [2.0], [1.0])
    rise = 0.2 * math.pi**0.5 * (1 + torch.erf(tensor((t - 70.3) / 0.4)).numpy())[:, None]
    u = noisy(1 + 2.1 * rise, 0.05)
    assert_closed_form(
        Objective(FenrirLikelihood(prior, noise_var=0.0025), t, u, limit=True),
        lambda k: 1 + k[0] * rise,
        u,
        0.0025,
    )


def predators(likelihood=(), y0=None, **options):
    rates = [Param(1.8, lower=0), Param(1.1, 0, 5), Param(3.7), 1.0]
    prior = PredatorPrey(rates, [Param(4.8, lower=0), 3.0] if y0 is None else y0, **options)
    return FenrirLikelihood(prior, **{"noise_var": Param(0.02, lower=0)} | dict(likelihood))


def fed(**options):
    prior = Model(
        lambda t, k, y: [prior.feed(t) - k[0] * y[0], torch.where(t < 0.9, k[1], 0.0) * y[0] - y[1]],
        [1.0, 2.0],
        [1.0, 0.0],
        **options,
    )
    prior.feed = Input([0, 0.5, 1.3, 2], [1.0, 3.0, 0.0, 2.0], interpolation="linear")
    return FenrirLikelihood(prior, noise_var=0.5)


CASES = {
    "plain": predators,
    "a variance for each column": lambda **o: predators({"noise_var": Param([0.02, 0.05], lower=0)}, **o),
    "a covariance": lambda **o: predators({"noise_var": Param([[0.02, 0.01], [0.01, 0.05]])}, **o),
    "known variances": lambda **o: predators({"point_var": np.full((11, 2), 0.01)}, **o),
    "lognormal": lambda **o: predators({"noise": ["lognormal", "gaussian"]}, **o),
    "an estimated matrix": lambda **o: predators(
        {"observation_matrix": Param([[1.0, 0.1], [0.2, 0.9]])}, **o
    ),
    "an observable": lambda **o: predators(
        {"observable": lambda t, y: y * torch.cos(0.1 * t * y.flip(-1))}, **o
    ),
    "doses": lambda **o: predators(doses=[Dose([0, 0.4, 1.1, 2], Param(0.3, lower=0), 1)], **o),
    "a batch": lambda **o: predators(y0=Param([[4.8, 3.0], [5.2, 2.9], [5.0, 3.1]], lower=0), **o),
    "an input and a switch": fed,
}


@pytest.mark.parametrize("case", CASES)
def test_it_is_the_filter_on_a_fine_grid(case):
    u = np.abs(DATA)
    with pytest.warns(FallbackWarning) if case == "a covariance" else nullcontext():
        limit = Objective(CASES[case](), TIMES, u, limit=True)
    fine = Objective(CASES[case](step=0.002, diffusion=1e-20), TIMES, u)
    for x in (limit.x, 1.1 * limit.x):
        (value, gradient), (wanted, slope) = limit.value_and_gradient(x), fine.value_and_gradient(x)
        assert value == pytest.approx(wanted, rel=1e-4)
        assert_agree(gradient * x, slope * x, 3e-4)


def test_several_runs_add_up():
    joint = JointLikelihood({"a": (one := predators()), "b": predators()})
    both = Objective(joint, {"a": TIMES, "b": TIMES[:5]}, {"a": DATA, "b": DATA[:5]}, limit=True)
    parts = [Objective(one, TIMES[:n], DATA[:n], limit=True) for n in (11, 5)]
    assert both.value(both.x) == pytest.approx(sum(part.value(part.x) for part in parts), rel=1e-4)
    assert_agree(both.information(both.x), block_diag(*(part.information(part.x) for part in parts)), 1e-4)


def test_information_is_the_filters_hessian_where_the_residuals_vanish():
    rates = [Param(2.0), Param(1.0), Param(4.0), 1.0]
    likelihood = FenrirLikelihood(
        PredatorPrey(rates, [Param(5.0), 3.0], step=0.002, diffusion=1e-20), noise_var=0.01
    )
    priors = {"y0": dist.LogNormal(1.0, 0.01), "alpha": dist.StudentT(3.0, 2.01, 0.02)}
    objective = Objective(likelihood, TIMES, predator_prey(TIMES), priors=priors)
    hessian = differences(lambda x: objective.value_and_gradient(x)[1], objective.x)
    assert_agree(objective.information(objective.x), hessian, 1e-4)
    assert objective.information(np.stack([objective.x] * 3)).shape == (3, 4, 4)


def test_information_of_a_variance():
    objective = Objective(predators(), TIMES, DATA, limit=True)
    row = objective.information(objective.x)[objective.labels.index("noise_var")]
    assert row == pytest.approx([DATA.size / (2 * 0.02**2) * (x == "noise_var") for x in objective.labels])


def test_the_torch_backend_falls_back_and_gives_the_same():
    def decay(backend):
        prior = Model(lambda t, k, y: [-k[0] * y[0]], [0.7], [Param(2.0)], step=0.05, diffusion=5.0)
        return FenrirLikelihood(prior, noise_var=Param(0.01, lower=0), backend=backend)

    u = noisy(2.2 * np.exp(-0.7 * TIMES), 0.05)
    with pytest.warns(FallbackWarning, match="limit sweep"):
        slow = Objective(decay("torch"), TIMES, u, limit=True)
    fast = Objective(decay("compiled"), TIMES, u, limit=True)
    assert_agree(
        np.append(*slow.value_and_gradient(fast.x)), np.append(*fast.value_and_gradient(fast.x)), 1e-4
    )
    assert_agree(slow.information(fast.x), fast.information(fast.x), 1e-5)


@pytest.mark.parametrize(
    "field", [lambda t, k, y: [k[0] * y[0] ** 2], lambda t, k, y: [torch.sqrt(1 - k[0] * t) + 0 * y[0]]]
)
def test_no_solution_is_inf_and_leaves_nothing_behind(field):
    objective = Objective(
        FenrirLikelihood(Model(field, [0.1], [1.0]), noise_var=1.0), TIMES, np.ones(11), limit=True
    )
    before = objective.value([0.1])
    for k in (0.6, 5.0, 1e300):
        value, gradient = objective.value_and_gradient([k])
        assert value == math.inf
        assert np.isnan([gradient[0], objective.information([k]).item()]).all()
    assert objective.value([0.1]) == before < math.inf


def test_observations_at_the_start_alone():
    objective = Objective(predators(), [0.0], DATA[:1], limit=True)
    assert objective.value(objective.x) == pytest.approx(-norm.logpdf(DATA[0], [4.8, 3.0], 0.02**0.5).sum())


def test_threads_and_pickles_get_the_same():
    objective = Objective(predators(), TIMES, DATA, limit=True)
    points = objective.x * np.random.default_rng(0).uniform(0.8, 1.2, (64, len(objective.x)))
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(objective.value, points)) == list(objective.value(points))
    assert list(pickle.loads(pickle.dumps(objective)).value(points)) == list(objective.value(points))
