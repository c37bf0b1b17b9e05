"""How often 95% intervals and bands hold the truth, over simulated Lotka–Volterra data sets.

Each data set is a row of a CSV file in the output folder, so an interrupted run goes on where it stopped.
"""

import argparse
import math
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.report import hardware, markdown_table
from fenrir_torch.support.arrays import Floats

RATES = {"alpha": 2.0, "beta": 1.0, "gamma": 4.0, "delta": 1.0}
Y0 = [5.0, 3.0]
TIMES = np.linspace(0, 2, 21)
AT = np.linspace(0, 4, 81)  # the second half is a forecast
ACCEPTED = (0.91, 0.99)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--trials", type=int, default=200)
    parser.add_argument("--variance", type=float, default=0.25, help="of the noise")
    parser.add_argument("--profiles", action="store_true", help="measure profile-likelihood intervals too")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--output", type=Path, default=Path("outputs/coverage"))


def run(arguments: argparse.Namespace) -> int:
    """The exit status is 1 if a coverage is outside the accepted range."""
    from fenrir_torch.jobs.runner import Job, run_jobs, seed_for

    key = {"seed": arguments.seed, "variance": arguments.variance, "profiles": int(arguments.profiles)}
    measure = partial(_measure, arguments.variance, arguments.profiles)
    jobs = [
        Job({**key, "trial": index}, partial(measure, seed_for(arguments.seed, "coverage", index)))
        for index in range(arguments.trials)
    ]
    frame = run_jobs(jobs, arguments.output / "coverage.csv", workers=arguments.workers)
    # A fit that failed covers nothing.
    shares = frame.filter(like=": ").dropna(axis=1, how="all").astype(float).fillna(0.0).mean()
    print(markdown_table(["95% of", "Covered"], [[name, f"{x:.1%}"] for name, x in shares.items()]))
    print(f"\n{len(frame)} data sets, of which {frame.status.ne('ok').sum()} failed.")
    print(hardware(("torch", "numba", "scipy")))
    return int(shares.empty or not shares.between(*ACCEPTED).all())


@cache
def _truth() -> tuple[Floats, Floats]:
    from benchmarks.trials import simulate
    from fenrir_torch import models

    rates: dict[str, Any] = RATES
    model = models.LotkaVolterra(**rates, y0=Y0)
    return simulate(model, TIMES), simulate(model, AT)


def _measure(variance: float, profiles: bool, seed: int) -> dict[str, Any]:
    """The default fit, from the model's default rates and the first observation."""
    from fenrir_torch import FenrirLikelihood, Param, fit, models
    from fenrir_torch.inference import predict, profile

    random, (observed, states) = np.random.default_rng(seed), _truth()
    u, new = (y + math.sqrt(variance) * random.standard_normal(y.shape) for y in (observed, states))
    likelihood = FenrirLikelihood(models.LotkaVolterra(y0=[Param(abs(x), lower=0) for x in u[0]]))
    result = fit(likelihood, TIMES, u, progress=False)
    found = {"Interval": result.intervals()}
    if profiles:
        found["Profile"] = {name: x.interval for name, x in profile(likelihood, TIMES, u, result).items()}
    truth = {**RATES, "y0[0]": Y0[0], "y0[1]": Y0[1], "noise_var": variance}
    row: dict[str, Any] = {"converged": result.converged}
    for kind, intervals in found.items():
        for name, value in truth.items():
            row[f"{kind}: {name}"] = float(intervals[name][0] <= value <= intervals[name][1])
    prediction, past = predict(likelihood, result, AT, noise=True), TIMES[-1] >= AT
    for name, band, y in (("states", prediction.states, states), ("new data", prediction.observed, new)):
        covered = (band.lower <= y) & (y <= band.upper)
        row[f"Band: {name}"], row[f"Forecast: {name}"] = (float(covered[x].mean()) for x in (past, ~past))
    return row
