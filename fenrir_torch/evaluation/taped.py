"""One run's term without torch in the loop.

On small problems, tracing the model and running autograd cost several times more than the filter. Within
an `Objective` only the variables change, so the way from them to a plan's numbers is traced too, once.
"""

from dataclasses import replace
from itertools import accumulate, repeat
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from fenrir_torch.compiled.backend import COMPILED
from fenrir_torch.compiled.kalman.plan import KalmanPlan
from fenrir_torch.compiled.places import COUNT, tensors_of, traced_of
from fenrir_torch.compiled.plan import LimitPlan, Plan
from fenrir_torch.compiled.tracing.inspection import paces_of
from fenrir_torch.compiled.tracing.program import flattened
from fenrir_torch.compiled.tracing.recording import Unsupported
from fenrir_torch.compiled.tracing.vectors import TapedMap, retraced
from fenrir_torch.evaluation.equilibrium import Equilibrium
from fenrir_torch.evaluation.run import Run
from fenrir_torch.evaluation.setting import Part, Setting
from fenrir_torch.evaluation.variables import Variables
from fenrir_torch.problem import Criterion, Grid, Problem, Solution
from fenrir_torch.problem.limit import Control, Squares
from fenrir_torch.problem.schedule import after_settling
from fenrir_torch.problem.start import read_start
from fenrir_torch.problem.system import System
from fenrir_torch.process_noise import process_noise_of
from fenrir_torch.quantities import read
from fenrir_torch.support.arrays import Floats, Indices

_SCALED_FLOOR, _SEED = 1e-20, 1e-6  # see `Control`; a poor start may fall far below the data


def _nodes(run: Run, grid: Grid) -> Indices:
    return run.nodes(grid) if run.scoring is None else run.scoring.observations(run.nodes(grid)).nodes


def _control(run: Run, part: Part, setting: Setting) -> Control:
    assert setting.tolerance is not None and part.sizes is not None
    floor = run.floor if run.noise.plain else min(_SCALED_FLOOR, 1e-3 * run.floor)
    return Control(setting.tolerance, floor, min(floor, _SEED), part.sizes, setting.most)


