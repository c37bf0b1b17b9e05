"""The likelihood against independent routes to the same number."""

import copy
import io
import math
import pickle
import subprocess
import sys

import numpy as np
import pytest
import torch
from problems import Decay, PredatorPrey, gradient, noisy, predator_prey, reference, tensor
from scipy.stats import multivariate_normal, norm
from torch.func import functional_call

from fenrir_torch import FallbackWarning, FenrirLikelihood, Param, PhysicsPrior
from fenrir_torch.compiled import runner
from fenrir_torch.support.memo import Memo

TIMES = np.linspace(0, 1, 6)
DATA = noisy(predator_prey(TIMES), 0.1)
COVARIANCE = [[0.02, 0.012], [0.012, 0.03]]


def model(backend, rates=(2.1, 1.0, 3.9, 1.1), y0=(5.0, 3.0), noise_var=0.02, matrix=None, **options):
    options = {"order": 3, "step": 0.1, "diffusion": 1e5, **options}
    prior = PredatorPrey([Param(rate, lower=0) for rate in rates], Param(y0), **options)
    return FenrirLikelihood(prior, observation_matrix=matrix, noise_var=noise_var, backend=backend)


def dense_posterior(matrix, y0, times, order, diffusion):
    """The states at `times` given y' = A y there, from the joint Gaussian of the Wiener process."""

    def kernel(s, t, i, j):  # covariance of the i-th derivative at s and the j-th at t
        x, w = np.polynomial.legendre.leggauss(order + 2)
        x, w = (x + 1) * min(s, t) / 2, w * min(s, t) / 2
        left, right = (s - x) ** (order - i), (t - x) ** (order - j)
        return w @ (left * right) / math.factorial(order - i) / math.factorial(order - j)

    blocks = [(i, t) for i in (0, 1) for t in times]
    covariance = np.kron([[kernel(s, t, i, j) for j, t in blocks] for i, s in blocks], np.diag(diffusion))
    powers = [np.linalg.matrix_power(matrix, k) @ y0 for k in range(order + 1)]
    mean = np.ravel(
        [sum(powers[k + i] * t**k / math.factorial(k) for k in range(order + 1 - i)) for i, t in blocks]
    )
    size = len(times) * len(y0)
    ode = np.hstack([-np.kron(np.eye(len(times)), matrix), np.eye(size)])
    gain = np.linalg.solve(ode @ covariance @ ode.T, ode @ covariance).T
    return (mean - gain @ ode @ mean)[:size], (covariance - gain @ ode @ covariance)[:size, :size]


@pytest.mark.parametrize(
    ("backend", "linearization"), [("compiled", "ek1"), ("torch", "ek1"), ("torch", "ieks")]
)
@pytest.mark.parametrize("order", [1, 2, 3])
def test_linear_ode_matches_a_dense_gaussian(backend, order, linearization):
    matrix, y0, kappa = np.array([[-0.3, 1.0], [-2.0, -0.1]]), np.array([1.0, 0.5]), [40.0, 300.0]
    times, seen, noise = np.linspace(0.4, 2, 5), np.array([[1.0, 0.0], [0.5, -1.0]]), np.array(COVARIANCE)
    mean, covariance = dense_posterior(matrix, y0, times, order, kappa)
    rows = np.kron(np.eye(5), seen)
    u, marginal = noisy(rows @ mean, 0.3), rows @ covariance @ rows.T + np.kron(np.eye(5), noise)
    gain = np.linalg.solve(marginal, rows @ covariance).T

    options = {"t0": 0, "order": order, "step": 0.4, "diffusion": kappa, "linearization": linearization}
    prior = PhysicsPrior(lambda t, y: y @ tensor(matrix).T, y0, **options)
    likelihood = FenrirLikelihood(prior, observation_matrix=seen, noise_var=noise, backend=backend)
    posterior, alone = likelihood.posterior(times, u.reshape(5, 2)), prior(times, backend=backend)
    wanted = -multivariate_normal(rows @ mean, marginal).logpdf(u)
    assert likelihood(times, u.reshape(5, 2)).item() == pytest.approx(wanted, rel=1e-7)
    assert alone.mean.ravel().numpy() == pytest.approx(mean, abs=1e-8)
    assert alone.std.ravel().numpy() == pytest.approx(np.sqrt(np.diag(covariance)), rel=1e-5)
    assert posterior.mean.ravel().numpy() == pytest.approx(mean + gain @ (u - rows @ mean), abs=1e-7)
    given = covariance - gain @ rows @ covariance
    assert posterior.std.ravel().numpy() == pytest.approx(np.sqrt(np.diag(given)), rel=1e-5)
    samples = posterior.sample(20_000, generator=torch.Generator().manual_seed(0)).flatten(1).numpy()
    assert np.abs(np.cov(samples.T) - given).max() < 0.05 * given.max()


