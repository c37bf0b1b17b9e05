"""The Armadillo test house with process noise, from poor starts, timed in turn with fits of lynx and hare."""

import argparse
from pathlib import Path

import numpy as np

from benchmarks.report import hardware, markdown_table

NLL, SAME = -332.774, 0.02  # by an exact Kalman filter
MOST_LYNX_FITS = 10


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--real", type=Path, default=Path("../shared"), help="with data/ and reference/")
    parser.add_argument("--trials", type=int, default=30, choices=range(1, 31), metavar="1 to 30")
    parser.add_argument("--seed", type=int, default=0)


def run(arguments: argparse.Namespace) -> int:
    """The exit status is 1 if a start misses the optimum, or the fit is too slow."""
    from benchmarks.kicked import house
    from benchmarks.real import RealFit
    from fenrir_torch import fit

    random, lynx, rows = np.random.default_rng(arguments.seed), RealFit(arguments.real, "lynx_hare"), []
    for index in (0, *range(arguments.trials)):  # the first pair loads the kernels
        ours, other = fit(*house(arguments.real / "data/armadillo.csv", random)), lynx.trial(random, index)
        rows.append((ours.nll, ours.seconds, fit(other.likelihood, other.t, other.u).seconds))
    nll, seconds, usual = np.array(rows[1:]).T
    reached, ratios = int((np.abs(nll - NLL) < SAME).sum()), seconds / np.median(usual)
    cells = [f"{reached} of {len(nll)}", f"{np.median(ratios):.1f}", f"{ratios.max():.1f}"]
    print(markdown_table(["At the optimum", "Median time, in lynx fits", "Longest"], [cells]))
    print(f"\n{hardware(('torch', 'numba'))}")
    return int(reached < len(nll) or ratios.max() > MOST_LYNX_FITS)
