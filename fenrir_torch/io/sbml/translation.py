"""From a network's symbols to the `Schema` of a model file."""

from collections.abc import Mapping, Sequence

from fenrir_torch.io.model_files.expressions import Expression, Step, nearest
from fenrir_torch.io.model_files.schema import Assignments, Reset, Schema
from fenrir_torch.io.sbml.mathematics import ONE, TIME, ZERO, named, number, of, truth
from fenrir_torch.io.sbml.network import Trigger, internal
from fenrir_torch.io.sbml.reading import read_network
from fenrir_torch.io.sbml.symbols import AMOUNT, INITIAL, Symbols

_MANY = 100  # states, beyond which a solve by the filter takes minutes
_JUST = 1e-9  # of a time
_IDLE = "(no state)"  # for a model of formulas alone


def new_states(
    symbols: Symbols, values: Mapping[str, Expression], keep_amounts: bool
) -> dict[str, Expression]:
    """What setting these symbols does to the states. A compartment keeps its amounts or concentrations."""
    found = {symbols.states[name]: x for name, x in values.items() if name not in symbols.amounts}
    for name, own in symbols.network.species.items():
        old, new = symbols.size(name), values.get(own.compartment)
        if name in symbols.amounts and (name in values or (new and not keep_amounts)):
            found[AMOUNT + name] = of("*", values.get(name, named(name)), old if keep_amounts else new or old)
        elif name in symbols.network.rates and new and keep_amounts and not own.is_amount:
            found[name] = of("/", of("*", values.get(name, named(name)), old), new)
    return found


def _after_its_time(condition: Expression) -> Expression:
    """With each time > x made to hold just after x, so that a value at x is from before the event."""
    stack: list[Expression] = []
    for step in condition:
        operands = stack[len(stack) - step.arity :]
        for side, signs in ((0, (">", "<=")), (1, ("<", ">="))):
            if step.arity and step.name in signs and operands[side] == TIME:
                x = operands[1 - side]
                operands[1 - side] = of("+", x, of("*", of("abs", x), number(_JUST)))
        stack[len(stack) - step.arity :] = [of(step.name, *operands) if step.arity else (step,)]
    return stack[0]


def _condition(symbols: Symbols, event: Trigger, resumed: bool) -> Expression:
    condition = _after_its_time(event.condition)
    if condition[-1] == Step("==", 2) and condition[:1] == TIME and "t" not in symbols.needs(condition[1:-1]):
        condition = (*condition[:-1], Step(">=", 2))  # it is true for an instant
    elif (
        Step("==", 2) in condition
        and TIME[0] in condition
        and any(
            a == TIME[0] and Step("==", 2) in later
            for a, *later in zip(condition, condition[1:], (*condition[2:], None), strict=False)
        )
    ):
        raise ValueError(
            f"{symbols.network.source}: in {event.name}, a trigger with time == … among other terms "
            f"is not supported"
        )
    before = symbols.initially(condition) if event.initially else ZERO
    return (
        condition
        if resumed
        else of("where", of("<", TIME, number(symbols.t0)), truth(before), truth(condition))
    )


def _events(
    symbols: Symbols, resumed: bool
) -> tuple[list[tuple[Expression, dict[str, Expression]]], list[str]]:
    """Those that happen together do so in order, each after the one before.

    So one that needs the values from before another first keeps them, in states that this also gives.
    """
    events = [own for own in symbols.network.events if own.assignments]
    written = [new_states(symbols, own.assignments, True) for own in events]
    keeping, setting = [], []
    for index, event in enumerate(events):
        condition, values = _condition(symbols, event, resumed), dict(event.assignments)
        earlier = {name for k, own in enumerate(written) if k != index for name in own}
        if event.early_values and any(not symbols.needs(x).isdisjoint(earlier) for x in values.values()):
            kept = {f"{name} in {event.name}": x for name, x in values.items()}
            keeping.append((condition, kept))
            values = dict(zip(values, map(named, kept), strict=True))
        states = new_states(symbols, values, True)
        if not event.persistent:
            states = {name: of("where", condition, x, named(name)) for name, x in states.items()}
        setting.append((condition, states))
    return [*keeping, *setting], [name for _, own in keeping for name in own]


def schema_of(
    symbols: Symbols,
    observed: Mapping[str, Expression],
    periods: Sequence[tuple[float, Mapping[str, Expression]]] = (),
    resumed: bool = False,
) -> Schema:
    """It lacks its text and quantities. `periods` set symbols at times; `resumed` follows a steady state."""
    events, more = _events(symbols, resumed)
    events = [(of(">=", TIME, number(t)), new_states(symbols, own, False)) for t, own in periods] + events
    more = more if symbols.states else [_IDLE]
    return Schema(
        "",
        symbols.network.name,
        symbols.t0,
        states=[*symbols.states.values(), *more],
        observed=list(observed),
        slopes=symbols.formulas([*map(symbols.slope, symbols.states), *[ZERO] * len(more)]),
        initial=symbols.formulas(
            [*(named(INITIAL + x) for x in symbols.states.values()), *[ONE] * len(more)]
        ),
        observables=symbols.formulas(observed.values()),
        events=tuple(
            Reset(symbols.formulas([when]), Assignments(tuple(new), symbols.formulas(new.values(), more)))
            for when, new in events
        ),
    )


def _observable(symbols: Symbols, text: str) -> Expression:
    network, bracketed = symbols.network, text.startswith("[") and text.endswith("]")
    name = internal(text[1:-1] if bracketed else text)
    known = network.species if bracketed else {**network.values, **network.laws}
    if name not in known:
        raise ValueError(
            f"{network.source} has no {'species' if bracketed else 'symbol'} {name!r}{nearest(name, known)}"
        )
    if name not in network.species or network.species[name].is_amount != bracketed:
        return named(name)
    return of("/" if bracketed else "*", named(name), symbols.size(name))


def read_sbml(text: str, source: str, observed: Sequence[str] | None = None) -> Schema:
    symbols = Symbols(network := read_network(text, source))
    if observed is None:
        seen = {
            name: named(name)
            for name in network.values
            if name in network.species or name in network.assigned or name in symbols.states
        }
    elif (
        isinstance(observed, str)
        or not observed
        or len(set(observed)) < len(observed)
        or not all(isinstance(x, str) for x in observed)
    ):
        raise ValueError(f"observed must list ids, each once, such as ['S1', '[S2]']; got {observed!r}")
    else:
        seen = {name: _observable(symbols, name) for name in observed}
    schema = schema_of(symbols, seen)
    schema.text, schema.quantities, schema.chosen = text, dict(symbols.numbers), observed is not None
    schema.initial_names = {
        x: label
        for x, label in symbols.given.items()
        if symbols.states.get(x) == x and label in symbols.numbers
    }
    schema.observed_states = {
        name: x[0].name for name, x in seen.items() if len(x) == 1 and x[0].name in schema.states
    }
    schema.unwieldy = len(schema.states) > _MANY
    return schema
