"""A likelihood is a torch module: subclasses, autograd's modes, `torch.func` and `torch.compile`."""

from contextlib import nullcontext

import numpy as np
import pytest
import torch
from problems import Decay, noisy, tensor
from scipy.optimize import minimize
from torch import nn
from torch.autograd import forward_ad
from torch.func import functional_call
from torch.testing import assert_close

from fenrir_torch import (
    Dose,
    FallbackWarning,
    FenrirLikelihood,
    JointLikelihood,
    Objective,
    Param,
    PhysicsPrior,
    fit,
)
from fenrir_torch.inference import predict, profile
from fenrir_torch.io import load_fit, save_fit

T = np.linspace(0, 3, 10)
U = noisy(5 * np.exp(-0.7 * T), 0.1)
TRAINED = nn.Parameter(tensor(0.5))

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.*:DeprecationWarning")  # torch's own use of it


def decay(kind=FenrirLikelihood, backend="auto", noise_var=None, **options):
    return kind(
        Decay(Param(0.5, lower=0), [Param(4.0, lower=0)], **options), backend=backend, noise_var=noise_var
    )


def exact_optimum(extra, u=U):
    """Of the closed form's NLL plus `extra(rate)`, with the variance at its own optimum: y0, rate, value."""

    def nll(p):
        return len(T) / 2 * (np.log(2 * np.pi * np.mean((p[0] * np.exp(-p[1] * T) - u) ** 2)) + 1) + extra(
            p[1]
        )

    found = minimize(nll, [5, 0.7], method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-10})
    return *found.x, found.fun


class Penalised(FenrirLikelihood):
    def forward(self, t, u):
        return super().forward(t, u) + 300 * (self.prior.rate - 1) ** 2


class InGrams(FenrirLikelihood):
    def forward(self, t, u, **options):
        return super().forward(t / 60, u["milligrams"] / 1000, **options)


class InHalves(FenrirLikelihood):
    def forward(self, t, u):
        return super().forward(t[::2], u[::2]) + super().forward(t[1::2], u[1::2])


def hooked():
    likelihood = decay()
    likelihood.register_forward_hook(lambda module, _, nll: nll + 300 * (module.prior.rate - 1) ** 2)
    return likelihood


@pytest.mark.parametrize(
    ("make", "t", "u", "weight"),
    [
        (lambda: decay(Penalised), T, U, 300),
        (hooked, T, U, 300),
        (lambda: JointLikelihood([decay(Penalised)]), [T], [U], 300),
        (lambda: decay(InGrams), 60 * T, {"milligrams": 1000 * U}, 0),
        (lambda: decay(InHalves), T, U, 0),
    ],
)
def test_a_fit_and_what_follows_honour_a_forward_of_ones_own(make, t, u, weight):
    likelihood, (y0, rate, nll) = make(), exact_optimum(lambda rate: weight * (rate - 1) ** 2)
    result = fit(likelihood, t, u)
    assert [result.estimates["y0[0]"], result.estimates["rate"]] == pytest.approx([y0, rate], rel=1e-4)
    assert [result.nll, likelihood(t, u).item()] == pytest.approx([nll, nll], abs=1e-3)
    objective = Objective(likelihood, t, u)
    assert objective.value(objective.x) == pytest.approx(result.nll, abs=1e-8)
    assert profile(likelihood, t, u, result, "rate")["rate"].nll.min() == pytest.approx(nll, abs=1e-3)


class Pooled(JointLikelihood):
    def __init__(self):
        super().__init__(JointLikelihood.replicate(decay(), "ab", per_run="rate").runs)
        self.mean = Param(1.0)

    def forward(self, t, u):
        return super().forward(t, u) + sum(50 * (run.prior.rate - self.mean.value) ** 2 for run in self.runs)


def test_a_joint_likelihoods_own_parameter_is_fitted_and_saved(tmp_path):
    likelihood, t, u = Pooled(), [T, T], [U, noisy(5 * np.exp(-0.9 * T), 0.1, seed=1)]
    result = fit(likelihood, t, u)
    rates = [result.estimates[f"rate[{run}]"] for run in "01"]
    assert result.estimates["mean"] == pytest.approx(np.mean(rates), rel=1e-5)
    save_fit(tmp_path / "fit.json", likelihood, result, t, u)
    assert load_fit(tmp_path / "fit.json", Pooled()).likelihood(t, u).item() == pytest.approx(
        result.nll, abs=1e-6
    )
    with pytest.raises(ValueError, match=r"your own code \(Pooled\)"):
        load_fit(tmp_path / "fit.json")


