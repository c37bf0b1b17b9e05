"""No input makes a kernel leave its arrays. `make test-bounds` runs this folder with every access checked."""

import os
from dataclasses import replace

import numpy as np
import pytest
import torch
from problems import gradient, noisy, searched, tensor
from scipy.stats import norm

from fenrir_torch import Dose, FenrirLikelihood, Objective, Param, PhysicsPrior, fit
from fenrir_torch.compiled.backend import COMPILED
from fenrir_torch.compiled.jit import inlined, kernel
from fenrir_torch.compiled.plan import Plan
from fenrir_torch.compiled.pointers import at, pointer
from fenrir_torch.compiled.simd import load, load_tile, splat, store, total
from fenrir_torch.compiled.tracing.tape import run, run_adjoint
from fenrir_torch.evaluation.run import Run
from fenrir_torch.fitting.search.grids import for_solving
from fenrir_torch.io import parse_model
from fenrir_torch.problem import Impulses

CHECKED = os.environ.get("NUMBA_BOUNDSCHECK") == "1"

LAGGED = """
equations: {gut': -ka*gut*(t>lag), blood': ka*gut*(t>lag) - ke*blood}
initial: {gut: 100, blood: 0}
observed: {conc: blood/30}
t0: 0
parameters: {ka: {start: 1, lower: 0}, ke: {start: 0.1, lower: 0}, lag: {start: 0}}
"""


def concentration(t, lag):
    since = np.maximum(t - lag, 0)
    return 100 / 27 * (np.exp(-0.15 * since) - np.exp(-1.5 * since))


def test_a_switch_that_enters_the_grid_during_a_fit():
    t = np.array([0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 12, 24])
    u = noisy(concentration(t, 0.7), 0.05)
    likelihood = FenrirLikelihood(parse_model(LAGGED))
    target = searched(likelihood, t, u)
    # Traced while the only restart is t0, and then used on a grid that has another.
    for lag, restarts in ((0.0, 1), (0.7, 2), (-1.0, 1)):
        objective = for_solving(target, x := np.array([1.5, 0.15, lag, 1.0, 1e-60]), own=True)
        assert len(objective.setting.parts[0].grid.restarts) == restarts
        wanted = -norm(concentration(t, max(lag, 0))).logpdf(u).sum()
        assert objective.value_and_gradient(x)[0] == pytest.approx(wanted, rel=1e-4)
    result = fit(likelihood, t, u)
    assert likelihood(t, u).item() == pytest.approx(result.nll, abs=1e-6)


class Random(PhysicsPrior):
    def __init__(self, random, d):
        kinds = ["ek1", "ek0", "diagonal"]
        order, doses = (
            int(random.integers(1, 7)),
            random.choice([0, 0.25, 0.25, 0.4, 1, 7], random.integers(4)),
        )
        super().__init__(
            y0=Param(random.uniform(0.5, 1, d)),
            t0=0,
            order=order,
            diffusion=Param(1e-4 / 0.1 ** (2 * order + 1), lower=0),
            linearization=random.choice(kinds).item(),
            doses=[Dose(time, Param(0.1), int(random.integers(d))) for time in doses],
            switches=random.uniform(-0.5, 1.5, random.integers(3)),
        )
        self.rate, self.lag = Param(random.uniform(0.5, 1, d)), tensor(0.0)

    def vector_field(self, t, y):
        return 0.3 * torch.sin(y.roll(1, -1)) - self.rate * y * torch.where(t > self.lag, 1.0, 0.5)


def random_likelihood(random):
    d, count = int(random.choice([1, 2, 3, 4, 5, 8, 9])), int(random.integers(1, 7))
    columns, options = int(random.integers(1, 4)), {}
    match random.integers(4):
        case 0:
            columns = d
        case 1:
            options["observation_matrix"] = np.eye(d)[random.integers(d, size=columns)]
        case 2:
            options["observation_matrix"] = Param(random.normal(size=(columns, d)))
        case 3:
            options["observable"] = lambda t, y: torch.stack(
                [(y ** (k + 1)).sum(-1) for k in range(columns)], -1
            )
    noise = [0.1, np.full(columns, 0.1), 0.1 * np.eye(columns) + 0.02][
        random.integers(3 if columns > 1 else 2)
    ]
    u = random.uniform(0.2, 1, (*[2] * random.integers(2), count, columns))
    u[random.random(u.shape) < 0.3] = np.nan
    u[..., 0, 0] = 1.0
    t = random.choice([0, 0.1, 0.25, 0.25, 0.4, 0.7, 1], count)
    return FenrirLikelihood(Random(random, d), noise_var=Param(noise), **options), t, u


