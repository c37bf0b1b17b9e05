"""The kernels work on tiles of 4 × 4, so each remainder of d and of the state's length takes its own path."""

import numpy as np
import pytest
import torch

from fenrir_torch import Param, PhysicsPrior
from fenrir_torch.compiled.binding import bind
from fenrir_torch.prior import discretised
from fenrir_torch.problem import Observations
from fenrir_torch.problem.grid import locate

TIMES = np.array([0.2, 0.35, 0.5])


def ring(t, y):
    d = y.shape[-1]
    ahead, behind = ((torch.arange(d) + shift) % d for shift in (1, -1))
    return torch.sin(y[..., ahead]) * y[..., behind] - y + 0.1 * y.sum(-1, keepdim=True) ** 2


@pytest.mark.parametrize("objective", ["fenrir", "tracking", "joint"])
@pytest.mark.parametrize(("d", "order"), [(1, 1), (3, 2), (3, 4), (5, 1), (6, 3), (7, 2), (9, 2)])
def test_backends_agree_at_any_size(d, order, objective):
    random = np.random.default_rng(d)
    kappa = Param(random.uniform(0.001, 0.01, d) / 0.1 ** (2 * order + 1), lower=0)
    prior = PhysicsPrior(ring, Param(random.uniform(-1, 1, d)), t0=0, order=order, step=0.1, diffusion=kappa)
    rows, values = torch.tensor(random.normal(size=(3, d))), torch.tensor(random.normal(size=3))
    results = []
    for backend in ("compiled", "torch"):
        system = bind(prior, 0.0, backend)
        _, grid, diffusion = discretised(prior, system, TIMES)
        observations = Observations(
            locate(grid, TIMES), values[:, None], values.new_tensor(0.01), rows[:, None]
        )
        nll = system.negative_log_likelihood(grid, diffusion, observations, objective)
        results.append((nll, torch.autograd.grad(nll, list(prior.parameters()))))
    torch.testing.assert_close(*results, rtol=1e-7, atol=1e-8)
