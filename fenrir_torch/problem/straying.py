"""Process noise: what both backends' Kalman filters share.

The states follow dy = f dt + dW, where W has the variance Q per unit of time. A `Problem` with `straying`
holds that Q as its `diffusion`.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from fenrir_torch.problem import Impulses, Problem
from fenrir_torch.problem.limit import Control
from fenrir_torch.problem.moments import Moments, at_restarts
from fenrir_torch.support.arrays import magnitudes
from fenrir_torch.support.modes import change_of

SERIES_RADIUS, SERIES_TERMS = 0.25, 10  # a matrix is halved until so many terms give 12 digits
# A step's covariance may differ by the tolerance to this power from that of a method of half its order.
COVARIANCE_POWER = 0.4
RESOLVED = 1e-4  # of a state's size: a smaller deviation is not held to its own precision
EASY = 1 / 24  # of the allowed error, below which a step may double
SHORTEST = 2.0**-50  # of the gap between two nodes
_TOLERANCE, _SEED, _MOST = 1e-8, 1e-6, 4_000_000


class Track(NamedTuple):
    """What the smoother needs of the filter. The nodes are the first axis, and the batch's follow."""

    mean: Any  # (N + 1, ..., n), before the data at the node
    covariance: Any
    transition: Any  # from just after the data at the node before
    score: Any  # the slope of the log density of the node's data by the mean
    information: Any  # and minus its curvature


class Kalman(NamedTuple):
    """A backend's filter. Where it breaks down, it gives NaN."""

    innovations: Callable[[Problem], tuple[Tensor, Tensor]]  # prediction errors and variances, (..., M)
    track: Callable[[Problem], Track]


def control_of(problem: Problem) -> Control:
    """Outside a fit, which verifies a tolerance of its own."""
    sizes = magnitudes(problem.y0).reshape(-1, problem.y0.shape[-1]).max(0)
    least = sizes[sizes > 0].min() if sizes.any() else 1.0
    return Control(_TOLERANCE, problem.floor, _SEED, np.where(sizes > 0, sizes, least), _MOST)


def with_shifts(problem: Problem, moments: Sequence[Moments]) -> Problem:
    """With a last dose for each switch whose time needs a gradient: a zero that has those derivatives."""
    shape, kept = problem.y0.shape, at_restarts(problem.grid, moments)
    times, size = torch.cat([own.times for own in moments]), shape[:-1].numel()
    members = np.concatenate([np.full(len(own.times), own.member) for own in moments])
    restarts = problem.grid.restart_numbers()[kept.nodes]
    if not len(found := np.unique(restarts[kept.which][restarts[kept.which] > 0])):
        return problem
    weights = np.zeros((size, len(found), len(times)))
    for k in kept.which[restarts[kept.which] > 0].tolist():
        row = weights[:, np.searchsorted(found, restarts[k])]  # what switches at one time moves as one
        row[~row.any(1) & ((np.arange(size) == members[k]) | (members[k] < 0)), k] = 1.0
    amounts = (times.new_tensor(weights) @ change_of(times)).reshape(*shape[:-1], -1, 1)
    amounts = amounts.expand(*amounts.shape[:-1], shape[-1])
    assert problem.straying is not None
    straying = problem.straying._replace(shifts=len(found))
    if problem.doses is not None:
        found = np.append(problem.doses.restarts, found)
        amounts = torch.cat([problem.doses.amounts.expand(*shape[:-1], -1, -1), amounts], -2)
    return replace(problem, doses=Impulses(found, amounts), straying=straying)
