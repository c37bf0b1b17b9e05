"""A model's state at t0, read and checked."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from fenrir_torch.errors import StartError
from fenrir_torch.events import dose_table
from fenrir_torch.quantities import Quantities
from fenrir_torch.support.arrays import Floats, aligned_with, rounding
from fenrir_torch.support.checks import as_float64, brief, broadcast_batches, is_finite, require_positive


class Start(NamedTuple):
    y0: Tensor  # after any dose at t0
    doses: tuple[Floats, Tensor] | None  # all of them: times (K,) and jumps (..., K, d)
    moving: bool  # a dose's time needs a gradient


def read_start(prior: Quantities, t0: float) -> Start:
    """It looks at no value, so that it can be traced."""
    y0 = as_float64(prior.initial_value(), "initial_value()")
    y0 = y0 if y0.ndim else y0.unsqueeze(0)
    if not y0.numel():
        raise ValueError(f"y0 must have at least one state, got shape {tuple(y0.shape)}")
    if not (scheduled := prior.scheduled_doses()):
        return Start(y0, None, False)
    times, jumps = dose_table(scheduled, t0, y0, prior.state_names)
    broadcast_batches(y0=y0.shape[:-1], doses=jumps.shape[:-2])
    moving = any(as_float64(dose.time, "a dose's time").requires_grad for dose in scheduled)
    return Start(
        y0 + y0.new_tensor(aligned_with(times, np.array([t0])) <= t0 + rounding(times)) @ jumps,
        (times, jumps),
        moving,
    )


def checked_start(prior: Quantities, t0: float, diffusion: Tensor | None) -> Start:
    """Its y0 has the batch axes that a batch of diffusions brings."""
    start = y0, doses, _ = read_start(prior, t0)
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
