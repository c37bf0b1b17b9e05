"""The diagonal linearisation, and the block kernels against the dense ones."""

import tracemalloc

import numpy as np
import pytest
import torch

from fenrir_torch import Dose, FenrirLikelihood, Param, PhysicsPrior, fit
from fenrir_torch.compiled import runner
from fenrir_torch.compiled.binding import bind
from fenrir_torch.compiled.blocks import sweeps
from fenrir_torch.compiled.tracing.program import Derivatives
from fenrir_torch.errors import FallbackWarning
from fenrir_torch.evaluation.run import Run
from fenrir_torch.problem import structure
from fenrir_torch.support.memo import Memo

TIMES = np.array([0.0, 0.2, 0.35, 0.35, 0.35001, 0.8, 0.5])
STEP = 0.05


class Ring(PhysicsPrior):
    """Lorenz 96 with a nonlinear damping, a forcing in time and a pull towards the mean."""

    def __init__(self, d, level=1e-4, order=3, **options):
        random = np.random.default_rng(d)
        kappa = Param(level * random.uniform(0.5, 2, d) / STEP ** (2 * order + 1), lower=0)
        options = {"linearization": "diagonal", "step": STEP, "diffusion": kappa} | options
        super().__init__(y0=Param(random.uniform(-1, 1, d)), t0=0, order=order, **options)
        self.forcing, self.damping = Param(1.0), Param(0.5, lower=0)

    def vector_field(self, t, y):
        advection = (y.roll(-1, -1) - y.roll(2, -1)) * y.roll(1, -1)
        pull = (y.mean(-1, keepdim=True) - y) * y
        return advection - self.damping * y**3 + self.forcing * torch.cos(t) + 0.3 * pull


def data(columns, batch=()):
    u = np.random.default_rng(0).normal(size=(*batch, len(TIMES), columns))
    u[..., 1, 0] = np.nan
    return torch.tensor(u)


def value_and_gradients(likelihood, u, **options):
    u = u.clone().requires_grad_()
    nll = likelihood(TIMES, u, **options)
    return nll, *torch.autograd.grad(nll.sum(), [u, *likelihood.parameters()])


def moments(likelihood, u):
    posterior = likelihood.posterior(TIMES, u, at=[0.0, 0.11, 0.35, 0.45, 0.8, 0.9])
    return posterior.mean, posterior.std


def assert_close(found, expected, tolerance=1e-7):
    for x, y in zip(found, expected, strict=True):
        x, y = torch.as_tensor(x), torch.as_tensor(y)
        atol = tolerance * y.nan_to_num().abs().max().item() + 1e-15
        torch.testing.assert_close(x, y, rtol=0, atol=atol, equal_nan=True)


@pytest.fixture
def calls(monkeypatch):
    """Grows whenever the block filter runs."""
    made, forward = [], sweeps.forward
    monkeypatch.setattr(sweeps, "forward", lambda *arguments: made.append(1) or forward(*arguments))
    return made


@pytest.fixture
def both(monkeypatch, calls):
    """The results of a function on the block kernels and on the dense ones."""

    def run(function):
        calls.clear()
        in_blocks = function()
        assert calls
        calls.clear()
        with monkeypatch.context() as patch:
            patch.setattr(structure, "FEWEST_BLOCKS", 10**6)
            dense = function()
        assert not calls
        return in_blocks, dense

    return run


def test_diagonal_is_ek1_when_the_states_are_uncoupled(backend):
    def results(linearization):
        options = {"step": 0.1, "order": 3, "diffusion": 1e4, "linearization": linearization}
        prior = PhysicsPrior(lambda t, y: y * (1 - y), Param([0.2, 1.5]), switches=[0.3], **options)
        return value_and_gradients(FenrirLikelihood(prior, backend=backend), data(2))

    assert_close(results("diagonal"), results("ek1"), 1e-12)


