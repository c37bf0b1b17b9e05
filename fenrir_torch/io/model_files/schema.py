"""What a model file may say, checked and turned into plain data."""

import graphlib
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from fenrir_torch.events import Input
from fenrir_torch.io.model_files.expressions import NAME, Expression, Step, nearest, parse, plain, variables
from fenrir_torch.io.model_files.outline import Item, read_outline
from fenrir_torch.parameters import Param

MAX_STATES = 100
MAX_DOSES = 10_000
MAX_INPUT_ROWS = 2000

_SECTIONS = "name equations initial parameters definitions observed doses switches inputs t0"
_DERIVATIVES = {
    rf"({NAME}) ?'": 1,
    rf"d({NAME}) ?/ ?dt": 1,
    rf"({NAME}) ?(?:''|\")": 2,
    rf"d(?:\^?2|²) ?({NAME}) ?/ ?dt(?:\^?2|²)": 2,
}
_FITTED_BY_NAME = ("diffusion", "noise_var")  # the fit gives estimates with these names another role


class Estimate(NamedTuple):
    start: float | None  # None is for the data to decide
    lower: float = -math.inf
    upper: float = math.inf

    def param(self, guess: float = 1.0) -> Param:
        start = guess if self.start is None else self.start
        if self.start is None and not self.lower < start < self.upper:
            margin = min(max(1.0, 1e-3 * abs(start)), (self.upper - self.lower) / 2)
            start = self.lower + margin if start <= self.lower else self.upper - margin
        return Param(start, self.lower, self.upper)


class Tabulated(NamedTuple):
    times: list[float]
    values: list[float]
    interpolation: Any

    def input(self) -> Input:
        return Input(self.times, self.values, interpolation=self.interpolation)


class Formulas(NamedTuple):
    """Results that are wanted together, with the quantities and definitions that they need, in order."""

    results: tuple[Expression, ...] = ()
    quantities: tuple[str, ...] = ()
    definitions: tuple[tuple[str, Expression], ...] = ()


@dataclass
class Schema:
    text: str
    name: str = ""
    t0: float | None = None
    states: list[str] = field(default_factory=list)
    quantities: dict[str, float | Estimate | Tabulated] = field(default_factory=dict)
    initial_names: dict[str, str] = field(default_factory=dict)  # for states that start at one quantity
    observed: list[str] = field(default_factory=list)
    observed_states: dict[str, str] = field(default_factory=dict)  # for those that are a state as it is
    doses: list[tuple[list[float], str]] = field(default_factory=list)  # times and state
    switches: list[float] = field(default_factory=list)
    slopes: Formulas = field(default_factory=Formulas)
    initial: Formulas = field(default_factory=Formulas)
    observables: Formulas = field(default_factory=Formulas)
    amounts: Formulas = field(default_factory=Formulas)


def read_schema(text: str, source: str) -> Schema:
    sections = read_outline(text, source).fields(_SECTIONS.split(), required=("equations", "initial"))
    return _Reader(Schema(text), sections).read()


