"""Fits with process noise and drifting parameters, and all that follows them."""

import json

import numpy as np
import pytest
import torch
from exact_kalman import given, states
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp
from scipy.optimize import minimize

from benchmarks.diagnosis import OMISSIONS, trial
from benchmarks.kicked import RELAXATION, house, kicked_designs
from fenrir_torch import FenrirLikelihood, JointLikelihood, Param, PhysicsPrior, fit, plots
from fenrir_torch.inference import compare, likelihood_ratio_test, predict, profile, residuals, sample
from fenrir_torch.io import load_fit, parse_model, save_fit

PLAIN = RELAXATION.partition("process_noise")[0]


def drawn(name, seed=0):
    design = kicked_designs()[name]
    return design, *design.drawn(np.random.default_rng(seed))


@pytest.fixture(scope="module")
def relaxing():
    design, t, u, _ = drawn("Kicked relaxation")
    return (likelihood := design.likelihood(u)), t, u, fit(likelihood, t, u)


def exactly(x, t, u, at=()):
    k, level, y0, q, noise = x
    model = np.array([[-k]]), np.array([k * level]), np.zeros(1), np.array([y0]), np.array([q])
    times = np.append(t, at)
    mean = level + (y0 - level) * np.exp(-k * times)
    covariance = (
        q / (2 * k) * (np.exp(-k * abs(times - times[:, None])) - np.exp(-k * (times + times[:, None])))
    )
    np.testing.assert_allclose(covariance[:3, :3], states(*model, times[:3])[1], atol=1e-9)
    return given(mean, covariance, np.eye(len(t), len(times)), noise * np.eye(len(t)), u.ravel())


def test_the_fit_is_the_exact_maximum_with_its_curvature(relaxing):
    _, t, u, result = relaxing
    x, errors = (np.array([*own.values()]) for own in (result.estimates, result.errors))
    assert result.converged and result.objective == "kalman" and not result.notes
    best = minimize(
        lambda z: exactly(x + errors * z, t, u)[0], np.zeros(5), method="L-BFGS-B", bounds=[(-1, 1)] * 5
    )
    assert result.nll == pytest.approx(best.fun, abs=1e-4)
    precision = np.linalg.inv(result.covariance)
    for step in 0.01 * errors * np.random.default_rng(0).normal(size=(4, 5)):
        bend = exactly(x + step, t, u)[0] + exactly(x - step, t, u)[0] - 2 * result.nll
        assert bend == pytest.approx(step @ precision @ step, rel=0.02)


def test_bands_hold_the_smoothers_spread_and_widen_in_a_forecast(relaxing):
    likelihood, t, u, result = relaxing
    at = np.array([20.0, 50.1, 51, 53, 70])
    _, mean, covariance = exactly([*result.estimates.values()], t, u, at)
    found = predict(likelihood, result, at, noise=True)
    np.testing.assert_allclose(found.states.mean[:, 0], mean[-5:], atol=1e-6)
    half = (found.states.upper - found.states.mean)[:, 0]
    ratios = half / (1.96 * np.sqrt(np.diag(covariance)[-5:]))
    assert ((ratios > 1) & (ratios < 1.25)).all() and (np.diff(half) > 0).all()
    assert (found.observed.upper > found.states.upper).all()


def test_the_residuals_are_the_errors_of_one_step(relaxing):
    likelihood, t, u, result = relaxing
    x, order = [*result.estimates.values()], np.random.default_rng(0).permutation(len(t))
    found = residuals(likelihood, t[order], u[order], result)
    _, mean, covariance = exactly(x, t[:40], u[:40], t[40])
    row = np.argsort(order)[40]
    assert found.fitted[row, 0] == pytest.approx(mean[-1])
    assert found.standardised[row, 0] == pytest.approx(
        (u[40, 0] - mean[-1]) / np.sqrt(covariance[-1, -1] + x[-1])
    )


