"""A `Kalman` filter as a `Backend`."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from fenrir_torch.filtering.backend import TORCH
from fenrir_torch.filtering.kalman.filter import TORCH_FILTER
from fenrir_torch.filtering.kalman.smoother import Smoothed
from fenrir_torch.posterior import Posterior
from fenrir_torch.problem import Backend, Problem, Solution
from fenrir_torch.problem.straying import Kalman
from fenrir_torch.support.arrays import Indices


def smoothed(kalman: Kalman, problem: Problem) -> Smoothed:
    assert problem.straying is not None
    return Smoothed(kalman.track(problem), problem.straying.relative)


def gaussian_total(errors: Tensor, variances: Tensor, seen: Tensor) -> Tensor:
    """The negative log density of the prediction errors that are `seen`; inf where the filter broke down."""
    errors, variances = torch.where(seen, errors, 0.0), torch.where(seen, variances, 1 / (2 * math.pi))
    total = (errors**2 / variances + (2 * math.pi * variances).log()).sum(-1) / 2
    return torch.where(total.isfinite(), total, torch.inf)


def backend_of(kalman: Kalman, like: Backend, posterior: Callable[[Problem, Indices], Posterior]) -> Backend:
    def negative_log_likelihood(problem: Problem) -> Tensor:
        seen = problem.observations
        assert seen is not None
        return gaussian_total(*kalman.innovations(problem), ~seen.flat(seen.values).isnan())

    @torch.no_grad()
    def solve(problem: Problem) -> Solution:
        """Its residuals are the one-step prediction errors."""
        alone = replace(problem, observations=None, observable=None)
        mean = posterior(alone, np.arange(len(problem.grid.times))).mean.numpy(force=True)
        errors = mean[..., 0, :0] if problem.observations is None else kalman.innovations(problem)[0]
        return Solution(mean, np.zeros_like(mean), np.zeros(mean.shape[:-2]), np.asarray(errors))

    return Backend(
        like.name, 1, like.most_steps, negative_log_likelihood, posterior, solve, like.on_arrays, kalman
    )


def posterior_in_torch(problem: Problem, nodes: Indices) -> Posterior:
    return smoothed(TORCH_FILTER, problem).posterior(nodes)


KALMAN_IN_TORCH = backend_of(TORCH_FILTER, TORCH, posterior_in_torch)
