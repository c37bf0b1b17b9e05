"""The recursions against one joint Gaussian, on grids that make the covariances singular."""

from dataclasses import replace

import numpy as np
import on_scalars as filtering
import pytest
import torch
from dense_gaussian import dense, dense_slope, task, tensor

GRIDS = {
    "regular": {},
    "passive at 1e-7": {"passive": [1e-7, 1 + 1e-7, 3 - 1e-7]},
    "passive at 1e-2": {"passive": [0.01, 1.01, 1.02, 2.99]},
    "enforced at 1e-3": {"active": [1.001, 2.999]},
}


def assert_objective(case, objective="fenrir"):
    rate, tracking = tensor(1.0).requires_grad_(), objective == "tracking"
    nll = filtering.negative_log_likelihood(case.problem(rate), case.observations(), objective)
    nll.backward()
    assert nll.item() == pytest.approx(float(dense(case, tracking=tracking)[0]), rel=1e-8, abs=1e-8)
    assert rate.grad.item() == pytest.approx(dense_slope(case, tracking), rel=1e-5, abs=1e-5)


def assert_posterior(case):
    _, _, mean, covariance = dense(case)
    std = np.sqrt(np.diag(covariance)).reshape(mean.shape)
    found = filtering.posterior(case.problem(), case.observations(), np.arange(len(mean)))
    assert (np.abs(found.mean.numpy() - mean) / np.abs(mean).max(0)).max() < 1e-6
    assert (np.abs(found.std.numpy() - std) / std.max(0)).max() < 1e-4


@pytest.mark.parametrize("spread", [1e-10, 1.0, 1e4])
@pytest.mark.parametrize("order", [1, 3, 5, 8])
@pytest.mark.parametrize("grid", GRIDS)
def test_likelihood_gradient_and_posterior(grid, order, spread):
    case = task(order, spread, steps=4, **GRIDS[grid])
    assert_objective(case)
    assert_posterior(case)


@pytest.mark.parametrize("order", [2, 8])
@pytest.mark.parametrize("grid", GRIDS)
def test_tracking_and_misfit(grid, order):
    case = task(order, steps=4, **GRIDS[grid])
    assert_objective(case, "tracking")
    assert filtering.solve(case.problem()).misfit.item() == pytest.approx(dense(case)[1], rel=1e-4, abs=0)


@pytest.mark.parametrize("spread", [1.0, 1e20])
def test_dependent_observations_at_one_node(spread):
    rows = [[1, 0], [1, 0], [0.3, 0.7], [0.3, 0.7], [0.6, 1.4], [1, 0], [0, 1], [1, 1], [0, 1], [0, 1]]
    case = task(3, spread).observing([0, 0, 2, 2, 2, 4, 4, 4, 5, 5], rows)
    assert_objective(case)
    assert_objective(case, "tracking")
    assert_posterior(case)


def test_iterating_changes_nothing_on_a_linear_ode():
    case = replace(task(3, passive=[1.5]), linearization="ieks")
    assert_objective(case)
    assert_posterior(case)


@pytest.mark.parametrize("spread", [1e-2, 1e12])
def test_samples_are_joint(spread):
    case, nodes = task(3, spread, passive=[1 + 1e-7, 2.5], steps=3), np.array([5, 1, 3, 2, 1])
    _, _, mean, covariance = dense(case)
    entries = (2 * nodes[:, None] + [0, 1]).ravel()
    covariance = covariance[np.ix_(entries, entries)]
    std = np.sqrt(np.diag(covariance))
    posterior = filtering.posterior(case.problem(), case.observations(), nodes)
    draws = posterior.sample(20_000, generator=torch.Generator().manual_seed(0)).flatten(1).numpy()
    standardised = (draws - mean[nodes].ravel()) / std
    assert np.abs(standardised.mean(0)).max() < 0.04
    assert np.abs(np.cov(standardised.T) - covariance / np.outer(std, std)).max() < 0.05