@pytest.mark.parametrize("linearization", ["ek0", "ek1"])
@pytest.mark.parametrize("order", [1, 2, 3, 4, 5])
def test_solver_converges_at_least_at_its_order(backend, order, linearization):
    def error(step):
        prior = PhysicsPrior(
            lambda t, y: 2 * y * (1 - y), [0.1], order=order, step=step, linearization=linearization
        )
        times = np.linspace(0, 2, 5)
        return np.abs(
            prior(times, backend=backend).mean[:, 0].numpy() - 1 / (1 + 9 * np.exp(-2 * times))
        ).max()

    assert math.log2(error(1 / 32) / error(1 / 64)) > order - 0.2


@pytest.mark.parametrize("order", [6, 7, 8])
def test_high_orders_solve_to_near_rounding(order):
    assert PredatorPrey(order=order, step=0.005)(TIMES).mean.numpy() == pytest.approx(
        predator_prey(TIMES), abs=1e-10
    )


def test_defaults_give_the_likelihood_of_the_exact_solution(backend):
    nll = FenrirLikelihood(PredatorPrey(), noise_var=0.01, backend=backend)(TIMES, DATA)
    assert nll.item() == pytest.approx(-norm(predator_prey(TIMES), 0.1).logpdf(DATA).sum(), abs=1e-4)


@pytest.mark.parametrize("linearization", ["ek0", "ek1"])
def test_gradcheck_of_every_input(backend, linearization):
    prior = PredatorPrey(order=2, step=0.2, linearization=linearization)
    likelihood = FenrirLikelihood(prior, backend=backend)
    missing = torch.zeros(3, 2).index_put((torch.tensor(1), torch.tensor(0)), torch.tensor(torch.nan))

    def nll(rates, y0, diffusion, matrix, factor, u):
        prior.alpha, prior.beta, prior.gamma, prior.delta = rates
        prior.y0, prior.diffusion = y0, diffusion
        likelihood.observation_matrix, likelihood.noise_var = matrix, factor @ factor.T
        return likelihood(TIMES[:3], u + missing)

    inputs = [[2, 1, 4, 1], [5, 3], [50, 90], [[1, 0.2], [0, 1]], [[0.3, 0], [0.1, 0.2]], DATA[:3]]
    assert torch.autograd.gradcheck(nll, [tensor(x).requires_grad_() for x in inputs], atol=1e-6, rtol=1e-5)


def test_second_derivatives_fall_back_to_torch_and_agree():
    def hessian(backend):
        likelihood = model(backend)
        return torch.autograd.functional.hessian(
            lambda y0: functional_call(likelihood, {"prior.y0_param.raw": y0}, (TIMES, DATA)),
            tensor([5.0, 3.0]),
        )

    with pytest.warns(FallbackWarning, match="Second derivatives"):
        compiled = hessian("compiled")
    shifted = [gradient(model("compiled", y0=(5.0 + h, 3.0)), TIMES, DATA)[1][:2] for h in (1e-5, -1e-5)]
    torch.testing.assert_close(compiled, hessian("torch"))
    torch.testing.assert_close(compiled[0], (shifted[0] - shifted[1]) / 2e-5, rtol=1e-5, atol=0)


def test_batch_of_data_sets_equals_a_loop(backend):
    likelihood, batch = model(backend), noisy(np.broadcast_to(DATA, (2, 3, 6, 2)), 0.1)
    batch[0, 1, 2, 0] = batch[1, 2, 4] = np.nan
    values, total = gradient(likelihood, TIMES, batch)
    looped = [gradient(likelihood, TIMES, u) for u in batch.reshape(6, 6, 2)]
    torch.testing.assert_close(values, torch.stack([value for value, _ in looped]).reshape(2, 3))
    torch.testing.assert_close(total, sum(g for _, g in looped))
    torch.testing.assert_close(
        likelihood.posterior(TIMES, batch).std[1, 2], likelihood.posterior(TIMES, batch[1, 2]).std
    )


