"""Whether the data would be better explained if the states could stray from the ODE."""

import math

import numpy as np

from fenrir_torch.fitting.search import grids
from fenrir_torch.fitting.search.diffusion import LEVELS, with_level
from fenrir_torch.objective import Objective
from fenrir_torch.support.arrays import Floats


def unexplained(objective: Objective, x: Floats) -> float:
    """How many nats better the data are predicted when the states may stray from the ODE.

    Observations at t0 are left out: with them, a large κ and no noise explain any data infinitely well.
    """
    target = objective.target.changed(priors=None)
    noise = target.variables.mask("noise")
    tracking = grids.with_free_slopes(grids.for_tracking(target, x, order=1))
    solved, tracking = (
        own.changed(skip_start=True) for own in (Objective.on(target, objective.setting), tracking)
    )
    if (count := solved.count()) < 2:
        return 0.0
    scalable = noise.any() and all(run.likelihood.point_var is None for run in target.runs)
    noise[-1] = True

    def least(own: Objective, trial: Floats, rival: float) -> float:
        """With the noise and κ scaled together, as suits the data that are left."""
        value = own.value(trial)
        if not (scalable and math.isfinite(value)):
            return value
        # Scaling by c gives A + count/2 log c + Q/(2c), so a second value yields Q.
        quadratic = 4 * (value - own.value(np.where(noise, 2 * trial, trial)) + count / 2 * math.log(2))
        if not 0 < quadratic < math.inf:
            return value
        scaled = value + count / 2 * (math.log(quadratic / count) + 1) - quadratic / 2
        if scaled < rival:  # in a filter that has lost the data, Q may be mere rounding
            scaled = own.value(np.where(noise, quadratic / count * trial, trial))
        return float(min(value, scaled))

    best, exact = math.inf, least(solved, x, -math.inf)
    for level in LEVELS:
        best = min(best, least(tracking, with_level(x, level), min(best, exact)))
    return float(exact - best)
