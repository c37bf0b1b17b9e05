"""`Descent`: one run of an optimiser. Torch's neither keep their best point nor survive a NaN."""

import math
import time
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar, Protocol

import numpy as np
import torch
from torch import Tensor

from fenrir_torch.fitting.optimisers.coordinates import Coordinates
from fenrir_torch.fitting.optimisers.variances import around
from fenrir_torch.objective import Objective
from fenrir_torch.support.arrays import Floats, Mask


class Chart(Protocol):
    """Coordinates z for the variables."""

    def natural(self, z: Floats) -> tuple[Floats, Floats]:
        """x and dx/dz."""


@dataclass(eq=False)
class Descent(ABC):
    """Minimises the objective over the `free` variables, in coordinates w with z = z(start) + basis · w.

    A subclass says which z, and gives the `torch.optim.Optimizer` whose one step goes all the way.
    """

    name: str
    objective: Objective
    coordinates: Coordinates
    x: Floats  # the start, and from then on the best point
    free: Mask
    iterations: int
    tolerance: float  # on the change of the objective in one iteration
    basis: Floats | None = None
    deadline: float = math.inf  # of `time.perf_counter`
    value: float = math.inf
    trace: list[float] = field(default_factory=list)  # the best value after each evaluation

    steps: int = 0  # of the limit sweep at the best point, if that is the objective
    work: float = 0.0  # see `fenrir_torch.problem.costs`
    longest_move: ClassVar[float] = math.inf  # in z, from the best point

    def __post_init__(self) -> None:
        self._w = torch.zeros(int(self.free.sum()), dtype=torch.float64, device="cpu", requires_grad=True)
        self._chart, self._origin, self.optimizer = self._begin(self._w)
        self._best = self._origin

    def _charted(self) -> tuple[Coordinates, Floats]:
        """The coordinates that keep the bounds, and the start in them."""
        own = self.coordinates = around(self.coordinates, self.objective, self.x)
        loose = self.free & self.objective.target.variables.vanishing
        return own, own.unconstrained(np.where(loose, own.off_bounds(self.x, 0.01), self.x))

    def move_to(self, x: Floats) -> None:
        """Start from elsewhere."""
        self.x = x
        self.__post_init__()

    @abstractmethod
    def _begin(self, w: Tensor) -> tuple[Chart, Floats, torch.optim.Optimizer]:
        """The coordinates, the start in them, and the optimiser of `w`."""

    @abstractmethod
    def _ran_out(self) -> bool: ...

    @cached_property
    def exhausted(self) -> bool:
        """Once it has ended: whether for want of iterations rather than of progress."""
        return self._ran_out()

    def run(self) -> None:
        """Without a `Trainer`."""
        self.optimizer.step(self.closure)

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
        if not np.abs(z - self._best)[self.free].max() <= self.longest_move:
            return math.inf, np.full(len(w), np.nan)
        x, slope = self._chart.natural(z)
        x = np.where(self.free, x, self.x)
        value, gradient = self.objective.value_and_gradient(x)
        self.work += self.objective.setting.work
        if value < self.value:
            self.x, self.value, self._best = x, value, z
        gradient = gradient[self.free] * slope[self.free]
        return value, gradient if self.basis is None else self.basis.T @ gradient
