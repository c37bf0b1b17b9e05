"""The meaning of each name in a network, as a state, a number or a formula in other names.

A species is a state in the units that it has in formulas, unless its compartment changes: then its amount is.
"""

from collections.abc import Collection, Iterable, Mapping
from copy import copy

from fenrir_torch.io.model_files.expressions import Expression, nearest, variables
from fenrir_torch.io.model_files.schema import Formulas
from fenrir_torch.io.sbml.mathematics import ONE, ZERO, named, number, of, substituted
from fenrir_torch.io.sbml.network import RATE, Network

INITIAL, AMOUNT = "initial ", "amount of "
MAX_STATES = 2000


class Symbols:
    """`changing` are symbols that something other than the model will set along the way."""

    def __init__(self, network: Network, changing: Collection[str] = ()) -> None:
        self.network, self.t0 = network, 0.0
        moving = {
            *network.rates,
            *network.flows,
            *changing,
            *(x for own in network.events for x in own.assignments),
        }
        sized = {*moving, *network.assigned}
        self.amounts = {
            name
            for name, own in network.species.items()
            if own.compartment in sized
            and not (own.is_amount or name in network.rates or name in network.assigned)
        }
        moving = (moving | self.amounts) - network.assigned.keys()
        self.states = {
            name: AMOUNT * (name in self.amounts) + name for name in network.values if name in moving
        }
        if len(self.states) > MAX_STATES:
            raise ValueError(f"{network.source} has {len(self.states)} states, but the limit is {MAX_STATES}")
        self.given: dict[str, str] = {}  # the number behind each symbol
        for name in (
            name for name in network.values if name not in network.initial and name not in network.assigned
        ):
            label = name + "0" * (name in self.states or name in network.species)
            while label != name and (label in network.values or label in network.laws):
                label += "_"
            self.given[name] = label
        self.numbers = {
            label: value for name, label in self.given.items() if (value := network.values[name]) is not None
        }
        self.quantities: Collection[str] = self.numbers  # the numbers that stay names
        self.overrides: Mapping[str, Expression] = {}
        self._meanings: dict[tuple[str, float], tuple[Expression, list[str]]] = {}

    def under(self, overrides: Mapping[str, Expression], quantities: Collection[str], t0: float) -> "Symbols":
        other = copy(self)
        other.overrides, other.quantities, other.t0 = overrides, quantities, t0
        return other

    def initially(self, expression: Expression) -> Expression:
        return substituted(expression, lambda name: number(self.t0) if name == "t" else named(INITIAL + name))

    def size(self, species: str) -> Expression:
        return named(self.network.species[species].compartment)

    def slope(self, name: str) -> Expression:
        """Of a symbol's state."""
        if name in self.network.rates or name not in self.network.flows:
            return self.network.rates.get(name, ZERO)
        (sign, first), *rest = self.network.flows[name]
        total = (
            *(first if sign == "+" else of("negative of", first)),
            *(x for s, term in rest for x in of(s, (), term)),
        )
        if (own := self.network.species[name]).factor:
            total = of("*", total, named(own.factor))
        return total if own.is_amount or name in self.amounts else of("/", total, self.size(name))

    def _rate(self, name: str) -> Expression:
        if name in self.network.assigned or name in self.network.laws:
            raise ValueError(
                f"{self.network.source}: the rateOf {name} is not supported, as a formula gives it"
            )
        if name not in self.amounts:
            return self.slope(name)
        growth = named(RATE + self.network.species[name].compartment)
        return of("/", of("-", self.slope(name), of("*", named(name), growth)), self.size(name))

    def _at_start(self, name: str) -> Expression:
        network = self.network
        if name in network.initial:
            return self.initially(network.initial[name])
        if name.startswith(AMOUNT):
            return self.initially(
                of("*", named(name.removeprefix(AMOUNT)), self.size(name.removeprefix(AMOUNT)))
            )
        if name not in self.given:
            return self.initially(self._meaning(name))
        value, own = named(self.given[name]), network.species.get(name)
        if own is None or own.is_amount == own.given_as_amount:
            return value
        return of("*" if own.is_amount else "/", value, self.initially(self.size(name)))

    def _meaning(self, name: str) -> Expression:
        network = self.network
        if name.startswith(INITIAL):
            return self._at_start(name.removeprefix(INITIAL))
        if name.startswith(RATE):
            return self._rate(name.removeprefix(RATE))
        if name in network.assigned or name in network.laws:
            return network.assigned.get(name) or network.laws[name]
        if name in self.amounts:
            return of("/", named(AMOUNT + name), self.size(name))
        if name in self.numbers:
            return number(self.numbers[name])
        if name in self.given.values():
            symbol = next(key for key, label in self.given.items() if label == name)
            if symbol in network.points:
                return ONE
            raise ValueError(f"{network.source}: {symbol} has no value")
        if name in network.values:
            return named(INITIAL + name)
        raise ValueError(
            f"{network.source}: the name {name[:50]!r} is unknown{nearest(name, network.values)}"
        )

    def _definition(self, name: str) -> tuple[Expression, list[str]]:
        if name in self.overrides:
            return self.overrides[name], variables(self.overrides[name])
        if (key := (name, self.t0)) not in self._meanings:
            self._meanings[key] = (found := self._meaning(name)), variables(found)
        return self._meanings[key]

    def formulas(self, expressions: Iterable[Expression], more_states: Collection[str] = ()) -> Formulas:
        """With the definitions that they need, in an order that does not depend on the overrides."""
        results, ends = tuple(expressions), {"t", *self.states.values(), *more_states}
        quantities, definitions, path = dict[str, None](), dict[str, Expression](), dict[str, None]()
        pending = [(name, False) for own in reversed(results) for name in variables(own)]
        while pending:
            name, visited = pending.pop()
            if name in self.quantities and name not in self.overrides:
                quantities[name] = None
            elif visited:
                definitions[name] = self._definition(name)[0]
                del path[name]
            elif name in path:
                raise ValueError(f"{self.network.source}: the formula for {name} depends on itself")
            elif name not in definitions and name not in ends:
                path[name] = None
                pending += [(name, True), *((x, False) for x in self._definition(name)[1])]
        return Formulas(results, tuple(quantities), tuple(definitions.items()))

    def needs(self, expression: Expression) -> set[str]:
        """Every name that it depends on."""
        found = self.formulas([expression])
        return {name for own in (expression, *(x for _, x in found.definitions)) for name in variables(own)}

    def varies(self, expression: Expression) -> bool:
        return not self.needs(expression).isdisjoint({"t", *self.states.values()})
