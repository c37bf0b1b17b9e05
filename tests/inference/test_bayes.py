import sys
import warnings

import numpy as np
import pytest
import torch
from inference_cases import DECAY, LINE, Decay, Line, Redundant, T, fitted
from scipy import stats
from torch import distributions as dist

from fenrir_torch import FenrirLikelihood, Param
from fenrir_torch.inference import SamplingWarning, sample
from fenrir_torch.objective import target_of


@pytest.fixture
def extra():
    with warnings.catch_warnings(action="ignore"):
        pytest.importorskip("pyro")
        return pytest.importorskip("arviz")


def test_the_mode_with_a_normal_prior_is_ridge_regression():
    likelihood, result = fitted(Line(), LINE, {"slope": dist.Normal(0.25, 0.0625)}, noise_var=0.04)
    design = np.stack([np.ones_like(T), T], -1)
    covariance = np.linalg.inv(design.T @ design / 0.04 + np.diag([0, 256]))
    mode = covariance @ (design.T @ LINE / 0.04 + [0, 64])
    assert list(result.estimates.values()) == pytest.approx(mode, rel=1e-4)
    assert np.array(result.covariance) == pytest.approx(covariance, rel=1e-4)
    assert result.nll == pytest.approx(likelihood(T, LINE).item(), abs=1e-6)
    assert result.log_prior == pytest.approx(stats.norm.logpdf(mode[1], 0.25, 0.0625), abs=1e-3)
    assert result.priors == {"slope": "Normal(loc=0.25, scale=0.0625)"}


def test_a_prior_whose_support_excludes_the_start_bounds_the_fit():
    result = fitted(Line(), LINE, {"slope": dist.Uniform(0.0, 0.25)})[1]
    assert result.parameters["slope"] == pytest.approx(0.25, abs=1e-4)
    assert result.on_bound == ("slope",)


@pytest.mark.parametrize(
    "prior",
    [
        dist.Normal(1.0, 0.5),
        dist.HalfNormal(2.0),
        dist.LogNormal(-1.0, 0.5),
        dist.Exponential(2.0),
        dist.Gamma(3.0, 2.0),
        dist.InverseGamma(3.0, 2.0),
        dist.Uniform(0.0, 4.0),
        dist.Beta(2.0, 3.0),
        dist.StudentT(4.0),
        dist.Normal(torch.tensor([0.5, 2.0]), 0.5),
        dist.MultivariateNormal(torch.ones(2), torch.tensor([[1.0, 0.5], [0.5, 1.0]])),
    ],
    ids=lambda prior: type(prior).__name__,
)
def test_the_log_prior_is_torchs(prior):
    model = Line()
    model.pair = Param([1.0, 1.5])
    target = target_of(FenrirLikelihood(model), T, LINE, {"pair": prior}, leveled=True)
    x, pair = target.variables.start.copy(), torch.tensor([0.3, 0.8], dtype=torch.float64, requires_grad=True)
    x[2:4] = pair.tolist()
    expected = prior.log_prob(pair).sum() + 0 * pair.sum()
    value, gradient = target.log_prior(x)
    assert value == pytest.approx(expected.item(), abs=1e-6)
    assert gradient[2:4] == pytest.approx(torch.autograd.grad(expected, pair)[0].numpy(), abs=1e-6)


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"rat": dist.Normal(0.0, 1.0)}, "did you mean 'rate'"),
        ({"rate": 1.0}, "must be one of torch.distributions"),
        ([dist.Normal(0.0, 1.0)], "must be a dict"),
        ({"rate": dist.Poisson(1.0)}, "must be continuous"),
        ({"rate": dist.Uniform(-2.0, -1.0)}, "no mass within its bounds"),
        ({"rate": dist.Normal(torch.zeros(3), 1.0)}, "has shape"),
        ({"y0": dist.Normal(0.0, 1.0), "y0[0]": dist.Normal(0.0, 1.0)}, "two entries"),
    ],
)
def test_mistaken_priors_are_refused(priors, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fitted(Decay(), DECAY, priors)


@pytest.mark.filterwarnings("ignore:R-hat")
def test_nuts_matches_quadrature(extra):
    """So much noise that the priors and the bounds shape the posterior."""
    likelihood, result = fitted(Decay(y0=Param(1.0, 0, 3)), DECAY, noise_var=0.5)
    data = sample(
        likelihood, T, DECAY, result, {"rate": dist.Gamma(2.0, 2.0)}, draws=600, warmup=150, chains=2
    )
    y0, rate = np.meshgrid((np.arange(200) + 0.5) * 0.015, (np.arange(400) + 0.5) * 0.025)
    squares = ((y0[..., None] * np.exp(-rate[..., None] * T) - DECAY) ** 2).sum(-1)
    weights = np.exp(-squares) * stats.gamma.pdf(rate, 2, scale=0.5)
    for label, values in (("y0[0]", y0), ("rate", rate)):
        draws, mean = data.posterior[label].values, np.average(values, weights=weights)
        deviation = np.sqrt(np.average((values - mean) ** 2, weights=weights))
        assert draws.mean() == pytest.approx(mean, abs=3.5 * extra.mcse(draws).item())
        assert draws.std() == pytest.approx(deviation, rel=0.12)
        assert extra.ess(draws) > 150  # or the tolerance on the mean says little


@pytest.mark.filterwarnings("ignore::fenrir_torch.inference.SamplingWarning")
def test_the_default_prior_of_the_noise_gives_the_textbook_posterior(extra):
    likelihood, result = fitted(Line(slope=0.5, y0=1.0), LINE)
    draws = (
        sample(likelihood, T, LINE, result, {}, draws=800, warmup=100, chains=1).posterior["noise_var"].values
    )
    exact = stats.invgamma(len(T) / 2, scale=len(T) * result.parameters["noise_var"] / 2)
    assert exact.cdf(draws).mean() == pytest.approx(0.5, abs=0.05)


def test_sampling_is_seeded_warns_and_changes_nothing(extra):
    likelihood, result = fitted(Redundant(), DECAY, observation_matrix=[[1, 0, 0]])
    priors = dict.fromkeys(["y0", "a", "b", "c"], dist.LogNormal(0.0, 0.5))
    state, nll = torch.get_rng_state(), likelihood(T, DECAY).item()
    with pytest.warns(SamplingWarning):
        first, second = (
            sample(likelihood, T, DECAY, result, priors, draws=6, warmup=6, chains=2) for _ in "ab"
        )
    assert np.array_equal(first.posterior["a"], second.posterior["a"])
    assert torch.equal(state, torch.get_rng_state())
    assert likelihood(T, DECAY).item() == nll
    with pytest.raises(ValueError, match="priors has nothing for a, b, c"):
        sample(likelihood, T, DECAY, result, {"y0": priors["y0"]})


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(ImportError, match=r"fenrir-torch\[bayes\]"):
        sample(None, T, DECAY, None, {})
