"""The filter's gradient by the time of a switch or dose.

If a switch at τ comes later by δ, the state after it differs by (f⁻ − f⁺) δ to first order. So the grid
stays where it is, and a dose of that size is added, which is zero but has the right derivative.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from fenrir_torch.problem import Backend, Grid, Impulses, Problem
from fenrir_torch.problem.grid import locate
from fenrir_torch.support.arrays import Floats, Indices, rounding
from fenrir_torch.support.modes import change_of


class Moments(NamedTuple):
    """Times of switches and doses that need a gradient."""

    times: Tensor  # (K,)
    member: int = -1  # of the batch, if they are one's alone
    jumps: Floats = np.zeros((1, 1))  # to (..., K, d), of doses


class Found(NamedTuple):
    nodes: Indices  # the nearest to each time
    which: Indices  # the times that are those of restarts


def at_restarts(grid: Grid, moments: Sequence[Moments]) -> Found:
    nodes = locate(grid, values := np.concatenate([own.times.numpy(force=True) for own in moments]))
    near = np.abs(grid.times[nodes] - values) <= np.maximum(4 * rounding(values), grid.nudges[nodes])
    return Found(nodes, np.flatnonzero(near & (grid.restart_numbers()[nodes] >= 0)))


def with_moments(problem: Problem, moments: Sequence[Moments], backend: Backend) -> Problem:
    grid, shape, d = problem.grid, problem.y0.shape, problem.y0.shape[-1]
    times, size, numbers = (
        torch.cat([own.times for own in moments]),
        shape[:-1].numel(),
        grid.restart_numbers(),
    )
    members = np.concatenate([np.full(len(own.times), own.member) for own in moments])
    jumps = np.concatenate([np.broadcast_to(x.jumps, (*shape[:-1], len(x.times), d)) for x in moments], -2)
    nodes, kept = at_restarts(grid, moments)
    if not len(kept):
        return problem
    with torch.no_grad():
        path = backend.solve(replace(problem, observations=None, observable=None, sweep="tracking")).mean
    field, dosed = backend.on_arrays(problem.field, problem.y0), np.zeros((len(grid.times), size * d))
    np.add.at(dosed, nodes[kept], np.moveaxis(jumps, -2, 0).reshape(len(nodes), -1)[kept])
    path, changes = np.moveaxis(path, -2, 0).reshape(len(grid.times), -1), np.zeros((len(kept), size, d))
    taken: dict[int, np.ndarray] = {}  # what switches at one time moves as one
    for change, node, member in zip(changes, nodes[kept].tolist(), members[kept].tolist(), strict=True):
        t, nudge, done = grid.times[node], grid.nudges[node], taken.setdefault(node, np.zeros(size, bool))
        if (own := ~done & ((np.arange(size) == member) | (member < 0))).any():
            change[own] = (field(t - nudge, path[node] - dosed[node]) - field(t + nudge, path[node])).reshape(
                size, d
            )[own]
            done |= own
    amounts = (
        times.new_tensor(np.moveaxis(changes, 0, 1).reshape(*shape[:-1], -1, d))
        * change_of(times[kept.tolist()])[:, None]
    )
    restarts = numbers[nodes[kept]]
    y0 = problem.y0 + amounts[..., (restarts == 0).tolist(), :].sum(-2)
    if problem.doses is not None:
        restarts = np.append(restarts, problem.doses.restarts)
        amounts = torch.cat([amounts, problem.doses.amounts.expand(*shape[:-1], -1, -1)], -2)
    return replace(problem, y0=y0, doses=Impulses(restarts, amounts))
