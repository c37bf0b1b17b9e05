"""The parser of a model file's formulas. It knows a fixed list of operations, and never runs text as code."""

import difflib
import math
import re
import unicodedata
from collections.abc import Callable, Collection, Iterable
from typing import NamedTuple

from fenrir_torch.io.model_files.operations import FUNCTIONS, READ

MAX_LENGTH = 5000
MAX_NESTING = 40

_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹ⁿ"
NAME = rf"[^\W\d_{_SUPERSCRIPTS}][^\W{_SUPERSCRIPTS}]*"
NUMBER = r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_TOKEN = re.compile(
    rf"(?P<number>{NUMBER})|(?P<name>{NAME}'*)|(?P<sign>\*\*|[<>]=?|[-+*/^(),])|(?P<other>\S)"
)
_TYPOGRAPHY = str.maketrans(
    {"−": "-", "–": "-", "×": "*", "·": "*", "⋅": "*", "≤": "<=", "≥": ">=", "′": "'", "’": "'", "″": "''"}
)
_COMPARISONS = ("<", "<=", ">", ">=")
_REMEDIES = {
    **dict.fromkeys(_SUPERSCRIPTS, "write a power as x^2"),
    **dict.fromkeys("[]{}", "use round brackets"),
    "=": "write only the right-hand side, and compare with <, <=, > or >=",
    "%": "write a remainder as mod(a, b)",
    "&": "multiply conditions to require both",
    ",": "a decimal mark is a point",
}


class Step(NamedTuple):
    """Push a number (no `name`) or a variable (no `arity`), or apply an operation to the top of the stack."""

    name: str = ""
    arity: int = 0
    number: float = 0.0


# In postfix order: flat, so that nothing that evaluates, copies or pickles it recurses.
Expression = tuple[Step, ...]


CHANGE = Step("change", 1)


class _Token(NamedTuple):
    kind: str
    text: str
    start: int


def parse(text: str, tables: Collection[str] = ()) -> Expression:
    """Raises ValueError for anything but a formula. The `tables` may be called like functions."""
    if len(text) > MAX_LENGTH:
        raise ValueError(f"a formula may have {MAX_LENGTH} characters; move parts of it to definitions")
    return _Parser(plain(text), tables).whole()


def variables(expression: Expression) -> list[str]:
    named = (step.name for step in expression if step.name and (not step.arity or step.name.startswith(READ)))
    return list(dict.fromkeys(name.removeprefix(READ) for name in named))


def is_total(expression: Expression, is_constant: Callable[[str], bool]) -> bool:
    """Whether it is a sum of changes with constant factors, and so itself the change of something."""
    kinds: list[str] = []
    for step in expression:
        operands = kinds[len(kinds) - step.arity :]
        if not step.arity:
            kind = "constant" if not step.name or is_constant(step.name) else "other"
        elif step == CHANGE or "total" in operands:
            linear = {
                "+": ["total"] * 2,
                "-": ["total"] * 2,
                "/": ["total", "constant"],
                "negative of": ["total"],
            }
            factor = step.name == "*" and sorted(operands) == ["constant", "total"]
            if not (
                factor or operands == linear.get(step.name) or (step == CHANGE and "total" not in operands)
            ):
                return False
            kind = "total"
        else:
            kind = "constant" if set(operands) == {"constant"} else "other"
        kinds[len(kinds) - step.arity :] = [kind]
    return kinds == ["total"]


def plain(text: str) -> str:
    """With the signs of a word processor replaced by those of a keyboard."""
    return unicodedata.normalize("NFC", text).translate(_TYPOGRAPHY).strip()


def nearest(name: str, known: Iterable[str]) -> str:
    """The end of a message about a name that is not among those known."""
    names = list(known)
    folded = {unicodedata.normalize("NFKC", other).casefold(): other for other in names}
    close = difflib.get_close_matches(unicodedata.normalize("NFKC", name[:100]).casefold(), folded, 1, 0.5)
    if close:
        return f"; did you mean {folded[close[0]]!r}?"
    return f"; choose from {', '.join(names[:20])}{', …' * (len(names) > 20)}" if names else ""


