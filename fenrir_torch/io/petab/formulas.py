"""The parser of PEtab's formulas. It knows a fixed list of functions, and never runs text as code."""

import math
import re

from fenrir_torch.io.model_files.expressions import NUMBER, Expression, Step, plain
from fenrir_torch.io.sbml.mathematics import TIME, applied, named, number, of
from fenrir_torch.io.sbml.network import internal

MAX_LENGTH, MAX_NESTING = 100_000, 100
IDENTIFIER = r"[A-Za-z_][A-Za-z0-9_]*"
_TOKEN = re.compile(rf"{NUMBER}|{IDENTIFIER}|\*\*|&&|\|\||[<>=!]=|\S")
_CONSTANTS = {"true": 1.0, "false": 0.0, "inf": math.inf}
_LEVELS = {
    "&&": 0,
    "||": 0,
    **dict.fromkeys(("<", "<=", ">", ">=", "==", "!="), 1),
    "+": 2,
    "-": 2,
    "*": 3,
    "/": 3,
}


def parse_formula(text: str) -> Expression:
    """Raises ValueError for anything but a formula."""
    if len(text) > MAX_LENGTH:
        raise ValueError(f"a formula may have {MAX_LENGTH:,} characters")
    parser = _FormulaParser(plain(text))
    expression = parser.binary(0)
    parser.expect("")
    return expression


def _called(name: str, arguments: list[Expression]) -> Expression:
    if name == "log":
        return applied("ln", arguments) if len(arguments) == 1 else applied("log", arguments[::-1])
    if name == "piecewise" and len(arguments) % 2 == 0:
        raise ValueError("piecewise needs a last value, for where no condition holds")
    return applied({"pow": "power", "ceil": "ceiling"}.get(name, name), arguments)


class _FormulaParser:
    def __init__(self, text: str) -> None:
        self.tokens, self.depth = ["", *reversed(_TOKEN.findall(text))], 0

    def take(self, *signs: str) -> str:
        return str(self.tokens.pop()) if self.tokens[-1] in signs else ""

    def unexpected(self, wanted: str) -> ValueError:
        return ValueError(
            f"expected {wanted}, found {repr(self.tokens[-1][:30]) if self.tokens[-1] else 'nothing'}"
        )

    def expect(self, sign: str) -> None:
        if self.tokens[-1] != sign:
            raise self.unexpected(repr(sign) if sign else "an operator such as *")
        self.tokens.pop()

    def binary(self, least: int) -> Expression:
        """The operators from that level of precedence on, each from left to right."""
        steps = list(self.unary())
        while (level := _LEVELS.get(self.tokens[-1], -1)) >= least:
            sign, right = self.tokens.pop(), self.binary(level + 1)
            if level == 0:
                steps += of("!=", (), number(0))
                steps += [*of("!=", right, number(0)), Step("*" if sign == "&&" else "max", 2)]
            else:
                steps += of(sign, (), right)
        return tuple(steps)

    def unary(self) -> Expression:
        """Every recursion passes through here."""
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise ValueError(f"a formula may be nested {MAX_NESTING} deep")
        if sign := self.take("+", "-", "!"):
            found = applied({"+": "plus", "-": "minus", "!": "not"}[sign], [self.unary()])
        else:
            found = self.atom()
            found = of("^", found, self.unary()) if self.take("^", "**") else found
        self.depth -= 1
        return found

    def atom(self) -> Expression:
        if self.take("("):
            found = self.binary(0)
            self.expect(")")
            return found
        if re.fullmatch(NUMBER, self.tokens[-1]):
            return number(float(self.tokens.pop()))
        if not re.fullmatch(IDENTIFIER, self.tokens[-1]):
            raise self.unexpected("a number, a name or '('")
        name = self.tokens.pop()
        if self.take("("):
            arguments = [self.binary(0)]
            while self.take(","):
                arguments.append(self.binary(0))
            self.expect(")")
            return _called(name, arguments)
        if name.lower() in _CONSTANTS:
            return number(_CONSTANTS[name.lower()])
        return TIME if name == "time" else named(internal(name))
