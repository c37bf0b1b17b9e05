"""From cells to a `Table`: the steps of the other modules, in order."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fenrir_torch.io.tables import Given, Table, dates, replicates, reshaping, roles
from fenrir_torch.io.tables.cells import Cells, listed, shown, to_cell
from fenrir_torch.io.tables.dosing import warn_of_lost_doses
from fenrir_torch.io.tables.marks import Marks
from fenrir_torch.io.tables.numerals import Missing, Numbers, choose_decimal, parse
from fenrir_torch.io.tables.options import Options
from fenrir_torch.io.tables.positions import Positions, Request, find_positions


class _Rows(NamedTuple):
    t: np.ndarray
    runs: np.ndarray
    cells: np.ndarray  # (rows, columns, 3): the values, their censored sides and their errors

    def only(self, kept: np.ndarray | list[int]) -> "_Rows":
        return _Rows(*(part[kept] for part in self))


def assemble(cells: Cells, request: Request, options: Options) -> Table:
    missing, report = Missing(options), cells.report
    warn_of_lost_doses(cells, kept := roles.keep_rows(cells, request.where), missing)
    cells, plan = find_positions(kept, request, missing)
    cells = (marks := Marks(_timed_rows(cells, plan, missing), plan.measured, missing)).cells
    runs = (
        np.full(len(cells.frame), "", object)
        if plan.run is None
        else reshaping.labels(cells, plan.run, "run")
    )
    numbers, t = _times(cells, plan, runs, missing, options)
    known = {column: numbers.read(column) for column in plan.constants}
    constants = {
        run: {cells.names[i]: reshaping.constant(cells, i, values, rows, run) for i, values in known.items()}
        for run, rows in reshaping.group(runs).items()
    }
    doses = _doses(numbers, plan, t, runs)
    if plan.run is None and plan.records is None:
        roles.note_hidden_runs(cells, t, plan.time, plan.variable)
    rows = _measured(marks, numbers, plan, request, t, runs)
    for name, empty in zip(plan.names, np.isnan(rows.cells[..., 0]).all(axis=0), strict=True):
        if empty:
            raise report.error("every value is missing; leave it out of columns", column=name)
    if unseen := [run for run in constants if run not in set(rows.runs)]:
        report.notes.append(f"left out run(s) {listed(unseen)}: nothing is observed")

    def table(own: _Rows, source: str, run: str | None) -> Table:
        u, sides, errors = (np.ascontiguousarray(own.cells[..., k]) for k in range(3))
        return Table(
            own.t,
            u,
            tuple(plan.names),
            cells.names[plan.time],
            source,
            ", ".join(report.format),
            tuple(report.notes),
            {} if run is None else constants[run],
            time_origin=report.time_origin,
            censored=np.nan_to_num(sides) if np.nan_to_num(rows.cells[..., 1]).any() else None,
            std=None if np.isnan(rows.cells[..., 2]).all() else errors,
            doses=() if run is None else doses.get(run, ()),
            unused=plan.unused,
        )

    if plan.run is None:
        return table(rows, report.source, "")
    parts = reshaping.group(rows.runs).items()
    each = {run: table(rows.only(own), f"{report.source}, run {run}", run) for run, own in parts}
    return replace(table(rows, report.source, None), runs=each)


def _times(
    cells: Cells, plan: Positions, runs: np.ndarray, missing: Missing, options: Options
) -> tuple[Numbers, np.ndarray]:
    # A steady state's row is read with the time of another, since no other cell may be infinite.
    endless = np.array([str(cell).strip().lower() in ("inf", "∞") for cell in cells.frame[plan.time]])
    if endless.any():
        cells = replace(cells, frame=cells.frame.copy())
        cells.frame.loc[endless, plan.time] = next(iter(cells.frame[plan.time][~endless]), "0")
    dated = dates.is_dated(cells, plan.time, options)
    numeric = [*([] if dated else [plan.time]), *plan.measured, *plan.constants]
    numeric += [plan.records.columns["amt"]] if plan.records else []
    numbers = Numbers(cells, missing, choose_decimal(cells, numeric, missing, options))
    if numbers.decimal == ",":
        cells.report.format.append("decimal comma")
    t = dates.elapsed(cells, plan.time, options, runs) if dated else _plain_times(numbers, plan.time, options)
    return numbers, np.where(endless, np.inf, t)


def _doses(
    numbers: Numbers, plan: Positions, t: np.ndarray, runs: np.ndarray
) -> dict[str, tuple[Given, ...]]:
    """It may move some of `t` to just after a dose."""
    if plan.records is None:
        return {}
    found, lines = {}, numbers.cells.frame.index.to_numpy()
    for run, rows in reshaping.group(runs).items():
        found[run], t[rows] = plan.records.doses(numbers, lines[rows], t[rows])
    numbers.cells.report.format.append(f"dosing records with {sum(map(len, found.values()))} dose(s)")
    return found


def _measured(
    marks: Marks, numbers: Numbers, plan: Positions, request: Request, t: np.ndarray, runs: np.ndarray
) -> _Rows:
    """A row for each replicate at each time that observes."""
    cells, count = marks.cells, max(map(len, plan.values))
    flags = np.zeros(len(t)) if plan.records is None else plan.records.sides(numbers)
    groups = [marks.read(numbers, own, request.limit, flags) for own in plan.values]
    parts = [replicates.stacked([[own[k] for own in group] for group in groups], np.nan) for k in range(3)]
    rows = _Rows(t.repeat(count), runs.repeat(count), np.stack(parts, -1))
    seen = cells.frame.index.isin(plan.records.observing) if plan.records else np.ones(len(t), bool)
    first = np.arange(len(rows.t)) % count == 0
    rows = rows.only(seen.repeat(count) & (first | ~np.isnan(parts[0]).all(1)))
    if plan.variable is None:
        return rows
    variables = reshaping.labels(replace(cells, frame=cells.frame[seen]), plan.variable, "variable")
    cells.report.format.append(f"long, by {cells.names[plan.variable]!r}")
    return _Rows(*reshaping.widen(rows.t, rows.runs, variables, rows.cells[:, 0], plan.names))


def _timed_rows(cells: Cells, plan: Positions, missing: Missing) -> Cells:
    """A row may lack its time only if nothing else is lost with it."""
    frame = cells.frame
    untimed = [line for line, cell in frame[plan.time].items() if cell in missing]
    for line in untimed:
        if (
            len(untimed) == len(frame)
            or (plan.records and line in plan.records.dosing)
            or any(frame.at[line, column] not in missing for column in (*plan.measured, *plan.constants))
        ):
            message = f"expected a time, got {shown(frame.at[line, plan.time])}; fill it in"
            raise cells.error(f"{message}, or pass skip=[{line}]", line, plan.time)
    cells.report.skipped(untimed, "no time and no values")
    return replace(cells, frame=frame.drop(index=untimed))


def _plain_times(numbers: Numbers, column: int, options: Options) -> np.ndarray:
    cells = numbers.cells
    if options.time_unit:
        raise cells.error("time_unit applies to dates, but these are numbers; leave it out", None, column)
    t = numbers.read(column, "if the row is not data, pass skip=[{line}]; if it is a date, pass date_format")
    if np.isnan(t).any():
        raise cells.error("this time is listed in missing", cells.frame.index[np.isnan(t).argmax()], column)
    if options.time_origin is None:
        return t
    origin = parse(to_cell(options.time_origin), ".")
    if origin is None:
        raise ValueError(f"time_origin must be a number, as the times are; got {options.time_origin!r}")
    cells.report.notes.append(f"time is measured from {cells.names[column]} = {origin:.15g}")
    return t - origin