class _Parser:
    """Recursive descent, with one method for each level of precedence from the loosest."""

    def __init__(self, text: str, tables: Collection[str]) -> None:
        self.text, self.position, self.depth, self.tables = text, 0, 0, tables
        self.tokens = [_Token(str(m.lastgroup), m[0], m.start()) for m in _TOKEN.finditer(text)]
        self.tokens.append(_Token("end", "", len(text)))
        self.steps: list[Step] = []

    def whole(self) -> Expression:
        self.comparison()
        self.close("")
        return tuple(self.steps)

    def comparison(self) -> None:
        self.sum()
        signs: list[str] = []
        while sign := self.take(*_COMPARISONS):
            if len(signs) == 2:
                raise ValueError("at most two comparisons may be chained, as in 1 <= t < 2")
            signs.append(sign)
            self.sum()
        if signs:
            self.steps.append(Step(" ".join(signs), len(signs) + 1))

    def sum(self) -> None:
        self.product()
        while sign := self.take("+", "-"):
            self.product()
            self.steps.append(Step(sign, 2))

    def product(self) -> None:
        self.signed()
        while sign := self.take("*", "/"):
            self.signed()
            self.steps.append(Step(sign, 2))

    def signed(self) -> None:
        """-x^2 is -(x^2), and a^b^c is a^(b^c). Every recursion passes through here."""
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise ValueError(f"a formula may be nested {MAX_NESTING} deep; move parts of it to definitions")
        if sign := self.take("+", "-"):
            self.signed()
            if sign == "-":
                self.steps.append(Step("negative of", 1))
        else:
            self.atom()
            if self.take("^", "**"):
                self.signed()
                self.steps.append(Step("^", 2))
        self.depth -= 1

    def atom(self) -> None:
        token = self.tokens[self.position]
        if self.take("("):
            self.comparison()
            self.close(")")
            return
        if token.kind not in ("number", "name"):
            raise self.unexpected("a number, a name or '('")
        self.position += 1
        if token.kind == "number":
            if math.isinf(float(token.text)):
                raise ValueError(f"the number {token.text[:30]} is too large")
            self.steps.append(Step(number=float(token.text)))
        elif self.take("("):
            self.call(token.text)
        else:
            self.steps.append(Step(token.text))

    def call(self, name: str) -> None:
        if name in self.tables and name not in FUNCTIONS:
            self.comparison()
            self.close(")")
            self.steps.append(Step(READ + name, 1))
            return
        if name not in FUNCTIONS:
            raise ValueError(
                f"{name!r} is not a function (a product is {name}*(…), and a state takes no (t))"
                + nearest(name, FUNCTIONS)
            )
        self.comparison()
        count = 1
        while self.take(","):
            self.comparison()
            count += 1
        self.close(")")
        arguments = FUNCTIONS[name].arguments
        if name in ("min", "max") and count > 1:
            self.steps += [Step(name, 2)] * (count - 1)
        elif count == len(arguments.split(",")):
            self.steps.append(Step(name, count))
        else:
            raise ValueError(f"{name} got {count} argument(s), but is written {name}({arguments})")

    def take(self, *signs: str) -> str:
        text = self.tokens[self.position].text
        if text not in signs:
            return ""
        self.position += 1
        return text

    def close(self, sign: str) -> None:
        token = self.tokens[self.position]
        if token.text != sign:
            operand = token.kind in ("number", "name") or token.text == "("
            raise self.unexpected("an operator such as *" if operand or not sign else repr(sign))
        self.position += 1

    def unexpected(self, wanted: str) -> ValueError:
        token = self.tokens[self.position]
        before = self.text[: token.start].rstrip()[-30:]
        place = f"after {before!r}" if before else "at the start"
        found = repr(token.text[:30]) if token.text else "nothing"
        remedy = f"; {_REMEDIES[token.text]}" if token.text in _REMEDIES else ""
        return ValueError(f"expected {wanted} {place}, found {found}{remedy}")
