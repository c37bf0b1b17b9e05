"""From cells to a `Table`: the steps of the other modules, in order."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fenrir_torch.io.tables import Table, dates, reshaping, roles
from fenrir_torch.io.tables.cells import Cells, fold, listed, shown, to_cell
from fenrir_torch.io.tables.numerals import Missing, Numbers, choose_decimal, parse
from fenrir_torch.io.tables.options import Options


@dataclass(frozen=True)
class Request:
    """The columns that the caller named; see `read_table`."""

    time: tuple[Any, ...]
    columns: tuple[Any, ...]
    constants: tuple[Any, ...]
    run: Any
    variable: Any
    value: Any
    where: Mapping[Any, Any]


@dataclass(frozen=True)
class Positions:
    """The position of the column in each role. A long table has one column of `values` and many `names`."""

    time: int
    values: list[int]
    names: list[str]
    constants: list[int]
    run: int | None
    variable: int | None


def assemble(cells: Cells, request: Request, options: Options) -> Table:
    missing, report = Missing(options), cells.report
    cells, plan = _plan(roles.keep_rows(cells, request.where), request, missing)
    cells = _timed_rows(cells, plan, missing)
    # A steady state's row is read with the time of another, since no other cell may be infinite.
    endless = np.array([str(cell).strip().lower() in ("inf", "∞") for cell in cells.frame[plan.time]])
    if endless.any():
        cells = replace(cells, frame=cells.frame.copy())
        cells.frame.loc[endless, plan.time] = next(iter(cells.frame[plan.time][~endless]), "0")
    dated = dates.is_dated(cells, plan.time, options)
    numeric = [*([] if dated else [plan.time]), *plan.values, *plan.constants]
    numbers = Numbers(cells, missing, choose_decimal(cells, numeric, missing, options))
    if numbers.decimal == ",":
        report.format.append("decimal comma")
    t = dates.elapsed(cells, plan.time, options) if dated else _plain_times(numbers, plan.time, options)
    t = np.where(endless, np.inf, t)
    u = np.column_stack([numbers.read(column) for column in plan.values])

    if plan.run is None:
        runs = np.full(len(t), "", dtype=object)
        roles.note_hidden_runs(cells, t, plan.time, plan.variable)
    else:
        runs = reshaping.labels(cells, plan.run, "run")
    known = {column: numbers.read(column) for column in plan.constants}
    constants = {
        run: {cells.names[i]: reshaping.constant(cells, i, values, rows, run) for i, values in known.items()}
        for run, rows in reshaping.group(runs).items()
    }
    if plan.variable is not None:
        variables = reshaping.labels(cells, plan.variable, "variable")
        t, runs, u = reshaping.widen(t, runs, variables, u[:, 0], plan.names)
        report.format.append(f"long, by {cells.names[plan.variable]!r}")
    for name, empty in zip(plan.names, np.isnan(u).all(axis=0), strict=True):
        if empty:
            raise report.error("every value is missing; leave it out of columns", column=name)

    about = report.source, ", ".join(report.format), tuple(report.notes)
    table = Table(t, u, tuple(plan.names), cells.names[plan.time], *about, time_origin=report.time_origin)
    if plan.run is None:
        return replace(table, constants=constants[""])
    parts = {
        run: replace(
            table, t=t[rows], u=u[rows], source=f"{table.source}, run {run}", constants=constants[run]
        )
        for run, rows in reshaping.group(runs).items()
    }
    return replace(table, runs=parts)


def _plan(cells: Cells, request: Request, missing: Missing) -> tuple[Cells, Positions]:
    variable, value = _long_columns(cells, request)
    run = None if request.run is None else cells.find(request.run, "run")
    constants = [cells.find(name, "constants") for name in request.constants]
    values = [cells.find(name, "columns") for name in request.columns] if variable is None else value
    groups = [column for column in (run, variable) if column is not None]
    taken = {*groups, *constants, *(cells.find(name, "where") for name in request.where)}

    times = [cells.find(name, "time") for name in request.time]
    if len(times) > 2 or len(set(times)) < len(times):
        raise ValueError(f"time must name one column, or a date's and a clock time's; got {request.time}")
    time = times[0] if times else roles.find_time(cells, {*groups, *constants}, values, groups)
    if time in (*values, *groups, *constants):
        raise cells.error("this is the time column, so it has no other use; time names another", None, time)
    if len(times) == 2:
        cells = roles.join_date_and_clock(cells, *times)

    if not values:
        values = roles.value_columns(cells, {time, *taken}, missing)
    elif unused := [cells.names[i] for i in cells.frame.columns if i not in {time, *taken, *values}]:
        cells.report.notes.append(f"not used: {listed(unused)}")
    names = [cells.names[column] for column in values]
    if variable is not None:
        if len(values) > 1 or values == [variable]:
            raise cells.report.error(f"pass value=NAME, the column with the values; found {listed(names)}")
        cells, names = reshaping.keep_variables(cells, variable, request.columns)
    for name in names:
        if names.count(name) > 1:
            raise ValueError(f"columns has {name!r} twice; list each once")
    return cells, Positions(time, values, names, constants, run, variable)


def _long_columns(cells: Cells, request: Request) -> tuple[int | None, list[int]]:
    """Those named, or those that `melt` and `pivot_longer` write by default."""
    value = [] if request.value is None else [cells.find(request.value, "value")]
    if request.variable is not None:
        return cells.find(request.variable, "variable"), value
    named = {fold(cells.names[column]): column for column in cells.frame.columns}
    variable = named.get("variable", named.get("name"))
    claimed = {fold(str(name)) for name in (*request.columns, request.run)} & {"value", "variable", "name"}
    if variable is not None and not claimed and (value or "value" in named):
        return variable, value or [named["value"]]
    if value:
        raise ValueError("value needs variable, the column that says what each value is of")
    return None, []


def _timed_rows(cells: Cells, plan: Positions, missing: Missing) -> Cells:
    """A row may lack its time only if nothing else is lost with it."""
    frame = cells.frame
    untimed = [line for line, cell in frame[plan.time].items() if cell in missing]
    for line in untimed:
        if len(untimed) == len(frame) or any(
            frame.at[line, column] not in missing for column in (*plan.values, *plan.constants)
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
