"""What a cell or a name looks like. This finds the table; `numerals` and `dates` read it."""

import re

from fenrir_torch.io.tables.cells import Cell, fold

# Full-width forms, the minus sign, and the marks that group digits. NFKC would also turn 10² into 102.
_PLAIN = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | {0x2212: 45, 0x2013: 45, 0x2019: 39}
_PLAIN |= dict.fromkeys([0xA0, 0x2009, 0x202F], 32)

_NUMBER = re.compile(r"[+-]?[.,]?\d+([.,]\d+|[ ']\d{3})*[.,]?([ed][+-]?\d+)?", re.I | re.ASCII)
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    rf"(\d{{1,4}}([-/.])\d\d?\2\d{{1,4}}|\d{{4}}[-/]\d\d|(\d\d?[-. ]*)?{_MONTH}[- ](\d\d?,? )?\d{{2,4}})"
    r"((t|,? +)\d\d?:\d\d.*)?",
    re.I,
)
_MARKED = re.compile(r"([<>]=?|[≤≥]|) *([^<>±]+?)(?: *(?:±|\+/?-) *([^<>±]+))?")
_CLOCK = re.compile(r"(\d+(\.| ?d(ays?)?,? +)(?=\d\d?:\d\d:))?-?\d+:\d\d(:\d\d)?([.,]\d+)?( ?[ap]m)?", re.I)
_SPREADSHEET_ERROR = re.compile(r"#(N/?A\b|[A-Z/0]+[!?]|##+\s*[,;\t|]\s*[-\d])")

_UNIT = r"(ms|s|secs?|seconds?|mins?|minutes?|h|hrs?|hours?|d|days?|wks?|weeks?|months?|y|yrs?|years?)"
_WORD = r"(time|date|second|minute|hour|hr|day|week|month|year|datetime|timestamp|time.?point|zeit|datum)s?"
_TIME_UNIT = re.compile(_UNIT, re.I)
_TIME_NAME = re.compile(rf"{_WORD}([\W_]*{_UNIT}| ?[(\[].*)?|t([\W_]+{_UNIT}\W?)?")
_TIME_PHRASE = re.compile(rf"{_WORD}[\W_].*|.*[\W_](time|date)( ?[(\[].*)?")


def plain(cell: str) -> str:
    return cell if cell.isascii() else cell.translate(_PLAIN)


def is_number(cell: Cell) -> bool:
    return not isinstance(cell, str) or (_NUMBER.fullmatch(plain(cell)) is not None and not is_date(cell))


def is_date(cell: Cell) -> bool:
    return isinstance(cell, str) and _DATE.fullmatch(plain(cell)) is not None


def is_clock(cell: Cell) -> bool:
    return isinstance(cell, str) and _CLOCK.fullmatch(plain(cell)) is not None


def marked(cell: str) -> re.Match[str] | None:
    """A number after < or >, or before an error: the sign, the number and the error."""
    if "<" not in (cell := plain(cell)) and not any(
        mark in cell for mark in (">", "≤", "≥", "±", "+/-", "+-")
    ):
        return None
    found = _MARKED.fullmatch(cell)
    return found if found and is_number(found[2]) and is_number(found[3] or "0") else None


def is_measurement(cell: Cell) -> bool:
    return is_number(cell) or marked(str(cell)) is not None


def is_value(cell: Cell) -> bool:
    return is_measurement(cell) or is_date(cell) or is_clock(cell)


def is_comment(start: Cell, marks: tuple[str, ...]) -> bool:
    """Whether a line that starts so is a comment, which one that starts with #N/A is not."""
    return isinstance(start, str) and start.startswith(marks) and not _SPREADSHEET_ERROR.match(start)


def is_time_name(name: Cell) -> bool:
    """A capital T is as often a temperature or a state."""
    return isinstance(name, str) and name != "T" and _TIME_NAME.fullmatch(fold(name)) is not None


def mentions_time(name: str) -> bool:
    return is_time_name(name) or _TIME_PHRASE.fullmatch(fold(name)) is not None


def is_time_unit(cell: str) -> bool:
    return _TIME_UNIT.fullmatch(cell) is not None
