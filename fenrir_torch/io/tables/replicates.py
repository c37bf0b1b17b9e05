"""Several columns that measure one thing."""

from collections.abc import Collection, Sequence
from itertools import groupby

import numpy as np

from fenrir_torch.io.tables import kinds
from fenrir_torch.io.tables.cells import Cells
from fenrir_torch.io.tables.numerals import Missing


def under_one_heading(cells: Cells, missing: Missing) -> dict[int, list[int]]:
    """For a named column, those after it that have no name; or the same, if every name repeats so."""

    def holds_numbers(column: int) -> bool:
        filled = [cell for cell in cells.frame[column] if cell not in missing]
        return 2 * sum(map(kinds.is_measurement, filled)) > len(filled)

    columns = [k for k in cells.frame.columns if holds_numbers(k)]
    named = (k for k in columns[1:] if k not in cells.unnamed and not kinds.mentions_time(cells.names[k]))
    alike = [list(own) for _, own in groupby(named, cells.names.__getitem__)]
    found = {first: rest for first, *rest in alike} if all(len(own) > 1 for own in alike) else {}
    heading = None
    for column in range(len(cells.names)):
        if column not in cells.unnamed:
            heading = column if column in columns else None
        elif heading is not None and column in columns:
            found.setdefault(heading, []).append(column)
        elif column in cells.frame.columns or heading not in found:  # an empty column ends the table
            heading = None
    return found


def stacked(groups: Sequence[Sequence[np.ndarray]], fill: float) -> np.ndarray:
    """From each quantity's replicates, a table with a row for each replicate of each row."""
    table = np.full((len(groups[0][0]), max(map(len, groups)), len(groups)), fill)
    for k, own in enumerate(groups):
        table[:, : len(own), k] = np.transpose(own)
    return table.reshape(-1, len(groups))


def unused_numbers(cells: Cells, used: Collection[int], missing: Missing) -> tuple[str, ...]:
    """The names of the other columns that hold numbers, apart from the rows' own numbers."""
    found = []
    for column in (k for k in cells.frame.columns if k not in used and not (k == 0 and k in cells.unnamed)):
        filled = [cell for cell in cells.frame[column] if cell not in missing]
        if 2 * sum(map(kinds.is_measurement, filled)) > len(filled):
            found.append(cells.names[column])
    return tuple(found)
