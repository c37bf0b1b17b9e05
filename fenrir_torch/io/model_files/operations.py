"""All that a formula can do, and its evaluation on numbers and tensors."""

import math
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from fenrir_torch.functions import x_over_expm1

Value = float | Tensor
READ = "value of "  # begins the name of a step that reads a table


class Builtin(NamedTuple):
    arguments: str
    apply: Callable[..., Tensor]


def _comparison(*tests: Callable[[Tensor, Tensor], Tensor]) -> Callable[..., Tensor]:
    """1 where each test holds between neighbouring operands, and else 0."""

    def compare(*operands: Tensor) -> Tensor:
        first, *rest = (test(*operands[i : i + 2]).double() for i, test in enumerate(tests))
        return first * rest[0] if rest else first

    return compare


_OF_ONE = "exp expm1 log log1p log2 log10 sqrt abs sign floor ceil sigmoid erf"
_OF_ONE += " sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh"
FUNCTIONS = {
    **{name: Builtin("x", getattr(torch, name)) for name in _OF_ONE.split()},
    "change": Builtin("x", torch.positive),  # the likelihood takes the difference
    "ln": Builtin("x", torch.log),
    "x_over_expm1": Builtin("x", x_over_expm1),
    "atan2": Builtin("y, x", torch.atan2),
    "mod": Builtin("a, b", torch.remainder),
    "min": Builtin("a, b", torch.minimum),
    "max": Builtin("a, b", torch.maximum),
    "where": Builtin("condition, then, otherwise", lambda test, a, b: torch.where(test != 0, a, b)),
    "pulse": Builtin("t, start, end", lambda t, start, end: ((t >= start) & (t < end)).double()),
}


def _factorial(x: Tensor) -> Tensor:
    """By Stirling's series at x + 12, which the compiled backend can run."""
    z = x + 12
    series = (1 / 12 - (1 / 360 - (1 / 1260 - 1 / (1680 * z * z)) / (z * z)) / (z * z)) / z
    gamma = ((z - 0.5) * z.log() - z + math.log(2 * math.pi) / 2 + series).exp()
    for k in range(1, 12):
        gamma = gamma / (x + k)
    return torch.where(x == x.floor(), gamma.round(), gamma)


_TESTS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "negative of": operator.neg,
}
_ON_TENSORS: dict[str, Callable[..., Tensor]] = {
    "/": operator.truediv,
    "^": operator.pow,
    # These five serve SBML and PEtab.
    "==": _comparison(operator.eq),
    "!=": _comparison(operator.ne),
    "remainder of": torch.fmod,
    "factorial of": _factorial,
    "setting of": lambda x: x,
    **{name: function.apply for name, function in FUNCTIONS.items()},
    **{sign: _comparison(test) for sign, test in _TESTS.items()},
    **{f"{a} {b}": _comparison(_TESTS[a], _TESTS[b]) for a in _TESTS for b in _TESTS},
}


def evaluate(expression: Iterable[tuple[str, int, float]], values: Mapping[str, Value]) -> Value:
    """What involves no tensor stays a number, so that the solver sees x^2 as a whole power."""
    stack: list[Value] = []
    for name, arity, number in expression:
        if name.startswith(READ):
            table: Any = values[name]
            stack[-1] = table(as_tensor(stack[-1])) if callable(table) else table
        elif arity:
            stack[-arity:] = [_apply(name, stack[-arity:])]
        else:
            stack.append(values[name] if name else number)
    return stack[0]


def as_tensor(value: Value, device: torch.device | None = None) -> Tensor:
    return value if isinstance(value, Tensor) else torch.full((), value, dtype=torch.float64, device=device)


def _apply(name: str, operands: list[Value]) -> Value:
    if name in _ARITHMETIC:
        return _ARITHMETIC[name](*operands)
    if name == "setting of":  # a tensor, so that runs which differ in it have one trace
        return as_tensor(operands[0])
    if name == "^" and isinstance(operands[0], Tensor):
        return operands[0] ** operands[1]
    # Python would raise at 1/0, and make (-1)^0.5 complex.
    result = _ON_TENSORS[name](*map(as_tensor, operands))
    return result if any(isinstance(operand, Tensor) for operand in operands) else result.item()


def stacked(values: Sequence[Value], shapes: Sequence[Tensor], device: torch.device) -> Tensor:
    tensors = torch.broadcast_tensors(*(as_tensor(value, device) for value in values), *shapes)
    return torch.stack(tensors[: len(values)], -1)
