"""How often the default `fit` finds the global optimum from poor starts, and at what cost.

Each trial is a row of a CSV file in the output folder, so an interrupted run goes on where it stopped.
"""

import argparse
import math
import sys
import time
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from benchmarks.report import hardware, markdown_table

if TYPE_CHECKING:
    from pandas import DataFrame


class Entry(NamedTuple):
    title: str
    trials: int


ROWS = {
    "lotka_volterra_low": Entry("Lotka–Volterra, low noise", 100),
    "lotka_volterra_high": Entry("Lotka–Volterra, high noise", 100),
    "fitzhugh_nagumo_low": Entry("FitzHugh–Nagumo, low noise", 100),
    "fitzhugh_nagumo_high": Entry("FitzHugh–Nagumo, high noise", 100),
    "seir": Entry("SEIR", 100),
    "pendulum": Entry("Pendulum", 161),
    "lynx_hare": Entry("Lynx and hare", 30),
    "flu_1978": Entry("Influenza", 30),
    "pinene": Entry("α-pinene", 30),
    "theoph": Entry("Theophylline", 30),
    "methanol": Entry("Methanol", 30),
    "long_predation": Entry("Lotka–Volterra to t = 20, prey only", 100),
    "lorenz": Entry("Lorenz 63", 30),
    "neuron": Entry("Hodgkin–Huxley, 3 parameters", 20),
    "neuron_pair": Entry("Hodgkin–Huxley, two compartments", 20),
    "slow_neuron": Entry("Hodgkin–Huxley, one compartment, 6 parameters", 20),
    "model_selection": Entry("Model selection", 100),
}
REAL = ("lynx_hare", "flu_1978", "pinene", "theoph", "methanol")
# The system, the noise's variance, and how many values are estimated.
PAPER = {
    "lotka_volterra_low": ("lotka_volterra", 0.01, 6),
    "lotka_volterra_high": ("lotka_volterra", 0.25, 6),
    "fitzhugh_nagumo_low": ("fitzhugh_nagumo", 0.005, 5),
    "fitzhugh_nagumo_high": ("fitzhugh_nagumo", 0.05, 5),
}
DRIVERS = ("solve_ivp", "odeint")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=list(ROWS))
    parser.add_argument("--trials", type=int, help="at most this many for each row")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--workers", type=int, default=1, help="more than one disturbs the timings")
    parser.add_argument(
        "--real", type=Path, default=Path("../shared"), help="the folder of the published data"
    )
    parser.add_argument("--output", type=Path, default=Path("outputs/recovery"))


def run(arguments: argparse.Namespace) -> int:
    from fenrir_torch.jobs.runner import Job, run_jobs, seed_for

    frames = {}
    for name in arguments.rows:
        if name in REAL and not (arguments.real / "reference" / "real_fits.json").is_file():
            print(f"Leaving out {name}: {arguments.real} does not hold the published data", file=sys.stderr)
            continue
        count = min(ROWS[name].trials, arguments.trials or ROWS[name].trials)
        seeds = [seed_for(arguments.seed, name, index) for index in range(count)]
        jobs = [
            Job(
                {"seed": arguments.seed, "trial": index}, partial(_measure, name, index, seed, arguments.real)
            )
            for index, seed in enumerate(seeds)
        ]
        frames[name] = run_jobs(jobs, arguments.output / f"{name}.csv", workers=arguments.workers)
    print(
        "\n\n".join(table for table in (_successes(frames), _floors(frames), _against_scipy(frames)) if table)
    )
    print(f"\n{hardware(('torch', 'numba', 'scipy'))}")
    return 0


@cache
def _warm_up() -> None:
    """Imports and compilation are not timed."""
    from benchmarks import trials
    from fenrir_torch import fit

    fit(*trials.paper("lotka_volterra", 0.01, np.random.default_rng(0), 0)[:3], progress=False)


def _measure(name: str, index: int, seed: int, folder: Path) -> dict[str, Any]:
    from benchmarks import real, trials

    _warm_up()
    if name == "model_selection":
        return _select(index, seed)
    if name not in REAL:
        make = partial(trials.paper, *PAPER[name][:2]) if name in PAPER else getattr(trials, name)
        return _fitted(make, index, seed)
    case = real.RealFit(folder, name)
    row = _fitted(case.trial, index, seed)
    for driver in DRIVERS:
        began = time.perf_counter()
        row[f"{driver}_success"] = case.scipy_reaches(index, driver)
        row[f"{driver}_seconds"] = time.perf_counter() - began
    return row


