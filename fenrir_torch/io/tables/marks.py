"""Values that carry more than a number: a limit, as in `<0.05`, or an error, as in `10.1 ± 0.3`."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fenrir_torch.io.tables import kinds
from fenrir_torch.io.tables.cells import Cell, Cells, fold, shown, text
from fenrir_torch.io.tables.numerals import Missing, Numbers

_BELOW = re.compile(
    r"(<=?|≤|below|under) ?(the )?(l?l?o[dq]|[mdq]?[dq]l|detection( limit)?|limit)|bl[dq]|b[dq]l|bl?lo[dq]"
)
_ABOVE = re.compile(r"(>=?|≥|above|over) ?(the )?(u?lo[dq]|limit)|alq|aql|ovrflw|over")
_LIMITS = {-1: ("lloq", "loq", "lod", "llod"), 1: ("uloq",)}


class Marked(NamedTuple):
    """One column. A censored value is its limit."""

    values: np.ndarray
    sides: np.ndarray
    errors: np.ndarray


def _parts(cell: Cell) -> tuple[Cell, int, Cell]:
    """The number, the side on which the truth lies, and the error."""
    if not isinstance(cell, str):
        return cell, 0, ""
    if found := kinds.marked(cell):
        return found[2], {"": 0, "<": -1, "≤": -1}.get(found[1][:1], 1), found[3] or ""
    word = fold(cell).replace(".", "")
    side = -1 if _BELOW.fullmatch(word) else 1 if _ABOVE.fullmatch(word) else 0
    return "" if side else cell, side, ""


class Marks:
    """Its `cells` have the bare numbers. A cell that `missing` lists stays as it is."""

    def __init__(self, cells: Cells, columns: Sequence[int], missing: Missing) -> None:
        import pandas as pd

        self._written, frame, errors, self._sides = cells, cells.frame.copy(), cells.frame.copy(), {}
        for column in columns:
            parts = [(cell, 0, "") if cell in missing else _parts(cell) for cell in frame[column]]
            numbers, sides, spreads = zip(*parts, strict=True)
            frame[column], errors[column] = (pd.Series(x, frame.index, object) for x in (numbers, spreads))
            self._sides[column] = np.array(sides, float)
        self.cells, self._errors = replace(cells, frame=frame), replace(cells, frame=errors)

    def read(self, numbers: Numbers, columns: Sequence[int], limit: Any, flags: np.ndarray) -> list[Marked]:
        """The replicates of one quantity. `flags` are the sides that another column gives."""
        sides = np.array([np.where(self._sides[k] == 0, flags, self._sides[k]) for k in columns])
        values, name = np.array([numbers.read(k) for k in columns]), self.cells.names[columns[0]]
        values[(flags != 0) & (values == 0)] = np.nan
        for side, word in ((-1, "below"), (1, "above")):
            if (unknown := (sides == side) & np.isnan(values)).any():
                stated = np.unique(values[(sides == side) & ~unknown])
                limits = self._limits(numbers, side, _given(limit, name) if side < 0 else None, stated, name)
                values = np.where(unknown, limits, values)
            for k, row in np.argwhere((sides == side) & np.isnan(values))[:1]:
                raise self._unknown(self.cells.frame.index[row], columns[k], side)
            if count := int((sides == side).sum()):
                self.cells.report.notes.append(f"{count} value(s) of {name!r} are censored: {word} a limit")
        errors = (replace(numbers, cells=self._errors).read(k) for k in columns)
        return [Marked(*own) for own in zip(values, sides, errors, strict=True)]

    def _limits(self, numbers: Numbers, side: int, given: Any, stated: np.ndarray, name: str) -> Any:
        """The one that was given; or else those in a column for them; or the only one among the values."""
        if given is not None:
            return given
        cells = self.cells
        for column in (k for k in cells.frame.columns if fold(cells.names[k]) in _LIMITS[side]):
            cells.report.notes.append(f"took the limits of {name!r} from {cells.names[column]!r}")
            return numbers.read(column)
        if len(stated) == 1:
            cells.report.notes.append(
                f"took the limit of {name!r} to be {stated[0]:g} where a cell gives none"
            )
        return stated[0] if len(stated) == 1 else np.nan

    def _unknown(self, line: int, column: int, side: int) -> ValueError:
        cell = text(self._written.frame.at[line, column])
        remedy = "give it, as in limit=0.05" if side < 0 else "write it in the cell, as in >100"
        return self.cells.error(
            f"{shown(cell)} is beyond a limit that the table does not give; {remedy}. To drop such values, "
            f"which biases the fit, pass missing=[{shown(cell)}]",
            line,
            column,
        )


def _given(limit: Any, name: str) -> Any:
    if not isinstance(limit, Mapping):
        return limit
    return next((value for key, value in limit.items() if fold(str(key)) == fold(name)), None)


def is_limit(name: str) -> bool:
    return any(fold(name) in names for names in _LIMITS.values())
