"""The one call that reads data."""

import datetime
import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fenrir_torch.errors import DataWarning, warn
from fenrir_torch.io.tables import Table, decoding, delimited, frames, layout, workbooks
from fenrir_torch.io.tables.assembly import assemble
from fenrir_torch.io.tables.cells import Cells, Remarks
from fenrir_torch.io.tables.options import Options, several
from fenrir_torch.io.tables.positions import Request

if TYPE_CHECKING:
    import pandas as pd


def read_table(
    source: "str | os.PathLike[str] | pd.DataFrame",
    *,
    time: str | Sequence[str] | None = None,
    columns: str | Sequence[str | Sequence[str]] | None = None,
    run: str | None = None,
    constants: str | Sequence[str] | None = None,
    variable: str | None = None,
    value: str | None = None,
    where: Mapping[str, Any] | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    comment: str | Sequence[str] | None = None,
    header: int | None = None,
    skip: int | Sequence[int] | None = None,
    row_names: bool = False,
    decimal: str | None = None,
    thousands: str | None = None,
    missing: str | float | Sequence[str | float] | None = None,
    date_format: str | None = None,
    time_unit: str | None = None,
    time_origin: str | float | datetime.date | None = None,
    limit: float | Mapping[str, float] | None = None,
    censored: bool = False,
) -> Table:
    """Read times and values from a text table, an xlsx workbook or a DataFrame.

    An ordinary file needs no options. What could be read in two ways is a ValueError that names the line,
    the column and the option that settles it. Print the result to see what was read and what was skipped.

    Args:
        time: The time column, or a date's and a clock time's. By default the one named like a time.
        columns: The columns of `u`, in order; in a long table, the variables. By default all with numbers.
            A list within it names replicates, each of which gets rows of its own.
        run: The column that tells runs or subjects apart; see `Table.runs`.
        constants: Columns that are constant within a run; see `Table.constants`.
        variable: The column of a long table that says what was measured.
        value: The column of a long table that holds the measurements.
        where: For each column named, the value or values of the rows to keep.
        sheet: The name of a workbook's sheet, or its position from 1.
        encoding: The name of a Python codec.
        separator: One character, "tab" or "whitespace".
        comment: What a comment line starts with, instead of #, % and //; "" for no comments.
        header: The line with the names, from 1. With False the columns are called 1, 2, …
        skip: Lines to leave out, from 1.
        row_names: Whether each row starts with a cell that the header does not name.
        decimal: "." or ",".
        thousands: The mark that groups digits; "," and "." imply the other as the decimal mark.
        missing: More spellings of a missing value, such as "lost" or -999.
        date_format: A `strptime` format, such as "%d/%m/%Y".
        time_unit: "seconds", "minutes", "hours", "days", "weeks" or "years" (of 365.25 days). By default
            dates become days and clock times hours.
        time_origin: What becomes time 0, in every run. By default the earliest date of the rows kept;
            numbers stay as they are.
        limit: What a cell such as <LOD or BLQ is below, for all columns or by name.
        censored: Says that you will use `Table.censored`. Otherwise such cells get a warning.
    """
    if where is not None and not isinstance(where, Mapping):
        raise ValueError(f"where must map columns to values, like {{'Subject': 1}}; got {where!r}")
    if columns is not None and not several(columns):
        raise ValueError("columns is empty; name at least one, or leave it out")
    options = Options(
        sheet=sheet,
        encoding=encoding,
        separator={"tab": "\t", "\\t": "\t", "whitespace": " "}.get(str(separator), separator),
        comment=Options.comment if comment is None else tuple(str(mark) for mark in several(comment) if mark),
        header=header,
        skip=several(skip),
        row_names=bool(row_names),
        decimal=decimal,
        thousands=thousands,
        missing=several(missing),
        date_format=date_format,
        time_unit=time_unit,
        time_origin=time_origin,
    )
    limits = limit.values() if isinstance(limit, Mapping) else several(limit)
    if not all(isinstance(x, int | float) and not isinstance(x, bool) and math.isfinite(x) for x in limits):
        raise ValueError(f"limit must be a number, or one for each of some columns; got {limit!r}")
    named = several(time), several(columns), several(constants), run, variable, value
    table = assemble(_cells(source, options), Request(*named, where or {}, limit), options)
    if table.censored is not None and not censored:
        warn(
            f"{table.source} has values beyond a limit of detection, and u holds the limit in their place. "
            "Pass censored=table.censored to the likelihood, and censored=True here.",
            DataWarning,
        )
    return table


def _cells(source: Any, options: Options) -> Cells:
    if not isinstance(source, str | os.PathLike):
        return frames.read_frame(source, options, Remarks("DataFrame"))
    path = Path(source).expanduser()
    raw, report = decoding.read_bytes(path), Remarks(str(path))
    if raw.startswith(b"PK\x03\x04"):  # the content decides, since extensions are often wrong
        rows = workbooks.read_sheet(raw, options, report)
    elif options.sheet is not None:
        raise report.error("sheet applies to xlsx workbooks, but this is not one; leave it out")
    else:
        rows = delimited.split(decoding.decode(raw, options.encoding, report), options, report)
    return layout.find_table(rows, options, report)
