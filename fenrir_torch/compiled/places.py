"""A problem's tensors as one flat vector, and where each member of its batch finds its numbers there."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from fenrir_torch.compiled.tracing.program import Traced
from fenrir_torch.problem import Impulses, Observations, Problem
from fenrir_torch.support.arrays import Floats, Indices

CONSTANTS = np.array([0.0, 1.0])  # they follow the flat vector, for rows that no tensor holds
_NOTHING = torch.empty(0, dtype=torch.float64, device="cpu")
NO_INDICES = np.empty(0, np.int64)


class Tensors(NamedTuple):
    """With the traced inputs, all that a problem's value depends on. What it lacks is empty."""

    diffusion: Tensor
    rows: Tensor
    values: Tensor
    variances: Tensor
    y0: Tensor
    doses: Tensor


COUNT = len(Tensors._fields)


def tensors_of(problem: Problem) -> list[Tensor]:
    """In the order of the flat vector: `Tensors`, and then the inputs of the field and of the observable."""
    _, values, variances, rows = problem.observations or (None, _NOTHING, _NOTHING, None)
    doses = problem.doses.amounts if problem.doses else _NOTHING
    own = Tensors(problem.diffusion, _NOTHING if rows is None else rows, values, variances, problem.y0, doses)
    field, observable = traced_of(problem)
    return [*own, *field.inputs, *(observable.inputs if observable else ())]


def with_tensors(problem: Problem, tensors: Sequence[Tensor]) -> Problem:
    """The same problem, from stand-ins for its tensors."""
    own, inputs = Tensors(*tensors[:COUNT]), tensors[COUNT:]
    (field, observable), seen = traced_of(problem), problem.observations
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


def traced_of(problem: Problem) -> tuple[Traced, Traced | None]:
    assert isinstance(problem.field, Traced) and isinstance(problem.observable, Traced | None)
    return problem.field, problem.observable


class Spots(NamedTuple):
    """One member's indices into the flat vector, with the `CONSTANTS` after it."""

    diffusion: Indices  # (d,)
    rows: Indices  # (M, width)
    values: Indices  # (M,)
    variances: Indices
    field: Indices  # its parameters
    observable: Indices
    y0: Indices
    doses: Indices  # (given, d)


class Places:
    """With `reads`, each column reads that one state, and its row is only the weight."""

    def __init__(self, problem: Problem, reads: Indices | None = None) -> None:
        tensors, d, (field, observable) = tensors_of(problem), problem.y0.shape[-1], traced_of(problem)
        self.ends = list(accumulate((x.numel() for x in tensors), initial=0))  # of the tensors
        self._inputs = self.ends[COUNT], self.ends[COUNT + len(field.inputs)]
        self._members = [own.translation.members if own else () for own in (field, observable)]
        places = [np.arange(*self.ends[i : i + 2]).reshape(tensors[i].shape) for i in range(COUNT)]
        batches = [x.shape[:-own] for x, own in zip(places, (1, 3, 2, 2, 1, 2), strict=True)]
        self.shape: tuple[int, ...] = np.broadcast_shapes(*batches) if any(batches) else ()
        if 0 in self.shape:
            raise ValueError(f"the batch, of shape {self.shape}, is empty")
        # Where the first member's numbers are; and for each member, which it is in each tensor's own batch.
        first = [x[(0,) * len(batch)] if batch else x for x, batch in zip(places, batches, strict=True)]
        self._strides, self._numbers = [x.size for x in first], [[0] * COUNT]
        if self.shape:
            numbered = (np.broadcast_to(np.arange(math.prod(b)).reshape(b), self.shape) for b in batches)
            self._numbers = np.stack([x.ravel() for x in numbered], -1).tolist()
        self.programs = [numbers[Tensors._fields.index("y0")] for numbers in self._numbers]  # which it runs

        diffusion, rows, values, variances, y0, doses = first
        self.observed, self.reads = NO_INDICES, NO_INDICES
        cells = [np.empty((0, d if reads is None else 1), np.int64), NO_INDICES, NO_INDICES]
        if (seen := problem.observations) is not None:
            order, columns = seen.in_order(), np.arange(values.shape[1])
            if seen.rows is None:
                rows = self.ends[-1] + (columns[:, None] == (columns if reads is None else columns[:, None]))
            elif reads is not None:
                rows = rows[columns, reads, None]
            self.observed = np.repeat(seen.nodes[order], len(columns))
            self.reads = NO_INDICES if reads is None else np.tile(reads, len(order))
            rows = (rows + 0 * values[..., None])[order].reshape(len(self.observed), rows.shape[-1])
            cells = [rows, values[order].ravel(), (variances + 0 * values)[order].ravel()]
        self.width = cells[0].shape[1]
        given = NO_INDICES if problem.doses is None else np.flatnonzero(problem.doses.restarts > 0)
        self.dosed = NO_INDICES if problem.doses is None else problem.doses.restarts[given]  # the restarts
        self._first = [diffusion + np.zeros(d, np.int64), *cells, y0, doses[given].reshape(len(given), d)]

    def of(self, member: int) -> Spots:
        shifts = zip(self._first, self._numbers[member], self._strides, strict=True)
        diffusion, rows, values, variances, y0, doses = (
            x + k * stride if k else x for x, k, stride in shifts
        )
        field, observable = (
            members[self.programs[member]].parameters + start if members else NO_INDICES
            for members, start in zip(self._members, self._inputs, strict=True)
        )
        return Spots(diffusion, rows, values, variances, field, observable, y0, doses)

    def completed(self, flat: Floats) -> Floats:
        if flat.shape != (self.ends[-1],):
            raise ValueError(f"this plan takes {self.ends[-1]} numbers, got shape {flat.shape}")
        return np.concatenate([flat, CONSTANTS])
