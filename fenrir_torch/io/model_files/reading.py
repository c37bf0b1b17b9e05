"""From a model file's text to its `Schema`, with each mistake named by its line."""

import graphlib
import math
import re
from collections.abc import Collection, Iterable
from typing import Any

from fenrir_torch.io.model_files.declarations import is_number, quantity, tabulated, variance, varies
from fenrir_torch.io.model_files.expressions import (
    CHANGE,
    NAME,
    Expression,
    Step,
    is_total,
    nearest,
    parse,
    plain,
    variables,
)
from fenrir_torch.io.model_files.outline import Item, read_outline
from fenrir_torch.io.model_files.schema import (
    Assignments,
    Estimate,
    Formulas,
    Reset,
    Schema,
)
from fenrir_torch.noise import Formula, nameable

MAX_STATES = 100
MAX_DOSES = 10_000
MAX_FORMULAS = 200_000  # characters outside the inputs
MAX_EVENTS = 100

_SECTIONS = "name equations initial parameters definitions observed doses switches inputs t0"
_SECTIONS += " events steady_state noise process_noise"
_DERIVATIVES = {
    rf"({NAME}) ?'": 1,
    rf"d({NAME}) ?/ ?dt": 1,
    rf"({NAME}) ?(?:''|\")": 2,
    rf"d(?:\^?2|²) ?({NAME}) ?/ ?dt(?:\^?2|²)": 2,
}