def test_it_is_compared_with_the_plain_fit_which_names_the_remedy(relaxing):
    _, t, u, result = relaxing
    plain = fit(FenrirLikelihood(parse_model(PLAIN)), t, u)
    assert plain.objective == "fenrir" and "process_noise" not in str(plain.labels)
    assert compare({"plain": plain, "kicked": result}).index[0] == "kicked"
    assert likelihood_ratio_test(plain, result).p_value < 1e-10
    assert plain.suspects[0].gain == pytest.approx(plain.nll - result.nll, abs=0.1)
    setting = plain.notes[0].partition("To allow for that, add ")[2].removesuffix(" to the model file.")
    assert fit(FenrirLikelihood(parse_model(PLAIN + setting)), t, u).nll == pytest.approx(
        result.nll, abs=1e-3
    )


def test_a_saved_fit_predicts_the_same(relaxing, tmp_path):
    likelihood, t, u, result = relaxing
    save_fit(tmp_path / "fit.json", likelihood, result, t, u)
    again = load_fit(tmp_path / "fit.json")
    assert json.loads((tmp_path / "fit.json").read_bytes())["format_version"] == 3
    assert again.result.to_dict() == result.to_dict()
    np.testing.assert_allclose(
        predict(*again[:2], [3, 60]).states, predict(likelihood, result, [3, 60]).states
    )


def test_profiles_and_samples_agree_with_the_intervals(relaxing):
    likelihood, t, u, result = relaxing
    found, intervals = profile(likelihood, t, u, result, ["level", "process_noise"]), result.intervals()
    for label, own in found.items():
        np.testing.assert_allclose(own.interval, intervals[label], atol=result.errors[label])
    own = found["process_noise[0]"]  # whose estimate is biased low, so that its upper end is given more room
    below, above = np.interp(own.interval, own.values, own.nll - own.nll.min())
    assert below < 1.92 < above
    with pytest.raises(ValueError, match=r"nothing for .*process_noise"):
        sample(likelihood, t, u, result, {})


@pytest.mark.parametrize(("amount", "time"), [(1e-7, 1e4), (1e6, 1e-3)])
def test_the_variances_need_no_start_in_any_units(relaxing, amount, time):
    _, t, u, result = relaxing
    prior = parse_model(RELAXATION)
    prior.k, prior.level, prior["y0"] = Param(3 / time, lower=0), Param(2 * amount), Param(amount)
    scaled = fit(FenrirLikelihood(prior), t * time, u * amount)
    assert scaled.nll - len(t) * np.log(amount) == pytest.approx(result.nll, abs=1e-3)
    for own, other in ((scaled.estimates, result.estimates), (scaled.errors, result.errors)):
        assert own["process_noise[0]"] == pytest.approx(
            other["process_noise[0]"] * amount**2 / time, rel=0.01
        )


def test_a_variance_whose_optimum_is_zero_is_reported_as_such():
    t = np.linspace(0, 10, 40)
    u = 10 - 8 * np.exp(-0.5 * t) + 0.2 * (-1.0) ** np.arange(40)
    result = fit(likelihood := FenrirLikelihood(parse_model(RELAXATION)), t, u)
    plain = fit(FenrirLikelihood(parse_model(PLAIN)), t, u)
    assert result.converged and result.estimates["process_noise[0]"] == 0
    assert result.on_bound == ("process_noise[0]",) and "the best value is zero" in result.notes[0]
    assert result.nll == pytest.approx(plain.nll, abs=0.02)
    assert result.errors["k"] == pytest.approx(plain.errors["k"], rel=0.02)
    assert likelihood_ratio_test(plain, result).p_value > 0.4
    low, high = profile(likelihood, t, u, result, "process_noise")["process_noise[0]"].interval
    assert low == 0 and 1e-4 < high < 0.1


