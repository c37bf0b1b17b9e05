"""Thresholds, resets and steady states, against closed forms."""

import numpy as np
import pytest
import torch
from features import assert_exact, assert_fitted, gaussian, model

from fenrir_torch import (
    Event,
    FallbackWarning,
    FenrirLikelihood,
    FitError,
    JointLikelihood,
    Objective,
    Param,
    PhysicsPrior,
    SteadyState,
    fit,
)
from fenrir_torch.compiled import swept

T = np.linspace(0.13, 3, 20)
ENDLESS = np.append(T[:6], [np.inf, np.inf])
NOISE = 0.02 * np.random.default_rng(0).standard_normal(len(T))
BALL = """equations: {h': v, v': -10*a}
initial: {h: 3, v: 0}
observed: [h]
events: [{when: h < 0, set: {v: -b*v}}]"""


def bouncing(t, a, b):
    fall = np.sqrt(0.6 / a)
    height, start, speed = 3 - 5 * a * t**2, fall, 10 * a * fall
    for _ in range(40):
        speed *= b
        height = np.where(t > start, (t - start) * (speed - 5 * a * (t - start)), height)
        start += speed / (5 * a)
    return height


def slowing(t, a, b):
    crossing = np.log(3 / b) / a
    return np.where(t < crossing, 3 * np.exp(-a * t), b * np.exp(-0.1 * (t - crossing)))


def firing(t, a, b):
    return 2 * -np.expm1(-a * (t % (-np.log1p(-b / 2) / a)))


KINDS = {
    "ball": (BALL, bouncing, T),
    "threshold": ("equations:\n  y': -where(y > b, a, 0.1)*y\ninitial: {y: 3}", slowing, T),
    "fire": ("equations: {y': a*(2 - y)}\ninitial: {y: 0}\nevents: [{when: y > b, set: {y: 0}}]", firing, T),
    "given times": (
        "equations: {y': -a*y}\ninitial: {y: 3}\nevents: [{time: [1, 3], set: {y: b*y + 1}}]",
        lambda t, a, b: (
            np.where(t < 1, 3 * np.exp(-a * t), (first := 3 * b * np.exp(-a) + 1) * np.exp(-a * (t - 1)))
            * (t < 3)
            + (t == 3) * (b * first * np.exp(-2 * a) + 1)
        ),
        T,
    ),
    "steady start": (
        "equations: {x': b*s - x, y': x - a*y}\ninitial: {x: 0, y: 0}\nobserved: [y]\n"
        "inputs: {s: {times: [0], values: [0], interpolation: previous}}\nsteady_state: "
        "{settings: {s: 2}, set: {x: 0}}",
        lambda t, a, b: 2 * b / a * np.exp(-a * t),
        T,
    ),
    "conserved sum": (
        "equations: {x': y - a*x, y': a*x - y}\ninitial: {x: 3*b, y: 0}\nobserved: "
        "[y]\nsteady_state: {set: {x: 0}}",
        lambda t, a, b: 3 * b * a / (1 + a) * (a + np.exp(-(1 + a) * t)) / (1 + a),
        T,
    ),
    "conserved, with a rate in two terms": (
        "equations: {x': -a*x + y, y': a*x - y}\ninitial: {x: 3*b, y: 0}\nobserved: [y]",
        lambda t, a, b: 3 * b * a / (1 + a) * -np.expm1(-(1 + a) * t),
        ENDLESS,
    ),
    "at infinity": (
        "equations: {y': b - a*y}\ninitial: {y: 3}",
        lambda t, a, b: b / a + (3 - b / a) * np.exp(-a * t),
        ENDLESS,
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_value_and_gradient_are_exact(kind):
    text, curve, t = KINDS[kind]
    u, likelihood = (
        curve(t, 1.0, 0.8) + NOISE[: len(t)],
        FenrirLikelihood(model(text, a=1.1, b=0.75), noise_var=0.1),
    )
    assert_exact(likelihood, t, u, lambda a, b: gaussian(u, curve(t, a, b), 0.1))
    assert likelihood.observe(t, likelihood.prior(t).mean).ravel().tolist() == pytest.approx(
        curve(t, 1.1, 0.75), abs=1e-6
    )


@pytest.mark.parametrize("kind", KINDS)
def test_it_is_fitted(kind, tmp_path):
    text, curve, t = KINDS[kind]
    u = curve(t, 1.0, 0.8) + NOISE[: len(t)]

    def nll(a, b, noise_var):
        return gaussian(u, curve(t, a, b), noise_var)

    assert_fitted(
        FenrirLikelihood(model(text, a=1.3, b=0.9)),
        t,
        u,
        nll,
        {"a": 1, "b": 0.8, "noise_var": 4e-4},
        tmp_path,
        errors=0.1,
    )


@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e9])
def test_an_event_in_python_and_in_other_units(scale):
    ball = PhysicsPrior(
        lambda t, y: torch.stack([y[..., 1], -10 / scale**2 + 0 * t], -1),
        [3.0, 0.0],
        t0=0,
        events=[Event(lambda t, y: y[..., 0] < 0, {1: lambda t, y: -0.8 * y[..., 1]})],
    )
    assert ball(T * scale).mean[:, 0].tolist() == pytest.approx(bouncing(T, 1.0, 0.8), abs=1e-6)
    with pytest.warns(FallbackWarning, match="compiled backend"):
        assert ball(T * scale, backend="torch").mean[-1, 0].item() == pytest.approx(
            bouncing(T, 1.0, 0.8)[-1], abs=1e-6
        )


