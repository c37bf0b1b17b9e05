"""The likelihood as κ → 0, for all the runs: by the limit sweep where that takes the model."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fenrir_torch.errors import UnsolvableError
from fenrir_torch.evaluation.following import moved
from fenrir_torch.evaluation.run import Run
from fenrir_torch.evaluation.setting import Part, Setting
from fenrir_torch.evaluation.target import Target
from fenrir_torch.evaluation.terms import Eager
from fenrir_torch.evaluation.variables import Variables
from fenrir_torch.problem.limit import Squares
from fenrir_torch.problem.start import read_start
from fenrir_torch.problem.structure import has_blocks
from fenrir_torch.stepping.pilot import fly, usable
from fenrir_torch.support.arrays import Floats, magnitudes

_TOLERANCES = tuple(10.0**-k for k in range(6, 13))
_RELATIVE = 1e-7  # a snapshot's loosest tolerance
_SHIFT = 0.01  # standard deviations, summed in squares, that a snapshot's fitted values may be off
MOST_VARIABLES = 5000  # for a dense matrix of them, which then takes 200 MB
_MOST_CARRIED = 200  # variables for each solution; beyond that, going back through the filter is cheaper


def obstacle(target: Target, x: Floats, setting: Setting) -> str | None:
    """What keeps the limit sweep from this target."""
    if target.arguments is not None:
        return "a likelihood with a forward of its own"
    if any(isinstance(target.term(i, x, setting), Eager) for i in range(len(target.runs))):
        return "a model that is not compiled from its parameters on"
    return None


def part_on_knots(run: Run) -> Part:
    """For a sweep that has steps of its own, with the states' sizes at the values in force."""
    system = replace(run.system(), kicks=None)
    y0 = magnitudes(system.y0)
    sizes = usable(y0.reshape(-1, y0.shape[-1]).max(0))
    if (y0 == 0).any() and (pilot := fly(system, float(run.knots[-1]), Setting.most // 10, rough=True)):
        sizes = pilot.sizes
    return Part(math.inf, system.grid(run.times, math.inf), system.order, sizes)


def on_knots(target: Target, x: Floats) -> Setting:
    """For the limit sweep at its loosest tolerance."""
    with target.variables.at(x):
        return Setting(tuple(map(part_on_knots, target.runs)), tolerance=_TOLERANCES[0])


def _in_blocks(target: Target, x: Floats) -> list[Run]:
    """The sweep would need their whole Jacobian, which blocks are there to spare."""
    with target.variables.at(x):
        sizes = [read_start(run.prior, run.t0)[0].shape[-1] for run in target.runs]
    return [run for run, d in zip(target.runs, sizes, strict=True) if has_blocks(run.prior.linearization, d)]


def _if_possible(target: Target, x: Floats) -> Setting | None:
    if any(run.backend.name != "compiled" for run in target.runs):
        return None
    return None if obstacle(target, x, setting := on_knots(target, x)) else setting


def for_search(target: Target, x: Floats) -> Setting | None:
    """None where a search must stay with the filter. A step that the user chose is part of the model."""
    if any(run.swept for run in target.runs):
        return _if_possible(target, x)
    solutions = sum(run.table.shape[:-2].numel() for run in target.runs)
    if len(x) > min(_MOST_CARRIED * solutions, MOST_VARIABLES) or any(run.step for run in target.runs):
        return None
    return None if _in_blocks(target, x) else _if_possible(target, x)


def for_sensitivities(target: Target, x: Floats) -> Setting | None:
    """For a sweep or two. None where differences of the filter are cheaper, or all there is."""
    if len(x) > MOST_VARIABLES:
        return None
    if blocks := _in_blocks(target, x):
        with target.variables.at(x):
            if len(x) <= _MOST_CARRIED or any(run.system().entangled for run in blocks):
                return None
    return _if_possible(target, x)


def squares(target: Target, x: Floats, setting: Setting) -> list[Squares]:
    """Each run's. Raises `UnsolvableError`."""
    terms: list[Any] = [target.term(i, x, setting) for i in range(len(target.runs))]
    if setting.tolerance is not None:
        return [term.squares(x, setting) for term in terms]
    return [_by_differences(target, i, term, x, setting) for i, term in enumerate(terms)]


@np.errstate(all="ignore")
def verified(target: Target, x: Floats, setting: Setting, allowed: float) -> Setting:
    """With a tolerance at which a tenth of it moves the fitted values by no more than is `allowed`."""
    here = Squares.joined(squares(target, x, setting))
    for tolerance in (t for t in _TOLERANCES if t < 0.5 * (setting.tolerance or 0)):
        finer = replace(setting, tolerance=tolerance, most=2 * setting.most)
        there = Squares.joined(squares(target, x, finer))
        if ((here.missed() - there.missed()) ** 2 / here.variances).sum() <= allowed**2:
            break
        here, setting = there, finer
    return setting


def sensitivities(target: Target, x: Floats, given: Setting) -> list[Squares] | None:
    """Each run's, by the sweep, whatever the `given` setting is for. None if the sweep cannot give them."""
    if (setting := given if given.tolerance else for_sensitivities(target, x)) is None:
        return None
    try:
        return squares(target, x, replace(setting, tolerance=given.tolerance or _RELATIVE))
    except UnsolvableError:
        return None


@np.errstate(all="ignore")
def information(target: Target, x: Floats, parts: Sequence[Squares]) -> Floats:
    """With the priors' curvature."""
    total = Squares.joined(parts).information()
    return total if target.priors is None else total + target.priors.curvature(x)


def for_snapshot(target: Target, x: Floats, setting: Setting, allowed: float = _SHIFT) -> Setting:
    setting = replace(setting, tolerance=_RELATIVE)
    try:
        return verified(target, x, setting, allowed)
    except UnsolvableError:  # other points may do
        return setting


def _by_differences(target: Target, index: int, term: Any, x: Floats, setting: Setting) -> Squares:
    """From the filter, on the setting's grid."""
    run, variables = target.runs[index], target.variables

    def at(x: Floats) -> Floats:
        if run.strays:
            with variables.at(x):
                system = run.system()
                return np.stack(run.innovations(system, system.grid(run.times, math.inf))).reshape(2, -1)
        residuals = term.solve(x, setting if not run.moving else moved(target, setting, x)).residuals
        with variables.at(x):
            seen = run.observations(setting.parts[index].grid)
            return np.stack(
                np.broadcast_arrays(residuals, seen.flat(seen.variances).numpy(force=True))
            ).reshape(2, -1)

    here = at(x)
    seen, reach = ~np.isnan(here[0]), np.hypot(x, variables.typical) + (variables.typical == 0)
    reach = np.where(variables.mask("noise") & (x != 0), np.abs(x), reach)
    units = np.sqrt(here[1, seen]) ** np.array([[1], [2]])
    if run.scoring is not None and not run.strays:  # its readings have no variances
        units[0] = 1e-3 * np.maximum(np.abs(here[0, seen]), 1e-3 * np.abs(here[0, seen]).max())
    slopes = np.zeros((2, seen.sum(), len(x)))
    for k in np.flatnonzero(variables.mask("noise") | variables.held_by(run.likelihood)).tolist():
        slopes[..., k] = difference(lambda x: at(x)[:, seen], here[:, seen], variables, x, k, reach[k], units)
    places = np.where(seen, seen.cumsum() - 1, -1)
    found = Squares(here[0, seen], here[1, seen], slopes[0], slopes[1], setting.steps, places=places)
    if run.strays:
        found.places = places.reshape(*run.table.shape[:-2], -1)
        found.offset = 0.0 if run.noise.plain or run.scoring else run.rescaling().sum().item()
    return run.scored(found, setting.parts[index].grid)


@np.errstate(all="ignore")
def difference(
    function: Callable[[Floats], Floats],
    here: Floats,
    variables: Variables,
    x: Floats,
    k: int,
    reach: float,
    units: Floats,
) -> Floats:
    """The slope by one variable, over a step so short that the function moves by a fraction of `units`."""
    step, least = 1e-5 * reach, 1e-9 * abs(x[k])
    for _ in range(8):
        up, down = (variables.clip(x + np.where(np.arange(len(x)) == k, s, 0.0)) for s in (step, -step))
        ends = np.stack([function(up), function(down)])
        if (size := np.abs((ends - here) / units).max(initial=0.0)) < 0.1 or step <= least:
            break
        step = max(step * np.fmax(0.01 / size, 1e-3), least)
    return np.asarray((ends[0] - ends[1]) / (up[k] - down[k]))