class _Reader:
    def __init__(self, schema: Schema, sections: dict[str, Item]) -> None:
        self.schema, self.sections = schema, sections
        self.declared: dict[str, Item] = {}
        self.definitions: dict[str, Expression] = {}

    def read(self) -> Schema:
        schema, sections = self.schema, self.sections
        schema.name = sections["name"].text() if "name" in sections else ""
        schema.t0 = sections["t0"].number() if "t0" in sections else None
        schema.switches = [node.number() for node in self.listed("switches")]
        slopes = self.states()
        for name, node in self.entries("parameters").items():
            schema.quantities[self.declare(name, node)] = _quantity(node, name, needs_start=True)
        for name, node in self.entries("inputs").items():
            schema.quantities[self.declare(name, node)] = _tabulated(node)
        for name, node in self.entries("definitions").items():
            self.declare(name, node)
        if "pi" not in self.declared:
            self.definitions["pi"] = (Step(number=math.pi),)
        initial = self.initial_values()
        self.order_definitions()
        schema.slopes = self.formulas(x if isinstance(x, tuple) else self.formula(x) for x in slopes)
        schema.initial = self.formulas(x if isinstance(x, tuple) else self.constant(x) for x in initial)
        schema.observables = self.observables()
        schema.amounts = self.formulas([x for node in self.listed("doses") for x in self.dose(node)])
        self.require_estimates_used()
        return schema

    def entries(self, section: str) -> dict[str, Item]:
        return self.sections[section].mapping() if section in self.sections else {}

    def listed(self, section: str) -> list[Item]:
        return self.sections[section].items() if section in self.sections else []

    def declare(self, name: str, node: Item) -> str:
        if not re.fullmatch(NAME, name):
            raise node.error(f"{name[:50]!r} is not a name: use a letter, then letters, digits and _")
        if name == "t" or name.endswith("_param"):
            why = "t is the time" if name == "t" else "names that end in _param are reserved"
            raise node.error(f"{why}; choose another name")
        if name in self.declared:
            raise node.error(f"{name!r} already has a meaning, from line {self.declared[name].line}")
        self.declared[name] = node
        return name

    def states(self) -> list[Item | Expression]:
        """Declare them, and give their slopes. x'' makes the two states x and x'."""
        slopes: list[Item | Expression] = []
        for key, node in self.entries("equations").items():
            forms = [(m[1], n) for form, n in _DERIVATIVES.items() if (m := re.fullmatch(form, key))]
            if not forms:
                raise node.error(f"write an equation as x': …, dx/dt: … or x'': …; got {key[:50]!r}")
            name, order = forms[0]
            self.schema.states.append(self.declare(name, node))
            if order == 2:
                self.schema.states.append(f"{name}'")
                self.declared[f"{name}'"] = node
                slopes.append((Step(f"{name}'"),))
            slopes.append(node)
        if not 0 < len(slopes) <= MAX_STATES:
            raise self.sections["equations"].error(f"a model has 1 to {MAX_STATES} states, got {len(slopes)}")
        return slopes

    def state(self, name: str, node: Item) -> str:
        if name not in self.schema.states:
            raise node.error(f"{name[:50]!r} is not a state{nearest(name, self.schema.states)}")
        return name

    def initial_values(self) -> list[Item | Expression]:
        """A number or an estimate becomes a quantity of its own: x0 for x, and dx0 for x'."""
        given = {self.state(name, node): node for name, node in self.entries("initial").items()}
        values: list[Item | Expression] = []
        for state in self.schema.states:
            if state not in given or given[state].empty:
                raise self.sections["initial"].error(f"initial needs a value for {state}")
            node = given[state]
            if isinstance(node.content, str) and not _is_number(node):
                if plain(node.content) in self.schema.quantities:
                    self.schema.initial_names[state] = plain(node.content)
                values.append(node)
                continue
            name = f"d{state[:-1]}0" if state.endswith("'") else f"{state}0"
            while name in self.declared:
                name += "_"
            self.schema.quantities[self.declare(name, node)] = _quantity(node, name, needs_start=False)
            self.schema.initial_names[state] = name
            values.append((Step(name),))
        return values

    def order_definitions(self) -> None:
        nodes = self.entries("definitions")
        parsed = {name: self.formula(node) for name, node in nodes.items()}
        needs = {name: [x for x in variables(parsed[name]) if x in parsed] for name in parsed}
        try:
            self.definitions |= {x: parsed[x] for x in graphlib.TopologicalSorter(needs).static_order()}
        except graphlib.CycleError as error:
            cycle = error.args[1][::-1]
            raise nodes[cycle[0]].error(f"definitions go in a circle: {' needs '.join(cycle[:9])}") from None

    def formula(self, node: Item) -> Expression:
        text = node.text()
        try:
            expression = parse(text)
        except ValueError as error:
            raise node.error(f"in {node.label}, {error}") from None
        for name in variables(expression):
            if name not in self.declared and name not in ("t", "pi"):
                hint = "; the time is t" if name == "time" else nearest(name, self.declared)
                raise node.error(f"in {node.label}, the name {name[:50]!r} is unknown{hint}")
        return expression

    def constant(self, node: Item) -> Expression:
        """A formula in the parameters alone."""
        expression = self.formula(node)
        for name in sorted(self.needed([expression]) - set(self.definitions)):
            if not isinstance(self.schema.quantities.get(name), float | Estimate):
                raise node.error(f"{node.label} may depend on parameters only, but depends on {name}")
        return expression

    def needed(self, expressions: Iterable[Expression]) -> set[str]:
        found: set[str] = set()
        pending = list(expressions)
        while pending:
            new = set(variables(pending.pop())) - found
            found |= new
            pending += [self.definitions[name] for name in new if name in self.definitions]
        return found

    def formulas(self, expressions: Iterable[Expression]) -> Formulas:
        results = tuple(expressions)
        needed = self.needed(results)
        return Formulas(
            results,
            tuple(name for name in self.schema.quantities if name in needed),
            tuple(item for item in self.definitions.items() if item[0] in needed),
        )

    def observables(self) -> Formulas:
        section = self.sections.get("observed")
        if section is None or isinstance(section.content, dict):
            nodes = self.entries("observed")
        else:
            nodes = {plain(node.text()): node for node in section.items()}
        parsed = {name: self.formula(node) for name, node in nodes.items()}
        self.schema.observed = list(parsed)
        self.schema.observed_states = {
            name: x[0].name for name, x in parsed.items() if len(x) == 1 and x[0].name in self.schema.states
        }
        return self.formulas(parsed.values())

    def dose(self, node: Item) -> list[Expression]:
        """Note its times and state, and give its amounts."""
        fields = node.fields(("state", "time", "amount", "every", "count"), ("state", "time", "amount"))
        state = self.state(plain(fields["state"].text()), fields["state"])
        times = [item.number() for item in fields["time"].items()]
        if "every" in fields or "count" in fields:
            if not ("every" in fields and "count" in fields and len(times) == 1):
                raise node.error("a repeated dose needs one time, every and count")
            every, count = fields["every"].number(), fields["count"].number()
            if every <= 0 or not count.is_integer() or not 1 <= count <= MAX_DOSES:
                raise node.error(f"every must be positive, and count a whole number from 1 to {MAX_DOSES}")
            times = [times[0] + every * k for k in range(int(count))]
        if not times or len(times) + sum(len(own) for own, _ in self.schema.doses) > MAX_DOSES:
            raise node.error(f"a dose needs a time, and a model has at most {MAX_DOSES} of them")
        if self.schema.t0 is not None and min(times) < self.schema.t0:
            raise node.error(f"this dose is at time {min(times):g}, before t0")
        if isinstance(fields["amount"].content, dict):
            raise fields["amount"].error("to estimate an amount, list it in parameters and name it here")
        amounts = [self.constant(item) for item in fields["amount"].items()]
        if len(amounts) not in (1, len(times)):
            raise node.error(f"this dose has {len(times)} time(s) but {len(amounts)} amounts")
        self.schema.doses += [(times, state)] if len(amounts) == 1 else [([time], state) for time in times]
        return amounts

    def require_estimates_used(self) -> None:
        schema = self.schema
        parts = (schema.slopes, schema.initial, schema.observables, schema.amounts)
        used = {name for part in parts for name in part.quantities}
        for name, quantity in schema.quantities.items():
            if isinstance(quantity, Estimate) and name not in used:
                raise self.declared[name].error(f"{name} is estimated but not used; use it, or remove it")


