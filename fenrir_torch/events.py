"""What an experiment does to a system from outside: doses, resets, and inputs given as tables."""

from collections.abc import Callable, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import Any, Literal, cast, get_args

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from fenrir_torch.parameters import Param
from fenrir_torch.quantities import Entries, Quantities, as_quantity, held, holds, read
from fenrir_torch.support.arrays import Floats, is_before
from fenrir_torch.support.checks import as_float64, as_times, brief
from fenrir_torch.support.lookups import Lookup
from fenrir_torch.support.modes import is_transformed

Interpolation = Literal["previous", "linear", "cubic"]


_SHORT = 16  # rows; a longer table is searched, unless it is estimated
_MOST_DENSE = 2000  # rows of a spline that keeps its matrix from values to slopes
calls: ContextVar["list[tuple[Input, Tensor]] | None"] = ContextVar("calls of inputs", default=None)


@dataclass(frozen=True, eq=False)
class Dose:
    """A jump of one state. An observation at its time sees the state after the jump.

    Args:
        time: one time or several, at or after t0. It may be a `Param`.
        amount: added at each time; one for all, or one for each. It may be a `Param`.
        state: its index, or its name in the model's `state_names`.
        duration: if given, each amount flows in evenly over so long. It may be a `Param`.
    """

    time: Any
    amount: Any
    state: int | str = 0
    duration: Any = None


@dataclass(frozen=True, eq=False)
class Event:
    """A reset of the state. An observation at its time sees the state after it.

    Args:
        when: a function of (t, y) that gives a truth value, and the event happens when that turns true.
            Or one time or several.
        set: a function of (t, y) that gives the new state. Or a dict from some states, by index or name,
            to their new values or to such functions.
    """

    when: Any
    set: Any


