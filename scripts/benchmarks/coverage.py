"""How often 95% intervals and bands hold the truth, over simulated data sets.

Each data set is a row of a CSV file in the output folder, so an interrupted run goes on where it stopped.
"""

import argparse
import re
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.report import hardware, markdown_table

ACCEPTED = (0.91, 0.99)
KINDS = ("Intervals", "Profiles", "Bands", "Forecasts", "Ratio test")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--trials", type=int, default=500)
    parser.add_argument("--variance", type=float, default=0.25, help="of the noise on Lotka–Volterra")
    parser.add_argument("--profiles", action=argparse.BooleanOptionalAction, default=True)
    parser.add_argument("--designs", nargs="+", help="parts of their names; by default all")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--output", type=Path, default=Path("outputs/coverage"))


def run(arguments: argparse.Namespace) -> int:
    """The exit status is 1 if a coverage is outside the accepted range."""
    from fenrir_torch.jobs.runner import Job, run_jobs, seed_for

    key = {"seed": arguments.seed, "variance": arguments.variance, "profiles": int(arguments.profiles)}
    names = [x for x in _designs(arguments.variance) if any(part in x for part in arguments.designs or [""])]
    rows, within = [], []
    for name in names:
        measure = partial(_measure, name, arguments.variance, arguments.profiles)
        jobs = [
            Job({**key, "trial": index}, partial(measure, seed_for(arguments.seed, name, index)))
            for index in range(arguments.trials)
        ]
        frame = run_jobs(
            jobs, arguments.output / f"{re.sub(r'[^A-Za-z0-9]+', '_', name)}.csv", workers=arguments.workers
        )
        # A fit that failed covers nothing.
        shares = frame.filter(like=": ").dropna(axis=1, how="all").astype(float).fillna(0.0).mean()
        within.append(not shares.empty and shares.between(*ACCEPTED).all())
        cells = [_span(shares.filter(like=f"{kind}: ")) for kind in KINDS]
        rows.append([name, *cells, f"{frame.noted.mean():.1%}", str(frame.status.ne("ok").sum())])
    print(markdown_table(["Design", *KINDS, "A note on the residuals", "Failed"], rows))
    print(f"\n{arguments.trials} data sets each.")
    print(hardware(("torch", "numba", "scipy")))
    return int(not (within and all(within)))


def _span(shares: Any) -> str:
    if len(shares) < 2:
        return f"{shares.max():.1%}" if len(shares) else "-"
    return f"{100 * shares.min():.1f} to {shares.max():.1%}"


@cache
def _designs(variance: float) -> dict[str, Any]:
    from benchmarks.designs import designs
    from benchmarks.kicked import kicked_designs

    return designs(variance) | kicked_designs()


def _measure(name: str, variance: float, profiles: bool, seed: int) -> dict[str, Any]:
    """The default fit, from the design's starting values."""
    from fenrir_torch import fit
    from fenrir_torch.fitting.record import UNBOUNDED
    from fenrir_torch.inference import likelihood_ratio_test, predict, profile

    random, design = np.random.default_rng(seed), _designs(variance)[name]
    t, u, states = design.drawn(random)
    result, truth = fit(likelihood := design.likelihood(u), t, u, progress=False), design.values()
    found = {"Intervals": result.intervals()}
    if profiles:
        found["Profiles"] = {x: own.interval for x, own in profile(likelihood, t, u, result, truth).items()}
    row: dict[str, Any] = {
        "converged": result.converged,
        "noted": float("residuals" in " ".join(result.notes)),
    }
    for kind, intervals in found.items():
        for label, value in truth.items():
            row[f"{kind}: {label}"] = float(intervals[label][0] <= value <= intervals[label][1])
    bands = predict(likelihood, result, design.at, noise=True)
    new, past = design.noisy(states, random, *design.runs[:1]), design.at <= design.times[-1]
    for what, band, y in (("states", bands.states, states), ("new data", bands.observed, new)):
        _, lower, upper = band["0"] if design.runs else band
        covered = ((lower <= y) & (y <= upper))[:, -1 if design.drifts else slice(None)]
        row[f"Bands: {what}"], row[f"Forecasts: {what}"] = (float(covered[x].mean()) for x in (past, ~past))
    smaller = fit(design.likelihood(u, fixed=True), t, u, progress=False)
    if any(UNBOUNDED in " ".join(own.notes) for own in (smaller, result)):  # the test is refused
        return row
    test = likelihood_ratio_test(smaller, result)
    return row | {"Ratio test: accepted": float(test.p_value > 0.05)}
