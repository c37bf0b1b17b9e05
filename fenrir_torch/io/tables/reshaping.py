"""From long tables to wide ones, and from one table to its runs."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fenrir_torch.io.tables.cells import Cells, fold, listed, match, text


def labels(cells: Cells, column: int, option: str) -> np.ndarray:
    """The name of the run or the variable in each row, as written."""
    written = cells.frame[column].map(text)
    if (empty := written == "").any():
        line = empty.idxmax()
        raise cells.error(f"every row needs its {option}; fill it in, or pass skip=[{line}]", line, column)
    spellings: dict[str, list[str]] = {}
    for label in written.unique():
        spellings.setdefault(fold(label), []).append(label)
    for alike in spellings.values():
        if len(alike) > 1:
            cells.report.notes.append(f"{listed(alike)} in {cells.names[column]!r} were kept apart")
    return written.to_numpy(dtype=object)


def keep_variables(cells: Cells, variable: int, wanted: Sequence[object]) -> tuple[Cells, list[str]]:
    """The rows of a long table that hold the wanted variables, and those variables' names."""
    present = [name for name in cells.frame[variable].map(text).unique() if name]
    if not wanted:
        return cells, present
    names = [present[match(name, present, "columns", cells.report, "variable")] for name in wanted]
    if others := [name for name in present if name not in names]:
        cells.report.notes.append(f"left out the rows of {listed(others)}: not in columns")
    return replace(cells, frame=cells.frame[~cells.frame[variable].map(text).isin(others)]), names


def widen(
    t: np.ndarray, runs: np.ndarray, variables: np.ndarray, values: np.ndarray, names: Sequence[str]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Times, runs and values with a row for each time of a run. A replicate gets a row of its own."""
    import pandas as pd

    long = pd.DataFrame({"run": runs, "t": t, "variable": variables})
    long["replicate"] = long.groupby(["run", "t", "variable"]).cumcount()
    row = long.groupby(["run", "t", "replicate"], sort=False).ngroup().to_numpy()
    first = np.unique(row, return_index=True)[1]
    u = np.full((len(first), len(names), *values.shape[1:]), np.nan)
    u[row, pd.Index(names).get_indexer(variables)] = values
    return t[first], runs[first], u


def group(runs: np.ndarray) -> dict[str, list[int]]:
    """The rows of each run, in the order in which the runs first appear."""
    rows: dict[str, list[int]] = {}
    for row, run in enumerate(runs):
        rows.setdefault(run, []).append(row)
    return rows


def constant(cells: Cells, column: int, values: np.ndarray, rows: list[int], run: str) -> float:
    """The value of a column within a run. It may be written just once."""
    within = f" within run {run!r}" if run else ""
    given = [row for row in rows if not np.isnan(values[row])]
    if not given:
        raise cells.error(f"this constant has no value{within}", cells.frame.index[rows[0]], column)
    for row in given:
        if values[row] != values[given[0]]:
            remedy = "take it out of constants" + ("" if run else ", or tell the runs apart with run")
            raise cells.error(
                f"this constant changes from {values[given[0]]:.15g} to {values[row]:.15g}{within}; {remedy}",
                cells.frame.index[row],
                column,
            )
    return float(values[given[0]])