@pytest.mark.parametrize("d", [4, 9])
def test_diagonal_on_the_compiled_and_torch_backend(d):
    prior = Ring(d, order=2, step=0.2, doses=[Dose(0.4, Param(0.5), 1)])
    results = [
        (*value_and_gradients(likelihood, data(d)), *moments(likelihood, data(d)))
        for likelihood in (FenrirLikelihood(prior, noise_var=0.1, backend=b) for b in ("compiled", "torch"))
    ]
    assert_close(*results)
    prior.linearization = "ek1"
    assert abs(FenrirLikelihood(prior, noise_var=0.1)(TIMES, data(d)) - results[0][0]) > 1e-3


@pytest.mark.parametrize("linearization", ["diagonal", "ek0"])
@pytest.mark.parametrize("level", [1e-40, 1e-12, 1e-3, 1e6, 1e30])
@pytest.mark.parametrize(("d", "order"), [(8, 1), (9, 3), (11, 5)])
def test_blocks_match_dense_at_any_diffusion(both, d, order, level, linearization):
    prior = Ring(d, level, order, linearization=linearization)
    likelihood = FenrirLikelihood(prior, noise_var=Param(np.linspace(0.01, 0.1, d), lower=0))
    u = data(d)
    if level > 1:  # rounding then decides what a second look at the same time adds
        u[3:5] = torch.nan
    assert_close(*both(lambda: value_and_gradients(likelihood, u)), 1e-6)
    if level < 1e30:
        assert_close(*both(lambda: moments(likelihood, u)), 1e-5)


@pytest.mark.parametrize("objective", ["fenrir", "tracking", "dalton"])
def test_blocks_match_dense_with_doses_a_selection_and_batches(both, objective):
    prior = Ring(10, doses=[Dose(0.2, Param(0.5), 1), Dose(0.8, 1.0, 9)], switches=[0.6])
    prior.forcing = Param([[[1.0]], [[2.0]]])
    matrix = torch.zeros(4, 10, dtype=torch.float64)
    matrix[0, 9], matrix[1, 2], matrix[2, 2] = 1.0, -2.0, 0.5
    likelihood = FenrirLikelihood(prior, observation_matrix=matrix, point_var=np.full((7, 4), 0.2))
    assert_close(*both(lambda: value_and_gradients(likelihood, data(4, (3,)), objective=objective)))
    assert_close(*both(lambda: moments(likelihood, data(4))))


def test_blocks_solve_like_dense(both):
    likelihood = FenrirLikelihood(Ring(9, doses=[Dose(0.4, 0.5, 1)]))

    def solve():
        system = bind(likelihood.prior, 0.0, "compiled")
        grid = system.grid(TIMES, STEP)
        return system.solve(grid, None, Run(likelihood, TIMES, data(9)).observations(grid))

    assert_close(*both(solve))
    assert_close(*both(lambda: [Ring(9, step=None, diffusion=None)(TIMES).mean]), 1e-6)


def test_checkpoints_change_nothing(monkeypatch, calls):
    def results(step):  # another step is another grid, and so a new runner
        likelihood = FenrirLikelihood(Ring(9, step=step, switches=[0.6]))
        calls.clear()
        return *value_and_gradients(likelihood, data(9)), *moments(likelihood, data(9))

    whole, count = results(0.0201), len(calls)
    monkeypatch.setattr(runner, "RECORD_DOUBLES", 1)
    assert_close(results(0.02010001), whole, 1e-9)
    assert len(calls) > count


COUPLINGS = {
    "sum": lambda d: {"observation_matrix": torch.eye(d).double() + torch.eye(d).roll(1, 0)},
    "estimated matrix": lambda d: {"observation_matrix": Param(np.eye(d))},
    "correlated noise": lambda d: {"noise_var": np.eye(d) + 0.1},
    "observable": lambda d: {"observable": lambda t, y: y * y.roll(1, -1)},
}


