"""The `PhysicsPrior` that a model file describes."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from fenrir_torch.events import Dose, Input
from fenrir_torch.io.model_files.expressions import nearest
from fenrir_torch.io.model_files.operations import Value, as_tensor, evaluate
from fenrir_torch.io.model_files.schema import Estimate, Formulas, Schema, Tabulated, check_estimable
from fenrir_torch.parameters import Param
from fenrir_torch.prior import PhysicsPrior
from fenrir_torch.quantities import is_estimated, read


class FilePrior(PhysicsPrior):
    """Made by `load_model`. `prior["k"]` reads a parameter, and takes a number, a `Param` or an `Input`.

    `prior.k` is the same, unless a `PhysicsPrior` already has that attribute: `prior.step` stays the
    solver's step, beside a parameter `prior["step"]`.
    """

    def __init__(self, schema: Schema) -> None:
        super().__init__(t0=schema.t0, switches=schema.switches)
        self.schema = schema
        self.state_names = tuple(schema.states)
        self.observable_names = tuple(schema.observed) or None
        taken = [name for name in schema.quantities if hasattr(self, name) or name.startswith("fitted_")]
        self._aside: dict[str, Any] = dict.fromkeys(taken)
        for name, quantity in schema.quantities.items():
            if isinstance(quantity, Estimate):
                self[name] = quantity.param()
            else:
                self[name] = quantity.input() if isinstance(quantity, Tabulated) else quantity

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
        if (
            isinstance(value, Input)
            and name in self.schema.initial.quantities + self.schema.amounts.quantities
        ):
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
        return aside | {"schema": ..., "model file": self.source_text}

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
        return _stacked(values, others, next(self.parameters(), torch.empty(0)).device)

    def scheduled_doses(self) -> Sequence[Dose]:
        amounts = (as_tensor(x).unsqueeze(-1) for x in self._evaluate(self.schema.amounts, {}))
        own = [Dose(times, x, state) for (times, state), x in zip(self.schema.doses, amounts, strict=True)]
        return [*own, *self.doses]

    def _y0_is_estimated(self) -> bool:
        names = self.schema.initial_names
        return all(state in names and self.is_estimated(names[state]) for state in self.schema.states)

    def _at(self, formulas: Formulas, t: Tensor, y: Tensor) -> Tensor:
        states = y.unbind(-1)
        values = self._evaluate(formulas, {"t": t, **dict(zip(self.schema.states, states, strict=True))})
        return _stacked(values, states[:1], y.device)

    def _evaluate(self, formulas: Formulas, values: dict[str, Value]) -> list[Value]:
        for name in formulas.quantities:
            quantity = self[name]
            if isinstance(quantity, Input):
                quantity = quantity(values["t"])
            values[name] = quantity if isinstance(quantity, Tensor) else float(quantity)
        for name, expression in formulas.definitions:
            values[name] = evaluate(expression, values)
        return [evaluate(expression, values) for expression in formulas.results]


class ObservedFilePrior(FilePrior):
    """A class of its own, since a model that does not override `observable` takes a faster path."""

    def observable(self, t: Tensor, y: Tensor) -> Tensor:
        return self._at(self.schema.observables, t, y)


def _stacked(values: list[Value], shapes: Sequence[Tensor], device: torch.device) -> Tensor:
    tensors = torch.broadcast_tensors(*(as_tensor(value, device) for value in values), *shapes)
    return torch.stack(tensors[: len(values)], -1)
