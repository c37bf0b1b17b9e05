"""Coordinates for variances whose optimum may be zero."""

import numpy as np

from fenrir_torch.errors import StartError, UnsolvableError
from fenrir_torch.evaluation.limit import squares
from fenrir_torch.fitting.optimisers.coordinates import Coordinates
from fenrir_torch.objective import Objective
from fenrir_torch.problem.limit import Squares
from fenrir_torch.support.arrays import Floats


@np.errstate(all="ignore")
def around(coordinates: Coordinates, objective: Objective, x: Floats) -> Coordinates:
    """The same, but quadratic where such a variance is too small to matter near `x`.

    In its logarithm that range is a plateau, from which a descent would neither return nor reach the bound.
    """
    target = objective.target
    if not target.variables.vanishing.any() or objective.setting.linear:
        return coordinates
    errors = np.full(len(x), np.inf)
    if target.arguments is None:
        try:
            errors = np.diag(Squares.joined(squares(target, x, objective.setting)).information()) ** -0.5
        except (StartError, UnsolvableError):
            return coordinates
    sizes = np.where(np.isfinite(errors) & (errors > 0), errors, 0.01 * np.maximum(x, coordinates.sizes))
    return coordinates.with_sizes(target.variables.vanishing, sizes)
