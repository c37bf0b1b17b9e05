"""Tables whose time runs across the columns."""

import re
from itertools import groupby, pairwise, zip_longest

from fenrir_torch.io.tables import kinds
from fenrir_torch.io.tables.cells import Cell, Remarks, Row, text
from fenrir_torch.io.tables.numerals import MISSING, parse

_WITH_UNIT = re.compile(r"(?:t ?= ?)?([\d.,]+) ?([a-z]*)|([a-z]+)[ _]?([\d.,]+)", re.I)


def _times(row: Row) -> tuple[list[Cell], str]:
    """The cells after the first, without a unit that they share, as in `10 min` or `day 3`; and that unit."""
    cells = [cell for cell in row.cells[1:] if cell != ""]
    found = [_WITH_UNIT.fullmatch(text(cell)) for cell in cells]
    units = {(own[2] or own[3] or "") if own else None for own in found}
    if len(units) != 1 or not (unit := units.pop()) or not (kinds.is_time_unit(unit) or unit == "t"):
        return row.cells[1:], ""
    numbers = iter(own[1] or own[4] for own in found if own)
    return [cell if cell == "" else next(numbers) for cell in row.cells[1:]], unit


def _is_series(row: Row) -> bool:
    cells = [cell for cell in _times(row)[0] if text(cell).lower() not in MISSING]
    return not kinds.is_value(row.cells[0]) and 2 * sum(map(kinds.is_value, cells)) > max(len(cells), 4)


def _rises(cells: list[Cell]) -> bool:
    if all(kinds.is_date(cell) or kinds.is_clock(cell) for cell in cells if cell != ""):
        return True
    numbers = [parse(cell, ".") or parse(cell, ",") or 0.0 for cell in cells if cell != ""]
    return all(a < b for a, b in pairwise(numbers))


def turned(rows: list[Row], report: Remarks) -> list[Row] | None:
    """Its columns as rows, if most of its values are in labelled rows of which one is the time."""
    block = max((list(own) for series, own in groupby(rows, _is_series) if series), key=len, default=[])
    if len(block) < 2 or 2 * sum(_values(row) for row in block) <= sum(map(_values, rows)):
        return None
    named = [row for row in block if kinds.mentions_time(text(row.cells[0]))]
    above = [row for row in rows if row.line < block[0].line][-1:]
    if not named and (not _rises(_times(block[0])[0]) or any(_is_header(row, block[0]) for row in above)):
        return None
    time = (named or block)[0]
    times, unit = _times(time)
    label = (text(time.cells[0]) if named else "time") + f" ({unit})" * (
        unit not in ("", "t", *text(time.cells[0]))
    )
    report.skipped({row.line for row in rows} - {row.line for row in block}, "beside the table")
    report.format.append("with the time across the columns")
    report.notes.append(
        f"took {report.unit} {time.line} as the time, and each other {report.unit} as a column"
    )
    report.unit = "column"
    series = [[label, *times], *(row.cells for row in block if row is not time)]
    return [Row(k, list(cells)) for k, cells in enumerate(zip_longest(*series, fillvalue=""), 1)]


def _values(row: Row) -> int:
    return sum(map(kinds.is_value, _times(row)[0]))


def _is_header(row: Row, below: Row) -> bool:
    return sum(cell != "" for cell in row.cells) >= sum(cell != "" for cell in below.cells) - 1
