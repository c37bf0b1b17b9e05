"""What the modules hand to a backend, and the notation that both backends share.

Shapes::

    d       states                  q   order of the prior
    n       d (q + 1)               N   steps, so N + 1 nodes with node 0 at t0
    M       scalar observations     R   restarts, the first being t0
    p       observables             ... batch axes, which broadcast

The filter's state x stacks Taylor coefficients in the grid's time unit τ::

    x[k d + i] = τ^k / k! · (k-th derivative of y_i)

so every block of x has the units of y, whatever the units of time.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from fenrir_torch.support.arrays import Field, Floats, Indices

Linearization = Literal["ek0", "ek1", "diagonal", "ieks"]

# "fenrir" is the paper's marginal likelihood p(u | z). "tracking" runs one forward filter on the ODE and
# the data together, linearises at its data-conditioned mean, and sums the data's prediction errors.
# "joint" is the same filter, but adds those of the ODE: it gives p(u, z).
Objective = Literal["fenrir", "tracking", "joint"]

# What a user or a stage may minimise. "dalton" is "joint" minus the same without data (Wu and Lysy, 2024).
Criterion = Literal["fenrir", "tracking", "dalton"]


@dataclass(frozen=True, eq=False)
class Grid:
    """The nodes of the solver.

    After a restart the derivatives in x start again from the Taylor expansion at y. A field that jumps
    there is read a nudge before the node on arriving, and a nudge after it on leaving.
    """

    times: Floats  # (N + 1,), strictly increasing
    enforced: NDArray[np.bool_]  # (N + 1,), whether the filter conditions on the ODE there; never at node 0
    unit: float  # τ, the longest step
    weights: Floats  # (N + 1,), multiplies κ in the step that ends there
    nudges: Floats  # (N + 1,), zero except at restarts
    restarts: Indices  # (R,), sorted nodes, starting with 0


@dataclass(frozen=True, eq=False)
class Problem:
    """An initial value problem with its Gauss–Markov prior.

    `field` and `observable` take a 0-d time and states with exactly the shape of `y0`.
    """

    field: Field
    y0: Tensor  # (..., d), expanded to the batch of parameter sets
    diffusion: Tensor  # (..., d), κ in the model's own units; expands to the shape of y0
    order: int
    linearization: Linearization
    grid: Grid
    jumps: Tensor | None = None  # (..., R, d), added to y at restarts after t0, before their observations
    observable: Field | None = None  # to (..., p), linearised at the filter's mean; None is y itself

    @property
    def scaled_diffusion(self) -> Tensor:
        """κ with time measured in τ."""
        return self.diffusion * self.grid.unit ** (2 * self.order + 1)


class Observations(NamedTuple):
    """Independent scalar observations: values = rows · observable(node) + noise."""

    nodes: Indices  # (M,), sorted
    rows: Tensor  # (..., M, p)
    values: Tensor  # (..., M), NaN where missing
    variances: Tensor  # (..., M)


class Readings(Observations):
    """Observations of one state each. The rows are (M, 2), and constant: a weight, and the state's index."""

    __slots__ = ()


class Solution(NamedTuple):
    """The ODE-only filter, in NumPy; NaN from where it broke down."""

    mean: Floats  # (..., N + 1, d)
    corrections: Floats  # (..., N + 1, d), what the ODE update added to the mean: about the local error
    misfit: Floats  # (...), mean squared standardised ODE residual: κ times this is the quasi-ML diffusion
    residuals: Floats  # (..., M), the observations minus what the mean predicts; NaN where missing
