"""Choosing the steps.

The filter's corrections estimate its local errors, and say where steps must be short. Comparing with
the solution on halved steps estimates the global error, and says how short.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from torch import Tensor

from fenrir_torch.problem import Grid, Observations, Solution
from fenrir_torch.problem.grid import Spacing, count_steps, locate
from fenrir_torch.problem.mesh import Mesh, at_ends, mesh_over, neighbourhood
from fenrir_torch.problem.system import NEGLIGIBLE, System
from fenrir_torch.stepping.pilot import Pilot, fly, usable
from fenrir_torch.support.arrays import Floats, rounding

_PASSES = 20
_FREE_PASSES = 5  # after these, steps only shrink: or else one place coarsens as another is refined, for ever
_GROWTH = 3.0  # of a step in one pass
_LOST = 0.1  # after a relative local error this large, the solution says nothing
MISSED = 6.0  # a pace at which a step may pass over a pulse
_SLACK = 3.0  # times the tolerance that a local error may be


class Errors(NamedTuple):
    """What halving every step changes."""

    states: float  # the largest change at the knots, relative to that state's size
    data: float  # the root sum of squares of the changes in the fitted values, in noise deviations
    fitted: float  # the largest of those changes, relative to its column's size


class Choice(NamedTuple):
    mesh: Mesh
    error: float  # in units of what is acceptable


@np.errstate(all="ignore")
def sizes_of(solution: Solution) -> Floats:
    """The magnitude of each state, over the nodes where the solver has not run wild."""
    mean, corrections = (np.abs(x).reshape(-1, x.shape[-1]) for x in solution[:2])
    trusted = np.where(corrections <= 0.01 * mean, mean, 0.0).max(0)
    return usable(np.where(trusted > 0, trusted, np.nan_to_num(mean, posinf=0.0).max(0)))


@np.errstate(all="ignore")
def local_errors(solution: Solution, sizes: Floats, floor: float) -> Floats:
    """For each step, the worst over the states and the batch."""
    # The larger of the step's two ends, or else a node that falls on a zero crossing would stand out.
    magnitudes = np.abs(solution.mean)
    scale = np.maximum(magnitudes[..., :-1, :], magnitudes[..., 1:, :]) + floor * sizes
    relative = np.abs(solution.corrections[..., 1:, :]) / scale
    worst = relative.max((*range(relative.ndim - 2), -1))
    worst = np.nan_to_num(worst, nan=1.0, posinf=1.0)
    return worst if solution.paces is None else np.maximum(worst, _LOST / 10 * (solution.paces > 2))


@np.errstate(all="ignore")
def is_lost(solution: Solution, pilot: Pilot | None) -> bool:
    """Whether it misses a pulse, or has other sizes than the pilot. Halving the steps may show neither."""
    if solution.paces is not None and (solution.paces > MISSED).any():
        return True
    if pilot is None:
        return False
    largest = np.abs(solution.mean).reshape(-1, len(pilot.largest)).max(0)
    return bool((largest < pilot.largest / 2).any() or (largest > 2 * pilot.largest)[pilot.largest > 0].any())


def is_below_rounding(mesh: Mesh) -> bool:
    """Whether some steps are too short to tell from the nudges at a switch."""
    return bool((mesh.steps < 8 * rounding(mesh.times)).any())


@dataclass(eq=False)
class Stepper:
    """Solves a system up to the last of some times."""

    system: System
    times: Floats
    diffusion: Tensor | None = None  # a constant κ; otherwise it follows the states' sizes and the steps
    observations: Callable[[Grid], Observations] | None = None
    least: int = 16  # steps
    most: int | None = None

    def __post_init__(self) -> None:
        system, self.knots = self.system, self.system.knots(self.times)
        # Never much longer than the gaps, so that the same mesh serves for other times too.
        self.coarsest = mesh_over(self.knots, 0.8, self.least, system.order, self.diffusion is None, 0.25)
        most = system.backend.most_steps
        self.limit = max(min(self.most or most, most), 8 * len(self.knots))

    @cached_property
    def pilot(self) -> Pilot | None:
        return fly(self.system, float(self.knots[-1]), self.limit // 2)

    @cached_property
    def sizes(self) -> Floats:
        """The magnitude of each state."""
        return np.ones(self.system.y0.shape[-1]) if self.pilot is None else self.pilot.sizes

    def solve(self, grid: Grid, observations: Observations | None = None) -> Solution:
        if self.diffusion is not None:
            return self.system.solve(grid, self.diffusion, observations)
        return self.system.solve(
            grid, self.system.diffusion_for(grid, NEGLIGIBLE * self.sizes**2), observations
        )

    @np.errstate(all="ignore")
    def errors(self, spacing: Spacing) -> Errors:
        """inf if either solution is not finite."""
        grids = [self.system.grid(self.times, spacing, split) for split in (1, 2)]
        data = [self.observations and self.observations(grid) for grid in grids]
        rough, better = (self.solve(grid, seen) for grid, seen in zip(grids, data, strict=True))
        change = (
            rough.mean[..., locate(grids[0], self.knots), :]
            - better.mean[..., locate(grids[1], self.knots), :]
        )
        squares = fitted = 0.0
        if (table := data[0]) is not None:
            values, variances = (table.flat(x).numpy(force=True) for x in (table.values, table.variances))
            moved = np.where(np.isnan(values), 0.0, np.abs(rough.residuals - better.residuals))
            columns = [
                np.abs(x).reshape(-1, table.values.shape[-1]).max(0)
                for x in (moved, np.nan_to_num(np.abs(values) + np.abs(better.residuals)))
            ]
            squares, fitted = (moved**2 / variances).sum(), (columns[0] / usable(columns[1])).max()
        sizes = sizes_of(better) if self.pilot is None else self.sizes
        found = np.abs(change / sizes).max(), np.sqrt(squares), fitted
        lost = is_lost(better, self.pilot)
        return Errors(*(float(x) if x < math.inf and not lost else math.inf for x in found))

    def choose(self, judge: Callable[[Errors], float], tolerance: float, start: Mesh | None = None) -> Choice:
        """A mesh whose errors are judged to be at most 1, or else the best affordable one."""
        best, mesh = Choice(start or self.coarsest, math.inf), start
        while tolerance > 1e-15 and (adapted := self.adapt(tolerance, mesh)) is not None:
            mesh, local = adapted
            if (error := judge(self.errors(mesh))) < best.error:
                best = Choice(mesh, error)
            if error <= 1:
                break
            tolerance = min(tolerance, local or tolerance) * min(max(0.3 / error, 1e-3), 0.3)
        return best

    def suits(self, mesh: Mesh, slack: float) -> bool:
        """Whether the local errors are within `slack` times the mesh's tolerance."""
        return bool(
            self._local_errors(self.system.grid(self.times, mesh)).max(initial=0) <= slack * mesh.tolerance
        )

    def adapt(self, tolerance: float, start: Mesh | None = None) -> tuple[Mesh, float] | None:
        """A mesh whose local errors meet the tolerance, and the largest. None if it costs too much."""
        if start is None:
            if self.pilot is None:
                return None
            steps = np.minimum(self.pilot.steps, self.coarsest.step_at(self.pilot.times))
            mesh = self.coarsest.smoothed(self.pilot.times, steps, self.system.order)
        mesh, accepted = replace(start or mesh, tolerance=tolerance), None
        for attempt in range(_PASSES):
            count = count_steps(self.knots, mesh).sum()
            if count > self.limit or is_below_rounding(mesh):
                break
            grid = self.system.grid(self.times, mesh)
            local = self._local_errors(grid)
            worst = float(local.max(initial=0.0))
            if worst > _LOST and start is not None and accepted is None:
                return self.adapt(tolerance)
            if good := worst <= _SLACK * tolerance:
                accepted = mesh, worst
            if not len(local) or (worst > _LOST and accepted is not None):
                break
            mesh = self._respaced(mesh, grid, local, _GROWTH if attempt < _FREE_PASSES else 1.0)
            if good and count_steps(self.knots, mesh).sum() > 0.6 * count:  # or else try to save steps
                break
        return accepted

    def _local_errors(self, grid: Grid) -> Floats:
        return local_errors(self.solve(grid), self.sizes, (self.pilot or self.system).floor)

    def _respaced(self, mesh: Mesh, grid: Grid, local: Floats, growth: float) -> Mesh:
        """The mesh that these errors call for, with no step more than `growth` times as long as it was."""
        order, steps = self.system.order, np.diff(grid.times)
        planned = mesh.step_at(grid.times[1:] - steps / 2)
        ratios = neighbourhood(local).max(0) / mesh.tolerance
        factors = (0.9 * np.maximum(ratios, 1e-30) ** (-1 / (order + 1))).clip(0.1, growth)
        if (local > _LOST).any():  # what follows says only that shorter steps are safer
            factors[np.argmax(local > _LOST) + 1 :] = 0.7
        wanted = np.where(ratios > 1, np.minimum(planned, neighbourhood(steps).max(0)), planned) * factors
        return mesh.smoothed(
            grid.times, np.minimum(at_ends(wanted), self.coarsest.step_at(grid.times)), order
        )
