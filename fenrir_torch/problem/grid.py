"""Where the solver steps."""

import math

import numpy as np
from numpy.typing import NDArray

from fenrir_torch.problem import Grid
from fenrir_torch.problem.mesh import Mesh
from fenrir_torch.support.arrays import Floats, Indices, aligned_with, rounding

MAX_STEPS = 5_000_000

Spacing = float | Mesh

_CLOSEST = 1e-3  # of the step before: nearer than this, a second ODE update says nothing new
# The least share of its variance that an ODE residual may keep, by order: high orders have fewer digits
# to spare. These are where random bursts of nodes stopped breaking the compiled filter.
_LEAST_SHARE = {order: 10 ** (-13.3 + order * 2 / 3) for order in range(1, 9)}
_LEAST_SHARE_AHEAD = 1e-16  # the same, against the steps to come


def distinct(t0: float, times: Floats) -> Floats:
    """t0 and the later times, sorted; times that differ by rounding alone count once."""
    knots = np.unique(np.append(times[times > t0], t0))
    return knots[np.append(True, np.diff(knots) > rounding(knots[1:]))]


def locate(grid: Grid, times: Floats) -> Indices:
    """The node nearest to each time."""
    return grid.midpoints.searchsorted(times)


def count_steps(knots: Floats, spacing: Spacing) -> Floats:
    """How many steps each gap between knots gets."""
    lengths = np.diff(spacing.count(knots)) if isinstance(spacing, Mesh) else np.diff(knots) / spacing
    return np.maximum(np.ceil(lengths - 1e-9), 1)


def longest(spacing: Spacing) -> float:
    return float(spacing.steps.max()) if isinstance(spacing, Mesh) else spacing


def build_grid(
    knots: Floats, spacing: Spacing, order: int, switches: Floats | None = None, split: int = 1
) -> Grid:
    """The grid through `knots`, the first of which is t0, with each step cut in `split`.

    It restarts at the `switches`, which are among the knots.
    """
    counts = split * count_steps(knots, spacing)
    if counts.sum() > MAX_STEPS:
        raise ValueError(
            f"step={longest(spacing):g} needs {counts.sum():.3g} steps from t={knots[0]:g} to "
            f"t={knots[-1]:g}, more than the limit of {MAX_STEPS:,}; choose a longer step, and check t0 and "
            "the units of time"
        )
    ends = np.append(0, np.cumsum(counts)).astype(np.int64)
    # On this clock every step adds about the same variance, at most.
    clock = np.interp(
        np.arange(ends[-1] + 1), ends, spacing.count(knots) if isinstance(spacing, Mesh) else knots
    )
    times, weights = clock, np.ones(len(clock))
    if isinstance(spacing, Mesh):
        times = spacing.time(clock)
        times[ends] = knots
        if spacing.reference:
            weights[1:] = (spacing.reference / spacing.step_at((times[1:] + times[:-1]) / 2)) ** (
                2 * order + 1
            )
        else:
            clock = times
    steps = np.diff(times)
    if (steps <= 0).any():
        raise ValueError(
            f"step={longest(spacing):g} is below the rounding of times near {knots[-1]:g}; shift the times"
        )
    unit, nudges, restarts = (
        float(steps.max()) if steps.size else 1.0,
        np.zeros(len(times)),
        np.zeros(1, np.int64),
    )
    if switches is not None and switches.size:
        nodes = np.searchsorted((times[1:] + times[:-1]) / 2, switches)
        nudges[nodes] = 4 * rounding(np.abs(times[nodes]) + np.append(steps, 0.0)[nodes])
        restarts = np.union1d(restarts, nodes)
    return Grid(times, _enforced(clock, restarts, order), unit, weights, nudges, restarts)


def with_outputs(grid: Grid, times: Floats) -> Grid:
    """The same solver, with passive nodes at the `times` that lie between its own."""
    times = aligned_with(times, grid.times[grid.restarts])
    apart = np.abs(grid.times[locate(grid, times)] - times) > rounding(times)
    extra = distinct(grid.times[0], times[apart])[1:]
    extra = extra[extra < grid.times[-1]]
    places = np.searchsorted(grid.times, extra)
    return Grid(
        np.insert(grid.times, places, extra),
        np.insert(grid.enforced, places, False),
        grid.unit,
        np.insert(grid.weights, places, grid.weights[places]),
        np.insert(grid.nudges, places, 0.0),
        grid.restarts + np.searchsorted(places, grid.restarts, "right"),
    )


def _enforced(clock: Floats, restarts: Indices, order: int) -> NDArray[np.bool_]:
    """Leave the ODE out at nodes so crowded that rounding would swamp the update.

    Given the last q residuals, the next one's standard deviation is like an interpolation error: it
    shrinks with the product of the distances to them. Rounding in the covariance stays as the longest
    step so far set it, and rounding in the residual is magnified by a much longer step to come.
    """
    enforced, steps = np.arange(len(clock)) > 0, np.diff(clock)
    coming = np.maximum.accumulate((steps - clock[:-1])[::-1])[::-1] + clock[:-1]
    shortest = (steps / np.maximum(np.maximum.accumulate(steps), coming).clip(min=1e-300)).min(initial=1.0)
    if shortest > _CLOSEST and shortest ** (2 * order) > _LEAST_SHARE[order]:
        return enforced
    # The last q conditions: when, and how many steps ago. At a restart all derivatives are known at once.
    recent, widest, fresh = [(float(clock[0]), 1)] * order, 1e-300, set(restarts.tolist())
    for index, (t, ahead) in enumerate(zip(clock[1:].tolist(), coming.tolist(), strict=True), 1):
        gap = t - recent[0][0]
        widest = max(widest, gap)
        share = math.prod((t - earlier) / (ago * widest) for earlier, ago in recent) ** 2
        magnified = share * min(1.0, widest / max(ahead, widest)) ** (2 * order) < _LEAST_SHARE_AHEAD
        if gap < _CLOSEST * widest or share < _LEAST_SHARE[order] or magnified:
            enforced[index] = False
        else:
            recent = [(t, 1), *((earlier, ago + 1) for earlier, ago in recent[:-1])]
        if index in fresh:
            recent = [(t, 1)] * order
    return enforced
