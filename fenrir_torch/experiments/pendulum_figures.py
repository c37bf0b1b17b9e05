"""The pendulum's three figures: one fit, the likelihood that it descends, and the sweep over starts."""

from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from fenrir_torch import FenrirLikelihood
from fenrir_torch.experiments.figures import COLOURS, NAMES, TRUTH, band, method_legend, panels, posterior_at
from fenrir_torch.experiments.problem import PaperProblem
from fenrir_torch.experiments.trajectories import trajectory

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

_SPEED = 1


def example(problem: PaperProblem, seed: int, fitted: "DataFrame") -> "Figure":
    """Above, the ODE's solution at the start and at each method's estimate. Below, Fenrir stage by stage."""
    from fenrir_torch.experiments.optimiser_path import optimiser_path

    data = problem.data(seed)
    path = optimiser_path(problem.likelihood(data, seed), data, problem.search())
    figure, grid = panels(2, 3, (10, 4.6), sharex=True, sharey=True)
    solutions = [("Start", path[0][0], "0.2")]
    for row in fitted.sort_values("method", ascending=False).to_dict("records"):
        solutions.append((f"{NAMES[row['method']]}'s estimate", row, COLOURS[row["method"]]))
    for axes, (title, values, colour) in zip(grid[0], solutions, strict=False):
        axes.plot(data.t, trajectory(problem.model_at(values), data.t)[:, _SPEED], color=colour)
        axes.set_title(f"{title}: L = {values['length']:.3g}", fontsize="medium")
    for axes in grid[0, len(solutions) :]:
        axes.set_visible(False)
    stages = {"First posterior": path[0][0], "After stage 1": path[0][-1], "Last": path[-1][-1]}
    for axes, (title, values) in zip(grid[1], stages.items(), strict=True):
        mean, std = posterior_at(_fixed(problem, values), data, data.t)
        band(axes, data.t, mean[:, _SPEED], std[:, _SPEED], COLOURS["fenrir"])
        axes.set_title(
            f"{title}: L = {values['length']:.3g}, κ = {values['diffusion']:.0e}", fontsize="medium"
        )
        axes.set_xlabel("time")
    for axes in grid.flat:
        axes.plot(data.t, data.u[:, 0], ".", color="0.7", markersize=1.5, zorder=0)
    for axes in grid[:, 0]:
        axes.set(ylabel="speed", ylim=(-3, 3))
    return figure


def landscape(problem: PaperProblem, seed: int, extent: dict[str, Any]) -> "Figure":
    """The objective over length and κ at the true noise, with the path of a fit that estimates the noise."""
    from matplotlib.colors import LogNorm

    from fenrir_torch.experiments.optimiser_path import optimiser_path

    data = problem.data(seed)
    path = optimiser_path(problem.likelihood(data, seed), data, problem.search())
    lengths, diffusions = (
        np.geomspace(low, high, extent["points"]) for low, high in (extent["length"], extent["diffusion"])
    )
    values = {"length": torch.tensor(lengths), "noise_var": problem.config["simulation"]["noise_variance"]}
    with torch.no_grad():
        nll = np.array(
            [_fixed(problem, values | {"diffusion": k})(data.t, data.u).numpy() for k in diffusions]
        )

    figure, grid = panels(1, 1, (6.5, 4.2))
    axes = grid[0, 0]
    mesh = axes.pcolormesh(lengths, diffusions, nll, norm=LogNorm(), cmap="viridis_r", shading="gouraud")
    figure.colorbar(mesh, label="negative log-likelihood")
    points = np.array([(point["length"], point["diffusion"]) for stage in path for point in stage])
    axes.plot(*points.T, ".-", color="crimson", linewidth=1, markersize=4, label="path")
    for point, marker, label in ((points[0], "o", "start"), (points[-1], "*", "end")):
        axes.plot(*point, marker, color="white", markeredgecolor="black", markersize=10, label=label)
    axes.set(xscale="log", yscale="log", xlim=extent["length"], ylim=extent["diffusion"])
    axes.set(xlabel="length L", ylabel="diffusion κ")
    axes.legend(loc="lower right")
    return figure


def sweep(rows: "DataFrame", truth: float) -> "Figure":
    figure, grid = panels(1, 1, (6.5, 3.6))
    axes = grid[0, 0]
    axes.axhline(truth, **TRUTH)
    for method, own in rows.groupby("method", sort=False):
        size = 7 if method == "fenrir" else 4
        axes.plot(own["start"], own["length"].clip(lower=1e-3), ".", color=COLOURS[method], markersize=size)
    axes.set(xscale="log", yscale="log", xlabel="starting length", ylabel="estimated length")
    method_legend(figure, list(rows["method"].unique()))
    return figure


def _fixed(problem: PaperProblem, values: dict[str, Any]) -> FenrirLikelihood:
    """The likelihood at one point of the search."""
    prior = problem.model_at(values)
    for name, value in (problem.config["solver"] | {"diffusion": values["diffusion"]}).items():
        setattr(prior, name, value)
    matrix = problem.exact.observation_matrix(prior.state_names or ())
    return FenrirLikelihood(
        prior, observation_matrix=matrix, noise_var=values["noise_var"], backend=problem.backend
    )
