"""A start in another unit of time, for rates that were guessed per day when the data count hours."""

import numpy as np

from fenrir_torch.errors import StartError
from fenrir_torch.evaluation.target import Target
from fenrir_torch.stepping.pilot import usable
from fenrir_torch.support.arrays import Floats

_PACE = 15.0  # the fastest rate times the length of the data, in a typical experiment
_NEAR = 5.0  # a factor that ordinary restarts cover
_STEP = 1e-6


@np.errstate(all="ignore")
def powers_of_time(target: Target) -> Floats | None:
    """Those of a factor by which to multiply the values, so that the field is multiplied by that factor."""
    x, free = target.variables.start, np.flatnonzero(target.variables.mask("model"))
    try:
        with target.variables.at(x):
            sizes = [usable(np.abs(run.system().y0.numpy(force=True)).ravel()) for run in target.runs]
        slopes = _slopes(target, x, sizes)
        changes = [_slopes(target, x * (1 + move), sizes) for move in _STEP * np.eye(len(x))[free]]
        effects, powers = (np.transpose(changes) / slopes[:, None] - 1)[slopes != 0] / _STEP, np.zeros(len(x))
        powers[free] = np.linalg.lstsq(effects, np.ones(len(effects)), rcond=1e-6)[0]
    except (StartError, np.linalg.LinAlgError):
        return None
    return powers if np.allclose(effects @ powers[free], 1, atol=0.01) else None


@np.errstate(all="ignore")
def retimed_start(target: Target) -> Floats | None:
    """The given values with the model slowed or quickened to the data's span, if its parameters can do so."""
    if (powers := powers_of_time(target)) is None:
        return None
    try:
        factor = np.divide(_PACE, _pace(target, target.variables.start))
    except (StartError, np.linalg.LinAlgError):
        return None
    if 1 / _NEAR < factor < _NEAR or not 0 < factor < np.inf:
        return None
    x = target.variables.start * factor**powers
    return target.variables.clip(x) if np.isfinite(x).all() else None


def _slopes(target: Target, x: Floats, sizes: list[Floats]) -> Floats:
    """Each run's field at some states of these sizes, which are the same in every call."""
    random, slopes = np.random.default_rng(0), []
    with target.variables.at(x):
        for run, own in zip(target.runs, sizes, strict=True):
            field = run.system().numeric_field()
            slopes += [field(run.t0, y) for y in own * random.uniform(0.1, 1, (len(x), len(own)))]
    return np.concatenate(slopes)


def _pace(target: Target, x: Floats) -> float:
    """The largest eigenvalue of the Jacobian at the initial state, times the length of the data."""
    with target.variables.at(x):
        system = (run := target.runs[0]).system()
        y0, field = system.y0.numpy(force=True).ravel(), system.numeric_field()
        steps = _STEP * usable(np.abs(y0))
        jacobian = [(field(run.t0, y0 + move) - field(run.t0, y0)) / move.sum() for move in np.diag(steps)]
    return float(np.abs(np.linalg.eigvals(jacobian)).max() * np.ptp(run.knots))
