"""NUTS on the lynx and hare data with log-normal noise, against Carpenter's case study for Stan."""

import argparse
import math
import sys
import time
from pathlib import Path

from benchmarks.report import hardware, markdown_table

STAN_MEANS = {"alpha": 0.55, "beta": 0.028, "gamma": 0.80, "delta": 0.024}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--real", type=Path, default=Path("../shared"), help="the folder of the published data"
    )


def run(arguments: argparse.Namespace) -> int:
    """The exit status is 1 unless R-hat is below 1.01 and each mean is within 5% of Stan's."""
    import pandas as pd
    from torch.distributions import LogNormal, Normal

    from fenrir_torch import FenrirLikelihood, Param, fit, models
    from fenrir_torch.inference import sample

    if not (path := arguments.real / "data" / "lynx_hare.csv").is_file():
        print(f"{arguments.real} does not hold the published data; pass --real", file=sys.stderr)
        return 1
    frame = pd.read_csv(path)
    t, u = frame["time"].to_numpy(float), frame[["hare", "lynx"]].to_numpy(float)
    model = models.LotkaVolterra(y0=[Param(x, lower=0) for x in u[0]])
    likelihood = FenrirLikelihood(model, noise="lognormal", noise_var=Param([0.1, 0.1], lower=0))
    priors = {
        **dict.fromkeys(("alpha", "gamma"), Normal(1.0, 0.5)),
        **dict.fromkeys(("beta", "delta"), Normal(0.05, 0.05)),
        "y0": LogNormal(math.log(10), 1.0),
        "noise_var": LogNormal(-2.0, 2.0),  # the square of σ ~ LogNormal(−1, 1)
    }
    result = fit(likelihood, t, u, progress=False)
    wall, cpu = time.perf_counter(), time.process_time()
    data = sample(likelihood, t, u, result, priors, seed=arguments.seed)
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu

    import arviz

    summary = arviz.summary(data, round_to="none")
    rows = [
        [label, f"{x['mean']:.3g}", str(STAN_MEANS.get(label, "")), f"{x.r_hat:.4f}", f"{x.ess_bulk:.0f}"]
        for label, x in summary.iterrows()
    ]
    print(markdown_table(["Parameter", "Mean", "Stan", "R-hat", "ESS"], rows))
    divergences = int(data.sample_stats["diverging"].sum())
    print(f"\nSampling took {wall:.0f} s, and {cpu:.0f} s of CPU time, with {divergences} divergences.")
    print(hardware(("torch", "numba", "pyro-ppl")))
    near = all(abs(summary["mean"][label] / mean - 1) < 0.05 for label, mean in STAN_MEANS.items())
    return int(not (near and summary.r_hat.max() < 1.01))
