"""Plots and tables of a fit."""

import dataclasses
import math
from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib.figure import Figure

from fenrir_torch import FenrirLikelihood, JointLikelihood, Param, PhysicsPrior, fit, plots
from fenrir_torch.inference import Profile, predict
from fenrir_torch.io import parse_model
from fenrir_torch.io.fits.results import as_png

AWKWARD = r"<b>$\cost_{$"  # mathtext would fail on it
T = np.linspace(0, 4, 13)
U = (3 * np.exp(-0.7 * T) + 0.05 * (-1.0) ** np.arange(13))[:, None]
CHAIN = (
    "parameters: {k: {start: 1}, m: %s}\nequations: {x': -k*x, z': k*x - m*z}\ninitial: {x: {start: 1}, z: 0}"
)


def chain(m="0.5"):
    likelihood = FenrirLikelihood(parse_model(CHAIN % m), observation_matrix=[[1, 0]])
    return likelihood, fit(likelihood, T, U, strategy="local"), T, U


@pytest.fixture(scope="module")
def fitted():
    return chain()


def ends(band, time):
    x, y = band.get_paths()[0].vertices.T
    return [y[x == time].min(), y[x == time].max()]


def test_the_bands_are_those_of_predict_and_go_on_the_axes_given(fitted):
    given = Figure().subplots(2)
    seen, hidden = plots.plot_fit(*fitted, given, level=0.9)
    assert [seen, hidden] == list(given)
    assert (seen.get_ylabel(), hidden.get_ylabel()) == ("x", "z")
    curve, noisy = (predict(*fitted[:2], [4.0], level=0.9, noise=noise) for noise in (False, True))
    for band, wanted, column in (
        (seen.collections[0], curve.observed, 0),
        (seen.collections[1], noisy.observed, 0),
        (hidden.collections[0], curve.states, 1),
    ):
        assert ends(band, 4) == pytest.approx([wanted.lower[0, column], wanted.upper[0, column]], 1e-3)
    assert [band.get_label() for band in seen.collections] == [
        "90% band of the curve",
        "90% of new observations",
    ]
    assert plots.plot_fit(*fitted, seen) == [seen]
    with pytest.raises(ValueError, match="but got 0 axes"):
        plots.plot_fit(*fitted, [])


def test_an_unbounded_band_is_not_left_blank():
    hidden = plots.plot_fit(*chain("{start: 0.5}"), Figure())[1]
    assert "not determined by the data" in hidden.get_legend_handles_labels()[1]


def test_without_a_covariance_the_band_says_what_it_leaves_out(fitted):
    likelihood, result, *data = fitted
    seen, hidden = plots.plot_fit(likelihood, dataclasses.replace(result, covariance=()), *data, Figure())
    assert [band.get_label() for band in seen.collections] == [
        "95% of new observations, were the estimates exact"
    ]
    assert not hidden.collections


def test_a_chaotic_fit_gets_no_curve(fitted):
    arguments = fitted[0], dataclasses.replace(fitted[1], objective="tracking"), T, U
    (axes,) = plots.plot_fit(*arguments, Figure())
    assert ([line.get_linestyle() for line in axes.lines], list(axes.collections)) == (["None"], [])
    assert not plots.plot_residuals(*arguments, Figure())[0].lines


def test_log_normal_noise_follows_an_observable_across_a_dose_in_each_run():
    prior = parse_model(
        "equations: {x': 0}\ninitial: {x: {start: 1}}\nobserved: {z: 10*x}\n"
        "doses: {state: x, time: 0.5, amount: 1}"
    )
    joint = JointLikelihood.replicate(
        FenrirLikelihood(prior, noise="lognormal", noise_var=0.04), ["a", AWKWARD]
    )
    t, u = [np.array([0.0, 1.0])] * 2, [np.array([10.0, 20.0]) * math.exp(x) for x in (0.2, -0.2)]
    arguments = joint, fit(joint, t, u, strategy="local"), t, u
    axes = plots.plot_fit(*arguments, Figure(), labels=[AWKWARD], time=AWKWARD)[1]
    x, y = axes.lines[1].get_data()
    np.testing.assert_allclose(y[abs(x - 0.5) < 1e-5], [10, 20], 1e-4)
    assert as_png(axes.figure)
    (axes,) = plots.plot_residuals(*arguments, Figure(), runs=["a"])
    np.testing.assert_allclose(axes.lines[0].get_ydata(), [1, 1], 1e-3)


def test_the_search_the_profiles_and_the_pairs_take_any_name(fitted):
    result = fitted[1]
    stages = tuple(dataclasses.replace(stage, name=AWKWARD) for stage in result.stages)
    figure = Figure()
    axes = figure.subplots(3, 3)
    assert plots.plot_stages(dataclasses.replace(result, stages=stages), axes[0, 0]) is axes[0, 0]
    starts = plots.plot_starts(dataclasses.replace(result, starts=3), axes[0, 1])
    assert starts.get_legend_handles_labels()[1] == ["best optimum", "failed"]
    open_ended = Profile(np.array([1.0, 2, 3]), np.array([9.0, 5, 5]), (1.5, math.inf), AWKWARD)
    assert plots.plot_profiles({AWKWARD: open_ended}, axes[0, 2]) == [axes[0, 2]]
    draws = SimpleNamespace(data_vars={AWKWARD: np.random.default_rng(0).normal(size=(2, 20, 2))})
    assert (plots.plot_pairs(SimpleNamespace(posterior=draws), axes[1:, :2]) == axes[1:, :2]).all()
    assert as_png(figure)


def test_the_result_as_text_html_and_frame():
    prior = PhysicsPrior(lambda t, y: -prior.rate * y, [Param(1.0)])
    prior.rate = Param(1.0)
    setattr(prior, AWKWARD, Param(2.0))
    result = fit(FenrirLikelihood(prior), T, U, strategy="local")
    header, _, rate, idle, *_ = str(result).splitlines()
    low, high = result.intervals()["rate"]
    assert header.endswith("95% interval")
    assert rate.endswith(f"{low:.4g} to {high:.4g}")
    assert idle.split() == [AWKWARD, "2", "no", "effect", "-", "-"]
    assert "<b>" not in result._repr_html_()
    assert "&lt;b&gt;" in result._repr_html_()
    assert result.to_frame().loc["rate"].tolist()[:5] == [
        result.estimates["rate"],
        result.errors["rate"],
        low,
        high,
        "",
    ]
