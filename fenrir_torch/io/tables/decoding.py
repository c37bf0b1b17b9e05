"""From a path to bytes, and from bytes to text."""

import codecs
import re
from pathlib import Path

from fenrir_torch.io.tables.cells import Remarks

MAX_BYTES = 20_000_000

_MARKS = {  # UTF-32 first, because its little-endian mark starts with that of UTF-16
    codecs.BOM_UTF32_LE: "UTF-32",
    codecs.BOM_UTF32_BE: "UTF-32",
    codecs.BOM_UTF16_LE: "UTF-16",
    codecs.BOM_UTF16_BE: "UTF-16",
    codecs.BOM_UTF8: "UTF-8",
}
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected workbook; save it as plain .xlsx or CSV",
    b"\x1f\x8b": "a compressed file; unpack it first",
    b"%PDF-": "a PDF; copy its table into a CSV file",
}


def read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)  # a pipe does not know its size
    except OSError as error:
        raise type(error)(f"cannot read {path}: {error.strerror}") from error
    if len(raw) > MAX_BYTES:
        raise ValueError(
            f"{path} is larger than the limit of {MAX_BYTES // 10**6} MB; keep only what the fit needs"
        )
    return raw


def decode(raw: bytes, encoding: str | None, report: Remarks) -> str:
    """The text, with every line ending in a line feed."""
    for magic, what in _OTHER_FORMATS.items():
        if raw.startswith(magic):
            raise report.error(f"this is {what}")
    name = encoding or _detect(raw)
    try:
        text = raw.decode(name)
    except LookupError:
        raise ValueError(f"encoding {name!r} is unknown; pass one such as 'utf-8' or 'cp1252'") from None
    except UnicodeDecodeError as error:
        line = _unix(raw[: error.start].decode(name, "replace")).count("\n") + 1
        remedy = "remove it, or pass the file's encoding, e.g. encoding='cp1252' or encoding='shift_jis'"
        raise report.error(f"the byte {raw[error.start]:#x} is not {name}; {remedy}", line) from None
    if "\0" in text:
        line = _unix(text.partition("\0")[0]).count("\n") + 1
        raise report.error("a NUL byte is not text; remove it, save the file as CSV, or pass encoding", line)
    text = _unix(text).replace("\ufeff", "").replace("\u200b", "").removesuffix("\x1a")
    if name == "Windows-1252" and not encoding and (word := re.search(r"\w{0,20}[^\0-\x7f]\w{0,20}", text)):
        # Digits are the same in every code page, so a wrong guess can spoil names but not values.
        report.notes.append(
            f"not UTF-8, so read as {name}; if {word[0]!r} is wrong, pass another, e.g. encoding='cp1251'"
        )
    report.format.append(name)
    return text


def _detect(raw: bytes) -> str:
    for mark, name in _MARKS.items():
        if raw.startswith(mark):
            return name
    head = raw[:4096]
    for offset, name in enumerate(["UTF-16-BE", "UTF-16-LE"]):
        if head[offset::2].count(0) > max(len(head) / 4, 2 * head[1 - offset :: 2].count(0)):
            return name
    try:
        raw.decode()
    except UnicodeDecodeError:
        # A code page hardly ever forms a valid sequence by chance, so this is then UTF-8 with a bad byte.
        return "Windows-1252" if raw.decode(errors="ignore").isascii() else "UTF-8"
    return "UTF-8"


def _unix(text: str) -> str:
    return re.sub(r"\r\r\n|\r\n?", "\n", text)
