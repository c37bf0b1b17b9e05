"""Saying when a solution is not to be trusted, and why there is none."""

from weakref import WeakKeyDictionary

import numpy as np
from torch import nn

from fenrir_torch.errors import AccuracyWarning, warn, warn_once
from fenrir_torch.problem import Grid
from fenrir_torch.problem.limit import Flight
from fenrir_torch.problem.system import System
from fenrir_torch.stepping.pilot import flown, fly
from fenrir_torch.stepping.stepper import MISSED, is_lost, sizes_of
from fenrir_torch.support.arrays import Floats

_MOST_STEPS = 200_000
_MOVED = 0.02  # share by which a value may change before the solution is looked at again
_SUSPECT = 0.01  # of a state's size: the sum of the filter's corrections, from which on a pilot is asked
_looked_at = WeakKeyDictionary[nn.Module, tuple[Grid, Floats, Floats]]()


def beyond_edge(system: System, times: Floats, path: Floats) -> str | None:
    if system.terms is None or (found := system.terms.beyond(times, path)) is None:
        return None
    return (
        f"By t={found[0]:.6g} the solution has left the domain of the term {found[1]}, by more than the "
        "solver's error. The term was continued there, a root or power as 0; if you mean that, write "
        "max(..., 0)."
    )


def warn_beyond_edge(system: System, times: Floats, path: Floats) -> None:
    if (text := beyond_edge(system, times, path)) is not None:
        warn(text, AccuracyWarning)


@np.errstate(all="ignore")
def look_at(prior: nn.Module, system: System, grid: Grid, verified: bool) -> None:
    """Warn of what the likelihood's value would not show. It costs a solve, whenever the model has moved."""
    terms = system.terms
    if verified and not (terms and terms.continued):
        return
    own = [terms.numbers()] if terms else [x.numpy(force=True) for x in prior.parameters()]
    values = np.concatenate([system.y0.numpy(force=True), *own], None)
    before, known, slack = _looked_at.get(prior, (None, values, values))
    if before is grid and known.shape == values.shape and (np.abs(values - known) <= slack).all():
        return
    _looked_at[prior] = grid, values, _MOVED * np.abs(values)
    if not np.isfinite((solution := system.solve(grid)).mean).all():  # that shows
        return
    if solution.paces is not None and (solution.paces > MISSED).any() and not verified:
        when = grid.times[np.argmax(solution.paces > MISSED)]
        text = (
            f"The step from t={when:.6g} is too long for a term of the field in t, and may pass over a pulse."
        )
        warn_once(prior, f"{text} Shorten it, or leave step=None.", AccuracyWarning)
    elif not verified and (np.abs(solution.corrections).sum(-2) > _SUSPECT * sizes_of(solution)).any():
        pilot = fly(system, float(grid.times[-1]), _MOST_STEPS)
        if pilot is None or is_lost(solution, pilot):
            text = "These steps lose the solution: they are too long, or it outgrows the solver's range."
            warn_once(
                prior,
                f"{text} Leave step=None; for growth by many decades, model the logarithm.",
                AccuracyWarning,
            )
            return
    warn_beyond_edge(system, grid.times, solution.mean)


@np.errstate(all="ignore")
def why_unsolved(system: System, end: float) -> str | None:
    """A clause that says where the solution stops. None if it reaches the end."""
    flights = flown(system, end, _MOST_STEPS)
    member = next((k for k, flight in enumerate(flights) if flight.outcome != "done"), None)
    if member is None:
        return None
    flight = flights[member]
    t = float(flight.times[-1]) if len(flight.times) else system.t0
    if flight.outcome == "too long":
        return (
            f"the solution needs over {_MOST_STEPS:,} steps by t={t:.6g}; it oscillates fast, or chatters "
            "at a jump"
        )
    y = np.broadcast_to(flight.end, system.y0.shape).copy()
    slope = system.numeric_field()(t, y.ravel()).reshape(-1, len(flight.end))[member]
    if (state := _runaway(system, flight, t)) is not None:
        name = system.names[state] if system.names else f"y[{state}]"
        if abs(flight.end[state]) < 1e100:
            return f"the solution blows up near t={t:.6g}, where {name} grows without bound"
        return f"the solution blows up: {name} passes 1e100 by t={t:.6g}"
    for ahead in (end - system.t0) * 10.0 ** np.arange(-15, -2) if system.terms else ():
        if system.terms and (
            term := system.terms.undefined(t + ahead, y + ahead * np.nan_to_num(slope), (t, y))
        ):
            return f"the field's term {term} is not finite near t={t:.6g}"
    return (
        f"the solution cannot be followed past t={t:.6g}, where the field is not finite or changes too "
        "abruptly"
    )


def _runaway(system: System, flight: Flight, t: float) -> int | None:
    """A state that is far beyond its size of a moment ago."""
    if (np.abs(flight.end) >= 1e100).any():
        return int(np.abs(flight.end).argmax())
    earlier = fly(system, t - 1e-2 * (t - system.t0), _MOST_STEPS, rough=True)
    growth = np.abs(flight.end) / (np.inf if earlier is None else earlier.sizes)
    return int(growth.argmax()) if growth.max() > 3 else None
