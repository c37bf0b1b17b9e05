"""The arguments that all kernels take, and their memory."""

import ctypes
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fenrir_torch.compiled.jit import inlined
from fenrir_torch.compiled.pointers import Pointer, at, pointer
from fenrir_torch.compiled.simd import LANES
from fenrir_torch.compiled.tracing.tape import Tape
from fenrir_torch.support.arrays import Floats, Indices

Span = tuple[int, int]  # of nodes


def padded(size: int) -> int:
    return (size + LANES - 1) & -LANES


class Routine(NamedTuple):
    """A tape with its memory."""

    tape: Tape
    registers: Floats  # with the parameters filled in, and padded
    bars: Floats  # their adjoints
    forward: Indices  # see `machine_code`
    backward: Indices


class Model(NamedTuple):
    field: Routine
    taylor: Routine
    observable: Routine  # has no outputs if the states are observed as they are
    diffusion: Floats  # (d,), in the grid's time unit
    jumps: Floats  # (R, d), the first being y0
    jacobian: bool  # first-order linearisation
    paired: bool  # carry the ODE-only filter beside the joint one
    scoring: bool  # a single filter counts the ODE rows' density too


class Nodes(NamedTuple):
    """A `Grid`, and where its observations are."""

    times: Floats
    enforced: NDArray[np.bool_]
    weights: Floats
    nudges: Floats
    restart: Indices  # (N + 1,), which restart a node is, or −1
    first: Indices  # (N + 2,), node k has the observations first[k]:first[k + 1]
    unit: float


class Data(NamedTuple):
    rows: Floats  # (M, p); for the block kernels one weight each
    values: Floats  # (M,)
    variances: Floats  # (M,)
    reads: Indices  # for the block kernels, the state that each weight is for


class Bars(NamedTuple):
    """The adjoints of the inputs that are not in a routine's registers."""

    diffusion: Floats
    jumps: Floats
    data: Data


@inlined
def entry(records: Floats, index: int) -> Pointer:
    """Row `index` of a record, or its last row."""
    return at(pointer(records), min(index, records.shape[0] - 1) * records.shape[1])


def aligned(count: int) -> Floats:
    """Uninitialised memory that starts on a cache line."""
    memory = np.empty(count + 8)
    skip = -ctypes.addressof(ctypes.c_char.from_buffer(memory.data)) % 64 // 8
    return memory[skip : skip + count]


def table(rows: int, length: int) -> Floats:
    return aligned(rows * length).reshape(rows, length)
