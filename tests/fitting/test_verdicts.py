"""What a result says of itself is true: on ill-conditioned, loose, rough, correlated and very large fits."""

import json

import numpy as np
import pytest
import torch
from scipy.integrate import cumulative_simpson, solve_ivp
from scipy.optimize import least_squares

from fenrir_torch import FenrirLikelihood, JointLikelihood, Param, PhysicsPrior, fit
from fenrir_torch.inference import compare, predict, profile
from fenrir_torch.io import load_fit, parse_model, save_fit
from fenrir_torch.plots import plot_fit, plot_residuals

NIST = "Misra1a Misra1b BoxBOD Rat42 Lanczos1 Lanczos3 MGH17 DanWood Eckerle4 Chwirut1 Bennett5 ENSO"


@pytest.mark.parametrize("start", ["start1", "start2"])
@pytest.mark.parametrize("name", [*NIST.split(), "Eckerle4_log"])
def test_nists_certified_values(shared_data, name, start):
    case = json.loads((shared_data("nist").parents[1] / "reference/nist.json").read_text("utf-8"))[name]
    u, t = np.loadtxt(shared_data(case["file"]), skiprows=60).T
    model = {
        "equations": {f"{state}'": slope for state, slope in case["equations"].items()},
        "initial": case["y0"],
        "t0": case["t0"],
        "observed": {"seen": case["observable"]},
        "parameters": {key: {"start": value} for key, value in case[start].items()},
    }
    result = fit(FenrirLikelihood(parse_model(json.dumps(model))), t, u, max_starts=60)
    assert result.converged
    for key, value in case["certified"].items():
        assert result.estimates[key] == pytest.approx(value, rel=1e-4)
        # NIST's are from Gauss–Newton, and ours from the whole Hessian. Lanczos1's show only rounding.
        assert 0 < result.adjusted_errors[key] < np.inf
        assert name == "Lanczos1" or result.adjusted_errors[key] == pytest.approx(
            case["certified_sd"][key], rel=0.25
        )


def reference(curve, u, start):
    found = least_squares(lambda p: (curve(p) - u).ravel(), start, bounds=(1e-6, np.inf), x_scale=start)
    return found.x, np.sqrt(np.diag(np.linalg.inv(found.jac.T @ found.jac)) * np.mean(found.fun**2))


@pytest.mark.parametrize("seed", range(4))
def test_a_half_saturation_too_small_to_measure_takes_no_others_error(seed, tmp_path):
    from matplotlib.figure import Figure

    t = np.arange(25.0)

    def curve(p):
        field = lambda t, y: np.array([1, -1 / p[2]]) * p[0] * y[0] * y[1] / (p[1] + abs(y[1]))  # noqa: E731
        return solve_ivp(field, (0, 24), [0.1, 20], "LSODA", t, rtol=1e-10, atol=1e-12).y.T

    u = curve([0.4, 0.1, 0.5]) + np.random.default_rng(seed).normal(0, 0.1, (25, 2))
    likelihood = FenrirLikelihood(
        parse_model("""
equations: {X': mu*S*X/(K + S), S': -mu*S*X/(K + S)/Y}
initial: {X: 0.1, S: 20}
parameters: {mu: {start: 0.3, lower: 0}, K: {start: 1, lower: 0}, Y: {start: 0.4, lower: 0}}
""")
    )
    result, (values, errors) = fit(likelihood, t, u), reference(curve, u, [0.4, 0.1, 0.5])
    assert result.converged
    assert (result.estimates["Y"], result.errors["Y"]) == pytest.approx((values[2], errors[2]), rel=0.01)
    # Whether it ended on the filter or in the limit, all that follows a fit works.
    assert profile(likelihood, t, u, result, "Y")["Y"].interval == pytest.approx(
        result.intervals()["Y"], rel=1e-3
    )
    np.testing.assert_allclose(predict(likelihood, result, t).observed.mean, curve(values), atol=5e-3)
    save_fit(tmp_path / "fit.json", likelihood, result, t, u)
    assert len(compare({"fitted": result, "opened": load_fit(tmp_path / "fit.json").result})) == 2
    assert all(
        len(plot(likelihood, result, t, u, Figure())[0].lines) > 1 for plot in (plot_fit, plot_residuals)
    )


