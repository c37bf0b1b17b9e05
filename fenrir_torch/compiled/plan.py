"""Plans: the one way into the kernels.

A plan is made from the form of a `Problem`: its tapes, its grid and the shapes of its tensors. The numbers
come in each call, as one flat vector. Broadcasting, sorting the data and picking a batch's member are all
one index into that vector, and the gradient goes back along the same index.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from functools import partial
from itertools import accumulate, pairwise
from typing import TypeVar

import numpy as np
from torch import Tensor

from fenrir_torch.compiled.blocks.runner import BlockRunner
from fenrir_torch.compiled.dense.runner import DenseRunner
from fenrir_torch.compiled.layout import padded
from fenrir_torch.compiled.limit.lanes import lanes_for
from fenrir_torch.compiled.limit.runner import Course, LimitRunner
from fenrir_torch.compiled.places import CONSTANTS, COUNT, NO_INDICES, Places, tensors_of, traced_of
from fenrir_torch.compiled.runner import Outline, Runner
from fenrir_torch.compiled.threads import borrowed, share
from fenrir_torch.compiled.tracing.program import Derivatives, flattened
from fenrir_torch.problem import Problem, Solution
from fenrir_torch.problem.costs import sweep_work
from fenrir_torch.problem.limit import Control, Flight, Matrix, Squares
from fenrir_torch.problem.structure import COUPLED_DATA, COUPLED_FIELD, has_blocks, require_room
from fenrir_torch.support.arrays import Floats, Indices

T = TypeVar("T")
_FEW = 64  # variables, for which a dense Jacobian is always the faster


def _reads(problem: Problem) -> Indices | None:
    """If the covariance stays in blocks, the state that each column reads."""
    d, seen = problem.y0.shape[-1], problem.observations
    if not has_blocks(problem.linearization, d, len(problem.grid.restarts) > 1) or problem.observable:
        return None
    if seen is None or seen.rows is None:
        return NO_INDICES if seen is None else np.arange(seen.values.shape[-1])
    if seen.rows.ndim > 2 or seen.rows.requires_grad or (seen.rows.count_nonzero(-1) > 1).any():
        return None
    return seen.rows.abs().argmax(-1).numpy()


class Plan:
    """It serves every problem of the same form, from any number of threads."""

    def __init__(self, problem: Problem) -> None:
        d, grid, kind = problem.y0.shape[-1], problem.grid, problem.linearization
        (field, observable), reads = traced_of(problem), _reads(problem)
        if reads is None:
            require_room(d, problem.order, COUPLED_DATA if has_blocks(kind, d) else COUPLED_FIELD)
        wanted = Derivatives(
            problem.order, kind != "ek0", len(grid.restarts) > 1, kind == "diagonal", reads is not None
        )
        self._fields = field.translation.programs(wanted)
        self._observables = observable and observable.translation.programs(Derivatives(jacobian=True))
        self._per_unit, self._idle = problem.per_unit, dict[tuple[int, int], list[Runner]]()
        places = self._places = Places(problem, reads)
        self.shape, self.ends = places.shape, places.ends
        self._outline = Outline(d, wanted, problem.sweep, grid, places.observed, places.width, places.reads)
        self._dosed = (d * places.dosed[:, None] + np.arange(d)).ravel()  # where doses go among the jumps
        # For each member: where its `Inputs` are, up to y0, and where its doses are.
        spots = map(places.of, range(len(places.programs)))
        self._indices = [(np.concatenate(own[:-1], None), own.doses.ravel()) for own in spots]

    @np.errstate(all="ignore")
    def _each(self, flat: Floats, method: Callable[[Runner], T]) -> list[T]:
        """A method of `Runner` for each member."""
        flat, results = self._places.completed(flat), dict[int, T]()
        if not self.shape:
            return [self._run(0, flat, method)]

        @np.errstate(all="ignore")
        def work(members: Iterator[int]) -> None:
            results.update((k, self._run(k, flat, method)) for k in members)

        share(work, len(self._indices), len(self._outline.grid.times))
        return [results[k] for k in range(len(results))]

    def _run(self, member: int, flat: Floats, method: Callable[[Runner], T]) -> T:
        (index, doses), own = self._indices[member], self._places.programs[member]
        field, observable = self._fields[own], self._observables[own] if self._observables else None
        # Fresh memory costs a page fault every few steps, so runners are used again.
        idle = self._idle.setdefault((id(field.field), id(observable and observable.field)), [])
        try:
            runner = idle.pop()
        except IndexError:
            runner = (BlockRunner if self._outline.derivatives.blocks else DenseRunner)(
                self._outline, field, observable
            )
        runner.vector[: len(index)] = flat[index]
        runner.numbers.diffusion[:] *= self._per_unit
        if doses.size:
            runner.vector[len(index) :] = 0.0
            np.add.at(runner.numbers.jumps.ravel(), self._dosed, flat[doses])
        result = method(runner)
        idle.append(runner)
        return result

    @property
    def room(self) -> int:
        """About how many bytes it holds now."""
        runners = sum(runner.doubles for idle in list(self._idle.values()) for runner in list(idle))
        return 8 * (runners + len(self._indices) * len(self._indices[0][0]))

    def value(self, flat: Floats) -> Floats:
        """In the shape of the batch; inf where the filter broke down."""
        return np.array(self._each(flat, Runner.value)).reshape(self.shape)

    def value_and_adjoints(self, flat: Floats) -> tuple[Floats, Sequence[Floats]]:
        values, adjoints = zip(*self._each(flat, Runner.value_and_gradient), strict=True)
        return np.array(values).reshape(self.shape), adjoints

    @np.errstate(all="ignore")
    def gradient(self, adjoints: Sequence[Floats], weights: Iterable[float]) -> Floats:
        """That of the weighted sum of the members' values, by the flat vector."""
        total, d = np.zeros(self.ends[-1] + len(CONSTANTS)), self._outline.states
        for (index, doses), own, weight in zip(self._indices, adjoints, weights, strict=False):
            if weight != 0:  # a member that is left out must not pass on its NaN
                own = weight * own
                own[:d] *= self._per_unit
                np.add.at(total, index, own[: len(index)])
                if doses.size:
                    np.add.at(total, doses, own[len(index) - d + self._dosed])
        return total[: self.ends[-1]]

    def slope_in_diffusion(self, adjoints: Sequence[Floats], direction: Floats) -> float:
        """That of the members' sum, if each one's κ moves in this direction."""
        return self._per_unit * float(sum([own[: len(direction)] @ direction for own in adjoints]))

    def posterior(self, flat: Floats, nodes: Indices) -> tuple[Floats, Floats]:
        """The states' mean and standard deviation."""
        moments = np.array([x[:, nodes] for x in self._each(flat, Runner.posterior)])
        mean, variance = (moments[:, i].reshape(*self.shape, *moments.shape[2:]) for i in range(2))
        return mean, np.sqrt(np.maximum(variance, 0))

    def solve(self, flat: Floats) -> Solution:
        parts = zip(*(own[:4] for own in self._each(flat, Runner.solve)), strict=True)
        return Solution(*(np.array(part).reshape((*self.shape, *part[0].shape)) for part in parts))


