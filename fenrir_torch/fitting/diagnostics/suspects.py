"""Which equation a plain fit strays from: each in turn gets process noise, and all is fitted again."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from fenrir_torch.errors import UnsolvableError
from fenrir_torch.evaluation.limit import for_search
from fenrir_torch.evaluation.priors import PriorsByName
from fenrir_torch.evaluation.run import Run
from fenrir_torch.evaluation.setting import Setting
from fenrir_torch.evaluation.target import COLLAPSED, Target, bindable
from fenrir_torch.fitting.optimisers.coordinates import Coordinates
from fenrir_torch.fitting.optimisers.gauss_newton import GaussNewton
from fenrir_torch.fitting.record import MissingTerm, Suspect
from fenrir_torch.fitting.search import grids
from fenrir_torch.fitting.search.kicks import collapse, scanned_variances
from fenrir_torch.fitting.search.noise import from_roughness
from fenrir_torch.objective import Objective
from fenrir_torch.parameters import Param
from fenrir_torch.problem.costs import kalman_work
from fenrir_torch.problem.grid import locate
from fenrir_torch.problem.start import initial_value
from fenrir_torch.support.arrays import Floats, Mask

_TOLERANCE = 1e-5
_SWEEPS, _STEPS = 30, 32  # about so many for an equation; and of the limit sweep's worth between two times
_MOST_POINTS, _MOST_RUNS = 400, 12


def _with_kicks(fitted: Target, runs: Sequence[Run], states: int, priors: PriorsByName | None) -> Target:
    """At the module's values, with a variance for each state that is a variable too."""
    kicks = Param(runs[0].table.new_ones(states), lower=0)
    owner = fitted.variables.owner if len(runs) > 1 else runs[0].likelihood
    with bindable(owner):
        again = [Run(run.likelihood, run.given, run.table, run.name, run.t0, kicks).settled() for run in runs]
        return Target(owner, again, priors, leveled=True, least=COLLAPSED)


def states_of(run: Run) -> int:
    return initial_value(run.prior).shape[-1]


def _descended(objective: Objective, x: Floats, free: Mask, deadline: float) -> tuple[Floats, float, float]:
    """With its value and the work."""
    coordinates, work, value = Coordinates(objective.target.variables), 0.0, math.inf
    for iterations, tolerance in ((25, 0.1), (40, 0.01)):  # the second has coordinates that suit the end
        descent = GaussNewton("stray", objective, coordinates, x, free, iterations, tolerance, None, deadline)
        descent.run()
        x, value, work = descent.x, descent.value, work + descent.work
    return x, value, work


def _missing_terms(target: Target, x: Floats, state: int) -> Iterator[MissingTerm]:
    with target.variables.at(x):
        for run in target.runs[:_MOST_RUNS]:
            knots = np.unique(np.append(run.times, run.t0))
            edges = knots[np.unique(np.linspace(0, len(knots) - 1, _MOST_POINTS).astype(int))]
            system, times = run.system(), (edges[1:] + edges[:-1]) / 2
            assert system.kicks is not None
            found, grid = run.smoothed(system, times)
            pushes = found.pushes[locate(grid, times), ..., state].reshape(len(times), -1).mean(1)
            values = pushes * system.kicks.variances[state].item()
            yield MissingTerm(run.name, tuple(times.tolist()), tuple(values.tolist()))


@np.errstate(all="ignore")
def suspects(
    fitted: Target, priors: PriorsByName | None, plain: float, work: float, deadline: float
) -> tuple[Suspect, ...]:
    """The likeliest first; none if the filter does not take the model, or would need more than that work.

    The module holds the plain fit, whose objective was `plain`.
    """
    runs, (d, *others) = fitted.runs, {states_of(run) for run in fitted.runs}
    steps = _STEPS * sum(len(run.knots) * run.table.shape[:-2].numel() for run in runs)
    if others or fitted.arguments or d * _SWEEPS * kalman_work(steps, d, len(fitted.variables.start)) > work:
        return ()
    try:
        target = _with_kicks(fitted, runs, d, priors)
    except ValueError:  # such as events
        return ()
    variables, ends, spent = target.variables, [], 0.0
    if (setting := for_search(target, start := np.where(variables.kicks, 0.0, variables.start))) is None:
        return ()
    objective, places = (
        Objective.on(target, replace(setting, tolerance=_TOLERANCE)),
        np.flatnonzero(variables.kicks),
    )
    rough = from_roughness(objective, start)
    with variables.at(start):
        terms = target.runs[0].system().terms
    for state, place in enumerate(places.tolist()):
        if terms is not None and terms.is_definition(state):
            ends.append((-math.inf, start))
            continue
        free = variables.mask("model", "noise") & (~variables.kicks | (np.arange(len(start)) == place))
        x, value, own = _descended(objective, scanned_variances(objective, [rough], free), free, deadline)
        ends.append((plain - value - collapse(objective, x), x))
        if (spent := spent + own) > 4 * work:
            return ()
    names = runs[0].prior.state_names or [f"y[{k}]" for k in range(d)]
    order = sorted((k for k in range(d) if math.isfinite(ends[k][0])), key=lambda k: -ends[k][0])
    return tuple(
        Suspect(
            k,
            names[k],
            max(float(ends[k][0]), 0.0),
            float(ends[k][1][places[k]]),
            tuple(_missing_terms(target, ends[k][1], k)) if k == order[0] else (),
        )
        for k in order
    )


@np.errstate(all="ignore")
def following_noise(fitted: Target, run: Run) -> Tensor | None:
    """The process noise under which the Kalman filter follows a run's data best, at the module's values."""
    with suppress(ValueError, UnsolvableError):
        target = _with_kicks(fitted, [run], states_of(run), None)
        x, free = target.variables.start, target.variables.kicks
        setting: Setting = for_search(target, x) or grids.for_solving(target, x, False).setting
        objective = Objective.on(target, replace(setting, tolerance=setting.tolerance and _TOLERANCE))
        x = scanned_variances(objective, [x], free)
        if setting.tolerance is not None:
            x = _descended(objective, x, free, math.inf)[0]
        if math.isfinite(objective.value(x)):
            return torch.from_numpy(x[free]).to(run.table.device)
    return None
