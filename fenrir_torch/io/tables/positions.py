"""Which column has which role, from what the caller named and what the table shows."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from fenrir_torch.io.tables import marks, replicates, reshaping, roles
from fenrir_torch.io.tables.cells import Cells, fold, listed
from fenrir_torch.io.tables.dosing import Records
from fenrir_torch.io.tables.numerals import Missing
from fenrir_torch.io.tables.options import several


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
    limit: Any = None


@dataclass(frozen=True)
class Positions:
    """The position of the column in each role. A long table has one column of `values` and many `names`."""

    time: int
    values: list[list[int]]  # the replicates of each quantity
    names: list[str]
    constants: list[int]
    run: int | None
    variable: int | None
    unused: tuple[str, ...]
    records: Records | None

    @property
    def measured(self) -> list[int]:
        return [column for own in self.values for column in own]


def _for_records(request: Request, records: Records) -> Request:
    """What the caller left open is as dosing records have it."""

    def name(column: int | None) -> str | None:
        return None if column is None else records.written.names[column]

    request = replace(request, time=request.time or (name(records.columns["time"]),))
    request = replace(request, run=name(records.subject) if request.run is None else request.run)
    if (value := name(records.columns.get("dv"))) is None or request.variable is not None:
        return request
    if records.variable is None:
        return replace(request, columns=request.columns or (value,))
    return replace(request, variable=name(records.variable), value=request.value or value)


def find_positions(cells: Cells, request: Request, missing: Missing) -> tuple[Cells, Positions]:
    constants = [cells.find(name, "constants") for name in request.constants]
    if (records := Records.among(cells, missing)) is not None:
        cells, request = records.cleared(constants), _for_records(request, records)
    more = {} if records else replicates.under_one_heading(cells, missing)
    hidden = {column for own in more.values() for column in own}
    cells = replace(cells, replicates=frozenset(hidden))
    variable, value = _long_columns(cells, request)
    run = None if request.run is None else cells.find(request.run, "run")
    asked = [[cells.find(x, "columns") for x in several(own)] for own in request.columns if variable is None]
    values = asked if variable is None else [[column] for column in value]
    named, groups = [k for own in values for k in own], [k for k in (run, variable) if k is not None]
    taken = {*groups, *constants, *(cells.find(name, "where") for name in request.where)}
    taken |= {k for k in cells.frame.columns if marks.is_limit(cells.names[k])}
    taken |= set(records.columns.values()) if records else set()

    times = [cells.find(name, "time") for name in request.time]
    if len(times) > 2 or len(set(times)) < len(times):
        raise ValueError(f"time must name one column, or a date's and a clock time's; got {request.time}")
    time = times[0] if times else roles.find_time(cells, {*groups, *constants, *hidden}, named, groups)
    if time in (*named, *groups, *constants):
        raise cells.error("this is the time column, so it has no other use; time names another", None, time)
    if len(times) == 2:
        cells = roles.join_date_and_clock(cells, *times)

    chosen = bool(values)
    values = values or [[k] for k in roles.value_columns(cells, {time, *taken, *hidden}, missing)]
    names = [", ".join(cells.names[column] for column in own) for own in values]
    if variable is None:
        values = [_with_replicates(cells, own, more, {time, *named}) for own in values]
    used = {time, *taken, *(column for own in values for column in own)}
    if chosen and (unused := [cells.names[i] for i in cells.frame.columns if i not in used]):
        cells.report.notes.append(f"not used: {listed(unused)}")
    numeric = replicates.unused_numbers(cells, used, missing)
    if variable is not None:
        if len(values) > 1 or values == [[variable]]:
            choices = " or ".join(f"value={name!r}" for name in names[:6]) or "there is none"
            raise cells.report.error(f"say which column has the values: {choices}")
        if any(len(several(own)) > 1 for own in request.columns):
            raise ValueError("in a long table, give replicates the same name in the variable's column")
        cells, names = reshaping.keep_variables(cells, variable, request.columns)
    for name in (each := names if variable is not None else [cells.names[k] for k in named]):
        if each.count(name) > 1:
            raise ValueError(f"columns has {name!r} twice; list each once")
    return cells, Positions(time, values, names, constants, run, variable, numeric, records)


def _with_replicates(cells: Cells, own: list[int], more: dict[int, list[int]], named: set[int]) -> list[int]:
    whole = [k for first in own for k in (first, *(x for x in more.get(first, ()) if x not in named))]
    if len(whole) > len(own):
        name, count = cells.names[own[0]], len(whole) - len(own)
        cells.report.notes.append(f"took the {count} column(s) after {name!r} as its replicates")
    return whole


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