def read_schema(text: str, source: str) -> Schema:
    sections = read_outline(text, source).fields(_SECTIONS.split(), required=("equations", "initial"))
    if sum(item.size() for key, item in sections.items() if key != "inputs") > MAX_FORMULAS:
        raise ValueError(
            f"{source} is too long: beside its inputs, a model may have {MAX_FORMULAS:,} characters"
        )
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
            schema.quantities[self.declare(name, node)] = quantity(node, name, True, ("varies",))
        schema.drifting = tuple(name for name, node in self.entries("parameters").items() if varies(node))
        for name, node in self.entries("inputs").items():
            schema.quantities[self.declare(name, node)] = tabulated(node)
        for name, node in self.entries("definitions").items():
            self.declare(name, node)
        if "pi" not in self.declared:
            self.definitions["pi"] = (Step(number=math.pi),)
        initial = self.initial_values()
        self.order_definitions()
        for name in schema.drifting:
            schema.states.append(name)
            schema.initial_names[name] = name
            slopes.append((Step(number=0.0),))
            initial.append((Step(name),))
        schema.slopes = self.formulas(x if isinstance(x, tuple) else self.formula(x) for x in slopes)
        schema.initial = self.formulas(
            (x if isinstance(x, tuple) else self.constant(x, at_start=True) for x in initial), at_start=True
        )
        schema.observables = self.observables()
        schema.amounts = self.formulas([x for node in self.listed("doses") for x in self.dose(node)])
        if len(events := self.listed("events")) > MAX_EVENTS:
            raise sections["events"].error(f"a model has at most {MAX_EVENTS} events")
        schema.events = tuple(map(self.event, events))
        if "steady_state" in sections:
            schema.steady_state = self.steady_state(sections["steady_state"])
        if self.entries("noise"):
            self.noise()
        if schema.drifting or self.entries("process_noise"):
            self.process_noise()
        constant = filter(self.is_constant, self.entries("definitions"))
        schema.derived = tuple(Assignments((name,), self.formulas([(Step(name),)])) for name in constant)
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
            if isinstance(node.content, str) and not is_number(node):
                if plain(node.content) in self.schema.quantities:
                    self.schema.initial_names[state] = plain(node.content)
                values.append(node)
                continue
            name = f"d{state[:-1]}0" if state.endswith("'") else f"{state}0"
            while name in self.declared:
                name += "_"
            self.schema.quantities[self.declare(name, node)] = quantity(node, name, needs_start=False)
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

    def formula(self, node: Item, more: Collection[str] = (), changes: bool = False) -> Expression:
        text = node.text()
        try:
            expression = parse(text, self.entries("inputs"))
        except ValueError as error:
            raise node.error(f"in {node.label}, {error}") from None
        for name in variables(expression):
            if name not in self.declared and name not in ("t", "pi", *more):
                hint = "; the time is t" if name == "time" else nearest(name, self.declared)
                raise node.error(f"in {node.label}, the name {name[:50]!r} is unknown{hint}")
        if not changes and CHANGE in expression:
            raise node.error(f"in {node.label}, change(…) belongs under observed")
        return expression

    def constant(self, node: Item, at_start: bool = False) -> Expression:
        """A formula in the parameters alone."""
        expression = self.formula(node)
        for name in sorted(self.needed([expression]) - set(self.definitions)):
            if not isinstance(self.schema.quantities.get(name), float | Estimate):
                raise node.error(f"{node.label} may depend on parameters only, but depends on {name}")
            if name in self.schema.drifting and not at_start:
                raise node.error(f"{node.label} must be constant, but depends on {name}, which varies")
        return expression

    def is_constant(self, name: str) -> bool:
        needs = self.needed([(Step(name),)]) - set(self.definitions)
        still = {x: own for x, own in self.schema.quantities.items() if x not in self.schema.drifting}
        return all(isinstance(still.get(x), float | Estimate) for x in needs)

    def needed(self, expressions: Iterable[Expression]) -> set[str]:
        found: set[str] = set()
        pending = list(expressions)
        while pending:
            new = set(variables(pending.pop())) - found
            found |= new
            pending += [self.definitions[name] for name in new if name in self.definitions]
        return found

    def formulas(self, expressions: Iterable[Expression], at_start: bool = False) -> Formulas:
        results = tuple(expressions)
        needed = self.needed(results).difference(() if at_start else self.schema.drifting)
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
        if not nodes and (self.entries("noise") or self.schema.drifting):
            nodes = {x: Item(x, "", 0, x) for x in self.schema.states if x not in self.schema.drifting}
        parsed = {name: self.formula(node, changes=True) for name, node in nodes.items()}
        self.schema.observed, self.schema.changes = list(parsed), tuple(CHANGE in x for x in parsed.values())
        for name in (name for name, x in parsed.items() if CHANGE in x and not is_total(x, self.is_constant)):
            raise nodes[name].error(
                f"{name} must be a sum of changes, each times parameters at most, as in "
                "rho*change(C); put anything else inside, as in change(C + background*t)"
            )
        self.schema.observed_states = {
            name: x[0].name for name, x in parsed.items() if len(x) == 1 and x[0].name in self.schema.states
        }
        return self.formulas(parsed.values())

    def dose(self, node: Item) -> list[Expression]:
        """Note its times and state, and give its amounts."""
        fields = node.fields(
            ("state", "time", "amount", "every", "count", "duration"), ("state", "time", "amount")
        )
        state = self.state(plain(fields["state"].text()), fields["state"])
        given = fields["time"].items()
        if isinstance(fields["time"].content, dict):
            raise fields["time"].error("to estimate a time, list it in parameters and name it here")
        shift = (
            self.formulas([self.constant(given[0])]) if len(given) == 1 and not is_number(given[0]) else None
        )
        times = [0.0] if shift else [item.number() for item in given]
        duration = self.formulas([self.constant(fields["duration"])]) if "duration" in fields else None
        if "every" in fields or "count" in fields:
            if not ("every" in fields and "count" in fields and len(times) == 1):
                raise node.error("a repeated dose needs one time, every and count")
            every, count = fields["every"].number(), fields["count"].number()
            if every <= 0 or not count.is_integer() or not 1 <= count <= MAX_DOSES:
                raise node.error(f"every must be positive, and count a whole number from 1 to {MAX_DOSES}")
            times = [times[0] + every * k for k in range(int(count))]
        if not times or len(times) + sum(len(own) for own, _ in self.schema.doses) > MAX_DOSES:
            raise node.error(f"a dose needs a time, and a model has at most {MAX_DOSES} of them")
        if self.schema.t0 is not None and not shift and min(times) < self.schema.t0:
            raise node.error(f"this dose is at time {min(times):g}, before t0")
        if isinstance(fields["amount"].content, dict):
            raise fields["amount"].error("to estimate an amount, list it in parameters and name it here")
        amounts = [self.constant(item) for item in fields["amount"].items()]
        if len(amounts) not in (1, len(times)):
            raise node.error(f"this dose has {len(times)} time(s) but {len(amounts)} amounts")
        self.schema.doses += [(times, state)] if len(amounts) == 1 else [([time], state) for time in times]
        self.schema.timings += ((shift, duration),) * len(amounts)
        return amounts

    def assignments(
        self, node: Item | None, known: Collection[str], what: str, constant: bool
    ) -> Assignments:
        entries = {} if node is None else node.mapping()
        for name, item in entries.items():
            if name not in known:
                raise item.error(f"{name[:50]!r} is not a {what}{nearest(name, known)}")
        return Assignments(
            tuple(entries), self.formulas(map(self.constant if constant else self.formula, entries.values()))
        )

    def event(self, node: Item) -> Reset:
        fields = node.fields(("when", "time", "set"), ("set",))
        if ("when" in fields) == ("time" in fields):
            raise node.error("an event needs either when, a condition, or time")
        new = self.assignments(fields["set"], self.schema.states, "state", constant=False)
        if "when" in fields:
            steps = self.with_definitions(condition := self.formula(fields["when"]))
            if not any(step.arity and (step.name[0] in "<>" or step.name == "pulse") for step in steps):
                raise fields["when"].error("when must be a condition, such as h < 0")
            return Reset(self.formulas([condition]), new)
        if all(map(is_number, times := fields["time"].items())):
            return Reset([item.number() for item in times], new)
        return Reset(self.formulas([(Step("t"), *self.constant(fields["time"]), Step(">=", 2))]), new)

    def with_definitions(self, expression: Expression) -> list[Step]:
        return [*expression, *(step for _, own in self.formulas([expression]).definitions for step in own)]

    def steady_state(self, node: Item) -> tuple[Assignments, Assignments]:
        fields = {} if node.content == "true" else node.fields(("settings", "set"))
        return (
            self.assignments(
                fields.get("settings"), self.schema.quantities, "parameter or input", constant=True
            ),
            self.assignments(fields.get("set"), self.schema.states, "state", constant=True),
        )

    def noise(self) -> None:
        """In a formula, `h` and the observable's own name stand for its value."""
        schema, nodes, results = self.schema, self.entries("noise"), list[Expression]()
        for name in (name for name in nodes if name not in schema.observed):
            raise nodes[name].error(f"{name[:50]!r} is not observed{nearest(name, schema.observed)}")
        for name, value in zip(schema.observed, schema.observables.results, strict=True):
            text = nodes[name].text() if name in nodes else "gaussian"
            if text in nameable() and text not in self.declared:
                schema.noises, results = (*schema.noises, text), [*results, (Step(number=1.0),)]
                continue
            own = [x for x in (name, "h") if x not in self.declared]
            steps = (
                x
                for step in self.formula(nodes[name], own)
                for x in (value if step.name in own and not step.arity else [step])
            )
            schema.noises, results = (*schema.noises, Formula.name), [*results, tuple(steps)]
        schema.deviations = self.formulas(results)

    def process_noise(self) -> None:
        schema, nodes = self.schema, self.entries("process_noise")
        if "process_noise" in self.declared:
            raise self.declared["process_noise"].error("beside process noise, this needs another name")
        if schema.drifting and schema.steady_state:
            raise self.sections["steady_state"].error(
                f"{schema.drifting[0]} varies, so there is no steady state"
            )
        given = {self.state(name, node): variance(node) for name, node in nodes.items()}
        given = dict.fromkeys(schema.drifting, Estimate(None, 0.0)) | given
        schema.process_noise = tuple(given.get(name, 0.0) for name in schema.states)
        starts: dict[str, Any] = {name: schema.quantities[name] for name in schema.drifting}
        schema.relative = tuple(name in starts and starts[name].lower >= 0 for name in schema.states)
        read = self.needed([*schema.slopes.results, *schema.observables.results])
        for name in schema.drifting:
            if name not in read:
                raise self.declared[name].error(f"{name} varies but is not used; use it, or remove it")
            if starts[name].lower >= 0 and not starts[name].start > 0:
                raise self.declared[name].error(f"{name} varies in its logarithm, so it must start above 0")

    def require_estimates_used(self) -> None:
        schema = self.schema
        parts = [schema.slopes, schema.observables, schema.deviations, *schema.constant_parts()]
        parts += [
            x for event in schema.events for x in (event.when, event.new.values) if isinstance(x, Formulas)
        ]
        used = {name for part in parts for name in part.quantities}
        for name, own in schema.quantities.items():
            if isinstance(own, Estimate) and name not in used:
                raise self.declared[name].error(f"{name} is estimated but not used; use it, or remove it")
