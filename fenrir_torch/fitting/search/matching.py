"""A start from the data alone: the values at which the field, evaluated on the data, has their slopes.

No ODE is solved, so nothing blows up. A field that is linear in its rates gives them in one step, even if
the given ones are in the wrong units. Noise and wide gaps bias the result, which is only a start.
"""

import math
from typing import NamedTuple

import numpy as np

from fenrir_torch.errors import StartError
from fenrir_torch.evaluation.run import Run
from fenrir_torch.evaluation.target import Target
from fenrir_torch.fitting.optimisers.coordinates import Coordinates
from fenrir_torch.stepping.pilot import usable
from fenrir_torch.support.arrays import Floats, Indices, Mask

_MOST_TIMES = 200
_WINDOWS = 25  # over which changes are compared, so that dense data do not show their noise alone
_EXPLAINED = 0.2  # the least share of the changes' sum of squares
_CLEARLY = 0.8  # of the misfit from the given values, which are otherwise preferred
_FELT = 0.05  # of the changes' norm: the effect of a value that would otherwise start on its bound


class _Path(NamedTuple):
    run: Run
    times: Floats
    states: Floats  # (times, d)
    sizes: Floats
    ends: Indices  # of the windows
    smooth: Floats  # for each window, 1, or 0 if it has a dose

    def changes(self) -> Floats:
        return np.diff(self.states[self.ends], axis=0) * self.smooth[:, None] / self.sizes

    def misfit(self) -> Floats:
        system = self.run.system()
        field = system.numeric_field()
        slopes = np.array([field(t, y) for t, y in zip(self.times.tolist(), self.states, strict=True)])
        areas = np.diff(self.times)[:, None] * (slopes[1:] + slopes[:-1]) / 2
        moves = np.add.reduceat(areas, self.ends[:-1]) * self.smooth[:, None] / self.sizes
        start = (system.y0.numpy(force=True) - self.states[0]) / self.sizes
        return np.append(moves - self.changes(), start * (1.0 if self.times[0] <= system.t0 else 1e-3))


class _Match(NamedTuple):
    x: Floats
    left: float  # the share of the changes' sum of squares
    idle: Mask  # the values that have next to no effect


def _path(run: Run) -> _Path | None:
    """None unless each state is observed by itself, three times or more."""
    system, (times, places) = run.system(), np.unique(run.times, return_inverse=True)
    columns = run.direct_columns(d := system.y0.shape[-1])
    if system.y0.ndim > 1 or len(columns) < d:
        return None
    kept = times[:: math.ceil(len(times) / _MOST_TIMES)]
    states = np.empty((len(kept), d))
    for state, values in columns.items():
        seen = ~np.isnan(values := values.reshape(-1, len(places)))
        counts, sums = (np.bincount(places, x.sum(0)) for x in (seen, np.where(seen, values, 0.0)))
        if np.count_nonzero(counts) < 3:
            return None
        states[:, state] = np.interp(kept, times[counts > 0], sums[counts > 0] / counts[counts > 0])
    ends = np.unique(np.linspace(0, len(kept) - 1, _WINDOWS + 1).round().astype(np.intp))
    doses = np.empty(0) if system.doses is None else system.doses[0]
    smooth = 1.0 * (np.diff(np.searchsorted(np.sort(doses), kept[ends], "right")) == 0)
    return _Path(run, kept, states, usable(np.ptp(states, 0)), ends, smooth)


@np.errstate(all="ignore")
def matched_start(target: Target, coordinates: Coordinates) -> Floats | None:
    """None if some state is hidden, or if no values explain a fair share of the data's changes."""
    variables = target.variables
    with target.variables.at(variables.start):
        paths = [path for run in target.runs if (path := _path(run)) is not None]
    if len(paths) < len(target.runs):
        return None
    best = _matched(target, coordinates, paths, coordinates.off_bounds(variables.start, 0.1))
    # Capacities and half-saturations have no effect far from the states' size, so they are tried there too.
    size = np.exp(np.log([path.sizes for path in paths]).mean())
    if (idle := best.idle & (variables.lower == 0) & (variables.upper > size)).any():
        other = _matched(target, coordinates, paths, np.where(idle, size, best.x))
        best = other if other.left < _CLEARLY * best.left else best
    return best.x if best.left < 1 - _EXPLAINED else None


def _matched(target: Target, coordinates: Coordinates, paths: list[_Path], start: Floats) -> _Match:
    from scipy.optimize import least_squares

    variables, free, x = target.variables, target.variables.mask("model"), start.copy()
    origin, total = coordinates.origin[free], sum((path.changes() ** 2).sum() for path in paths)
    units = np.where(x[free] == origin, coordinates.sizes[free], np.abs(x[free] - origin))

    def misfit(values: Floats) -> Floats:
        x[free] = origin + units * values
        try:
            with target.variables.at(variables.clip(x)):
                return np.concatenate([path.misfit() for path in paths]).clip(-1e100, 1e100)
        except StartError:
            return np.full(sum(path.changes().size + len(path.sizes) for path in paths), np.nan)

    first, *bounds = ((a[free] - origin) / units for a in (start, variables.lower, variables.upper))
    try:
        found = least_squares(misfit, first, bounds=bounds, x_scale="jac", xtol=None, ftol=1e-3, max_nfev=50)
    except (ValueError, np.linalg.LinAlgError):  # the field is not finite on the data
        return _Match(start, math.inf, free)
    felt, idle = _FELT * math.sqrt(total) / np.linalg.norm(found.jac, axis=0), free.copy()
    idle[free] = ~(np.abs(found.x) > felt) | (2 * found.cost > (1 - _EXPLAINED) * total)
    sign = np.where(coordinates.bounded[free], coordinates.sign[free], np.where(found.x < 0, -1.0, 1.0))
    x[free] = origin + units * sign * np.fmax(np.abs(found.x), np.minimum(felt, np.abs(first)))
    return _Match(variables.clip(x), float(np.divide(2 * found.cost, total)), idle)
