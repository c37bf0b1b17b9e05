"""Nonlinear observables, and the kinds of noise."""

import json

import numpy as np
import pytest
import torch
from problems import Decay, PredatorPrey, gradient, noisy, predator_prey
from scipy.stats import lognorm, norm

from fenrir_torch import FenrirLikelihood, Param, fit

TIMES = np.linspace(0, 1, 6)
STATES = predator_prey(TIMES)


class Assayed(PredatorPrey):
    def __init__(self, **options):
        super().__init__([Param(x) for x in (2.0, 1.0, 4.0, 1.0)], Param([5.0, 3.0]), **options)
        self.scale, self.offset = Param(2.0), Param(0.5)

    def observable(self, t, y):
        prey, predator = y.unbind(-1)
        return torch.stack([self.scale * prey + self.offset * t, prey / predator, predator**2], -1)


SEEN = np.stack([2 * STATES[:, 0] + 0.5 * TIMES, STATES[:, 0] / STATES[:, 1], STATES[:, 1] ** 2], -1)
DATA = SEEN * np.exp(noisy(0 * SEEN, 0.1))


def test_each_kind_of_noise_has_its_density(backend):
    known = np.random.default_rng(1).uniform(0.1, 1, SEEN.shape)
    cases = [
        ({"noise_var": [0.1, 0.2, 0.3]}, norm(SEEN, np.sqrt([0.1, 0.2, 0.3])).logpdf(DATA)),
        ({"point_var": known}, norm(SEEN, np.sqrt(known)).logpdf(DATA)),
        ({"point_var": known, "noise_var": 0.5}, norm(SEEN, np.sqrt(known + 0.5)).logpdf(DATA)),
        ({"noise": "lognormal", "noise_var": 0.01}, lognorm(0.1, scale=SEEN).logpdf(DATA)),
        (
            {"noise": ["gaussian", "lognormal", "gaussian"], "noise_var": 0.01},
            np.where([0, 1, 0], lognorm(0.1, scale=SEEN).logpdf(DATA), norm(SEEN, 0.1).logpdf(DATA)),
        ),
    ]
    order = [4, 0, 2, 1, 5, 3]
    for options, densities in cases:
        options = {key: value[order] if key == "point_var" else value for key, value in options.items()}
        likelihood = FenrirLikelihood(Assayed(step=0.02), backend=backend, **options)
        assert likelihood(TIMES[order], DATA[order]).item() == pytest.approx(-densities.sum(), rel=1e-6)
    assert likelihood.observe(TIMES, STATES).detach().numpy() == pytest.approx(SEEN)


@pytest.mark.parametrize("noise", ["gaussian", "lognormal"])
def test_gradients_are_exact_and_agree_at_large_diffusion(noise):
    def make(backend):
        options = {
            "observation_matrix": Param([[1, 0.1, 0], [0, 1, 0.2]]),
            "noise_var": Param([[0.2, 0.05], [0.05, 0.1]]),
        }
        return FenrirLikelihood(
            Assayed(order=3, step=0.1, diffusion=1e6), backend=backend, noise=noise, **options
        )

    u = np.where(np.eye(6, 2, -1), np.nan, DATA[:, :2])
    ours, theirs = make("compiled"), make("torch")
    value, found = gradient(ours, TIMES, u)
    torch.testing.assert_close((value, found), gradient(theirs, TIMES, u), rtol=1e-7, atol=1e-8)
    torch.testing.assert_close(
        ours.posterior(TIMES, u).std, theirs.posterior(TIMES, u).std, rtol=1e-6, atol=1e-9
    )
    direction = torch.from_numpy(np.random.default_rng(0).standard_normal(len(found)))
    start, shifted = torch.nn.utils.parameters_to_vector(ours.parameters()).detach(), []
    for h in (1e-6, -1e-6):
        torch.nn.utils.vector_to_parameters(start + h * direction, ours.parameters())
        shifted.append(ours(TIMES, u).item())
    assert (found @ direction).item() == pytest.approx((shifted[0] - shifted[1]) / 2e-6, rel=1e-6)


