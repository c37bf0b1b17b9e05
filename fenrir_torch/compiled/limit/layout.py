"""The limit kernel's arguments."""

from typing import NamedTuple

from fenrir_torch.compiled.layout import Routine
from fenrir_torch.support.arrays import Floats, Indices

ORDERS = 5  # the highest


class Linearised(NamedTuple):
    """A `Sparse`, ready to run."""

    routine: Routine
    size: int  # how many values it has; 0 for no function at all
    parameters: Indices  # where they are in the flat vector
    by_state: Indices
    by_parameter: Indices  # (entries, 2): which value, and the parameter's row of the tangents


class Schedule(NamedTuple):
    """The times at which something happens, and where its numbers are in the flat vector."""

    times: Floats
    nudges: Floats
    restarts: Indices
    first: Indices  # node k has the observations first[k]:first[k + 1]
    rows: Indices  # (M, p)
    values: Indices
    variances: Indices
    jumps: Indices  # (jumps, 1 + d): the restart, in order, and the amounts; y0 is the first
    slots: Indices  # for each entry of the flat vector its row of the tangents; row 0 is zero
    columns: Indices  # in the table, of each derivative in a dual
    timed: bool  # a step must not be much longer than the gap between nodes


class Scratch(NamedTuple):
    history: Floats  # (ORDERS + 1, d, width): Nordsieck's hᵏ y⁽ᵏ⁾ / k!
    duals: Floats  # (3, d, width): the predicted y, the correction, and the one before
    seen: Floats  # (p + 1, the tangents' width): the observables, and a residual
    scales: Floats  # (5, d): those of a `Norm`, and a row of L U
    reach: Floats  # (width,)
    factors: Floats  # L and U
    sizes: Floats  # (d,), given
    path: Floats  # the ends of steps, as far as there is room
