"""Which rows are kept, and which columns hold the time and the values."""

import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fenrir_torch.io.tables import kinds
from fenrir_torch.io.tables.cells import Cells, fold, listed, text, to_cell
from fenrir_torch.io.tables.numerals import Missing, parse
from fenrir_torch.io.tables.options import several

_LABEL = re.compile(
    r"(id|no|nr|index|row|#|subj(ect)?|run|patient|animal|individual|rep(licate)?|group|experiment|trial|batch"
    r"|sample|well)([\W_]*(id|no|number))?\.?"
)


def keep_rows(cells: Cells, where: Mapping[Any, Any]) -> Cells:
    """A wanted value matches as written if any cell is written so, or else as a number or in another case."""
    for name, wanted in where.items():
        column = cells.find(name, "where")
        written = cells.frame[column].map(text)
        present, chosen = list(written.unique()), []
        for value in (text(to_cell(value)) for value in several(wanted) or [None]):
            number = parse(value, ".")
            alike = [cell for cell in present if cell == value] or [
                cell
                for cell in present
                if fold(cell) == fold(value) or (number is not None and _as_number(cell) == number)
            ]
            if not alike:
                message = f"where asks for {value!r}, but the rows have only {listed(present)}"
                raise cells.error(message, None, column)
            chosen += alike
        keep = written.isin(chosen)
        cells.report.notes.append(
            f"kept {keep.sum()} of {len(keep)} rows, where {cells.names[column]!r} is {listed(chosen)}"
        )
        cells = replace(cells, frame=cells.frame[keep])
    return cells


def _as_number(cell: str) -> float | None:
    number = parse(cell, ".")
    return parse(cell, ",") if number is None else number


def find_time(cells: Cells, taken: Collection[int], values: Collection[int], groups: list[int]) -> int:
    """The one column named like a time, or else the one with dates, or else a first column that rises."""
    frame, names = cells.frame, cells.names
    free = [column for column in frame.columns if column not in taken]
    if not free:
        raise cells.report.error("no column is left for the time; name it with time")
    others = [column for column in free if column not in values]
    found = [column for column in others if kinds.mentions_time(names[column])]
    found = [column for column in found if any(map(kinds.is_value, frame[column]))] or found
    found = found or [column for column in others if kinds.is_date(frame[column].iloc[0])]
    found = found or [column for column in free if kinds.is_time_name(names[column])]
    if len(found) == 1 and found[0] != free[0] and not kinds.is_time_name(names[found[0]]):
        rival = not kinds.is_date(frame[found[0]].iloc[0]) and not _doubt(cells, free[0], groups)
        found = [free[0], *found] if rival else found  # as in `age, doubling time`
    if len(found) == 1:
        return found[0]
    if found:
        first, second = (names[column] for column in found[:2])
        remedy = f"choose with time={first!r} or time={second!r}"
        if kinds.is_date(frame[found[0]].iloc[0]) and kinds.is_clock(frame[found[1]].iloc[0]):
            remedy += f", or join them with time={[first, second]}"
        raise cells.report.error(
            f"the columns {listed([names[i] for i in found])} could be the time; {remedy}"
        )
    if doubt := _doubt(cells, free[0], groups):
        raise cells.report.error(
            f"no column is named like a time, and the first, {names[free[0]]!r}, {doubt}; "
            f"choose with {' or '.join(f'time={names[column]!r}' for column in free[:6])}"
        )
    cells.report.notes.append(f"took the first column, {names[free[0]]!r}, as the time; time names another")
    return free[0]


def _doubt(cells: Cells, column: int, groups: list[int]) -> str:
    if column in cells.unnamed:
        return "has no name"
    if _LABEL.fullmatch(fold(cells.names[column])):
        return "looks like a label"
    times = cells.frame[column].map(lambda cell: _as_number(text(cell))).astype(float)
    if times.isna().all():
        return "" if kinds.is_clock(cells.frame[column].iloc[0]) else "holds no numbers"
    steps = times.groupby([cells.frame[i].map(text) for i in groups]).diff() if groups else times.diff()
    if (steps.dropna() < 0).all() and len(times) > 2 and _is_the_only_time(cells, column, steps):
        return ""
    return (
        "does not increase" if (steps < 0).any() or (steps.dropna() == 0).sum() == len(times) - 1 > 0 else ""
    )


