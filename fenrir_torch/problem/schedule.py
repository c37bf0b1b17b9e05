"""What happens to a model at some times, or when its state triggers it, as functions of (t, y)."""

import copy
from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from fenrir_torch import events
from fenrir_torch.errors import StartError
from fenrir_torch.events import (
    Dose,
    Event,
    Input,
    SteadyState,
    checked_times,
    dose_jumps,
    dose_times,
    with_states,
)
from fenrir_torch.parameters import Param
from fenrir_torch.quantities import Quantities, read
from fenrir_torch.support.arrays import Field
from fenrir_torch.support.checks import as_float64, brief
from fenrir_torch.support.modes import differentiating, has_strangers


def _of(prior: Quantities, function: Field) -> Field:
    vars(function)["__self__"] = prior  # the tracer verifies once for each owner
    return function


def _infusions(prior: Quantities) -> Iterator[tuple[Dose, Tensor, Tensor]]:
    for dose in prior.scheduled_doses():
        if dose.duration is not None:
            yield dose, dose_times(dose), as_float64(read(dose.duration), "a dose's duration")


def infusion_times(prior: Quantities, t0: float) -> list[Tensor]:
    """When each begins and ends."""
    found = []
    for dose, times, duration in _infusions(prior):
        checked_times(dose, t0)
        if duration.numel() not in (1, len(times)) or not ((duration > 0) & duration.isfinite()).all():
            raise StartError(
                "a dose's duration must be positive, one for all its times or for each, got "
                f"{brief(duration)}"
            )
        found += [times, times + duration]
    return found


def with_infusions(prior: Quantities) -> Field:
    def field(t: Tensor, y: Tensor) -> Tensor:
        slope: Tensor = prior.vector_field(t, y)
        for dose, times, duration in _infusions(prior):
            rates = ((t >= times) & (t < times + duration)).double() / duration
            slope = slope + (rates.unsqueeze(-1) * dose_jumps(dose, y, prior.state_names)).sum(-2)
        return slope

    return _of(prior, field)


def _conditions(event: Event, t: Tensor, y: Tensor) -> list[Tensor]:
    if not callable(event.when):
        return list(t >= as_float64(read(event.when), "an event's time").reshape(-1))
    holds = event.when(t, y.clone())
    if not isinstance(holds, Tensor) or holds.dtype != torch.bool or holds.shape not in ((), y.shape[:-1]):
        raise ValueError(
            f"an event's when must give one truth value, as y[..., 0] < 0 does, got {brief(holds)}"
        )
    return [holds]


def _reset(event: Event, t: Tensor, y: Tensor, names: Any) -> Tensor:
    if not callable(event.set):
        values = {state: x(t, y.clone()) if callable(x) else x for state, x in event.set.items()}
        return with_states(y, values, names, "an event's")
    new = event.set(t, y.clone())
    if not isinstance(new, Tensor) or new.shape != y.shape:
        raise ValueError(f"an event's set must give a state of shape {tuple(y.shape)}, got {brief(new)}")
    return new


def with_events(prior: Quantities, field: Field, t0: float, doses: Collection[int]) -> Field:
    """The slopes, then each event's condition, and then each one's new state. These doses count as events."""

    def joined(t: Tensor, y: Tensor) -> Tensor:
        pairs = []
        for event in prior.scheduled_events():
            new = _reset(event, t, y, prior.state_names)
            pairs += [(holds, new) for holds in _conditions(event, t, y)]
        for dose in (dose for k, dose in enumerate(prior.scheduled_doses()) if k in doses):
            jumps = dose_jumps(dose, y, prior.state_names).unbind(-2)
            pairs += zip(t >= dose_times(dose).clamp(min=t0), (y + jump for jump in jumps), strict=True)
        conditions = [holds.double().expand(y.shape[:-1]).unsqueeze(-1) for holds, _ in pairs]
        return torch.cat([field(t, y.clone()), *conditions, *(new.expand(y.shape) for _, new in pairs)], -1)

    return _of(prior, joined)


def held_still(prior: Quantities, steady: SteadyState, t0: float) -> Field:
    """The field under the settings of the steady state, at t0 for ever."""
    twin = object.__new__(type(prior))
    vars(twin).update(
        {key: copy.copy(x) if isinstance(x, dict | set) else x for key, x in vars(prior).items()}
    )
    plain = prior.field is not None and type(prior).vector_field.__qualname__ == "PhysicsPrior.vector_field"  # type: ignore[attr-defined]
    if steady.settings and (plain or "vector_field" in vars(prior)):
        raise ValueError(
            "a steady state's settings are attributes of the model; define vector_field in a subclass"
        )
    for name, value in steady.settings.items():
        value = getattr(prior, value) if isinstance(value, str) else read(value)
        if hasattr(twin, "__setitem__"):  # a model file
            twin[name] = value
        elif not hasattr(prior, name):
            raise ValueError(f"the model has no attribute {name!r} to set for its steady state")
        else:
            number = as_float64(value, name)
            setattr(
                twin, name, (lambda _, x=number: x) if isinstance(getattr(prior, name), Input) else number
            )
    return _of(prior, lambda t, y: twin.vector_field(t.new_full((), t0), y) + 0 * y)


def after_settling(prior: Quantities, t0: float, y: Tensor) -> Tensor:
    """The state at t0, from that at the equilibrium."""
    values = {
        state: getattr(prior, x)
        if isinstance(x, str)
        else x(y.new_full((), t0), y)
        if callable(x) and not isinstance(x, Param)
        else x
        for state, x in prior.starting_equilibrium().set.items()
    }
    return with_states(y, values, prior.state_names, "a steady state's")


class Use(NamedTuple):
    """An `Input` that is read along time."""

    table: Input
    times: Tensor  # at which its rows are reached
    plain: bool  # it is read at t itself, and so has to cover the times


def uses_of(tables: list[Input], functions: list[Callable[..., Any]], t: Tensor, y: Tensor) -> list[Use]:
    """One that is read at a state has none, and one that is not seen to be read counts as read at t."""
    noted: list[tuple[Input, Tensor]] = []
    uses, token, wanted = [], events.calls.set(noted), torch.is_grad_enabled()
    try:
        with differentiating(torch.is_inference_mode_enabled()):
            time, state = (x.detach().clone().requires_grad_() for x in (t, y))
            for function in functions:
                function(given := time.clone(), state.clone())
                for table, x in noted:
                    if x is given:
                        uses.append(Use(table, table.times, True))
                    elif x.numel() == 1 and x.requires_grad:
                        rate, by_state = torch.autograd.grad(
                            x.sum(), [time, state], retain_graph=True, allow_unused=True
                        )
                        if by_state is None and rate:
                            times = t + (table.times - x.reshape(())) / rate
                            uses.append(
                                Use(
                                    table,
                                    times if wanted and has_strangers(x, [time]) else times.detach(),
                                    False,
                                )
                            )
                tables, noted[:] = [x for x in tables if all(x is not seen for seen, _ in noted)], []
    finally:
        events.calls.reset(token)
    return uses + [Use(table, table.times, True) for table in tables]
