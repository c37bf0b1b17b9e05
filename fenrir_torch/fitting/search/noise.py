"""Starting values for the noise, and whether residuals look like it."""

import math
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import torch

from fenrir_torch.evaluation.limit import squares as squares_of
from fenrir_torch.evaluation.target import Target
from fenrir_torch.evaluation.variables import gradient
from fenrir_torch.fitting.search.grids import SOLVED
from fenrir_torch.fitting.search.kicks import scanned_variances
from fenrir_torch.objective import Objective
from fenrir_torch.problem.limit import Squares
from fenrir_torch.stepping.pilot import usable
from fenrir_torch.support.arrays import Floats

# The residuals look like noise; or are somewhat correlated; or strongly so, or most of the data's variance;
# or one is gross, as where a sharp feature is misplaced.
Quality = Literal["noise", "correlated", "poor", "spiky"]

_CHI2_MEDIAN = 0.4549
_CORRELATED = 4.0  # nats gained by predicting each residual from the one before
_STRONG = 0.15  # the same for each value, where runs add up many weak correlations
_RARE = 1e-4  # the chance that noise has so gross a value
_RESOLVED = 1e-8  # of the data's sum of squares; smaller residuals may be the solver's


def _residuals(objective: Objective, x: Floats, found: Sequence[Squares] | None) -> list[Floats]:
    if found is None and objective.target.strays and objective.target.arguments is None:
        found = squares_of(objective.target, x, objective.setting)
    if found is None:
        return objective.residuals(x)
    pairs = zip(objective.target.runs, found, strict=True)
    return [_evened(own, run.table.shape[-1]) if run.strays else own.unpacked() for run, own in pairs]


def _evened(found: Squares, columns: int) -> Floats:
    """Prediction errors differ in their variances. These are as if each had the median of its column."""
    errors, deviations = found.unpacked(), np.sqrt(np.append(found.variances, np.nan)[found.places])
    usual = np.ma.median(np.ma.masked_invalid(own := deviations.reshape(-1, columns)), 0).filled(1.0)
    return np.asarray(errors * (usual / own).reshape(errors.shape))


def from_residuals(objective: Objective, x: Floats) -> Floats:
    """`x`, with the noise that the residuals of the ODE's solution call for."""
    if not objective.target.variables.mask("noise").any():
        return x
    if objective.target.strays:
        return scanned_variances(objective, [x, from_roughness(objective, x)], objective.free(("noise",)))
    with np.errstate(over="ignore"):
        return _matched(objective, x, [own**2 for own in objective.residuals(x)])


def rebalanced(objective: Objective, x: Floats) -> list[Floats]:
    """`x` with the prediction errors put down to measurement noise, and to process noise."""
    variables = objective.target.variables
    if variables.vanishing.sum() < 2:
        return []
    measured = _matched(objective, x, [own**2 for own in objective.residuals(x)])
    quiet = variables.clip(np.where(variables.vanishing & ~variables.kicks, 0.01 * measured, x))
    return [
        variables.clip(np.where(variables.kicks, 0.01 * x, measured)),
        scanned_variances(objective, [quiet], variables.kicks),
    ]


@np.errstate(all="ignore")
def quality(objective: Objective, x: Floats, found: Sequence[Squares] | None = None) -> Quality:
    """How much room the residuals of the ODE's solution leave for a better optimum."""
    gain, pools = 0.0, dict[Any, list[tuple[Floats, Floats]]]()
    for run, flat in zip(objective.target.runs, _residuals(objective, x, found), strict=True):
        data, names = run.gaussian_table(), run.prior.observable_names or ()
        pairs = (
            np.moveaxis(a.reshape(*a.shape[:-2], *data.shape[-2:]), -2, -1) for a in (flat[..., None], data)
        )
        residuals, columns = (a.reshape(-1, len(run.times)) for a in np.broadcast_arrays(*pairs))
        for k, (r, u) in enumerate(zip(residuals, columns, strict=True)):
            r, u, k = r[~np.isnan(r)], u[~np.isnan(u)], k % data.shape[-1]
            if (square := r @ r) > _RESOLVED * (u @ u):
                # Some runs may be flat, so the data's variance is that of a column in all of them.
                key = (names[k] if len(names) == data.shape[-1] else k) if np.ptp(run.times) else None
                pools.setdefault(key, []).append((r, u))
                if len(r) > 2:
                    correlation = max(r[1:] @ r[:-1] / square, 0.0)
                    gain += -len(r) / 2 * np.log1p(-(correlation**2)) - 0.25  # less what chance gives
    joined = [(r, u) for r, u in (np.hstack(own) for own in pools.values()) if len(r) > 2]
    left, total = sum(min(r @ r / u.var(), len(r)) for r, u in joined), sum(len(r) for r, _ in joined)
    if not (
        left <= total / 2 and gain < max(3 * _CORRELATED, _STRONG * total * (len(objective.target.runs) > 1))
    ):
        return "poor"
    if not objective.target.strays and any(
        len(r) * (r * r).max() > 2 * math.log(total / _RARE) * (r @ r) for r, _ in joined
    ):
        return "spiky"
    return "noise" if gain < _CORRELATED else "correlated"


