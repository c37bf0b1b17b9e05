"""A problem's tables, checked against each other and its model, in one form for both versions."""

import math
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeVar

from fenrir_torch.io.model_files.expressions import Expression, nearest, variables
from fenrir_torch.io.petab import parameters
from fenrir_torch.io.petab.index import read_index
from fenrir_torch.io.petab.sheets import Entry, read_sheet
from fenrir_torch.io.sbml.mathematics import TIME, named, number, substituted
from fenrir_torch.io.sbml.network import internal
from fenrir_torch.io.sbml.reading import read_network

T = TypeVar("T")
Changes = dict[str, Expression]
Periods = list[tuple[float, Changes]]  # by time; −inf is a pre-equilibration
Fetch = Callable[[str], tuple[str, str]]  # from a path as written, to its text and its name in messages
_OVERRIDES = ("observableParameters", "noiseParameters")
_TRANSFORMED = {"lin": 0.0, "log": 1.0, "log10": math.log(10)}


class Observable(NamedTuple):
    formula: Expression
    noise: Expression
    placeholders: tuple[list[str], list[str]]  # in the two
    logarithm: float  # of the base on whose scale the noise is; 0 for none
    laplace: bool


class Measured(NamedTuple):
    entry: Entry
    observable: str
    time: float
    value: float
    overrides: tuple[tuple[Expression, ...], ...]  # of the observable's placeholders, and of the noise's


def _found(entry: Entry, column: str, among: Mapping[str, T], kind: str) -> T:
    if (name := entry.text(column)) not in among:
        raise entry.error(column, f"there is no {kind} {name[:50]!r}{nearest(name, among)}")
    return among[name]


