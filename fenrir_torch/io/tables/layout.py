"""Finding the table among rows: its header, its data, and the titles, units and footers around it."""

import re

from fenrir_torch.io.tables import kinds
from fenrir_torch.io.tables.cells import Cell, Cells, Remarks, Row, listed, shown, text
from fenrir_torch.io.tables.numerals import MISSING
from fenrir_torch.io.tables.options import Options
from fenrir_torch.io.tables.sideways import turned

_RULE = re.compile(r"[-=+:]{3,}+|```\w*")
_BRACKETED = re.compile(r"-|\(.*\)|\[.*\]")
_SEARCHED = 1000  # rows in which the header is looked for


def find_table(rows: list[Row], options: Options, report: Remarks) -> Cells:
    rows, comments = _content(rows, options, report)
    if options.header is None and not options.row_names and (sideways := turned(rows, report)):
        return Cells.from_rows(
            [*map(text, sideways[0].cells)], [x for x in sideways[1:] if _filled(x)], report
        )
    header, data = _header(rows, comments, options, report)
    report.skipped((row.line for row in comments if row.line != header.line), "comment")
    if not all(map(kinds.is_value, header.cells)):
        report.skipped((row.line for row in data if row.cells == header.cells), "the header again")
        data = [row for row in data if row.cells != header.cells]
    data = _without_footer(_first_block(data, report), report)
    if not data:
        raise report.error("there is a header but no data", header.line)
    names = [text(cell) for cell in header.cells]
    if report.separator == " ":
        names, data = _rejoin(names, data)
    if options.row_names or _has_row_names(names, data):
        names = ["", *names] if names[0] else names
    report.check_size(len(data) * len(names))
    return Cells.from_rows(names, _rectangular(names, data, report), report)


def _content(rows: list[Row], options: Options, report: Remarks) -> tuple[list[Row], list[Row]]:
    """The rows that may belong to the table, and the comments."""
    kept, comments, skip = [], [], set(options.skip)
    dropped: dict[str, list[int]] = {"listed in skip": [], "empty": [], "a rule or code fence": []}
    for row in rows:
        if row.line in skip:
            dropped["listed in skip"].append(row.line)
        elif row.comment:
            comments.append(row)
        elif not (filled := _filled(row)):
            dropped["empty"].append(row.line)
        elif all(isinstance(cell, str) and _RULE.fullmatch(cell) for cell in filled):
            dropped["a rule or code fence"].append(row.line)
        else:
            kept.append(row)
    if not kept and comments:
        raise report.error("every line is a comment; if they are data, pass comment=''")
    if not kept:
        raise report.error("the file is empty")
    for why, lines in dropped.items():
        report.skipped(lines, why)
    return kept, comments


def _header(rows: list[Row], comments: list[Row], options: Options, report: Remarks) -> tuple[Row, list[Row]]:
    """The row of names, and the rows of data."""
    if options.header is False:
        return Row(0, [str(i + 1) for i in range(len(rows[0].cells))]), rows
    if options.header is None:
        header = _guess_header(rows[:_SEARCHED], comments, report)
    elif chosen := [row for row in [*rows, *comments] if row.line == options.header]:
        header = chosen[0]
    else:
        raise report.error(f"header names this {report.unit}, but it holds nothing", options.header)
    if above := [row for row in rows if row.line < header.line]:
        report.skipped((row.line for row in above), f"above the header ({shown(_filled(above[0])[0])})")
    below = [row for row in rows if row.line > header.line]
    if below and _is_units(below[0], header):
        report.skipped([below[0].line], f"units ({listed(_filled(below[0]))})")
        below = below[1:]
    return header, below


