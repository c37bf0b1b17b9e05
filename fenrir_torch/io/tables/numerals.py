"""From cells to numbers, with one decimal mark for the whole table."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from fenrir_torch.io.tables import kinds
from fenrir_torch.io.tables.cells import Cell, Cells, shown, text, to_cell
from fenrir_torch.io.tables.options import Options

MISSING = frozenset(
    ["", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "null", "none", "missing"]
) | frozenset([".", "-", "--", "–", "—"])

_OTHER = {".": ",", ",": "."}
_SYNTAX = {
    mark: re.compile(
        rf"[+-]?(?=[{mark}]?\d)(?:[1-9]\d{{0,2}}(?P<group>[{other} '])\d{{3}}(?:(?P=group)\d{{3}})*|\d*)"
        rf"(?:[{mark}]\d*)?(?:[eEdD][+-]?\d+)?",
        re.ASCII,
    )
    for mark, other in _OTHER.items()
}
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


class Missing:
    """The spellings of a missing value. A number among them matches however it is written."""

    def __init__(self, options: Options) -> None:
        extra = [to_cell(cell) for cell in options.missing]
        self.words = MISSING | {text(cell).lower() for cell in extra}
        self.codes = {parse(cell, ".") for cell in extra} - {None}

    def __contains__(self, cell: Cell) -> bool:
        return cell.lower() in self.words if isinstance(cell, str) else cell in self.codes


def parse(cell: Cell, decimal: str) -> float | None:
    """The finite number in a cell, if it has one."""
    if isinstance(cell, str):
        cell = kinds.plain(cell)
        if not (found := _SYNTAX[decimal].fullmatch(cell)):
            return None
        digits = cell.replace(found["group"], "") if found["group"] else cell
        cell = float(digits.replace(decimal, ".").lower().replace("d", "e"))
    return cell if math.isfinite(cell) else None


@dataclass(frozen=True)
class Numbers:
    cells: Cells
    missing: Missing
    decimal: str

    def read(self, column: int, remedy: str = "") -> np.ndarray:
        """A column in float64, with NaN for missing. `remedy` replaces the usual advice on a bad cell."""
        values = []
        for line, cell in self.cells.frame[column].items():
            value = math.nan if cell in self.missing else parse(cell, self.decimal)
            if value is None:
                advice = remedy.format(line=line) or f"to treat it as missing, pass missing=[{shown(cell)}]"
                if parse(cell, _OTHER[self.decimal]) is not None:
                    advice = f"it needs decimal={_OTHER[self.decimal]!r}, which applies to the whole table"
                elif re.fullmatch(r"\([\d.,]+\)|[\d.,]+-", text(cell)):
                    advice = "if it is negative, write it with a minus sign in front"
                message = f"expected a finite number, got {shown(cell)}; {advice}"
                raise self.cells.error(message, line, column)
            values.append(math.nan if value in self.missing.codes else value)
        for code in {-999.0, -9999.0}.intersection(values):
            self.cells.report.notes.append(
                f"{self.cells.names[column]!r} holds {code:g}; if that means missing, pass missing=[{code:g}]"
            )
        return np.array(values, dtype=np.float64)


def choose_decimal(cells: Cells, columns: Sequence[int], missing: Missing, options: Options) -> str:
    """The mark that the options give or the cells prove. `1,234` alone proves nothing."""
    return options.decimal or _OTHER.get(options.thousands or "") or _infer(cells, columns, missing)


def _infer(cells: Cells, columns: Sequence[int], missing: Missing) -> str:
    proofs: dict[str, tuple[int, int, str]] = {}
    doubts: dict[tuple[int, str], tuple[int, str]] = {}
    for column in columns:
        for line, cell in _marked(cells, column, missing):
            if _EITHER.fullmatch(cell):
                doubts.setdefault((column, cell[-4]), (line, cell))
            elif mark := _proves(cell):
                proofs.setdefault(mark, (line, column, cell))
    if len(proofs) == 2:
        (line0, _, cell0), (line, column, cell) = sorted(proofs.values())
        raise cells.error(
            f"{cell!r} has another decimal mark than {cell0!r} on {cells.report.unit} {line0}; "
            "write all numbers one way",
            line,
            column,
        )
    marks = set(proofs) or (_proved_elsewhere(cells, columns, missing) if doubts else set())
    proved = len(marks) == 1
    decimal = marks.pop() if proved else "."
    for (column, mark), (line, cell) in doubts.items():
        # Semicolons are the habit of those who write 1.234 for a thousand.
        if mark == decimal and (proved or cells.report.separator != ";"):
            continue
        if not (proved and _is_grouped(cells, column, mark, missing)):
            raise cells.error(
                f"{cell!r} could be {cell.replace(mark, '.')} or {cell.replace(mark, '')}; "
                f"pass decimal={mark!r} or thousands={mark!r}",
                line,
                column,
            )
        cells.report.notes.append(
            f"read {cell!r} in {cells.names[column]!r} as {cell.replace(mark, '')}, "
            f"because other cells have the decimal mark {decimal!r}"
        )
    return decimal


def _marked(cells: Cells, column: int, missing: Missing) -> Iterator[tuple[int, str]]:
    for line, cell in cells.frame[column].items():
        if (
            isinstance(cell, str)
            and cell not in missing
            and ("." in (cell := kinds.plain(cell)) or "," in cell)
        ):
            yield line, cell


def _proves(cell: str) -> str | None:
    marks = [mark for mark, syntax in _SYNTAX.items() if syntax.fullmatch(cell)]
    return marks[0] if len(marks) == 1 else None


def _proved_elsewhere(cells: Cells, used: Sequence[int], missing: Missing) -> set[str]:
    """The marks of the other columns of numbers, so that choosing fewer columns raises no new doubt."""
    marks = set()
    for column in set(cells.frame.columns) - set(used):
        if all(cell in missing or kinds.is_number(cell) for cell in cells.frame[column]):
            marks |= {mark for _, cell in _marked(cells, column, missing) if (mark := _proves(cell))}
    return marks


def _is_grouped(cells: Cells, column: int, mark: str, missing: Missing) -> bool:
    """Whether a column groups its thousands. In 1.5, 1,234, 2.5 the comma is more likely a slip."""
    written = [cell for cell in map(text, cells.frame[column]) if cell not in missing]
    if any(mark in cell and _proves(cell) == _OTHER[mark] for cell in written):
        return True
    return not any(_OTHER[mark] in cell or re.search(r"\d{4}", cell) for cell in written)
