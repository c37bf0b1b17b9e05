"""From dates and clock times to elapsed time."""

import datetime
import re
from typing import TYPE_CHECKING

import numpy as np

from fenrir_torch.io.tables import kinds
from fenrir_torch.io.tables.cells import Cells, fold, shown, text, to_cell
from fenrir_torch.io.tables.options import Options
from fenrir_torch.io.tables.reshaping import group
from fenrir_torch.support.calendar import SECONDS

if TYPE_CHECKING:
    import pandas as pd

_FORMATS = (
    *(mark.join(order) for mark in "-/" for order in (["%Y", "%m", "%d"], ["%Y", "%m"])),
    *(
        mark.join(order)
        for mark in "/-"
        for y in ("%Y", "%y")
        for order in (["%d", "%m", y], ["%m", "%d", y])
    ),
    *("%y-%m-%d", "%y/%m/%d", "%Y.%m.%d", "%d.%m.%Y", "%d.%m.%y", "%Y%m%d"),
    *(
        form.replace("%b", month)
        for month in ("%b", "%B")
        for form in ("%d %b %Y", "%d %b %y", "%b %d %Y", "%b %Y")
    ),
)
_TIME_OF_DAY = re.compile(
    r"(?:T|,? +)(\d\d?):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))? *([AP]M)? *(Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)?$",
    re.I,
)
_CLOCK = re.compile(r"(-?)(\d+):([0-5]\d(?:[.,]\d+)?)(?::([0-5]\d(?:[.,]\d+)?))? ?([AP]M)?", re.I)
_DAYS = re.compile(r"(\d+)(?:\.| ?d(?:ays?)?,? +)(\d\d?):(\d\d:.*)", re.I)
_EPOCH = re.compile(
    r"(1899-12-3[01]|190[04]-0(?:1-(?:[0-2]\d|3[01])|2-(?:[01]\d|2[0-8])))(?<!-00)[T ](\d\d):(\d\d:.*)"
)
_COMPACT = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d")
_SERIAL = re.compile(r"[1-7]\d{4}([.,]\d+)?")


def is_dated(cells: Cells, column: int, options: Options) -> bool:
    """Whether a time column holds dates or clock times rather than plain numbers."""
    written = cells.frame[column]
    return (
        options.date_format is not None
        or 2 * sum(kinds.is_date(cell) or kinds.is_clock(cell) for cell in written) >= len(written)
        or all(_COMPACT.fullmatch(text(cell)) for cell in written)
        or _is_serial(cells, column)
    )


def elapsed(cells: Cells, column: int, options: Options, runs: np.ndarray) -> np.ndarray:
    import pandas as pd

    written = cells.frame[column].map(lambda cell: kinds.plain(text(cell)))
    if any(map(kinds.is_clock, written)):
        written = written.map(_with_days_as_hours)
    if kinds.is_clock(written.iloc[0]):
        return _durations(cells, column, written, options, runs)
    if options.date_format:
        stamps, form = _given(cells, column, written, options.date_format), options.date_format
    elif _is_serial(cells, column):
        days = pd.to_timedelta(written.str.replace(",", ".").astype(float), unit="D").dt.round("ms")
        stamps, form = pd.Timestamp("1899-12-30") + days, "a spreadsheet's day numbers"
    else:
        stamps, form = _inferred(cells, column, written)
    origin = stamps.min() if options.time_origin is None else _origin(options.time_origin, stamps)
    unit = options.time_unit or "days"
    cells.report.time_origin = {"origin": origin.isoformat(), "unit": unit}
    cells.report.notes.append(
        f"{cells.names[column]!r} holds dates ({form}); time is in {unit} since "
        + str(origin).removesuffix(" 00:00:00")
    )
    return ((stamps - origin) / pd.Timedelta(seconds=SECONDS[unit])).to_numpy(dtype=np.float64)


def _is_serial(cells: Cells, column: int) -> bool:
    named = re.search(r"\b(date|datum|datetime)\b", fold(cells.names[column]).replace("_", " "))
    return bool(named) and all(_SERIAL.fullmatch(text(cell)) for cell in cells.frame[column])


