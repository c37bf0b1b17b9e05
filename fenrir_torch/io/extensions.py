"""What the command adds to any model: doses, inputs, and a choice of what is observed."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from fenrir_torch.events import Dose, Input, dose_times
from fenrir_torch.io.model_files.file_prior import FilePrior
from fenrir_torch.likelihood import FenrirLikelihood
from fenrir_torch.prior import PhysicsPrior
from fenrir_torch.quantities import as_quantity, read
from fenrir_torch.support.checks import as_float64
from fenrir_torch.support.trials import swapped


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


class Regimen(NamedTuple):
    """Doses of one state that take the place of a model's own."""

    times: list[float]
    amounts: list[float]
    state: int
    duration: float  # 0 is that of the pattern, if any
    pattern: int | None  # which of the model's own doses they are like
    reference: str | None  # the parameter that its amount is in proportion to, for which each amount stands
    lagged: bool  # its time is a lag after each


class _Additions:
    """Its methods stand in for those of one model, as attributes of that model. Its class stays as it is."""

    courses: Sequence[Regimen] | None = None

    def __init__(self, prior: PhysicsPrior) -> None:
        self.prior, self.doses, self.tables = prior, list[Dose](), torch.nn.ModuleDict()

    def scheduled_doses(self) -> Sequence[Dose]:
        """Each added amount is an attribute, so that a run can have its own."""
        own = type(self.prior).scheduled_doses(self.prior)
        own = own if self.courses is None else [self._following(course, own) for course in self.courses]
        return [*own, *map(self._read, self.doses)]

    def _following(self, course: Regimen, own: Sequence[Dose]) -> Dose:
        times, amounts = as_float64(course.times, "times"), as_float64(course.amounts, "amounts")
        if course.pattern is None:
            return Dose(times, amounts, course.state, course.duration or None)
        like = own[course.pattern]
        if course.reference is not None:
            share = read(as_quantity(like.amount, "a dose's amount")).reshape(())
            amounts = amounts * share / quantity(self.prior, course.reference)
        times = times + dose_times(like)[0] if course.lagged else times
        return Dose(times, amounts, course.state, course.duration or like.duration)

    def _read(self, dose: Dose) -> Dose:
        time, duration = dose.time, dose.duration and quantity(self.prior, dose.duration)
        if isinstance(time, dict):
            time = as_float64(quantity(self.prior, time["after"]), "a dose's time") + as_float64(
                time["by"], "by"
            )
        return Dose(time, quantity(self.prior, dose.amount), dose.state, duration)

    def vector_field(self, t: Tensor, y: Tensor) -> Tensor:
        return self._with_inputs(type(self.prior).vector_field, t, y)

    def observable(self, t: Tensor, y: Tensor) -> Tensor:
        return self._with_inputs(type(self.prior).observable, t, y)

    def _with_inputs(self, method: Callable[..., Tensor], t: Tensor, y: Tensor) -> Tensor:
        """While it runs, a parameter reads as its table's value at that time."""
        places = [(vars(self.prior), key.removeprefix("of_")) for key in self.tables]
        with swapped(places, [table(t) for table in self.tables.values()]):
            return method(self.prior, t, y)

    def described(self) -> dict[str, Any]:
        found: dict[str, Any] = getattr(type(self.prior), "__described__", lambda _: {})(self.prior)
        if self.doses:
            found["added doses"] = [
                [dose.time, dose.amount, dose.state, *[dose.duration] * bool(dose.duration)]
                for dose in self.doses
            ]
        if self.courses is not None:
            found["recorded doses"] = list(map(list, self.courses))
        if self.tables:
            found["added inputs"] = {key.removeprefix("of_"): table for key, table in self.tables.items()}
        return found | dict.fromkeys(("scheduled_doses", "vector_field", "observable"), ...)


def _additions(prior: PhysicsPrior, *methods: str) -> _Additions:
    additions: _Additions = vars(prior).setdefault("_additions", _Additions(prior))
    vars(prior).update(
        {name: getattr(additions, name) for name in methods}, __described__=additions.described
    )
    return additions


def quantity(prior: PhysicsPrior, name: str) -> Any:
    """By name, whether the model is a class or a file."""
    if isinstance(prior, FilePrior) and name in prior.schema.quantities:
        return prior[name]
    return getattr(prior, name)


def add_doses(prior: PhysicsPrior, doses: list[Dose]) -> None:
    """Each dose's amount is the name of one of the model's quantities."""
    _additions(prior, "scheduled_doses").doses = doses


def replace_doses(prior: PhysicsPrior, courses: Sequence[Regimen]) -> None:
    _additions(prior, "scheduled_doses").courses = courses


def has_recorded_doses(prior: PhysicsPrior) -> bool:
    return getattr(vars(prior).get("_additions"), "courses", None) is not None


def drive(prior: PhysicsPrior, name: str, table: Input) -> None:
    """Let a parameter that the model reads as a number follow a table."""
    tables = _additions(prior, "vector_field", "observable").tables
    tables[f"of_{name}"] = table
    setattr(prior, "_tables", tables)  # so that the solver finds them, and the state_dict has them  # noqa: B010
    setattr(prior, name, table.values[0].item())  # what the initial value reads
