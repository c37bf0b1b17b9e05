"""The unconstrained coordinates z in which a stage moves, one unit being about a factor e.

A logarithm turns a bound into a plateau from which nothing returns. These maps are logarithmic far
from a bound and quadratic close to it, so the bound lies at z = 0: an optimum there is an ordinary
minimum, and otherwise it is a ridge to roll off.

    no bound      x = s sinh z
    one bound     x = bound ± s sinh²(z/2)
    two bounds    x = near bound ± width sin²(√(s/width) sinh(z/2))
"""

import copy

import numpy as np

from fenrir_torch.evaluation.variables import Variables
from fenrir_torch.support.arrays import Floats, Mask

_KNEE = 0.1  # s, as a share of the start's distance from the bound
_DECADES = 100.0
_VARIANCE_KNEE = 1e-30  # variances range widely, and never belong at zero


def typical_sizes(variables: Variables) -> Floats:
    """How far each variable may plausibly move, judged by its start."""
    sizes = np.abs(variables.typical)
    for item in variables.items:
        if len(item.shape) > 1 or not sizes[item.place].all():  # weights, or zeros beside other entries
            own = sizes[item.place]
            shared = np.sqrt(np.mean(own**2)) or 1.0
            sizes[item.place] = shared if len(item.shape) > 1 else np.where(own > 0, own, shared)
    return np.minimum(sizes, variables.upper - variables.lower)


class Coordinates:
    def __init__(self, variables: Variables) -> None:
        x, lower, upper = variables.typical, variables.lower, variables.upper
        self.sizes, self.twins = typical_sizes(variables), variables.twins()
        from_below = np.isfinite(lower) & ((x - lower <= upper - x) | (lower >= 0))
        self.bounded = np.isfinite(lower) | np.isfinite(upper)
        self.sign = np.where(from_below, 1.0, -1.0)
        self.origin = np.where(self.bounded, np.where(from_below, lower, upper), 0.0)
        self.two_sided = np.isfinite(upper - lower)
        self.width = np.where(self.two_sided, upper - lower, 1.0)
        distance = np.abs(x - self.origin)
        knee = np.where(variables.mask("model"), _KNEE, _VARIANCE_KNEE) * np.where(
            distance > 0, distance, self.sizes
        )
        self.knee = np.where(variables.mask("model"), knee, np.maximum(knee, np.where(lower > 0, lower, 0.0)))
        # Between bounds that span decades, the whole way is logarithmic.
        self.decades = self.two_sided & (lower > 0) & (upper >= _DECADES * lower) & variables.mask("model")
        self.knee = np.where(self.decades, 2 * lower, self.knee)
        self.angle = np.sqrt(self.knee / self.width)
        self.lower, self.upper = lower, upper
        self.variances = ~variables.mask("model") & (lower >= 0)

    def with_sizes(self, which: Mask, sizes: Floats) -> "Coordinates":
        """With some bounded variables taken to be of these sizes."""
        other = copy.copy(self)
        other.knee = np.where(which, _KNEE * np.minimum(sizes, self._room()), self.knee)
        other.angle = np.sqrt(other.knee / self.width)
        return other

    def natural(self, z: Floats) -> tuple[Floats, Floats]:
        """x and dx/dz."""
        with np.errstate(all="ignore"):
            sinh, cosh = np.sinh(z / 2), np.cosh(z / 2)
            phase = self.angle * sinh
            root = np.where(self.two_sided, np.sin(phase), phase)
            slope = (
                self.sign
                * self.width
                * root
                * np.where(self.two_sided, np.cos(phase), 1.0)
                * self.angle
                * cosh
            )
            x = np.where(
                self.bounded, self.origin + self.sign * self.width * root**2, 2 * self.sizes * sinh * cosh
            )
            return x.clip(self.lower, self.upper), np.where(
                self.bounded, slope, self.sizes * (cosh**2 + sinh**2)
            )

    def unconstrained(self, x: Floats) -> Floats:
        root = np.sqrt(np.abs(x - self.origin) / self.width)
        phase = np.where(self.two_sided, np.arcsin(root.clip(max=1.0)), root)
        return np.where(self.bounded, 2 * np.arcsinh(phase / self.angle), np.arcsinh(x / self.sizes))

    def reach(self, x: Floats) -> Floats:
        """A change of x that is about one unit of z, and not zero on a bound."""
        return np.where(
            self.bounded,
            np.minimum(np.abs(x - self.origin) + self.knee, self._room()),
            np.hypot(x, self.sizes),
        )

    def symmetric(self, x: Floats) -> Floats:
        """With the entries of a covariance that mirror each other equal; only their sum has an effect."""
        x = x.copy()
        for pair in map(list, self.twins):
            x[pair] = x[pair].mean()
        return x

    def _room(self) -> Floats:
        return self.upper - self.lower

    def off_bounds(self, x: Floats, share: float) -> Floats:
        """`x`, moved where needed so that it has a gradient in z."""
        margin = share * np.minimum(self.knee, self._room())
        return np.clip(x, self.lower + margin, self.upper - margin)


class Box:
    """The paper's coordinates: natural units, and logarithms of variances. They do not keep the bounds."""

    def __init__(self, coordinates: Coordinates) -> None:
        self.logarithmic, self._bounds = coordinates.variances, (coordinates.lower, coordinates.upper)
        self.lower, self.upper = (self.unconstrained(bound) for bound in self._bounds)

    def natural(self, z: Floats) -> tuple[Floats, Floats]:
        """x and dx/dz."""
        slope = np.exp(np.where(self.logarithmic, z.clip(-690, 690), 0.0))
        return np.where(self.logarithmic, slope, z).clip(*self._bounds), slope

    def unconstrained(self, x: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return np.where(self.logarithmic, np.log(np.where(self.logarithmic, x, 1.0)), x)

    def inside(self, z: Floats) -> Floats:
        """`z`, with each variable that is on a bound moved a little way off it."""
        margin = 0.01 * np.minimum(self.upper - self.lower, 1.0)
        z = np.where(z <= self.lower, self.lower + margin, z)
        return np.where(z >= self.upper, self.upper - margin, z)
