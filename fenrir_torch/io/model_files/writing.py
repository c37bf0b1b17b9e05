"""A formula as text again, for people to read."""

from fenrir_torch.io.model_files.expressions import Expression, Step
from fenrir_torch.io.model_files.operations import READ

# How tightly a term holds together. Comparisons are loosest, at 0.
_SUM, _PRODUCT, _SIGNED, _POWER, _ATOM = range(1, 6)
_BINARY = {"+": _SUM, "-": _SUM, "*": _PRODUCT, "/": _PRODUCT}
_Term = tuple[str, int]


def written(expression: Expression) -> str:
    stack: list[_Term] = []
    for step in expression:
        first = len(stack) - step.arity
        stack[first:] = [_term(step, stack[first:])]
    return stack[0][0]


def _term(step: Step, operands: list[_Term]) -> _Term:
    def held(index: int, least: int) -> str:
        text, strength = operands[index]
        return text if strength >= least else f"({text})"

    name = step.name
    if not operands:
        text = name or repr(float(step.number)).removesuffix(".0")
        return text, _SIGNED if text.startswith("-") else _ATOM
    if level := _BINARY.get(name):
        return held(0, level) + (f" {name} " if level == _SUM else name) + held(1, level + 1), level
    if name == "^":
        return f"{held(0, _ATOM)}^{held(1, _ATOM)}", _POWER
    if name == "negative of":
        return f"-{held(0, _POWER)}", _SIGNED
    if name == "setting of":
        return operands[0]
    if name[0] in "<>=!":
        return held(0, _SUM) + "".join(f" {x} {held(k, _SUM)}" for k, x in enumerate(name.split(), 1)), 0
    return f"{name.removeprefix(READ).removesuffix(' of')}({', '.join(text for text, _ in operands)})", _ATOM
