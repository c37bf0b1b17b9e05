"""Measuring the Hessian, by differences of the exact gradient.

A step is a small share of a standard error, which means the same in any units and from any origin. Given
the information, steps go along the axes of its ellipsoid, so that ill-conditioning costs no digits.
"""

import math
from collections.abc import Sequence

import numpy as np

from fenrir_torch.evaluation.limit import MOST_VARIABLES, information
from fenrir_torch.fitting.optimisers.coordinates import Coordinates
from fenrir_torch.fitting.optimisers.curvature import Curvature
from fenrir_torch.fitting.optimisers.variances import around
from fenrir_torch.objective import Objective
from fenrir_torch.problem.limit import Squares
from fenrir_torch.support.arrays import Floats, Mask

MOST_DIFFERENCED = 200  # variables; beyond this the information stands in, where there is one
_STEP = 1e-3  # of a standard error
_WITHIN = 0.01  # of a variable's reach, where its standard error is larger
_TOO_FAR = 1e-3  # nats, the second difference of the value over a step
_LEAST = 1e-10  # of a value; a shorter step would show little but rounding
_COSTLY = 20_000  # steps of the filter, times variables
_CLOSE = 0.02  # by which a Hessian may differ from the information that stands in for it
_LOPSIDED = 0.1  # by which differences may miss symmetry, before they count as rough
_TIE = 1e3


@np.errstate(all="ignore")
def measure_curvature(
    objective: Objective,
    x: Floats,
    free: Mask,
    coordinates: Coordinates,
    rough: bool = False,
    squares: Sequence[Squares] | None = None,
) -> Curvature | None:
    """None if not finite, or too large. With `rough` it is the information, or one-sided differences."""
    compiled = all(run.backend.name == "compiled" for run in objective.target.runs)
    if free.sum() > (MOST_VARIABLES if compiled else MOST_DIFFERENCED):
        return None
    coordinates = around(coordinates, objective, x)
    here = _Centre(objective, x, coordinates, rough or free.sum() > MOST_DIFFERENCED)
    known = (
        None
        if squares is None
        else np.where(free & free[:, None], information(objective.target, x, squares), 0.0)
    )
    if known is None or not np.isfinite(known).all():
        hessian, known, squares = _along_axes(here, free), None, None
    else:
        hessian = known if rough else _along_ellipsoid(here, free, known)
    if not np.isfinite(hessian).all() or not np.isfinite(here.gradient).all():
        return None
    gradient = np.where(free, here.gradient, 0.0)
    return Curvature(
        x, free, gradient, tied((hessian + hessian.T) / 2, coordinates), coordinates, known, squares
    )


def tied(hessian: Floats, coordinates: Coordinates) -> Floats:
    """With each value that is in two places, as off a covariance's diagonal, unable to come apart."""
    hessian = hessian.copy()
    for pair in coordinates.twins:
        hessian[np.ix_(pair, pair)] += _TIE * abs(hessian[pair[0], pair[0]]) * np.array([[1, -1], [-1, 1]])
    return hessian


class _Centre:
    def __init__(self, objective: Objective, x: Floats, coordinates: Coordinates, rough: bool) -> None:
        self.objective, self.x, self.rough, self.reach = objective, x, rough, coordinates.reach(x)
        self.value, self.gradient = objective.value_and_gradient(x)
        self.room = np.minimum(x - coordinates.lower, coordinates.upper - x)

    def change(self, step: Floats, rough: bool = False) -> tuple[Floats, Floats, float]:
        """The gradient's first and second difference over a step, and the value's second."""
        changes, rises = [], []
        for sign in (1, -1):  # one may be out of bounds
            value, gradient = self.objective.value_and_gradient(self.x + sign * step)
            if math.isfinite(value):
                changes.append(sign * (gradient - self.gradient))
                rises.append(2 * abs(value - self.value - sign * step @ self.gradient))
                if rough or self.rough:
                    break
        changes = changes or [step * np.nan]
        return (changes[0] + changes[-1]) / 2, changes[0] - changes[-1], max(rises, default=math.inf)


def _along_axes(here: _Centre, free: Mask) -> Floats:
    hessian = np.zeros((len(free), len(free)))
    for i in np.flatnonzero(free).tolist():
        # A value far inside its reach of a bound may still be sharply determined.
        step = _STEP * _WITHIN * min(here.reach[i], max(here.room[i], 1e-3 * here.reach[i]))
        least = _LEAST * abs(here.x[i])
        for _ in range(8):
            change, _, rise = here.change(np.where(np.arange(len(free)) == i, step, 0.0))
            hessian[i] = np.where(free, change, 0.0) / step
            if rise < _TOO_FAR or step <= least:
                break
            step = max(step * max(_STEP / math.sqrt(rise), 1e-3), least)
    return hessian


def _along_ellipsoid(here: _Centre, free: Mask, given: Floats) -> Floats:
    """The information itself where the differences are rough, or cost much and would add little."""
    hessian, setting = given.copy(), here.objective.setting
    # For a value that is as good as on its bound, there is no room to step.
    own = free & (here.room > _STEP * np.minimum(np.abs(np.diag(given)) ** -0.5, _WITHIN * here.reach))
    moving_steps = setting.tolerance is not None and not all(run.strays for run in here.objective.target.runs)
    if moving_steps or not 0 < own.sum() <= MOST_DIFFERENCED:
        return hessian
    known = given[np.ix_(own, own)]
    limited = known + np.diag(np.minimum(_WITHIN * here.reach, here.room / (2 * _STEP))[own] ** -2.0)
    scale = np.abs(np.diag(limited)) ** -0.5
    values, vectors = np.linalg.eigh(limited * scale * scale[:, None])
    roots = np.sqrt(np.abs(values) + 1e-14)
    axes, inverse = (vectors / roots) @ vectors.T * scale[:, None], (vectors * roots) @ vectors.T / scale

    # With so little noise, the two are the same.
    if (_STEP * scale < _LEAST / 100 * np.abs(here.x[own])).any():
        return hessian

    def bent(along: Floats, length: float, rough: bool = False) -> tuple[Floats, Floats]:
        """The second and third derivatives, in units of the axes."""
        step = np.zeros(len(own))
        step[own] = length * axes @ along
        first, second, _ = here.change(step, rough)
        return first[own] @ axes / length, second[own] @ axes / length**2

    if setting.steps * own.sum() > _COSTLY:
        along, expected = np.cos(np.arange(len(axes))) / 2 + 1, axes.T @ known @ axes  # a share of every axis
        if np.abs(np.linalg.lstsq(expected, bent(along, _STEP, True)[0])[0] - along).max() < _CLOSE:
            return hessian
    measured, slope = np.empty_like(axes), here.gradient[own] @ axes
    for k, along in enumerate(np.eye(len(axes))):
        measured[k], third = bent(along, _STEP)
        if (bend := np.abs(third).max() * _STEP) > _CLOSE:  # the step leaves a curved valley
            measured[k] = bent(along, _STEP * max(_CLOSE / bend, 1e-2))[0]
        if abs(third @ slope) > _CLOSE:  # and so does the way that is left to the optimum
            return hessian
    if np.abs(measured - measured.T).max() < _LOPSIDED:
        hessian[np.ix_(own, own)] = inverse.T @ measured @ inverse
    return hessian
