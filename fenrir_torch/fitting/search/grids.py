"""Each stage's grids, and the check that they are fine enough for the data."""

import math
from dataclasses import replace

import numpy as np

from fenrir_torch.errors import StartError, UnsolvableError
from fenrir_torch.evaluation.limit import part_on_knots
from fenrir_torch.evaluation.run import Run
from fenrir_torch.evaluation.setting import Part, Setting
from fenrir_torch.evaluation.target import Target
from fenrir_torch.objective import Objective
from fenrir_torch.problem import Criterion
from fenrir_torch.problem.grid import Spacing, locate, with_outputs
from fenrir_torch.problem.mesh import Mesh, mesh_over
from fenrir_torch.problem.system import System
from fenrir_torch.stepping import pilot
from fenrir_torch.stepping.stepper import Errors, Stepper, is_below_rounding, sizes_of
from fenrir_torch.support.arrays import Floats

# How far halving the steps may move the fitted values, in standard deviations of the noise, summed in
# squares over the data. That bounds the shift of every estimate, in its standard errors.
FINAL_ERROR = 0.01
SEARCH_ERROR = 0.5
TOLERABLE = 30.0  # times the final error: a shift of up to 0.3 standard errors
BROKEN = 100.0  # times the final error: a standard deviation of the noise, or 1% of a state

_FIRST_TOLERANCE = 1e-4  # relative local error of a stage's first grid
SOLVED = 1e-11  # relative error that is good enough for any data
_HIDDEN = 0.01  # relative error allowed in any state, per standard deviation allowed in the data
_TRACKING_STEPS = 2000  # in all, beyond which a gap between observations gets fewer than four
_INSTANT = 1e-5  # of a step
_UNEVEN = 30.0  # longest step over shortest, from which a mesh may serve only the solution it was made for
_FREE = 1e8  # times the variance that a step adds to y'


def _part(run: Run, system: System, spacing: Spacing, sizes: Floats | None) -> Part:
    return Part(spacing, system.grid(run.times, spacing), system.order, sizes)


def _stepper(run: Run, system: System, own: bool, most: int | None = None) -> Stepper:
    return run.stepper(system, None if own or run.own_diffusion else run.prior.diffusion, most)


def _sizes(run: Run, stepper: Stepper, spacing: Spacing, own: bool) -> Floats | None:
    """The states' sizes, if they are to shape κ."""
    if not (own or run.own_diffusion):
        return None
    system = stepper.system
    return (
        stepper.sizes
        if isinstance(spacing, Mesh)
        else sizes_of(system.solve(system.grid(run.times, spacing)))
    )


def _spreads(run: Run, sizes: Floats) -> Floats:
    """`sizes`, with the range of the data for each state that a column observes alone."""
    sizes = sizes.copy()
    for state, values in run.direct_columns(len(sizes)).items():
        sizes[state] = np.nanmax(values) - np.nanmin(values) or sizes[state]
    return sizes


def for_tracking(
    target: Target, x: Floats, order: int | None, criterion: Criterion = "tracking", split: int = 1
) -> Objective:
    """A few steps between observations, and a κ shaped by the range of the data."""
    parts = []
    with target.variables.at(x):
        for run in target.runs:
            system = run.system(order, criterion != "fenrir")
            per_gap = min(4.0, max(1.0, _TRACKING_STEPS / len(run.knots)))
            spacing = run.step or mesh_over(
                run.knots, per_gap, run.backend.least_steps, system.order, True, 1e-9
            )
            sizes = _spreads(run, sizes_of(system.solve(system.grid(run.times, spacing))))
            parts.append(Part(spacing, system.grid(run.times, spacing, split), system.order, sizes))
    return Objective.on(target, Setting(tuple(parts), order, criterion))


def for_solving(target: Target, x: Floats, own: bool, most: int | None = None) -> Objective:
    """Grids adapted to the solution at `x`. With `own`, κ is the fit's even where the user gave one."""
    parts = []
    with target.variables.at(x):
        for run in target.runs:
            if run.strays:
                parts.append(part_on_knots(run))
                continue
            stepper = _stepper(run, run.system(), own, most)
            spacing = run.step or _adapted(stepper)
            parts.append(_part(run, stepper.system, spacing, _sizes(run, stepper, spacing, own)))
    return Objective.on(target, Setting(tuple(parts)))


