"""The limit kernel's arguments."""

from typing import NamedTuple

from fenrir_torch.compiled.layout import Routine
from fenrir_torch.compiled.limit.sparse import Pattern
from fenrir_torch.support.arrays import Floats, Indices

ORDERS = 5  # the highest
DONE, STUCK, TOO_LONG, CHATTERS, RESTLESS = range(5)  # how a sweep ends, in the order of `Arrival`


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
    endless: bool  # the last node stands for t = inf


class Modes(NamedTuple):
    """Of a `Hybrid`, with their memory. They follow the parameters in each routine's registers."""

    watch: Routine
    change: Linearised
    by_time: Indices  # the values of `change` whose derivatives by t come last
    stateful: Indices  # (modes,)
    truths: Floats  # (2, events): each condition, and whether it is about to fire
    changed: Floats  # (modes, 2): when each did so last, and before that
    duals: Floats  # (the values of `change` + d + 1, width): those, a slope, and the event's time


class Scratch(NamedTuple):
    history: Floats  # (ORDERS + 1, d, width): Nordsieck's hᵏ y⁽ᵏ⁾ / k!
    duals: Floats  # (4, d, width): the predicted y, the correction, the one before, and an earlier y
    seen: Floats  # (p + 1, the tangents' width): the observables, and a residual
    scales: Floats  # (5, d): those of a `Norm`, and a row of L U
    reach: Floats  # (width,)
    factors: Floats  # L and U
    sizes: Floats  # (d,), given
    path: Floats  # the ends of steps, as far as there is room


class Arguments(NamedTuple):
    field: Linearised
    observable: Linearised
    pace: Routine  # without outputs if no term bends with t
    modes: Modes
    pattern: Pattern
    schedule: Schedule
    scratch: Scratch
