"""The Hessian at the end of a fit, and what it says: whether this is an optimum, and how sharp."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fenrir_torch.fitting.optimisers.coordinates import Coordinates
from fenrir_torch.problem.limit import Squares
from fenrir_torch.support.arrays import Floats, Indices, Mask

_FLAT = 1e-8  # eigenvalue of the Hessian with unit diagonal, below which differences cannot resolve it
_DOWN = 0.01  # the same, negated, beyond which no valley's bend explains it
_NO_EFFECT = 1e-9  # curvature over a variable's whole reach, in nats
_PLATEAU = 1e-3  # the same between bounds that span decades, where the reach is a factor e in any units
_NULL = 1e-13  # the same of the information, which has no differences in it
_AT_BOUND = 1e-4  # nats gained by moving onto the bound


class _Spectrum(NamedTuple):
    """The eigenpairs of the interior variables' Hessian, scaled to a unit diagonal."""

    inside: Mask
    scale: Floats
    values: Floats
    vectors: Floats
    spans: Floats  # how far along each vector a variable has used up its reach
    sharp: Mask  # the information confirms that the data hold the variables well within that


@dataclass(frozen=True, eq=False)
class Curvature:
    """A quadratic model of the objective around `x`, over the `free` variables."""

    x: Floats
    free: Mask
    gradient: Floats  # all variables
    hessian: Floats  # all variables; zero where not free
    coordinates: Coordinates
    information: Floats | None = None  # like `hessian`, from exact sensitivities
    squares: Sequence[Squares] | None = None  # each run's, which that came from

    @cached_property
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

    @cached_property
    def no_effect(self) -> Mask:
        reach = self.coordinates.reach(self.x)
        change = np.abs(self.gradient) * reach + np.abs(np.diag(self.hessian)) * reach * reach
        return (
            self.free & (change < np.where(self.coordinates.decades, _PLATEAU, _NO_EFFECT)) & ~self.on_bound
        )

    @property
    def inside(self) -> Mask:
        return self.free & ~self.on_bound & ~self.no_effect

    @property
    def indefinite(self) -> bool:
        """Whether the objective clearly curves down in some direction."""
        return bool(self._spectrum.values.min(initial=0.0) < -_DOWN)

    @cached_property
    def _spectrum(self) -> _Spectrum:
        inside = self.inside
        block, reach = self.hessian[np.ix_(inside, inside)], self.coordinates.reach(self.x)[inside]
        # On a plateau the slope outweighs the curvature, whose rounding must not be scaled up to the rest.
        scale = (
            np.abs(np.diag(block)) + (np.abs(self.gradient[inside]) + _NO_EFFECT / reach) / reach
        ) ** -0.5
        values, vectors = np.linalg.eigh(block * scale * scale[:, None])
        spans = 1 / np.abs(vectors * (scale / reach)[:, None]).max(0, initial=1e-300)
        sharp = np.zeros(len(values), bool)
        if self.information is not None:
            known = self.information[np.ix_(inside, inside)] * scale * scale[:, None]
            least = np.minimum((vectors * (known @ vectors)).sum(0), 10 * values)
            sharp = (least > _NULL) & (np.sqrt(np.abs(least)) * spans > 1)
        return _Spectrum(inside, scale, values, vectors, spans, sharp)

    def remaining(self) -> float:
        """How much further the objective would fall, by the quadratic model, within the variables' reach."""
        inside, scale, values, vectors, spans, sharp = self._spectrum
        slopes, limit = np.abs(vectors.T @ (scale * self.gradient[inside])), 0.3 * spans
        values = np.where((np.abs(values) < 100 * _FLAT) & ~sharp, 100 * _FLAT, values)
        moves = np.where(values > 0, np.minimum(slopes / np.abs(values), limit), np.minimum(limit, 1.0))
        return float(np.sum(slopes * moves - values * moves**2 / 2))

    @cached_property
    def _resolved(self) -> tuple[Floats, Floats, Floats]:
        """For all variables: the scales, and under them a root of the covariance and the flat directions."""
        inside, scale, values, vectors, _, sharp = self._spectrum
        # Along a curved valley, what is left of the gradient passes for curvature.
        leftover = np.abs(scale * self.gradient[inside] * scale / self.coordinates.reach(self.x)[inside])
        flat = (values < _FLAT + 20 * leftover @ vectors**2) & ~sharp
        scales, columns = np.zeros(len(inside)), np.zeros((len(inside), len(values)))
        scales[inside], columns[inside] = scale, vectors
        root, valleys = columns[:, ~flat] / np.sqrt(values[~flat]), columns[:, flat]
        if not flat.any():
            return scales, root, valleys
        # A valley ends where one variable has used up its reach. Any that has barely moved by then is
        # determined, with the error that it has while the loose ones stand still.
        members = (valleys**2).sum(1) > 1e-4
        units = (scales / self.coordinates.reach(self.x))[members, None]
        moves = np.linalg.qr(valleys[members] * units)[0]
        root[members] -= moves @ (moves.T @ (root[members] * units)) / units
        errors = np.linalg.norm(root[members] * units, axis=1)
        members[members] = np.linalg.norm(moves, axis=1) > np.minimum(0.3 * errors, 0.1)
        loose = np.zeros((len(members), min(members.sum(), flat.sum())))
        loose[members] = np.linalg.qr(valleys[members])[0]
        return scales, root, loose

    def flat_count(self, places: Indices) -> int:
        """How many flat directions lie among these variables."""
        return round(float((self._resolved[2][places] ** 2).sum()))

    def flat_directions(self) -> tuple[Floats, Floats]:
        """The variables' scales, and in those units orthonormal columns along which nothing curves."""
        scale, _, flat = self._resolved
        return scale, flat

    def covariance(self) -> Floats:
        """The inverse of the Hessian in the directions that the data determine, and zero in the others."""
        scale, root, _ = self._resolved
        return root @ root.T * scale * scale[:, None]

    def standard_errors(self) -> Floats:
        """inf where the data do not determine a variable; NaN where it is on a bound or was not free."""
        scale, root, flat = self._resolved
        errors = np.where(scale > 0, scale * np.sqrt((root**2).sum(1)), np.nan)
        return np.where(self.no_effect | flat.any(1), np.inf, errors)

    def basis(self, x: Floats) -> Floats:
        """Directions in z, for the free variables, along which the curvature near `x` is about 1."""
        z, free = self.coordinates.unconstrained(x), self.free
        slope = self.coordinates.natural(z)[1]
        bend = (self.coordinates.natural(z + 1e-4)[1] - self.coordinates.natural(z - 1e-4)[1]) / 2e-4
        hessian = (self.hessian * slope * slope[:, None] + np.diag(self.gradient * bend))[np.ix_(free, free)]
        scale = (np.abs(np.diag(hessian)) + 0.1) ** -0.5
        values, vectors = np.linalg.eigh(hessian * scale * scale[:, None])
        vectors *= scale[:, None]
        return np.asarray(vectors / np.sqrt(np.abs(values) + 0.1 * (vectors**2).sum(0) + _NULL))

    def beside_bounds(self, exactly: Mask) -> Floats:
        """`x`, with what is on a bound as far from it as makes no difference, or `exactly` there."""
        bound = np.where(self.gradient > 0, self.coordinates.lower, self.coordinates.upper)
        margin = 1 / (3 * np.abs(self.gradient) / _AT_BOUND + 1e3 / self.coordinates.reach(self.x))
        return np.where(self.on_bound, bound + np.copysign(margin, self.gradient) * ~exactly, self.x)

    def released(self, x: Floats) -> Floats:
        """`x`, with each variable that sits on a bound but is drawn inwards moved off it."""
        reach, curvature = self.coordinates.reach(self.x), np.abs(np.diag(self.hessian))
        behind = np.where(self.gradient < 0, self.x - self.coordinates.lower, self.coordinates.upper - self.x)
        move = -self.gradient / (curvature + np.abs(self.gradient) / (0.1 * reach) + 1e-300)
        return np.where(self.free & (behind < np.abs(move)), self.x + move, x)
