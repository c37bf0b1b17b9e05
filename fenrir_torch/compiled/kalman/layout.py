"""The Kalman kernel's arguments and memory.

Its state has n entries: the model's d, and then what each column that is a change read at the time before.
"""

from typing import NamedTuple

from fenrir_torch.compiled.jit import inlined
from fenrir_torch.compiled.layout import Routine
from fenrir_torch.compiled.limit.layout import Linearised
from fenrir_torch.compiled.pointers import Pointer, at
from fenrir_torch.support.arrays import Floats, Indices

# The places of a `Space`. A field's place has f, ∂f/∂t and J.
MEAN, COVARIANCE, NOISE, CARRIED, NEXT_MEAN, NEXT_COVARIANCE, NEXT_CARRIED = range(7)
FIELD, MIDWAY, ARRIVED, RATE, GROWTH, ADDED = range(7, 13)
PHI, SPARE, OTHER, THIRD, SCALARS, PLACES = 13, 18, 19, 20, 21, 25  # φ₀ − I to φ₄ have five

# The entries of a row of `Agenda.kinds`.
MEMORY, LOGARITHM, COUNT, SIDE, SPREAD = range(5)


class Space(NamedTuple):
    memory: Pointer
    n: int
    width: int  # of a dual


@inlined
def place(space: Space, index: int) -> Pointer:
    """Room for an n × (n + 2) matrix."""
    return at(space.memory, index * space.n * (space.n + 2) * space.width)


class Agenda(NamedTuple):
    """The times at which something happens, and where its numbers are in the flat vector."""

    times: Floats
    nudges: Floats
    first: Indices  # node k has the observations first[k]:first[k + 1]
    marked: Indices  # whether a node is a time of the table, from which the next changes count
    rows: Indices  # (M, p)
    values: Indices
    variances: Indices
    # (M, 5): the state that a change is from, or 0; whether its logarithm is taken; whether it is a count;
    # the side on which it is censored; and the observable that is its a, with b so many later, or 0.
    kinds: Indices
    changes: Indices  # the observable that each state beyond the model's own remembers
    start: Indices  # y0
    noise: Indices
    relative: Indices  # whether a state is carried as its logarithm
    doses: Indices  # (K, 1 + d): the node, in order, and the amounts
    shifts: Indices  # (K, 2): the node, in order, and a zero that has the derivatives of its time
    slots: Indices  # for each entry of the flat vector its row of the tangents; row 0 is zero


class Trail(NamedTuple):
    """A `Track`, or arrays without rows."""

    mean: Floats
    covariance: Floats
    transition: Floats
    score: Floats
    information: Floats


class Filter(NamedTuple):
    field: Linearised
    observable: Linearised  # each value is followed by its gradient
    pace: Routine
    agenda: Agenda
    trail: Trail
    duals: Floats  # (PLACES, n (n + 2), width)
    plain: Floats  # the same at the least width, to estimate an error
    seen: Floats  # the observable's duals
    scales: Floats  # (4, n): the given sizes, the largest so far, and two to spare