@pytest.mark.parametrize("batched", ["one rate", "all rates", "y0", "diffusion"])
def test_batch_of_parameter_sets_equals_a_loop(backend, batched):
    def settings(factor):  # a number, or a vector for the batch
        return {
            "one rate": {"rates": (2 * factor, 1.0, 4.0, 1.0)},
            "all rates": {"rates": (2 * factor, factor, 4 / factor, factor)},
            "y0": {"y0": np.multiply.outer(factor, [5.0, 3.0])},
            "diffusion": {"diffusion": np.multiply.outer(factor**20, [1e5])},
        }[batched]

    factors = np.array([0.9, 1.0, 1.2])
    likelihood, singles = (
        model(backend, **settings(factors)),
        [model(backend, **settings(f)) for f in factors],
    )
    values, looped = likelihood(TIMES, DATA), torch.stack([single(TIMES, DATA) for single in singles])
    torch.testing.assert_close(values, looped)
    (values[1] + looped[1]).backward()
    for (name, ours), theirs in zip(likelihood.named_parameters(), singles[1].parameters(), strict=True):
        torch.testing.assert_close(
            ours.grad[1] if ours.ndim > theirs.ndim else ours.grad, theirs.grad, msg=name
        )


@pytest.mark.parametrize("noise_var", [0.02, [0.02, 0.03], COVARIANCE])
def test_missing_values_equal_deleted_ones(backend, noise_var):
    likelihood, holed = model(backend, noise_var=noise_var), DATA.copy()
    holed[2] = np.nan
    torch.testing.assert_close(
        gradient(likelihood, TIMES, holed), gradient(likelihood, np.delete(TIMES, 2), np.delete(DATA, 2, 0))
    )
    holed[:, 0] = np.nan
    second = model(backend, noise_var=np.ravel(noise_var)[-1], matrix=[[0, 1]])
    torch.testing.assert_close(gradient(likelihood, TIMES, holed), gradient(second, TIMES, holed[:, 1]))


def test_times_may_repeat_and_come_in_any_order(backend):
    order = [3, 0, 5, 3, 1, 4, 2]
    u = noisy(DATA[order], 0.1)
    likelihood, back = model(backend), np.argsort(order)
    torch.testing.assert_close(likelihood(TIMES[order], u), likelihood(TIMES[order][back], u[back]))
    posterior = likelihood.posterior(TIMES[order], u)
    torch.testing.assert_close(posterior.mean, likelihood.posterior(TIMES[order], u, at=TIMES).mean[order])


@pytest.mark.parametrize("seed", range(12))
def test_backends_agree_on_random_irregular_problems(seed):
    random = np.random.default_rng(seed)
    order = int(random.integers(1, 7))
    t = random.uniform(0, 1, 8)
    t = np.append(t, t[:3] + 10.0 ** random.uniform(-12, -2, 3))
    u = np.where(random.random((11, 2)) < 0.2, np.nan, random.uniform(2, 5, (11, 2)))
    kappa = Param(10.0 ** random.uniform(-8, 0, 2) / 0.05 ** (2 * order + 1), lower=0)
    options = {
        "t0": 0,
        "order": order,
        "step": 0.05,
        "diffusion": kappa,
        "noise_var": Param([0.5, 0.1], lower=0),
    }
    ours, theirs = (model(backend, **options) for backend in ("compiled", "torch"))
    (a, a_gradient), (b, b_gradient) = gradient(ours, t, u), gradient(theirs, t, u)
    assert a.item() == pytest.approx(b.item(), rel=1e-6)
    assert (a_gradient - b_gradient).norm() < 1e-5 * b_gradient.norm()
    at = random.uniform(0, 1.3, 5)
    first, second = ours.posterior(t, u, at), theirs.posterior(t, u, at)
    torch.testing.assert_close(first.mean, second.mean, rtol=1e-5, atol=1e-5)
    # On crowded grids the compiled smoother's covariance form runs short of digits from order 6 on.
    torch.testing.assert_close(first.std, second.std, rtol=1e-3 if order < 6 else 5e-3, atol=0)


