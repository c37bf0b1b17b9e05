"""Section 5.2: which of four models made the data? All four are fitted to the same data in each run."""

import math
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from omegaconf import DictConfig
from torch import Tensor

from fenrir_torch.experiments.figures import boxes, panels
from fenrir_torch.experiments.problem import PaperProblem, outcome
from fenrir_torch.experiments.study import Study
from fenrir_torch.jobs.runner import Job, seed_for
from fenrir_torch.models import LotkaVolterra

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


class Candidate(LotkaVolterra):
    """Lotka–Volterra, with prey' = α prey² − β predator or predator' = −γ predator in place of the truth."""

    def __init__(self, *, right_prey: bool, right_predator: bool, **options: Any) -> None:
        super().__init__(**options)
        self.right_prey, self.right_predator = right_prey, right_predator

    def vector_field(self, t: Tensor, y: Tensor) -> Tensor:
        prey, predator = y.unbind(-1)
        right = super().vector_field(t, y).unbind(-1)
        return torch.stack(
            [
                right[0] if self.right_prey else self.alpha * prey**2 - self.beta * predator,
                right[1] if self.right_predator else -self.gamma * predator,
            ],
            -1,
        )


def run(config: DictConfig, folder: Path) -> None:
    study = Study(config, folder)
    truth = study.problem(study.settings["problem"])
    if study.methods != ["fenrir"]:
        raise ValueError(f"model selection compares Fenrir's likelihoods, got methods={study.methods}")
    candidates = {
        name: truth.changed("model", **changes["model"]).changed("starts", **changes["starts"])
        for name, changes in study.settings["candidates"].items()
    }
    for candidate in candidates.values():
        candidate.likelihood(truth.data(0), 0)
    jobs = [
        Job({"model": name, "run": index}, partial(_fit, truth, candidate, seed_for(study.seed, index)))
        for index in range(study.runs)
        for name, candidate in candidates.items()
    ]
    rows = study.run(jobs, ["nll"])
    study.report(summarise(rows), model_selection=_figure(rows))


def _fit(truth: PaperProblem, candidate: PaperProblem, seed: int) -> dict[str, Any]:
    data = truth.data(seed)
    return outcome(candidate.fit("fenrir", candidate.likelihood(data, seed), data, seed))


def summarise(rows: "DataFrame") -> "DataFrame":
    """A failed fit counts as infinitely bad, and never wins."""
    nll = rows["nll"].fillna(math.inf)
    wins = (nll == nll.groupby(rows["run"]).transform("min")) & (nll < math.inf)
    scored = rows.assign(nll=nll, wins=wins, failed=rows["status"] == "failed")
    return scored.groupby("model", sort=False, as_index=False).agg(
        runs=("run", "size"),
        median_nll=("nll", "median"),
        wins=("wins", "sum"),
        failed=("failed", "sum"),
        median_seconds=("seconds", "median"),
    )


def _figure(rows: "DataFrame") -> "Figure":
    figure, grid = panels(1, 1, (5.5, 3.2))
    names = list(rows["model"].unique())
    boxes(grid[0, 0], names, {"fenrir": [rows["nll"][rows["model"] == name] for name in names]})
    grid[0, 0].set_ylabel("negative log-likelihood")
    medians = rows.groupby("model")["nll"].median().dropna()
    if not medians.empty:  # a few lost fits would flatten the boxes
        grid[0, 0].set_ylim(medians.min() - 30, medians.max() + 90)
    return figure
