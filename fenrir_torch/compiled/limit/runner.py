"""One member of a batch through the limit kernel. As with the filter's runner, only numbers come in later."""

from typing import Any, NamedTuple, get_args

import numpy as np

from fenrir_torch.compiled.handover import check_sizes, routine_of
from fenrir_torch.compiled.jit import Repeated
from fenrir_torch.compiled.layout import padded, table
from fenrir_torch.compiled.limit.layout import ORDERS, Arguments, Linearised, Modes, Schedule, Scratch
from fenrir_torch.compiled.limit.sparse import sparse, with_modes
from fenrir_torch.compiled.limit.sweep import sweep
from fenrir_torch.compiled.places import Spots
from fenrir_torch.compiled.simd import LANES
from fenrir_torch.compiled.tracing.graph import Function
from fenrir_torch.errors import SweepError
from fenrir_torch.problem import Grid
from fenrir_torch.problem.limit import REASONS, Arrival, Control, Flight
from fenrir_torch.support.arrays import Floats, Indices

_MOST_NOTED = 2**20  # steps of a path


class Course(NamedTuple):
    """All that decides the sizes of a sweep, apart from the functions."""

    grid: Grid
    observed: Indices  # the sorted nodes of the values that are not missing
    dosed: Indices  # the restart of each dose
    spots: Spots
    slots: Indices  # see `Schedule`
    columns: Indices
    carried: int  # how many of the columns reach the ODE
    endless: bool


def _check(course: Course, field: Function, observable: Function | None) -> None:
    grid, observed, dosed, spots, slots, columns, carried, _ = course
    d = len(field.y)
    check_sizes(
        grid,
        observed,
        {
            "the field": (len(field.outputs) - d) % (d + 1) == 0
            and len(field.outputs) >= d == len(spots.y0)
            and len(field.parameters) == len(spots.field),
            "the observable": observable is None
            or (len(observable.y) == d and len(observable.parameters) == len(spots.observable)),
            "the observations": spots.rows.shape
            == (len(observed), len(observable.outputs) if observable else d)
            and observed.shape == spots.values.shape == spots.variances.shape,
            "the doses": spots.doses.shape == (len(dosed), d),
            "the places": all(((x >= 0) & (x < len(slots))).all() for x in spots) and carried <= len(columns),
        },
    )


def linearised(
    function: Function | None, places: Indices, slots: Indices, *kind: bool
) -> tuple[Linearised, Any]:
    if function is None:
        return Linearised(routine_of(None), 0, places[:0], *[np.empty((0, 2), np.int64)] * 2), None
    own = sparse(function, tuple(np.flatnonzero(slots[places]).tolist()), *kind)
    by_parameter = np.stack([own.by_parameter[:, 0], slots[places[own.by_parameter[:, 1]]]], -1)
    return Linearised(
        routine_of(own.tape, forward=True), len(function.outputs), places, own.by_state, by_parameter
    ), own


class LimitRunner:
    def __init__(
        self, course: Course, written: Function, sided: bool, observable: Function | None, diagonal: bool
    ) -> None:
        _check(course, written, observable)
        grid, observed, dosed, spots, slots, self._columns, self._carried, endless = course
        found, watch, pace = with_modes(written, sided, tuple(np.flatnonzero(slots[spots.field]).tolist()))
        ours, own = linearised(field := found.field, spots.field, slots, True, diagonal)
        change, timed = linearised(
            found.change if found.stateful else None, spots.field, slots, False, False, True
        )
        jumps = np.column_stack([np.append(0, dosed), np.vstack([spots.y0, spots.doses])])
        schedule = Schedule(
            grid.times,
            grid.nudges,
            grid.restarts,
            np.searchsorted(observed, np.arange(len(grid.times) + 1)),
            np.ascontiguousarray(spots.rows),
            spots.values,
            spots.variances,
            jumps[np.argsort(jumps[:, 0], kind="stable")],
            slots,
            self._columns,
            bool(len(own.by_time)),
            endless,
        )
        d, width, wide = len(field.y), padded(1 + self._carried), padded(1 + len(self._columns))
        self._scratch = scratch = Scratch(
            table(ORDERS + 1, d * width).reshape(-1, d, width),
            table(4, d * width).reshape(-1, d, width),
            table(spots.rows.shape[1] + 1, wide),
            np.zeros((5, d)),
            np.zeros(width),
            np.zeros(len(own.pattern.columns)),
            np.zeros(d),
            np.empty(0),
        )
        count = len(found.stateful)
        modes = Modes(
            routine_of(watch if count else None),
            change,
            timed.by_time if timed else own.by_time[:0],
            np.array(found.stateful, np.int64),
            np.zeros((2, len(watch.outputs) - count if count else 0)),
            np.zeros((count, 2)),
            table(change.size + d + 1, width),
        )
        self._task = Arguments(
            ours,
            linearised(observable, spots.observable, slots, False)[0],
            routine_of(pace, forward=True),
            modes,
            own.pattern,
            schedule,
            scratch,
        )
        # Of the tangents and the table.
        self._least = int(slots.max()) + 1, 2 * int(self._columns.max(initial=-1)) + 4
        self._counts, self._kernel = np.zeros(3, np.int64), Repeated(sweep)

    def sweep(self, flat: Floats, tangents: Floats, reach: Floats, control: Control, rows: Floats) -> int:
        """Fill in the rows of `Squares`, which come as zeros, and give the number of steps."""
        if len(tangents) < self._least[0] or rows.shape[1] < self._least[1]:
            raise ValueError("the kernels were not run, since the tangents do not suit the problem")
        self._scratch.reach[1 : 1 + self._carried] = reach[: self._carried]
        self._scratch.sizes[:] = control.sizes
        limits = float(control.tolerance), float(control.floor), int(control.most)
        if code := self._kernel(self._task, flat, tangents, limits, float(control.seed), self._counts, rows):
            raise SweepError(REASONS[arrival := get_args(Arrival)[code]], arrival)
        return int(self._counts[0])

    def fly(self, flat: Floats, control: Control) -> Flight:
        path = np.empty(min(control.most, _MOST_NOTED))
        self._task = self._task._replace(scratch=self._scratch._replace(path=path))
        try:
            self.sweep(flat, np.zeros((1, LANES)), np.empty(0), control, np.empty((0, 2)))
            outcome: Arrival = "done"
        except SweepError as error:
            outcome = error.args[1]
        largest, end = self._scratch.scales[0].copy(), self._scratch.history[0, :, 0].copy()
        return Flight(path[: self._counts[1]], largest, end, outcome, int(self._counts[2]))
