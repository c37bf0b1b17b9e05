"""One member of a batch through the Kalman kernel. As with the other runners, only numbers come in later."""

from functools import lru_cache
from typing import get_args

import numpy as np

from fenrir_torch.compiled.handover import check_sizes, routine_of
from fenrir_torch.compiled.jit import Repeated
from fenrir_torch.compiled.kalman.layout import MEMORY, PLACES, SPREAD, Agenda, Filter, Trail
from fenrir_torch.compiled.kalman.sweep import sweep
from fenrir_torch.compiled.limit.runner import linearised
from fenrir_torch.compiled.places import Spots
from fenrir_torch.compiled.simd import LANES
from fenrir_torch.compiled.tracing import calculus
from fenrir_torch.compiled.tracing.graph import Function, Node, Op, rebuilt
from fenrir_torch.compiled.tracing.pace import pace_tape
from fenrir_torch.compiled.tracing.program import graphs
from fenrir_torch.errors import SweepError
from fenrir_torch.problem import Grid
from fenrir_torch.problem.limit import REASONS, Arrival, Control
from fenrir_torch.support.arrays import Floats

_STEP_COST = 8  # in steps of the limit sweep, which a `Control` counts


def _in_logarithms(function: Function, outputs: tuple[Node, ...], relative: tuple[bool, ...]) -> list[Node]:
    natural = {y: y.apply(Op.EXP) for y, own in zip(function.y, relative, strict=True) if own}
    return rebuilt(outputs, lambda z, _: natural.get(z))


@lru_cache(maxsize=128)
def _with_slopes(field: Function, relative: tuple[bool, ...], n: int) -> Function:
    """f, ∂f/∂t and J for the filter's states."""
    with graphs:
        zero, d = field.t.graph.zero, len(field.y)
        pairs = zip(field.outputs, field.y, relative, strict=True)
        f = _in_logarithms(
            field, tuple(x / y if own and x is not zero else x for x, y, own in pairs), relative
        )
        rows = calculus.sparse_jacobian(f := f + [zero] * (n - d), [field.t, *field.y])
    slopes = [row.get(1 + j, zero) for row in rows for j in range(n)]
    return field._replace(outputs=(*f, *(row.get(0, zero) for row in rows), *slopes))


@lru_cache(maxsize=128)
def _with_gradients(observable: Function, relative: tuple[bool, ...], n: int, read: int) -> Function:
    """Each value and its gradient; those after the first `read` describe the noise, and need none."""
    with graphs:
        values, zero = _in_logarithms(observable, observable.outputs, relative), observable.t.graph.zero
        rows = calculus.sparse_jacobian(values[:read], observable.y) + [{}] * (len(values) - read)
    pairs = zip(values, rows, strict=True)
    return observable._replace(
        outputs=tuple(x for value, row in pairs for x in (value, *(row.get(j, zero) for j in range(n))))
    )


def _check(grid: Grid, agenda: Agenda, spots: Spots, field: Function, observable: Function) -> None:
    (count, read), d, nodes = agenda.rows.shape, len(field.y), len(grid.times)
    places = [*spots, agenda.rows, agenda.values, agenda.variances, agenda.doses[:, 1:], agenda.shifts[:, 1]]
    spread, memory = agenda.kinds[:, SPREAD], agenda.kinds[:, MEMORY]
    check_sizes(
        grid,
        np.empty(0, np.int64),
        {
            "the field": len(field.outputs) == d == len(agenda.start) == len(agenda.noise) > 0
            and len(agenda.relative) == d
            and len(field.parameters) == len(spots.field),
            "the observable": len(observable.y) == d and read <= len(observable.outputs),
            "the observations": agenda.values.shape == agenda.variances.shape == (count,)
            and agenda.kinds.shape == (count, SPREAD + 1)
            and agenda.first.shape == (nodes + 1,)
            and agenda.marked.shape == (nodes,)
            and 0 <= agenda.first.min() <= agenda.first.max() <= count,
            "the columns": ((spread == 0) | ((spread > 0) & (spread + read < len(observable.outputs)))).all()
            and ((memory >= 0) & (memory < d + len(agenda.changes))).all()
            and ((agenda.changes >= 0) & (agenda.changes < len(observable.outputs))).all(),
            "the doses": agenda.doses.shape[1] == 1 + d and agenda.shifts.shape[1] == 2,
            "the places": all(((x >= 0) & (x < len(agenda.slots))).all() for x in places),
        },
    )


class KalmanRunner:
    """`written` is the field before it was continued beyond its edges. `width` is that of a dual."""

    def __init__(
        self,
        grid: Grid,
        agenda: Agenda,
        spots: Spots,
        functions: tuple[Function, Function, Function | None],
        width: int,
    ) -> None:
        field, written, observable = functions
        observable = observable or field._replace(parameters=(), outputs=field.y)
        _check(grid, agenda, spots, field, observable)
        if len(observable.parameters) != len(spots.observable) or width % LANES:
            raise ValueError("the kernels were not run, since the observable does not suit the problem")
        n, relative = len(field.y) + len(agenda.changes), tuple(map(bool, agenda.relative))
        seeing = _with_gradients(observable, relative, n, agenda.rows.shape[1])
        self._n, self._width, self._counts, self._kernel = n, width, np.zeros(1, np.int64), Repeated(sweep)
        self._task = Filter(
            linearised(_with_slopes(field, relative, n), spots.field, agenda.slots, False)[0],
            linearised(seeing, spots.observable, agenda.slots, False)[0],
            routine_of(pace_tape(written), forward=True),
            agenda,
            self._trail(0),
            duals=np.zeros((PLACES, n * (n + 2), width)),
            plain=np.zeros((PLACES, n * (n + 2), LANES)),
            seen=np.zeros((len(seeing.outputs), width)),
            scales=np.zeros((4, n)),
        )
        self._rows = int(agenda.slots.max()) + 1

    def _trail(self, nodes: int) -> Trail:
        return Trail(*(np.zeros((nodes, *[self._n] * axes)) for axes in (1, 2, 2, 1, 2)))

    def sweep(self, flat: Floats, tangents: Floats, control: Control) -> tuple[Floats, int]:
        """The prediction errors and their variances as duals, (M, 2, width), and the number of steps."""
        return self._run(self._task, flat, tangents, control)

    def track(self, flat: Floats, control: Control) -> Trail:
        task = self._task._replace(trail=self._trail(len(self._task.agenda.times)))
        try:
            self._run(task, flat, np.zeros((self._rows, self._width)), control)
        except SweepError:
            task.trail.mean.fill(np.nan)
        return task.trail

    def _run(self, task: Filter, flat: Floats, tangents: Floats, control: Control) -> tuple[Floats, int]:
        agenda = task.agenda
        if tangents.shape != (self._rows, self._width) or flat.shape != agenda.slots.shape:
            raise ValueError("the kernels were not run, since the tangents do not suit the problem")
        task.scales[0, : len(agenda.start)] = control.sizes
        most = int(control.most) // _STEP_COST + 8 * len(agenda.times)
        limits = float(control.tolerance), float(control.floor), float(control.seed), most
        out = np.zeros((len(agenda.values), 2, self._width))
        if code := self._kernel(task, flat, tangents, limits, self._counts, out):
            raise SweepError(REASONS[arrival := get_args(Arrival)[code]], arrival)
        return out, _STEP_COST * int(self._counts[0])