@pytest.mark.parametrize("first", [0, 1])
def test_data_without_measurement_noise_say_so(first):
    t = np.arange(60.0)
    kicks = np.convolve(np.random.default_rng(0).normal(size=61), [1, 0.5], "valid")  # smoother than white
    u = np.array([5 + np.sum(kicks[:k] * 0.6 ** np.arange(k)[::-1]) for k in range(60)])
    prior = parse_model(RELAXATION + "t0: 0\n")
    result = fit(likelihood := FenrirLikelihood(prior), t[first:], u[first:])
    assert result.converged and result.on_bound == ("noise_var",)
    np.testing.assert_allclose(predict(likelihood, result, t[5:9]).states.mean[:, 0], u[5:9], atol=1e-4)
    if first == 0:
        with pytest.raises(ValueError, match="no least value"):
            compare({"kicked": result})


def test_a_drifting_contact_rate_is_recovered_from_weekly_counts(tmp_path):
    design, t, u, truth = drawn("A drifting contact rate", 3)
    result = fit(likelihood := design.likelihood(u), t, u)
    assert result.converged and likelihood.prior.state_names == ("S", "I", "beta")
    mean, lower, upper = (x[:, 2] for x in predict(likelihood, result, design.at).states)
    assert ((lower < truth[:, 2]) & (truth[:, 2] < upper)).mean() > 0.8
    np.testing.assert_allclose(lower * upper, mean**2)
    assert np.abs(np.log(mean / truth[:, 2])).mean() < 0.5 * np.log(truth[:, 2]).std()
    save_fit(tmp_path / "fit.json", likelihood, result, t, u)
    again = load_fit(tmp_path / "fit.json")
    assert [own.get_ylabel() for own in plots.plot_fit(*again, Figure())] == ["cases", "S", "I", "beta"]
    # The band of a weekly total needs the covariance of two times, which sample paths have too.
    paths = likelihood.observe(
        t, likelihood.posterior(t, u).sample(4000, generator=torch.Generator().manual_seed(0))
    )
    band = predict(likelihood, result, t).observed
    ratios = (band.upper - band.mean)[3:, 0] / (1.96 * paths.std(0)[3:, 0].detach().numpy())
    assert 0.95 < np.median(ratios) < 1.3


def test_runs_and_replicates_share_a_process_noise():
    (_, t, first, _), (_, _, second, _) = drawn("Kicked relaxation", 1), drawn("Kicked relaxation", 2)
    joint = JointLikelihood.replicate(FenrirLikelihood(parse_model(RELAXATION)), ["a", "b"])
    result = fit(joint, [t, t], [first, second])
    stacked = fit(single := FenrirLikelihood(parse_model(RELAXATION)), t, both := np.stack([first, second]))
    assert result.nll == pytest.approx(stacked.nll, abs=1e-3)
    np.testing.assert_allclose(
        predict(joint, result, [7.0]).states["b"],
        np.array(predict(single, stacked, [7.0]).states)[:, 1],
        1e-3,
    )
    for plot in (plots.plot_fit, plots.plot_residuals):
        assert (
            len(plot(single, stacked, t, both, Figure())) == 1
            and len(plot(joint, result, [t, t], [*both], Figure())) == 2
        )


def test_an_estimated_time_and_an_own_forward_are_fitted_too(relaxing):
    class Penalised(FenrirLikelihood):
        def forward(self, t, u):
            return super().forward(t, u) + 7

    _, t, u, result = relaxing
    assert fit(Penalised(parse_model(RELAXATION)), t, u, strategy="local").nll == pytest.approx(
        result.nll + 7, abs=0.01
    )
    text = RELAXATION.replace("(level - y)", "(level + 4*(t > lag) - y)").replace(
        "{k:", "{lag: {start: 22}, k:"
    )
    stepped = u[:, 0] + 4 * (1 - np.exp(-0.5 * (t - 25).clip(min=0)))
    found = fit(FenrirLikelihood(parse_model(text)), t, stepped, max_starts=3)
    assert found.converged and abs(found.estimates["lag"] - 25) < 3 * found.errors["lag"] < 1.5


