"""From an xlsx workbook to the rows of one sheet."""

import io
import warnings
import zipfile
import zlib
from itertools import islice
from typing import Any

from fenrir_torch.io.tables import kinds
from fenrir_torch.io.tables.cells import Cell, Remarks, Row, listed, match, to_cell
from fenrir_torch.io.tables.options import Options

MAX_UNPACKED_BYTES = 100_000_000


def read_sheet(raw: bytes, options: Options, report: Remarks) -> list[Row]:
    report.unit = "row"
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:  # which never unpacks more than is declared here
            if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
                limit = f"{MAX_UNPACKED_BYTES // 10**6} MB"
                raise report.error(
                    f"it unpacks to more than the limit of {limit}; keep only the sheet needed"
                )
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
            values, formulas = (_open(raw, data_only) for data_only in (True, False))
            title = _choose(values, options.sheet, report)
            report.format.append(f"xlsx, sheet {title!r}")
            return _rows(values[title], formulas[title], options, report)
    except (zipfile.BadZipFile, zlib.error, KeyError, OSError, SyntaxError, EOFError) as error:
        raise report.error(f"this is not a whole xlsx workbook ({error}); save it as xlsx or CSV") from error


def _open(raw: bytes, data_only: bool) -> Any:
    try:
        import openpyxl
    except ImportError as error:
        raise ImportError(
            "reading xlsx needs openpyxl: pip install 'fenrir-torch[xlsx]', or save the sheet as CSV"
        ) from error
    book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=data_only, keep_links=False)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some programs state too few rows, and the rest would be lost
    return book


def _choose(book: Any, sheet: str | int | None, report: Remarks) -> str:
    titles = [each.title for each in book.worksheets]
    if isinstance(sheet, int) and str(sheet) not in titles and 1 <= sheet <= len(titles):
        return titles[sheet - 1]
    if sheet is not None:
        return titles[match(sheet, titles, "sheet", report, "sheet")]
    tables = [each.title for each in book.worksheets if each.sheet_state == "visible" and _has_data(each)]
    if len(tables) > 1:
        raise report.error(f"the sheets {listed(tables)} all hold data; choose one, e.g. sheet={tables[0]!r}")
    if not titles:
        raise report.error("the file is empty")
    title = (tables or titles)[0]
    if others := [other for other in titles if other != title]:
        report.notes.append(f"skipped sheet(s) {listed(others)}: hidden, or without a table")
    return title


def _has_data(sheet: Any) -> bool:
    rows = islice(sheet.iter_rows(values_only=True), 1000)
    return any(sum(kinds.is_value(to_cell(value)) for value in row if value is not None) > 1 for row in rows)


def _rows(values: Any, formulas: Any, options: Options, report: Remarks) -> list[Row]:
    rows, size = [], 0
    both = zip(values.iter_rows(), formulas.iter_rows(values_only=True), strict=True)
    for line, (stored, written) in enumerate(both, 1):
        size += len(stored) + 1
        report.check_size(size)
        cells = [_cell(cell, formula) for cell, formula in zip(stored, written, strict=True)]
        while cells and cells[-1] == "":
            cells.pop()
        comment = bool(cells) and kinds.is_comment(cells[0], options.comment)
        if comment:
            cells[0] = str(cells[0]).lstrip(" " + "".join(options.comment))
        rows.append(Row(line, cells, comment))
    while rows and not rows[-1].cells:
        rows.pop()
    width = max((len(row.cells) for row in rows), default=0)
    report.check_size(width * len(rows))
    for row in rows:
        row.cells.extend([""] * (width - len(row.cells)))
    return rows


def _cell(cell: Any, formula: Any) -> Cell:
    if cell.value is None and formula is not None and cell.data_type == "n":
        return "a formula with no saved result"  # which must not pass for a missing value
    return to_cell(cell.value)