def _guess_header(rows: list[Row], comments: list[Row], report: Remarks) -> Row:
    """The nearest row of names above the first row that is plainly data."""
    counts = [sum(map(kinds.is_value, row.cells)) for row in rows]
    start = 0
    for i, row in enumerate(rows[:-1]):  # details of an export may hold numbers, but they start with a label
        pairs = zip(row.cells, rows[i + 1].cells, strict=False)
        if len(_filled(row)) > 1 and any(kinds.is_time_name(a) and kinds.is_value(b) for a, b in pairs):
            start, counts[i] = i, 0  # the other names may then be numbers, such as concentrations
            break
        if kinds.is_value(_filled(row)[0]) or (not counts[i] and any(map(kinds.is_time_name, row.cells))):
            break
    first = next((i for least in (2, 1) for i in range(start, len(rows)) if counts[i] >= least), len(rows))
    named = [i for i in range(first) if not counts[i] and not _is_blank(rows[i])]
    if named and len(rows[named[-1]].cells) > 1:
        i = named[-1]
        if i - 1 in named and (_is_units(rows[i], rows[i - 1]) or _is_under_names(rows[i], rows[i - 1])):
            return rows[i - 1]
        if i - 1 in named and len(rows[i - 1].cells) == len(rows[i].cells):  # a name merged over two rows
            pairs = zip(rows[i - 1].cells, rows[i].cells, strict=True)
            return rows[i]._replace(cells=[a if b == "" and kinds.is_time_name(a) else b for a, b in pairs])
        return rows[i]
    if first == len(rows) or len(rows[first].cells) < 2:
        message = f"expected a table of two or more columns, got {shown(rows[0].cells[0])}"
        raise report.error(f"{message}; if it is one, pass its separator", rows[0].line)
    for row in reversed(comments):
        if row.line < rows[0].line and _filled(row):
            names = _join_units([text(c) for c in row.cells]) if report.separator == " " else row.cells
            if len(names) == len(rows[first].cells) and not all(map(kinds.is_value, row.cells)):
                report.notes.append(f"took the names from the comment on {report.unit} {row.line}")
                return row
    first = min(i for i, count in enumerate(counts) if count and len(rows[i].cells) > 1)
    raise report.error(
        f"expected the columns' names, got {listed(rows[first].cells)}; add a header, give its {report.unit} "
        f"with header={rows[first].line}, or pass header=False to call the columns 1, 2, …",
        rows[first].line,
    )


def _is_blank(row: Row) -> bool:
    return all(text(cell).lower() in ("", "na", "nan") for cell in row.cells)


def _is_units(row: Row, names: Row) -> bool:
    pairs = list(zip(map(text, names.cells), map(text, row.cells), strict=False))
    if any(map(kinds.is_value, row.cells)) or any(unit and not name for name, unit in pairs):
        return False
    if all(_BRACKETED.fullmatch(text(cell)) for cell in _filled(row)):
        return True
    return len(pairs) == len(row.cells) and any(
        kinds.is_time_name(name) and (not unit or kinds.is_time_unit(unit) or _BRACKETED.fullmatch(unit))
        for name, unit in pairs
    )


def _is_under_names(row: Row, above: Row) -> bool:
    """Whether a row without numbers, such as `pre-dose,<LOD`, is data rather than the header."""
    timed = any(map(kinds.is_time_name, above.cells)) and not any(map(kinds.is_time_name, row.cells))
    if len(_filled(above)) < len(row.cells) or len(above.cells) != len(row.cells):
        return timed and _filled(row) == row.cells[:1] and len(_filled(above)) > 1  # under replicates' names
    return timed or any(re.match(r"[<>~]|[+-]?\d", text(cell)) for cell in row.cells[:1])


