"""A likelihood's columns at the ODE's own solution, by the cheapest way."""

from typing import Any

import numpy as np
import torch

from fenrir_torch.evaluation.run import Run
from fenrir_torch.problem.grid import locate
from fenrir_torch.quantities import Quantities
from fenrir_torch.support.arrays import Floats


@torch.no_grad()
def solved(likelihood: Quantities, t: Any) -> Floats:
    """(times, columns), by the limit sweep, for a model that can be compiled. NaN if there is no solution."""
    system = (run := Run(likelihood, t, ...)).first.system
    assert system.sweeping is not None
    problem = system.for_limit().problem(grid := system.grid(run.times, np.inf), None)
    states = system.sweeping.backend.posterior(problem, locate(grid, run.times)).mean
    return np.asarray(likelihood.observe(run.times, states).numpy())
