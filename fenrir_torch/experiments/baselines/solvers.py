"""SciPy's compiled adaptive solvers, asked for the solution at given times."""

import math
import warnings
from collections.abc import Callable

import numpy as np

from fenrir_torch.support.arrays import Floats

Slope = Callable[[float, Floats], Floats]

MAX_STEPS = 10_000


class SolverError(ArithmeticError):
    """The solver did not reach the last time."""


def solve(slope: Slope, z0: Floats, times: Floats, *, implicit: bool, rtol: float, atol: float) -> Floats:
    """The solution at increasing `times`, the first of which is that of `z0`."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # SciPy warns of the failures that are raised here
        solution = (_lsoda if implicit else _dormand_prince)(slope, z0, times, rtol, atol)
    if not np.isfinite(solution).all():
        raise SolverError("the solution is not finite")
    return solution


def _lsoda(slope: Slope, z0: Floats, times: Floats, rtol: float, atol: float) -> Floats:
    from scipy.integrate import odeint

    # Its cap applies to each gap between two times.
    cap = max(1000, math.ceil(MAX_STEPS * np.diff(times).max() / (times[-1] - times[0])))
    solution, report = odeint(
        slope, z0, times, rtol=rtol, atol=atol, tcrit=times[-1:], mxstep=cap, tfirst=True, full_output=True
    )
    if "successful" not in report["message"]:
        raise SolverError(f"LSODA gave up: {report['message'].partition(' (')[0].rstrip('.').lower()}")
    return solution


_STOPS = {
    -2: f"it needs more than {MAX_STEPS} steps",
    -3: "the step became too small",
    -4: "the problem is stiff, so try implicit=True",
}


def _dormand_prince(slope: Slope, z0: Floats, times: Floats, rtol: float, atol: float) -> Floats:
    from scipy.integrate import ode

    steps: list[tuple[float, Floats, Floats]] = []
    errors: list[BaseException] = []

    def guarded(t: float, z: Floats) -> Floats:
        """An exception cannot pass through this solver, so it is kept until the solver has stopped."""
        if not errors:
            try:
                return slope(t, z)
            except BaseException as error:
                errors.append(error)
        return np.zeros(len(z))

    def accept(t: float, z: Floats) -> int:
        steps.append((t, z.copy(), guarded(t, z).copy()))
        return -1 if errors else 0

    solver = ode(guarded).set_integrator(
        "dopri5", rtol=rtol, atol=atol, nsteps=MAX_STEPS, max_step=(times[-1] - times[0]) / 4
    )
    solver.set_solout(accept)
    solver.set_initial_value(z0, times[0]).integrate(times[-1])
    taken = steps.copy()
    steps.clear()  # SciPy never releases its callbacks, nor therefore what they hold
    if errors:
        raise errors[0]
    if not solver.successful():
        reason = _STOPS.get(solver.get_return_code(), "its input is inconsistent")
        raise SolverError(f"Dormand–Prince stopped at t={solver.t:g}: {reason}")
    nodes, values, slopes = map(np.array, zip(*taken, strict=True))
    if nodes[-1] - nodes[-2] < 0.1 * (nodes[-2] - nodes[-3]):  # a sliver of a last step would amplify errors
        nodes, values, slopes = (np.delete(x, -2, 0) for x in (nodes, values, slopes))
    return _hermite(nodes, values, slopes, times)


def _hermite(nodes: Floats, values: Floats, slopes: Floats, times: Floats) -> Floats:
    """Quintic interpolation through three neighbouring steps, since SciPy hides the solver's own."""
    first = np.clip(np.searchsorted(nodes, times) - 2, 0, len(nodes) - 3)
    index = first + np.array([0, 0, 1, 1, 2, 2])[:, None]
    x, table = nodes[index][..., None], values[index]
    table[2::2] = (table[2::2] - table[:-2:2]) / (x[2::2] - x[:-2:2])
    table[1::2] = slopes[index[1::2]]
    for order in range(2, 6):  # Newton's divided differences
        table[order:] = (table[order:] - table[order - 1 : -1]) / (x[order:] - x[:-order])
    result = table[5]
    for order in range(4, -1, -1):
        result = table[order] + (times[:, None] - x[order]) * result
    return result
