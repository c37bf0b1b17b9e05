"""The doses in a table's dosing records, given to a model in place of its own."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any

import torch
from torch import Tensor

from fenrir_torch.errors import DataWarning, warn
from fenrir_torch.events import Dose, dose_times, state_index
from fenrir_torch.io import extensions
from fenrir_torch.io.extensions import Regimen
from fenrir_torch.io.model_files.expressions import nearest
from fenrir_torch.io.model_files.file_prior import FilePrior
from fenrir_torch.io.settings import attributes
from fenrir_torch.io.settings.observations import Dataset
from fenrir_torch.io.tables import Given
from fenrir_torch.prior import PhysicsPrior
from fenrir_torch.problem.start import initial_value
from fenrir_torch.quantities import as_quantity, read
from fenrir_torch.support.shell import override

_AMOUNTS = ("amt", "dose", "amount")


def _own_doses(prior: PhysicsPrior) -> Sequence[Dose]:
    return type(prior).scheduled_doses(prior)


def _amount(dose: Dose) -> Tensor:
    amount: Tensor = read(as_quantity(dose.amount, "a dose's amount"))
    return amount


class Recorded:
    """How a model takes the records. Its own dose of a state lends them its lag, duration and fraction."""

    def __init__(self, prior: PhysicsPrior, states: Sequence[str], data: Dataset, setting: Any) -> None:
        own, doses = _own_doses(prior), [x for run in data.runs.values() or [data] for x in run.doses]
        dosed = [state_index(dose.state, len(states), states, "a dose's") for dose in own]
        places = sorted({dose.compartment for dose in doses})
        self._states = _states(places, states, sorted(set(dosed)), setting)
        self._patterns = {
            state: _pattern(prior, [k for k, x in enumerate(dosed) if x == state], states[state])
            for state in set(self._states.values())
        }
        for state in self._patterns:
            if start := initial_value(prior)[..., state].max().item():
                if any(start == dose.amount for dose in doses):
                    raise ValueError(
                        f"{states[state]} starts at {start:g}, and the records give that dose too, "
                        "so it would count twice; let it start at 0 in the model"
                    )
                warn(f"{states[state]} does not start at 0, and the records' doses add to that.", DataWarning)

    def give(self, prior: PhysicsPrior, doses: Sequence[Given]) -> None:
        def kind(dose: Given) -> tuple[int, float]:
            return self._states[dose.compartment], dose.duration

        courses = []
        for (state, duration), alike in groupby(sorted(doses, key=kind), kind):
            times, amounts, *_ = map(list, zip(*alike, strict=True))
            courses.append(Regimen(times, amounts, state, duration, *self._patterns[state]))
        extensions.replace_doses(prior, courses)


def _states(
    places: Sequence[str], states: Sequence[str], dosed: Sequence[int], setting: Any
) -> dict[str, int]:
    """For each compartment as the records write it, its state."""
    if setting is not None:
        named = (
            {str(k): x for k, x in setting.items()}
            if isinstance(setting, dict)
            else dict.fromkeys(places, setting)
        )
        for name in (name for name in named.values() if name not in states):
            raise ValueError(f"dose_state names {name!r}, which is not a state{nearest(str(name), states)}")
        if set(places) <= set(named):
            return {place: states.index(named[place]) for place in places}
    elif all(place in states for place in places):
        return {place: states.index(place) for place in places}
    elif len(states) == 1 or len(places) == len(dosed) == 1:
        return dict.fromkeys(places, dosed[0] if dosed else 0)
    if len(places) == 1:
        choices = " or ".join(override("dose_state", name) for name in states[:6])
        raise ValueError(f"say which state the doses in the data go to: {choices}")
    guess = {x: states[int(x) - 1 if x.isdigit() and 0 < int(x) <= len(states) else 0] for x in places}
    raise ValueError(
        f"the doses in the data go to the compartments {', '.join(map(repr, places))}; "
        f"say which of the states {', '.join(states)} those are, as in {override('dose_state', guess)}"
    )


def _pattern(prior: PhysicsPrior, own: Sequence[int], state: str) -> tuple[int | None, str | None, bool]:
    """See `Regimen`, given the model's own doses of a state."""
    doses, schema = (
        [_own_doses(prior)[k] for k in own],
        prior.schema if isinstance(prior, FilePrior) else None,
    )
    written = [k for k in own if schema and k < len(schema.doses)]
    lagged = any(dose_times(x).requires_grad for x in doses) or any(
        schema and schema.timings[k][0] for k in written
    )
    derived = any(_amount(x).requires_grad for x in doses) or any(
        schema
        and (len(steps := schema.amounts.results[k]) > 1 or steps[0].name in dict(schema.amounts.definitions))
        for k in written
    )
    reference = _reference(prior, own[0]) if len(own) == 1 else None
    if (derived and reference is None) or (
        len(own) > 1 and (lagged or any(x.duration is not None for x in doses))
    ):
        raise ValueError(
            f"the data's doses cannot take the place of the model's doses of {state}; give the model "
            "one dose of it, whose amount is in proportion to a fixed parameter called AMT, as in F*AMT"
        )
    return own[0] if len(own) == 1 else None, reference, lagged


def _reference(prior: PhysicsPrior, index: int) -> str | None:
    """The fixed parameter that a dose's amount is in proportion to."""
    for name in (name for name in attributes.names(prior) if name.casefold() in _AMOUNTS):
        value = extensions.quantity(prior, name)
        if isinstance(value, int | float) and value:
            once = _amount(_own_doses(prior)[index])
            attributes.put(prior, name, 2 * value)
            twice = _amount(_own_doses(prior)[index])
            attributes.put(prior, name, value)
            if once.numel() == 1 and once.any() and torch.allclose(twice, 2 * once, atol=0):
                return name
    return None
