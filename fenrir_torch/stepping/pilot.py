"""A rough solve by the limit sweep, for a first idea of the states' sizes and of where steps must be short.

A filter on a fixed grid that is too coarse gives numbers that say nothing about a better grid. An
integrator that picks its own steps, stiff or not, does.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fenrir_torch.problem import NumericField, Problem
from fenrir_torch.problem.limit import Arrival, Control, Flight
from fenrir_torch.problem.mesh import at_ends, neighbourhood
from fenrir_torch.problem.system import System
from fenrir_torch.support.arrays import Floats, magnitudes

_MOST_STEPS = 100_000
_DEEPER = np.array([1.0, 1e-4, 1e-8])
_FAR = 1e30  # times its size, a state is blowing up
_ROUNDING = 1e-13
_LARGEST = 1e100


class Pilot(NamedTuple):
    times: Floats
    steps: Floats  # at those times
    largest: Floats  # (d,), the magnitudes that the states reach; 0 where that is only rounding
    sizes: Floats  # the same, but never 0
    floor: float  # see `Control`


def usable(sizes: Floats) -> Floats:
    """A state that stays at zero borrows the least of the others' sizes, so that it can disturb none."""
    return np.where(sizes > 0, sizes, sizes[sizes > 0].min() if (sizes > 0).any() else 1.0).clip(
        1 / _LARGEST, _LARGEST
    )


def fly(system: System, end: float, most: int, rough: bool = False) -> Pilot | None:
    """None if the solution blows up before `end`, or takes more than `most` steps.

    With `rough`, only its sizes are of use.
    """
    # Near an edge a term may turn on a scale far below its state's size, and steps that miss it chatter.
    for floor in system.floor * (_DEEPER if system.terms and system.terms.continued else _DEEPER[:1]):
        flights = flown(replace(system, floor=floor), end, most, rough)
        if all(flight.outcome == "done" for flight in flights):
            break
    else:
        return None
    sizes = _sizes(system, end, flights)
    paths = [np.unique(np.append(flight.times.clip(system.t0, end), [system.t0, end])) for flight in flights]
    times = max(paths, key=len)
    if len(times) < 2:
        return Pilot(times, np.ones(1), *sizes, floor)
    # The longest step nearby, which leaves out those that were cut short.
    steps = [np.interp(times, path, at_ends(neighbourhood(np.diff(path), 4).max(0))) for path in paths]
    return Pilot(times, np.min(steps, 0), *sizes, floor)


def flown(system: System, end: float, most: int, rough: bool = False) -> list[Flight]:
    """Each member of the batch, as far as it gets."""
    y0, solve = magnitudes(system.y0), _solver(system, end)
    sizes = usable(y0.reshape(-1, y0.shape[-1]).max(0))
    if rough or (y0 == 0).any():  # to find the sizes, it must resolve states far below the initial ones
        for seed in (1e-9, 1.0, 1e12) if (y0 == 0).any() else (1e-9,):  # but not the rounding in their slopes
            flights = solve(Control(1e-3, system.floor, seed, sizes, most))
            if all(flight.outcome != "stuck" or (flight.largest > _FAR * sizes).any() for flight in flights):
                break
        if rough or any(flight.outcome != "done" for flight in flights):
            return flights
        sizes = _sizes(system, end, flights)[1]
    return solve(Control(1e-5, system.floor, system.floor, sizes, most))