def with_bare_tensors(backend="auto"):
    prior = PhysicsPrior(
        lambda t, y: -prior.rate * prior.unit * outside * y, [Param(4.0, lower=0)], order=3, step=0.15
    )
    prior.rate, prior.unit, outside = nn.Parameter(tensor(0.5)), tensor(2.0), tensor(0.5)
    return FenrirLikelihood(prior, backend=backend)


@pytest.mark.parametrize("mode", [torch.inference_mode, torch.no_grad])
@pytest.mark.parametrize("make", [decay, with_bare_tensors, lambda: decay(Penalised)])
@pytest.mark.parametrize("made_inside", [False, True])
def test_modes_without_gradients_change_nothing(mode, make, made_inside):
    def everything(likelihood, t, u):
        result, priors = (
            fit(likelihood, t, u, strategy="local"),
            {"rate": torch.distributions.Cauchy(1.0, 1.0)},
        )
        slope = Objective(likelihood, t, u, priors=priors).value_and_gradient([1.0, 1.0, 1.0])[1]
        ends = profile(likelihood, t, u, result, "rate")["rate"].interval
        return [
            *result.estimates.values(),
            *result.errors.values(),
            *ends,
            *slope,
            *predict(likelihood, result, 4).states,
        ]

    likelihood = make()
    with mode():
        found = everything(make() if made_inside else likelihood, tensor(T), tensor(U))
        assert not torch.is_grad_enabled()
    assert np.hstack([np.ravel(x) for x in found]) == pytest.approx(
        np.hstack([np.ravel(x) for x in everything(make(), T, U)]), rel=1e-9
    )


@pytest.fixture
def functional(backend):
    """The NLL of (rate, y0) as a plain function, its closed form, and a point."""
    likelihood = FenrirLikelihood(
        Decay(Param(1.0), Param([1.0]), order=4, step=0.125), noise_var=0.1, backend=backend
    )
    t, u = tensor(T[:4]), tensor(U[:4])

    def nll(p, u=u):
        return functional_call(
            likelihood, {"prior.rate_param.raw": p[0], "prior.y0_param.raw": p[1:]}, (t, u)
        )

    def exact(p, u=u):
        return -torch.distributions.Normal(p[1] * torch.exp(-p[0] * t), 0.1**0.5).log_prob(u).sum()

    return nll, exact, tensor([0.5, 4.0])


def forward_mode(function, p):
    with forward_ad.dual_level():
        return forward_ad.unpack_dual(function(forward_ad.make_dual(p, tensor([1.0, -2.0])))).tangent


def quietly_forward(function, p):
    with torch.no_grad():
        return forward_mode(function, p)


def batch_then_backward(function, p):
    points = torch.stack([p, 1.1 * p]).requires_grad_()
    return torch.autograd.grad(torch.func.vmap(function)(points).square().sum(), points)


COMPILED = {
    "grad": lambda f, p: torch.func.grad(f)(p),
    "jvp": lambda f, p: torch.func.jvp(f, (p,), (tensor([1.0, -2.0]),)),
    "jacfwd": lambda f, p: torch.func.jacfwd(f)(p),
    "vmap": lambda f, p: torch.func.vmap(f)(torch.stack([p, 1.1 * p])),
    "vmap of grad": lambda f, p: torch.func.vmap(torch.func.grad(f))(torch.stack([p, 1.1 * p])),
    "by data": lambda f, p: torch.func.vmap(torch.func.grad(f, 1), (None, 1))(p, tensor([U[:4], U[1:5]]).T),
    "vmap then backward": batch_then_backward,
}
FALLING_BACK = {
    "hessian": lambda f, p: torch.func.hessian(f)(p),
    "jacrev of grad": lambda f, p: torch.func.jacrev(torch.func.grad(f))(p),
    "forward mode": forward_mode,
    "forward mode under no_grad": quietly_forward,
}


