"""From text to libSBML's document, after a first pass that keeps from it what it should not see."""

import re
from importlib import import_module
from typing import Any
from xml.parsers import expat

MAX_DEPTH = 1000
_PACKAGE = re.compile(r"sbml\.org/sbml/level3/version\d+/(\w+)/version")
_ONLY_SHOWN = ("layout", "render", "groups")  # these have no part in the mathematics


def library() -> Any:
    try:
        return import_module("libsbml")
    except ImportError:
        raise ValueError("SBML needs libSBML: install the extra, pip install '.[sbml]'") from None


def _screen(text: str, source: str) -> None:
    parser, depth = expat.ParserCreate(), 0

    def refuse(message: str) -> None:
        raise ValueError(f"{source}, line {parser.CurrentLineNumber}: {message}")

    def start(name: str, attributes: dict[str, str]) -> None:
        nonlocal depth
        if not depth and name.rpartition(":")[2] != "sbml":
            refuse(f"this is not SBML: it begins with <{name[:50]}>")
        for key, value in () if depth else attributes.items():
            if key.startswith("xmlns") and (found := _PACKAGE.search(value)) and found[1] not in _ONLY_SHOWN:
                refuse(f"the SBML package {found[1]!r} is not supported")
        if (depth := depth + 1) > MAX_DEPTH:
            refuse(f"elements may be nested {MAX_DEPTH} deep")

    def end(_: str) -> None:
        nonlocal depth
        depth -= 1

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.StartDoctypeDeclHandler = lambda *_: refuse("a DOCTYPE and its entities are not read; remove it")
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise ValueError(
            f"{source}, line {error.lineno}: not valid XML ({expat.ErrorString(error.code)})"
        ) from None


def read_document(text: str, source: str) -> Any:
    # It is already decoded, whatever it says of itself.
    text = '<?xml version="1.0" encoding="UTF-8"?>' + re.sub(r"\A(\s*)<\?xml[^>]*>", r"\1", text)
    _screen(text, source)
    document = library().readSBMLFromString(text)
    for error in map(document.getError, range(document.getNumErrors())):
        if error.isError() or error.isFatal():
            said = " ".join(error.getMessage().strip().splitlines()[-1].split())
            raise ValueError(f"{source}, line {error.getLine()}: {error.getShortMessage()}. {said[:300]}")
    if document.getLevel() < 2:
        raise ValueError(f"{source}: SBML level 1 is not supported; convert it to level 2 or 3")
    if document.getModel() is None:
        raise ValueError(f"{source} has no model")
    return document
