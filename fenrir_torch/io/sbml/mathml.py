"""From libSBML's trees to formulas."""

import math
from collections.abc import Mapping
from typing import Any

from fenrir_torch.io.model_files.expressions import Expression
from fenrir_torch.io.sbml.mathematics import TIME, applied, named, number, substituted
from fenrir_torch.io.sbml.network import RATE, internal

_CONSTANTS = {
    "CONSTANT_E": math.e,
    "CONSTANT_PI": math.pi,
    "CONSTANT_TRUE": 1,
    "CONSTANT_FALSE": 0,
    "NAME_AVOGADRO": 6.02214179e23,
}
_MOST_CALLS = 50  # functions within functions


class MathReader:
    def __init__(self, library: Any, model: Any) -> None:
        self._kinds = {
            value: key.removeprefix("AST_") for key, value in vars(library).items() if key.startswith("AST_")
        }
        self._functions = {own.getId(): own for own in model.getListOfFunctionDefinitions()}
        self._bodies: dict[str, Expression] = {}
        self._calling: list[str] = []

    def read(self, root: Any, local: Mapping[str, str] | None = None) -> Expression:
        """`local` has the names of ids that hide the model's. It does not recurse, as sums can be deep."""
        done: list[Expression] = []
        pending = [(root, False)]
        while pending:
            node, visited = pending.pop()
            count = node.getNumChildren()
            if count and not visited:
                pending += [(node, True), *((node.getChild(k), False) for k in reversed(range(count)))]
            else:
                done[len(done) - count :] = [self._node(node, done[len(done) - count :], local or {})]
        return done[0]

    def _node(self, node: Any, arguments: list[Expression], local: Mapping[str, str]) -> Expression:
        kind = self._kinds.get(node.getType(), "unknown")
        if node.isNumber():
            return number(node.getValue())
        if kind in _CONSTANTS:
            return number(_CONSTANTS[kind])
        if kind in ("NAME", "NAME_TIME"):
            return named(local.get(node.getName()) or internal(node.getName())) if kind == "NAME" else TIME
        if kind == "FUNCTION":
            return self._call(node.getName(), arguments)
        if kind == "FUNCTION_DELAY":
            raise ValueError("the delay function is not supported")
        if kind == "FUNCTION_RATE_OF":
            if len(arguments) != 1 or len(arguments[0]) != 1 or not arguments[0][0].name:
                raise ValueError("rateOf takes the id of one symbol")
            return named(RATE + arguments[0][0].name)
        name = kind.lower().removeprefix("function_").removeprefix("logical_").removeprefix("relational_")
        if len(arguments) == 1 and name in ("log", "root"):
            arguments = [number(10 if name == "log" else 2), *arguments]
        return applied(name, arguments)

    def _call(self, name: str, arguments: list[Expression]) -> Expression:
        if (function := self._functions.get(name)) is None or function.getBody() is None:
            raise ValueError(f"the function {name!r} is not defined")
        if len(arguments) != function.getNumArguments():
            raise ValueError(f"{name} takes {function.getNumArguments()} argument(s), got {len(arguments)}")
        if name not in self._bodies:
            if name in self._calling or len(self._calling) > _MOST_CALLS:
                raise ValueError(f"{name} calls itself, or is over {_MOST_CALLS} calls deep")
            self._calling.append(name)
            places = {function.getArgument(k).getName(): f"#{k}" for k in range(len(arguments))}
            self._bodies[name] = self.read(function.getBody(), places)
            self._calling.pop()
        given = {f"#{k}": own for k, own in enumerate(arguments)}
        given |= {RATE + key: named(RATE + own[0].name) for key, own in given.items() if len(own) == 1}
        return substituted(self._bodies[name], given.get)
