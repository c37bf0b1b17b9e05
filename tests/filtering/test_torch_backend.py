"""The torch backend on a nonlinear ODE: derivatives, batches, autograd's modes and breakdowns."""

from dataclasses import replace

import numpy as np
import on_scalars as filtering
import pytest
import torch
from dense_gaussian import plain_grid, tensor
from scipy.stats import norm
from torch.testing import assert_close

from fenrir_torch.errors import AccuracyWarning
from fenrir_torch.filtering import iterated
from fenrir_torch.filtering.forward import forward_filter, initialise
from fenrir_torch.filtering.measurements import Scalars
from fenrir_torch.filtering.wiener import wiener_prior
from fenrir_torch.problem import Problem

TIMES = np.array([0.0, 0.3, 0.6, 0.9])
NODES = np.array([0, 2, 2, 2, 3])
ROWS = [[1.0, 0.0], [1.0, 0.0], [1.0, 0.0], [0.5, 1.0], [0.0, 1.0]]
VALUES = [1.1, 1.2, 1.0, np.nan, -0.6]
OBJECTIVES = ["fenrir", "tracking"]


def pendulum(rate=2.0, y0=(1.0, 0.5), diffusion=(30.0, 80.0), linearization="ek1", order=2):
    y0, diffusion = (torch.as_tensor(x, dtype=torch.float64) for x in (y0, diffusion))

    def field(t, y):
        assert y.shape == y0.shape
        return torch.stack([y[..., 1], t - rate * y[..., 0].sin()], -1)

    return Problem(field, y0, diffusion, order, linearization, plain_grid(TIMES, TIMES > 0, 0.3))


def data(values=VALUES):
    return Scalars(NODES, tensor(ROWS), tensor(values), tensor([0.02] * 5))


@pytest.mark.parametrize(
    ("linearization", "objective"),
    [("ek0", "fenrir"), ("ek1", "fenrir"), ("ieks", "fenrir"), ("ek1", "tracking")],
)
def test_first_and_second_derivatives_by_every_input(linearization, objective):
    def nll(rate, y0, diffusion, *observed):
        problem = pendulum(rate, y0, diffusion, linearization)
        return filtering.negative_log_likelihood(problem, Scalars(NODES, *observed), objective)

    inputs = [x.requires_grad_() for x in (tensor(2.0), tensor([1, 0.5]), tensor([30, 80]), *data()[1:])]
    assert torch.autograd.gradcheck(nll, inputs, fast_mode=True, atol=1e-7, rtol=1e-5)
    assert torch.autograd.gradgradcheck(nll, inputs, fast_mode=True, atol=1e-6, rtol=1e-5)


def test_posterior_is_differentiable_where_it_is_certain_too():
    def moments(rate, diffusion):
        posterior = filtering.posterior(pendulum(rate, diffusion=diffusion), data(), np.array([3, 0, 1, 3]))
        return posterior.mean, posterior.std

    assert torch.autograd.gradcheck(moments, [tensor(x).requires_grad_() for x in (2.0, [30, 80])])


def test_iterated_smoother_reaches_its_fixed_point():
    problem = pendulum(6.0, linearization="ieks")
    prior = wiener_prior(problem)
    points = iterated.smoothed_solution(problem, prior, iterated.ode_filter(problem, prior))
    again = forward_filter(problem, prior, initialise(problem), points)
    assert_close(iterated.smoothed_solution(problem, prior, again), points, rtol=0, atol=1e-10)
    assert (filtering.posterior(pendulum(6.0), None, np.arange(4)).mean - points).abs().max() > 1e-5


def test_iterated_smoother_warns_when_it_does_not_converge(monkeypatch):
    monkeypatch.setattr(iterated, "MAX_ITERATIONS", 1)
    with pytest.warns(AccuracyWarning, match="did not converge"):
        filtering.solve(pendulum(6.0, linearization="ieks"))


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize("linearization", ["ek0", "ek1"])
def test_parameter_sets_and_data_sets_broadcast(linearization, objective):
    def nll(y0, values):
        problem = pendulum(y0=y0, linearization=linearization)
        return filtering.negative_log_likelihood(problem, data(values), objective)

    starts, sets = [[1.0, 0.5], [0.8, 0.1]], [VALUES, [np.nan, 1, np.nan, 0.1, 0], [1, 1, 1, 0, 0]]
    looped = tensor([[nll(y0, values) for values in sets] for y0 in starts])
    assert_close(nll(tensor(starts)[:, None], sets), looped)
    assert_close(nll(starts, np.array(sets)[:, None]), looped.T)
    assert_close(nll(starts[0], [sets[2]] * 2), looped[0, 2].expand(2))


