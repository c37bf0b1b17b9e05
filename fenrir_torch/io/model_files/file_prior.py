"""The `PhysicsPrior` that a model file describes."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import torch
from torch import Tensor, nn

from fenrir_torch.events import Dose, Event, Input, SteadyState, with_states
from fenrir_torch.io.model_files.expressions import Step, nearest
from fenrir_torch.io.model_files.hoisting import hoisted
from fenrir_torch.io.model_files.operations import READ, Value, as_tensor, evaluate, stacked
from fenrir_torch.io.model_files.schema import (
    Assignments,
    Estimate,
    Formulas,
    Schema,
    Tabulated,
    check_estimable,
)
from fenrir_torch.parameters import Param
from fenrir_torch.prior import PhysicsPrior
from fenrir_torch.quantities import is_estimated, read


class FilePrior(PhysicsPrior):
    """Made by `load_model`. `prior["k"]` reads a parameter, and takes a number, a `Param` or an `Input`.

    `prior.k` is the same, unless a `PhysicsPrior` already has that attribute: `prior.step` stays the
    solver's step, beside a parameter `prior["step"]`.
    """

    def __init__(self, schema: Schema, shared: Mapping[str, Param] | None = None) -> None:
        super().__init__(t0=schema.t0, switches=schema.switches)
        self.schema = schema
        self.state_names = tuple(schema.states)
        self.observable_names = tuple(schema.observed) or None
        if schema.unwieldy:
            self._unwieldy = True
        if any(schema.changes):
            self.observable_changes = schema.changes
        if schema.noises:
            self.observable_noise = schema.noises
        taken = [
            name for name in schema.quantities if hasattr(self, name) or name.startswith(("fitted_", "_"))
        ]
        self._aside: dict[str, Any] = dict.fromkeys(taken)
        for name, quantity in schema.quantities.items():
            if isinstance(quantity, Estimate):
                self[name] = quantity.param() if shared is None else shared[name]
            else:
                self[name] = quantity.input() if isinstance(quantity, Tabulated) else quantity
        if schema.process_noise:
            self.process_noise = [x.param() if isinstance(x, Estimate) else x for x in schema.process_noise]
        if any(schema.relative):
            self.relative_process_noise = schema.relative

    @property
    def source_text(self) -> str:
        """The file's text, from which `parse_model` builds the model again."""
        return self.schema.text

    def __getitem__(self, name: str) -> Any:
        self._require_known(name)
        return read(self._aside[name]) if name in self._aside else getattr(self, name)

    def __setitem__(self, name: str, value: Any) -> None:
        self._require_known(name)
        if isinstance(value, Param):
            check_estimable(name)
        if isinstance(value, Input) and any(name in part.quantities for part in self.schema.constant_parts()):
            raise ValueError(f"{name} cannot vary in time, since an initial value or a dose depends on it")
        if name not in self._aside:
            setattr(self, name, value)
            return
        if isinstance(value, nn.Parameter):
            raise TypeError(f"to estimate {name}, pass a Param")
        self._aside[name] = value
        self._modules.pop(name, None)
        self._register(name)

    def __getattr__(self, name: str) -> Any:
        modules = self.__dict__.get("_modules", {})
        if name not in modules or name not in self.__dict__.get("_aside", ()):
            return super().__getattr__(name)
        # The solver's setting of this name is wanted, so look in a twin that lacks the parameter.
        twin = object.__new__(PhysicsPrior)
        vars(twin).update(self.__dict__, _modules={key: x for key, x in modules.items() if key != name})
        return getattr(twin, name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "y0" and value is not None:
            raise ValueError("a model file's initial values are set one by one: for a state x, prior['x0']")
        super().__setattr__(name, value)
        if name in self.__dict__.get("_aside", ()):
            self._register(name)

    def _register(self, name: str) -> None:
        """A submodule's key is its name in a result, so this one goes in under the parameter's own."""
        if isinstance(value := self._aside[name], nn.Module):
            self._modules[name] = value

    def __described__(self) -> dict[str, Any]:
        aside = {f"[{name}]": value for name, value in self._aside.items()}
        chosen = {"chosen to observe": self.schema.observed} if self.schema.chosen else {}
        return aside | chosen | {"schema": ..., "model file": self.source_text}

    def _require_known(self, name: str) -> None:
        if name not in self.schema.quantities:
            raise ValueError(
                f"the model has no parameter {name!r}{nearest(str(name), self.schema.quantities)}"
            )

    def is_estimated(self, name: str) -> bool:
        return isinstance(self._aside[name], Param) if name in self._aside else is_estimated(self, name)

    def vector_field(self, t: Tensor, y: Tensor) -> Tensor:
        return self._at(self.schema.slopes, t, y)

    def initial_value(self) -> Tensor:
        values = self._evaluate(self.schema.initial, {})
        # The states carry the batch, even of a parameter that only an observable reads.
        others = [x for name in self.schema.observables.quantities if isinstance(x := self[name], Tensor)]
        return stacked(values, others, next(self.parameters(), torch.empty(0)).device)

    def scheduled_doses(self) -> Sequence[Dose]:
        amounts = (as_tensor(x).unsqueeze(-1) for x in self._evaluate(self.schema.amounts, {}))
        own = [Dose(times, x, state) for (times, state), x in zip(self.schema.doses, amounts, strict=True)]
        for k, (shift, duration) in enumerate(self.schema.timings):
            if shift is not None:
                first = as_tensor(self._evaluate(shift, {})[0])
                own[k] = replace(own[k], time=first + first.new_tensor(own[k].time))
            if duration is not None:
                own[k] = replace(own[k], duration=self._evaluate(duration, {})[0])
        return [*own, *self.doses]

    def scheduled_events(self) -> Sequence[Event]:
        def event(when: Formulas | list[float], new: Assignments) -> Event:
            def holds(t: Tensor, y: Tensor) -> Tensor:
                return self._at(cast(Formulas, when), t, y)[..., 0] != 0

            def reset(t: Tensor, y: Tensor) -> Tensor:
                values = dict(zip(new.names, self._at(new.values, t, y).unbind(-1), strict=True))
                return with_states(y, values, self.schema.states, "an event's")

            return Event(when if isinstance(when, list) else holds, reset)

        return [event(*own) for own in self.schema.events]

    def starting_equilibrium(self) -> SteadyState | None:
        parts: list[Any] = [
            dict(zip(x.names, self._evaluate(x.values, {}), strict=True))
            for x in self.schema.steady_state or ()
        ]
        return SteadyState(*parts) if parts else None

    def derived_quantities(self) -> Mapping[str, Tensor]:
        """The definitions that depend on parameters alone, unless one of those has become an input."""
        constant = (own for own in self.schema.derived if not self._has_inputs(own.values))
        pairs = (zip(own.names, self._evaluate(own.values, {}), strict=True) for own in constant)
        return {name: as_tensor(value) for own in pairs for name, value in own}

    def _has_inputs(self, formulas: Formulas) -> bool:
        return any(isinstance(self[name], Input) for name in formulas.quantities)

    def observable_deviation(self, t: Tensor, y: Tensor) -> Tensor:
        return self._at(self.schema.deviations, t, y)

    def _y0_is_estimated(self) -> bool:
        names = self.schema.initial_names
        return all(state in names and self.is_estimated(names[state]) for state in self.schema.states)

    def _at(self, formulas: Formulas, t: Tensor, y: Tensor) -> Tensor:
        if not any(isinstance(module, Input) for module in self._modules.values()):
            constants, varying = hoisted(formulas, tuple(self.schema.states))
            return varying(t, y, *self._evaluate(constants, {}))
        states = y.unbind(-1)
        values = self._evaluate(formulas, {"t": t, **dict(zip(self.schema.states, states, strict=True))})
        return stacked(values, states[:1], y.device)

    def _evaluate(self, formulas: Formulas, values: dict[str, Value]) -> list[Value]:
        for name in formulas.quantities:
            if isinstance(quantity := self[name], Input):
                own = (*formulas.results, *(expression for _, expression in formulas.definitions))
                values[READ + name] = quantity  # type: ignore[assignment]
                if any(Step(name) in expression for expression in own):
                    values[name] = quantity(values["t"])
            else:
                values[name] = values[READ + name] = (
                    quantity if isinstance(quantity, Tensor) else float(quantity)
                )
        for name, expression in formulas.definitions:
            values[name] = evaluate(expression, values)
        return [evaluate(expression, values) for expression in formulas.results]


class ObservedFilePrior(FilePrior):
    """A class of its own, since a model that does not override `observable` takes a faster path."""

    def observable(self, t: Tensor, y: Tensor) -> Tensor:
        return self._at(self.schema.observables, t, y)
