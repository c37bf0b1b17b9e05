"""Lags, break points, doses' times, durations and delays: exact gradients, and found from any start."""

import numpy as np
import pytest
import torch
from features import assert_exact, assert_fitted, gaussian, model

from fenrir_torch import Dose, FenrirLikelihood, Input, Objective, Param, PhysicsPrior, fit
from fenrir_torch.io import load_fit, save_fit

T = np.array([0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 12])
NOISE = 0.03 * np.random.default_rng(0).standard_normal(len(T))
KNOTS = np.linspace(0, 12, 41)
FEED = 1 + np.sin(KNOTS)


def after(start):
    return np.maximum(T - start, 0)


def fed(k, tau):
    slopes = np.diff(np.r_[0, np.diff(FEED) / np.diff(KNOTS)])
    ramps = np.array([after(start + tau) for start in KNOTS[:-1]])
    return FEED[0] * -np.expm1(-k * T) / k + slopes @ (ramps + np.expm1(-k * ramps) / k) / k


KINDS = {
    "lag": ("equations: {y': -k*y*(t > tau)}\ninitial: {y: 3}", lambda k, tau: 3 * np.exp(-k * after(tau))),
    "break": (
        "equations:\n  y': -where(t <= tau, k, 0.05)*y\ninitial: {y: 3}",
        lambda k, tau: 3 * np.exp(-k * np.minimum(T, tau) - 0.05 * after(tau)),
    ),
    "dose": (
        "equations: {a': -2*a, b': 2*a - k*b}\ninitial: {a: 0, b: 0}\nobserved: [b]\n"
        "doses: [{state: a, time: tau, amount: 3, every: 5, count: 2}]",
        lambda k, tau: sum(
            6 / (2 - k) * (np.exp(-k * after(x)) - np.exp(-2 * after(x))) for x in (tau, tau + 5)
        ),
    ),
    "infusion": (
        "equations: {y': -k*y}\ninitial: {y: 0}\ndoses: [{state: y, time: 0, amount: 3, duration: tau}]",
        lambda k, tau: 3 / (tau * k) * (np.exp(-k * after(tau)) - np.exp(-k * T)),
    ),
    "delay": (
        f"equations: {{y': feed(t - tau) - k*y}}\ninitial: {{y: 0}}\n"
        f"inputs: {{feed: {{times: {KNOTS.tolist()}, values: {FEED.tolist()}, interpolation: linear}}}}",
        fed,
    ),
    "short delay": (
        "equations: {y': feed(t - tau) - k*y}\ninitial: {y: 0}\n"
        "inputs: {feed: {times: [0, 1], values: [0, 2], interpolation: previous}}",
        lambda k, tau: -2 * np.expm1(-k * after(1 + tau)) / k,
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_the_gradient_by_a_time_is_exact(kind, backend):
    text, curve = KINDS[kind]
    u, prior = curve(0.5, 1.7) + NOISE, model(text, k=0.4, tau=1.23)
    if backend == "torch":
        prior.step, prior.order = 0.1, 5
    ways = ("eager", "objective", "limit") if backend == "compiled" else ("eager",)
    assert_exact(
        FenrirLikelihood(prior, noise_var=0.1, backend=backend),
        T,
        u,
        lambda k, tau: gaussian(u, curve(k, tau), 0.1),
        ways,
    )


CROSSINGS = KINDS | {
    "threshold": (
        "equations:\n  c': 1\n  y': -k*y*(c > tau)\ninitial: {c: 0, y: 3}\nobserved: [y]",
        KINDS["lag"][1],
    )
}


@pytest.mark.parametrize("kind", CROSSINGS)
def test_a_switch_is_passed_however_its_time_rounds(kind):
    text, curve = CROSSINGS[kind]
    u = curve(0.5, 1.7) + NOISE
    limit = Objective(FenrirLikelihood(model(text, k=0.4, tau=1.23), noise_var=0.1), T, u, limit=True)
    for k, tau in np.random.default_rng(0).uniform(0.1, 5, (300, 2)):
        value, _ = limit.value_and_gradient([{"k": k, "tau": tau}[label] for label in limit.labels])
        assert value == pytest.approx(gaussian(u, curve(k, tau), 0.1), rel=1e-4, abs=1e-3)


@pytest.mark.parametrize("start", [0, 0.3, 7])
@pytest.mark.parametrize("kind", KINDS)
def test_a_time_is_found_from_another_gap(kind, start, tmp_path):
    text, curve = KINDS[kind]
    u, prior = curve(0.5, 1.7) + NOISE, model(text, k=1, tau=start or (kind == "infusion") * 0.01)

    def nll(tau, k, noise_var):
        return gaussian(u, curve(k, tau), noise_var)

    assert_fitted(FenrirLikelihood(prior), T, u, nll, {"tau": 1.7, "k": 0.5, "noise_var": 1e-3}, tmp_path)


def test_a_time_may_end_at_that_of_a_sample():
    u = KINDS["lag"][1](0.5, 2.0) + 0.2 * (T == 2)
    result = fit(
        FenrirLikelihood(model(KINDS["lag"][0], k=1, tau=1), noise_var=0.01), T, u + 0.02 * (T > 2) * -1
    )
    assert result.converged
    assert result.estimates["tau"] == pytest.approx(2, abs=0.05)


class Dosed(PhysicsPrior):
    def vector_field(self, t, y):
        return -0.5 * y


def test_a_dose_takes_params_and_is_saved(tmp_path):
    def made():
        return FenrirLikelihood(
            Dosed(y0=[0.0], t0=0, doses=[Dose(Param(0.1, lower=0), 3.0, duration=Param(4.0, lower=0))])
        )

    u = 3 / (2.6 * 0.5) * (np.exp(-0.5 * after(3.3)) - np.exp(-0.5 * after(0.7))) + NOISE / 10
    result = fit(likelihood := made(), T, u)
    assert [result.estimates[f"doses[0, {x}]"] for x in ("time", "duration")] == pytest.approx(
        [0.7, 2.6], abs=0.02
    )
    save_fit(tmp_path / "fit.json", likelihood, result, T, u)
    for given in (made(), made().prior):
        assert load_fit(tmp_path / "fit.json", given).likelihood(T, u).item() == pytest.approx(
            result.nll, abs=0.02
        )


def test_a_batch_has_a_time_for_each_member_and_no_second_derivative():
    prior = PhysicsPrior(lambda t, y: -y * (t > prior.lag), [1.0], t0=0)
    prior.lag = Param([[0.4], [1.3]])
    nll = FenrirLikelihood(prior)([2.0], [0.0]).sum()
    (slope,) = torch.autograd.grad(nll, list(prior.parameters()), retain_graph=True)
    assert slope.ravel().tolist() == pytest.approx(np.exp(-2 * (2 - np.array([0.4, 1.3]))), rel=1e-5)
    with pytest.warns(UserWarning, match="Second"), pytest.raises(ValueError, match="only first derivatives"):
        torch.autograd.grad(
            torch.autograd.grad(nll, list(prior.parameters()), create_graph=True)[0].sum(),
            list(prior.parameters()),
        )


@pytest.mark.parametrize("interpolation", ["previous", "linear", "cubic"])
def test_a_long_table_is_read_as_a_short_one_is(interpolation, backend):
    def solved(values):
        prior = PhysicsPrior(lambda t, y: prior.feed(t) - y, [0.0], t0=0, step=0.3, order=3)
        prior.feed = Input(KNOTS, values, interpolation=interpolation)
        return prior(T[:5], backend=backend).mean.detach(), prior

    (fixed, prior), (estimated, _) = solved(FEED), solved(Param(FEED))
    np.testing.assert_allclose(fixed, estimated, rtol=1e-10)
    prior.feed.values.mul_(2)
    np.testing.assert_allclose(prior(T[:5], backend=backend).mean.detach(), 2 * fixed, rtol=1e-10)


@pytest.mark.parametrize("rows", [3, 60])
def test_a_table_may_be_a_function_of_a_state(rows, tmp_path):
    x = np.linspace(0, 1, rows)
    table = f"{{times: {x.tolist()}, values: {(3 + np.sqrt(x)).tolist()}, interpolation: linear}}"
    prior = model(
        f"equations: {{q': -k}}\ninitial: {{q: 0.9}}\ninputs: {{ocv: {table}}}\nobserved: {{v: ocv(q)}}",
        k=0.02,
    )

    def nll(k, noise_var):
        return gaussian(u, np.interp(0.9 - k * T, x, 3 + np.sqrt(x)), noise_var)

    u = np.interp(0.9 - 0.06 * T, x, 3 + np.sqrt(x)) + NOISE / 10
    assert_fitted(FenrirLikelihood(prior), T, u, nll, {"k": 0.06, "noise_var": 1e-5}, tmp_path)
