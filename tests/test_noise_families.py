"""Each noise family, censored values and totals over intervals, against SciPy's densities."""

import numpy as np
import pytest
from features import assert_exact, assert_fitted, model
from scipy import stats

from fenrir_torch import FallbackWarning, FenrirLikelihood, NoiseModel, Param, fit
from fenrir_torch.inference import compare, predict, sample
from fenrir_torch.io import parse_model

T = np.linspace(0.2, 6, 40)
DECAY = "equations: {y': -k*y}\ninitial: {y: A}"
TRUTH = {"k": 0.5, "A": 80.0}
FAMILIES = {
    "gaussian": (lambda h, noise_var: stats.norm(h, noise_var**0.5), {"noise_var": 4.0}),
    "lognormal": (lambda h, noise_var: stats.lognorm(noise_var**0.5, scale=h), {"noise_var": 0.04}),
    "proportional": (lambda h, noise_var: stats.norm(h, h * noise_var**0.5), {"noise_var": 0.02}),
    "combined": (
        lambda h, noise_var, proportional_var: stats.norm(h, np.sqrt(noise_var + proportional_var * h * h)),
        {"noise_var": 2.0, "proportional_var": 0.015},
    ),
    "laplace": (lambda h, noise_var: stats.laplace(h, (noise_var / 2) ** 0.5), {"noise_var": 4.0}),
    "student_t": (lambda h, noise_var: stats.t(4, h, (noise_var / 2) ** 0.5), {"noise_var": 4.0}),
    "poisson": (stats.poisson, {}),
    "negative_binomial": (
        lambda h, dispersion: stats.nbinom(dispersion, dispersion / (dispersion + h)),
        {"dispersion": 6.0},
    ),
}


def case(name, censored=False, change=False):
    family, noise = FAMILIES[name]

    def curve(k, A):
        return np.diff(A * 8 * -np.expm1(-k * np.append(0, T))) if change else A * np.exp(-k * T)

    u = 1.0 * family(curve(**TRUTH), **noise).rvs(random_state=1)
    sides = censored * (1 * (u > 45) - (u < 7))
    u = u.clip(7, 45) if censored else u

    def nll(k, A, **noise):
        own = family(curve(k, A), **noise)
        counts = hasattr(own.dist, "logpmf")
        logs = [own.logpmf(u) if counts else own.logpdf(u), own.logsf(u), own.logcdf(u - counts)]
        return -np.choose(sides % 3, logs).sum()

    text = "equations: {C': k*(8*A - C)}\ninitial: {C: 0}\nobserved: {new: change(C)}" if change else DECAY
    return text, u, nll, {"noise": name, "censored": sides if censored else None}, noise


@pytest.mark.parametrize(
    "how", [{}, {"censored": True}, {"change": True}], ids=["plain", "censored", "change"]
)
@pytest.mark.parametrize("name", FAMILIES)
def test_value_and_gradient_are_exact(name, how):
    text, u, nll, options, noise = case(name, **how)
    noise = {key: Param(1.3 * value, lower=0) for key, value in noise.items()}
    assert_exact(FenrirLikelihood(model(text, k=0.45, A=70), **options, **noise), T, u, nll)


@pytest.mark.parametrize("name", ["combined", "negative_binomial"])
def test_the_torch_backend_agrees(name):
    text, u, nll, options, noise = case(name, censored=True, change=True)
    prior, noise = model(text, k=0.45, A=70), {key: Param(value, lower=0) for key, value in noise.items()}
    prior.step = 0.1
    assert_exact(FenrirLikelihood(prior, backend="torch", **options, **noise), T, u, nll, ["eager"])


@pytest.mark.parametrize("how", [{}, {"censored": True, "change": True}], ids=["plain", "censored changes"])
@pytest.mark.parametrize("name", list(FAMILIES)[1:])
def test_it_is_fitted(name, how, tmp_path):
    text, u, nll, options, noise = case(name, **how)
    likelihood = FenrirLikelihood(model(text, k=3, A=10), **options)
    if how:
        noise = {key: value for key, value in noise.items() if key != "proportional_var"}
        likelihood.proportional_var, whole = 0.015, nll
        nll = (lambda **x: whole(**x, proportional_var=0.015)) if name == "combined" else whole
    version, errors = 1 + (name != "lognormal" or bool(how)), name != "laplace" and 0.05
    assert_fitted(likelihood, T, u, nll, TRUTH | noise, tmp_path, version, errors)


