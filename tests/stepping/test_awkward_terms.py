"""Pulses, growth, and the edges of a field's domain: a solve is right, or it warns and names the cause."""

import math
import re
import warnings
from itertools import pairwise

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from scipy.special import expit

from fenrir_torch import (
    AccuracyWarning,
    Dose,
    FenrirLikelihood,
    FitError,
    Objective,
    Param,
    PhysicsPrior,
    fit,
)
from fenrir_torch.io import parse_model

SEEDS = range(24)


def model(equations, initial, parameters="{}"):
    return parse_model(f"equations: {{{equations}}}\ninitial: {{{initial}}}\nparameters: {parameters}\nt0: 0")


def solved(prior, times, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        mean = prior(times, **options).mean.detach().numpy()
    return mean, [str(x.message) for x in caught if "starts at 0" not in str(x.message)]


def pulse(kind, x, m):
    """Of x = (t − centre) / width, with the module m."""
    sigmoid = torch.sigmoid if m is torch else expit
    return [
        lambda: m.exp(-x * x),
        lambda: sigmoid(x + 3) - sigmoid(x - 3),
        lambda: 1 / (1 + m.exp(-x - 2)) / (1 + m.exp(x - 2)),
        lambda: m.tanh(x + 1) - m.tanh(x - 1),
        lambda: 1 / m.cosh(x) ** 2,
        lambda: 1 / (1 + x**8),
    ][kind]()


def uptake(kind, s, k):
    return [
        lambda: s / (k + s),
        lambda: s * s / (k * k + s * s),
        lambda: s**1.7 / (k**1.7 + s**1.7),
        lambda: s**0.6,
    ][kind]()


@pytest.mark.parametrize("seed", SEEDS)
def test_random_models_agree_with_scipy(seed):
    random = np.random.default_rng(seed)
    unit, sizes = 10 ** random.uniform(-9, 9), 10 ** random.uniform(-9, 9, 3)
    centre, width, k = random.uniform(1, 9), 10 ** random.uniform(-5, -1), 10 ** random.uniform(-5, 0)
    rate, times = random.uniform(0.3, 2), np.append(np.sort(random.uniform(0, 10, 5)), 10)

    def slopes(t, s, p, m):
        used = rate * uptake(seed // 6 % 4, s, k)
        return [-used, used - 0.3 * p, pulse(seed % 6, (t - centre) / width, m) / width]

    def field(t, y):
        return torch.stack(slopes(t / unit, y[0] / sizes[0], y[1] / sizes[1], torch)) * torch.tensor(
            sizes / unit
        )

    cuts = np.unique(np.clip([0, centre - 40 * width, centre + 40 * width, *times], 0, 10))
    y, right = np.array([2.0, 0.1, 0.0]), []
    for a, b in pairwise(cuts):
        most = width if abs((a + b) / 2 - centre) < 40 * width else np.inf
        with np.errstate(over="ignore"):
            own = lambda t, y: slopes(t, max(y[0], 0.0), y[1], np)  # noqa: E731
            y = solve_ivp(own, (a, b), y, "LSODA", rtol=1e-10, atol=1e-13, max_step=most).y[:, -1]
        right += [y] * (b in times)
    mean, said = solved(PhysicsPrior(field, [2.0, 0.1, 0.0] * sizes, t0=0), times * unit)
    assert not said
    np.testing.assert_allclose(mean / sizes, right, atol=2e-4)


@pytest.mark.parametrize("backend", ["compiled", "torch"])
@pytest.mark.parametrize(
    ("equations", "initial", "end", "right"),
    [
        ("y': 1/(1 + exp(-20*(t - 50))) - 0.1*y", "y: 1", 100, 9.932663),
        ("y': exp(800 - t)/(1 + exp(800 - t))", "y: 0", 10, 10),
        ("y': log(1 + exp(800 + t))", "y: 0", 2, 1602),
        ("y': -sqrt(y)", "y: 1", 3, 0),
        ("x': 1, y': 1/(1 + 2/x)", "x: 0, y: 0", 2, 2 - 2 * math.log(2)),
    ],
)
def test_terms_that_overflow_or_run_out(backend, equations, initial, end, right):
    mean, said = solved(model(equations, initial), [float(end)], backend=backend)
    assert not said
    assert mean[-1, -1] == pytest.approx(right, abs=1e-5)


def test_a_hill_term_written_with_the_state_below():
    ways = [
        model(f"x': 1 - x, y': {term}", "x: 0, y: 0")
        for term in ("1/(1 + (0.5/x)^2.5)", "x^2.5/(0.5^2.5 + x^2.5)")
    ]
    np.testing.assert_allclose(*(solved(way, [1.0, 3.0])[0] for way in ways), rtol=1e-6)


@pytest.mark.parametrize(
    ("equations", "initial"),
    [
        ("x': v, v': -x - x^2/(1 + x^2)", "x: 1, v: 0"),
        ("x': -1, v': v/(1 + x)", "x: -2, v: 1"),
        ("x': -1, v': sin(x + 1)/(x + 1)", "x: 0.5, v: 0"),
    ],
)
def test_states_that_may_be_negative_are_left_alone(equations, initial):
    prior = model(equations, initial)
    field = lambda t, y: prior.vector_field(torch.tensor(t), torch.tensor(y)).numpy()  # noqa: E731
    right = solve_ivp(field, (0, 6), prior.initial_value().numpy(), rtol=1e-11, atol=1e-12).y[:, -1]
    mean, said = solved(prior, [6.0])
    assert not said
    np.testing.assert_allclose(mean[-1], right, atol=1e-5)


@pytest.mark.parametrize(
    ("equations", "initial"),
    [
        ("a': -0.1*a, b': 0.1*a - 0.2*b + 0.3*c, c': -0.3*c", "a: 1, b: 0, c: 0"),
        ("a': -0.1*a, b': 1e-18*a - 0.2*b + 0.3*c, c': -0.3*c", "a: 1e9, b: 1e-9, c: 0"),
        ("a': -0.1*a, b': -0.1*b, c': 3*a - b - c", "a: 0.1, b: 0.3, c: 0"),
    ],
)
def test_a_state_that_stays_zero_is_no_blow_up(equations, initial):
    mean, said = solved(model(equations, initial), [5, 15, 30, 60, 180.0])
    assert not said
    assert np.abs(mean[:, 2]).max() < 1e-7 * np.abs(mean[:, 1]).max()


@pytest.mark.parametrize("step", [None, 0.1, 0.01])
@pytest.mark.parametrize("exponent", [10, 25, 40, 60, 120, 400])
@pytest.mark.parametrize("saturating", [False, True])
def test_growth_is_right_or_warns(step, exponent, saturating):
    y0 = math.exp(-0.9 * exponent) if saturating else 1.0
    prior = PhysicsPrior(lambda t, y: y * (1 - saturating * y), [y0], t0=0, step=step)
    mean, said = solved(prior, [0.9 * exponent])
    assert said or mean.item() == pytest.approx(0.5 if saturating else math.exp(0.9 * exponent), rel=0.01)
    assert not (said and exponent == 10)


@pytest.mark.parametrize("sizes", [(1e9, 1e-9), (1e-9, 1e9)])
def test_given_steps_serve_states_of_any_sizes(sizes):
    def end(sizes):
        def field(t, y):
            prey, predators = y / sizes
            return sizes * torch.stack([prey * (1 - predators), predators * (prey - 1)])

        return PhysicsPrior(field, sizes * torch.tensor([2, 1]), t0=0, step=0.05)([20.0]).mean / sizes

    np.testing.assert_allclose(*(end(torch.tensor(x).double()) for x in (sizes, (1.0, 1.0))), rtol=1e-6)


def test_a_likelihood_warns_once_its_growth_is_lost():
    prior = model("y': k*y", "y: 1", "{k: {start: 0.1}}")
    prior.step = 0.01
    likelihood = FenrirLikelihood(prior, noise="lognormal")
    likelihood([0.0, 60.0], [1.0, 400.0])
    Objective(likelihood, [0.0, 60.0], [1.0, 400.0]).assign([1.0, 1.0])
    with pytest.warns(AccuracyWarning, match="outgrows"):
        likelihood([0.0, 60.0], [1.0, 400.0])


PULSED = "y': -k*(y - base) + size*exp(-((t - 103.7)/0.1)^2)/(0.1*sqrt(pi))"


def test_a_fit_sees_a_narrow_pulse_and_a_given_step_is_told_of_it():
    t = np.linspace(0, 1000, 51)
    u = 1 + 5 * np.exp(-0.005 * (t - 103.7)) * (t > 103.7) + np.random.default_rng(0).normal(0, 0.1, 51)
    prior = model(
        PULSED, "y: base", "{k: {start: 0.01, lower: 0}, size: {start: 1, lower: 0}, base: {start: 2}}"
    )
    estimates = fit(FenrirLikelihood(prior), t, u).estimates
    assert [estimates[x] for x in ("k", "size", "base")] == pytest.approx(
        [0.00530418, 4.983134, 1.069552], rel=1e-4
    )
    prior.step = 5.0
    assert "t=100 is too long" in solved(prior, t)[1][0]


@pytest.mark.parametrize("limit", [False, True])
def test_an_objective_follows_a_pulse_that_moves(limit):
    prior = model("y': exp(-((t - c)/0.001)^2)/(0.001*sqrt(pi))", "y: 1", "{c: {start: 2}}")
    objective = Objective(FenrirLikelihood(prior, noise_var=1e-4), [0.0, 10.0], [1.0, 2.0], limit=limit)
    assert objective.value([7.31]) == pytest.approx(math.log(2e-4 * math.pi), abs=1e-4)


@pytest.mark.parametrize(
    ("equations", "cause"),
    [
        ("x': x^2, y': 1", r"blows up near t=(0\.99|1).* x grows"),
        ("x': -1, y': log(x)", r"log\(x\) is not finite near t=(0\.99|1)"),
        ("x': sqrt(1 - t), y': 1", r"sqrt\(1 - t\)"),
        ("x': -1/x, y': 1", r"1/x is not finite near t=0\.(49|5)"),
        ("x': -1, y': sqrt(x)", r"left the domain of the term sqrt\(x\)"),
    ],
)
def test_a_failure_names_its_cause(equations, cause):
    with pytest.warns(AccuracyWarning) as caught:
        model(equations, "x: 1, y: 1")([2.0])
    texts = " ".join(str(x.message) for x in caught)
    assert re.search(cause, texts), texts
    assert ("blows" in texts) == ("blows" in cause)


def test_a_start_outside_the_domain_names_the_term():
    with pytest.raises(ValueError, match=r"from sqrt\(x - 2\)"):
        model("x': sqrt(x - 2)", "x: 1")([2.0])


def test_a_sample_that_no_fit_can_explain_is_named():
    prior = PhysicsPrior(lambda t, y: -y, [0.0], t0=0, doses=[Dose(1.0, Param(1.0, lower=0))])
    with pytest.raises(FitError, match=r"model is 0 for u\[1, 0\], at t=0\.5, and log-normal"):
        fit(FenrirLikelihood(prior, noise="lognormal"), [2.0, 0.5, 3.0], [0.4, 0.01, 0.1], max_starts=2)


@pytest.mark.parametrize("exponent", [1.0, 2.0, 1.5])
@pytest.mark.parametrize("traced", [True, False])
def test_the_gradient_by_an_exponent(exponent, traced):
    def likelihood(n):
        prior = PhysicsPrior(
            lambda t, y: -0.6 * y**prior.n if traced or y.sum() > 0 else y, [2.0], step=0.4, order=3
        )
        prior.n = Param(n)
        return FenrirLikelihood(prior, noise_var=0.01, backend="torch")

    t, u, here = [0.0, 1.0, 2.0], [2.0, 1.0, 0.5], likelihood(exponent)
    right = (likelihood(exponent + 1e-6)(t, u) - likelihood(exponent - 1e-6)(t, u)).item() / 2e-6
    assert torch.autograd.grad(here(t, u), list(here.parameters()))[0].item() == pytest.approx(
        right, rel=1e-6
    )


@pytest.mark.parametrize("time", [0.1, 0.7, 1 / 3, 23.9])
def test_a_time_in_float32_is_still_that_of_the_dose(time):
    single = torch.tensor([time], dtype=torch.float32)
    for dosed, asked in ((time, single), (single, [time]), (time, single.double())):
        prior = PhysicsPrior(lambda t, y: -y, [0.0], t0=0, doses=[Dose(dosed, 1.0)])
        assert prior(asked).mean.item() == pytest.approx(1.0)
    assert PhysicsPrior(lambda t, y: -y, [1.0], t0=time)(single).mean.item() == pytest.approx(1.0)
    assert prior([time * (1 - 1e-7)]).mean.item() == 0
