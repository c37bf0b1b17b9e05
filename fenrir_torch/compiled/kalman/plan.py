"""`KalmanPlan`: a plan for the Kalman kernel, with the interface of a `LimitPlan`."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial

import numpy as np

from fenrir_torch.compiled.kalman.layout import Agenda
from fenrir_torch.compiled.kalman.runner import KalmanRunner
from fenrir_torch.compiled.layout import padded
from fenrir_torch.compiled.places import CONSTANTS, NO_INDICES, Places, tensors_of, traced_of
from fenrir_torch.compiled.threads import borrowed
from fenrir_torch.compiled.tracing.program import flattened
from fenrir_torch.errors import SweepError
from fenrir_torch.problem import Problem
from fenrir_torch.problem.costs import kalman_work
from fenrir_torch.problem.limit import Control, Squares
from fenrir_torch.problem.straying import Track
from fenrir_torch.support.arrays import Floats, Indices


def _kinds(problem: Problem, count: int) -> tuple[Indices, Indices]:
    """See `Agenda`: for each cell in the order of the nodes, and the columns that are changes."""
    seen, d = problem.observations, problem.y0.shape[-1]
    assert problem.straying is not None
    if seen is None or (columns := problem.straying.columns) is None:
        return np.zeros((count, 5), np.int64), NO_INDICES
    memory, size = np.where(columns.changes, d - 1 + columns.changes.cumsum(), 0), len(columns.changes)
    parts = memory, columns.logarithms, columns.counts, columns.sides[seen.in_order()], size + np.arange(size)
    kinds = np.stack(np.broadcast_arrays(*parts), -1).reshape(count, 5)
    return kinds.astype(np.int64), np.flatnonzero(columns.changes)


class KalmanPlan:
    def __init__(
        self, problem: Problem, moving: tuple[Indices, Indices] = (NO_INDICES, NO_INDICES), count: int = 0
    ) -> None:
        straying, grid, places, (entries, variables) = problem.straying, problem.grid, Places(problem), moving
        assert straying is not None
        self._places, self._count, self.shape = places, count, places.shape
        self._used, lanes = np.unique(variables, return_inverse=True)
        moved, rows = np.unique(entries, return_inverse=True)
        slots = np.zeros(places.ends[-1] + len(CONSTANTS), np.int64)
        slots[moved] = 1 + np.arange(len(moved))
        self._table, self._cells = (1 + len(moved), padded(1 + len(self._used))), (1 + rows, 1 + lanes)
        (field, observable), flat = traced_of(problem), flattened(tensors_of(problem))
        kinds, changes = _kinds(problem, len(places.observed))
        self._size, every = problem.y0.shape[-1] + len(changes), np.arange(len(grid.times) + 1)
        nodes, self._members, known = grid.restarts[places.dosed], [], []
        shifts = np.arange(len(nodes)) >= len(nodes) - straying.shifts
        for member, number in enumerate(places.programs):
            own = places.of(member)
            known.append(seen := ~np.isnan(flat[own.values]))
            jumps = np.column_stack([nodes, own.doses])
            agenda = Agenda(
                times=grid.times,
                nudges=grid.nudges,
                first=np.searchsorted(places.observed[seen], every),
                marked=np.isin(every[:-1], places.observed).astype(np.int64),
                rows=np.ascontiguousarray(own.rows[seen]),
                values=own.values[seen],
                variances=own.variances[seen],
                kinds=kinds[seen],
                changes=changes,
                start=own.y0,
                noise=own.diffusion,
                relative=np.array(straying.relative, np.int64),
                doses=_by_node(jumps[~shifts]),
                shifts=_by_node(jumps[shifts, :2]),
                slots=slots,
            )
            functions = (
                field.translation.members[number].function,
                (field.translation.written or field.translation).members[number].function,
                observable.translation.members[number].function if observable else None,
            )
            make = partial(KalmanRunner, grid, agenda, own, functions, self._table[1])
            self._members.append((make, list[KalmanRunner]()))
        self._rows = np.where(known, np.cumsum(known).reshape(len(known), -1) - 1, -1)
        self._rows = self._rows.reshape(*self.shape, -1)

    def _runners(self) -> Iterator[KalmanRunner]:
        for make, idle in self._members:
            with borrowed(make, idle) as runner:
                yield runner

    def squares(self, flat: Floats, slopes: Floats, reach: Floats, control: Control) -> Squares:
        """Of the one-step prediction errors."""
        flat, tangents = self._places.completed(flat), np.zeros(self._table)
        tangents[self._cells] = slopes
        tables, steps = zip(*(own.sweep(flat, tangents, control) for own in self._runners()), strict=True)
        duals = np.concatenate(tables).swapaxes(0, 1)
        derivatives = np.zeros((*duals.shape[:2], self._count))
        derivatives[..., self._used] = duals[..., 1 : 1 + len(self._used)]
        return Squares(
            duals[0, :, 0],
            duals[1, :, 0],
            derivatives[0],
            derivatives[1],
            max(steps),
            places=self._rows,
            carried=np.ones(self._count, bool),
            work=kalman_work(sum(steps), self._size, self._table[1]),
        )

    def each(self, flat: Floats, slopes: Floats, control: Control) -> Floats:
        """The same as duals, (..., M, 2, 1 + count); NaN where missing, and for a member that is lost."""
        flat, tangents = self._places.completed(flat), np.zeros(self._table)
        tangents[self._cells] = slopes
        known = self._rows.reshape(len(self._members), -1) >= 0
        duals = np.full((*known.shape, 2, 1 + self._count), np.nan)
        for own, seen, runner in zip(duals, known, self._runners(), strict=True):
            with suppress(SweepError):
                own[seen] = runner.sweep(flat, tangents, control)[0][..., : 1 + self._count]
        return duals.reshape(*self.shape, *duals.shape[1:])

    def track(self, flat: Floats, control: Control) -> Track:
        trails = [own.track(self._places.completed(flat), control) for own in self._runners()]
        parts = (np.stack(own, 1) for own in zip(*trails, strict=True))
        return Track(*(x.reshape(len(x), *self.shape, *x.shape[2:]) for x in parts))


def _by_node(table: Indices) -> Indices:
    return np.ascontiguousarray(table[np.argsort(table[:, 0], kind="stable")])
