"""Fewer of the data where they are dense, for the attempts."""

import numpy as np

from fenrir_torch.evaluation.run import Run
from fenrir_torch.evaluation.target import Target

_ENOUGH_TIMES = 250  # to tell optima apart
_TRACED = 0.15  # of the data's range, by which the lines may miss a sharp feature


def thinned(target: Target) -> Target:
    if target.arguments is not None:  # a subclass's forward is owed all the data
        return target
    with target.variables.at(target.variables.start):
        runs = [_thinned(run) for run in target.runs]
    return target if runs == target.runs else target.changed(runs=runs)


def _thinned(run: Run) -> Run:
    """Every k-th of very many observations, if straight lines between those still trace the data."""
    order, table = np.argsort(run.times, kind="stable"), run.gaussian_table()
    if (
        len(order) < 2 * _ENOUGH_TIMES
        or run.likelihood.point_var is not None
        or run.scoring is not None
        or run.endless
        or len(run.knots) > 1.2 * len(order)
        or table.ndim > 2
        or np.isnan(table).any()
    ):
        return run
    t, u = run.times[order], table[order]
    scatter = 4 * np.median(np.abs(np.diff(u, 2, axis=0)), 0)  # about 6 deviations
    for stride in np.unique(np.geomspace(2, len(t) // _ENOUGH_TIMES, 12).astype(int))[::-1]:
        kept = np.unique(np.append(np.arange(0, len(t), stride), len(t) - 1))
        lines = np.stack([np.interp(t, t[kept], column) for column in u[kept].T], -1)
        if (np.abs(u - lines) <= scatter + _TRACED * np.ptp(u, 0)).all():
            return run.with_rows(order[kept])
    return run