def _given(cells: Cells, column: int, written: "pd.Series", form: str) -> "pd.Series":
    import pandas as pd

    if not re.search("%[HIMXTc]", form):  # the format of the date alone also settles dates with a time
        return _inferred(cells, column, written, form)[0]
    try:
        stamps = pd.to_datetime(written, format=form, errors="coerce", utc="%z" in form.lower())
    except (ValueError, re.error) as error:
        raise ValueError(f"date_format {form!r} cannot be used: {error}") from None
    if stamps.isna().any():
        line = stamps.isna().idxmax()
        raise cells.error(f"{shown(written[line])} does not match date_format={form!r}", line, column)
    return stamps


def _inferred(cells: Cells, column: int, written: "pd.Series", given: str = "") -> tuple["pd.Series", str]:
    """The one reading that fits every row."""
    import pandas as pd

    days = written.map(lambda cell: _TIME_OF_DAY.sub("", cell))
    if not given:
        days = days.map(lambda day: re.sub(r"[-., ]+", " ", day) if re.search("[a-z]", day, re.I) else day)
    readings = {form: _days(days, form) for form in ([given] if given else _FORMATS)}
    whole = {form: stamps for form, stamps in readings.items() if stamps.notna().all()}
    if not whole:
        form = max(readings, key=lambda form: readings[form].notna().sum())
        line = readings[form].isna().idxmax()
        like = f" like {form}" if given or readings[form].notna().any() else ""
        raise cells.error(
            f"expected a date{like}, got {shown(written[line])}; write all dates one way and give it with "
            f"date_format, or pass skip=[{line}]",
            line,
            column,
        )
    (form, stamps), *others = whole.items()
    for other, rival in others:
        if (differs := rival != stamps).any():
            line = differs.idxmax()
            raise cells.error(
                f"{shown(written[line])} could be {stamps[line]:%d %B %Y} or {rival[line]:%d %B %Y}; "
                f"pass date_format={form!r} or date_format={other!r}",
                line,
                column,
            )
    if "%y" in form and stamps.max().year - stamps.min().year > 50:
        line = stamps.idxmax()
        raise cells.error(f"the century of {shown(written[line])} is unclear; write it out", line, column)
    clocks = [_TIME_OF_DAY.search(cell) for cell in written]
    zoned = [bool(clock and clock[5]) for clock in clocks]
    seconds = []
    for line, clock, zone in zip(written.index, clocks, zoned, strict=True):
        if zone != zoned[0]:
            raise cells.error("only some dates have a time zone; give all or none one", line, column)
        if clock and int(clock[1]) > (12 if clock[4] else 24):
            raise cells.error(f"{shown(written[line])} has no such hour", line, column)
        seconds.append(_seconds(*clock.groups()[:4]) - _offset(clock[5]) if clock else 0.0)
    stamps = stamps + pd.to_timedelta(np.round(np.array(seconds) * 1e6).astype("timedelta64[us]"))
    return (stamps.dt.tz_localize("UTC") if zoned[0] else stamps), form


def _days(days: "pd.Series", form: str) -> "pd.Series":
    import pandas as pd

    # pandas reads "now" and "today" whatever the format, and lets ISO formats stand in for each other.
    def parse(day: str) -> datetime.datetime | None:
        try:
            return datetime.datetime.strptime(day, form)
        except (ValueError, re.error):
            return None

    distinct = days.unique()
    if not any(map(parse, distinct[:20])):
        return pd.Series(pd.NaT, index=days.index)
    return days.map({day: parse(day) for day in distinct}).astype("datetime64[us]")


def _seconds(hours: str, minutes: str, seconds: str | None, half: str | None) -> float:
    hour = int(hours) % 12 + 12 * (half.upper() == "PM") if half else int(hours)
    return 3600 * hour + 60 * float(minutes.replace(",", ".")) + float((seconds or "0").replace(",", "."))