def _first_block(data: list[Row], report: Remarks) -> list[Row]:
    """Up to a gap and a title, if no row after those could be one of the table's."""
    times = [k for k, cell in enumerate(data[0].cells) if kinds.is_value(cell)][:1] if data else []
    if not times:
        return data

    def belongs(row: Row) -> bool:
        cell, like = row.cells[times[0]] if times[0] < len(row.cells) else "", data[0].cells[times[0]]
        return (
            kinds.is_value(cell) and kinds.is_number(cell) == kinds.is_number(like) and len(_filled(row)) > 1
        )

    end = 1 + max((k for k, row in enumerate(data) if belongs(row)), default=len(data))
    for k in range(end, len(data)):
        label = text(data[k].cells[times[0]]) if times == [0] else ""
        titled = not any(map(kinds.is_value, data[k].cells)) or re.match(r"[^\W\d_]", label)
        if data[k].line > data[k - 1].line + 1 and titled and label.lower() not in MISSING - {""}:
            report.skipped((row.line for row in data[k:]), f"below the table ({shown(_filled(data[k])[0])})")
            return data[:k]
    return data


def _without_footer(data: list[Row], report: Remarks) -> list[Row]:
    end = len(data)
    while end > 1 and not any(map(kinds.is_value, data[end - 1].cells)):
        row = data[end - 1]
        shaped = len(row.cells) == len(data[0].cells) and len(_filled(row)) > 1
        if shaped or re.match(r"[-+.<>]?\d", text(_filled(row)[0])):
            break
        end -= 1
    if end < len(data):
        report.skipped((row.line for row in data[end:]), f"below the table ({shown(_filled(data[end])[0])})")
    return data[:end]


def _join_units(words: list[str]) -> list[str]:
    names: list[str] = []
    for word in words:
        if names and word.startswith(("(", "[")):
            names[-1] += f" {word}"
        else:
            names.append(word)
    return names


def _rejoin(names: list[str], data: list[Row]) -> tuple[list[str], list[Row]]:
    """Undo what splitting at spaces did to `time (h)` and to `2020-03-04 12:00`."""
    first = data[0].cells
    names = _join_units(names) if len(names) != len(first) else names
    for i in range(len(first) - 1 if len(first) > len(names) else 0):
        if all(len(c) > i + 1 and kinds.is_date(c[i]) and kinds.is_clock(c[i + 1]) for _, c, *_ in data):
            for row in data:
                row.cells[i : i + 2] = [f"{row.cells[i]} {row.cells[i + 1]}"]
            break
    return names, data


def _has_row_names(names: list[str], data: list[Row]) -> bool:
    """R's write.table leaves the row names out of the header. Bare numbers there may be anything."""
    return (
        all(len(row.cells) == len(names) + 1 for row in data)
        and any(row.cells[-1] != "" for row in data)
        and all(row.quoted or not kinds.is_number(row.cells[0]) for row in data)
        and len({row.cells[0] for row in data}) == len(data)
    )


def _rectangular(names: list[str], data: list[Row], report: Remarks) -> list[Row]:
    """A row may leave out remarks at its end. Were it a number, it could have been lost from anywhere."""
    width = len(names)
    needed = min(width, min(len(row.cells) for row in data))
    for i in range(needed, width):
        cells = [row.cells[i] for row in data if len(row.cells) > i and row.cells[i] != ""]
        if any(map(kinds.is_value, cells)) or (names[i] and not cells):
            needed = i + 1
    for line, cells, *_ in data:
        if len(cells) < needed:
            raise report.error(
                f"the row ends after {len(cells)} of {width} cells; write NA for a missing value, "
                f"or pass skip=[{line}]",
                line,
                names[len(cells)] or len(cells) + 1,
            )
        if any(cell != "" for cell in cells[width:]):
            remedy = "put quotes round a cell that holds the separator, or pass the right separator or header"
            if all(len(row.cells) == width + 1 for row in data):
                remedy = f"if each row starts with its name, pass row_names=True; otherwise {remedy}"
            message = f"the row has {len(cells)} cells but the header has {width}; {remedy}"
            raise report.error(message, line, width + 1)
    padding: list[Cell] = [""] * width
    return [r if len(r.cells) == width else r._replace(cells=(r.cells + padding)[:width]) for r in data]


def _filled(row: Row) -> list[Cell]:
    return [cell for cell in row.cells if cell != ""]
