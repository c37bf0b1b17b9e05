"""The compiled backend behind the torch backend's three functions, joined to autograd."""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fenrir_torch import filtering
from fenrir_torch.compiled.batches import Batch
from fenrir_torch.errors import FallbackWarning, warn
from fenrir_torch.posterior import Posterior
from fenrir_torch.problem import Objective, Observations, Problem, Solution
from fenrir_torch.support.arrays import Indices


def negative_log_likelihood(
    problem: Problem, observations: Observations | None, objective: Objective = "fenrir"
) -> Tensor:
    batch = Batch(problem, observations)
    if torch.is_grad_enabled() and any(x.requires_grad for x in batch.tensors):
        nll: Tensor = _Likelihood.apply(batch, objective, *batch.tensors)
        return nll
    return _values(batch.map(lambda runner: runner.value, objective), batch)


def _values(values: Sequence[float], batch: Batch) -> Tensor:
    return torch.from_numpy(
        np.array([x if math.isfinite(x) else math.inf for x in values]).reshape(batch.shape)
    )


class _Likelihood(torch.autograd.Function):
    """The adjoint sweep runs at once, while its record is in the processor's cache."""

    @staticmethod
    def forward(ctx: Any, batch: Batch, objective: Objective, *tensors: Tensor) -> Tensor:
        values, ctx.gradients = zip(
            *batch.map(lambda runner: runner.value_and_gradient, objective), strict=True
        )
        ctx.batch, ctx.objective = batch, objective
        ctx.save_for_backward(*tensors)
        return _values(values, batch)

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():

            def again(tensors: Sequence[Tensor]) -> list[Tensor]:
                problem, observations = ctx.batch.rebuilt(tensors)
                return [filtering.negative_log_likelihood(problem, observations, ctx.objective)]

            return None, None, *torch_gradients("Second derivatives", again, ctx.saved_tensors, [weights])
        sums = ctx.batch.gather(ctx.gradients, weights.numpy())
        needed = ctx.needs_input_grad[2:]
        return (
            None,
            None,
            *(torch.from_numpy(x) if need else None for x, need in zip(sums, needed, strict=True)),
        )


def posterior(problem: Problem, observations: Observations | None, nodes: Indices) -> Posterior:
    batch = Batch(problem, observations)
    moments = np.array(batch.map(lambda runner: runner.posterior, "fenrir"))[:, :, nodes]
    shape = (*batch.shape, *moments.shape[2:])
    mean, std = moments[:, 0].reshape(shape), np.sqrt(np.maximum(moments[:, 1], 0)).reshape(shape)
    snapshot = [x.clone() for x in batch.tensors]  # the parameters may move before a sample is drawn

    def in_torch(tensors: Sequence[Tensor]) -> Posterior:
        return filtering.posterior(*batch.rebuilt(tensors), nodes)

    for_samples = cache(lambda: in_torch(snapshot))
    linked = _Moments.apply(in_torch, torch.from_numpy(mean), torch.from_numpy(std), *snapshot)
    return Posterior(linked[0], linked[1], lambda n, generator: for_samples().sample(n, generator=generator))


class _Moments(torch.autograd.Function):
    """Gives a compiled mean and standard deviation the torch backend's gradients."""

    @staticmethod
    def forward(
        ctx: Any, in_torch: Any, mean: Tensor, std: Tensor, *tensors: Tensor
    ) -> tuple[Tensor, Tensor]:
        ctx.in_torch = in_torch
        ctx.save_for_backward(*tensors)
        return mean.clone(), std.clone()

    @staticmethod
    def backward(ctx: Any, *weights: Tensor) -> tuple[Tensor | None, ...]:
        def again(tensors: Sequence[Tensor]) -> list[Tensor]:
            result = ctx.in_torch(tensors)
            return [result.mean, result.std]

        return (
            None,
            None,
            None,
            *torch_gradients("Gradients of a posterior", again, ctx.saved_tensors, weights),
        )


def torch_gradients(
    what: str,
    function: Callable[[Sequence[Tensor]], list[Tensor]],
    tensors: Sequence[Tensor],
    weights: Sequence[Tensor],
) -> list[Tensor | None]:
    warn(f"{what} are computed by the much slower torch backend.", FallbackWarning)
    keep_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        # Aliases, since one input may be a function of another and must not be counted twice.
        aliases = [x.view_as(x) for x in tensors]
        total = torch.stack([(x * w).sum() for x, w in zip(function(aliases), weights, strict=True)]).sum()
        wanted = [x for x in aliases if x.requires_grad]
        found = iter(torch.autograd.grad(total, wanted, create_graph=keep_graph, allow_unused=True))
    return [next(found) if x.requires_grad else None for x in aliases]


def solve(problem: Problem, observations: Observations | None = None) -> Solution:
    batch = Batch(problem, observations)
    parts = zip(*batch.map(lambda runner: runner.solve, "tracking", keep=False), strict=True)
    return Solution(*(np.stack(part).reshape((*batch.shape, *part[0].shape)) for part in parts))
