"""What the command adds to any model: doses, inputs, and a choice of what is observed."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from fenrir_torch.events import Dose, Input
from fenrir_torch.io.model_files.file_prior import FilePrior
from fenrir_torch.likelihood import FenrirLikelihood
from fenrir_torch.prior import PhysicsPrior


class Selection(FenrirLikelihood):
    """Observes some of a model's observables and states. A matrix would spread an unused one's NaN."""

    picked: Sequence[int]
    count: int

    def observable(self, t: Tensor, y: Tensor) -> Tensor:  # type: ignore[override]
        seen = self.prior.observable(t, y).unbind(-1)
        if len(seen) != self.count:
            raise ValueError(f"the model has {self.count} observable_names but {len(seen)} observables")
        both = (*seen, *y.unbind(-1))
        return torch.stack([both[index] for index in self.picked], -1)


class _Dosed(PhysicsPrior):
    """Keeps the model's own doses. Each added amount is an attribute, so that a run can have its own."""

    _added: list[Dose]

    def scheduled_doses(self) -> Sequence[Dose]:
        added = (Dose(dose.time, quantity(self, dose.amount), dose.state) for dose in self._added)
        return [*super().scheduled_doses(), *added]

    def _also_described(self) -> dict[str, Any]:
        added = [[dose.time, dose.amount, dose.state] for dose in self._added]
        return getattr(super(), "_also_described", dict)() | {"added doses": added}


class _Driven(PhysicsPrior):
    """While the field runs, a parameter reads as its table's value at that time."""

    _tables: torch.nn.ModuleDict

    def vector_field(self, t: Tensor, y: Tensor) -> Tensor:
        return self._with_inputs(super().vector_field, t, y)

    def _with_inputs(self, function: Callable[[Tensor, Tensor], Tensor], t: Tensor, y: Tensor) -> Tensor:
        now = {key.removeprefix("of_"): table(t) for key, table in self._tables.items()}
        before = {name: vars(self)[name] for name in now}
        vars(self).update(now)
        try:
            return function(t, y)
        finally:
            vars(self).update(before)

    def _also_described(self) -> dict[str, Any]:
        tables = {key.removeprefix("of_"): table for key, table in self._tables.items()}
        return getattr(super(), "_also_described", dict)() | {"added inputs": tables}


class _DrivenObservable(_Driven):
    def observable(self, t: Tensor, y: Tensor) -> Tensor:
        return self._with_inputs(super().observable, t, y)


def quantity(prior: PhysicsPrior, name: str) -> Any:
    """By name, whether the model is a class or a file."""
    if isinstance(prior, FilePrior) and name in prior.schema.quantities:
        return prior[name]
    return getattr(prior, name)


def add_doses(prior: PhysicsPrior, doses: list[Dose]) -> None:
    """Each dose's amount is the name of one of the model's quantities."""
    _extend(prior, _Dosed)
    vars(prior)["_added"] = doses


def drive(prior: PhysicsPrior, name: str, table: Input) -> None:
    """Let a parameter that the model reads as a number follow a table."""
    if not isinstance(prior, _Driven):
        _extend(prior, _Driven if type(prior).observable is PhysicsPrior.observable else _DrivenObservable)
        prior._tables = torch.nn.ModuleDict()
    setattr(prior, name, table.values[0].item())  # what the initial value reads
    prior.get_submodule("_tables").add_module(f"of_{name}", table)


def own_class(prior: PhysicsPrior) -> type:
    """The model's class before anything was added to it."""
    kind = type(prior)
    while kind.__bases__[0] in (_Dosed, _Driven, _DrivenObservable):
        kind = kind.__bases__[1]
    return kind


def _extend(prior: PhysicsPrior, mixin: type[PhysicsPrior]) -> None:
    if not isinstance(prior, mixin):
        prior.__class__ = type(type(prior).__name__, (mixin, type(prior)), {})
