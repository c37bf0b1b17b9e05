"""A model and its data, bound and checked: the one input of every backend. And the notation that they share.

Shapes::

    d       states                  q   order of the prior
    n       d (q + 1)               N   steps, so N + 1 nodes with node 0 at t0
    M       scalar observations     R   restarts, the first being t0
    p       observables             K   doses
    T, C    a table's times and columns
    ...     batch axes, which broadcast

The filter's state x stacks Taylor coefficients in the grid's time unit τ::

    x[k d + i] = τ^k / k! · (k-th derivative of y_i)

so every block of x has the units of y, whatever the units of time.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from fenrir_torch.posterior import Posterior
from fenrir_torch.support.arrays import Field, Floats, Indices

Linearization = Literal["ek0", "ek1", "diagonal", "ieks"]

# "fenrir" is the paper's marginal likelihood p(u | z). "tracking" runs one forward filter on the ODE and
# the data together, linearises at its data-conditioned mean, and sums the data's prediction errors.
# "joint" is the same filter, but adds those of the ODE: it gives p(u, z).
Sweep = Literal["fenrir", "tracking", "joint"]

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

    @cached_property
    def midpoints(self) -> Floats:
        return (self.times[1:] + self.times[:-1]) / 2

    def restart_numbers(self) -> Indices:
        """For each node, which restart it is, or −1."""
        numbers = np.full(len(self.times), -1)
        numbers[self.restarts] = np.arange(len(self.restarts))
        return numbers


class Observations(NamedTuple):
    """A table with independent Gaussian noise: values = rows · observable + noise.

    The variances and rows broadcast against it, so what all times have in common is there once.
    """

    nodes: Indices  # (T,), in any order; a row of the table at node −1 is left out
    values: Tensor  # (..., T, C), NaN where missing
    variances: Tensor  # to (..., T, C)
    rows: Tensor | None = None  # to (..., T, C, p); None reads each observable in turn

    def in_order(self) -> Indices:
        """The rows of the table that count, by their nodes."""
        order = np.argsort(self.nodes, kind="stable")
        return order[self.nodes[order] >= 0]

    def flat(self, cells: Tensor) -> Tensor:
        """The values or the variances as (..., M), in that order."""
        whole = cells.expand(*cells.shape[:-2], *self.values.shape[-2:])
        return whole[..., self.in_order().tolist(), :].flatten(-2)


class Impulses(NamedTuple):
    """Doses, which are added to y at restarts after t0, before the observations there."""

    restarts: Indices  # (K,), which one; 0 for a dose that is not given after t0
    amounts: Tensor  # (..., K, d)


class Columns(NamedTuple):
    """Those of a table whose noise the Kalman filter works out. The observable gives h, a and b for each."""

    changes: NDArray[np.bool_]  # (C,)
    logarithms: NDArray[np.bool_]  # the table holds those
    counts: NDArray[np.bool_]
    sides: Floats  # (T, C), on which values are censored


class Straying(NamedTuple):
    """What the Kalman filter needs beside the rest of a `Problem`."""

    relative: tuple[bool, ...]  # for each state, whether its noise is on its logarithm
    columns: Columns | None = None
    paces: Callable[[float, float, Floats], float] | None = None  # see `Terms`; from one time to another
    shifts: int = 0  # so many of the last doses stand for the times of their restarts


@dataclass(frozen=True, eq=False)
class Problem:
    """An initial value problem with its Gauss–Markov prior, and any data.

    `field` and `observable` take a 0-d time and states with exactly the shape of `y0`.
    """

    field: Field
    y0: Tensor  # (..., d), expanded to the batch of parameter sets
    diffusion: Tensor  # κ in the model's own units; expands to the shape of y0
    order: int
    linearization: Linearization
    grid: Grid
    observations: Observations | None = None
    sweep: Sweep = "fenrir"
    doses: Impulses | None = None
    observable: Field | None = None  # to (..., p), linearised at the filter's mean; None is y itself
    # For the limit sweep alone. There the field's outputs may go on with events' conditions and new states.
    endless: bool = False  # the last node stands for t = inf
    floor: float = 1e-3  # see `Control`
    straying: Straying | None = None  # with process noise, which is then the `diffusion`

    @property
    def per_unit(self) -> float:
        """Takes κ to time measured in τ."""
        return float(self.grid.unit ** (2 * self.order + 1))

    @cached_property
    def jumps(self) -> Tensor | None:
        """The doses summed at each restart, (..., R, d). The first row means nothing."""
        if self.doses is None:
            return None
        amounts, index = self.doses.amounts, torch.as_tensor(self.doses.restarts, device=self.y0.device)
        empty = amounts.new_zeros(*amounts.shape[:-2], len(self.grid.restarts), amounts.shape[-1])
        return empty.index_add(-2, index, amounts)


class Solution(NamedTuple):
    """The ODE-only filter, in NumPy; NaN from where it broke down."""

    mean: Floats  # (..., N + 1, d)
    corrections: Floats  # (..., N + 1, d), what the ODE update added to the mean: about the local error
    misfit: Floats  # (...), mean squared standardised ODE residual: κ times this is the quasi-ML diffusion
    residuals: Floats  # (..., M), the observations minus what the mean predicts; NaN where missing
    paces: Floats | None = None  # (N,), how many steps each should be, to follow the field's terms in t


NumericField = Callable[[float, Floats], Floats]


class Backend(NamedTuple):
    """What runs a `Problem`. All backends give the same numbers."""

    name: str
    least_steps: int  # so many cost next to nothing
    most_steps: int  # that an adapted grid may have
    negative_log_likelihood: Callable[[Problem], Tensor]  # for each member; inf where the filter broke down
    posterior: Callable[[Problem, Indices], Posterior]  # at those nodes
    solve: Callable[[Problem], Solution]
    on_arrays: Callable[[Any, Tensor], NumericField]  # a field, for flat NumPy states like this y0
    kalman: Any = None  # the `Kalman` filter, if it is one