@pytest.mark.parametrize("coupling", COUPLINGS)
def test_data_that_couple_the_states_run_dense_or_are_refused(monkeypatch, calls, coupling):
    likelihood = FenrirLikelihood(Ring(9), **COUPLINGS[coupling](9))
    value_and_gradients(likelihood, data(9))  # which first looks at the ODE alone, in blocks
    calls.clear()
    found = value_and_gradients(likelihood, data(9))
    assert not calls
    with monkeypatch.context() as patch:
        patch.setattr(structure, "FEWEST_BLOCKS", 10**6)
        assert_close(found, value_and_gradients(likelihood, data(9)), 1e-12)
    monkeypatch.setattr(structure, "LARGEST_DENSE", 35)
    monkeypatch.setattr("fenrir_torch.compiled.backend._plans", Memo(0, 0))
    with pytest.raises(ValueError, match=r"36 rows .* each read one state"):
        likelihood(TIMES, data(9))


def test_ek0_with_a_restart_runs_dense(calls):
    assert FenrirLikelihood(Ring(9, linearization="ek0", switches=[0.3]))(TIMES, data(9)).isfinite()
    assert not calls


def test_a_model_too_large_for_a_dense_covariance_is_refused():
    prior = PhysicsPrior(lambda t, y: -y, np.ones(600), step=0.1, diffusion=1.0)
    with pytest.raises(ValueError, match=r"600 states at order 5 .* Pass linearization='diagonal'"):
        FenrirLikelihood(prior)(TIMES, data(600))
    prior.linearization = "diagonal"
    with pytest.raises(ValueError, match="on the compiled backend"):
        FenrirLikelihood(prior, backend="torch")(TIMES, data(600))
    with pytest.raises(ValueError, match="draws samples"):
        prior(TIMES).sample()


def test_second_derivatives_pass_from_blocks_to_the_torch_backend(both):
    likelihood = FenrirLikelihood(Ring(8, order=1, step=0.4))

    def curvature():
        parameters = list(likelihood.parameters())
        with pytest.warns(FallbackWarning):
            first = torch.autograd.grad(likelihood(TIMES, data(8)), parameters, create_graph=True)
        return torch.autograd.grad(sum(x.sum() for x in first), parameters)

    assert_close(*both(curvature))


def test_a_solution_that_blows_up_has_an_infinite_value():
    prior = PhysicsPrior(lambda t, y: y.exp().exp(), np.ones(8), step=0.01, linearization="ek0")
    assert FenrirLikelihood(prior)(TIMES, data(8)) == torch.inf


def test_tapes_and_memory_are_linear_in_the_states():
    def sizes(d):
        likelihood, u = FenrirLikelihood(Ring(d, order=2, switches=[0.3])), data(d)
        wanted = Derivatives(2, jacobian=True, restarts=True, diagonal=True, blocks=True)
        (program,) = bind(likelihood.prior, 0.0, "compiled").field.translation.programs(wanted)
        tracemalloc.start()
        value_and_gradients(likelihood, u)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        tapes = program.field, program.taylor
        return np.array([len(program.function.t.graph.nodes), *(len(x.outputs) for x in tapes), peak])

    value_and_gradients(FenrirLikelihood(Ring(8)), data(8))  # loads the kernels
    assert (sizes(200) < 4.2 * sizes(50)).all()


@pytest.mark.parametrize("d", [4, 8])
def test_fit_finds_a_stationary_point_of_the_diagonal_likelihood(calls, d):
    prior, t = Ring(d, 1e-5), np.linspace(0, 2, 21)
    prior.y0, prior.diffusion = prior.y0.detach(), prior.diffusion.detach()
    u = prior(t).mean.detach() + 0.02 * torch.tensor(np.random.default_rng(0).normal(size=(21, d)))
    prior.forcing, prior.damping = Param(0.7), Param(0.8, lower=0)
    likelihood = FenrirLikelihood(prior, noise_var=0.02**2)
    calls.clear()
    result = fit(likelihood, t, u)
    assert result.converged and bool(calls) == (d == 8)
    assert result.parameters["forcing"] == pytest.approx(1.0, abs=0.1)
    nll, gradients = (nll := likelihood(t, u)), torch.autograd.grad(nll, list(prior.parameters()))
    assert result.nll == pytest.approx(nll.item(), abs=1e-6)
    assert max(x.abs().max() for x in gradients) < 0.05
