"""Advice in the words of the command, such that it can be pasted into a shell."""

import ast
import difflib
import re
import shlex
from collections.abc import Iterable, Mapping
from typing import Any

_BARE = re.compile(r"[A-Za-z_%/][\w%/.+-]*", re.ASCII)
_WORDS = ("true", "false", "null", "inf", "nan")
_STRING = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_LITERAL = rf"{_STRING}|\[(?:{_STRING}|[^\]])*\]|\{{(?:{_STRING}|[^}}])*\}}|-?\d+(?:\.\d+)?|True|False"


def quoted(text: str) -> str:
    """In Hydra's quotes, within which only a backslash before a quote is special."""
    return '"' + re.sub(r'(\\*)("|$)', lambda x: 2 * x[1] + ('\\"' if x[2] else ""), text) + '"'


def literal(value: Any) -> str:
    if isinstance(value, str):
        plain = _BARE.fullmatch(value) and value.lower() not in _WORDS
        return value if plain else quoted(value.replace("${", "\\${"))
    if isinstance(value, Mapping):
        return "{" + ",".join(f"{literal(key)}:{literal(x)}" for key, x in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ",".join(map(literal, value)) + "]"
    return "null" if value is None else str(value).lower()


def override(key: str, value: Any) -> str:
    return shlex.quote(f"{key}={literal(value)}")


def as_overrides(message: str, keys: Mapping[str, str]) -> str:
    """With each of Python's `name=value` as an override of the key that stands for that name."""

    def translated(found: re.Match[str]) -> str:
        try:
            return override(keys[found[1]], ast.literal_eval(found[2]))
        except (SyntaxError, ValueError):
            return f"{keys[found[1]]}={found[2]}"

    return re.sub(rf"(?<=[ (])({'|'.join(keys)})=({_LITERAL})", translated, message)


def closest(name: str, known: Iterable[str]) -> str | None:
    folded = {other.casefold(): other for other in known}
    return next((folded[x] for x in difflib.get_close_matches(name[:100].casefold(), folded, 1, 0.6)), None)