@np.errstate(all="ignore")
def _sizes(system: System, end: float, flights: list[Flight]) -> tuple[Floats, Floats]:
    """The largest values, and the sizes. A state whose terms cancel has the size that one would give."""
    largest, shape = np.max([flight.largest for flight in flights], 0), system.y0.shape
    sizes, empty = largest.copy(), (magnitudes(system.y0) == 0).reshape(-1, len(largest)).all(0)
    if not empty.any():
        return largest, usable(sizes)
    field, span = system.numeric_field(), end - system.t0

    def change(moves: Floats) -> Floats:
        ends = (field(system.t0, np.tile(y, shape[:-1].numel())) for y in (largest + 1e-6 * moves, largest))
        return np.asarray(1e6 * np.abs(np.subtract(*ends)).reshape(-1, len(largest)).max(0))

    reach = span * change(largest * np.cos(np.arange(len(largest))))
    for i in np.flatnonzero(empty & (largest < _ROUNDING * reach) & (reach < np.inf)).tolist():
        damping = change(np.where(np.arange(len(largest)) == i, 1e-3 * reach, 0.0))[i] / (1e-3 * reach[i])
        if largest[i] < _ROUNDING * (size := reach[i] / max(1.0, damping * span)):
            sizes[i] = size
    return np.where(sizes == largest, largest, 0.0), usable(sizes)


def is_chaotic(system: System, end: float) -> bool:
    """Whether the solution magnifies errors so much that two accurate solves end visibly apart."""
    if (first := fly(system, end, _MOST_STEPS)) is None:
        return False
    # Growth from a tiny seed magnifies absolute errors too, so the tolerance is relative far down.
    solve = _solver(system, end)
    rough, fine = (solve(Control(x, 1e-9, 1e-9, first.sizes, 10 * _MOST_STEPS)) for x in (1e-9, 1e-10))
    return any(
        a.outcome == b.outcome == "done" and (np.abs(a.end - b.end) > 1e-3 * first.sizes).any()
        for a, b in zip(rough, fine, strict=True)
    )


def _solver(system: System, end: float) -> Callable[[Control], list[Flight]]:
    grid = system.grid(np.array([max(end, system.t0)]), np.inf)
    if system.sweeping is None:
        return partial(_in_python, system.problem(grid, None), system.numeric_field())
    from fenrir_torch.compiled.places import tensors_of  # Numba is slow to import
    from fenrir_torch.compiled.plan import LimitPlan
    from fenrir_torch.compiled.tracing.program import flattened

    problem = system.for_limit().problem(grid, None)
    plan, flat = LimitPlan(problem), flattened(tensors_of(problem))
    return lambda control: list(plan.flights(flat, control))


@np.errstate(all="ignore")
def _in_python(problem: Problem, field: NumericField, control: Control) -> list[Flight]:
    """For a field that has no tapes: SciPy's version of the same formulas, on the whole batch at once."""
    from scipy.integrate import BDF

    grid, y0 = problem.grid, problem.y0.numpy(force=True)
    sizes = np.broadcast_to(control.sizes, y0.shape).ravel()
    y, times, largest = y0.ravel(), list[float](), np.abs(y0).ravel()
    atol = control.tolerance * np.where(y == 0, control.seed * sizes, control.floor * largest)
    outcome: Arrival = "done"
    for k, (a, b) in enumerate(pairwise(np.union1d(grid.restarts, [len(grid.times) - 1]))):
        if k and problem.jumps is not None:
            y = y + problem.jumps[..., k, :].expand(y0.shape).numpy(force=True).ravel()
        start, stop = grid.times[a] + grid.nudges[a], grid.times[b] - grid.nudges[b]
        outcome = "stuck"
        with suppress(ValueError):  # its Jacobian is not finite
            solver = BDF(field, start, y, max(start, stop), rtol=control.tolerance, atol=atol)
            while solver.status == "running" and len(times) < control.most and largest.max() < _LARGEST:
                solver.step()
                y, largest = solver.y, np.maximum(largest, np.abs(solver.y))
                times.append(solver.t)
            outcome = (
                "done"
                if solver.status == "finished"
                else "too long"
                if len(times) >= control.most
                else outcome
            )
        if outcome != "done":
            break
    return [
        Flight(np.array(times), own[0], own[1], outcome)
        for own in zip(*(x.reshape(-1, y0.shape[-1]) for x in (largest, y)), strict=True)
    ]