class Taped:
    """Raises `Unsupported` if that way cannot be traced. It serves every grid and order."""

    def __init__(
        self, run: Run, index: int, variables: Variables, leveled: bool, x: Floats, setting: Setting
    ) -> None:
        self._run, self._index, self._leveled, grid = run, index, leveled, setting.parts[index].grid
        self._plans = WeakKeyDictionary[Part, dict[tuple[Criterion, bool], tuple[Plan, float]]]()
        self._limits, self._variables = dict[bytes, tuple[LimitPlan | KalmanPlan, float]](), variables

        def problem_of(system: System) -> Problem:
            # One for each state, so that the fit's own κ can take its place.
            diffusion = system.y0.new_ones(system.y0.shape[-1])
            diffusion = diffusion if run.own_diffusion else diffusion * run.prior.diffusion
            return system.problem(grid, diffusion, run.observations(grid, setting.linear))

        with variables.at(x, gradients=True):
            self._system = system = run.system(linear=setting.linear)
            if system.backend is not COMPILED:
                raise Unsupported("the torch backend")
            assert system.sweeping is not None
            without = () if system.strays else system.sweeping.without
            if not setting.linear:
                self._system = system = system.for_limit()
            elif without:
                raise Unsupported("a dose at an estimated time")
            self._problem = problem_of(system)
            tensors = tensors_of(self._problem)
            # The table is large, and seldom depends on a variable.
            still = {
                id(part)
                for part in (self._problem.observations or ())[1:]
                if part is not None and not part.requires_grad
            }  # type: ignore[union-attr]
            traced = [i for i, tensor in enumerate(tensors) if id(tensor) not in still]

            self._rest = Equilibrium(run, variables, x) if run.settles else None

            def numbers(vector: Tensor) -> Tensor:
                """Of the variables, and then any equilibrium."""
                with variables.reading(vector):
                    rest, tail = self._rest, vector[len(x) :]
                    y0 = None if rest is None else after_settling(run.prior, run.t0, tail.reshape(rest.shape))
                    y0, doses, *_ = read_start(run.prior, run.t0, y0, without)
                    functions: dict[str, Any] = {
                        name: retraced(getattr(system, name)) for name in ("field", "observable")
                    }
                    if system.kicks is not None:
                        own: Any = process_noise_of(run.prior) if run.kicks is None else read(run.kicks)
                        functions["kicks"] = system.kicks._replace(variances=own)
                    now = tensors_of(
                        problem_of(replace(system, y0=y0.expand(system.y0.shape), doses=doses, **functions))
                    )
                    return torch.cat([now[i].reshape(-1) for i in traced])

            self._numbers = TapedMap(numbers, np.append(x, self._rest.first) if self._rest else x)
        self._flat, ends = flattened(tensors), list(accumulate((part.numel() for part in tensors), initial=0))
        self._places = np.concatenate([np.arange(ends[i], ends[i + 1]) for i in traced])
        self._diffusion = slice(ends[1])

    def _plan(self, part: Part, sweep: Any, skip_start: bool = False) -> tuple[Plan, float]:
        """With what the noise's scale adds to its total."""
        plans, run, seen = self._plans.setdefault(part, {}), self._run, self._problem.observations
        if (sweep, skip_start) not in plans:
            assert seen is not None
            system, seen = (
                replace(self._system, order=part.order),
                seen._replace(nodes=run.nodes(part.grid, skip_start)),
            )
            plan = Plan(system.problem(part.grid, self._problem.diffusion, seen, sweep))
            plans[sweep, skip_start] = plan, self._offset(plan.shape, skip_start)
        return plans[sweep, skip_start]

    def squares(self, x: Floats, setting: Setting) -> Squares:
        """By the limit sweep or the Kalman filter, for a setting with a tolerance."""
        part, run, seen = setting.parts[self._index], self._run, self._problem.observations
        assert seen is not None and setting.tolerance is not None and part.sizes is not None
        if (found := self._limits.get(key := part.grid.times.tobytes())) is None:
            problem = self._system.problem(
                part.grid, self._problem.diffusion, seen._replace(nodes=_nodes(run, part.grid))
            )
            entries, variables = (
                self._rest.composed(self._numbers.moving) if self._rest else self._numbers.moving
            )
            plan = (KalmanPlan if run.strays else LimitPlan)(
                problem, (self._places[entries], variables), len(x)
            )
            found = self._limits[key] = plan, self._offset(plan.shape)
        flat = self._flat.copy()
        reach, control = np.hypot(x, self._variables.typical), _control(run, part, setting)
        if self._rest is None:
            flat[self._places], slopes = self._numbers.with_slopes(x)
        else:
            flat[self._places], slopes = self._rest.through(self._numbers, x, reach, control)
        squares = found[0].squares(flat, slopes, reach, control)
        squares.offset = found[1]
        return run.scored(squares, part.grid)

    def _offset(self, shape: tuple[int, ...], skip_start: bool = False) -> float:
        """What the noise's scale adds to the total of a batch."""
        return (
            0.0
            if self._run.noise.plain or self._run.scoring
            else self._run.rescaling(skip_start).expand(shape).sum().item()
        )

    def _at(self, x: Floats, part: Part) -> tuple[Floats, Floats]:
        flat = self._flat.copy()
        flat[self._places], registers = self._numbers(x)
        if part.shape is not None:
            flat[self._diffusion].reshape(-1, part.shape.shape[-1])[:] = (
                x[-1] * part.shape if self._leveled else part.shape
            )
        return flat, registers

    def value(self, x: Floats, setting: Setting) -> float:
        plan, offset = self._plan(part := setting.parts[self._index], setting.computed, setting.skip_start)
        return float(plan.value(self._at(x, part)[0]).sum()) + offset

    def value_and_gradient(self, x: Floats, setting: Setting) -> tuple[float, Floats]:
        plan, offset = self._plan(part := setting.parts[self._index], setting.computed, setting.skip_start)
        flat, registers = self._at(x, part)
        values, adjoints = plan.value_and_adjoints(flat)
        bars, by_level = plan.gradient(adjoints, repeat(1.0)), 0.0
        if part.shape is not None:
            by_level = plan.slope_in_diffusion(adjoints, part.shape)
            bars[self._diffusion] = 0.0
        gradient = self._numbers.pulled_back(registers, bars[self._places])
        if self._leveled:
            gradient[-1] += by_level
        return float(values.sum()) + offset, gradient

    def solve(self, x: Floats, setting: Setting) -> Solution:
        part = setting.parts[self._index]
        plan, flat, (field, _) = (
            self._plan(part, "tracking")[0],
            self._at(x, part)[0],
            traced_of(self._problem),
        )
        found = plan.solve(flat)
        return found._replace(
            paces=paces_of(field.translation, flat[plan.ends[COUNT] :], part.grid, found.mean)
        )
