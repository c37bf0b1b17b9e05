"""The negative log posterior, in unconstrained coordinates in which it is close to a standard normal."""

import math

import numpy as np

from fenrir_torch.fitting.optimisers.coordinates import Coordinates
from fenrir_torch.fitting.result import FitResult
from fenrir_torch.inference.fitted import Fitted
from fenrir_torch.support.arrays import Floats

_DIFFERENCE = 1e-3  # of a standard deviation
_LEAST_CURVATURE = 0.25  # along a logarithm or logit, where a flat posterior has about this much


class Potential:
    """x = natural(z) by a logarithm or logit at each bound, and z = centre + root · w.

    Without a prior, a value between two bounds is uniform, and a noise variance has the density 1/v.
    """

    def __init__(self, fitted: Fitted, result: FitResult) -> None:
        self.fitted, self.free = fitted, np.flatnonzero(fitted.free)
        self.labels = [fitted.labels[i] for i in self.free]
        self.lower, self.upper = fitted.variables.lower[self.free], fitted.variables.upper[self.free]
        self._both = np.isfinite(self.upper - self.lower)
        self._one = np.isfinite(self.lower) ^ np.isfinite(self.upper)
        self._origin = np.where(np.isfinite(self.lower), self.lower, np.where(self._one, self.upper, 0.0))
        self._width = np.where(self._both, self.upper - self.lower, np.where(np.isinf(self.upper), 1.0, -1.0))
        self._scale_free = self._defaults()
        self.centre, self.root = self._from_fit(result)
        self._recentre()

    def _defaults(self) -> Floats:
        """1 for each variance with the density 1/v."""
        target = self.fitted.objective.target
        given = np.zeros(len(self.fitted.x), bool) if target.priors is None else target.priors.given
        if (fixed := given & ~self.fitted.free).any():
            label = self.fitted.labels[fixed.argmax()]
            raise ValueError(f"{label!r} belongs to the solver and is not sampled; leave it out of priors")
        # Beside other noise the likelihood stays positive at v = 0, where 1/v has infinite mass.
        alone = all(run.likelihood.point_var is None and not run.strays for run in target.runs)
        variances = self.fitted.variables.mask("noise")[self.free] & (self.lower >= 0) & alone
        variances &= all(
            not (run.noise.needs("dispersion") or run.noise.needs("proportional_var")) for run in target.runs
        )
        missing = ~given[self.free] & ~self._both
        if (unsound := missing & ~variances).any():
            raise ValueError(
                f"priors has nothing for {', '.join(np.array(self.labels)[unsound][:8])}; a flat prior "
                "without two bounds may leave the posterior improper, so give each a distribution"
            )
        return missing.astype(float)

    def _from_fit(self, result: FitResult) -> tuple[Floats, Floats]:
        fitted, priors = self.fitted, self.fitted.objective.target.priors
        errors = np.array([result.errors[label] for label in self.labels])
        coordinates = Coordinates(fitted.variables)
        x = fitted.x if priors is None else priors.inside(fitted.x)
        x = np.where([label in result.on_bound for label in fitted.labels], coordinates.off_bounds(x, 0.1), x)
        x = coordinates.off_bounds(x, 1e-9)
        share = (x[self.free] - self._origin) / self._width
        with np.errstate(all="ignore"):
            z = np.where(self._both, np.log(share / (1 - share)), np.where(self._one, np.log(share), share))
        self._units = np.where(self._both | self._one, 1.0, coordinates.reach(x)[self.free])
        return z, np.diag(np.fmin(errors / np.abs(self._natural(z)[1]), self._units))

    def _recentre(self) -> None:
        """The priors move the mode away from the fit, and add to its curvature."""
        from scipy.optimize import minimize

        origin = np.zeros(len(self.free))
        if not math.isfinite(self(origin)[0]):
            raise ValueError("the posterior density is zero at the fit; pass the priors to fit as well")
        for _ in range(2):
            self._whiten()
            with np.errstate(all="ignore"):
                found = minimize(
                    self, origin, jac=True, method="BFGS", options={"gtol": 0.01, "maxiter": 200}
                )
            if found.fun < self(origin)[0]:
                self.centre = self.centre + self.root @ found.x
        self._whiten()

    def _whiten(self) -> None:
        steps = _DIFFERENCE * np.eye(len(self.free))
        hessian = np.array([self(step)[1] - self(-step)[1] for step in steps]) / (2 * _DIFFERENCE)
        values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
        root = self.root @ vectors
        least = _LEAST_CURVATURE * ((root / self._units[:, None]) ** 2).sum(0)
        self.root = root / np.sqrt(np.where(values > 1e-4 * least, values, np.maximum(-values, least)))

    @np.errstate(all="ignore")
    def _natural(self, z: Floats) -> tuple[Floats, Floats, Floats]:
        """x, dx/dz, and the derivative of the logarithm of that."""
        share, rest = 1 / (1 + np.exp(-z)), 1 / (1 + np.exp(z))
        moved = self._width * np.where(self._both, share, np.where(self._one, np.exp(z), z))
        slope = np.where(self._both, moved * rest, np.where(self._one, moved, self._width))
        return self._origin + moved, slope, np.where(self._both, rest - share, self._one)

    def values(self, w: Floats) -> Floats:
        """In natural units, for points on the last axis."""
        return self._natural(self.centre + w @ self.root.T)[0]

    @np.errstate(all="ignore")
    def __call__(self, w: Floats) -> tuple[float, Floats]:
        """The potential and its gradient; inf and zeros where the model fails."""
        own, slope, bend = self._natural(self.centre + self.root @ w)
        x = self.fitted.x.copy()
        x[self.free] = own.clip(self.lower, self.upper)
        if np.isfinite(own).all():
            value, gradient = self.fitted.objective.value_and_gradient(x)
            variances = np.where(self._scale_free, own, 1.0)
            value += float(np.log(variances / np.abs(slope)).sum())
            gradient = ((gradient[self.free] + self._scale_free / variances) * slope - bend) @ self.root
            if math.isfinite(value + gradient.sum()):
                return value, gradient
        return math.inf, np.zeros(len(w))
