"""Files that appear whole or not at all, and the strict JSON in which fits are kept.

A document is one JSON object. JSON has no inf or NaN, so they are null, and `non_finite` says which null
is which. `checksum` covers the values, not their layout, so a copy with other line ends still opens.
"""

import hashlib
import json
import math
import os
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

FORMAT_VERSION = 3  # the latest; a file has the earliest that can hold it


def write_atomically(path: Path, write: Callable[[BinaryIO], object], *, overwrite: bool = True) -> None:
    """Let `write` fill a new file, which takes the place of `path` only once it is whole."""
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        with partial.open("xb") as file:
            write(file)
            file.flush()
            os.fsync(file.fileno())
        if not overwrite and os.path.lexists(path):
            raise FileExistsError(f"{path} already exists; choose another path, or pass overwrite=True")
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_document(
    path: Path, kind: str, content: dict[str, Any], *, overwrite: bool = True, version: int = 1
) -> None:
    special: dict[str, list[Any]] = {}
    document = _finite({"format": kind, "format_version": version, **content}, (), special)
    document["non_finite"] = special
    document["checksum"] = digest(document)
    text = _laid_out(document, "") + "\n"
    path.parent.mkdir(parents=True, exist_ok=True)
    # A name from the file system may hold a lone surrogate; escaped, it is valid JSON.
    write_atomically(
        path, lambda file: file.write(text.encode(errors="backslashreplace")), overwrite=overwrite
    )


def read_document(path: Path, *kinds: str) -> dict[str, Any]:
    """What `write_document` wrote, or a ValueError that says what the file is instead."""
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise type(error)(f"cannot read {path}: {error.strerror}") from error
    try:
        document = json.loads(raw)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is damaged, or is not a {kinds[0]}: it is not JSON ({error})") from None
    if not isinstance(document, dict) or document.get("format") not in kinds:
        found = document.get("format") if isinstance(document, dict) else None
        raise ValueError(
            f"{path} is not a {kinds[0]}" + (f" but a {found}" if isinstance(found, str) else "")
        )
    version = document.get("format_version")
    if isinstance(version, int | float) and version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, but this fenrir_torch reads up to {FORMAT_VERSION}; "
            "upgrade it"
        )
    with damage_in(path):
        if document.pop("checksum", None) != digest(document):
            raise ValueError("its checksum does not match, so it has changed since it was written")
        for number, places in document.pop("non_finite").items():
            for *route, last in places:
                holder = document
                for key in route:
                    holder = holder[key]
                holder[last] = float(number)
    return document


@contextmanager
def damage_in(path: Path) -> Iterator[None]:
    """Blame the file for whatever goes wrong in making sense of it."""
    try:
        yield
    except (ArithmeticError, AttributeError, LookupError, RuntimeError, TypeError, ValueError) as error:
        reason = f"{error} is missing" if isinstance(error, KeyError) else error
        raise ValueError(f"{path} is damaged: {reason}") from error


def digest(value: Any) -> str:
    """Of plain data. As in JSON, 1 is 1.0 and the order of keys means nothing."""
    same = json.loads(json.dumps(value), parse_int=float, parse_float=lambda text: float(text) + 0.0)
    return hashlib.sha256(json.dumps(same, sort_keys=True).encode()).hexdigest()


def _finite(value: Any, place: tuple[Any, ...], special: dict[str, list[Any]]) -> Any:
    if isinstance(value, dict):
        return {str(key): _finite(item, (*place, str(key)), special) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item, (*place, index), special) for index, item in enumerate(value)]
    if isinstance(value, float) and not math.isfinite(value):
        special.setdefault(str(float(value)), []).append(list(place))
        return None
    return _finite(value.tolist(), place, special) if hasattr(value, "tolist") else value


def _laid_out(value: Any, indent: str) -> str:
    """A key to a line, but a table of numbers on one."""
    inner = indent + "  "
    if isinstance(value, dict) and value:
        lines = [f"{inner}{_laid_out(key, '')}: {_laid_out(item, inner)}" for key, item in value.items()]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return "[\n" + ",\n".join(inner + _laid_out(item, inner) for item in value) + f"\n{indent}]"
    return json.dumps(value, ensure_ascii=False, allow_nan=False)