def test_a_missing_value_may_be_predicted_as_zero(backend):
    prior = Decay(Param(1.0), [0.0], step=0.1)
    prior.vector_field = lambda t, y: prior.rate - y
    likelihood = FenrirLikelihood(prior, noise="lognormal", noise_var=0.01, backend=backend)
    value, slope = gradient(likelihood, [0, 1.0], [np.nan, 0.6])
    assert value.item() == pytest.approx(-lognorm(0.1, scale=-np.expm1(-1)).logpdf(0.6))
    assert slope.item() == pytest.approx(np.log(-np.expm1(-1) / 0.6) / 0.01, rel=1e-5)


def test_scale_and_offset_are_estimated():
    class Scaled(Decay):
        def observable(self, t, y):
            return self.scale * y + self.offset

    prior, times = Scaled(Param(1.0, lower=0), [1.0]), np.linspace(0, 8, 20)
    prior.scale, prior.offset = Param(1.0), Param(0.0)
    found = fit(FenrirLikelihood(prior), times, 30 * np.exp(-0.4 * times) + 2).parameters
    assert [found[name] for name in ("rate", "scale", "offset")] == pytest.approx([0.4, 30, 2], rel=1e-6)


def test_known_variances_weight_the_fit():
    times, known = np.linspace(0, 2, 12), np.geomspace(1e-4, 1, 12)
    u, shape = noisy(3 * np.exp(-times), np.sqrt(known)), np.exp(-times)
    result = fit(FenrirLikelihood(Decay(1.0, [Param(1.0)]), point_var=known), times, u)
    information = (shape**2 / known).sum()
    assert result.parameters == pytest.approx({"y0[0]": (u * shape / known).sum() / information}, rel=1e-5)
    assert result.standard_errors["y0[0]"] == pytest.approx(information**-0.5, rel=1e-3)


def test_lynx_and_hare_with_log_normal_noise(shared_data):
    path = shared_data("lynx_hare.csv")
    wanted = json.loads((path.parents[1] / "reference/real_fits.json").read_text("utf-8"))[0][
        "lognormal_optimum"
    ]
    table = np.loadtxt(path, delimiter=",", skiprows=1)
    prior = PredatorPrey(
        [Param(x, lower=0) for x in (1.0, 0.1, 1.0, 0.1)], [Param(x, lower=0) for x in table[0, 1:]]
    )
    found = fit(FenrirLikelihood(prior, noise="lognormal"), table[:, 0], table[:, 1:]).parameters
    names = ("alpha", "beta", "gamma", "delta", "y0[0]", "y0[1]")
    assert [found[name] for name in names] == pytest.approx(list(wanted.values()), rel=2e-3)


@pytest.mark.parametrize(
    ("options", "u", "message"),
    [
        ({"noise": "cauchy"}, DATA, "noise must be 'gaussian' or 'lognormal'"),
        ({"noise": ["lognormal"] * 2}, DATA, "noise lists 2 distributions, but 3 columns"),
        ({"noise": "lognormal"}, DATA * [1, 0, 1], r"needs positive data, but u\[0, 1\] is 0"),
        ({"point_var": np.ones((5, 3))}, DATA, r"point_var must .* shape \(6, 3\), got \(5, 3\)"),
        ({"point_var": np.zeros((6, 3))}, DATA, r"point_var\[0, 0\] is 0"),
        ({}, DATA[:, :2], "u has 2 columns but the model has 3 observables"),
        ({"observable": lambda t, y: y.sum()}, DATA, r"observable must return .* got \(\)"),
    ],
)
def test_bad_input(options, u, message):
    with pytest.raises(ValueError, match=message):
        FenrirLikelihood(Assayed(step=0.1), **options)(TIMES, u)
