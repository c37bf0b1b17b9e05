"""Limits of detection, totals, estimated times and steady states, from the command to the saved fit."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.stats import norm, poisson

from fenrir_torch import FenrirLikelihood, fit
from fenrir_torch.io import load_fit, parse_model, read_table

DECAY = "equations: {y': -k*y}\ninitial: {y: 10}\nparameters: {k: {start: 1, lower: 0}}\nt0: 0\n"
T = np.arange(1.0, 13)
NOISE = np.random.default_rng(0).standard_normal(len(T))


def fitted(train, model, t, u, overrides=""):
    Path("model.yaml").write_text(model, "utf-8")
    rows = "".join(f"{a},{b}\n" for a, b in zip(t, u, strict=True))
    Path("data.csv").write_text(f"time,y\n{rows}", "utf-8")
    status, _, errors = train(f"model_file=model.yaml data.path=data.csv output=out {overrides}")
    assert (status, errors) == (0, "")
    return load_fit("out")


def least(nll, start):
    return minimize(
        lambda x: nll(*x), start, method="Nelder-Mead", options={"fatol": 1e-9, "xatol": 1e-8}
    ).fun


def test_values_below_a_limit_are_censored(train):
    u = 10 * np.exp(-0.4 * T) + 0.2 * NOISE

    def nll(k, s):
        h = 10 * np.exp(-k * T)
        return -np.where(u > 0.5, norm.logpdf(u, h, s), norm.logcdf(0.5, h, s)).sum()

    saved = fitted(train, DECAY, T, u, "noise.lower_limit=0.5")
    assert saved.result.nll == pytest.approx(least(nll, [0.4, 0.2]), abs=1e-3)
    assert saved.columns == ("y",) and saved.version


def test_dated_counts_are_totals(train):
    counts = np.random.default_rng(0).poisson(np.diff(500 * -np.expm1(-0.3 * np.append(0, T))))
    model = DECAY.replace("-k*y", "k*(500 - y)").replace("10", "0")
    dates = [f"2024-03-{1 + int(day):02}" for day in T]
    options = "noise.distribution=poisson noise.change=true data.time_origin=2024-03-01"
    saved = fitted(train, model, dates, counts, options)
    wanted = least(
        lambda k: -poisson.logpmf(counts, np.diff(-500 * np.exp(-k * np.append(0, T)))).sum(), [0.3]
    )
    assert saved.result.nll == pytest.approx(wanted, abs=1e-3)
    assert "2024-03-01" in json.dumps(saved.time_origin)


def test_an_infusion_has_its_time_and_duration_estimated(train):
    def curve(k, start, length):
        inside, after = np.clip(T - start, 0, length), np.maximum(T - start - length, 0)
        return 10 * np.exp(-k * T) - 20 / length / k * np.expm1(-k * inside) * np.exp(-k * after)

    u = curve(0.4, 3.4, 3.2) + 0.05 * NOISE
    doses = "doses=[{time:{start:1.5,lower:0},duration:{start:2,lower:0.1},amount:20}]"
    wanted = least(lambda *x: -norm.logpdf(u, curve(*x[:3]), x[3]).sum(), [0.4, 3.4, 3.2, 0.05])
    assert fitted(train, DECAY, T, u, doses).result.nll == pytest.approx(wanted, abs=1e-3)


def test_a_table_may_have_the_steady_state(train):
    t = np.append(T[:-2], [np.inf, np.inf])
    u = 1 / 0.4 + (10 - 1 / 0.4) * np.exp(-0.4 * t) + 0.1 * NOISE
    saved = fitted(train, DECAY.replace("-k*y", "1 - k*y"), t, u)
    assert read_table("data.csv").t[-1] == saved.t[-1] == np.inf
    wanted = least(lambda k, s: -norm.logpdf(u, 1 / k + (10 - 1 / k) * np.exp(-k * t), s).sum(), [0.4, 0.1])
    assert saved.result.nll == pytest.approx(wanted, abs=1e-3)


def test_saved_priors_can_be_used_again(train):
    u = 10 * np.exp(-0.4 * T) + 0.2 * NOISE
    saved = fitted(train, DECAY, T, u, "priors={k:{distribution:LogNormal,loc:0,scale:0.1}}")
    again = fit(FenrirLikelihood(parse_model(DECAY)), T, u, priors=saved.result.distributions())
    assert again.log_prior == pytest.approx(saved.result.log_prior, abs=1e-3)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("events: [{set: {y: 1}}]", "line 5: an event needs either when"),
        ("events: [{when: y, set: {y: 1}}]", "when must be a condition"),
        ("events: [{when: y < 1, set: {k: 1}}]", "'k' is not a state"),
        ("steady_state: {settings: {y: 1}}", "'y' is not a parameter or input"),
        ("noise: {z: poisson}", "'z' is not observed"),
        ("events: [" + "{time: 1, set: {y: 1}}, " * 101 + "]", "at most 100 events"),
        (
            "inputs: {f: {interpolation: previous, values: 1, times: [" + "1," * 100_001 + "]}}",
            "100000 times",
        ),
    ],
    ids=lambda text: text[:30],
)
def test_a_mistake_in_a_model_file_is_named(more, message):
    with pytest.raises(ValueError, match=message):
        parse_model(DECAY + more)
