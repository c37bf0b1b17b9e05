"""Section 5.3: an epidemic seen only through I and R, from day 30."""

import math
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from omegaconf import DictConfig

from fenrir_torch.experiments.figures import TRUTH, band, boxes, method_legend, panels, posterior_at
from fenrir_torch.experiments.problem import PaperProblem, one_run
from fenrir_torch.experiments.study import Study
from fenrir_torch.experiments.trajectories import trajectory
from fenrir_torch.jobs.runner import Job, seed_for

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

_FAR_OFF = 0.15  # in beta_E


def run(config: DictConfig, folder: Path) -> None:
    study = Study(config, folder)
    problem = study.problem(study.settings["problem"])
    jobs = [
        Job({"method": method, "run": index}, partial(one_run, problem, method, seed_for(study.seed, index)))
        for index in range(study.runs)
        for method in study.methods
    ]
    rows = study.run(jobs, problem.estimated)
    errors = rows.assign(
        **{name: (rows[name] - problem.truth[name]).abs().fillna(math.inf) for name in problem.estimated}
    )
    figures = {"seir_errors": _error_boxes(errors, problem, study.methods)}
    fitted = rows[(rows["method"] == "fenrir") & (rows["status"] == "ok")]
    if not fitted.empty:
        figures["seir_fit"] = _before_and_after(problem, seed_for(study.seed, fitted["run"].iloc[0]))
    study.report(summarise(errors, problem), **figures)


def summarise(errors: "DataFrame", problem: PaperProblem) -> "DataFrame":
    far_off = errors["beta_E"] > _FAR_OFF if "beta_E" in problem.estimated else False
    scored = errors.assign(far_off=far_off, failed=errors["status"] == "failed")
    return scored.groupby("method", sort=False, as_index=False).agg(
        runs=("run", "size"),
        **{f"median_error_{name}": (name, "median") for name in problem.estimated},
        far_off=("far_off", "sum"),
        failed=("failed", "sum"),
        median_seconds=("seconds", "median"),
    )


def _error_boxes(errors: "DataFrame", problem: PaperProblem, methods: list[str]) -> "Figure":
    figure, grid = panels(1, 1, (6.5, 3.4))
    samples = {
        method: [errors[name][errors["method"] == method] for name in problem.estimated] for method in methods
    }
    boxes(grid[0, 0], problem.estimated, samples)
    grid[0, 0].set(yscale="log", ylabel="absolute error", ylim=(1e-7, 2))
    method_legend(figure, methods)
    return figure


def _before_and_after(problem: PaperProblem, seed: int) -> "Figure":
    """One run again, this time for its trajectories."""
    data = problem.data(seed)
    likelihood, t = problem.likelihood(data, seed), np.linspace(0, data.t[-1], 201)
    before = trajectory(likelihood.prior, t)
    problem.fit("fenrir", likelihood, data, seed)
    states = list(likelihood.prior.state_names or ())

    figure, grid = panels(1, 2, (9, 3.4), sharey=True)
    curves = {"At the start": (before, 0 * before), "Fenrir's posterior": posterior_at(likelihood, data, t)}
    for axes, (title, (mean, std)) in zip(grid[0], curves.items(), strict=True):
        for index, state in enumerate(states):
            band(axes, t, mean[:, index], std[:, index], f"C{index}", state)
        for state, column in zip(data.states, data.u.T, strict=True):
            axes.plot(data.t, column, ".", color=f"C{states.index(state)}", markersize=3)
        axes.plot(t, problem.true_states(t), **TRUTH)[0].set_label("truth")
        axes.set(title=title, xlabel="day")
    grid[0, 0].set_ylabel("share of the population")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    return figure
