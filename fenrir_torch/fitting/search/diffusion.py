"""Starting values for κ.

The objective is flat in κ below a size that depends on step, order and units, so no gradient leads
there. The fit's own κ is a level times a shape: level 1 gives each state a variance of about its own
size squared in every step, in any units.
"""

import math
from dataclasses import replace

import numpy as np

from fenrir_torch.evaluation.run import Setting
from fenrir_torch.evaluation.target import Target
from fenrir_torch.fitting.search import grids
from fenrir_torch.fitting.search.wiener import interpolating_diffusion
from fenrir_torch.support.arrays import Floats

LEVELS = 10.0 ** np.arange(-12, 5, 2)

_MOST_INFLUENCE = 1.0  # nats by which covering the solver's error may change the likelihood


def with_level(x: Floats, level: float) -> Floats:
    return np.append(x[:-1], level)


def scanned(target: Target, x: Floats, setting: Setting) -> Floats:
    """`x` at the best of the levels."""
    return min((with_level(x, level) for level in LEVELS), key=lambda trial: target.value(trial, setting))


def _scaled(target: Target, x: Floats, setting: Setting, factor: float) -> Floats:
    return target.variables.clip(np.where(target.free(("diffusion",), setting), x * factor, x))


def from_wiener(target: Target, x: Floats, setting: Setting) -> Floats:
    """The κ under which the integrated Wiener process alone, with no ODE or noise, best explains the data."""
    run, part = next(target.each(setting))
    estimate = interpolating_diffusion(
        run.times, run.table.numpy(force=True), setting.order or run.prior.order
    )
    if estimate is None:
        return x
    with target.at(x):
        diffusion = run.diffusion(part, target.level.value)
        assert diffusion is not None
        return _scaled(target, x, setting, estimate / diffusion.mean().item())


def calibrated(target: Target, x: Floats, setting: Setting) -> Floats:
    """`x` with the quasi-maximum-likelihood κ of the ODE's residuals, which covers the solver's error.

    It is held down so that it changes the likelihood little. A larger κ would let the regression pass
    through the data, where the likelihood has no maximum.
    """
    with target.at(x):
        pairs = [
            (run.system(setting), run.diffusion(part, target.level.value), part)
            for run, part in target.each(setting)
        ]
        factor = float(
            np.mean([system.solve(part.grid, kappa).misfit.max() for system, kappa, part in pairs])
        )
    if not 0 < factor < math.inf:
        return x
    exact = target.value(_scaled(target, x, setting, factor * 1e-30), setting)
    for _ in range(30):
        trial = _scaled(target, x, setting, factor)
        if abs(target.value(trial, setting) - exact) <= _MOST_INFLUENCE:
            return trial
        factor /= 10
    return x  # very stiff solutions can break the filter at all but a negligible κ


def unexplained(target: Target, x: Floats, solved: Setting) -> float:
    """How many nats better the data are predicted when the states may stray from the ODE.

    Observations at t0 are left out: with them, a large κ and no noise explain any data infinitely well.
    """
    noise = target.variables.mask("noise")
    if (noise & (x < 2 * target.variables.lower)).any():  # the data have less noise than can be estimated
        return 0.0
    tracking = grids.with_free_slopes(grids.for_tracking(target, x, order=1))
    solved, tracking = (replace(setting, skip_start=True) for setting in (solved, tracking))
    if (count := target.count(solved)) < 2:
        return 0.0
    scalable = noise.any() and all(run.likelihood.point_var is None for run in target.runs)
    noise[-1] = True
    best, exact = math.inf, target.value(x, solved)
    for level in LEVELS:
        trial = with_level(x, level)
        value = target.value(trial, tracking)
        if scalable and math.isfinite(value):
            # Scaling noise and κ together by c gives A + count/2 log c + Q/(2c), so a second value yields Q.
            doubled = target.value(np.where(noise, 2 * trial, trial), tracking)
            quadratic = 4 * (value - doubled + count / 2 * math.log(2))
            if 0 < quadratic < math.inf:
                scaled = value + count / 2 * (math.log(quadratic / count) + 1) - quadratic / 2
                if scaled < min(best, exact):  # in a filter that has lost the data, Q may be mere rounding
                    scaled = target.value(np.where(noise, quadratic / count * trial, trial), tracking)
                value = min(value, scaled)
        best = min(best, value)
    return exact - best