@pytest.mark.filterwarnings("ignore:Creating a tensor from a list")
@pytest.mark.parametrize("name", [*COMPILED, *FALLING_BACK])
def test_transforms_give_the_closed_forms_derivatives(functional, backend, name):
    (nll, exact, p), transform = functional, (COMPILED | FALLING_BACK)[name]
    with pytest.warns(FallbackWarning) if backend == "compiled" and name in FALLING_BACK else nullcontext():
        found = transform(nll, p)
    assert_close(found, transform(exact, p), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("transform", [torch.func.jacrev, torch.func.jacfwd])
def test_a_solution_has_its_sensitivities_with_adapted_steps(transform):
    prior, t = Decay(Param(1.0)), tensor([0.0, 0.5])
    with pytest.warns(FallbackWarning):
        found = transform(lambda k: functional_call(prior, {"rate_param.raw": k}, (t,)).mean[:, 0])(
            tensor(0.7)
        )
    assert_close(found, -2 * t * torch.exp(-0.7 * t), rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize(
    "transform",
    [
        lambda f: torch.func.grad(f)(tensor(0.5)),
        lambda f: torch.func.vmap(f)(tensor([0.5, 0.6])),
        lambda f: torch.func.jvp(f, (tensor(0.5),), (tensor(1.0),)),
        lambda f: torch.func.vmap(lambda u: f(TRAINED, u))(tensor(U)[None]),
    ],
)
def test_a_transformed_tensor_outside_the_module_is_refused(transform, backend):
    def nll(k, u=U):
        return FenrirLikelihood(PhysicsPrior(lambda t, y: -k * y, [5.0], order=2, step=1), backend=backend)(
            T, u
        )

    with pytest.raises(ValueError, match="must be an argument or belong to the module"):
        transform(nll)


def test_a_derivative_by_the_times_is_an_error_only_if_it_is_asked_for(backend):
    likelihood, t = decay(backend=backend, order=2, step=0.5), tensor(T).requires_grad_()
    assert torch.autograd.grad(likelihood(t, U), likelihood.prior.rate_param.raw)[0] != 0
    for ask in (
        lambda: likelihood(t, U).backward(),
        lambda: likelihood(list(t), U).backward(),
        lambda: torch.autograd.grad(likelihood.prior(t, backend="torch").mean.sum(), t),
        lambda: torch.autograd.grad(likelihood.posterior(T, U, at=t).std.sum(), t),
        lambda: torch.func.grad(likelihood)(t.detach(), U),
        lambda: torch.func.jacfwd(likelihood)(t.detach(), U),
    ):
        with pytest.raises(ValueError, match="no derivative by the times"):
            ask()


def test_an_estimated_time_of_a_dose_has_its_gradient():
    class Delayed(Decay):
        def scheduled_doses(self):
            return [Dose(self.rate, 1.0)]

    def nll(rate):
        return FenrirLikelihood(Delayed(rate, step=0.1))(T, U)

    nll(rate := Param(1.03)).backward()
    assert rate.raw.grad.item() == pytest.approx((nll(1.03001) - nll(1.02999)).item() / 2e-5, rel=1e-4)


@pytest.mark.parametrize("kind", [FenrirLikelihood, Penalised])
def test_torch_compile_keeps_the_value_and_gradient(kind):
    likelihood, found = decay(kind, step=0.2), []
    for call in (likelihood, torch.compile(likelihood, backend="aot_eager")):
        for u in (U, tensor(1.1 * U)):
            nll = call(T, u)
            found.append((nll, torch.autograd.grad(nll, list(likelihood.parameters()))))
    assert_close(found[:2], found[2:])


def test_a_fit_keeps_its_grid_in_float32():
    likelihood, t = decay(), 2024.37 + 60 * T
    result = fit(likelihood, t, U)
    assert likelihood.float()(t, U).item() == pytest.approx(result.nll, abs=1e-4)


def test_close_times_far_from_zero_are_fitted_or_refused():
    def fitted(unit):
        return fit(FenrirLikelihood(Decay(Param(0.5 / unit, lower=0), [Param(4.0)])), 1.7e9 + unit * T, U)

    assert fitted(0.003).estimates["rate"] * 0.003 == pytest.approx(exact_optimum(lambda _: 0)[1], rel=1e-3)
    with pytest.raises(ValueError, match="subtract the first time"):
        fitted(1e-4)


@pytest.mark.parametrize("diffusion", [lambda: 1e-3, lambda: Param(1.0, lower=0)])
def test_dalton_ends_with_the_users_diffusion(diffusion):
    likelihood = decay(diffusion=diffusion())
    result = fit(likelihood, T, U, strategy="dalton")
    assert likelihood(T, U, objective="dalton").item() == pytest.approx(result.nll, abs=1e-4)
    assert result.estimates["rate"] == pytest.approx(exact_optimum(lambda _: 0)[1], abs=result.errors["rate"])
