"""Figure 1: from a Wiener prior to a calibrated posterior, on the logistic equation."""

import math
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from omegaconf import DictConfig

from fenrir_torch import FenrirLikelihood
from fenrir_torch.experiments.figures import TRUTH, band, panels
from fenrir_torch.experiments.problem import PaperProblem, one_run
from fenrir_torch.experiments.study import Study
from fenrir_torch.io.settings.observations import Dataset
from fenrir_torch.jobs.runner import Job, seed_for
from fenrir_torch.support.arrays import Floats

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SAMPLES = 5
_UNINFORMATIVE = 1e12  # a noise variance under which the data say nothing

Curves = tuple[Floats, Floats, Floats]  # mean and standard deviation (times,), and samples (samples, times)


def run(config: DictConfig, folder: Path) -> None:
    study = Study(config, folder)
    problem = study.problem(study.settings["problem"])
    jobs = [
        Job({"method": method, "run": index}, partial(one_run, problem, method, seed_for(study.seed, index)))
        for index in range(study.runs)
        for method in study.methods
    ]
    shown = [*problem.estimated, "noise_var", "nll", "trmse"]
    rows = study.run(jobs, shown)
    summary = rows.groupby("method", sort=False, as_index=False)[shown].median()
    study.report(summary, logistic=_figure(problem, seed_for(study.seed, 0)))


def _figure(problem: PaperProblem, seed: int) -> "Figure":
    data = problem.data(seed)
    t = np.linspace(0, data.t[-1], 151)
    likelihood = replace(problem, strategy="paper").likelihood(data, seed)
    prior, generator = likelihood.prior, torch.Generator().manual_seed(seed)
    fitted = problem.likelihood(data, seed)
    problem.fit("fenrir", fitted, data, seed)
    without_data = FenrirLikelihood(prior, noise_var=_UNINFORMATIVE, backend=problem.backend)
    curves = {
        "A. Wiener prior": _wiener(t, prior.initial_value().item(), prior.order, seed),
        "B. Physics-enhanced prior": _posterior(without_data, data, t, generator),
        "C. Posterior": _posterior(likelihood, data, t, generator),
        "D. Calibrated posterior": _posterior(fitted, data, t, generator),
    }

    figure, grid = panels(1, 4, (10, 2.8), sharey=True)
    for axes, (title, (mean, std, samples)) in zip(grid[0], curves.items(), strict=True):
        band(axes, t, mean, std, "C0")
        axes.plot(t, samples.T, color="C0", linewidth=0.5, alpha=0.7)
        axes.set(xlabel="time", ylim=(-0.5, 1.5))
        axes.set_title(title, fontsize="medium")
    for axes in grid[0, 2:]:
        axes.plot(data.t, data.u, "o", color="C1", markersize=4)
        axes.plot(t, problem.true_states(t), **TRUTH)
    grid[0, 0].set_ylabel("y")
    return figure


def _wiener(t: Floats, y0: float, order: int, seed: int) -> Curves:
    """The integrated Wiener process with κ = 1, from y0 at rest, on evenly spaced times."""
    step = t[1] - t[0]
    noise = np.random.default_rng(seed).normal(scale=math.sqrt(step), size=(_SAMPLES, len(t) - 1))
    paths = np.pad(noise.cumsum(-1), ((0, 0), (1, 0)))
    for _ in range(order):
        paths = step * (paths.cumsum(-1) - paths / 2)
    std = np.sqrt(t ** (2 * order + 1) / (2 * order + 1)) / math.factorial(order)
    return np.full(len(t), y0), std, y0 + paths


@torch.no_grad()
def _posterior(likelihood: FenrirLikelihood, data: Dataset, t: Floats, generator: Any) -> Curves:
    posterior = likelihood.posterior(data.t, data.u, at=t)
    samples = posterior.sample(_SAMPLES, generator=generator)
    return posterior.mean[:, 0].numpy(), posterior.std[:, 0].numpy(), samples[..., 0].numpy()
