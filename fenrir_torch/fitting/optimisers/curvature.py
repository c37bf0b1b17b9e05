"""The Hessian at the end of a fit, and what it says: whether this is an optimum, and how sharp."""

from dataclasses import dataclass

import numpy as np

from fenrir_torch.fitting.optimisers.coordinates import Coordinates
from fenrir_torch.objective import Objective
from fenrir_torch.support.arrays import Floats, Mask

MOST_VARIABLES = 200  # beyond this the Hessian costs more than the fit

_DIFFERENCE = 1e-5  # of a variable's reach
_BENT = 1e-3  # second difference of a slope over its first; the error of the first is about its square
_FLAT = 1e-8  # eigenvalue of the Hessian with unit diagonal, below which differences cannot resolve it
_DOWN = 0.01  # the same, negated, beyond which no valley's bend explains it
_NO_EFFECT = 1e-9  # curvature over a variable's whole reach, in nats
_TIE = 1e3
_AT_BOUND = 1e-4  # nats gained by moving onto the bound


@dataclass(frozen=True, eq=False)
class Curvature:
    """A quadratic model of the objective around `x`, over the `free` variables."""

    x: Floats
    free: Mask
    gradient: Floats  # all variables
    hessian: Floats  # all variables; zero where not free
    coordinates: Coordinates

    @property
    def on_bound(self) -> Mask:
        """Variables that the objective presses against a bound which they have reached."""
        gradient, curvature = self.gradient, np.diag(self.hessian)
        distance = np.where(gradient > 0, self.x - self.coordinates.lower, self.coordinates.upper - self.x)
        with np.errstate(invalid="ignore"):
            pressed = np.abs(gradient) > curvature * distance
            reached = (np.abs(gradient) * distance < _AT_BOUND) & (
                distance < 0.01 * self.coordinates.reach(self.x)
            )
        return self.free & pressed & reached & (gradient != 0)

    @property
    def no_effect(self) -> Mask:
        reach = self.coordinates.reach(self.x)
        change = np.abs(self.gradient) * reach + np.abs(np.diag(self.hessian)) * reach * reach
        return self.free & (change < _NO_EFFECT) & ~self.on_bound

    @property
    def indefinite(self) -> bool:
        """Whether the objective clearly curves down in some direction."""
        return bool(self._spectrum()[2].min(initial=0.0) < -_DOWN)

    def _spectrum(self) -> tuple[Mask, Floats, Floats, Floats]:
        """The interior variables, their scales, and the eigenpairs of their Hessian with unit diagonal."""
        inside = self.free & ~self.on_bound & ~self.no_effect
        block = self.hessian[np.ix_(inside, inside)]
        # On a plateau the slope outweighs the curvature, whose rounding must not be scaled up to the rest.
        reach = self.coordinates.reach(self.x)[inside]
        scale = 1 / np.sqrt(
            np.abs(np.diag(block)) + (np.abs(self.gradient[inside]) + _NO_EFFECT / reach) / reach
        )
        return inside, scale, *np.linalg.eigh(block * scale * scale[:, None])

    def remaining(self) -> float:
        """How much further the objective would fall, by the quadratic model, within the variables' reach."""
        inside, scale, values, vectors = self._spectrum()
        slopes = np.abs(vectors.T @ (scale * self.gradient[inside]))
        limit = 0.3 / np.abs(vectors * (scale / self.coordinates.reach(self.x)[inside])[:, None]).max(
            0, initial=0
        )
        values = np.where(np.abs(values) < 100 * _FLAT, 100 * _FLAT, values)
        moves = np.where(values > 0, np.minimum(slopes / np.abs(values), limit), np.minimum(limit, 1.0))
        return float(np.sum(slopes * moves - values * moves**2 / 2))

    def _resolved(self) -> tuple[Floats, Floats, Floats]:
        """For all variables: the scales, and under them a root of the covariance and the flat directions."""
        inside, scale, values, vectors = self._spectrum()
        # Along a curved valley, what is left of the gradient passes for curvature.
        leftover = np.abs(scale * self.gradient[inside] * scale / self.coordinates.reach(self.x)[inside])
        flat = values < _FLAT + 20 * leftover @ vectors**2
        embedding = np.eye(len(inside))[:, inside]
        vectors = embedding @ vectors
        return embedding @ scale, vectors[:, ~flat] / np.sqrt(values[~flat]), vectors[:, flat]

    def flat_directions(self) -> tuple[Floats, Floats]:
        """The variables' scales, and in those units orthonormal columns along which nothing curves."""
        scale, _, flat = self._resolved()
        return scale, flat

    def covariance(self) -> Floats:
        """The inverse of the Hessian in the directions that the data determine, and zero in the others."""
        scale, root, _ = self._resolved()
        return root @ root.T * scale * scale[:, None]

    def standard_errors(self) -> Floats:
        """inf where the data do not determine a variable; NaN where it is on a bound or was not free."""
        scale, root, flat = self._resolved()
        errors = np.where(scale > 0, scale * np.sqrt((root**2).sum(1)), np.nan)
        return np.where(self.no_effect | ((flat**2).sum(1) > 1e-4), np.inf, errors)

    def basis(self, x: Floats) -> Floats:
        """Directions in z, for the free variables, along which the curvature near `x` is about 1."""
        z, free = self.coordinates.unconstrained(x), self.free
        slope = self.coordinates.natural(z)[1]
        bend = (self.coordinates.natural(z + 1e-4)[1] - self.coordinates.natural(z - 1e-4)[1]) / 2e-4
        hessian = (self.hessian * slope * slope[:, None] + np.diag(self.gradient * bend))[np.ix_(free, free)]
        values, vectors = np.linalg.eigh(hessian)
        return vectors / np.sqrt(np.abs(values) + 0.1)

    def released(self, x: Floats) -> Floats:
        """`x`, with each variable that sits on a bound but is drawn inwards moved off it."""
        reach, curvature = self.coordinates.reach(self.x), np.abs(np.diag(self.hessian))
        behind = np.where(self.gradient < 0, self.x - self.coordinates.lower, self.coordinates.upper - self.x)
        move = -self.gradient / (curvature + np.abs(self.gradient) / (0.1 * reach) + 1e-300)
        return np.where(self.free & (behind < np.abs(move)), self.x + move, x)


