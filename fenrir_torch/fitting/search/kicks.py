"""Starting values for process noise, and the one way in which its likelihood has no maximum."""

import math
from collections.abc import Sequence

import numpy as np

from fenrir_torch.errors import UnsolvableError
from fenrir_torch.evaluation.limit import squares
from fenrir_torch.evaluation.run import Run
from fenrir_torch.evaluation.setting import Part
from fenrir_torch.evaluation.variables import gradient
from fenrir_torch.objective import Objective
from fenrir_torch.problem.limit import Squares
from fenrir_torch.support.arrays import Floats, Mask

_LEVELS = 10.0 ** np.array([2, 0, -2, -4, -6])  # of a state's size squared, over the whole span
_COLLAPSED = 1e-6  # of the next variance in its column


def _usual(run: Run, part: Part) -> tuple[Floats, Floats]:
    """For each state, the variance per unit of time that moves it by about its size; and what it has."""
    kicks = run.system().kicks
    assert kicks is not None
    sizes = np.ones(len(kicks.relative)) if part.sizes is None else part.sizes.copy()
    for state, values in run.direct_columns(len(sizes)).items():
        sizes[state] = np.nanmax(values) - np.nanmin(values) or sizes[state]
    return np.where(kicks.relative, 1.0, sizes) ** 2 / (np.ptp(run.knots) or 1.0), kicks.variances  # type: ignore[return-value]


def usual_variances(objective: Objective, x: Floats) -> Floats:
    """For each variable of the process noise, the mean of that over the states that it drives."""
    counts, sums = np.zeros((2, len(x)))
    with objective.target.variables.at(x, gradients=True) as leaves:
        for run, part in objective.each():
            if run.strays:
                usual, own = _usual(run, part)
                own = own.expand(*own.shape[:-1], len(usual))  # type: ignore[attr-defined]
                counts += gradient(own.sum(), leaves, keep_graph=True)
                sums += gradient((own * own.new_tensor(np.log(usual))).sum(), leaves)
    return np.where(counts > 0, np.exp(sums / np.where(counts > 0, counts, 1.0)), x)


def scanned_variances(objective: Objective, starts: Sequence[Floats], free: Mask) -> Floats:
    """The best of these points, and of the last with process noise of every useful size where it is free."""
    variables = objective.target.variables
    usual, own = usual_variances(objective, starts[-1]), free & variables.kicks
    trials = [variables.clip(np.where(own, level * usual, starts[-1])) for level in _LEVELS if own.any()]
    return min(((objective.value(x), x) for x in (*starts, *trials)), key=lambda pair: pair[0])[1]


def collapse(objective: Objective, x: Floats, found: Sequence[Squares] | None = None) -> float:
    """The nats that are owed only to a measurement at t0 being matched without any noise.

    An estimated y0 can match it exactly. Its density then grows without bound as the measurement noise goes
    to zero, while the process noise accounts for all the later ones.
    """
    if not objective.target.strays or objective.target.arguments is not None:
        return 0.0
    try:
        parts, total = found or squares(objective.target, x, objective.setting), 0.0
    except UnsolvableError:
        return 0.0
    for run, part in zip(objective.target.runs, parts, strict=True):
        if run.strays and not run.later.all() and run.later.any():
            table = np.append(part.variances, np.nan)[part.places].reshape(-1, *run.table.shape[-2:])
            first = int((~run.later).sum())
            ratios = table[:, :first] / np.fmin.reduce(table[:, first:], 1, keepdims=True)
            total -= np.log(ratios[ratios < _COLLAPSED]).sum() / 2
    return total if math.isfinite(total) else 0.0