class PetabStudy:
    def __init__(self, path: str, fetch: Fetch) -> None:
        self._index, self._fetch = read_index(*fetch(path)), fetch
        self.version, self.network = self._index.version, read_network(*fetch(self._index.model))
        rows = self._rows("mapping", ["petabEntityId"], ["modelEntityId"])
        self._aliases = {
            internal(x.identifier("petabEntityId")): internal(x.text("modelEntityId"))
            for x in rows
            if x.text("modelEntityId")
        }
        listed = self._by_id("parameter", "parameterId", ["estimate"], parameters.COLUMNS.split())
        self.parameters = {
            self._name(name): parameters.read_parameter(x, self.version) for name, x in listed.items()
        }
        for name, own in self.parameters.items():
            if name in self.network.species or name in self.network.assigned or name in self.network.laws:
                raise own.entry.error(
                    "parameterId",
                    f"{name} is a species or has a rule in the model, so it cannot be listed here",
                )
        self._conditions = self._wide_conditions() if self.version == 1 else self._long_conditions()
        columns = [
            "observableTransformation",
            "noiseDistribution",
            "observablePlaceholders",
            "noisePlaceholders",
        ]
        self._observed = self._by_id(
            "observable", "observableId", ["observableFormula", "noiseFormula"], columns
        )
        self.observables = {name: self._observable(name, entry) for name, entry in self._observed.items()}
        self._require_targets_known()
        self.experiments = self._listed_experiments() if self.version == 2 else {}
        self.measurements: dict[str, list[Measured]] = {}  # by experiment
        required = ["observableId", "measurement", "time", *["simulationConditionId"] * (self.version == 1)]
        self.entries = list(
            self._rows("measurement", required, ["preequilibrationConditionId", "experimentId", *_OVERRIDES])
        )
        self._parsed: dict[tuple[str, str, str], tuple[Expression, ...]] = {}
        for entry in self.entries:
            self._measure(entry)
        if not self.measurements:
            raise ValueError(f"{fetch(path)[1]} has no measurements")

    def _rows(self, kind: str, required: Sequence[str], optional: Sequence[str] = ()) -> Iterator[Entry]:
        for path in self._index.tables[kind]:
            yield from read_sheet(*self._fetch(path), required, optional)

    def _by_id(
        self, kind: str, column: str, required: Sequence[str], optional: Sequence[str] = ()
    ) -> dict[str, Entry]:
        found: dict[str, Entry] = {}
        for entry in self._rows(kind, [column, *required], optional):
            if (first := found.setdefault(entry.identifier(column), entry)) is not entry:
                raise entry.error(column, f"{entry.text(column)!r} is also in row {first.line}")
        return found

    def _name(self, identifier: str) -> str:
        return self._aliases.get(internal(identifier), internal(identifier))

    def _checked(
        self, entry: Entry, column: str, expression: Expression, more: Collection[str] = ()
    ) -> Expression:
        known = self.parameters, self.network.values, self.network.laws, more, ["t"]

        def resolved(name: str) -> Expression:
            if any(self._aliases.get(name, name) in own for own in known):
                return named(self._aliases.get(name, name))
            if name in ("t_", "pi"):
                return number(math.pi) if name == "pi" else TIME
            hint = nearest(name, (x for own in known for x in own))
            raise entry.error(
                column, f"{name[:50]!r} is neither in the model nor in the parameter table{hint}"
            )

        return substituted(expression, resolved)

    def _change(self, into: Changes, entry: Entry, identifier: str, columns: tuple[str, str]) -> None:
        name = self._name(identifier)
        for wrong, why in (
            (name in into, "is set twice"),
            (name in self.parameters, "is in the parameter table, so no condition may set it"),
            (
                name in self.network.assigned or name in self.network.laws,
                "has a rule, so no condition may set it",
            ),
        ):
            if wrong:
                raise entry.error(columns[0], f"{identifier} {why}")
        into[name] = self._checked(entry, columns[1], entry.formula(columns[1]))
        self._targets.setdefault(name, (entry, columns[0]))

    def _wide_conditions(self) -> dict[str, Changes]:
        found: dict[str, Changes] = {}
        self._targets: dict[str, tuple[Entry, str]] = {}
        for name, entry in self._by_id("condition", "conditionId", [], ["conditionName"]).items():
            found[name] = {}
            for column in (
                x for x in entry.cells if x not in ("conditionId", "conditionName") and entry.text(x)
            ):
                self._change(found[name], entry, column, (column, column))
        return found

    def _long_conditions(self) -> dict[str, Changes]:
        found: dict[str, Changes] = {}
        self._targets = {}
        for entry in self._rows("condition", ["conditionId", "targetId", "targetValue"]):
            changes = found.setdefault(entry.identifier("conditionId"), {})
            self._change(changes, entry, entry.identifier("targetId"), ("targetId", "targetValue"))
        return found

    def _listed_experiments(self) -> dict[str, Periods]:
        found: dict[str, dict[float, Changes]] = {}
        for entry in self._rows("experiment", ["experimentId", "time", "conditionId"]):
            if (time := entry.number("time")) == math.inf:
                raise entry.error("time", "a period begins at a finite time, or at -inf")
            changes = found.setdefault(entry.identifier("experimentId"), {}).setdefault(time, {})
            more = (
                _found(entry, "conditionId", self._conditions, "condition")
                if entry.text("conditionId")
                else {}
            )
            for name in sorted(changes.keys() & more.keys()):
                raise entry.error("conditionId", f"another condition sets {name} at the same time")
            changes |= more
        return {name: sorted(own.items()) for name, own in found.items()}

    def _observable(self, name: str, entry: Entry) -> Observable:
        formulas = [entry.formula(f"{kind}Formula") for kind in ("observable", "noise")]
        places = []
        for kind in ("observable", "noise"):
            numbered = (
                re.fullmatch(rf"{kind}Parameter(\d{{1,3}})_{name}_?", x)
                for own in formulas
                for x in variables(own)
            )
            count = max((int(found[1]) for found in numbered if found), default=0)
            implied = [f"{kind}Parameter{k + 1}_{name}" for k in range(count)]
            places.append(
                [*map(internal, implied if self.version == 1 else entry.parts(f"{kind}Placeholders"))]
            )
        more = [*places[0], *self._targets]
        formula = self._checked(entry, "observableFormula", formulas[0], more)
        noise = self._checked(entry, "noiseFormula", formulas[1], [*more, *places[1], internal(name)])
        if self.version == 2 or internal(name) not in self.network.values:
            noise = substituted(noise, {internal(name): formula}.get)
        kinds = ["normal", "laplace", *["log-normal", "log-laplace", "log10-normal"] * (self.version - 1)]
        scale, _, density = entry.choice("noiseDistribution", kinds).rpartition("-")
        logarithm = _TRANSFORMED[scale or entry.choice("observableTransformation", [*_TRANSFORMED])]
        return Observable(formula, noise, (places[0], places[1]), logarithm, density == "laplace")

    def _experiment(self, entry: Entry) -> str:
        if self.version == 2:
            if name := entry.text("experimentId"):
                _found(entry, "experimentId", self.experiments, "experiment")
            self.experiments.setdefault(name := name or "(default)", [(0.0, {})])
            return name
        periods = [(0.0, _found(entry, "simulationConditionId", self._conditions, "condition"))]
        name = entry.text("simulationConditionId")
        if before := entry.text("preequilibrationConditionId"):
            periods.insert(
                0, (-math.inf, _found(entry, "preequilibrationConditionId", self._conditions, "condition"))
            )
        self.experiments[name := name + f" after {before}" * bool(before)] = periods
        return name

    def _overrides(self, entry: Entry, column: str, places: list[str]) -> tuple[Expression, ...]:
        if (key := (entry.text("observableId"), column, entry.text(column))) not in self._parsed:
            given = entry.formulas(column)
            if len(given) != len(places):
                raise entry.error(
                    column, f"{key[0]} has {len(places)} placeholder(s), but this gives {len(given)}"
                )
            self._parsed[key] = tuple(self._checked(entry, column, own) for own in given)
        return self._parsed[key]

    def _measure(self, entry: Entry) -> None:
        observable, name = (
            _found(entry, "observableId", self.observables, "observable"),
            self._experiment(entry),
        )
        time, value = entry.number("time"), entry.number("measurement")
        if time < (start := start_of(self.experiments[name])):
            raise entry.error("time", f"this is before the experiment starts, at {start:g}")
        if not math.isfinite(value) or (observable.logarithm and value <= 0):
            raise entry.error(
                "measurement", f"it must be finite, and positive on a logarithmic scale; got {value:g}"
            )
        overrides = tuple(
            self._overrides(entry, *pair) for pair in zip(_OVERRIDES, observable.placeholders, strict=True)
        )
        self.measurements.setdefault(name, []).append(
            Measured(entry, entry.text("observableId"), time, value, overrides)
        )

    def _require_targets_known(self) -> None:
        used = {x for own in self.observables.values() for part in own[:2] for x in variables(part)}
        for name, (entry, column) in self._targets.items():
            if name not in self.network.values and name not in used:
                raise entry.error(
                    column, f"the model has no {name[:50]!r}{nearest(name, self.network.values)}"
                )


def start_of(periods: Periods) -> float:
    return next((time for time, _ in periods if time > -math.inf), 0.0)
