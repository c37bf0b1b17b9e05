"""Profiles of the likelihood, and the posterior's draws."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from fenrir_torch.plots.layout import PLAIN, as_label, legend, panels, remark

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from fenrir_torch.inference import Profile

_MOST_PAIRED = 8
_MOST_POINTS = 2000


def plot_profiles(profiles: Mapping[str, "Profile"], axes: Any = None) -> list["Axes"]:
    """A panel for each of the profiles from `profile`, with its interval shaded."""
    if not profiles:
        raise ValueError("there are no profiles to plot")
    drawn = panels(axes, len(profiles), min(len(profiles), 3 if len(profiles) <= 9 else 4), (2.8, 2.1), 5.6)
    for own, (name, profile) in zip(drawn, profiles.items(), strict=True):
        values, nll = np.asarray(profile.values, float), np.asarray(profile.nll, float)
        own.set_xlabel(as_label(profile.name or name), **PLAIN)
        if not np.isfinite(nll).any():
            remark(own, profile.note or "no profile")
            continue
        rise = nll - np.nanmin(nll)
        own.plot(values, rise, ".-", color="C0", label="profile")
        low, high = np.clip(profile.interval, values.min(), values.max())
        own.axvspan(low, high, color="C0", alpha=0.13, linewidth=0, label="interval")
        if values.min() > 0 and values.max() > 100 * values.min():
            own.set_xscale("log")
        else:
            own.locator_params(axis="x", nbins=4)
        own.set(ylabel="NLL − least NLL", ylim=(-0.2, max(3.0, 1.05 * rise[np.isfinite(rise)].max())))
        if profile.note:
            own.set_title(as_label(profile.note, 40), fontsize="small", **PLAIN)
    legend(axes, drawn)
    return drawn


def plot_pairs(samples: Any, axes: Any = None, *, names: Sequence[str] | None = None) -> np.ndarray:
    """Histograms and pairs of the draws from `sample`, in a square of axes. By default of the first eight."""
    draws = draws_in(samples)
    names = list(draws)[:_MOST_PAIRED] if names is None else list(names)
    if not names or not set(names) <= set(draws):
        raise ValueError(f"names must list some of {', '.join(draws)}, got {names!r}")
    count, columns = len(names), [draws[name].ravel() for name in names]
    names = [getattr(samples.posterior, "attrs", {}).get(f"name of {name}", name) for name in names]
    grid = np.array(panels(axes, count**2, count, (1.5, 1.35), 5), object).reshape(count, count)
    stats = getattr(samples, "sample_stats", {})
    bad = (
        np.ravel(stats["diverging"]).astype(bool) if "diverging" in stats else np.zeros(len(columns[0]), bool)
    )
    kept = slice(None, None, -(-len(bad) // _MOST_POINTS))
    for (row, column), own in np.ndenumerate(grid):
        x, y = columns[column], columns[row]
        if column > row:
            own.set_visible(False)
            continue
        own.locator_params(nbins=3)
        if row == column:
            own.hist(x, bins=30, color="C0", alpha=0.7, histtype="stepfilled")
            own.set_yticks([])
        else:
            own.plot(x[kept], y[kept], ".", color="C0", alpha=0.4, markersize=3.5, markeredgewidth=0)
            if bad.any():
                own.plot(x[bad], y[bad], "x", color="C3", markersize=4, label="divergent")
        own.tick_params(labelsize="small", labelbottom=row == count - 1, labelleft=column == 0)
        if row == count - 1:
            own.tick_params(axis="x", labelrotation=45)
            own.set_xlabel(as_label(names[column], 16), **PLAIN)
        if column == 0 and row:
            own.set_ylabel(as_label(names[row], 16), **PLAIN)
    legend(axes, list(grid[np.tril_indices(count, -1)]))
    return grid


def draws_in(samples: Any) -> dict[str, np.ndarray]:
    """For each number in ArviZ data, its draws: (chains, draws)."""
    arrays = {str(name): np.asarray(values) for name, values in samples.posterior.data_vars.items()}
    return {
        name + (str(list(index)) if index else ""): values[(..., *index)]
        for name, values in arrays.items()
        for index in np.ndindex(*values.shape[2:])
    }