def _adapted(stepper: Stepper) -> Mesh:
    if (adapted := stepper.adapt(_FIRST_TOLERANCE)) is not None:
        return adapted[0]
    if is_below_rounding(stepper.coarsest):
        raise ValueError(
            f"the times are too close for their size: near {stepper.knots[-1]:g}, float64 cannot hold "
            f"steps of {stepper.coarsest.steps.min():.2g}; subtract the first time from all of them"
        )
    raise UnsolvableError("the solution is not finite, or needs too many steps")


def refined(
    objective: Objective, x: Floats, allowed: float, own: bool, most: int | None = None
) -> tuple[Objective, bool]:
    """Grids that keep the solver's error at `x` within what is allowed, and whether any had to change."""
    target, parts, changed = objective.target, [], False
    with objective.at(x):
        for run, part in objective.each():
            if run.strays:
                parts.append(part_on_knots(run))
                continue
            stepper, spacing = _stepper(run, run.system(), own, most), run.step or part.spacing
            if isinstance(spacing, Mesh):
                suits = not objective.setting.linear and bool(spacing.reference) == (
                    stepper.diffusion is None
                )
                if not suits or _judged(target, stepper.errors(spacing), allowed) > 1:
                    start = (spacing.tolerance, spacing) if suits else (_FIRST_TOLERANCE, None)
                    choice = stepper.choose(lambda errors: _judged(target, errors, allowed), *start)
                    if choice.error < math.inf or not suits:
                        spacing, changed = choice.mesh, True
            parts.append(_part(run, stepper.system, spacing, _sizes(run, stepper, spacing, own)))
    return Objective.on(target, Setting(tuple(parts))), changed


def with_free_slopes(objective: Objective) -> Objective:
    """Let y' jump freely in the middle of every step.

    Under the Wiener prior an ODE condition is also evidence about y, since it expects y' to change little,
    and where the model is sensitive that drags the filter off the data. With a free jump the condition only
    sets y'. At order 1 this is the extended Kalman filter of y' = f + white noise, by the trapezoidal rule.
    """
    parts = []
    for part in objective.setting.parts:
        grid, steps = part.grid, np.diff(part.grid.times)
        ends = np.flatnonzero(grid.enforced)
        first = grid.times[ends] - steps[ends - 1] * (1 + _INSTANT) / 2
        last = first + _INSTANT * steps[ends - 1]
        wider = with_outputs(grid, np.append(first, last))
        wider.weights[locate(wider, last)] *= _FREE / _INSTANT
        parts.append(replace(part, grid=wider))
    return objective.changed(parts=tuple(parts))


def with_one_diffusion(objective: Objective) -> Objective:
    """The same κ for every state, as in the paper."""
    parts = [
        p if p.sizes is None else replace(p, sizes=np.full_like(p.sizes, p.sizes.max()))
        for p in objective.setting.parts
    ]
    return objective.changed(parts=tuple(parts))


def with_sizes_of(objective: Objective, other: Objective) -> Objective:
    pairs = zip(objective.setting.parts, other.setting.parts, strict=True)
    return objective.changed(parts=tuple(replace(part, sizes=old.sizes) for part, old in pairs))


def is_chaotic(target: Target, x: Floats) -> bool:
    with target.variables.at(x):
        return any(pilot.is_chaotic(run.system(), float(run.knots[-1])) for run in target.runs)


def step_error(objective: Objective, x: Floats) -> float:
    """The solver's error, in units of what a final result may have."""
    worst = 0.0
    with objective.at(x):
        for run, part in (own for own in objective.each() if not own[0].strays):
            stepper = run.stepper(run.system(), objective.diffusion(run, part))
            worst = max(worst, _judged(objective.target, stepper.errors(part.spacing), FINAL_ERROR))
    return worst


def is_uneven(objective: Objective) -> bool:
    meshes = [part.spacing for part in objective.setting.parts if isinstance(part.spacing, Mesh)]
    return any(mesh.steps.max() > _UNEVEN * mesh.steps.min() for mesh in meshes)


def breaks_down(objective: Objective, x: Floats) -> bool:
    """Whether the solution at `x` is lost on these grids, as when a spike has moved off its short steps."""
    try:
        return step_error(objective, x) > BROKEN
    except StartError:
        return False


def _judged(target: Target, errors: Errors, allowed: float) -> float:
    in_data = errors.data * math.sqrt(len(target.runs)) / allowed
    return max(min(in_data, errors.fitted / SOLVED), errors.states / (_HIDDEN * allowed))
