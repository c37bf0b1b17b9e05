"""From text to rows of cells.

pandas' own tokenizer needs the separator and the width in advance and does not say which line a row came
from, and every error here names its line.
"""

import re
from collections.abc import Iterator
from itertools import islice

from fenrir_torch.io.tables import kinds
from fenrir_torch.io.tables.cells import Cell, Remarks, Row, text
from fenrir_torch.io.tables.options import Options

SEPARATORS = {"\t": "tab", ";": "semicolon", "|": "bar", ",": "comma", " ": "whitespace"}
_SAMPLE = 300  # rows that decide the separator


def split(content: str, options: Options, report: Remarks) -> list[Row]:
    separator = options.separator
    if declared := re.match(r'"?sep=(.)"?[,;\t]*\n', content, re.I):  # Excel's convention
        separator = separator or declared[1]
    separator = separator or max(SEPARATORS, key=lambda mark: _merit(content, mark, options))
    report.separator = separator
    report.format.insert(0, f"{SEPARATORS.get(separator, repr(separator))}-separated")
    report.check_size(content.count("\n") + (separator != " ") * content.count(separator))
    rows = list(_rows(content, separator, options))
    # A stray pair of quotes would swallow the rows between them.
    joined = [row.line for row in rows if any("\n" in text(c) for c in row.cells)]
    if joined:
        report.notes.append(f"{len(joined)} row(s) have a quoted line break, the first on line {joined[0]}")
    return rows


def _merit(content: str, separator: str, options: Options) -> tuple[bool, bool, int]:
    """A separator should yield values, split the names above them too, and leave no digits among text.

    Spaces split remarks and units as well, so they win only where no other mark does all of that.
    """
    rows = (row for row in _rows(content[:200_000], separator, options) if any(row.cells))
    sample = [list(map(text, row.cells)) for row in islice((r for r in rows if not r.comment), _SAMPLE)]
    counts = [sum(map(kinds.is_value, cells)) * (len(cells) > 1) for cells in sample]
    if not any(counts):
        return False, False, sum(len(cells) > 1 for cells in sample)
    first = counts.index(max(counts))
    above = [cells for cells in sample[:first] if not any(re.match(r"[+-]?\d", cell) for cell in cells)]
    names = above[-1] if above else []
    headed = len(names) > 1 and not any(sample[first][len(names) :]) and '"' not in "".join(names)
    with_digits = sum(bool(re.search(r"\d", cell)) for cells in sample[first:] for cell in cells)
    balance = 2 * sum(counts[first:]) - with_digits
    return True, headed and balance > 0 and separator != " ", balance


def _rows(content: str, separator: str, options: Options) -> Iterator[Row]:
    pattern, position, line = _cell_pattern(separator), 0, 1
    while position < len(content):
        end = content.find("\n", position)
        end = len(content) if end < 0 else end
        raw = content[position:end]
        comment = kinds.is_comment(raw.lstrip(" "), options.comment)
        if comment:  # split all the same, because it may be the header
            raw = raw.lstrip(" " + "".join(options.comment))
            cells, _ = _quoted(raw, 0, pattern)
        elif '"' in raw:
            cells, end = _quoted(content, position, pattern)
        else:
            cells = [cell.strip() for cell in raw.split(separator)] if separator != " " else [*_words(raw)]
        yield Row(line, cells, comment, raw.lstrip().startswith('"'))
        line += 1 + content.count("\n", position, end)
        position = end + 1


def _words(raw: str) -> list[str]:
    return re.findall(r"[^ \t]+", raw.strip())  # str.split would break 1 234 at its no-break space


def _cell_pattern(separator: str) -> re.Pattern[str]:
    """One cell and the separator after it. A quote that does not enclose the whole cell is text."""
    quoted = r'"((?:[^"]|"")*+)"'
    if separator == " ":
        return re.compile(rf"[ \t]*+(?:{quoted}|([^ \t\n]*+))(?:[ \t]*+(?=\n|\Z)|([ \t]))")
    mark, pad = re.escape(separator), " *+" if separator == "\t" else r"[ \t]*+"
    return re.compile(rf"(?:{pad}{quoted}{pad}|([^{mark}\n]*+))(?:(?=\n|\Z)|({mark}))")


def _quoted(content: str, position: int, pattern: re.Pattern[str]) -> tuple[list[Cell], int]:
    cells: list[Cell] = []
    while found := pattern.match(content, position):
        inside, bare, more = found.groups()
        cells.append((bare if inside is None else inside.replace('""', '"')).strip())
        position = found.end()
        if not more:
            break
    return cells, position
