"""A model at its present values, alone or beside data."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fenrir_torch.plots.axis import mark_times
from fenrir_torch.plots.layout import PLAIN, as_label, legend, panels
from fenrir_torch.support.calendar import Calendar

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Panel(NamedTuple):
    name: str
    run: str
    curve: tuple[np.ndarray, np.ndarray]
    points: tuple[np.ndarray, np.ndarray] | None = None


def plot_course(
    shown: Sequence[Panel], axes: Any, label: str, time: str, time_origin: Mapping[str, str] | None = None
) -> list["Axes"]:
    drawn = panels(axes, len(shown))
    for own, panel in zip(drawn, shown, strict=True):
        own.plot(*panel.curve, color="C0", label=label, zorder=4)
        if panel.points is not None:
            own.plot(
                *panel.points,
                "o",
                color="0.2",
                markersize=4 if len(panel.points[0]) < 200 else 1.5,
                label="data",
            )
        own.set_xlabel(as_label(time, 50), **PLAIN)
        own.set_ylabel(as_label(panel.name), **PLAIN)
        if panel.run:
            own.set_title(as_label(f"run {panel.run}"), fontsize="medium", **PLAIN)
        mark_times(own, Calendar.of(time_origin))
    legend(axes, drawn)
    return drawn
