"""The pieces of strategy="paper": the barrier, and the first κ."""

import math

import numpy as np
import pytest
import torch

from fenrir_torch.fitting.optimisers.barrier import BarrierLBFGS
from fenrir_torch.fitting.search.wiener import interpolating_diffusion


def minimise(function, start, lower, upper):
    w, visited = torch.tensor(start, dtype=torch.float64, requires_grad=True), []

    def closure():
        value = function(w)
        (w.grad,) = torch.autograd.grad(value, w)
        visited.append((value.item(), w.tolist()))
        return value.item()

    BarrierLBFGS(w, np.array(lower), np.array(upper), 1e-3, 200, 1e-12).step(closure)
    return min(entry for entry in visited if math.isfinite(entry[0]))[1], np.array([w for _, w in visited])


def rosenbrock(w):
    return (1 - w[0]) ** 2 + 100 * (w[1] - w[0] ** 2) ** 2


@pytest.mark.parametrize("bound", [5.0, math.inf])
def test_the_barrier_does_not_bias_an_inner_optimum(bound):
    best, _ = minimise(rosenbrock, [-1.2, 1.0], [-bound] * 2, [bound] * 2)
    assert best == pytest.approx([1, 1], abs=1e-4)


def test_an_optimum_on_a_bound_is_approached_from_inside():
    best, visited = minimise(rosenbrock, [-1.2, 1.0], [-2.0, -2.0], [0.5, 2.0])
    assert best == pytest.approx([0.5, 0.25], abs=1e-4)
    assert visited[:, 0].max() < 0.5


def test_the_search_backs_away_from_nan():
    best, _ = minimise(lambda w: (50 * w - w.log()).sum(), [3.0], [-math.inf], [math.inf])
    assert best == pytest.approx([0.02], rel=1e-4)


@pytest.mark.parametrize("order", [1, 2])
def test_the_first_diffusion_is_that_of_a_sampled_wiener_process(order):
    random, step = np.random.default_rng(0), 1e-4
    path = random.normal(scale=math.sqrt(7.0 * step), size=100_000).cumsum()
    for _ in range(order):
        path = step * path.cumsum()
    picked = random.uniform(30, 70, 1900).cumsum().astype(int)
    table = path[picked, None]
    table[::17] = np.nan
    assert interpolating_diffusion(step * picked, table, order) == pytest.approx(7.0, rel=0.15)


def test_too_few_points_give_no_diffusion():
    assert interpolating_diffusion(np.arange(4.0), np.ones((4, 2)), 5) is None