def check_estimable(name: str) -> None:
    if name in _FITTED_BY_NAME:
        raise ValueError(f"a fit has its own estimate called {name}; choose another name, such as {name}_1")


def _is_number(node: Item) -> bool:
    try:
        node.number()
    except ValueError:
        return False
    return True


def _quantity(node: Item, name: str, needs_start: bool) -> float | Estimate:
    if not isinstance(node.content, dict):
        if not _is_number(node):
            raise node.error(
                f"{node.label} must be a number such as 0.5 (fixed) or {{start: 0.5, lower: 0}} (estimated); "
                "a formula belongs in definitions"
            )
        return node.number()
    fields = node.fields(("start", "lower", "upper"), required=("start",) * needs_start)
    unbounded = {"lower": ("-inf", "-.inf"), "upper": ("inf", ".inf")}
    given = {key: x.number() for key, x in fields.items() if x.content not in unbounded.get(key, ())}
    estimate = Estimate(given.pop("start", None), **given)
    if estimate.lower >= estimate.upper:
        raise node.error(f"{node.label} needs lower < upper; to fix it, give a plain number")
    if estimate.start is not None and not estimate.lower <= estimate.start <= estimate.upper:
        raise node.error(f"{node.label} starts at {estimate.start:g}, outside its bounds")
    try:
        check_estimable(name)
        estimate.param()
    except ValueError as error:
        raise node.error(str(error)) from None
    return estimate


def _tabulated(node: Item) -> Tabulated:
    keys = ("times", "values", "interpolation")
    fields = node.fields(keys, required=keys)
    times, values = ([item.number() for item in fields[key].items()] for key in keys[:2])
    if len(times) > MAX_INPUT_ROWS:
        raise node.error(f"an input may have {MAX_INPUT_ROWS} times, got {len(times)}")
    table = Tabulated(times, values, fields["interpolation"].text())
    try:
        table.input()
    except ValueError as error:
        raise node.error(f"in {node.label}, {error}") from None
    return table
