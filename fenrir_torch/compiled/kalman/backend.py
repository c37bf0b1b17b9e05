"""The Kalman kernel as a `Backend`, joined to autograd."""

from collections.abc import Sequence
from itertools import accumulate

import numpy as np
import torch
from torch import Tensor

from fenrir_torch.compiled.backend import COMPILED, WithTorchGradients
from fenrir_torch.compiled.kalman.plan import KalmanPlan
from fenrir_torch.compiled.places import NO_INDICES, tensors_of, with_tensors
from fenrir_torch.compiled.tracing.program import flattened
from fenrir_torch.filtering.kalman.backend import backend_of, posterior_in_torch, smoothed
from fenrir_torch.posterior import Posterior
from fenrir_torch.problem import Problem
from fenrir_torch.problem.straying import Kalman, Track, control_of
from fenrir_torch.support.arrays import Indices
from fenrir_torch.support.modes import change_of

_LANES = 63  # derivatives in one sweep


def innovations(problem: Problem) -> tuple[Tensor, Tensor]:
    tensors, seen = tensors_of(problem), problem.observations
    assert seen is not None
    ends, flat = list(accumulate((x.numel() for x in tensors), initial=0)), flattened(tensors)
    moving = [k for k, x in enumerate(tensors) if x.requires_grad and torch.is_grad_enabled()]
    entries = np.concatenate([NO_INDICES, *(np.arange(ends[k], ends[k + 1]) for k in moving)])
    parts = []
    for own in np.split(entries, range(_LANES, len(entries), _LANES)):
        plan = KalmanPlan(problem, (own, np.arange(len(own))), len(own))
        parts.append(plan.each(flat, np.ones(len(own)), control_of(problem)))
    both = torch.from_numpy(parts[0][..., 0].copy())
    if moving:
        slopes = torch.from_numpy(np.nan_to_num(np.concatenate([x[..., 1:] for x in parts], -1)))
        both = both + slopes @ change_of(torch.cat([tensors[k].reshape(-1).double() for k in moving]))
    return both[..., 0], both[..., 1]


def track(problem: Problem) -> Track:
    return KalmanPlan(problem).track(flattened(tensors_of(problem)), control_of(problem))


COMPILED_FILTER = Kalman(innovations, track)


def posterior(problem: Problem, nodes: Indices) -> Posterior:
    with np.errstate(all="ignore"):
        found = smoothed(COMPILED_FILTER, problem).posterior(nodes)

    def in_torch(tensors: Sequence[Tensor]) -> Posterior:
        return posterior_in_torch(with_tensors(problem, tensors), nodes)

    snapshot = [x.clone() for x in tensors_of(problem)]
    mean, std = WithTorchGradients.apply(in_torch, (found.mean.numpy(), found.std.numpy()), *snapshot)
    return Posterior(mean, std, lambda n, generator: found.sample(n, generator=generator))


KALMAN = backend_of(COMPILED_FILTER, COMPILED, posterior)
