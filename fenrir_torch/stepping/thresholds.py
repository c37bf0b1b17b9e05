"""Finding jumps of the field at thresholds of the state, which the solver does not locate."""

from collections.abc import Callable
from functools import partial

import numpy as np

from fenrir_torch.problem import Grid
from fenrir_torch.problem.system import System
from fenrir_torch.stepping.pilot import usable
from fenrir_torch.support.arrays import Floats

_SUSPECTS = 8
_HALVINGS = 36
_JUMP = 1e-3  # of the largest value of that slope


@np.errstate(all="ignore")
def first_jump(system: System, grid: Grid, states: Floats) -> float | None:
    """A time at which the solution crosses such a jump. A kink, as in abs or clamp, is none."""
    if len(grid.times) < 2:
        return None
    field = system.numeric_field()
    path = np.moveaxis(states, -2, 0).reshape(len(grid.times), -1)
    steps = np.setdiff1d(np.arange(len(path) - 1), grid.restarts - 1)  # the others may end with a dose
    # Time stands still within a step, so that switches at known times do not count.
    times, starts, ends = (grid.times[steps] + grid.times[steps + 1]) / 2, path[steps], path[steps + 1]
    slopes = np.array(
        [[field(t, y) for y in (a, (a + b) / 2, b)] for t, a, b in zip(times, starts, ends, strict=True)]
    )
    if not slopes.size or not np.isfinite(slopes).all():
        return None
    scale = usable(np.abs(slopes).max((0, 1)))
    bends = np.abs((slopes[:, 0] - 2 * slopes[:, 1] + slopes[:, 2]) / scale).max(-1)
    for i in np.sort(np.argsort(-bends)[:_SUSPECTS]).tolist():
        if bends[i] > _JUMP and (_left(partial(field, times[i]), scale, starts[i], ends[i]) > _JUMP):
            return float(times[i])
    return None


def _left(slope: Callable[[Floats], Floats], scale: Floats, a: Floats, b: Floats) -> float:
    """What is left of the slope's change from a to b, after closing in on where it is least straight."""

    def bend(a: Floats, b: Floats) -> float:
        return float(np.abs((slope(a) - 2 * slope((a + b) / 2) + slope(b)) / scale).max())

    for _ in range(_HALVINGS):
        middle = (a + b) / 2
        a, b = (a, middle) if bend(a, middle) > bend(middle, b) else (middle, b)
    return float(np.abs((slope(a) - slope(b)) / scale).max())