@dataclass(frozen=True, eq=False)
class SteadyState:
    """Start from the equilibrium that the model reaches from its initial value, with t held at t0.

    Args:
        settings: attributes that have other values until then, such as `{"stimulus": 0.0}`.
        set: states, by index or name, that are then set anew: to values, or to functions of (t, y).
    """

    settings: Mapping[str, Any] = field(default_factory=dict)
    set: Mapping[int | str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Settling(SteadyState):
    """The equilibrium of another `model` with the same states, whose time and events run on from t0."""

    model: Any = None


@dataclass(frozen=True, eq=False)
class Happenings:
    """What a model was given as arguments. It holds nothing that is estimated."""

    events: tuple[Event, ...] = ()
    steady_state: SteadyState | None = None

    @staticmethod
    def checked(events: Any, steady: Any) -> "Happenings":
        events = [events] if isinstance(events, Event) else list(events)
        if not all(isinstance(x, Event) and (callable(x.set) or isinstance(x.set, Mapping)) for x in events):
            raise TypeError(
                "events must be a list of Event(when, set), with a function or dict to set, got "
                f"{brief(events)}"
            )
        if not isinstance(steady, SteadyState | None):
            raise TypeError(f"steady_state must be a SteadyState, got {brief(steady)}")
        parts = [
            *(x for event in events for x in (event.when, event.set)),
            *(vars(steady).values() if steady else ()),
        ]
        if any(_is_estimate(list(x.values()) if isinstance(x, Mapping) else x) for x in parts):
            raise TypeError(
                "to estimate something of an event or steady state, make it an attribute of the "
                "model, and override scheduled_events or starting_equilibrium"
            )
        return Happenings(tuple(events), steady)


def _is_estimate(value: Any) -> bool:
    return isinstance(value, Param | torch.nn.Parameter) or holds(value, (Param, torch.nn.Parameter))


class Doses(Entries):
    """Holds what may be estimated, and reads back as a list of `Dose`."""

    def __init__(self, doses: Any) -> None:
        doses = [doses] if isinstance(doses, Dose) else doses
        if not isinstance(doses, list | tuple) or not all(isinstance(dose, Dose) for dose in doses):
            raise TypeError(f"doses must be a list of Dose(time, amount, state), got {brief(doses)}")
        super().__init__([dose.amount for dose in doses], "doses")
        self._plans = [replace(dose, amount=None) for dose in doses]
        for key, dose in zip(self._keys, doses, strict=True):
            for name in (name for name in ("time", "duration") if _is_estimate(getattr(dose, name))):
                setattr(self, f"{key}, {name}", getattr(dose, name))
                self._plans[int(key)] = replace(self._plans[int(key)], **{name: ...})  # type: ignore[arg-type]

    def _with(self, get: Callable[[Any, str], Any]) -> list[Dose]:
        return [
            replace(
                plan,
                amount=get(self, key),
                **{
                    name: get(self, f"{key}, {name}")
                    for name in ("time", "duration")
                    if getattr(plan, name) is ...
                },
            )
            for plan, key in zip(self._plans, self._keys, strict=True)
        ]

    @property
    def value(self) -> Any:
        return self._with(getattr)

    def __described__(self) -> dict[str, Any]:
        def plain(value: Any) -> Any:
            if isinstance(value, torch.nn.Module | torch.nn.Parameter):
                return value
            times = as_times(value, "a dose's time")
            return times.tolist() if np.ndim(value) else times.item()

        doses = self._with(held)
        when = [[plain(x.time), x.state, *(() if x.duration is None else [plain(x.duration)])] for x in doses]
        return {"doses": [dose.amount for dose in doses], "when": when}


def state_index(state: Any, d: int, names: Sequence[str] | None, whose: str) -> int:
    index = list(names).index(str(state)) if names and state in names else state
    if not isinstance(index, int | np.integer) or not -d <= index < d:
        known = f" or one of {', '.join(names)}" if names else ""
        raise ValueError(f"{whose} state must be an index below {d}{known}, got {state!r}")
    return int(index) % d


def with_states(y: Tensor, values: Mapping[Any, Any], names: Sequence[str] | None, whose: str) -> Tensor:
    """`y`, with some states replaced."""
    states = list(y.unbind(-1))
    for state, value in values.items():
        states[state_index(state, len(states), names, whose)] = as_float64(read(value), f"{whose} value").to(
            y.device
        )
    return torch.stack(torch.broadcast_tensors(*states), -1)


def dose_times(dose: Dose) -> Tensor:
    return as_float64(read(dose.time), "a dose's time").reshape(-1)


def all_dose_times(doses: Sequence[Dose]) -> np.ndarray:
    return np.concatenate([[], *(dose_times(dose).numpy(force=True) for dose in doses)])


def dose_jumps(dose: Dose, y0: Tensor, names: Sequence[str] | None) -> Tensor:
    """Of the state, at each of its times: (..., times, d). It looks at no value, so that it can be traced."""
    count, d, amount = len(dose_times(dose)), y0.shape[-1], read(as_quantity(dose.amount, "a dose's amount"))
    state = state_index(dose.state, d, names, "a dose's")
    amount = (
        amount.unsqueeze(-1)
        if amount.ndim == 0 or as_float64(read(dose.time), "a dose's time").ndim == 0
        else amount
    )
    if amount.shape[-1] not in (1, count):
        raise ValueError(
            f"a dose has {count} times, so it needs 1 or {count} amounts, got {amount.shape[-1]}"
        )
    return pad(amount.to(y0.device).expand(*amount.shape[:-1], count).unsqueeze(-1), (state, d - 1 - state))


def checked_times(dose: Dose, t0: float) -> Floats:
    """An estimated time before t0 counts as t0."""
    times = as_times(given := read(dose.time), "a dose's time")
    if is_before(times, t0).any() and not as_float64(given, "a dose's time").requires_grad:
        raise ValueError(f"a dose is at time {times.min():g}, before t0={t0:g}; pass an earlier t0")
    return np.where(is_before(times, t0), t0, times)


def dose_table(
    doses: Sequence[Dose], t0: float, y0: Tensor, names: Sequence[str] | None
) -> tuple[Floats, Tensor]:
    """All the times (K,), and the jumps of the state at them (..., K, d)."""
    times, jumps = (
        [checked_times(dose, t0) for dose in doses],
        [dose_jumps(dose, y0, names) for dose in doses],
    )
    batch = np.broadcast_shapes(*(jump.shape[:-2] for jump in jumps))
    return np.concatenate(times), torch.cat([jump.expand(*batch, -1, -1) for jump in jumps], -2)


class Input(Quantities):
    """A function of time given as a table. Assign it to the model, and call it in the field: `self.feed(t)`.

    The solver restarts at each of the times. The table must cover the times that are solved for, except
    that "previous" holds its last value. It may also be called with a delay, `self.feed(t - self.delay)`,
    or with a state; beyond its ends it then holds its first or last value.

    Args:
        times: increasing.
        values: one for each time; fixed, or a `Param`.
        interpolation: "previous" (steps), "linear", or "cubic" (a not-a-knot spline).
    """

    def __init__(self, times: Any, values: Any, *, interpolation: Interpolation) -> None:
        super().__init__()
        if interpolation not in get_args(Interpolation):
            raise ValueError(
                f"interpolation must be 'previous', 'linear' or 'cubic', got {brief(interpolation)}"
            )
        knots, quantity = as_times(times, "times"), as_quantity(values, "values")
        if len(knots) < 2 - (interpolation == "previous") or (np.diff(knots) <= 0).any():
            raise ValueError(f"an Input needs two or more increasing times, got {brief(knots)}")
        if read(quantity).shape != knots.shape or not read(quantity).isfinite().all():
            raise ValueError(
                f"an Input needs {len(knots)} finite values, one for each time, got {brief(read(quantity))}"
            )
        self.interpolation = interpolation
        self.times: Tensor = torch.from_numpy(knots.copy())
        self.values: Any = quantity
        if interpolation == "cubic" and (len(knots) <= _MOST_DENSE or not self._is_fixed()):
            from scipy.interpolate import CubicSpline

            self.to_slopes: Tensor = torch.from_numpy(CubicSpline(knots, np.eye(len(knots)))(knots, 1))

    def _is_fixed(self) -> bool:
        values = held(self, "values")
        return isinstance(values, Tensor) and not values.requires_grad and not is_transformed(values)

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        if "to_slopes" not in self._buffers:
            state_dict.pop(prefix + "to_slopes", None)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def _lookup(self) -> Lookup:
        """Made anew when the table is replaced or written to."""
        now = [(x, 0 if x.is_inference() else x._version) for x in (self.times, self.values)]
        then, found = vars(self).get("_looked_up", ([], None))
        if found is None or any(a[0] is not b[0] or a[1] != b[1] for a, b in zip(now, then, strict=True)):
            vars(self)["_looked_up"] = now, (found := Lookup(self._pieces().numpy(force=True)))
        return cast(Lookup, found)

    def forward(self, t: Tensor) -> Tensor:
        if (noted := calls.get()) is not None:
            noted.append((self, t))
        if len(self.times) > _SHORT and self._is_fixed():
            start, value, *rest = self._lookup().row(t)
        else:
            pieces = self._pieces()
            started = (t.unsqueeze(-1) >= self.times[1 : len(pieces)]).to(pieces.dtype)
            start, value, *rest = ((pad(started, (1, 0), value=1.0) - pad(started, (0, 1))) @ pieces).unbind(
                -1
            )
        first, last = self.times[0], self.times[-1]
        t = torch.where(t < first, first, torch.where(t > last, last, t)) if rest else t
        for coefficient in rest:
            value = value * (t - start) + coefficient
        return value

    def _pieces(self) -> Tensor:
        """For each piece, its start and its polynomial's coefficients from the highest down."""
        times, values = self.times, self.values
        if self.interpolation == "previous":
            return torch.stack([times, values], -1)
        gaps = times.diff()
        chords = values.diff() / gaps
        if self.interpolation == "linear":
            return torch.stack([times[:-1], chords, values[:-1]], -1)
        if "to_slopes" in self._buffers:
            slopes = self.to_slopes @ values
        else:
            from scipy.interpolate import CubicSpline

            slopes = values.new_tensor(
                CubicSpline(times.numpy(force=True), values.numpy())(times.numpy(force=True), 1)
            )
        left, right = slopes[:-1], slopes[1:]
        cubic, square = (left + right - 2 * chords) / gaps**2, (3 * chords - 2 * left - right) / gaps
        return torch.stack([times[:-1], cubic, square, left, values[:-1]], -1)

    def require_cover(self, first: float, last: float) -> None:
        start, end = self.times[0].item(), self.times[-1].item()
        short = self.interpolation != "previous" and is_before(np.array([end]), last).any()
        if short or is_before(np.array([first]), start).any():
            raise ValueError(
                f"an Input is tabulated from t={start:g} to {end:g}, but the model runs from {first:g} to "
                f"{last:g}; add rows that say what the input is there"
            )