def _fitted(make: Callable[..., Any], index: int, seed: int) -> dict[str, Any]:
    from fenrir_torch import fit

    trial = make(np.random.default_rng(seed), index)
    began = time.perf_counter()
    result = fit(trial.likelihood, trial.t, trial.u, progress=False)
    seconds, error = time.perf_counter() - began, trial.error(result.nll)
    unlucky = error > 1 and trial.at_truth is not None
    if unlucky:  # the optimum itself is not within the limit
        unlucky = (
            result.nll < fit(trial.at_truth, trial.t, trial.u, strategy="local", progress=False).nll + 0.5
        )
    return {
        "success": error <= 1,
        "unlucky": unlucky,
        "first_start": error <= 1 and 0 in result.optima[0].starts,
        "error": error,
        "fit_seconds": seconds,
        **{name: getattr(result, name) for name in ("nll", "converged", "starts", "gradients", "objective")},
    }


def _select(index: int, seed: int) -> dict[str, Any]:
    """Success is that the true model has the lowest NLL of the four. The costs are for all of them."""
    from benchmarks import trials
    from fenrir_torch import FitError
    from fenrir_torch.experiments.model_selection import Candidate

    rows = {}
    for prey, predator in ((True, True), (True, False), (False, True), (False, False)):
        model = partial(Candidate, right_prey=prey, right_predator=predator)
        try:
            rows[f"M{prey:d}{predator:d}"] = _fitted(
                partial(trials.paper, "lotka_volterra", 0.01, model=model), index, seed
            )
        except FitError:
            if prey and predator:
                raise
    best = min(rows, key=lambda name: rows[name]["nll"])
    return {
        "success": best == "M11",
        "first_start": best == "M11" and rows[best]["first_start"],
        **{key: sum(row[key] for row in rows.values()) for key in ("fit_seconds", "starts", "gradients")},
        **{f"nll_{name}": row["nll"] for name, row in rows.items()},
    }


def _count(frame: "DataFrame", column: str) -> int:
    return int(frame[column].eq(True).sum()) if column in frame else 0


def _successes(frames: dict[str, "DataFrame"]) -> str:
    rows = []
    for name, frame in frames.items():
        costs = frame.reindex(columns=["starts", "gradients", "fit_seconds"]).mean()
        counts = (
            f"{_count(frame, 'success')} of {len(frame)}"
            + (f" (+{n})" if (n := _count(frame, "unlucky")) else ""),
            str(_count(frame, "first_start")),
        )
        rows.append(
            [
                ROWS[name].title,
                *counts,
                f"{costs.starts:.1f}",
                f"{costs.gradients:.0f}",
                f"{costs.fit_seconds:.2f}",
            ]
        )
    return markdown_table(
        ["Problem", "Recovered", "By the first start", "Starts", "Gradients", "Seconds"], rows
    )


def _floors(frames: dict[str, "DataFrame"]) -> str:
    """The floor is the median error of an exact maximum-likelihood fit, to first order."""
    from scipy.stats import chi2

    rows = []
    for name in (name for name in PAPER if name in frames):
        deviation = math.sqrt(PAPER[name][1])
        median = 2 * deviation * frames[name].reindex(columns=["error"]).error.fillna(math.inf).median()
        floor = deviation * math.sqrt(chi2.median(PAPER[name][2]) / 21)
        rows.append([ROWS[name].title, f"{median:.3f}", f"{floor:.3f}", f"{median / floor - 1:+.0%}"])
    return markdown_table(["Problem", "Median tRMSE", "Floor", "Difference"], rows) if rows else ""


def _against_scipy(frames: dict[str, "DataFrame"]) -> str:
    """Time per successful fit: that of all starts, over the number that succeeded."""
    rows = []
    for name in (name for name in REAL if name in frames):
        frame = frames[name]
        ours = frame.fit_seconds.sum() / max(_count(frame, "success"), 1e-9)
        row = [ROWS[name].title, f"{ours:.3f}"]
        for driver in DRIVERS:
            reached = _count(frame, f"{driver}_success")
            theirs = frame[f"{driver}_seconds"].sum() / reached if reached else math.inf
            row += [f"{theirs:.3f} ({reached} of {len(frame)})", f"{ours / theirs:.2f}"]
        rows.append(row)
    header = ["Data", "Seconds per success", *(x for d in DRIVERS for x in (f"SciPy with `{d}`", "Ratio"))]
    return markdown_table(header, rows) if rows else ""