def form_of(problem: Problem, tensors: Sequence[Tensor]) -> Hashable:
    """Equal for the problems on one grid that one plan serves."""
    (field, observable), seen, reads = traced_of(problem), problem.observations, _reads(problem)
    return (
        field.translation,
        observable and observable.translation,
        problem.order,
        problem.linearization,
        problem.sweep,
        seen and seen.nodes.tobytes(),
        problem.doses and problem.doses.restarts.tobytes(),
        None if reads is None else reads.tobytes(),
        *(x.shape for x in tensors[:COUNT]),
    )


class LimitPlan:
    """The same for the limit sweep, which carries derivatives forward instead of going back.

    Args:
        problem: on any grid that has its observations and restarts; the other nodes mean nothing.
        moving: for each derivative of the flat vector that may not be zero, its entry and its variable.
        count: of the variables.
    """

    def __init__(
        self, problem: Problem, moving: tuple[Indices, Indices] = (NO_INDICES, NO_INDICES), count: int = 0
    ) -> None:
        places, (entries, variables) = Places(problem), moving
        self._places, self._count, self.shape = places, count, places.shape
        ends, spots = places.ends, [places.of(k) for k in range(len(places.programs))]
        matters = np.isin(entries, np.concatenate([x for own in spots for x in own[1:]], None))  # κ does not
        lanes = lanes_for(spots, entries, variables, count)
        self._held, width = lanes.held.clip(min=0), lanes.held.shape[1]  # an idle lane carries zeros
        self._carried, self._sizes = np.zeros(count, bool), (problem.y0.shape[-1], lanes.carried)
        self._carried[np.setdiff1d(lanes.held[:, : lanes.carried], -1)] = True
        self._sparse = count > max(_FEW, 4 * width)
        moved, rows = np.unique(entries[matters], return_inverse=True)
        slots = np.zeros(ends[-1] + len(CONSTANTS), np.int64)
        slots[moved] = 1 + np.arange(len(moved))
        self._table, self._kept = (1 + len(moved), padded(1 + width)), np.flatnonzero(matters)
        self._cells = (1 + rows) * self._table[1] + 1 + lanes.of[variables[matters]]
        (field, observable), flat = traced_of(problem), flattened(tensors_of(problem))
        known = ~np.isnan([flat[own.values] for own in spots])  # (members, M)
        # Without derivatives to carry, the Jacobian only steers the steps, and its diagonal may do.
        diagonal = not count and has_blocks(problem.linearization, problem.y0.shape[-1])
        self._members = []
        for own, number, seen, held in zip(spots, places.programs, known, self._held, strict=True):
            columns = np.arange(width) if self._sparse else held
            own = own._replace(rows=own.rows[seen], values=own.values[seen], variances=own.variances[seen])
            seeing = observable.translation.members[number].function if observable else None
            course = Course(
                problem.grid,
                places.observed[seen],
                places.dosed,
                own,
                slots,
                columns,
                lanes.carried,
                problem.endless,
            )
            written = (field.translation.written or field.translation).members[number].function
            make = partial(LimitRunner, course, written, field.translation.sided, seeing, diagonal)
            self._members.append((make, list[LimitRunner]()))
        self._ends = list(accumulate(known.sum(1).tolist(), initial=0))
        self._rows = np.where(known, known.cumsum().reshape(known.shape) - 1, -1)
        self._rows = self._rows.reshape(*self.shape, -1)

    def squares(self, flat: Floats, slopes: Floats, reach: Floats, control: Control) -> Squares:
        """`slopes` are the moving derivatives; `reach` has a change of each variable that is of its size."""
        flat, tangents, steps = self._places.completed(flat), np.zeros(self._table), 0
        tangents.ravel()[self._cells] = slopes[self._kept]
        half = 1 + (self._held.shape[1] if self._sparse else self._count)
        table = np.zeros((self._ends[-1], 2 * half))
        for member, (start, stop) in enumerate(pairwise(self._ends)):
            with borrowed(*self._members[member]) as runner:
                own = reach[self._held[member]]
                steps = max(steps, runner.sweep(flat, tangents, own, control, table[start:stop]))
        derivatives = self._spread(table[:, 1:half]), self._spread(table[:, half + 1 :])
        work = len(self._members) * sweep_work(steps, *self._sizes)
        return Squares(
            table[:, 0],
            table[:, half],
            *derivatives,
            steps,
            places=self._rows,
            carried=self._carried,
            work=work,
        )

    def _spread(self, derivatives: Floats) -> Matrix:
        """With a column for each variable."""
        if not self._sparse:
            return derivatives
        from scipy.sparse import csr_array

        used, held = derivatives != 0, np.repeat(self._held, np.diff(self._ends), 0)
        starts = np.append(0, np.count_nonzero(used, 1).cumsum())
        return csr_array((derivatives[used], held[used], starts), (len(held), self._count))

    def flights(self, flat: Floats, control: Control) -> Iterator[Flight]:
        """The ODE alone, for each member."""
        for make, _ in self._members:
            yield make().fly(self._places.completed(flat), control)
