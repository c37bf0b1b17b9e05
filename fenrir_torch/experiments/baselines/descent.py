"""L-BFGS-B that rescales its variables as it goes, and steps back from points that cannot be evaluated."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fenrir_torch.errors import FitError, StartError
from fenrir_torch.support.arrays import Floats

_APPROACH = (0.9, 0.9, 0.9)  # the share of the way to a bound that a retry's first rounds may go
_ROUNDS = 40
_ITERATIONS = 50  # in a round
_MEMORY = 30
_NO_PROGRESS = 1e-7  # of the objective's unit, in a whole round
_FLAT = 1e-2  # the largest scaled gradient at an optimum


class Point(NamedTuple):
    """An objective at one point.

    `scales()` gives a unit for the objective, and for each variable the distance over which curvature
    changes the objective by about that unit. In place of the distances it may give a matrix whose columns
    are such steps, if the rows of bounded variables have only a positive diagonal entry.
    """

    x: Floats
    value: float
    gradient: Floats
    scales: Callable[[], tuple[float, Floats]]


Objective = Callable[[Floats], Point]  # may raise ArithmeticError or StartError


class Ending(NamedTuple):
    x: Floats
    converged: bool
    message: str
    evaluations: int


def descend(
    objective: Objective, start: Floats, lower: Floats, upper: Floats, *, retry: bool = False
) -> Ending:
    """Minimise within the bounds. Raises `FitError` if the start cannot be evaluated.

    L-BFGS-B can leap onto a bound, where models degenerate: an epidemic with no cases has no gradient by
    its rates. With `retry`, a descent that ends on one is repeated from the same start, nearing the bounds
    gradually, and the better end is kept.
    """
    try:
        first = _evaluate(objective, start)
    except (ArithmeticError, StartError) as error:
        raise FitError(f"the objective cannot be evaluated at the start: {error}") from error
    direct, gradual = _Search(objective, lower, upper, first), _Search(objective, lower, upper, first, 0)
    outcome = direct.finish()
    if retry and (np.minimum(outcome.x - lower, upper - outcome.x) <= 1e-12 * abs(outcome.x - start)).any():
        for reach in _APPROACH:
            gradual.round(*gradual.scales(), reach)
        second = gradual.finish()
        if gradual.best.value < direct.best.value:
            outcome = second
    return outcome._replace(evaluations=direct.evaluations + gradual.evaluations)


def _evaluate(objective: Objective, x: Floats) -> Point:
    with np.errstate(all="ignore"):
        point = objective(x)
    if not (math.isfinite(point.value) and np.isfinite(point.gradient).all()):
        raise FloatingPointError("its value or gradient is not finite")
    return point


@dataclass
class _Search:
    objective: Objective
    lower: Floats
    upper: Floats
    best: Point
    evaluations: int = 1

    def finish(self) -> Ending:
        """Run L-BFGS-B in rounds, each scaled where the last one ended, until a round gains nothing."""
        converged, message = False, f"L-BFGS-B was still descending after {_ROUNDS} restarts."
        for _ in range(_ROUNDS):
            before, (unit, steps) = self.best.value, self.scales()
            self.round(unit, steps)
            if before - self.best.value <= _NO_PROGRESS * unit:
                projected = np.clip(-self.best.gradient @ steps / unit, *self.room(steps))
                converged = bool(abs(projected).max() <= _FLAT)
                ending = (
                    "converged to a local optimum" if converged else "stalled before the gradient vanished"
                )
                message = f"L-BFGS-B {ending}."
                break
        return Ending(self.best.x, converged, message, self.evaluations)

    def scales(self) -> tuple[float, Floats]:
        unit, scales = self.best.scales()
        return unit, np.diag(scales) if scales.ndim == 1 else scales

    def room(self, steps: Floats) -> tuple[Floats, Floats]:
        """The bounds, in steps from the best point."""
        return (self.lower - self.best.x) / steps.diagonal(), (self.upper - self.best.x) / steps.diagonal()

    def round(self, unit: float, steps: Floats, reach: float = 1.0) -> None:
        from scipy.optimize import Bounds, minimize

        origin = self.best

        def scaled(z: Floats) -> tuple[float, Floats]:
            x = np.clip(origin.x + steps @ z, self.lower, self.upper)
            value, gradient = self._trial(x, unit) if z.any() else (origin.value, origin.gradient)
            return (value - origin.value) / unit, gradient @ steps / unit

        bounds = Bounds(*(reach * side for side in self.room(steps)))
        options: dict[str, Any] = {"maxiter": _ITERATIONS, "maxcor": _MEMORY, "ftol": 1e-10, "gtol": 1e-6}
        minimize(scaled, np.zeros(len(steps)), jac=True, method="L-BFGS-B", bounds=bounds, options=options)

    def _trial(self, x: Floats, unit: float) -> tuple[float, Floats]:
        self.evaluations += 1
        best = self.best
        try:
            point = _evaluate(self.objective, x)
        except (ArithmeticError, StartError):
            pass
        else:
            if point.value < best.value:
                self.best = point
            if point.value < best.value + 1e3 * unit:
                return point.value, point.gradient
        # The line search gives up on inf, and barely moves after a huge value. Show it a parabola
        # instead, whose minimum is a quarter of the way from the best point.
        return best.value + abs(float(best.gradient @ (x - best.x))), -3 * best.gradient
