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
from fenrir_torch.support.arrays import Floats, Indices, magnitudes
from fenrir_torch.support.memo import Memo
from fenrir_torch.support.modes import change_of, ways_to_move

_TRIES = ((1e-10, 1e-9), (1e-7, 1e-9), (1e-7, 1.0))  # tolerance and seed; see `Control`
_MOST_STEPS, _WORTH_TRYING = 1_000_000, 2_500_000  # the second is steps times states
_swept: Memo[tuple[Floats, Floats]] = Memo(count=64, room=2**24)  # so that runs share a steady state


def _control(problem: Problem, tolerance: float, seed: float) -> Control:
    sizes = magnitudes(problem.y0).reshape(-1, problem.y0.shape[-1]).max(0)
    least = sizes[sizes > 0].min() if sizes.any() else 1.0
    # Rounding can put the tightest tolerance out of reach, which a large model should not take long to find.
    most = (
        min(_MOST_STEPS, max(_WORTH_TRYING // len(sizes), 1000)) if tolerance == _TRIES[0][0] else _MOST_STEPS
    )
    return Control(tolerance, min(problem.floor, 1e-6), seed, np.where(sizes > 0, sizes, least), most)


def triggers(problem: Problem) -> bool:
    """Whether the state crosses a threshold at which the field jumps."""
    flights = LimitPlan(problem).flights(flattened(tensors_of(problem)), _control(problem, *_TRIES[1]))
    return any(flight.events for flight in flights)


def _directions(numbers: Tensor) -> tuple[Floats, Floats]:
    """Those in which the numbers can move together, and the way back from a move to its share of each.

    One rate may stand in several of them. Changing it in one alone would break a conservation law, and
    leave no steady state to take the derivative of.
    """
    sizes = np.where((sizes := magnitudes(numbers)) > 0, sizes, 1.0)
    ways = np.nan_to_num(ways_to_move(numbers).numpy()) / sizes[:, None]
    ways = ways[:, ways.any(0)] / np.abs(ways[:, ways.any(0)]).max(0)
    return ways * sizes[:, None], np.linalg.pinv(ways) / sizes


def _sweep(problem: Problem, flat: Floats, entries: Indices, ways: Floats | None) -> tuple[Floats, Floats]:
    """The readings, NaN where there is no solution; and their derivatives by the entries or ways."""
    rows, columns = np.nonzero(ways) if ways is not None else (np.arange(len(entries)),) * 2
    slopes, reach = (
        (np.ones(len(rows)), np.abs(flat[entries]))
        if ways is None
        else (ways[rows, columns], np.ones(ways.shape[1]))
    )
    plan = LimitPlan(problem, (entries[rows], columns), len(reach))
    for tolerance, seed in _TRIES:
        try:
            found = plan.squares(flat, slopes, reach, _control(problem, tolerance, seed))
        except SweepError as error:
            if error.args[1] in ("chatters", "restless"):
                raise StartError(str(error)) from None
        else:
            return -found.unpacked(), -np.vstack([dense(found.slopes), np.zeros(len(reach))])[found.places]
    assert problem.observations is not None
    shape = (*plan.shape, len(problem.observations.in_order()) * problem.observations.values.shape[-1])
    return np.full(shape, np.nan), np.zeros((*shape, len(reach)))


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
    numbers = torch.cat([zeros.new_zeros(0), *(tensors[k].reshape(-1).double() for k in moving)])
    ways, back = _directions(numbers) if problem.endless and len(entries) else (None, None)
    key = (
        None if ways is None else ways.tobytes(),
        form_of(problem, tensors),
        problem.grid.times.tobytes(),
        problem.grid.restarts.tobytes(),
        problem.endless,
        problem.floor,
        flat.tobytes(),
        entries.tobytes(),
    )
    if (found := _swept.get(key)) is None:
        found = _sweep(problem, flat, entries, ways)
        _swept.put(key, found, found[1].nbytes + found[0].nbytes + flat.nbytes)
    values, slopes = torch.tensor(found[0]), torch.tensor(found[1] if back is None else found[1] @ back)
    return values + slopes @ change_of(numbers) if moving else values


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
