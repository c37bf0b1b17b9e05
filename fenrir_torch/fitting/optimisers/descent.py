"""One run of `torch.optim.LBFGS`, which by itself neither keeps its best point nor survives a NaN."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import torch

from fenrir_torch.fitting.optimisers.barrier import BarrierLBFGS
from fenrir_torch.fitting.optimisers.coordinates import Box, Coordinates
from fenrir_torch.support.arrays import Floats, Mask

_LONGEST_MOVE = 3.0  # in z, from the best point: a line search that leaps further lands on plateaus


@dataclass(eq=False)
class Descent:
    """Minimises `function` over the `free` variables, in coordinates w with z = z(start) + basis · w.

    With a `barrier`, z are the coordinates of a `Box`, there is no basis, and `BarrierLBFGS` does the work.
    """

    name: str
    function: Callable[[Floats], tuple[float, Floats]]
    coordinates: Coordinates
    x: Floats  # the start, and from then on the best point
    free: Mask
    iterations: int
    tolerance: float  # on the change of the objective in one iteration
    basis: Floats | None = None
    barrier: float = 0.0
    deadline: float = math.inf  # of `time.perf_counter`
    value: float = math.inf
    trace: list[float] = field(default_factory=list)  # the best value after each evaluation

    def __post_init__(self) -> None:
        self._w = torch.zeros(int(self.free.sum()), dtype=torch.float64, device="cpu", requires_grad=True)
        self._map: Box | Coordinates = self.coordinates
        self.optimizer = self._within_barrier() if self.barrier else self._unbounded()

    def _within_barrier(self) -> torch.optim.Optimizer:
        self._map = box = Box(self.coordinates)
        self._origin = self._best = box.inside(box.unconstrained(self.x))
        self.basis = None
        lower, upper = ((bound - self._origin)[self.free] for bound in (box.lower, box.upper))
        return BarrierLBFGS(self._w, lower, upper, self.barrier, self.iterations, self.tolerance)

    def _unbounded(self) -> torch.optim.Optimizer:
        self._origin = self._best = self.coordinates.unconstrained(self.x)
        return torch.optim.LBFGS(
            [self._w],
            max_iter=self.iterations,
            max_eval=2 * self.iterations + 25,
            tolerance_grad=1e-12,
            tolerance_change=self.tolerance,
            history_size=12,
            line_search_fn="strong_wolfe",
        )

    @property
    def exhausted(self) -> bool:
        """Whether it stopped for want of iterations rather than of progress."""
        state, group = self.optimizer.state[self._w], self.optimizer.param_groups[0]
        return bool(
            state.get("n_iter", 0) >= group["max_iter"] or state.get("func_evals", 0) >= group["max_eval"]
        )

    def closure(self) -> float:
        if math.isfinite(self.value) and time.perf_counter() > self.deadline:
            self._w.grad = torch.zeros_like(self._w)  # which the optimiser takes for an optimum
            return self.value
        value, gradient = self._evaluate(self._w.detach().numpy())
        # After inf, NaN gradients make the line search bisect. At the start, zeros make it stop.
        if not math.isfinite(self.value):
            gradient = np.zeros(len(gradient))
        self._w.grad = torch.from_numpy(gradient)
        self.trace.append(self.value)
        return value

    def _evaluate(self, w: Floats) -> tuple[float, Floats]:
        z = self._origin.copy()
        z[self.free] += w if self.basis is None else self.basis @ w
        if not (self.barrier or np.abs(z - self._best).max() <= _LONGEST_MOVE):
            return math.inf, np.full(len(w), np.nan)
        x, slope = self._map.natural(z)
        x = np.where(self.free, x, self.x)
        value, gradient = self.function(x)
        if value < self.value:
            self.x, self.value, self._best = x, value, z
        gradient = gradient[self.free] * slope[self.free]
        return value, gradient if self.basis is None else self.basis.T @ gradient
