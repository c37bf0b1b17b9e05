"""`Plan`: the one way into the kernels.

A plan is made from the form of a `Problem`: its tapes, its grid and the shapes of its tensors. The numbers
come in each call, as one flat vector. Broadcasting, sorting the data and picking a batch's member are all
one index into that vector, and the gradient goes back along the same index.
"""

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import replace
from itertools import accumulate, pairwise
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from fenrir_torch.compiled.blocks.runner import BlockRunner
from fenrir_torch.compiled.dense.runner import DenseRunner
from fenrir_torch.compiled.runner import Outline, Runner
from fenrir_torch.compiled.threads import share
from fenrir_torch.compiled.tracing.program import Derivatives, Program, Traced
from fenrir_torch.problem import Impulses, Observations, Problem, Solution
from fenrir_torch.problem.structure import COUPLED_DATA, COUPLED_FIELD, has_blocks, require_room
from fenrir_torch.support.arrays import Floats, Indices

T = TypeVar("T")

_CONSTANTS = np.array([0.0, 1.0])  # they follow the flat vector, for rows that no tensor holds
_NOTHING = torch.empty(0, dtype=torch.float64, device="cpu")
_NO_INDICES = np.empty(0, np.int64)


class Tensors(NamedTuple):
    """With the traced inputs, all that a problem's value depends on. What it lacks is empty."""

    diffusion: Tensor
    rows: Tensor
    values: Tensor
    variances: Tensor
    y0: Tensor
    doses: Tensor


_COUNT, _Y0 = len(Tensors._fields), Tensors._fields.index("y0")


def tensors_of(problem: Problem) -> list[Tensor]:
    """In the order of the flat vector: `Tensors`, and then the inputs of the field and of the observable."""
    _, values, variances, rows = problem.observations or (None, _NOTHING, _NOTHING, None)
    doses = problem.doses.amounts if problem.doses else _NOTHING
    own = Tensors(problem.diffusion, _NOTHING if rows is None else rows, values, variances, problem.y0, doses)
    field, observable = _traced(problem)
    return [*own, *field.inputs, *(observable.inputs if observable else ())]


def with_tensors(problem: Problem, tensors: Sequence[Tensor]) -> Problem:
    """The same problem, from stand-ins for its tensors."""
    own, inputs = Tensors(*tensors[:_COUNT]), tensors[_COUNT:]
    (field, observable), seen = _traced(problem), problem.observations
    return replace(
        problem,
        field=replace(field, inputs=inputs[: len(field.inputs)]),
        observable=observable and replace(observable, inputs=inputs[len(field.inputs) :]),
        y0=own.y0,
        diffusion=own.diffusion,
        doses=problem.doses and Impulses(problem.doses.restarts, own.doses),
        observations=seen
        and Observations(seen.nodes, own.values, own.variances, None if seen.rows is None else own.rows),
    )


def _traced(problem: Problem) -> tuple[Traced, Traced | None]:
    assert isinstance(problem.field, Traced) and isinstance(problem.observable, Traced | None)
    return problem.field, problem.observable


def _reads(problem: Problem) -> Indices | None:
    """If the covariance stays in blocks, the state that each column reads."""
    d, seen = problem.y0.shape[-1], problem.observations
    if not has_blocks(problem.linearization, d, len(problem.grid.restarts) > 1) or problem.observable:
        return None
    if seen is None or seen.rows is None:
        return _NO_INDICES if seen is None else np.arange(seen.values.shape[-1])
    if seen.rows.ndim > 2 or seen.rows.requires_grad or (seen.rows.count_nonzero(-1) > 1).any():
        return None
    return seen.rows.abs().argmax(-1).numpy()


