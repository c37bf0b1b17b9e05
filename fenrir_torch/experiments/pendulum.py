"""Section 5.4: a pendulum seen through its speed, fitted from lengths far from the truth."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from omegaconf import DictConfig

from fenrir_torch.experiments import pendulum_figures
from fenrir_torch.experiments.problem import PaperProblem, outcome
from fenrir_torch.experiments.study import Study, whole
from fenrir_torch.jobs.runner import Job, seed_for

if TYPE_CHECKING:
    from pandas import DataFrame

_RECOVERED = 0.05  # relative error in the length


def run(config: DictConfig, folder: Path) -> None:
    study = Study(config, folder)
    example = study.problem(study.settings["problem"])
    known_y0 = example.changed("model", y0=example.config["simulation"]["parameters"]["y0"])
    sweep, landscape = study.settings["sweep"], study.settings["landscape"]
    whole(landscape, "points", 2)
    seed = seed_for(study.seed)  # one data set serves every part

    # Rounded, so that a denser sweep finds the rows that it shares with this one.
    lengths = [float(f"{start:.6g}") for start in np.geomspace(sweep["first"], sweep["last"], study.runs)]
    starts = [("example", example, float(example.config["model"]["length"]["start"]))]
    starts += [("sweep", _started(known_y0, length), length) for length in lengths]
    for _, problem, _ in (starts[1], starts[-1]):
        problem.check()
    jobs = [
        Job({"part": part, "method": method, "start": length}, partial(_fit, problem, method, seed))
        for part, problem, length in starts
        for method in study.methods
    ]
    rows = study.run(jobs, example.estimated)
    fitted = rows[(rows["part"] == "example") & (rows["status"] == "ok")]
    study.report(
        summarise(rows, example.truth["length"]),
        # The stages and the path are those of the paper's procedure, whatever strategy made the rows.
        pendulum_example=pendulum_figures.example(replace(example, strategy="paper"), seed, fitted),
        pendulum_landscape=pendulum_figures.landscape(replace(known_y0, strategy="paper"), seed, landscape),
        pendulum_sweep=pendulum_figures.sweep(rows[rows["part"] == "sweep"], example.truth["length"]),
    )


def _started(problem: PaperProblem, length: float) -> PaperProblem:
    return problem.changed("model", length=problem.config["model"]["length"] | {"start": length})


def _fit(problem: PaperProblem, method: str, seed: int) -> dict[str, Any]:
    data = problem.data(seed)
    return outcome(problem.fit(method, problem.likelihood(data, seed), data, seed))


def summarise(rows: "DataFrame", truth: float) -> "DataFrame":
    recovered = (rows["length"] / truth - 1).abs() < _RECOVERED
    scored = rows.assign(
        recovered=recovered, missed=rows["start"].where(~recovered), failed=rows["status"] == "failed"
    )
    return scored.groupby(["part", "method"], sort=False, as_index=False).agg(
        runs=("start", "size"),
        recovered=("recovered", "sum"),
        lowest_start_missed=("missed", "min"),
        median_length=("length", "median"),
        failed=("failed", "sum"),
        median_seconds=("seconds", "median"),
    )
