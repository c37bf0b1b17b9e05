"""What is kept between calls, or skipped within one, changes no number."""

import copy
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from problems import PredatorPrey, gradient, noisy, predator_prey, tensor
from torch.func import functional_call

from fenrir_torch import Dose, FallbackWarning, FenrirLikelihood, Input, Param, PhysicsPrior
from fenrir_torch.compiled import backend, threads
from fenrir_torch.prior import keep
from fenrir_torch.problem import system
from fenrir_torch.problem.mesh import Mesh
from fenrir_torch.support.memo import Memo

TIMES = np.array([0.0, 0.6, 0.2, 0.2, 1.0, 0.8])
DATA = noisy(predator_prey(np.unique(TIMES))[[0, 2, 1, 1, 4, 3]], 0.1)
DATA[2, 1] = np.nan


def model(rates=None, noise_var=None, observable=None, **options):
    rates = rates or [Param(2.1, lower=0), Param(1.0, lower=0.5, upper=3), Param(3.9, upper=9), Param(1.1)]
    options = {"order": 3, "step": 0.1, "diffusion": Param(1e5, lower=0), **options}
    return FenrirLikelihood(
        PredatorPrey(rates, [Param(5.0, lower=1), 3.0], **options),
        observation_matrix=[[1.0, 0.1], [0.0, 1.0]],
        noise_var=noise_var or Param(0.02, lower=0),
        observable=observable,
        backend="compiled",
    )


def forget():
    for memo in (system._grids, backend._plans):
        memo.clear()


def with_mesh(likelihood, step):
    likelihood.prior.step = None
    keep(likelihood.prior, 0.0, (Mesh(np.array([0.0, 2.0]), np.array([0.1, step])), None), tensor(0.0))


