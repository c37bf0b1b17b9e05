"""The sources of uncertainty where process noise and measurement noise act on the same values.

Each variance also sets the filter's gain, so what it tells is measured by changing it. All of them then take
one step of restricted maximum likelihood together, as in Kenward and Roger (1997).
"""

from collections.abc import Sequence

import numpy as np

from fenrir_torch.evaluation.limit import squares
from fenrir_torch.fitting.intervals import KNOWN
from fenrir_torch.fitting.optimisers.curvature import Curvature
from fenrir_torch.fitting.record import Source
from fenrir_torch.objective import Objective
from fenrir_torch.problem.limit import Squares, dense
from fenrir_torch.support.arrays import Floats, as_rows

_STEP = 0.01
_INFLATIONS = 0.5, 3.0  # beyond these, one step says little


@np.errstate(all="ignore")
def overlapping_sources(objective: Objective, shape: Curvature, labels: Sequence[str]) -> tuple[Source, ...]:
    target, x, covariance = objective.target, shape.x, shape.covariance()
    variables, determined = target.variables, np.isfinite(shape.standard_errors())
    places = np.flatnonzero(shape.inside & variables.mask("model"))
    noises = np.flatnonzero(shape.inside & variables.mask("noise") & determined)

    def at(x: Floats) -> tuple[Squares, Floats]:
        found = Squares.joined(squares(target, x, objective.setting))
        design = dense(found.slopes[:, places]) / np.sqrt(found.variances)[:, None]
        return found, design.T @ design

    here, whole = at(x)
    # A variance that grows takes information away; a dispersion does so by shrinking.
    moved = [at(np.where(np.arange(len(x)) == k, 1 + _STEP, 1.0) * x)[1] for k in noises]
    signs = np.where(variables.vanishing[noises], 1.0, -1.0)
    told = [
        sign * (whole - own) / _STEP / variables.powers[k]
        for sign, own, k in zip(signs, moved, noises, strict=True)
    ]
    scale = signs * variables.powers[noises] / x[noises]
    relative = covariance[np.ix_(noises, noises)] * scale * scale[:, None]
    pulls = [(covariance[np.ix_(places, places)] * own).sum() / 2 for own in told]
    inflations = np.clip(1 + relative @ pulls, *_INFLATIONS)
    known = (
        whole
        - sum(told)
        + (0 if target.priors is None else target.priors.curvature(x)[np.ix_(places, places)])
    )
    found = [Source((), KNOWN.freedom, KNOWN.inflation, tuple(places.tolist()), as_rows(known))]
    for k, own, spread, inflation in zip(
        noises.tolist(), told, np.diag(relative), inflations.tolist(), strict=True
    ):
        power = float(variables.powers[k])
        shares = np.abs(dense(here.spreads[:, [k]])[:, 0] * x[k] / (power * here.variances)).clip(max=1)
        found.append(
            Source(
                (labels[k],),
                float(2 / spread),
                inflation,
                tuple(places.tolist()),
                as_rows(own),
                (float(x[k] * inflation ** (1 / power)),),
                power,
                float(np.nan_to_num((shares**3).sum() / (shares**2).sum(), nan=1.0)),
            )
        )
    return tuple(found)