@pytest.mark.parametrize("seed", range(30))
def test_random_models_on_changing_grids_agree_with_the_torch_backend(seed, monkeypatch):
    random = np.random.default_rng(seed)
    likelihood, t, u = random_likelihood(random)
    if seed % 3 == 0:
        monkeypatch.setattr("fenrir_torch.compiled.runner.RECORD_DOUBLES", 1)
    for lag, step in zip(random.permutation([-1, 0, 0.25, 0.55]), (0.07, 0.01, 0.5, 0.2), strict=True):
        likelihood.prior.lag, likelihood.prior.step = tensor(lag), step
        found, posterior = gradient(likelihood, t, u), likelihood.posterior(t, u, at=[0.33, 1.2])
        objective = Objective(likelihood, t, u)
        assert objective.value_and_gradient(objective.x)[0] == pytest.approx(found[0].sum().item(), rel=1e-9)
        assert likelihood(t, u, objective="dalton").shape == found[0].shape
    likelihood.backend = "torch"
    for ours, theirs in zip(found, gradient(likelihood, t, u), strict=True):
        torch.testing.assert_close(ours, theirs, rtol=0, atol=1e-5 * theirs.abs().max().item())
    with torch.no_grad():
        torch.testing.assert_close(
            posterior.mean, likelihood.posterior(t, u, at=[0.33, 1.2]).mean, rtol=0, atol=1e-5
        )


@pytest.fixture
def problem():
    likelihood = FenrirLikelihood(PhysicsPrior(lambda t, y: -y, [1.0, 2.0], switches=[0.5]))
    bound = Run(likelihood, [0.0, 1.0], np.ones((2, 2)))
    grid = bound.first.system.grid(bound.times, 0.25)
    return bound.first.system.problem(grid, None, bound.observations(grid))


def with_grid(problem, **changes):
    return replace(problem, grid=replace(problem.grid, **changes))


def with_data(problem, **changes):
    return replace(problem, observations=problem.observations._replace(**changes))


@pytest.mark.parametrize(
    "spoil",
    [
        lambda p: with_grid(p, weights=p.grid.weights[:-1]),
        lambda p: with_grid(p, restarts=np.array([0, 9])),
        lambda p: with_grid(p, restarts=np.array([0, 2, 2])),
        lambda p: with_grid(p, restarts=np.array([1])),
        lambda p: with_data(p, nodes=np.array([0, 5])),
        lambda p: with_data(p, rows=torch.ones(2, 1).double()),
        lambda p: with_data(p, values=torch.ones(2, 3).double()),
        lambda p: replace(p, y0=torch.ones(3).double()),
        lambda p: replace(p, order=9),
        lambda p: replace(
            p, observable=p.field, observations=with_data(p, rows=torch.ones(2, 3)).observations
        ),
        lambda p: replace(p, doses=Impulses(np.array([2]), torch.ones(1, 2).double())),
    ],
)
def test_a_problem_that_does_not_hold_together_is_refused(problem, spoil):
    assert COMPILED.negative_log_likelihood(problem).isfinite()
    with pytest.raises((ValueError, IndexError), match=r"kernels were not run|out of bounds"):
        COMPILED.negative_log_likelihood(spoil(problem))


def test_numbers_of_another_size_are_refused(problem):
    (tape,) = problem.field.translation.tapes.values()
    with pytest.raises(ValueError, match=r"this plan takes \d+ numbers"):
        Plan(problem).value(np.ones(3))
    for call in (
        lambda: run(tape, np.zeros(2)),
        lambda: run_adjoint(tape, tape.registers.copy(), np.zeros(2)),
        lambda: COMPILED.on_arrays(problem.field, problem.y0)(0.0, np.ones(1)),
    ):
        with pytest.raises(IndexError, match="would have left its arrays"):
            call()


@inlined
def access(place, how):
    if how == 0:
        return place[0]
    if how == 1:
        place[0] = 1.0
    if how == 2:
        return total(load(place, -3))
    if how == 3:
        store(place, -3, splat(1.0))
    return total(load_tile(at(place, -15), 4)[0]) if how == 4 else 0.0


@pytest.mark.skipif(not CHECKED, reason="needs NUMBA_BOUNDSCHECK=1, as in make test-bounds")
def test_the_check_sees_through_pointers():
    reach = kernel(lambda array, offset, how: access(at(pointer(array), offset), how))
    for how in range(5):
        reach(np.zeros(16), 15, how)
        for offset in (-1, 16):
            with pytest.raises(IndexError):
                reach(np.zeros(16), offset, how)
