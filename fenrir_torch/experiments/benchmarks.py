"""Section 5.1: Lotka–Volterra and FitzHugh–Nagumo, fully observed, at two levels of noise."""

import math
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import torch
from omegaconf import DictConfig

from fenrir_torch.experiments.figures import COLOURS, NAMES, TRUTH, boxes, method_legend, panels
from fenrir_torch.experiments.problem import PaperProblem, one_run
from fenrir_torch.experiments.study import Study
from fenrir_torch.experiments.trajectories import bundle
from fenrir_torch.jobs.runner import Job, seed_for

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

Cases = dict[tuple[str, str], PaperProblem]  # by the names of the problem and the noise level


def run(config: DictConfig, folder: Path) -> None:
    study = Study(config, folder)
    cases = {
        (name, level): study.problem(
            problem | {"simulation": problem["simulation"] | {"noise_variance": noise}}
        )
        for name, problem in study.settings["problems"].items()
        for level, noise in problem["noise_levels"].items()
    }
    jobs = [
        Job(
            {"problem": name, "noise": level, "method": method, "run": index},
            partial(one_run, problem, method, seed_for(study.seed, name, level, index)),
        )
        for index in range(study.runs)
        for (name, level), problem in cases.items()
        for method in study.methods
    ]
    rows = study.run(jobs, ["trmse", *(name for problem in cases.values() for name in problem.estimated)])
    study.report(
        summarise(rows, cases),
        trmse=_trajectory_errors(rows, cases, study.methods),
        trajectories=_quantiles(rows, cases, study.methods),
        parameter_errors=_parameter_errors(rows, cases, study.methods),
    )


def summarise(rows: "DataFrame", cases: Cases) -> "DataFrame":
    """A run is lost if it failed, or its tRMSE is over twice the noise's standard deviation."""
    limits = [
        2 * math.sqrt(cases[case].config["simulation"]["noise_variance"])
        for case in zip(rows["problem"], rows["noise"], strict=True)
    ]
    errors = rows["trmse"].fillna(math.inf)
    scored = rows.assign(trmse=errors, lost=errors > limits, failed=rows["status"] == "failed")
    return scored.groupby(["problem", "noise", "method"], sort=False, as_index=False).agg(
        runs=("run", "size"),
        median_trmse=("trmse", "median"),
        lost=("lost", "sum"),
        failed=("failed", "sum"),
        median_seconds=("seconds", "median"),
    )


def _of(rows: "DataFrame", case: tuple[str, str], method: str) -> "DataFrame":
    return rows[(rows["problem"] == case[0]) & (rows["noise"] == case[1]) & (rows["method"] == method)]


def _title(case: tuple[str, str], problem: PaperProblem) -> str:
    return f"{problem.config['title']}\n{case[1]} noise"


def _trajectory_errors(rows: "DataFrame", cases: Cases, methods: list[str]) -> "Figure":
    figure, grid = panels(1, 1, (8, 3.6))
    samples = {method: [_of(rows, case, method)["trmse"] for case in cases] for method in methods}
    boxes(grid[0, 0], [_title(*item) for item in cases.items()], samples)
    grid[0, 0].set(yscale="log", ylabel="tRMSE")
    grid[0, 0].set_ylim(top=min(grid[0, 0].get_ylim()[1], 100))
    method_legend(figure, methods)
    return figure


def _quantiles(rows: "DataFrame", cases: Cases, methods: list[str]) -> "Figure":
    figure, grid = panels(
        len(methods), len(cases), (2.5 * len(cases), 0.9 + 1.7 * len(methods)), sharex="col"
    )
    for column, (case, problem) in zip(grid.T, cases.items(), strict=True):
        column[0].set_title(_title(case, problem), fontsize="medium")
        column[-1].set_xlabel("time")
        for axes, method in zip(column, methods, strict=True):
            estimates = _of(rows, case, method)[problem.estimated].dropna()
            if estimates.empty:
                continue
            values = {name: torch.tensor(estimates[name].to_numpy()) for name in problem.estimated}
            t, states = bundle(problem.model_at(values), problem.exact.t[-1])
            truth = problem.true_states(t)
            states = np.nan_to_num(states, nan=1e6).clip(-1e6, 1e6)  # a blow-up counts as far off
            for low, middle, high in np.quantile(states, [0.1, 0.5, 0.9], axis=1).transpose(2, 0, 1):
                axes.plot(t, middle, color=COLOURS[method], linewidth=1.5)
                axes.fill_between(t, low, high, color=COLOURS[method], alpha=0.3, linewidth=0)
            axes.plot(t, truth, **TRUTH)
            axes.set_ylim(truth.min() - 0.2 * np.ptp(truth), truth.max() + 0.2 * np.ptp(truth))
    for axes, method in zip(grid[:, 0], methods, strict=True):
        axes.set_ylabel(NAMES[method])
    return figure


def _parameter_errors(rows: "DataFrame", cases: Cases, methods: list[str]) -> "Figure":
    figure, grid = panels(-(-len(cases) // 2), 2, (9, 0.4 + 1.4 * len(cases)))
    for axes, (case, problem) in zip(grid.flat, cases.items(), strict=False):
        samples = {
            method: [
                (_of(rows, case, method)[name] - problem.truth[name]).abs() for name in problem.estimated
            ]
            for method in methods
        }
        boxes(axes, problem.estimated, samples)
        axes.set(yscale="log", ylabel="absolute error", ylim=(1e-4, 1e2))
        axes.set_title(_title(case, problem).replace("\n", ", "), fontsize="medium")
    method_legend(figure, methods)
    return figure