CHANGES = {
    "times": lambda m, t, u: t[1].add_(0.03),
    "order of times": lambda m, t, u: t.copy_(t.flip(0)),
    "data": lambda m, t, u: u[1].add_(0.5),
    "matrix": lambda m, t, u: m.observation_matrix.data.mul_(1.1),
    "raw": lambda m, t, u: [p.data.add_(0.1) for p in m.parameters()],
    "bound": lambda m, t, u: m.noise_var_param.lower.add_(0.1),
    "step": lambda m, t, u: setattr(m.prior, "step", 0.07),
    "mesh": lambda m, t, u: with_mesh(m, 0.05),
    "t0": lambda m, t, u: setattr(m.prior, "t0", -0.05),
    "order": lambda m, t, u: setattr(m.prior, "order", 2),
    "linearization": lambda m, t, u: setattr(m.prior, "linearization", "ek0"),
    "switches": lambda m, t, u: setattr(m.prior, "switches", [0.4]),
    "observable": lambda m, t, u: setattr(m, "observable", lambda t, y: 1.1 * y),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_change_between_calls_takes_effect(change):
    likelihood, t, u = model(), tensor(TIMES).clone(), tensor(DATA).clone()
    if change == "mesh":
        with_mesh(likelihood, 0.2)
    before = gradient(likelihood, t, u)
    CHANGES[change](likelihood, t, u)
    after = gradient(likelihood, t, u)
    forget()
    torch.testing.assert_close(after, gradient(copy.deepcopy(likelihood), t, u), rtol=0, atol=0)
    assert after[0] != before[0]


def test_a_remembered_grid_still_needs_its_inputs_covered():
    feed = Input([0.0, 0.5], [1.0, 2.0], interpolation="previous")
    prior = PhysicsPrior(lambda t, y: feed(t) - y, [1.0], step=0.1)
    prior.feed = feed
    likelihood = FenrirLikelihood(prior)
    likelihood(TIMES, DATA[:, 0])
    feed.interpolation = "linear"
    with pytest.raises(ValueError, match="tabulated"):
        likelihood(TIMES, DATA[:, 0])


def test_a_failed_call_leaves_nothing_behind():
    forget()
    expected = gradient(model(), TIMES, DATA)
    assert gradient(model([Param(1e80), Param(1.0), Param(3.9), Param(1.1)]), TIMES, DATA)[0].isinf()
    torch.testing.assert_close(gradient(model(), TIMES, DATA), expected, rtol=0, atol=0)


def test_a_memo_is_bounded_in_count_and_size():
    memo = Memo(count=3, room=10)
    for key, size in enumerate([1, 1, 1, 1, 11]):
        memo.put(key, key, size)
    assert [memo.get(key) for key in range(5)] == [None, 1, 2, 3, None]
    memo.put(5, 5, 9)
    assert [memo.take(key) for key in (2, 3, 3, 5)] == [None, 3, None, 5]


@pytest.mark.parametrize(
    "options",
    [
        lambda: {},
        lambda: {"noise_var": Param([0.02, 0.05], lower=0), "diffusion": [Param(1e5, lower=0), Param(1e4)]},
        lambda: {"doses": [Dose(0.3, Param(0.5, lower=0), 0)], "noise_var": [Param(0.03, lower=0)]},
        lambda: {"observable": Scaled()},
    ],
)
def test_one_data_set_agrees_with_a_batch_of_one(options):
    likelihood = model(**options())
    alone, batched = gradient(likelihood, TIMES, DATA), gradient(likelihood, TIMES, DATA[None])
    torch.testing.assert_close(alone, (batched[0][0], batched[1]), rtol=1e-12, atol=0)


class Scaled(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.gain = Param(1.1, lower=0)

    def forward(self, t, y):
        return self.gain.value * y


def test_second_derivatives_pass_through_the_bounds():
    likelihood, products = model(step=0.5, order=2), []
    for u in (DATA, DATA[None]):
        parameters = list(likelihood.parameters())
        with pytest.warns(FallbackWarning):
            first = torch.autograd.grad(likelihood(TIMES, u).sum(), parameters, create_graph=True)
        products.append(torch.autograd.grad(sum(first), parameters))
    torch.testing.assert_close(*products, rtol=1e-9, atol=0)


def test_values_that_are_written_to_or_held_outside_keep_their_gradients():
    rate = Param(0.5, lower=0)
    held = rate.value

    def slope(field, by):
        likelihood = FenrirLikelihood(PhysicsPrior(field, [1.0], step=0.1), backend="compiled")
        return torch.autograd.grad(likelihood(TIMES, DATA[:, 0]), by)[0]

    expected = slope(lambda t, y: (2 * rate.value) * y, rate.raw)
    torch.testing.assert_close(slope(lambda t, y: rate.value.mul_(2) * y, rate.raw), expected)
    assert slope(lambda t, y: held * y, held) != 0


def test_a_bound_can_have_a_gradient():
    likelihood, lower = model(), tensor(0.0).requires_grad_()
    nll = functional_call(likelihood, {"noise_var_param.lower": lower}, (TIMES, DATA))
    assert torch.autograd.grad(nll, lower)[0] != 0


def test_threads_may_call_one_likelihood():
    likelihood, tables = model(step=0.005), [DATA + 0.01 * k for k in range(12)]

    def evaluate(u):
        nll = likelihood(TIMES, u)
        return nll.detach(), torch.autograd.grad(nll, list(likelihood.parameters()))

    with ThreadPoolExecutor(3) as executor:
        found = list(executor.map(evaluate, tables))
    torch.testing.assert_close(found, list(map(evaluate, tables)), rtol=0, atol=0)


def test_a_threaded_batch_equals_a_serial_one(monkeypatch):
    rates = [Param(np.linspace(2, 2.2, 4), lower=0), Param(1.0), Param(3.9), Param(1.1)]
    likelihood, u = model(rates, step=0.005), DATA + 0.01 * np.arange(5)[:, None, None, None]
    found = []
    for count in (1, 3):
        monkeypatch.setattr(torch, "get_num_threads", lambda count=count: count)
        found.append((gradient(likelihood, TIMES, u), likelihood.posterior(TIMES, u).std))
    torch.testing.assert_close(*found, rtol=0, atol=0)


def test_an_error_on_another_thread_reaches_the_caller(monkeypatch):
    def work(indices):
        if threading.current_thread() is not threading.main_thread():
            raise MemoryError

    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    with pytest.raises(MemoryError):
        threads.share(work, 8, 1000)
