"""How the dense kernels' memory is laid out.

A *block* is a mean followed by a covariance: 1 + ld rows of ld doubles, where ld is n padded to the
vector width. Its *head* is its first 1 + d rows, which are all that concern the states y.

The filter's state is two blocks, in the notation of docs/method.md:

    joint   (δ, P)   P given the ODE and the data; δ is that filter's mean minus m
    rest    (m, Δ)   m given the ODE alone; Δ is that filter's covariance minus P

A single filter, with or without data, uses `joint` alone and leaves `rest` at zero.
"""

from functools import lru_cache
from typing import NamedTuple

from fenrir_torch.compiled.jit import inlined
from fenrir_torch.compiled.layout import entry, padded
from fenrir_torch.compiled.pointers import Pointer, at
from fenrir_torch.compiled.simd import LANES, TERMS, assume, prefetch
from fenrir_torch.support.arrays import Floats

SCALARS = LANES  # room for the scalars of one update
_FETCHED = 1024  # doubles; more would crowd the first-level cache


class Size(NamedTuple):
    """Lengths, in doubles."""

    d: int
    q: int
    ld: int
    width: int  # covers y and y', the only entries that an update reads
    head: int
    block: int
    blocks: int  # in use
    means: int  # where, in a node's record, the means begin
    rows: int  # and a and g for each ODE row
    scalars: int  # and the rows' scalars
    registers: int  # and the field's registers
    node: int  # record of a node: first the heads before the ODE update, then the above
    observation: int  # record of an observation: a, scalars, the joint head after the update
    work: int


@lru_cache(maxsize=64)
def size_of(d: int, q: int, blocks: int, registers: int) -> Size:
    if q >= TERMS:
        raise ValueError(f"the kernels take orders up to {TERMS - 1}, got {q}; use the torch backend")
    ld, width = padded(d * (q + 1)), padded(2 * d)
    head = (1 + d) * ld
    rows = blocks * head + 2 * width
    scalars = rows + blocks * d * ld
    end = scalars + d * SCALARS
    node = max(end + padded(registers), blocks * head + LANES * ld)  # heads are read four rows at a time
    work = (_VECTORS + ld + 3 * d + len(Stacks._fields) * width) * ld + 2 * TERMS**2
    return Size(
        d, q, ld, width, head, (1 + ld) * ld, blocks,
        blocks * head, rows, scalars, end, node, ld + SCALARS + head, padded(work),
    )  # fmt: skip


class Record(NamedTuple):
    """What a forward sweep keeps for a backward one. With one row each, it keeps only the latest."""

    nodes: Floats  # (nodes, size.node)
    observations: Floats  # (observations, size.observation)
    restarts: Floats  # (R, 2 size.head), the heads before each


class Work(NamedTuple):
    """Scratch vectors of length ld, and then matrices."""

    c: Pointer  # the row being observed
    c_bar: Pointer
    j: Pointer  # its gain
    a_bar: Pointer
    x: Pointer
    point_bar: Pointer
    diffusion: Pointer  # κ for each entry of the state
    diffusion_bar: Pointer
    noise: Pointer  # Q(h) ⊗ I
    tangents: Pointer  # d × ld, the Jacobian of the Taylor expansion, transposed
    tangents_bar: Pointer
    product: Pointer  # d × ld
    transition: Pointer  # Φ(h), in two tables


class Stacks(NamedTuple):
    """Scratch for the ODE rows of a node: matrices of width × ld, with a row or two for each ODE row."""

    c: Pointer
    c_bar: Pointer
    j: Pointer  # gains of the joint filter
    omega_k: Pointer  # ω and k in turn, as a and g are in the record
    joint: Pointer  # products with the joint block: P c forwards, P̄ j backwards
    rest: Pointer  # Δ c forwards; Δ̄ ω and Δ̄ k in turn backwards
    a_bar: Pointer  # from row d on, so that with d more rows it is Σ c āᵀ
    g_bar: Pointer  # likewise


_VECTORS = Work._fields.index("noise")


@inlined
def carve(memory: Pointer, size: Size) -> tuple[Work, Stacks]:
    assume(size.d > 0)
    assume(size.ld > 0)
    assume(size.width > 0)
    assume(size.blocks > 0)
    p, ld, tall, stack = memory, size.ld, size.d * size.ld, size.width * size.ld
    t = at(p, (_VECTORS + ld) * ld)
    s = at(t, 3 * tall)
    work = Work(
        p, at(p, ld), at(p, 2 * ld), at(p, 3 * ld), at(p, 4 * ld), at(p, 5 * ld), at(p, 6 * ld),
        at(p, 7 * ld), at(p, 8 * ld), t, at(t, tall), at(t, 2 * tall), at(s, 8 * stack),
    )  # fmt: skip
    return work, Stacks(
        s, at(s, stack), at(s, 2 * stack), at(s, 3 * stack),
        at(s, 4 * stack), at(s, 5 * stack), at(s, 6 * stack), at(s, 7 * stack),
    )  # fmt: skip


@inlined
def fetch(records: Floats, index: int) -> None:
    """Start loading a row of a record, if there is one: the processor does not foresee a backward sweep."""
    if index >= 0:
        row = entry(records, index)
        for i in range(0, min(records.shape[1], _FETCHED), 2 * LANES):
            prefetch(row, i)


@inlined
def means(node: Pointer, size: Size) -> tuple[Pointer, Pointer]:
    """The first `width` entries of δ and of m, after the ODE update and any jump."""
    return at(node, size.means), at(node, size.means + size.width)


@inlined
def row_record(node: Pointer, i: int, size: Size) -> tuple[Pointer, Pointer]:
    """Of an ODE row: a followed by g, and (s, v, γ, η). A single filter has only a, s and v."""
    return at(node, size.rows + i * size.blocks * size.ld), at(node, size.scalars + i * SCALARS)


@inlined
def observation_head(observation: Pointer, size: Size) -> Pointer:
    return at(observation, size.ld + SCALARS)
