"""The paper's "RK" baseline: least squares on the solution of an adaptive classical solver.

The loss is the paper's, the unweighted sum of |H y(t) − u(t)|², minimised from one start. The authors
used Julia; these parts of SciPy stand in for theirs:

- For Tsit5, Dormand–Prince 5(4) (`ode`'s "dopri5"), an explicit Runge–Kutta pair of the same orders.
  Observation times are interpolated between its steps by quintic Hermite polynomials.
- For RadauIIA5, with `implicit=True`, LSODA (`odeint`). It is a multistep method, not a Runge–Kutta
  one: Adams, switching to implicit BDF where the problem is stiff. SciPy's Radau steps in Python, which
  is too slow for hundreds of fits.
- For Optim.jl's L-BFGS, L-BFGS-B, in natural units and within the bounds. It is restarted at least every
  50 iterations, with each variable scaled by its Gauss–Newton curvature. It has no barrier to keep it off
  the bounds, so a descent that ends on one is repeated from the same start, nearing the bounds gradually,
  and the better end is kept.

Gradients come from the forward sensitivity equations, solved with the states under the same error control.
A trial point at which the solver fails, or takes too many steps, makes the line search step back.
"""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from torch import Tensor

from fenrir_torch.experiments.baselines.descent import Point, descend
from fenrir_torch.experiments.baselines.fields import dynamics
from fenrir_torch.experiments.baselines.solvers import Slope, solve
from fenrir_torch.experiments.baselines.task import Task
from fenrir_torch.fitting.result import FitResult
from fenrir_torch.likelihood import FenrirLikelihood
from fenrir_torch.problem.system import System
from fenrir_torch.support.arrays import Floats, Indices, rounding
from fenrir_torch.support.checks import as_number, brief


def fit_rk(
    likelihood: FenrirLikelihood,
    t: Any,
    u: Any,
    *,
    implicit: bool = False,
    rtol: float = 1e-6,
    atol: float = 1e-8,
) -> FitResult:
    """Estimate the parameters by least squares, and leave them in the likelihood.

    An estimated noise variance becomes the mean squared residual, and `nll` is the Gaussian one of the
    residuals. The prior's order, step and diffusion play no part.

    Args:
        likelihood: the model, at its starting values.
        t: the times, (n,).
        u: the observations, (n, observed), NaN where missing. Leading axes are replicates.
        implicit: whether to use a solver for stiff problems.
        rtol: the solver's relative tolerance.
        atol: its absolute tolerance.

    Raises:
        ValueError: for an observable, log-normal noise or `point_var`, which the paper's loss lacks.
        FitError: if the ODE cannot be solved at the start. The module is then unchanged.
    """
    if not isinstance(implicit, bool | np.bool_):
        raise TypeError(f"implicit must be True or False, got {brief(implicit)}")
    rtol, atol = as_number(rtol, "rtol"), as_number(atol, "atol")
    if not (0 < rtol < 1 and atol > 0):
        raise ValueError(f"rtol must be between 0 and 1 and atol positive, got rtol={rtol:g}, atol={atol:g}")
    task = Task("RK", likelihood, t, u)
    loss, unknowns = SumOfSquares(task, implicit, rtol, atol), task.unknowns
    outcome = descend(loss, unknowns.start, unknowns.lower, unknowns.upper, retry=True)

    residuals, _ = loss.residuals(outcome.x)
    counts = np.maximum((~np.isnan(residuals)).sum(0), 1)
    parameters = task.keep(outcome.x, np.nansum(residuals**2, 0) / counts)
    notes = ["The NLL is that of the residuals under Gaussian noise."]
    if likelihood.noise_var.unique().numel() > 1:
        notes.append("RK weighs all observations alike, whatever their noise.")
    return task.result(outcome, parameters, task.gaussian_nll(residuals), notes)


@dataclass(frozen=True)
class SumOfSquares:
    """Half the paper's loss, as a function of the unknowns."""

    task: Task
    implicit: bool
    rtol: float
    atol: float

    def _solution(self, system: System) -> Floats:
        """The states and their sensitivities at the task's knots. The solver restarts at each switch."""
        unknowns, knots = self.task.unknowns, system.knots(self.task.knots)

        def with_sensitivities(y: Tensor) -> Floats:
            return np.append(y.numpy(force=True), unknowns.jacobian(y))

        def nodes(times: Floats) -> Indices:
            return np.searchsorted((knots[1:] + knots[:-1]) / 2, times)

        jumps: dict[int, Any] = {}
        if system.doses is not None:
            for time, node, jump in zip(
                system.doses[0], nodes(system.doses[0]), system.doses[1], strict=True
            ):
                if time <= knots[-1] + rounding(time):
                    jumps[node] = jumps.get(node, 0.0) + with_sensitivities(jump)
        slope = dynamics(system, unknowns).variational
        z = np.tile(with_sensitivities(system.y0), (len(knots), 1))
        for first, last in pairwise(np.union1d(nodes(system.switches), [0, len(knots) - 1])):
            times = knots[first : last + 1]
            piece = _between(slope, times[0], times[-1]) if system.switches.size else slope
            z[first : last + 1] = solve(
                piece, z[first], times, implicit=self.implicit, rtol=self.rtol, atol=self.atol
            )
            z[last] += jumps.get(last, 0.0)
        return z[nodes(self.task.knots)]

    def residuals(self, x: Floats) -> tuple[Floats, Floats]:
        """(rows, columns), NaN where missing, and their derivatives by the unknowns on a further axis."""
        task, unknowns, d = self.task, self.task.unknowns, self.task.states
        with unknowns.at(x):
            system, matrix = task.system(), task.matrix()
            z = self._solution(system)[task.rows]
            weights, by_unknowns = matrix.numpy(force=True).copy(), unknowns.jacobian(matrix)
        states, sensitivities = z[:, :d], z[:, d:].reshape(len(z), d, -1)
        jacobian = weights @ sensitivities
        if by_unknowns.any():
            jacobian += np.einsum("nj,ijk->nik", states, by_unknowns.reshape(*weights.shape, -1))
        return states @ weights.T - task.table, jacobian

    def __call__(self, x: Floats) -> Point:
        seen = ~np.isnan(self.task.table)
        residuals, jacobian = (part[seen] for part in self.residuals(x))
        total = float(residuals @ residuals)

        def scales() -> tuple[float, Floats]:
            # Residuals near the solver's own error cannot be reduced further.
            unit = total + 1e6 * float(((self.atol + self.rtol * abs(self.task.table[seen])) ** 2).sum())
            steepness = np.hypot.reduce(jacobian, 0) / math.sqrt(unit)
            return unit, 1 / np.hypot(steepness, 1 / self.task.unknowns.sizes(x))

        return Point(x, total / 2, residuals @ jacobian, scales)


def _between(slope: Slope, first: float, last: float) -> Slope:
    """The field as it is strictly between two switches."""
    margin = 64 * math.ulp(max(abs(first), abs(last)))
    return lambda t, z: slope(min(max(t, first + margin), last - margin), z)
