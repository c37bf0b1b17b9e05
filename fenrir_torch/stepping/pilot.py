"""A rough classical solve, for a first idea of the states' sizes and of where the steps must be short.

A filter on a fixed grid that is too coarse gives numbers that say nothing about a better grid. An
integrator that picks its own steps, stiff or not, does.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fenrir_torch.errors import ignoring
from fenrir_torch.problem.mesh import at_ends, neighbourhood
from fenrir_torch.problem.system import System
from fenrir_torch.support.arrays import Floats
from fenrir_torch.support.trials import exclusive

FLOOR = 1e-3  # of a state's size: smaller values are not resolved to their own precision

_MOST_STEPS = 100_000
_LARGEST = 1e100


class Pilot(NamedTuple):
    times: Floats
    steps: Floats  # at those times
    sizes: Floats  # (d,), never zero


def usable(sizes: Floats) -> Floats:
    """A state that stays at zero borrows the others' size."""
    return np.where(sizes > 0, sizes, sizes.max() or 1.0).clip(1 / _LARGEST, _LARGEST)


def fly(system: System, end: float, most: int) -> Pilot | None:
    """None if the solution blows up before `end`, or takes more than `most` steps."""
    y0 = system.y0.numpy(force=True)
    sizes = usable(np.abs(y0).reshape(-1, y0.shape[-1]).max(0))
    # The first pass only finds the sizes, so it must resolve states far below the initial ones.
    for relative, floor in ((1e-3, 1e-9), (1e-5, FLOOR)):
        found = _integrate(
            system, end, relative, np.broadcast_to(relative * floor * sizes, y0.shape).ravel(), most
        )
        if found is None or np.abs(found[1]).max() > _LARGEST:  # LSODA may step over an overflow
            return None
        times, sizes = found[0], usable(np.abs(found[1]).reshape(-1, y0.shape[-1]).max(0))
    times = np.unique(np.append(times.clip(system.t0, end), [system.t0, end]))
    # The longest step nearby, which leaves out rejected steps and the integrator's timid first ones.
    steps = at_ends(neighbourhood(np.diff(times), 4).max(0)) if len(times) > 1 else np.ones(1)
    return Pilot(times, steps, sizes)


def is_chaotic(system: System, end: float) -> bool:
    """Whether the solution magnifies errors so much that two accurate solves end visibly apart."""
    if (first := fly(system, end, _MOST_STEPS)) is None:
        return False
    sizes = np.broadcast_to(first.sizes, system.y0.shape).ravel()
    # Growth from a tiny seed magnifies absolute errors too, so the tolerance is relative far down.
    seeds = np.abs(system.y0.numpy(force=True))
    floor = np.minimum(1e-9 * sizes, seeds[seeds > 0].min(initial=np.inf))
    rough, fine = (_integrate(system, end, rtol, rtol * floor, _MOST_STEPS) for rtol in (1e-8, 1e-9))
    return (
        rough is not None
        and fine is not None
        and bool((np.abs(rough[1][-1] - fine[1][-1]) > 1e-3 * sizes).any())
    )


def _integrate(
    system: System, end: float, rtol: float, atol: Floats, most: int
) -> tuple[Floats, Floats] | None:
    """The times and states at which LSODA evaluates the field."""
    from scipy.integrate import ODEintWarning, odeint

    grid = system.grid(np.array([end]), np.inf) if end > system.t0 else None
    y, field = system.y0.numpy(force=True).ravel(), system.numeric_field()
    times, states = [system.t0], [y]
    if grid is None:
        return np.array(times), np.array(states)

    def noted(t: float, y: Floats) -> Floats:
        times.append(t)
        states.append(y.copy())
        return field(t, y)

    jumps, band = system.problem(grid, None).jumps, system.y0.shape[-1] - 1 if system.y0.ndim > 1 else None
    for k, (a, b) in enumerate(pairwise(np.union1d(grid.restarts, [len(grid.times) - 1]))):
        if k and jumps is not None:
            y = y + jumps[..., k, :].expand(system.y0.shape).numpy(force=True).ravel()
        span = grid.times[a] + grid.nudges[a], grid.times[b] - grid.nudges[b]
        if span[1] - span[0] < 1e-12 * abs(span[1]):
            continue
        options = {"tcrit": span[1:], "mxstep": most, "ml": band, "mu": band, "full_output": True}
        # In older SciPy, LSODA keeps its state in global variables.
        with exclusive, ignoring(ODEintWarning), np.errstate(all="ignore"):
            (_, y), report = odeint(noted, y, span, tfirst=True, rtol=rtol, atol=atol, **options)
        if "successful" not in report["message"] or not np.isfinite(y).all():
            return None
    return np.array(times), np.nan_to_num(np.array([*states, y]), posinf=0.0, neginf=0.0)