def test_data_sets_share_one_ode_filter():
    def calls(values):
        problem, times = pendulum(), []
        counted = replace(problem, field=lambda t, y: (times.append(t), problem.field(t, y))[1])
        filtering.negative_log_likelihood(counted, data(values))
        return len(times)

    assert calls([VALUES] * 7) == calls(VALUES)


@pytest.mark.parametrize("order", [2, 5, 8])
def test_passive_nodes_change_nothing(order):
    problem = pendulum(diffusion=(10.0 ** (2 * order),) * 2, order=order)
    times = np.sort([*TIMES, 3e-8, 0.003, 0.3 - 3e-8, 0.3 + 3e-8, 0.597, 0.603, 0.75, 0.9 + 3e-8])
    finer, kept = (
        replace(problem, grid=plain_grid(times, np.isin(times, TIMES[1:]), 0.3)),
        np.searchsorted(times, TIMES),
    )
    moved = data()._replace(nodes=kept[NODES])
    assert_close(
        filtering.negative_log_likelihood(finer, moved), filtering.negative_log_likelihood(problem, data())
    )
    first, second = (
        filtering.posterior(finer, moved, kept),
        filtering.posterior(problem, data(), np.arange(4)),
    )
    assert_close((first.mean, first.std), (second.mean, second.std))


@pytest.mark.parametrize("linearization", ["ek1", "ieks"])
def test_a_grid_of_one_node(linearization):
    problem = replace(
        pendulum(linearization=linearization), grid=plain_grid(np.zeros(1), np.zeros(1, bool), 1.0)
    )
    observed = Scalars(np.zeros(1, int), tensor([[1, 0]]), tensor([1.2]), tensor([0.04]))
    for objective in OBJECTIVES:
        nll = filtering.negative_log_likelihood(problem, observed, objective)
        assert nll.item() == pytest.approx(-norm(1, 0.2).logpdf(1.2))
    assert_close(
        filtering.posterior(problem, observed, np.zeros(1, int)).sample(2), problem.y0.expand(2, 1, 2)
    )
    assert filtering.solve(problem).misfit == 0


@pytest.mark.parametrize("linearization", ["ek0", "ek1", "ieks"])
def test_blow_up_stays_in_its_batch_member(linearization):
    def results(y0):
        problem = replace(pendulum(y0=y0, linearization=linearization), field=lambda t, y: (y * y).exp() / 9)
        posterior = filtering.posterior(problem, data(), np.array([3]))
        assert posterior.sample(2).shape == (2, *posterior.mean.shape)
        values = [filtering.negative_log_likelihood(problem, data(), objective) for objective in OBJECTIVES]
        return torch.stack(
            [*values, posterior.mean[..., 0, 0], torch.from_numpy(filtering.solve(problem).misfit)], -1
        )

    sound, broken = results([[0.1, 0.2], [6.0, 6.0]])
    assert_close(sound, results([0.1, 0.2]))
    assert not broken.isfinite().any()


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_modes_without_gradients(mode):
    wanted = filtering.negative_log_likelihood(pendulum(order=4), data())
    with mode():
        problem = pendulum(tensor(2.0), order=4)  # in inference mode, a rate that autograd cannot save
        assert_close(filtering.negative_log_likelihood(problem, data()), wanted)
        assert not torch.is_grad_enabled()
    assert_close(filtering.negative_log_likelihood(problem, data()), wanted)
    assert not wanted.requires_grad


def test_torch_func_gives_the_same_gradient():
    def nll(rate):
        return filtering.negative_log_likelihood(pendulum(rate), data())

    rate = tensor(2.0).requires_grad_()
    assert_close(torch.func.grad(nll)(tensor(2.0)), torch.autograd.grad(nll(rate), rate)[0])