def test_a_reaction_of_fractional_order_runs_to_its_end():
    t, fine = np.linspace(0, 3000, 151), np.linspace(0, 3000, 15001)

    def curve(p):
        exposure = cumulative_simpson(np.exp(p[0] - p[1] / (8.314 * (300 + fine / 6))), x=fine, initial=0)[
            ::100
        ]
        return 1 - (1 + (p[2] - 1) * exposure) ** (1 / (1 - p[2]))

    truth = [np.log(1e10), 125400, 1.5]
    u = curve(truth) + np.random.default_rng(0).normal(0, 0.005, 151)
    prior = parse_model("""
equations: {a': A*exp(-E/(8.314*(300 + t/6)))*(1 - a)^n}
initial: {a: 0}
parameters: {A: {start: 1e10, lower: 0}, E: {start: 125400, lower: 0}, n: {start: 1.5, lower: 0}}
""")
    result, (values, errors) = fit(FenrirLikelihood(prior), t, u), reference(curve, u, truth)
    assert [result.estimates[x] for x in "En"] == pytest.approx(values[1:], rel=1e-4)
    assert [result.errors[x] for x in "En"] == pytest.approx(errors[1:], rel=0.05)


@pytest.mark.parametrize("seed", range(4))
def test_absorption_too_fast_to_see_leaves_the_other_errors(seed):
    t = np.arange(1.0, 16)
    u = 5 * np.exp(-0.2 * t) + np.random.default_rng(seed).normal(0, 0.05, 15)
    prior = parse_model("""
equations: {gut': -ka*gut, blood': ka*gut - ke*blood}
initial: {gut: 100, blood: 0}
t0: 0
observed: {conc: blood/V}
parameters: {ka: {start: 50, lower: 0}, ke: {start: 0.1, lower: 0}, V: {start: 10, lower: 0}}
""")
    result = fit(FenrirLikelihood(prior), t, u)
    errors = reference(lambda p: 100 / p[0] * np.exp(-p[1] * t), u, [20, 0.2])[1]
    assert result.converged
    assert result.errors["ke"] == pytest.approx(errors[1], rel=0.5)


RELAXATION = """
equations: {y': k*(c - y)}
initial: {y: {start: 8}}
parameters: {k: {start: 1, lower: 0}, c: {start: 1}}
"""


def noted(seeds, kick):
    t, decay, count = np.arange(40) * 0.25, np.exp(-0.125), 0
    for seed in seeds:
        random, y = np.random.default_rng(seed), [10.0]
        for _ in range(39):
            y.append(2 + decay * (y[-1] - 2) + kick * random.normal())
        u = np.array(y) + 0.2 * random.normal(size=40)
        count += bool(fit(FenrirLikelihood(parse_model(RELAXATION)), t, u, strategy="local").notes)
    return count


def test_correlated_residuals_get_a_note_and_independent_ones_seldom():
    assert noted(range(30), 0.19) >= 18
    assert noted(range(200), 0.0) <= 10


def test_a_gross_residual_is_named():
    t = np.arange(60.0)[::-1] / 6
    u = 2 + 8 * np.exp(-0.5 * t) + np.random.default_rng(0).normal(0, 0.1, 60) + 3 * (t == 5)
    assert "at t=5, is 7" in " ".join(fit(FenrirLikelihood(parse_model(RELAXATION)), t, u).notes)


class Decays(PhysicsPrior):
    def __init__(self, shape):
        super().__init__(y0=Param(np.ones((*shape, 1)), lower=0))
        self.k = Param(np.ones((*shape, 1)), lower=0)

    def vector_field(self, t, y):
        return -self.k * y


@pytest.mark.parametrize(("count", "joint"), [(600, False), (110, True)])
def test_errors_exist_for_very_many_estimates(count, joint):
    random, t = np.random.default_rng(0), np.linspace(0, 4, 10)
    rates = random.uniform(0.3, 1, (count, 1))
    u = 2 * np.exp(-rates * t) + random.normal(0, 0.02, (count, 10))
    if joint:
        likelihood = JointLikelihood.replicate(
            FenrirLikelihood(Decays(())), range(count), per_run=["y0", "k"]
        )
        result, label = fit(likelihood, [t] * count, list(u)), "k[7][0]"
    else:
        result, label = fit(FenrirLikelihood(Decays((count,))), t, torch.tensor(u[..., None])), "k[7, 0]"
    alone = fit(FenrirLikelihood(Decays(()), noise_var=result.estimates["noise_var"]), t, u[7])
    assert result.converged
    assert np.isfinite([*result.errors.values()]).all()
    assert result.mismatch < 5
    assert result.estimates[label] == pytest.approx(alone.estimates["k[0]"], rel=1e-4)
    assert result.errors[label] == pytest.approx(alone.errors["k[0]"], rel=0.03)
