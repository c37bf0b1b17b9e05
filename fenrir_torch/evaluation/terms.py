"""The terms that an `Objective` sums, worked out by autograd. `taped` is the fast way."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from fenrir_torch.errors import StartError
from fenrir_torch.evaluation.redirection import redirected
from fenrir_torch.evaluation.run import Run
from fenrir_torch.evaluation.setting import Part, Setting
from fenrir_torch.evaluation.variables import Variables, gradient
from fenrir_torch.parameters import Param
from fenrir_torch.problem import Criterion, Solution
from fenrir_torch.support.arrays import Floats


class Term(Protocol):
    def value(self, x: Floats, setting: Setting) -> float: ...

    def value_and_gradient(self, x: Floats, setting: Setting) -> tuple[float, Floats]: ...


@dataclass(eq=False)
class _ByAutograd(ABC):
    variables: Variables
    level: Param

    @abstractmethod
    def _nll(self, setting: Setting) -> Tensor: ...

    def _total(self, setting: Setting) -> Tensor:
        try:
            return self._nll(setting).sum()
        except (StartError, torch.linalg.LinAlgError):
            return torch.tensor(math.inf)

    def value(self, x: Floats, setting: Setting) -> float:
        with self.variables.at(x):
            return self._total(setting).item()

    def value_and_gradient(self, x: Floats, setting: Setting) -> tuple[float, Floats]:
        with self.variables.at(x, gradients=True) as leaves:
            return (nll := self._total(setting)).item(), gradient(nll, leaves)


def diffusion_of(run: Run, part: Part, level: Param) -> Tensor | None:
    """At the values in force."""
    if part.shape is not None:
        return level.value * run.table.new_tensor(part.shape)
    return None if run.own_diffusion else run.prior.diffusion


@dataclass(eq=False)
class Eager(_ByAutograd):
    """One run, bound anew for every point. It takes any model."""

    run: Run
    index: int  # of its part in a setting

    def _nll(self, setting: Setting) -> Tensor:
        run, part = self.run, setting.parts[self.index]
        reading, diffusion = run.read(setting.order, setting.linear), diffusion_of(run, part, self.level)
        options = setting.computed, setting.linear, setting.skip_start
        return run.negative_log_likelihood(reading, part.grid, diffusion, *options)

    def solve(self, x: Floats, setting: Setting) -> Solution:
        run, part = self.run, setting.parts[self.index]
        with self.variables.at(x):
            observations = run.observations(part.grid, setting.linear)
            system = run.system(setting.order, setting.linear)
            return system.solve(part.grid, diffusion_of(run, part, self.level), observations)


@dataclass(eq=False)
class Overridden(_ByAutograd):
    """All the runs, through the `forward` of a subclass. Beneath that, each is on the setting's grid."""

    runs: Sequence[Run]
    arguments: tuple[Any, Any]

    def _nll(self, setting: Setting) -> Tensor:
        def on_grid(fitted: Run, part: Part, t: Any, u: Any, asked: Criterion) -> Tensor:
            run = Run(fitted.likelihood, t, u, t0=fitted.t0)
            own = (
                setting
                if setting.linear or asked == "fenrir"
                else replace(setting, criterion=asked, exact=False)
            )
            reading = run.read(own.order, own.linear) if own.order or own.linear else run.first
            same = np.array_equal(run.times, fitted.times)
            grid = part.grid if same else reading.system.remembered_grid(run.times, part.spacing)
            options = own.computed, own.linear, own.skip_start
            return run.negative_log_likelihood(reading, grid, diffusion_of(run, part, self.level), *options)

        pairs = zip(self.runs, setting.parts, strict=True)
        with redirected((run.likelihood, partial(on_grid, run, part)) for run, part in pairs):
            nll: Tensor = self.variables.owner(*self.arguments)
        return nll
