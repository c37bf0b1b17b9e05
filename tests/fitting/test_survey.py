"""The survey of cheap starts: what it finds, when it stops, and that only the seed decides it."""

import time

import numpy as np
import pytest
import torch

from fenrir_torch import FenrirLikelihood, Objective, fit
from fenrir_torch.compiled.plan import LimitPlan
from fenrir_torch.evaluation.limit import squares
from fenrir_torch.fitting.optimisers.closed_forms import ClosedForms
from fenrir_torch.fitting.search import survey
from fenrir_torch.fitting.search.ends import Attempt, unseen
from fenrir_torch.io import parse_model

T = np.geomspace(0.01, 100, 40)
NOISE = 0.02 * np.random.default_rng(0).standard_normal(len(T))
U = 2 * np.exp(-9 * T) + np.exp(-0.04 * T) + NOISE
AT_TRUTH = len(T) / 2 * (np.log(2 * np.pi * np.mean(NOISE**2)) + 1)


def two_pools(start=1e5):
    listed = ", ".join(f"{name}: {{start: {start}, lower: 1e-6, upper: 1e6}}" for name in "abAB")
    text = "equations: {x': -a*x, y': -b*y}\ninitial: {x: 1, y: 1}\nobserved: {u: A*x + B*y}\nt0: 0"
    return FenrirLikelihood(parse_model(f"{text}\nparameters: {{{listed}}}"))


def test_it_leaves_a_plateau_and_says_how_sure_it_is():
    assert fit(two_pools(), T, U, strategy="local").nll > AT_TRUTH + 50
    result = fit(two_pools(), T, U)
    assert result.converged and result.nll < AT_TRUTH
    assert result.unseen <= 0.05 and "chance of a better optimum" in result.message
    assert not any("unsettled" in note for note in result.notes)


def test_a_budget_that_ends_it_is_named():
    result = fit(two_pools(), T, U, max_starts=1)
    assert result.unseen > 0.05
    assert any("unsettled: it ended on max_starts" in note for note in result.notes)


def ends(result):
    return result.nll, [(own.nll, own.starts) for own in result.optima]


def test_threads_and_an_interruption_change_nothing(monkeypatch, tmp_path):
    monkeypatch.setattr(survey, "_THREADED", 0.0)
    monkeypatch.setattr("fenrir_torch.fitting.search.attempts.SETTLED", 0.0)
    alone, before, run = fit(two_pools(), T, U, max_starts=30), torch.get_num_threads(), survey._Start.run
    assert alone.starts == 30
    try:
        torch.set_num_threads(3)
        assert ends(fit(two_pools(), T, U, max_starts=30)) == ends(alone)
    finally:
        torch.set_num_threads(before)

    def interrupted(start):
        if start.index == 20:
            raise KeyboardInterrupt
        return run(start)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(survey._Start, "run", interrupted)
        fit(two_pools(), T, U, max_starts=30, checkpoint=tmp_path / "search.json")
    assert ends(fit(two_pools(), T, U, max_starts=30, checkpoint=tmp_path / "search.json")) == ends(alone)


def test_max_seconds_holds_where_each_sweep_is_slow(monkeypatch):
    clock, swept = [0.0], LimitPlan.squares

    def slowly(*arguments):
        clock[0] += 1.5
        return swept(*arguments)

    monkeypatch.setattr(LimitPlan, "squares", slowly)
    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])
    result = fit(two_pools(), T, U, max_seconds=60, progress=False)
    assert 30 < result.seconds <= 66 and any("unsettled" in note for note in result.notes)


def test_only_independent_starts_are_evidence():
    def chance(independent, others):
        made = [
            Attempt(T, 0.0, residuals="noise", determined=False, independent=k < independent)
            for k in range(independent + others)
        ]
        return unseen(made, 10, 50)

    assert chance(1, 0) == chance(1, 50) == pytest.approx(1 / 3)
    assert chance(18, 0) == pytest.approx(0.05)


@pytest.mark.parametrize("noise", ["gaussian", "lognormal"])
def test_a_scale_and_the_noise_are_set_to_their_optimum(noise):
    text = "equations: {x': -a*x}\ninitial: {x: 1}\nobserved: {u: A*x}\nt0: 0\n"
    text += "parameters: {a: {start: 0.05}, A: {start: 7, lower: 0}}"
    objective = Objective(FenrirLikelihood(parse_model(text), noise=noise), T, np.abs(U), limit=True)
    (found,) = squares(objective.target, x := objective.x, objective.setting)
    forms = ClosedForms(objective.target, found, x, np.ones(3, bool))
    assert forms.rescale(found, x)
    forms.settle_noise(found, x)
    value, gradient = objective.value_and_gradient(x)
    assert found.value_and_gradient()[0] == pytest.approx(value, abs=1e-4)
    assert found.value_and_gradient()[1][0] == pytest.approx(gradient[0], rel=1e-4)
    assert gradient[1:] * x[1:] == pytest.approx([0, 0], abs=1e-3)


def test_a_misplaced_spike_is_not_taken_for_noise():
    text = "equations: {x'': mu*(1 - x^2)*x' - x}\ninitial: {x: 2, x': 0}\nobserved: [x]\n"
    text += "parameters: {mu: {start: %g, lower: 0}}"
    t = np.linspace(0, 200, 60)
    u = parse_model(text % 60)(t).mean[:, 0].detach().numpy() + np.random.default_rng(1).normal(0, 0.05, 60)
    assert fit(FenrirLikelihood(parse_model(text % 20)), t, u).estimates["mu"] == pytest.approx(60, rel=0.01)
