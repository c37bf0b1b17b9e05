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
    best, exact = math.inf, solved.value(x)
    for level in LEVELS:
        trial = with_level(x, level)
        value = tracking.value(trial)
        if scalable and math.isfinite(value):
            # Scaling noise and κ together by c gives A + count/2 log c + Q/(2c), so a second value yields Q.
            doubled = tracking.value(np.where(noise, 2 * trial, trial))
            quadratic = 4 * (value - doubled + count / 2 * math.log(2))
            if 0 < quadratic < math.inf:
                scaled = value + count / 2 * (math.log(quadratic / count) + 1) - quadratic / 2
                if scaled < min(best, exact):  # in a filter that has lost the data, Q may be mere rounding
                    scaled = tracking.value(np.where(noise, quadratic / count * trial, trial))
                value = min(value, scaled)
        best = min(best, value)
    return float(exact - best)
