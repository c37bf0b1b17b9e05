"""A fit to many conditions, by observable. Its table has `observable`, `run`, `time`, `value` and `fit`."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from fenrir_torch.plots.layout import PLAIN, as_label, panels
from fenrir_torch.support.arrays import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

MOST_COLOURS = 10
_MOST_NAMED = 24
Lines = Mapping[
    tuple[str, str], tuple[Floats, Floats]
]  # by observable and run: times, and a column for each curve


def is_course(rows: "DataFrame") -> bool:
    """Whether an observable is best shown over time, with a colour for each condition."""
    count = rows["run"].nunique()
    return bool(
        count <= MOST_COLOURS
        and np.isfinite(rows["time"]).all()
        and len(rows[["run", "time"]].drop_duplicates()) > 1.5 * count
    )


def plot_observables(
    table: "DataFrame", lines: Lines, logarithmic: Mapping[str, Any], figure: Any
) -> list["Axes"]:
    """A panel for each observable: over time, or else with the conditions side by side."""
    groups = list(table.groupby("observable", sort=False))
    drawn = panels(figure, len(groups), min(len(groups), 2), (5.2, 2.9))
    for axes, (name, rows) in zip(drawn, groups, strict=True):
        axes.set_title(as_label(name, 60), fontsize="medium", **PLAIN)
        axes.set_yscale("log" if logarithmic[name] else "linear")
        if is_course(rows):
            _over_time(axes, rows, {run: own for (key, run), own in lines.items() if key == name})
        else:
            _side_by_side(axes, rows)
    return drawn


def _over_time(axes: "Axes", rows: "DataFrame", lines: Mapping[str, tuple[Floats, Floats]]) -> None:
    marks, names = [], []
    for k, (run, own) in enumerate(rows.groupby("run", sort=False)):
        marks += axes.plot(
            own["time"], own["value"], "o", color=f"C{k}", ms=3.5 if len(rows) < 300 else 1, alpha=0.7
        )
        axes.plot(*lines[run], color=f"C{k}", linewidth=1.3, zorder=3)
        names.append(as_label(run, 22))
    axes.set_xlabel("time")
    if len(names) > 1:
        for text in axes.legend(
            marks, names, fontsize="x-small", frameon=False, loc="upper left", bbox_to_anchor=(1, 1)
        ).get_texts():
            text.set(**PLAIN)


def _side_by_side(axes: "Axes", rows: "DataFrame") -> None:
    groups = list(rows.groupby("run", sort=False))
    for k, (_, own) in enumerate(groups):
        times, ranks = np.unique(own["time"], return_inverse=True)
        places, order = k + 0.8 * ((ranks + 0.5) / len(times) - 0.5), np.argsort(ranks, kind="stable")
        axes.plot(
            places,
            own["value"],
            "o",
            color="0.3",
            ms=3 if len(rows) < 300 else 1,
            alpha=0.7,
            label="data" * (not k),
        )
        style = "_" if len(times) == 1 else "-"
        axes.plot(
            places[order],
            own["fit"].to_numpy()[order],
            style,
            color="C0",
            ms=7,
            mew=1.5,
            zorder=3,
            label="fit" * (not k),
        )
        if k % 2:
            axes.axvspan(k - 0.5, k + 0.5, color="0.95", zorder=0, linewidth=0)
    if len(groups) <= _MOST_NAMED:
        names = [as_label(name, 26) for name, _ in groups]
        axes.set_xticks(
            range(len(groups)), names, rotation=90 * (len(groups) > 2), fontsize="xx-small", **PLAIN
        )
    axes.set_xlim(-0.5, len(groups) - 0.5)
    axes.set_xlabel(
        "condition" + ", and time within each" * bool(rows["time"].nunique() > 1), fontsize="small"
    )
    axes.legend(fontsize="x-small", frameon=False, loc="upper left", bbox_to_anchor=(1, 1))


def plot_misses(residuals: Mapping[str, Floats], figure: Any) -> list["Axes"]:
    """Each observable's standardised residuals in a row."""
    (axes,) = panels(figure, 1, size=(8, 0.6 + 0.2 * len(residuals)))
    for k, own in enumerate(residuals.values()):
        axes.plot(
            own, k + np.linspace(-0.3, 0.3, len(own)), "o", color="0.2", ms=2.5 if len(own) < 300 else 1
        )
    axes.axvspan(-1.96, 1.96, color="C0", alpha=0.13, linewidth=0)
    axes.set_yticks(
        range(len(residuals)), [as_label(name, 60) for name in residuals], fontsize="small", **PLAIN
    )
    axes.set(
        ylim=(len(residuals) - 0.5, -0.5),
        xlabel="(data − fit) / noise deviation; the band has 95% of the noise",
    )
    return [axes]
