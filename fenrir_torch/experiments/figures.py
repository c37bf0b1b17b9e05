"""The parts that the studies' figures share."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from fenrir_torch import FenrirLikelihood
from fenrir_torch.io.settings.observations import Dataset
from fenrir_torch.support.arrays import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

NAMES = {"fenrir": "Fenrir", "rk": "RK", "odin": "ODIN"}
COLOURS = {"fenrir": "C0", "rk": "C1", "odin": "C2"}
TRUTH: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 1}


def panels(rows: int, columns: int, size: tuple[float, float], **options: Any) -> tuple["Figure", Any]:
    """A figure and its array of axes, (rows, columns)."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=size, layout="constrained")
    grid = figure.subplots(rows, columns, squeeze=False, **options)
    for axes in grid.flat:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, grid


def boxes(axes: "Axes", groups: Sequence[str], samples: Mapping[str, Sequence[Any]]) -> None:
    """A box for each method in each group, from `samples[method][group]`. Leaves out what is not finite."""
    width = 0.8 / len(samples)
    for index, (method, columns) in enumerate(samples.items()):
        axes.boxplot(
            [np.asarray(column, dtype=float)[np.isfinite(column)] for column in columns],
            positions=np.arange(len(groups)) + (index - (len(samples) - 1) / 2) * width,
            widths=0.8 * width,
            patch_artist=True,
            boxprops={"facecolor": COLOURS[method], "linewidth": 0.6},
            medianprops={"color": "black"},
            flierprops={"marker": ".", "markersize": 3, "markeredgecolor": COLOURS[method]},
            manage_ticks=False,
        )
    axes.set_xticks(range(len(groups)), groups)


def method_legend(figure: "Figure", methods: Sequence[str]) -> None:
    from matplotlib.patches import Patch

    patches = [Patch(color=COLOURS[method], label=NAMES[method]) for method in methods]
    figure.legend(handles=patches, loc="outside lower center", ncols=len(methods), frameon=False)


def band(axes: "Axes", t: Floats, mean: Floats, std: Floats, colour: str, label: str | None = None) -> None:
    axes.plot(t, mean, color=colour, linewidth=1.5, label=label)
    axes.fill_between(t, mean - 2 * std, mean + 2 * std, color=colour, alpha=0.25, linewidth=0)


@torch.no_grad()
def posterior_at(likelihood: FenrirLikelihood, data: Dataset, t: Floats) -> tuple[Floats, Floats]:
    posterior = likelihood.posterior(data.t, data.u, at=t)
    return posterior.mean.numpy(), posterior.std.numpy()
