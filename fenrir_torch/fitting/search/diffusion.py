"""Starting values for κ.

The objective is flat in κ below a size that depends on step, order and units, so no gradient leads
there. The fit's own κ is a level times a shape: level 1 gives each state a variance of about its own
size squared in every step, in any units.
"""

import math
from dataclasses import replace

import numpy as np

from fenrir_torch.fitting.search.wiener import interpolating_diffusion
from fenrir_torch.objective import Objective
from fenrir_torch.problem.system import NEGLIGIBLE
from fenrir_torch.support.arrays import Floats

LEVELS = 10.0 ** np.arange(-12, 5, 2)

_MOST_INFLUENCE = 0.01  # nats by which covering the solver's error may change the likelihood


def with_level(x: Floats, level: float) -> Floats:
    return np.append(x[:-1], level)


def scanned(objective: Objective, x: Floats) -> Floats:
    """`x` at the best of the levels."""
    return min((with_level(x, level) for level in LEVELS), key=objective.value)


def _scaled(objective: Objective, x: Floats, factor: float) -> Floats:
    return objective.target.variables.clip(np.where(objective.free(("diffusion",)), x * factor, x))


def handed_back(objective: Objective, x: Floats) -> tuple[Objective, Floats]:
    """Where the user gave a κ, that takes the place of the fit's own. An estimated one starts at its size."""
    shapes = [(run, part.shape) for run, part in objective.each() if not run.own_diffusion]
    with objective.at(x):
        ratios = [
            x[-1] * own.mean() / run.prior.diffusion.mean().item() for run, own in shapes if own is not None
        ]
    if not ratios:
        return objective, x
    parts = tuple(part if run.own_diffusion else replace(part, sizes=None) for run, part in objective.each())
    given = objective.changed(parts=parts)
    return given, with_level(_scaled(given, x, float(np.mean(ratios))), x[-1])


def from_wiener(objective: Objective, x: Floats) -> Floats:
    """The κ under which the integrated Wiener process alone, with no ODE or noise, best explains the data."""
    run, part = next(objective.each())
    estimate = interpolating_diffusion(run.times, run.table.numpy(force=True), part.order)
    if estimate is None:
        return x
    with objective.at(x):
        diffusion = objective.diffusion(run, part)
        assert diffusion is not None
        return _scaled(objective, x, estimate / diffusion.mean().item())


def calibrated(objective: Objective, x: Floats) -> Floats:
    """`x` with the quasi-maximum-likelihood κ of the ODE's residuals, which covers the solver's error.

    It is held down so that it changes the likelihood little. A larger κ would let the regression pass
    through the data, where the likelihood has no maximum.
    """
    factor = float(np.mean([solution.misfit.max() for solution in objective.solutions(x)]))
    if not 0 < factor < math.inf:
        return x
    decades = -math.log10(NEGLIGIBLE) - 20
    exact = objective.value(_scaled(objective, x, min(factor * 10**-decades, 1.0)))

    def is_harmless(down: float) -> bool:
        return abs(objective.value(_scaled(objective, x, factor * 10**-down)) - exact) <= _MOST_INFLUENCE

    # Very stiff solutions can break the filter at all but a negligible κ.
    harmful, harmless = 0.0, 0.0 if is_harmless(0.0) else decades
    while harmless - harmful > 1:
        trial = min(2 * harmful + 1, (harmful + harmless) / 2)
        harmful, harmless = (harmful, trial) if is_harmless(trial) else (trial, harmless)
    return _scaled(objective, x, factor * 10**-harmless)