@np.errstate(all="ignore")
def is_noiseless(objective: Objective, x: Floats, found: Sequence[Squares] | None = None) -> bool:
    """Whether an estimated noise is no more than the solver's own error, in every column."""
    if (
        objective.setting.linear
        or objective.target.strays
        or not objective.target.variables.mask("noise").any()
        or not all(run.noise.needs("noise_var") for run in objective.target.runs)
    ):
        return False
    least = SOLVED * (10 if objective.setting.tolerance is None else 100)
    for run, flat in zip(objective.target.runs, _residuals(objective, x, found), strict=True):
        data = np.nan_to_num(np.abs(run.gaussian_table())).reshape(-1, run.table.shape[-1])
        residuals = np.nan_to_num(np.abs(flat)).reshape(-1, data.shape[1]).max(0)
        if np.isnan(flat).all() or (residuals > least * usable(data.max(0))).any():
            return False
    return True


def noiseless_value(target: Target) -> float:
    """An NLL for all fits without noise, which only the solver's error tells apart."""
    tables = [np.abs(run.gaussian_table()) for run in target.runs]
    return sum(
        run.count() * math.log(SOLVED * (np.nanmax(x) or 1.0))
        for run, x in zip(target.runs, tables, strict=True)
    )


def from_roughness(objective: Objective, x: Floats) -> Floats:
    """`x`, with the noise that the data show without any model: the scatter about their neighbours."""
    if not objective.target.variables.mask("noise").any():
        return x
    squares = []
    for run in objective.target.runs:
        order = np.argsort(run.times, kind="stable")
        variances = np.apply_along_axis(_roughness, -2, run.gaussian_table()[..., order, :], run.times[order])
        squares.append(variances.reshape(*variances.shape[:-2], -1))
    return _matched(objective, x, squares)


def _roughness(column: Floats, times: Floats) -> Floats:
    """Gasser, Sroka and Jennen-Steinmetz (1986), with a median, so that fast stretches count for little."""
    seen = ~np.isnan(column)
    u, t = column[seen], times[seen]
    if len(u) < 3:
        return np.where(seen, (0.1 * column) ** 2, np.nan)
    span = t[2:] - t[:-2]
    weight = np.divide(t[2:] - t[1:-1], span, out=np.full(len(span), 0.5), where=span > 0)
    squares = (weight * u[:-2] + (1 - weight) * u[2:] - u[1:-1]) ** 2 / (1 + weight**2 + (1 - weight) ** 2)
    return np.where(seen, max(float(np.median(squares)) / _CHI2_MEDIAN, 1e-6 * float(u.var())), np.nan)


def _matched(objective: Objective, x: Floats, squares: list[Floats]) -> Floats:
    """Scale each noise variable to the mean of the `squares` of the observations that it governs."""
    variables, (counts, sums) = objective.target.variables, np.zeros((2, len(x)))
    with variables.at(x, gradients=True) as leaves:
        for (run, part), own in zip(objective.each(), squares, strict=True):
            variances = (observations := run.observations(part.grid, run.scoring is not None)).flat(
                observations.variances
            )
            ratios = variances.new_tensor(own) / variances.detach()
            seen, logs = ~ratios.isnan(), variances.log()
            counts += gradient((logs * seen).sum(), leaves, keep_graph=True)
            sums += gradient((logs * torch.where(seen, ratios, 0.0)).sum(), leaves)
    noise = variables.mask("noise")
    with np.errstate(all="ignore"):
        # A covariance keeps its shape.
        if any(len(item.shape) > 1 for item in variables.items if item.role == "noise"):
            counts, sums = (np.full(len(x), (x * part)[noise].sum()) for part in (counts, sums))
        factors = sums / counts
        return variables.clip(
            np.where(
                noise & np.isfinite(factors), x * np.maximum(factors, 1e-30) ** (1 / variables.powers), x
            )
        )
