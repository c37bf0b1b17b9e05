"""A table's cells before they are given a meaning, and the words for where a cell is."""

import datetime
import difflib
import math
import numbers
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    import pandas as pd

MAX_CELLS = 5_000_000

# A float only where the source stores a number as such, so that no decimal mark applies to it.
Cell = str | float


class Row(NamedTuple):
    line: int
    cells: list[Cell]
    comment: bool = False
    quoted: bool = False  # whether the first cell is


@dataclass
class Remarks:
    """Where the cells come from, and what the reader has decided about them so far."""

    source: str
    unit: str = "line"
    separator: str | None = None
    format: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    time_origin: dict[str, str] | None = None

    def error(self, message: str, line: int | None = None, column: str | int | None = None) -> ValueError:
        place = self.source
        place += "" if line is None else f", {self.unit} {line}"
        place += "" if column is None else f", {'row' if self.unit == 'column' else 'column'} {column!r}"
        return ValueError(f"{place}: {message}")

    def skipped(self, lines: Iterable[int], why: str) -> None:
        spans: list[list[int]] = []
        for line in sorted(lines):
            if spans and spans[-1][1] == line - 1:
                spans[-1][1] = line
            else:
                spans.append([line, line])
        if spans:
            count = sum(last - first + 1 for first, last in spans)
            shown = ", ".join(str(a) if a == b else f"{a}-{b}" for a, b in spans[:8])
            more = f", … ({count} in all)" if len(spans) > 8 else ""
            self.notes.append(f"skipped {self.unit}{'s' * (count > 1)} {shown}{more}: {why}")

    def check_size(self, cells: int) -> None:
        if cells > MAX_CELLS:
            raise self.error(f"more than the limit of {MAX_CELLS:,} cells; keep only what the fit needs")


@dataclass(frozen=True)
class Cells:
    """`frame` is indexed by line, and its columns by their position in `names`, which may repeat."""

    frame: "pd.DataFrame"
    names: tuple[str, ...]
    unnamed: frozenset[int]
    report: Remarks
    replicates: frozenset[int] = frozenset()  # the columns that go with the one before

    @classmethod
    def from_rows(cls, names: Sequence[str], rows: Sequence[Row], report: Remarks) -> "Cells":
        import pandas as pd

        frame = pd.DataFrame([row.cells for row in rows], index=[row.line for row in rows], dtype=object)
        unnamed = {i for i, name in enumerate(names) if name in ("", "rownames", f"Unnamed: {i}")}
        frame = frame.drop(columns=[i for i in unnamed if (frame[i] == "").all()])
        labels = (" ".join(name.split()) or f"column {i + 1}" for i, name in enumerate(names))
        return cls(frame, tuple(labels), frozenset(unnamed), report)

    def find(self, name: object, option: str) -> int:
        """The position of the column that an option names."""
        present = [i for i in self.frame.columns if i in self.unnamed or i not in self.replicates]
        return present[match(name, [self.names[i] for i in present], option, self.report)]

    def error(self, message: str, line: int | None, column: int) -> ValueError:
        return self.report.error(message, line, self.names[column])


def match(name: object, names: Sequence[str], option: str, report: Remarks, kind: str = "column") -> int:
    """The position of `name`: as written if it is there, or else regardless of case and space."""
    wanted = text(to_cell(name))
    found = [i for i, other in enumerate(names) if other == wanted]
    found = found or [i for i, other in enumerate(names) if fold(other) == fold(wanted)]
    if len(found) == 1:
        return found[0]
    if found:
        alike = [names[i] for i in found]
        remedy = (
            "rename them, or for replicates leave the later names out"
            if len(set(alike)) == 1
            else f"write {option} as one of {listed(alike)}"
        )
        raise ValueError(f"{report.source} has {len(found)} {kind}s called {wanted!r}; {remedy}")
    folded = {fold(other): other for other in names}
    near = difflib.get_close_matches(fold(wanted), folded, n=1)
    near = near or [other for other in folded if wanted and other.startswith(fold(wanted))]
    hint = f"did you mean {folded[near[0]]!r}? Its" if near else "its"
    raise ValueError(
        f"{report.source} has no {kind} {wanted!r} (named in {option}); {hint} {kind}s are {listed(names)}"
    )


def to_cell(value: Any) -> Cell:
    """A value from a workbook or a DataFrame. Dates and durations become text that reads only one way."""
    if value is None or isinstance(value, bool):
        return "" if value is None else str(value)
    if isinstance(value, datetime.timedelta):
        minutes, rest = divmod(abs(value), datetime.timedelta(minutes=1))
        sign = "-" * (value.total_seconds() < 0)
        return f"{sign}{minutes // 60}:{minutes % 60:02}:{rest / datetime.timedelta(seconds=1):012.9f}"
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, numbers.Integral) and abs(int(value)) > 2**53:  # an identifier would lose digits
        return str(value)
    if isinstance(value, numbers.Real):
        return "" if math.isnan(value) else float(value)
    return str(value).strip()


def text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else repr(cell).removesuffix(".0")


def fold(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def shown(cell: Cell) -> str:
    return repr(text(cell)[:50])


def listed(cells: Sequence[Cell]) -> str:
    return ", ".join(map(shown, cells[:20])) + (", …" if len(cells) > 20 else "")