class Plan:
    """It serves every problem of the same form, from any number of threads."""

    def __init__(self, problem: Problem) -> None:
        tensors, d, grid, kind = (
            tensors_of(problem),
            problem.y0.shape[-1],
            problem.grid,
            problem.linearization,
        )
        (field, observable), reads = _traced(problem), _reads(problem)
        if reads is None:
            require_room(d, problem.order, COUPLED_DATA if has_blocks(kind, d) else COUPLED_FIELD)
        wanted = Derivatives(
            problem.order, kind != "ek0", len(grid.restarts) > 1, kind == "diagonal", reads is not None
        )
        self._fields = field.translation.programs(wanted)
        self._observables = observable and observable.translation.programs(Derivatives(jacobian=True))
        self._per_unit, self._idle = problem.per_unit, dict[tuple[int, int], list[Runner]]()
        self.ends = list(accumulate((x.numel() for x in tensors), initial=0))  # of the tensors, in the vector
        self._inputs = self.ends[_COUNT], self.ends[_COUNT + len(field.inputs)]

        # Where the first member's numbers are, and how much further on each member's are in each tensor.
        places = [
            np.arange(a, b).reshape(x.shape)
            for (a, b), x in zip(pairwise(self.ends), tensors[:_COUNT], strict=False)
        ]
        batches = [x.shape[:-own] for x, own in zip(places, (1, 3, 2, 2, 1, 2), strict=True)]
        self.shape: tuple[int, ...] = np.broadcast_shapes(*batches) if any(batches) else ()
        if 0 in self.shape:
            raise ValueError(f"the batch, of shape {self.shape}, is empty")
        diffusion, rows, values, variances, y0, doses = (
            x[(0,) * len(batch)] if batch else x for x, batch in zip(places, batches, strict=True)
        )
        self._members = [[0] * len(batches)]
        if self.shape:
            numbered = (np.broadcast_to(np.arange(math.prod(b)).reshape(b), self.shape) for b in batches)
            self._members = np.stack([x.ravel() for x in numbered], -1).tolist()
        self._strides = [x.size for x in (diffusion, rows, values, variances, y0, doses)]

        observed, cells, width = _NO_INDICES, [_NO_INDICES] * 3, d if reads is None else 1
        if (seen := problem.observations) is not None:
            order, columns = seen.in_order(), np.arange(values.shape[1])
            if seen.rows is None:
                rows = self.ends[-1] + (columns[:, None] == (columns if reads is None else columns[:, None]))
            elif reads is not None:
                rows = rows[columns, reads, None]
            observed, width = np.repeat(seen.nodes[order], len(columns)), rows.shape[-1]
            cells = [(rows + 0 * values[..., None])[order], values[order], (variances + 0 * values)[order]]
            reads = None if reads is None else np.tile(reads, len(order))
        self._first = [diffusion + np.zeros(d, np.int64), *cells, y0]
        self._outline = Outline(
            d, wanted, problem.sweep, grid, observed, width, _NO_INDICES if reads is None else reads
        )
        self._doses, self._dosed = doses, _NO_INDICES  # where they are, and where they go among the jumps
        if problem.doses is not None:
            given = problem.doses.restarts > 0
            self._doses = doses[given].ravel()
            self._dosed = (d * problem.doses.restarts[given, None] + np.arange(d)).ravel()
        self._alone = None if self.shape else self._index(self._members[0])

    def _programs(self, member: list[int]) -> tuple[Program, Program | None]:
        own = member[_Y0]
        return self._fields[own], self._observables[own] if self._observables else None

    def _index(self, member: list[int]) -> tuple[Indices, Indices]:
        """Where a member's `Inputs` are in the flat vector, up to y0; and where its doses are."""
        field, observable = self._programs(member)
        *parts, y0, doses = (
            x + place * stride if place else x
            for x, place, stride in zip([*self._first, self._doses], member, self._strides, strict=True)
        )
        seen = observable.parameters + self._inputs[1] if observable else _NO_INDICES
        return np.concatenate([*parts, field.parameters + self._inputs[0], seen, y0], None), doses

    def _each(self, flat: Floats, method: Callable[[Runner], T]) -> list[T]:
        """A method of `Runner` for each member."""
        if flat.shape != (self.ends[-1],):
            raise ValueError(f"this plan takes {self.ends[-1]} numbers, got shape {flat.shape}")
        flat = np.concatenate([flat, _CONSTANTS])
        if not self.shape:
            return [self._run(0, flat, method)]
        results = dict[int, T]()
        share(
            lambda numbers: results.update((k, self._run(k, flat, method)) for k in numbers),
            len(self._members),
            len(self._outline.grid.times),
        )
        return [results[k] for k in range(len(self._members))]

    @np.errstate(all="ignore")
    def _run(self, number: int, flat: Floats, method: Callable[[Runner], T]) -> T:
        member = self._members[number]
        (index, doses), (field, observable) = self._alone or self._index(member), self._programs(member)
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
        return 8 * sum(runner.doubles for idle in list(self._idle.values()) for runner in list(idle))

    def value(self, flat: Floats) -> Floats:
        """In the shape of the batch; inf where the filter broke down."""
        return np.array(self._each(flat, Runner.value)).reshape(self.shape)

    def value_and_adjoints(self, flat: Floats) -> tuple[Floats, Sequence[Floats]]:
        values, adjoints = zip(*self._each(flat, Runner.value_and_gradient), strict=True)
        return np.array(values).reshape(self.shape), adjoints

    @np.errstate(all="ignore")
    def gradient(self, adjoints: Sequence[Floats], weights: Iterable[float]) -> Floats:
        """That of the weighted sum of the members' values, by the flat vector."""
        total, d = np.zeros(self.ends[-1] + len(_CONSTANTS)), self._outline.states
        for member, own, weight in zip(self._members, adjoints, weights, strict=False):
            if weight != 0:  # a member that is left out must not pass on its NaN
                (index, doses), own = self._alone or self._index(member), weight * own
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
        parts = zip(*self._each(flat, Runner.solve), strict=True)
        return Solution(*(np.array(part).reshape((*self.shape, *part[0].shape)) for part in parts))


def form_of(problem: Problem, tensors: Sequence[Tensor]) -> Hashable:
    """Equal for the problems that one plan serves."""
    (field, observable), seen, reads = _traced(problem), problem.observations, _reads(problem)
    return (
        field.translation,
        observable and observable.translation,
        problem.grid,
        problem.order,
        problem.linearization,
        problem.sweep,
        seen and seen.nodes.tobytes(),
        problem.doses and problem.doses.restarts.tobytes(),
        None if reads is None else reads.tobytes(),
        *(x.shape for x in tensors[:_COUNT]),
    )
