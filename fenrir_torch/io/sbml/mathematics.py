"""The functions of MathML and PEtab, in the operations of a model file."""

import math
from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise

from fenrir_torch.io.model_files.expressions import Expression, Step

MAX_STEPS = 200_000  # of one formula, with its functions written out
TIME = (Step("t"),)
_TESTS = {"lt": "<", "leq": "<=", "gt": ">", "geq": ">=", "eq": "==", "neq": "!="}


def number(value: float) -> Expression:
    return (Step(number=float(value)),)


def named(name: str) -> Expression:
    return (Step(name),)


ZERO, ONE = number(0), number(1)


def of(operation: str, *operands: Expression) -> Expression:
    _require_short(operands)
    return (*(step for own in operands for step in own), Step(operation, len(operands)))


def _require_short(operands: Iterable[Expression]) -> None:
    if sum(map(len, operands)) > MAX_STEPS:
        raise ValueError(f"a formula may have {MAX_STEPS:,} terms, with its functions written out")


def folded(operation: str, operands: Sequence[Expression], empty: Expression | None = None) -> Expression:
    if not operands:
        if empty is None:
            raise ValueError(f"{operation} needs an argument")
        return empty
    _require_short(operands)
    return (*operands[0], *(step for own in operands[1:] for step in (*own, Step(operation, 2))))


def substituted(expression: Expression, replace: Callable[[str], Expression | None]) -> Expression:
    """With each name replaced, unless that gives None."""
    parts = [(replace(step.name) if step.name and not step.arity else None) or (step,) for step in expression]
    _require_short(parts)
    return tuple(step for own in parts for step in own)


def truth(x: Expression) -> Expression:
    return x if x[-1].arity and x[-1].name in _TESTS.values() else of("!=", x, ZERO)


def _piecewise(arguments: Sequence[Expression]) -> Expression:
    _require_short(arguments)
    steps = [step for k in range(0, len(arguments) - 1, 2) for step in (*arguments[k + 1], *arguments[k])]
    otherwise = arguments[-1] if len(arguments) % 2 else number(math.nan)
    return (*steps, *otherwise, *[Step("where", 3)] * (len(arguments) // 2))


def _chain(sign: str) -> Callable[[Sequence[Expression]], Expression]:
    return lambda xs: folded("*", [of(sign, a, b) for a, b in pairwise(xs)], ONE)


_OF_ANY: dict[str, Callable[[Sequence[Expression]], Expression]] = {
    "plus": lambda xs: folded("+", xs, ZERO),
    "times": lambda xs: folded("*", xs, ONE),
    "and": lambda xs: folded("*", [*map(truth, xs)], ONE),
    "or": lambda xs: truth(folded("+", [*map(truth, xs)], ZERO)),
    "xor": lambda xs: folded("!=", [*map(truth, xs)], ZERO),
    "min": lambda xs: folded("min", xs),
    "max": lambda xs: folded("max", xs),
    "piecewise": _piecewise,
    **{name: _chain(sign) for name, sign in _TESTS.items()},
}
_OF_TWO: dict[str, Callable[[Expression, Expression], Expression]] = {
    "minus": lambda a, b: of("-", a, b),
    "divide": lambda a, b: of("/", a, b),
    "power": lambda a, b: of("^", a, b),
    "root": lambda degree, x: of("^", x, of("/", ONE, degree)),
    "log": lambda base, x: of("/", of("log", x), of("log", base)),
    "rem": lambda a, b: of("remainder of", a, b),
    "quotient": lambda a, b: of("*", of("sign", of("/", a, b)), of("floor", of("abs", of("/", a, b)))),
    "implies": lambda a, b: of("where", a, truth(b), ONE),
}
_RECIPROCALS = {"sec": "cos", "csc": "sin", "cot": "tan", "sech": "cosh", "csch": "sinh", "coth": "tanh"}
_OF_ONE = {
    **{
        name: name
        for name in ("abs", "exp", "ln", "log2", "log10", "sqrt", "sign", "floor", *_RECIPROCALS.values())
    },
    **{f"arc{name}": f"a{name}" for name in _RECIPROCALS.values()},
    "ceiling": "ceil",
    "minus": "negative of",
    "factorial": "factorial of",
}


def applied(name: str, arguments: Sequence[Expression]) -> Expression:
    """A function by its name in MathML."""
    if name in _OF_ANY:
        return _OF_ANY[name](arguments)
    if len(arguments) == 2 and name in _OF_TWO:
        return _OF_TWO[name](*arguments)
    if len(arguments) == 1:
        (x,) = arguments
        if name in _OF_ONE:
            return of(_OF_ONE[name], x)
        if name in _RECIPROCALS:
            return of("/", ONE, of(_RECIPROCALS[name], x))
        if name.startswith("arc") and name[3:] in _RECIPROCALS:
            return of(f"a{_RECIPROCALS[name[3:]]}", of("/", ONE, x))
        if name == "not":
            return of("==", x, ZERO)
    raise ValueError(f"there is no function {name[:50]!r} of {len(arguments)} argument(s)")
