"""Saying when a solution is not to be trusted, and why there is none."""

import numpy as np
from torch import Tensor, nn

from fenrir_torch.errors import AccuracyWarning, warn, warn_once
from fenrir_torch.problem import Grid
from fenrir_torch.problem.limit import REASONS, Flight
from fenrir_torch.problem.system import System
from fenrir_torch.stepping.glances import Glance
from fenrir_torch.stepping.pilot import flown, fly
from fenrir_torch.stepping.stepper import MISSED, is_lost, sizes_of
from fenrir_torch.support.arrays import Floats

_MOST_STEPS = 200_000
_GROWN = 1e6
_TINY = 1e-100
_SUSPECT = 0.01  # of a state's size: the sum of the filter's corrections, from which on a pilot is asked
_looks = Glance[None]()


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
def look_at(prior: nn.Module, system: System, grid: Grid, diffusion: Tensor, verified: bool) -> None:
    """Warn of what the likelihood's value would not show. It costs a solve, whenever the model has moved."""
    terms, y0 = system.terms, np.abs(system.y0.numpy(force=True)).ravel()
    if y0.min() < _TINY and _grows_from_nothing(system, y0, grid.times[-1] - system.t0):
        text = (
            f"A state grows from below {_TINY:g}, which is outside the solver's range; model its logarithm."
        )
        warn_once(prior, text, AccuracyWarning)
    if not verified or (terms and terms.continued):
        _looks(prior, system, grid, lambda: _look(prior, system, grid, diffusion, verified))


def _look(prior: nn.Module, system: System, grid: Grid, diffusion: Tensor, verified: bool) -> None:
    finite = np.isfinite((solution := system.solve(grid, diffusion.detach())).mean).all()
    if solution.paces is not None and (solution.paces > MISSED).any() and not verified:
        when = grid.times[np.argmax(solution.paces > MISSED)]
        text = (
            f"The step from t={when:.6g} is too long for a term of the field in t, and may pass over a pulse."
        )
        warn_once(prior, f"{text} Shorten it, or leave step=None.", AccuracyWarning)
    elif not verified and not (np.abs(solution.corrections).sum(-2) <= _SUSPECT * sizes_of(solution)).all():
        pilot = fly(system, float(grid.times[-1]), _MOST_STEPS)
        y0 = np.abs(system.y0.numpy(force=True)).reshape(-1, system.y0.shape[-1]).max(0)
        grows = pilot is not None and (pilot.largest > _GROWN * y0)[y0 > 0].any()
        # Otherwise a failure shows as inf, and a κ that the user chose is theirs to judge.
        matters = (grows or finite) if system.diffusion is None else (grows and finite)
        if matters and (pilot is None or not finite or is_lost(solution, pilot)):
            text = "These steps lose the solution: they are too long, or it outgrows the solver's range."
            warn_once(
                prior,
                f"{text} Leave step=None; for growth by many decades, model the logarithm.",
                AccuracyWarning,
            )
            return
    warn_beyond_edge(system, grid.times, solution.mean)


def _grows_from_nothing(system: System, y0: Floats, span: float) -> bool:
    if not (tiny := (y0 > 0) & (y0 < _TINY)).any():
        return False
    rates = system.numeric_field()(system.t0, y := system.y0.numpy(force=True).ravel())[tiny] / y[tiny] * span
    # A state that grows any faster is fed by another.
    return bool(((rates > 0.5 * np.log(_TINY**0.5 / y0[tiny])) & (rates < 1e6)).any())


@np.errstate(all="ignore")
def why_unsolved(system: System, end: float) -> str | None:
    """A clause that says where the solution stops. None if it reaches the end."""
    flights = flown(system, end, _MOST_STEPS)
    member = next((k for k, flight in enumerate(flights) if flight.outcome != "done"), None)
    if member is None:
        return None
    flight = flights[member]
    t = float(flight.times[-1]) if len(flight.times) else system.t0
    if flight.outcome in ("chatters", "restless"):
        return f"near t={t:.6g} " * (flight.outcome == "chatters") + REASONS[flight.outcome]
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