class Power(NoiseModel):
    def __init__(self):
        super().__init__()
        self.a = Param(0.3, lower=0)

    def deviation(self, t, y, h):
        return self.a * h**0.7


def test_a_formula_in_python_and_in_a_file(tmp_path):
    u = case("proportional")[1]

    def nll(k, A, **noise):
        h = A * np.exp(-k * T)
        return -stats.norm(h, sum(noise.values()) * h**0.7).logpdf(u).sum()

    for noise in (Power(), [Power()]):
        assert_exact(FenrirLikelihood(model(DECAY, k=0.45, A=70), noise=noise), T, u, nll)
    written = FenrirLikelihood(model(DECAY + "\nobserved: {c: y}\nnoise: {c: a*c^0.7}", k=1, A=50, a=1))
    assert_fitted(written, T, u, nll, TRUTH | {"a": 0.3}, tmp_path)


def test_families_are_compared_banded_and_sampled():
    from torch.distributions import LogNormal

    u = case("negative_binomial")[1]
    likelihoods = {
        name: FenrirLikelihood(model(DECAY, k=1, A=50), noise=name)
        for name in ("poisson", "negative_binomial")
    }
    fits = {name: fit(likelihood, T, u) for name, likelihood in likelihoods.items()}
    assert compare(fits)["k"].to_dict() == {"negative_binomial": 3, "poisson": 2}
    mean, low, high = np.ravel(predict(likelihoods["poisson"], fits["poisson"], [10.0], noise=True).observed)
    assert (low, high) == pytest.approx(stats.poisson(mean).interval(0.95), abs=0.1)
    priors = dict.fromkeys(("k", "A", "dispersion"), LogNormal(1.0, 3.0))
    # Rounding acts as a new seed. Short steps keep clear of divergences, and many short chains never mix.
    with pytest.warns(UserWarning, match="R-hat"):
        draws = sample(
            likelihoods["negative_binomial"],
            T,
            u,
            fits["negative_binomial"],
            priors,
            draws=6,
            warmup=60,
            chains=10,
            target_accept=0.95,
        )
    assert draws.posterior["k"].mean().item() == pytest.approx(
        fits["negative_binomial"].estimates["k"], abs=0.05
    )


@pytest.mark.parametrize("value", [-1.0, 2.5])
def test_a_bad_count_is_refused_by_its_row(value):
    with pytest.raises(ValueError, match=rf"u\[2, 0\] is {value:g}"):
        FenrirLikelihood(model(DECAY, k=1, A=5), noise="poisson")(T[:3], [1.0, 0.0, value])


def test_changes_follow_the_times_in_any_order_and_with_gaps():
    likelihood = FenrirLikelihood(
        parse_model("equations: {C': 2*t}\ninitial: {C: 5}\nt0: 0"), change=True, noise_var=1.0
    )
    t, u = [3.0, 1.0, 2.0, 3.0], [5.0, 1.0, np.nan, 5.0]
    assert likelihood(t, u).item() == pytest.approx(1.5 * np.log(2 * np.pi))
    assert likelihood.observe(t, likelihood.prior(t).mean).ravel().tolist() == pytest.approx([5, 1, 3, 5])
    likelihood.prior.diffusion = 1.0
    with pytest.warns(FallbackWarning, match="diffusion is ignored"):
        likelihood(t, u)


@pytest.mark.parametrize(
    "formula", ["change(y)^2", "change(y) + 1", "y*change(y)", "1/change(y)", "change(change(y))"]
)
def test_a_formula_that_is_no_change_of_anything_is_refused(formula):
    with pytest.raises(ValueError, match=r"line 3.*sum of changes"):
        model(f"{DECAY}\nobserved: {{z: {formula}}}", k=1, A=1)