def _is_the_only_time(cells: Cells, column: int, steps: Any) -> bool:
    """For one that falls: no other rises, and none falls too, unless this alone is evenly spaced."""

    def is_even(own: Any) -> bool:
        return bool(np.allclose(own.dropna(), own.dropna().iloc[0], rtol=1e-6, atol=0))

    for other in (k for k in cells.frame.columns if k != column):
        own = cells.frame[other].map(lambda cell: _as_number(text(cell))).astype(float).diff()[1:]
        if (own > 0).all() or ((own < 0).all() and (is_even(own) or not is_even(steps))):
            return False
    return True


def join_date_and_clock(cells: Cells, date: int, clock: int) -> Cells:
    frame = cells.frame.copy()
    days = frame[date].map(lambda cell: text(cell).removesuffix("T00:00:00"))
    frame[date] = (days + " " + frame[clock].map(text)).map(lambda cell: "" if cell == " " else cell)
    return replace(cells, frame=frame.drop(columns=clock))


def value_columns(cells: Cells, taken: Collection[int], missing: Missing) -> list[int]:
    """Every named column with a number in it, so that a bad cell is an error and not a lost column."""
    chosen = []
    for column in cells.frame.columns:
        if column in taken:
            continue
        filled = [cell for cell in cells.frame[column] if cell not in missing]
        if column in cells.unnamed:
            why = "it has no name (row names?)"
        elif not filled:
            why = "it is empty"
        elif not any(map(kinds.is_measurement, filled)):
            why = f"it holds no numbers ({listed(filled[:1])})"
        else:
            chosen.append(cells.find(cells.names[column], "columns"))  # which refuses a repeated name
            continue
        cells.report.notes.append(f"left out {cells.names[column]!r}: {why}")
    if not chosen:
        names = listed([cells.names[column] for column in cells.frame.columns])
        raise cells.report.error(
            f"of {names}, no named column but the time holds plain numbers; pass columns to see what is wrong"
        )
    return chosen


def note_hidden_runs(cells: Cells, t: np.ndarray, time: int, variable: int | None) -> None:
    """Say so if times start again or repeat, and some column sorts them into series that do neither."""
    import pandas as pd

    times = pd.Series(t, index=cells.frame.index)
    keys = [] if variable is None else [cells.frame[variable].map(text)]
    steps = (times.groupby(keys).diff() if keys else times.diff()).dropna()
    if (steps > 0).all() or (steps < 0).all():
        return
    columns = [column for column in cells.frame.columns if column not in (time, variable)]
    for column in sorted(columns, key=lambda column: not _LABEL.fullmatch(fold(cells.names[column]))):
        labels, name = cells.frame[column].map(text), cells.names[column]
        if not 1 < labels.nunique() <= len(t) / 2 or (labels == "").any():
            continue
        if _LABEL.fullmatch(fold(name)) or (times.groupby([labels, *keys]).diff().dropna() > 0).all():
            long = (
                variable is None and not _LABEL.fullmatch(fold(name)) and not kinds.is_number(labels.iloc[0])
            )
            cells.report.notes.append(
                f"the rows seem to hold {labels.nunique()} runs, told apart by {name!r}, but were pooled; "
                f"pass run={name!r}, or where={{{name!r}: {labels.iloc[0]!r}}} for one of them"
                + (f", or variable={name!r} if it names what was measured" if long else "")
            )
            return
    if (steps < 0).any():
        cells.report.notes.append(
            f"the times are not in order, first on {cells.report.unit} {(steps < 0).idxmax()}; "
            "if the rows hold several runs, name the column that tells them apart with run"
        )
    else:
        cells.report.notes.append(f"{(steps == 0).sum()} row(s) repeat a time, and were kept")