def test_checkpointing_changes_nothing(monkeypatch):
    likelihood, t, u = reference("lotka_volterra", 1e28, "compiled")
    whole = gradient(likelihood, t, u), likelihood.posterior(t, u).std, likelihood.prior(t).mean
    monkeypatch.setattr(runner, "RECORD_DOUBLES", 1)
    monkeypatch.setattr("fenrir_torch.compiled.backend._plans", Memo(0, 0))
    pieces = gradient(likelihood, t, u), likelihood.posterior(t, u).std, likelihood.prior(t).mean
    torch.testing.assert_close(pieces, whole, rtol=1e-7, atol=1e-9)


def test_posterior_between_observations_and_beyond_them(backend):
    at = np.array([0.0, 0.0314, 0.2 + 1e-9, 0.777, 1.0, 1.61])
    likelihood = FenrirLikelihood(PredatorPrey(step=0.02), noise_var=0.01, backend=backend)
    assert likelihood.posterior(TIMES, DATA, at).mean.numpy() == pytest.approx(predator_prey(at), abs=1e-6)


def test_asking_for_other_times_leaves_the_posterior_alone(backend):
    likelihood = model(backend)
    more = likelihood.posterior(TIMES, DATA, at=np.append(TIMES, [0.33, 0.41]))
    torch.testing.assert_close(more.mean[:6], likelihood.posterior(TIMES, DATA).mean)


def test_samples_belong_to_the_parameters_of_their_posterior(backend):
    prior = Decay(torch.nn.Parameter(tensor(1.0)), step=0.1)
    solution = prior([0.0, 1.0], backend=backend)
    prior.rate.data.fill_(5.0)
    assert solution.sample(3)[:, 1, 0].tolist() == pytest.approx([2 / math.e] * 3, abs=1e-4)


def test_gradient_of_a_compiled_posterior_falls_back():
    prior = Decay(Param(1.0), step=0.05)
    with pytest.warns(FallbackWarning, match="Gradients of a posterior"):
        prior([0.0, 1.0]).mean[1, 0].backward()
    assert next(prior.parameters()).grad.item() == pytest.approx(-2 / math.e, rel=1e-6)


def test_calendar_years_give_the_same_likelihood(backend):
    assert model(backend)(TIMES + 1900, DATA).item() == pytest.approx(
        model(backend)(TIMES, DATA).item(), rel=1e-9
    )


def test_blow_up_is_infinite_for_that_member_alone(backend):
    prior = PhysicsPrior(lambda t, y: torch.exp(y * y), [[-9.0e-1], [5.0]], order=2, step=0.1)
    values = FenrirLikelihood(prior, noise_var=1.0, backend=backend)([0.0, 0.5], [[0.0], [0.0]])
    assert values[0].isfinite()
    assert values[1] == math.inf


def test_float32_is_promoted_and_torch_defaults_stay(backend):
    matrix = torch.tensor([[-0.5, 1.0], [-1.0, 0.0]])

    def assembled(t, y):
        slope = torch.zeros(2)
        slope[0], slope[1] = y[1] - 0.5 * y[0], -y[0]
        return slope

    fields = [lambda t, y: matrix.double() @ y, lambda t, y: matrix @ y, assembled]
    likelihoods = [
        FenrirLikelihood(PhysicsPrior(f, torch.ones(2), step=0.125), backend=backend) for f in fields
    ]
    values = [likelihood(torch.tensor([0, 1]), torch.ones(2, 2)) for likelihood in likelihoods]
    assert [value.item() for value in values] == pytest.approx([values[0].item()] * 3, rel=1e-13)
    assert (values[0].dtype, torch.get_default_dtype()) == (torch.float64, torch.float32)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_runs_without_gradients(backend, mode):
    likelihood = model(backend)
    with mode():
        value = likelihood(TIMES, DATA)
    assert value.item() == pytest.approx(likelihood(TIMES, DATA).item())


def test_copies_and_pickles_keep_the_value():
    likelihood = model("compiled")
    value, saved = likelihood(TIMES, DATA), io.BytesIO()
    torch.save(likelihood.state_dict(), saved)
    other = model("compiled", rates=(1, 1, 1, 1))
    other.load_state_dict(torch.load(io.BytesIO(saved.getvalue())))
    for twin in (copy.deepcopy(likelihood), pickle.loads(pickle.dumps(likelihood)), other):
        assert twin(TIMES, DATA) == value


def test_import_loads_nothing_heavy():
    heavy = {"lightning", "hydra", "matplotlib", "pandas", "numba", "scipy"}
    code = f"import sys, fenrir_torch; print(sorted({heavy} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "[]\n"
