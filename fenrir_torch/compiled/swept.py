"""The limit sweep as a `Backend`, for what the filters do not take: events that happen, and t = inf."""

import math
from dataclasses import replace
from itertools import accumulate

import numpy as np
import torch
from torch import Tensor

from fenrir_torch.compiled.backend import on_arrays
from fenrir_torch.compiled.places import NO_INDICES, tensors_of
from fenrir_torch.compiled.plan import LimitPlan, form_of
from fenrir_torch.compiled.tracing.program import flattened
from fenrir_torch.errors import StartError, SweepError
from fenrir_torch.posterior import Posterior
from fenrir_torch.problem import Backend, Observations, Problem, Solution
from fenrir_torch.problem.limit import Control, dense
from fenrir_torch.support.arrays import Floats, Indices
from fenrir_torch.support.memo import Memo
from fenrir_torch.support.modes import change_of

_TRIES = ((1e-10, 1e-9), (1e-7, 1e-9), (1e-7, 1.0))  # tolerance and seed; see `Control`
_MOST_STEPS = 1_000_000
_swept: Memo[tuple[Floats, Floats]] = Memo(count=64, room=2**24)  # so that runs share a steady state


def _control(problem: Problem, tolerance: float, seed: float) -> Control:
    sizes = np.abs(problem.y0.numpy(force=True)).reshape(-1, problem.y0.shape[-1]).max(0)
    least = sizes[sizes > 0].min() if sizes.any() else 1.0
    return Control(tolerance, min(problem.floor, 1e-6), seed, np.where(sizes > 0, sizes, least), _MOST_STEPS)


def triggers(problem: Problem) -> bool:
    """Whether the state crosses a threshold at which the field jumps."""
    flights = LimitPlan(problem).flights(flattened(tensors_of(problem)), _control(problem, *_TRIES[1]))
    return any(flight.events for flight in flights)


def _sweep(problem: Problem, flat: Floats, entries: Indices) -> tuple[Floats, Floats]:
    """The readings, NaN where there is no solution; and their derivatives by those entries."""
    plan = LimitPlan(problem, (entries, np.arange(len(entries))), len(entries))
    for tolerance, seed in _TRIES:
        try:
            found = plan.squares(
                flat, np.ones(len(entries)), np.abs(flat[entries]), _control(problem, tolerance, seed)
            )
        except SweepError as error:
            if error.args[1] in ("chatters", "restless"):
                raise StartError(str(error)) from None
        else:
            return -found.unpacked(), -np.vstack([dense(found.slopes), np.zeros(len(entries))])[found.places]
    assert problem.observations is not None
    shape = (*plan.shape, len(problem.observations.in_order()) * problem.observations.values.shape[-1])
    return np.full(shape, np.nan), np.zeros((*shape, len(entries)))


def readings(problem: Problem) -> Tensor:
    """What the model gives for each value that is not missing, (..., M) in the order of the nodes."""
    seen = problem.observations
    assert seen is not None
    zeros = torch.where(seen.values.isnan(), math.nan, 0.0).double()
    problem = replace(
        problem,
        diffusion=zeros.new_ones(()),
        observations=Observations(seen.nodes, zeros, zeros.new_ones(()), seen.rows),
    )
    tensors = tensors_of(problem)
    ends = list(accumulate((x.numel() for x in tensors), initial=0))
    moving = [k for k, x in enumerate(tensors) if x.requires_grad and torch.is_grad_enabled()]
    entries, flat = (
        np.concatenate([NO_INDICES, *(np.arange(ends[k], ends[k + 1]) for k in moving)]),
        flattened(tensors),
    )
    key = (
        form_of(problem, tensors),
        problem.grid.times.tobytes(),
        problem.grid.restarts.tobytes(),
        problem.endless,
        problem.floor,
        flat.tobytes(),
        entries.tobytes(),
    )
    if (found := _swept.get(key)) is None:
        found = _sweep(problem, flat, entries)
        _swept.put(key, found, found[1].nbytes + found[0].nbytes + flat.nbytes)
    values, slopes = map(torch.tensor, found)
    return (
        values + slopes @ change_of(torch.cat([tensors[k].reshape(-1).double() for k in moving]))
        if moving
        else values
    )


def states(problem: Problem, nodes: Indices) -> Tensor:
    """(..., nodes, d)"""
    table = problem.y0.new_zeros(len(nodes), d := problem.y0.shape[-1])
    seen = Observations(nodes, table, table.new_ones(()))
    found = readings(replace(problem, observations=seen, observable=None)).unflatten(-1, (-1, d))
    return found[..., np.argsort(seen.in_order()).tolist(), :]


def negative_log_likelihood(problem: Problem) -> Tensor:
    if (seen := problem.observations) is None:
        return problem.y0.new_zeros(problem.y0.shape[:-1])
    values, variances = seen.flat(seen.values), seen.flat(seen.variances)
    misses = torch.where(values.isnan(), 0.0, values - readings(problem))
    total = (
        torch.where(values.isnan(), 0.0, misses**2 / variances + (2 * math.pi * variances).log()).sum(-1) / 2
    )
    return torch.where(total.isfinite(), total, torch.inf)


def posterior(problem: Problem, nodes: Indices) -> Posterior:
    mean = states(problem, nodes)
    return Posterior(
        mean, torch.zeros_like(mean), lambda count, _: mean.detach().expand(count, *mean.shape).clone()
    )


@torch.no_grad()
def solve(problem: Problem) -> Solution:
    mean, seen = states(problem, np.arange(len(problem.grid.times))).numpy(), problem.observations
    residuals = mean[..., 0, :0] if seen is None else (seen.flat(seen.values) - readings(problem)).numpy()
    return Solution(mean, np.zeros_like(mean), np.zeros(mean.shape[:-2]), residuals)


SWEPT = Backend("compiled", 1, 2**17, negative_log_likelihood, posterior, solve, on_arrays)
