"""PEtab's tables as rows of text, which know where they are from."""

import csv
import difflib
import io
import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest

from fenrir_torch.io.model_files.expressions import NUMBER, Expression, nearest, plain
from fenrir_torch.io.petab.formulas import IDENTIFIER, parse_formula
from fenrir_torch.io.tables.cells import Remarks, fold

_EMPTY = ("", "nan", "na", "#n/a")
_COMMA = re.compile(r"[-+]?\d+,\d+([eE][-+]?\d+)?")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


@dataclass(frozen=True, eq=False)
class Entry:
    """One row."""

    cells: dict[str, str]
    source: str
    line: int
    commas: bool  # the table's decimal mark is a comma

    def error(self, column: str, message: str) -> ValueError:
        return ValueError(f"{self.source}, row {self.line}, column {column!r}: {message}")

    def text(self, column: str) -> str:
        """Empty if there is none."""
        cell = self.cells.get(column, "")
        return "" if cell.lower() in _EMPTY else cell

    def identifier(self, column: str) -> str:
        if not re.fullmatch(IDENTIFIER, cell := self.cells.get(column, "")):
            raise self.error(column, f"expected an id of letters, digits and _, got {cell[:50]!r}")
        return cell

    def choice(self, column: str, known: Sequence[str]) -> str:
        """The first is the default."""
        if (cell := self.text(column) or known[0]) not in known:
            raise self.error(column, f"{cell[:50]!r} is not supported; choose from {', '.join(known)}")
        return cell

    def parts(self, column: str) -> list[str]:
        cells = [plain(part) for part in self.text(column).split(";")] if self.text(column) else []
        return [part.replace(",", ".") if self.commas and _COMMA.fullmatch(part) else part for part in cells]

    def numbers(self, column: str) -> list[float]:
        for part in (parts := self.parts(column)):
            if not re.fullmatch(rf"[-+]?({NUMBER}|inf)", part, re.I):
                raise self.error(column, f"expected a number such as 0.5 or 1e-3, got {part[:50]!r}")
        return [*map(float, parts)]

    def number(self, column: str, default: float | None = None) -> float:
        found = self.numbers(column) or ([] if default is None else [default])
        if len(found) != 1:
            raise self.error(column, f"expected one number, got {self.cells.get(column, '')[:50]!r}")
        return found[0]

    def formulas(self, column: str) -> list[Expression]:
        try:
            return [*map(parse_formula, self.parts(column))]
        except ValueError as error:
            raise self.error(column, str(error)) from None

    def formula(self, column: str) -> Expression:
        if len(found := self.formulas(column)) != 1:
            raise self.error(
                column, f"expected one number or formula, got {self.cells.get(column, '')[:50]!r}"
            )
        return found[0]


def read_sheet(text: str, source: str, required: Sequence[str], optional: Sequence[str] = ()) -> list[Entry]:
    """Other columns are kept, unless they look like a slip of one that has a meaning."""
    text = re.sub(r'\A"?sep=.*', "", text)
    head = next((line for line in text.split("\n") if line.strip('\t;, "') and not line.startswith("#")), "")
    separator = next((mark for mark in "\t;," if mark in head), "\t")
    Remarks(source).check_size(text.count("\n") + text.count(separator))
    reader, rows = csv.reader(io.StringIO(text), delimiter=separator, strict=True), []
    try:
        for row in reader:
            if any(cells := [cell.strip() for cell in row]) and not cells[0].startswith("#"):
                rows.append((reader.line_num, cells))
    except csv.Error as error:
        raise ValueError(f"{source}, row {reader.line_num}: {error}") from None
    if not rows:
        raise ValueError(f"{source} is empty; it needs the columns {', '.join(required)}")
    (line, names), *rows = rows
    known = {fold(name): name for name in (*required, *optional)}
    for name in filter(None, names):
        if names.count(name) > 1:
            raise ValueError(f"{source}, row {line}: the column {name!r} is there twice")
        alike = difflib.get_close_matches(fold(name), known, 1, 0.9)
        if name not in known.values() and alike and known[alike[0]] not in names:
            raise ValueError(f"{source}, row {line}, column {name!r}: did you mean {known[alike[0]]!r}?")
    for name in (name for name in required if name not in names):
        raise ValueError(f"{source}, row {line}: the column {name!r} is missing{nearest(name, names)}")
    for line, cells in rows:
        for k in (k for k, cell in enumerate(cells) if cell and not (k < len(names) and names[k])):
            raise ValueError(f"{source}, row {line}, column {k + 1}: {cells[k][:50]!r} has no heading")
    parts = [part for _, cells in rows for cell in cells if "," in cell for part in cell.split(";")]
    commas = any(_COMMA.fullmatch(part) and not _GROUPED.fullmatch(part) for part in parts)
    return [
        Entry(
            {name: cell for name, cell in zip_longest(names, cells, fillvalue="") if name},
            source,
            line,
            commas,
        )
        for line, cells in rows
    ]