def measure_curvature(
    objective: Objective,
    x: Floats,
    free: Mask,
    coordinates: Coordinates,
    rough: bool = False,
) -> Curvature | None:
    """Differences of the exact gradient: central, unless at a bound or `rough`. None if not finite."""
    if free.sum() > MOST_VARIABLES:
        return None
    gradient = objective.value_and_gradient(x)[1]
    hessian, reach = np.zeros((len(x), len(x))), coordinates.reach(x)
    # A value far inside the knee may still be sharply determined, so the step shrinks with it.
    near = np.minimum(x - coordinates.lower, coordinates.upper - x)

    def moved(i: int, step: float) -> tuple[float, Floats]:
        """How far variable i can go, and the gradient there. A descent may end where the solver gives out."""
        trial = x.copy()
        trial[i] = min(max(x[i] + step, coordinates.lower[i]), coordinates.upper[i])
        if trial[i] != x[i] and np.isfinite(slope := objective.value_and_gradient(trial)[1]).all():
            return trial[i] - x[i], slope
        return 0.0, gradient

    @np.errstate(all="ignore")
    def difference(i: int, step: float) -> tuple[Floats, float]:
        """Row i, and how far from straight the slope is over the step; 0 if that was not measured."""
        up, high = moved(i, step)
        down, low = (0.0, gradient) if rough and up else moved(i, -step)
        row = np.where(free, high - low, 0.0) / (up - down)
        if not (up and down) or near[i] < step or high[i] == low[i]:
            return row, 0.0 if up or down else np.inf
        return row, abs((high[i] - 2 * gradient[i] + low[i]) / (high[i] - low[i]))

    for i in np.flatnonzero(free).tolist():
        step = _DIFFERENCE * min(reach[i], max(near[i], 1e-3 * reach[i]))
        hessian[i], bend = difference(i, step)
        for _ in range(3):  # spikes and long records bend the slope over far less than a variable's reach
            if bend <= _BENT:
                break
            row, finer = difference(i, step := step / 10)
            if not finer < bend / 2 and bend < np.inf:  # it was rounding, which a shorter step makes worse
                break
            hessian[i], bend = row, finer
    if not np.isfinite(hessian).all() or not np.isfinite(gradient).all():
        return None
    for pair in coordinates.twins:  # one value in two places, which cannot come apart
        hessian[np.ix_(pair, pair)] += _TIE * abs(hessian[pair[0], pair[0]]) * np.array([[1, -1], [-1, 1]])
    return Curvature(x, free, np.where(free, gradient, 0.0), (hessian + hessian.T) / 2, coordinates)
