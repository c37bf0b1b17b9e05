"""How the block kernels' memory is laid out.

A *group* is `LANES` states, one in each lane, so every number below is a vector and a *row* is q + 1 of
them. A group's state is the `joint` and `rest` of the dense kernels, each a mean and then the rows of
a covariance. A single filter is a pair whose δ and Δ stay zero, and whose observations move m.
"""

from typing import NamedTuple

from fenrir_torch.compiled.dense.layout import Size, size_of
from fenrir_torch.compiled.jit import inlined
from fenrir_torch.compiled.layout import padded
from fenrir_torch.compiled.pointers import Pointer, at
from fenrir_torch.compiled.simd import LANES
from fenrir_torch.support.arrays import Floats

# Where the scalars are in a group's record of a node. C is −τ ∂fᵢ/∂yᵢ, so the ODE row is (C, 1, 0, …).
POINT, OFFSET, C, V, S, GAMMA, ETA, MEAN, SCALARS = range(0, 9 * LANES, LANES)


class Shape(NamedTuple):
    """Lengths, in doubles."""

    d: int
    groups: int
    row: int
    half: int  # a mean and a covariance
    kept: int  # a group's record of a node
    one: Size  # of a dense filter for one state, whose Φ, Q and scratch serve every group


def shape_of(d: int, q: int) -> Shape:
    row = (q + 1) * LANES
    return Shape(d, padded(d) // LANES, row, (q + 2) * row, SCALARS + 5 * row, size_of(1, q, 2, 0))


class Memory(NamedTuple):
    """With one row each, the records keep only the latest."""

    nodes: Floats  # (nodes, groups · kept)
    observations: Floats  # (observations, q + 3): s, e and a
    work: Floats  # for `Shape.one`
    scratch: Floats  # five rows


class Kept(NamedTuple):
    """A group's record of a node."""

    scalars: Pointer  # POINT and OFFSET are y in m and δ on arriving; MEAN is y in m + δ on leaving
    a: Pointer
    g: Pointer
    p: Pointer  # the first row of P on arriving
    delta: Pointer  # and of Δ
    final: Pointer  # the first row of P on leaving


@inlined
def kept_of(node: Pointer, group: int, shape: Shape) -> Kept:
    scalars, row = at(node, group * shape.kept), shape.row
    a = at(scalars, SCALARS)
    return Kept(scalars, a, at(a, row), at(a, 2 * row), at(a, 3 * row), at(a, 4 * row))


@inlined
def place(state: int, stride: int) -> int:
    """Where a state's lane begins, among groups that lie `stride` apart."""
    return state // LANES * stride + state % LANES
