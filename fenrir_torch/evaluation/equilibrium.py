"""The steady state that a run starts from, with its derivatives, without torch in the loop."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from fenrir_torch.compiled import swept
from fenrir_torch.compiled.binding import resting
from fenrir_torch.compiled.places import tensors_of, traced_of
from fenrir_torch.compiled.plan import LimitPlan
from fenrir_torch.compiled.tracing.vectors import TapedMap, retraced
from fenrir_torch.evaluation.run import Run
from fenrir_torch.evaluation.variables import Variables
from fenrir_torch.problem import Observations
from fenrir_torch.problem.limit import Control, dense
from fenrir_torch.problem.start import initial_value
from fenrir_torch.stepping.pilot import usable
from fenrir_torch.support.arrays import Floats, Indices
from fenrir_torch.support.memo import Memo

_solved: Memo[tuple[Floats, Floats]] = Memo(count=32, room=2**24)  # for the runs that share one


class Equilibrium:
    """Make it while the model reads `x`."""

    def __init__(self, run: Run, variables: Variables, x: Floats) -> None:
        problem = resting(run.prior, run.t0)
        last, table = np.array([len(problem.grid.times) - 1]), problem.y0.new_zeros(1, problem.y0.shape[-1])
        with torch.no_grad():
            self.first, self.shape = swept.states(problem, last).numpy().ravel(), problem.y0.shape
        problem = replace(problem, observations=Observations(last, table, table.new_ones(())))

        def numbers(vector: Tensor) -> Tensor:
            with variables.reading(vector):
                y0 = initial_value(getattr(run.prior.starting_equilibrium(), "model", run.prior))
                now = replace(problem, y0=y0.expand(self.shape), field=retraced(problem.field))
                return torch.cat([own.reshape(-1) for own in tensors_of(now)])

        self._numbers, self._count = TapedMap(numbers, x), len(x)
        self._plan = LimitPlan(problem, moving := self._numbers.moving, len(x))
        self._form = (
            traced_of(problem)[0].translation,
            problem.grid.times.tobytes(),
            np.array(moving).tobytes(),
        )
        self._sizes = usable(np.abs(self.first).reshape(-1, self.shape[-1]).max(0))
        self._reaching = np.unique(moving[1])

    def composed(self, moving: tuple[Indices, Indices]) -> tuple[Indices, Indices]:
        """For a function of the variables and the equilibrium, its derivatives by the variables alone."""
        outputs, arguments = moving
        self._rows, self._of_row = np.unique(outputs, return_inverse=True)
        pattern = np.zeros((len(self._rows), self._count + len(self.first)), bool)
        pattern[self._of_row, arguments] = True
        pattern[np.ix_(pattern[:, self._count :].any(1), self._reaching)] = True
        self._cells = np.nonzero(pattern[:, : self._count])
        return self._rows[self._cells[0]], self._cells[1]

    def through(
        self, function: TapedMap, x: Floats, reach: Floats, control: Control
    ) -> tuple[Floats, Floats]:
        """The value of that function, and those derivatives."""
        flat, slopes = self._numbers.with_slopes(x)
        key = (
            self._form,
            flat.tobytes(),
            slopes.tobytes(),
            reach.tobytes(),
            control.tolerance,
            control.floor,
            control.most,
        )
        if (found := _solved.get(key)) is None:
            own = self._plan.squares(flat, slopes, reach, control._replace(sizes=self._sizes))
            _solved.put(key, found := (-own.residuals, -dense(own.slopes)), own.residuals.nbytes * len(x))
        values, slopes = function.with_slopes(np.append(x, found[0]))
        whole = np.zeros((len(self._rows), self._count + len(self.first)))
        whole[self._of_row, function.moving[1]] = slopes
        return values, (whole[:, : self._count] + whole[:, self._count :] @ found[1])[self._cells]
