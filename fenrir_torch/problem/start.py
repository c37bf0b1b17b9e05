"""A model's state at t0, read and checked."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from torch import Tensor

from fenrir_torch.errors import StartError
from fenrir_torch.events import dose_table, dose_times
from fenrir_torch.quantities import Quantities
from fenrir_torch.support.arrays import Floats, aligned_with, rounding
from fenrir_torch.support.checks import as_float64, brief, broadcast_batches, is_finite, require_positive


class Start(NamedTuple):
    y0: Tensor  # after any dose at t0
    doses: tuple[Floats, Tensor] | None  # all that are jumps: times (K,) and jumps (..., K, d)
    moving: tuple[int, ...]  # which of the scheduled doses are jumps at a time that needs a gradient
    before: Tensor  # y0 without the doses


def initial_value(prior: Quantities) -> Tensor:
    y0 = as_float64(prior.initial_value(), "initial_value()")
    y0 = y0 if y0.ndim else y0.unsqueeze(0)
    if not y0.numel():
        raise ValueError(f"y0 must have at least one state, got shape {tuple(y0.shape)}")
    return y0


def read_start(
    prior: Quantities, t0: float, y0: Tensor | None = None, without: Collection[int] = ()
) -> Start:
    """From this y0 if given, and without some doses. It looks at no value but the other doses' times."""
    y0 = initial_value(prior) if y0 is None else y0
    scheduled = {
        k: x for k, x in enumerate(prior.scheduled_doses()) if x.duration is None and k not in without
    }
    if not scheduled:
        return Start(y0, None, (), y0)
    times, jumps = dose_table(list(scheduled.values()), t0, y0, prior.state_names)
    broadcast_batches(y0=y0.shape[:-1], doses=jumps.shape[:-2])
    moving = tuple(k for k, dose in scheduled.items() if dose_times(dose).requires_grad)
    at_once = y0.new_tensor(aligned_with(times, np.array([t0])) <= t0 + rounding(times))
    return Start(y0 + at_once @ jumps, (times, jumps), moving, y0)


def checked_start(
    prior: Quantities, t0: float, diffusion: Tensor | None, given: Tensor | None = None
) -> Start:
    """Its y0 has the batch axes that a batch of diffusions brings."""
    start = y0, doses, *_ = read_start(prior, t0, given)
    if not is_finite(y0):
        raise StartError(f"y0 must be finite, got {brief(y0)}")
    if doses is not None and not is_finite(doses[1]):
        raise StartError(f"the doses' amounts must be finite, got {brief(doses[1].sum(-1))}")
    if diffusion is None:
        return start
    require_positive(diffusion, "diffusion")
    if diffusion.ndim and diffusion.shape[-1] not in (1, y0.shape[-1]):
        raise ValueError(
            f"diffusion must be one number or one for each of the {y0.shape[-1]} states, "
            f"got shape {tuple(diffusion.shape)}"
        )
    if diffusion.ndim < 2:
        return start
    return start._replace(
        y0=y0.expand(*broadcast_batches(y0=y0.shape[:-1], diffusion=diffusion.shape[:-1]), -1)
    )
