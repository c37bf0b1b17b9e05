"""L-BFGS within bounds, by a logarithmic barrier that is weakened in rounds, as in the paper.

The Wolfe search of `torch.optim.LBFGS` looks for the place where the slope levels off, which under a
weak barrier is within rounding of the bound, and from there it does not get away. So this backtracks, as
the authors' optimiser does, and the barrier's curvature is the initial Hessian, which shortens the steps
towards a bound. See Nocedal and Wright (2006), Algorithms 3.1 and 7.4 and Section 19.6.
"""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from fenrir_torch.fitting.optimisers.coordinates import Box
from fenrir_torch.fitting.optimisers.descent import Chart, Descent
from fenrir_torch.support.arrays import Floats

_ROUNDS = 3
_WEAKENING = 1e-3
_HISTORY = 10
_ARMIJO = 1e-4
_PATIENCE = 3  # iterations in a row that gain less than the tolerance


class _Trial(NamedTuple):
    """The objective at `w`, without the barrier."""

    w: Floats
    value: float
    gradient: Floats


@dataclass(eq=False)
class WithinBarrier(Descent):
    """It moves in the coordinates of a `Box`, and takes no basis."""

    share: float = field(kw_only=True)

    def _begin(self, w: Tensor) -> tuple[Chart, Floats, torch.optim.Optimizer]:
        box, self.basis = Box(self.coordinates), None
        origin = box.inside(box.unconstrained(self.x))
        lower, upper = ((bound - origin)[self.free] for bound in (box.lower, box.upper))
        self._barrier = BarrierLBFGS(w, lower, upper, self.share, self.iterations, self.tolerance)
        return box, origin, self._barrier

    def _ran_out(self) -> bool:
        return self._barrier.ran_out


class BarrierLBFGS(torch.optim.Optimizer):
    """Minimises the closure over `w`, which starts strictly between `lower` and `upper`.

    At the start the barrier's gradient is `share` times the objective's, in the 1-norm.
    """

    def __init__(
        self, w: Tensor, lower: Floats, upper: Floats, share: float, max_iter: int, tolerance: float
    ) -> None:
        super().__init__([w], {"max_iter": max_iter})
        self._w, self._lower, self._upper, self._share, self._tolerance = w, lower, upper, share, tolerance
        self._weight, self._iterations, self._evaluations = 0.0, 0, 0

    @property
    def ran_out(self) -> bool:
        most: int = self.defaults["max_iter"]
        return self._iterations >= most or self._evaluations >= 3 * most + 25

    def step(self, closure: Any = None) -> Any:
        def evaluate(w: Floats) -> _Trial:
            self._evaluations += 1
            self._w.data.copy_(torch.from_numpy(w))
            value = float(closure())
            assert self._w.grad is not None
            return _Trial(w, value, self._w.grad.numpy().copy())

        point = evaluate(self._w.detach().numpy().copy())
        if math.isfinite(point.value):
            push = np.abs(self._push(point.w)).sum()
            self._weight = self._share * np.abs(point.gradient).sum() / push if push else 0.0
            for _ in range(_ROUNDS):
                point = self._round(evaluate, point)
                self._weight *= _WEAKENING
        return point.value

    def _round(self, evaluate: Callable[[Floats], _Trial], point: _Trial) -> _Trial:
        """L-BFGS at one weight of the barrier. Each round has the limits on iterations to itself."""
        stalled = self._iterations = self._evaluations = 0
        pairs: deque[tuple[Floats, Floats]] = deque(maxlen=_HISTORY)
        while stalled < _PATIENCE and not self.ran_out:
            self._iterations += 1
            scales = 1 / (1 + self._weight * (self._distances(point.w) ** -2.0).sum(0))
            direction = _direction(self._gradient(point), pairs, scales)
            if direction @ self._gradient(point) >= 0:
                pairs.clear()
                direction = -scales * self._gradient(point)
            if (found := self._backtrack(evaluate, point, direction)) is None:
                break
            move, change = found.w - point.w, self._gradient(found) - self._gradient(point)
            # Negative curvature is kept too. Without it the model goes stale in a concave valley, steps
            # creep, and κ has time to grow into an optimum where it explains the data in place of the ODE.
            if move @ change != 0:
                pairs.append((move, change))
            stalled = stalled + 1 if self._value(point) - self._value(found) < self._tolerance else 0
            point = found
        return point

    def _backtrack(
        self, evaluate: Callable[[Floats], _Trial], point: _Trial, direction: Floats
    ) -> _Trial | None:
        """The first point with a sufficient decrease, or None once the decrease would be rounding."""
        value, slope, length = self._value(point), float(direction @ self._gradient(point)), 1.0
        while 1e-14 * max(abs(value), 1.0) < -slope * length < math.inf:
            w, share = point.w + length * direction, 0.5
            if (self._distances(w) > 0).all() and math.isfinite((trial := evaluate(w)).value):
                if (change := self._value(trial) - value) <= _ARMIJO * length * slope:
                    return trial
                share = slope * length / (2 * (slope * length - change))  # the parabola's minimum
            length *= min(max(share, 0.1), 0.5)
        return None

    def _distances(self, w: Floats) -> Floats:
        return np.stack([w - self._lower, self._upper - w])

    def _push(self, w: Floats) -> Floats:
        below, above = self._distances(w)
        return 1 / above - 1 / below

    def _value(self, point: _Trial) -> float:
        distances = self._distances(point.w)
        return point.value - float(self._weight * np.log(distances[np.isfinite(distances)]).sum())

    def _gradient(self, point: _Trial) -> Floats:
        return point.gradient + self._weight * self._push(point.w)


def _direction(gradient: Floats, pairs: deque[tuple[Floats, Floats]], scales: Floats) -> Floats:
    """The two-loop recursion, from the diagonal inverse Hessian `scales`."""
    memory = [
        (torch.from_numpy(move), torch.from_numpy(change), 1 / float(move @ change)) for move, change in pairs
    ]
    direction, amounts = torch.from_numpy(-gradient), []
    for move, change, inverse in reversed(memory):
        amounts.append(float(move @ direction) * inverse)
        direction.add_(change, alpha=-amounts[-1])
    direction *= torch.from_numpy(scales)
    for move, change, inverse in memory:
        direction.add_(move, alpha=amounts.pop() - float(change @ direction) * inverse)
    return direction.numpy()