def test_a_threshold_that_is_not_reached_leaves_the_filter_in_charge():
    priors = [
        model(text, a=0.1, b=0.5)
        for text in (KINDS["threshold"][0], "equations: {y': -a*y + 0*b}\ninitial: {y: 3}")
    ]
    for prior in priors:
        prior.step, prior.diffusion = 0.2, 1e6
    assert FenrirLikelihood(priors[0])(T, NOISE).item() == pytest.approx(
        FenrirLikelihood(priors[1])(T, NOISE).item(), rel=1e-12
    )


@pytest.mark.parametrize(
    ("text", "b"),
    [(BALL, 0.5), (BALL, 0.05), (BALL, 0.9), ("equations: {y': -a*sign(y) + b/2}\ninitial: {y: 1}", 1)],
)
def test_endless_events_are_an_error(text, b):
    with pytest.raises(ValueError, match="without end"):
        model(text, a=1, b=b)([30.0])


@pytest.mark.parametrize("equations", ["x': a*y, y': -x", "x': a, y': -y", "x': a*x, y': -y"])
def test_no_steady_state_is_an_error(equations):
    text = f"equations: {{{equations}}}\ninitial: {{x: 1, y: 0}}"
    with pytest.raises(ValueError, match="no steady state"):
        model(text, a=1)([1.0, np.inf])
    with pytest.raises((ValueError, FitError), match="no steady state"):
        fit(FenrirLikelihood(model(text + "\nsteady_state: true", a=1)), [1.0], [[1.0, 1.0]])


class Turnover(PhysicsPrior):
    def __init__(self, rate, **options):
        super().__init__(y0=[0.0], t0=0, **options)
        self.rate, self.supply = rate, 1.0

    def vector_field(self, t, y):
        return self.supply - self.rate * y


@pytest.mark.parametrize("rate", [1e-9, 1.0, 1e9])
def test_a_steady_state_at_any_pace(rate):
    found = Turnover(rate, steady_state=SteadyState({"supply": 3.0}))([0.0, np.inf]).mean
    assert (found * rate).ravel().tolist() == pytest.approx([3, 1], rel=1e-7)


def test_runs_share_a_steady_state_and_a_point_without_one_is_inf(monkeypatch):
    likelihood = FenrirLikelihood(
        Turnover(Param(0.7312), steady_state=SteadyState({"supply": 3.0})), noise_var=1.0
    )
    joint, sweeps, sweep = (
        JointLikelihood.replicate(likelihood, {k: {"supply": 1.0 * k} for k in range(5)}),
        [],
        swept._sweep,
    )
    monkeypatch.setattr(swept, "_sweep", lambda *x: sweeps.append(1) or sweep(*x))
    joint([T] * 5, [NOISE] * 5)
    assert len(sweeps) == 1
    for limit in (False, True):
        assert Objective(likelihood, T, NOISE, limit=limit).value([-1.0]) == np.inf