def _offset(zone: str | None) -> int:
    if not zone or zone[0] not in "+-":
        return 0
    return int(zone[0] + "1") * (3600 * int(zone[1:3]) + 60 * int(zone[3:].lstrip(":") or 0))


def _origin(origin: object, stamps: "pd.Series") -> "pd.Timestamp":
    import pandas as pd

    try:
        stamp = pd.Timestamp(datetime.datetime.fromisoformat(text(to_cell(origin))))
    except ValueError:
        raise ValueError(f"time_origin must be a date written like 2020-03-04, got {origin!r}") from None
    if (stamp.tz is None) != (stamps.dt.tz is None):
        raise ValueError(
            "time_origin needs a time zone, like 2020-03-04T08:00+01:00, just if the dates have one"
        )
    return stamp


def _with_days_as_hours(cell: str) -> str:
    """`1.02:00:00` is 26 hours. So is 1 January 1900 at 2:00, as a spreadsheet has that."""
    if found := _DAYS.fullmatch(cell):
        days = int(found[1])
    elif found := _EPOCH.fullmatch(cell):
        epoch = datetime.date(1904, 1, 1) if found[1] > "1904" else datetime.date(1899, 12, 31)
        days = max((datetime.date.fromisoformat(found[1]) - epoch).days, 0)
    else:
        return cell
    return f"{24 * days + int(found[2])}:{found[3]}"


def _past_midnight(seconds: np.ndarray) -> np.ndarray | None:
    """One run's clock times with days added, if the readings go on evenly where it starts again."""
    steps, day = np.diff(seconds), SECONDS["days"]
    back = steps < 0
    if not back.any() or back.all() or (steps[back] + day > 1.5 * steps.max()).any():
        return None
    return np.asarray(seconds + day * np.append(0, back.cumsum()))


def _durations(
    cells: Cells, column: int, written: "pd.Series", options: Options, runs: np.ndarray
) -> np.ndarray:
    """Clock times, from 0:00 or from `time_origin`."""

    def seconds(cell: str, line: int | None) -> float:
        if not (clock := _CLOCK.fullmatch(cell)):
            what = "time_origin" if line is None else "a time"
            raise cells.error(f"expected {what} like 1:30:00, got {shown(cell)}", line, column)
        sign, first, second, third, half = clock.groups()
        value = (-1 if sign else 1) * _seconds(first, second, third, half)
        if third or half or options.date_format == "%H:%M":
            return value
        if options.date_format == "%M:%S":
            return value / 60
        raise cells.error(
            f"{cell!r} could be hours and minutes or minutes and seconds; "
            "pass date_format='%H:%M' or date_format='%M:%S'",
            line,
            column,
        )

    values = np.array([seconds(cell, line) for line, cell in written.items()])
    origin = "0:00:00" if options.time_origin is None else text(to_cell(options.time_origin))
    unit = options.time_unit or "hours"
    cells.report.time_origin = {"origin": origin, "unit": unit}
    cells.report.notes.append(f"{cells.names[column]!r} holds clock times; time is in {unit} since {origin}")
    for own in group(runs).values() if values.max() < SECONDS["days"] else ():
        if (later := _past_midnight(values[own])) is not None and not _are_relabelled(
            cells, column, own, values
        ):
            values[own], note = (
                later,
                "the clock starts again after 24 hours, which was taken as the next day",
            )
        elif (np.diff(values[own]) < -SECONDS["days"] / 2).any():
            note = "the clock goes back by over 12 hours; if that is midnight, add the dates"
        else:
            continue
        cells.report.notes += [note] * (note not in cells.report.notes)
    return (values - seconds(origin, None)) / SECONDS[unit]


def _are_relabelled(cells: Cells, column: int, rows: list[int], seconds: np.ndarray) -> bool:
    """Whether some column changes just where the clock goes back, as one that names runs or days does."""
    back, others = np.diff(seconds[rows]) < 0, cells.frame.drop(columns=column).to_numpy()[rows]
    return bool(((others[1:] != others[:-1]) == back[:, None]).all(0).any())
