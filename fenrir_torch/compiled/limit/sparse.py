"""A function with its derivatives that may not be zero, and the pattern in which I − γ J factorises."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fenrir_torch.compiled.tracing import calculus
from fenrir_torch.compiled.tracing.edges import continued
from fenrir_torch.compiled.tracing.graph import Function
from fenrir_torch.compiled.tracing.jumps import Hybrid, hybrid
from fenrir_torch.compiled.tracing.pace import pace_tape
from fenrir_torch.compiled.tracing.program import graphs
from fenrir_torch.compiled.tracing.tape import Tape, assemble
from fenrir_torch.support.arrays import Indices


class Pattern(NamedTuple):
    """The entries of L and U by rows, each row in the order of elimination. There is no pivoting."""

    order: Indices  # (d,), in which the states are eliminated
    ends: Indices  # (d, 3): where a state's row begins, has its diagonal, and ends
    columns: Indices
    places: Indices  # among those, of each derivative by a state


class Sparse(NamedTuple):
    """The tape's outputs are the values, and their derivatives by states, parameters and perhaps t."""

    tape: Tape
    by_state: Indices  # (entries, 2): which value, by which state
    by_parameter: Indices
    pattern: Pattern | None  # for a vector field
    by_time: Indices  # which values change smoothly with t


@lru_cache(maxsize=256)
def with_modes(written: Function, sided: bool, moving: tuple[int, ...]) -> tuple[Hybrid, Tape, Tape | None]:
    """With its field continued beyond the edges; and the tapes of its watch and its pace."""
    with graphs:
        found = hybrid(written, moving)
        found = found._replace(field=continued(found.field, sided, True)[0])
        return (
            found,
            assemble(found.watch),
            pace_tape(written._replace(outputs=written.outputs[: len(written.y)])),
        )


@lru_cache(maxsize=256)
def sparse(
    function: Function, moving: tuple[int, ...], is_field: bool, diagonal: bool = False, by_time: bool = False
) -> Sparse:
    """`moving` are the parameters to differentiate by."""
    with graphs:
        own, d = calculus.with_moving(function, set(moving)), len(function.y)
    if diagonal:
        rows = [{i: slope} for i, slope in enumerate(calculus.diagonal(own.outputs, own.y))]
    else:
        rows = calculus.sparse_jacobian(own.outputs, [*own.y, *(own.parameters[k] for k in moving)])
    by_state = [(i, j) for i, row in enumerate(rows) for j in row if j < d]
    by_parameter = [(i, j) for i, row in enumerate(rows) for j in row if j >= d]
    timed = {i: row[0] for i, row in enumerate(calculus.sparse_jacobian(own.outputs, [own.t])) if row}
    slopes = [*(rows[i][j] for i, j in by_state + by_parameter), *(timed.values() if by_time else ())]
    tape = assemble(own._replace(outputs=(*own.outputs, *slopes)))
    return Sparse(
        tape,
        np.array(by_state, np.int64).reshape(-1, 2),
        np.array([(i, moving[j - d]) for i, j in by_parameter], np.int64).reshape(-1, 2),
        _pattern(d, by_state) if is_field else None,
        np.array(list(timed), np.int64),
    )


def _pattern(d: int, entries: Sequence[tuple[int, int]]) -> Pattern:
    """Markowitz's rule: next comes the state whose elimination can fill in the least."""
    rows, columns = [{i} for i in range(d)], [{i} for i in range(d)]
    for i, j in entries:
        rows[i].add(j)
        columns[j].add(i)
    filled, left, order = [set(row) for row in rows], set(range(d)), list[int]()
    while left:
        order.append(pivot := min(left, key=lambda k: ((len(rows[k]) - 1) * (len(columns[k]) - 1), k)))
        left.remove(pivot)
        across, down = rows[pivot] - {pivot}, columns[pivot] - {pivot}
        for i in down:
            rows[i] = (rows[i] | across) - {pivot}
            filled[i] |= across
        for j in across:
            columns[j] = (columns[j] | down) - {pivot}
    rank, ends, places = {state: k for k, state in enumerate(order)}, [], dict[tuple[int, int], int]()
    for i, row in enumerate(filled):
        begin = len(places)
        places |= {(i, j): begin + k for k, j in enumerate(sorted(row, key=rank.__getitem__))}
        ends.append((begin, places[i, i], len(places)))
    return Pattern(
        *(np.array(x, np.int64) for x in (order, ends, [j for _, j in places], [places[x] for x in entries]))
    )