def test_a_search_resumes_and_other_strategies_are_refused(relaxing, tmp_path):
    _, t, u, result = relaxing
    for _ in range(2):
        found = fit(FenrirLikelihood(parse_model(RELAXATION)), t, u, checkpoint=tmp_path / "search.json")
        assert found.nll == pytest.approx(result.nll, abs=1e-6)
    for strategy in ("paper", "tempering", "dalton"):
        with pytest.raises(ValueError, match="use 'auto' or 'local'"):
            fit(FenrirLikelihood(parse_model(RELAXATION)), t, u, strategy=strategy)


@pytest.mark.parametrize("seed", range(3))
def test_the_house_has_its_exact_optimum(shared_data, seed):
    result = fit(*house(shared_data("armadillo.csv"), np.random.default_rng(seed)))
    assert result.converged and result.nll == pytest.approx(-332.774, abs=0.02)
    known = {"Ro": (0.0176, 0.0009), "Ri": (0.00198, 7e-5), "Cw": (169.6, 7.5), "Ci": (18.94, 0.74)}
    for name, (value, error) in known.items():
        assert result.estimates[name] == pytest.approx(value, rel=0.01)
        assert result.errors[name] == pytest.approx(error, rel=0.1)
    assert result.estimates["process_noise[0]"] == pytest.approx(0.2704, rel=0.01)
    assert result.estimates["noise_var"] ** 0.5 == pytest.approx(0.0342, rel=0.01)


@pytest.mark.parametrize("name", OMISSIONS)
def test_the_diagnosis_names_the_equation_that_lacks_a_term(name):
    assert trial(OMISSIONS[name], 60, 0.02, 1)["right"]


def test_the_missing_term_has_the_shape_of_the_truth():
    t = np.linspace(0, 20, 120)
    y = solve_ivp(lambda t, y: [-y[0] + 3, y[0] - y[1] + np.sin(t)], (0, 20), [0, 0], t_eval=t, rtol=1e-9).y.T

    class Chain(PhysicsPrior):
        def vector_field(self, t, y):
            return torch.stack([self.feed - y[0], y[0] - y[1]])

    prior = Chain(y0=[0.0, 0.0])
    prior.feed = Param(1.0)
    result = fit(FenrirLikelihood(prior), t, y + np.random.default_rng(0).normal(0, 0.02, y.shape))
    assert "equation of y[1]" in result.notes[0] and "process_noise=[0, Param(" in result.notes[0]
    (line,) = plots.plot_missing_term(result, Figure())[0].lines[1:]
    assert np.sqrt(np.mean((line.get_ydata() - np.sin(line.get_xdata())) ** 2)) < 0.2
    assert prior.process_noise is None


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (("{y: {start: 1}}\n", "{z: 1}\n"), "'z' is not a state"),
        (("process_noise: {y: {start: 1}}", "process_noise: {y: -1}"), "cannot be negative"),
        (("lower: 0}", "lower: 0, varies: 1}"), "true or false"),
        (("{k:", "{c: {start: 1, varies: true}, k:"), "c varies but is not used"),
        (("start: 3, lower: 0}", "start: 0, lower: 0, varies: true}"), "must start above 0"),
        (
            ("{start: 2}}", "{start: 2, varies: true}}\ndoses: [{state: y, time: 1, amount: level}]"),
            "which varies",
        ),
    ],
)
def test_a_mistake_in_a_model_file_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        parse_model(change[1].join(RELAXATION.rsplit(change[0], 1)))


def test_the_commands_advice_works(relaxing, train, tmp_path):
    _, t, u, result = relaxing
    (tmp_path / "model.yaml").write_text(PLAIN, "utf-8")
    np.savetxt(tmp_path / "data.csv", np.c_[t, u], delimiter=",", header="time,y", comments="")
    command = "experiment=own_data model_file=model.yaml data.path=data.csv "
    status, out, _ = train(command + "output=plain")
    assert status == 0 and "The missing term over time" in (tmp_path / "plain/report.html").read_text("utf-8")
    advice = out.partition("To allow for it, add ")[2].partition(" to the command")[0]
    assert train(f"{command}{advice} output=kicked predict.times=[55]")[::2] == (0, "")
    assert load_fit(tmp_path / "kicked").result.nll == pytest.approx(result.nll, abs=1e-3)
