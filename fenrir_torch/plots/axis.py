"""The marks along an axis of the model's times: numbers or dates."""

from typing import TYPE_CHECKING

from fenrir_torch.support.calendar import Calendar

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def mark_times(axes: "Axes", calendar: Calendar | None) -> None:
    from matplotlib.ticker import AutoLocator

    if calendar is not None:
        _show_dates(axes, calendar)
    elif isinstance(locator := axes.xaxis.get_major_locator(), AutoLocator):
        locator.set_params(steps=[1, 2, 5, 10])  # so that years are whole


def _show_dates(axes: "Axes", calendar: Calendar) -> None:
    from matplotlib import dates

    low, high = axes.get_xlim()
    ends, zone = (calendar.date(low), calendar.date(high)), calendar.origin.tzinfo
    locator = dates.AutoDateLocator(zone, minticks=3, maxticks=7)
    ticks = [x for x in locator.tick_values(*ends) if dates.date2num(ends[0]) <= x <= dates.date2num(ends[1])]
    formatter = dates.ConciseDateFormatter(locator, zone)
    formatter.formats[2] = formatter.zero_formats[2] = formatter.zero_formats[3] = "%d %b"
    formatter.offset_formats[2] = "%Y"
    labels = formatter.format_ticks(ticks)
    if labels and formatter.get_offset():
        labels[-1] += f"\n{formatter.get_offset()}"
    axes.set_xticks([calendar.time(dates.num2date(x, zone)) for x in ticks], labels)
    axes.set_xlim(low, high)
