"""Grids that follow the point at which an `Objective` is evaluated."""

import math
from dataclasses import replace

import numpy as np

from fenrir_torch.errors import UnsolvableError
from fenrir_torch.evaluation.run import Run
from fenrir_torch.evaluation.setting import Part, Setting
from fenrir_torch.evaluation.target import Target
from fenrir_torch.prior import chosen, discretised
from fenrir_torch.problem.mesh import Mesh
from fenrir_torch.problem.system import NEGLIGIBLE
from fenrir_torch.stepping.stepper import Stepper, local_errors, sizes_of
from fenrir_torch.support.arrays import Floats

_SLACK = 10.0  # times its tolerance that a grid's local error may be, at another point than it was made for
_SPLITS = (2, 4, 8)


def part_of(run: Run, for_posterior: bool = False) -> Part:
    """The grid and κ on which calling the likelihood would be, at the values in force."""
    system = run.system()
    spacing, grid, diffusion = discretised(run.prior, system, run.times, for_posterior)
    # The sizes under which level 1 is that κ.
    variances = diffusion.numpy(force=True) * np.full(
        system.y0.shape[-1], grid.unit ** (2 * system.order + 1)
    )
    return Part(spacing, grid, system.order, np.sqrt(variances) if run.own_diffusion else None)


def negligible(run: Run) -> Part:
    """The same grid, with a κ that is as good as 0."""
    part = part_of(run)
    return (
        part
        if run.strays
        else replace(part, sizes=math.sqrt(NEGLIGIBLE) * sizes_of(run.system().solve(part.grid)))
    )


def moved(target: Target, given: Setting, x: Floats) -> Setting:
    """The same steps, with restarts where the switches and doses are at `x`."""
    with target.variables.at(x):
        parts = [
            replace(part, grid=run.system().remembered_grid(run.times, part.spacing)) if run.moving else part
            for run, part in zip(target.runs, given.parts, strict=True)
        ]
    return replace(given, parts=tuple(parts))


class Following:
    """Grids that depend on the point alone: the snapshot's if they will do, or else finer ones."""

    def __init__(self) -> None:
        self._finer: dict[tuple[Part, int], Part] = {}

    def __call__(self, target: Target, given: Setting, x: Floats) -> Setting:
        return replace(given, parts=tuple(self._part(target, given, i, x) for i in range(len(target.runs))))

    def _part(self, target: Target, given: Setting, index: int, x: Floats) -> Part:
        run, parts = target.runs[index], list(given.parts)
        first, mesh = parts[index], parts[index].spacing
        if run.moving:
            with target.variables.at(x):
                return negligible(run) if given.exact else part_of(run)
        if not isinstance(mesh, Mesh):
            return first
        for split in (1, *_SPLITS):
            if split > 1:
                if (first, split) not in self._finer:
                    with target.variables.at(target.variables.start):
                        self._finer[first, split] = replace(
                            first, grid=run.system().grid(run.times, mesh, split)
                        )
                parts[index] = self._finer[first, split]
            setting = Setting(tuple(parts))
            solution = target.term(index, x, setting).solve(x, setting)
            if (
                local_errors(solution, sizes_of(solution), run.floor).max(initial=0.0)
                <= _SLACK * mesh.tolerance
            ):
                return parts[index]
        with target.variables.at(x):
            system = run.system()
            stepper = Stepper(system, run.times, system.diffusion if first.sizes is None else None)
            if stepper.pilot is None:
                raise UnsolvableError
            spacing, sizes = chosen(stepper), math.sqrt(NEGLIGIBLE) * stepper.sizes
            return Part(
                spacing, system.grid(run.times, spacing), system.order, None if first.sizes is None else sizes
            )
