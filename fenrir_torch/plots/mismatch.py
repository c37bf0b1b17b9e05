"""What a plain fit's equations seem to lack."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from fenrir_torch.fitting.result import FitResult
from fenrir_torch.plots.axis import mark_times
from fenrir_torch.plots.layout import PLAIN, as_label, legend, panels, remark
from fenrir_torch.support.calendar import Calendar

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_missing_term(
    result: FitResult, axes: Any = None, *, time: str = "time", time_origin: Mapping[str, str] | None = None
) -> list["Axes"]:
    """What the likeliest of `result.suspects` would need added to its rate to follow the data."""
    drawn = (own,) = panels(axes, 1)
    if not result.suspects:
        remark(own, "No equation is under suspicion.")
        return drawn
    best = result.suspects[0]
    own.axhline(0, color="0.6", linewidth=1)
    for term in best.terms:
        label = as_label(f"run {term.run}").replace("$", r"\$") if term.run else None
        own.plot(term.times, term.values, ".-", markersize=3, linewidth=1.2, label=label)
    own.set_xlabel(as_label(time, 50), **PLAIN)
    own.set_ylabel(as_label(f"missing from the rate of {best.name}"), **PLAIN)
    mark_times(own, Calendar.of(time_origin))
    legend(axes, drawn)
    return drawn
