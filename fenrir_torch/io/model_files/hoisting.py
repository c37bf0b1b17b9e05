"""Formulas in two parts: what depends on the parameters alone, and one call of t, y and those results.

A model is run once for every evaluation. So the tracer does not have to watch each operation of a large one.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

from torch import Tensor

from fenrir_torch.io.model_files.expressions import Expression, Step
from fenrir_torch.io.model_files.operations import Value, evaluate, stacked
from fenrir_torch.io.model_files.schema import Formulas
from fenrir_torch.support.modes import Whole


class Varying(Whole):
    def __init__(self, formulas: Formulas, states: tuple[str, ...]) -> None:
        self._formulas, self._states = formulas, states

    def compute(self, *arguments: Any) -> Tensor:
        t, y, *constants = arguments
        states = y.unbind(-1)
        values: dict[str, Value] = {"t": t, **dict(zip(self._states, states, strict=True))}
        values |= zip(self._formulas.quantities, constants, strict=True)
        for name, expression in self._formulas.definitions:
            values[name] = evaluate(expression, values)
        return stacked([evaluate(x, values) for x in self._formulas.results], states[:1], y.device)


_varying = lru_cache(maxsize=256)(Varying)  # equal ones are one, and so have one trace


class Hoisted(NamedTuple):
    constants: Formulas
    varying: Varying


@dataclass(frozen=True, eq=False)
class _ByIdentity:
    formulas: Formulas

    def __hash__(self) -> int:
        return id(self.formulas)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.formulas is self.formulas


def hoisted(formulas: Formulas, states: tuple[str, ...]) -> Hoisted:
    return _hoisted(_ByIdentity(formulas), states)


@lru_cache(maxsize=2048)
def _hoisted(key: _ByIdentity, states: tuple[str, ...]) -> Hoisted:
    formulas, varies, names = key.formulas, {"t", *states}, dict[Expression, str]()

    def named(steps: list[Step]) -> list[Step]:
        if len(steps) == 1 and not steps[0].name:
            return steps
        return [Step(names.setdefault(tuple(steps), f"#{len(names)}"))]

    def split(expression: Expression) -> tuple[list[Step], bool]:
        stack: list[tuple[list[Step], bool]] = []
        for step in expression:
            operands = stack[len(stack) - step.arity :]
            moving = any(own for _, own in operands) if step.arity else step.name in varies
            steps, *rest = [x if own or not moving else named(x) for x, own in operands] + [[step]]
            for more in rest:
                steps += more
            stack[len(stack) - step.arity :] = [(steps, moving)]
        return stack[0]

    still, moving = [], []
    for name, expression in formulas.definitions:
        steps, own = split(expression)
        if own:
            varies.add(name)
            moving.append((name, tuple(steps)))
        else:
            still.append((name, expression))
    results = tuple(tuple(steps if own else named(steps)) for steps, own in map(split, formulas.results))
    return Hoisted(
        Formulas(tuple(names), formulas.quantities, tuple(still)),
        _varying(Formulas(results, tuple(names.values()), tuple(moving)), states),
    )
