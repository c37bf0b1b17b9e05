"""From the words of the command line to overrides that Hydra takes. What it takes already stays as it is."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import pairwise
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from omegaconf import DictConfig, ListConfig, OmegaConf, open_dict

from fenrir_torch.support.shell import quoted

# Their values are paths or names, whatever those look like.
_ONE_NAME = re.compile(
    r"output|model_file|petab|fit|data\.(path|run|variable|value|sheet|date_format)|inputs\..*\.(path|column)"
    r"|derived\..*"
)
_NAMES = re.compile(
    r"data\.(time|columns|constants)(\..*)?|noise\.std_columns|fits|per_run|process_noise|derived"
)
# Their entries are the user's to name, so they need no +.
_OPEN = re.compile(r"(parameters|priors|inputs|process_noise|derived|data\.(columns|where|constants))\..+")
_TAKES_A_VALUE = re.compile(
    r"-(c|p|cp|cn|cd|i)|--(cfg|package|config-(path|name|dir)|info|experimental-rerun)"
)
_KEY = re.compile(r"[A-Za-z_][\w-]*", re.ASCII)
_HIDDEN = re.compile(r"_x([0-9a-f]+)_")
_CLOSING = {"(": ")", "[": "]", "{": "}"}


def _hidden(key: str) -> str:
    """Hydra's keys are ASCII names, so any other travels in hexadecimal."""
    plain = _KEY.fullmatch(key) or (key.isascii() and key.isdigit() and str(int(key)) == key)
    return key if plain else f"_x{key.encode(errors='surrogateescape').hex()}_"


def revealed(text: str) -> str:
    found = _HIDDEN.fullmatch(text)
    return (
        bytes.fromhex(found[1]).decode(errors="surrogateescape") if found and len(found[1]) % 2 == 0 else text
    )


def reveal_keys(node: Any) -> None:
    """In a whole config."""
    if isinstance(node, DictConfig):
        if any(revealed(key) != key for key in node if isinstance(key, str)):
            entries: Any = OmegaConf.to_container(node)
            with open_dict(node):
                for key, value in entries.items():
                    del node[key]
                    node[revealed(key) if isinstance(key, str) else key] = value
        keys: Any = [key for key in node if key != "hydra"]
    else:
        keys = range(len(node)) if isinstance(node, ListConfig) else ()
    for key in keys:
        if not (OmegaConf.is_missing(node, key) or OmegaConf.is_interpolation(node, key)):
            reveal_keys(node[key])


def _outside(text: str) -> Iterator[tuple[int, str]]:
    """The characters that no bracket or quote encloses. If one is left open, the last is an empty string."""
    waiting, quote = list[str](), ""
    for place, letter in enumerate(text):
        if quote:
            quote = "" if letter == quote and text[place - 1] != "\\" else quote
        elif letter in "'\"" and text[:place].rstrip()[-1:] in ("", *"[{,:="):
            quote = letter
        elif letter in _CLOSING:
            waiting.append(_CLOSING[letter])
        elif waiting:
            del waiting[len(waiting) - (letter == waiting[-1]) :]
        else:
            yield place, letter
    if waiting:
        yield len(text), ""


def _split(text: str, mark: str) -> list[str]:
    cuts = [-1, *(place for place, letter in _outside(text) if letter == mark), len(text)]
    return [text[a + 1 : b].strip() for a, b in pairwise(cuts)]


def _parsed(value: str) -> Any:
    with suppress(HydraException):
        return OverridesParser.create().parse_overrides([f"key={value}"])[0]
    return None


def _scalar(text: str, is_name: bool) -> str:
    found = _parsed(text) if text and "(" not in text else None
    if text[:1] in "'\"" and text[-1:] == text[:1] and _parsed(text):
        return text
    if found is None or found.is_sweep_override() or isinstance(value := found.value(), list | dict):
        return quoted(text)
    # A name that only looks like a number, such as 007 or 2024_01_05, would come out as another.
    return quoted(text) if is_name and type(value) in (int, float) and str(value) != text else text


def _value(text: str, is_name: bool) -> str:
    if len(text) < 2 or _CLOSING.get(text[0]) != text[-1] or text[0] == "(" or any(_outside(text)):
        return _scalar(text, is_name)
    entries = [entry for entry in _split(text[1:-1], ",") if entry]
    if text[0] == "[":
        return "[" + ",".join(_value(entry, is_name) for entry in entries) + "]"
    pairs = []
    for key, *rest in (_split(entry, ":") for entry in entries):
        if not rest:
            raise ValueError(f"{key!r} in {text} needs a value: write each entry as NAME:VALUE")
        key = key[1:-1] if len(key) > 1 and key[0] == key[-1] in "'\"" else key
        pairs.append(f"{_hidden(key)}:{_value(':'.join(rest), is_name)}")
    return "{" + ",".join(pairs) + "}"


def _mended(word: str, sweeping: bool) -> str:
    head, equals, value = word.partition("=")
    key = head.lstrip("+~")
    if _OPEN.fullmatch(key) and not head.startswith("~"):
        head = "++" + ".".join(map(_hidden, key.split(".")))
    if not equals or not value:
        return head + equals
    found, is_name = _parsed(value), bool(_ONE_NAME.fullmatch(key) or _NAMES.fullmatch(key))
    if found is not None and (not is_name or (sweeping and found.is_sweep_override())):
        return f"{head}={value}"
    if _ONE_NAME.fullmatch(key):
        return f"{head}={_scalar(value, True)}"
    value = f"[{value}]" if is_name and len(_split(value, ",")) > 1 else value
    if not is_name and re.fullmatch(
        r"(range|choice|glob|interval|sort|shuffle|tag|int|float|str|bool)\(.*", value
    ):
        return f"{head}={value}"  # Hydra says what is wrong with its own function
    return f"{head}={_value(value, is_name)}"


def _joined(words: Sequence[str]) -> list[str]:
    """Undo what a shell does without quotes: to `[hare, lynx]`, `my data.csv` and `{a:1,b:2}`."""
    whole = list[str]()
    for word in words:
        last = whole[-1] if whole and not whole[-1].startswith("-") else ""
        (key, _, value), (own, _, more) = last.partition("="), word.partition("=")
        named = _ONE_NAME.fullmatch(key.lstrip("+")) or _NAMES.fullmatch(key.lstrip("+"))
        unclosed = value[:1] in ("[", "{") and (len(value), "") in _outside(value)
        if unclosed or (value and named and "=" not in word and word[:1] not in "-~"):
            whole[-1] += f" {word}"
        elif (
            own == key
            and not _ONE_NAME.fullmatch(key)
            and all(re.match(r"\{?[^{\[:]+:", x) for x in (value, more))
        ):
            inner = value[1:-1] if value.startswith("{") and not more.startswith("{") else value
            whole[-1] = word if more.startswith("{") else f"{key}={{{inner},{more}}}"
        else:
            whole.append(word)
    return whole


def as_hydra_takes(words: Sequence[str]) -> list[str]:
    sweeping = any(
        word in ("-m", "--multirun") or word.startswith(("launcher=", "hydra.mode=")) for word in words
    )
    whole = _joined(words)
    return [
        word if word.startswith("-") or _TAKES_A_VALUE.fullmatch(before) else _mended(word, sweeping)
        for before, word in zip(["", *whole], whole, strict=False)
    ]
