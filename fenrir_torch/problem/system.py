"""A model at its current parameters, ready for the backend that will run it."""

from collections.abc import Sequence
from dataclasses import dataclass
from types import ModuleType

import numpy as np
import torch
from torch import Tensor

from fenrir_torch import filtering
from fenrir_torch.events import Input
from fenrir_torch.problem import Criterion, Grid, Linearization, Observations, Problem, Solution
from fenrir_torch.problem.grid import Spacing, build_grid, distinct, locate
from fenrir_torch.problem.mesh import Mesh, ramp
from fenrir_torch.support.arrays import Field, Floats, rounding
from fenrir_torch.support.memo import Memo

NEGLIGIBLE = 1e-60  # a variance per step, relative to the state squared, at which the solver counts as exact

_FIRST_STEP = 1e-7  # after a singular start, as a share of the others

_grids: Memo[Grid] = Memo(count=16, room=2**24)


@dataclass(frozen=True, eq=False)
class System:
    backend: ModuleType  # fenrir_torch.filtering or fenrir_torch.compiled.backend
    field: Field
    y0: Tensor  # with any dose at t0
    t0: float
    order: int
    linearization: Linearization
    switches: Floats  # the times of restarts, doses included; unsorted
    doses: tuple[Floats, Tensor] | None  # times (K,) and jumps (..., K, d)
    inputs: Sequence[Input]
    singular: bool  # the solution lacks derivatives at t0
    thresholds: bool  # the field may change formula by the state
    observable: Field | None
    observed: int  # p
    diffusion: Tensor | None  # the prior's

    @property
    def backend_name(self) -> str:
        return "torch" if self.backend is filtering else "compiled"

    def knots(self, times: Floats) -> Floats:
        """t0, the times, and the switches among them."""
        return distinct(self.t0, np.append(times, self._switches_until(times)))

    def grid(self, times: Floats, spacing: Spacing, split: int = 1) -> Grid:
        self._require_cover(times)
        if (
            self.singular and isinstance(spacing, float) and spacing < np.inf
        ):  # a mesh has its own first steps
            spacing = ramp(self.t0, min(spacing, times.max() - self.t0) or 1.0, _FIRST_STEP)
        return build_grid(self.knots(times), spacing, self.order, self._switches_until(times), split)

    def remembered_grid(self, times: Floats, spacing: Spacing) -> Grid:
        """The same, and the very same object while all that it depends on has the same values."""
        steps = spacing.packed().tobytes() if isinstance(spacing, Mesh) else spacing
        key = self.t0, self.order, self.singular, self.switches.tobytes(), times.tobytes(), steps
        if (grid := _grids.get(key)) is None:
            grid = self.grid(times, spacing)
            _grids.put(key, grid, 4 * grid.times.nbytes + times.nbytes)
        else:
            self._require_cover(times)
        return grid

    def _require_cover(self, times: Floats) -> None:
        for table in self.inputs:
            table.require_cover(self.t0, float(times.max()))

    def _switches_until(self, times: Floats) -> Floats:
        slack = rounding(self.switches)
        return self.switches[(self.switches >= self.t0 - slack) & (self.switches <= times.max() + slack)]

    def diffusion_for(self, grid: Grid, variance: Floats | float) -> Tensor:
        """The κ under which a longest step adds about this variance to each state."""
        return self.y0.new_tensor(variance / grid.unit ** (2 * self.order + 1))

    def jumps(self, grid: Grid) -> Tensor | None:
        """The doses, summed at each restart."""
        if self.doses is None:
            return None
        times, jumps = self.doses
        given = (locate(grid, times) == grid.restarts[:, None]) & (times <= grid.times[-1] + rounding(times))
        return (self.y0.new_tensor(given) @ jumps).expand(*self.y0.shape[:-1], -1, -1)

    def problem(self, grid: Grid, diffusion: Tensor | None) -> Problem:
        """The problem on a grid; without a diffusion, the limit in which the solver is taken as exact."""
        diffusion = self.diffusion_for(grid, NEGLIGIBLE) if diffusion is None else diffusion
        options = self.order, self.linearization, grid, self.jumps(grid), self.observable
        return Problem(self.field, self.y0, diffusion.expand(self.y0.shape), *options)

    def negative_log_likelihood(
        self,
        grid: Grid,
        diffusion: Tensor | None,
        observations: Observations | None,
        objective: Criterion = "fenrir",
    ) -> Tensor:
        """The objective; inf where the filter broke down, which makes a line search step back."""
        problem, compute = self.problem(grid, diffusion), self.backend.negative_log_likelihood
        if objective == "dalton":
            difference = compute(problem, observations, "joint") - compute(problem, None, "joint")
            return torch.where(difference.isfinite(), difference, torch.inf)
        nll: Tensor = compute(problem, observations, objective)
        return nll

    def solve(
        self, grid: Grid, diffusion: Tensor | None = None, observations: Observations | None = None
    ) -> Solution:
        with torch.no_grad():
            solution: Solution = self.backend.solve(self.problem(grid, diffusion), observations)
        return solution

    def calibrated_diffusion(self, grid: Grid, sizes: Floats | float) -> Tensor:
        """The κ that the ODE's residuals call for, by quasi-maximum likelihood, in proportion to sizes²."""
        misfit = np.nan_to_num(self.solve(grid, self.diffusion_for(grid, sizes**2)).misfit, posinf=0.0)
        return self.diffusion_for(grid, np.maximum(misfit, NEGLIGIBLE)[..., None] * sizes**2)
