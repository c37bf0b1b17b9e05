"""One member of a batch through the kernels, in NumPy.

The kernels trust every size. So a runner makes each array that they see itself, from one checked `Outline`,
and from then on only numbers come in.

A backward pass needs the forward pass's record. Long grids are cut into segments: the forward pass
keeps the state at the start of each, and the backward pass runs each forward again.
"""

import math
from abc import ABC, abstractmethod
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from fenrir_torch.compiled.handover import check_sizes, routine_of
from fenrir_torch.compiled.layout import Bars, Data, Model, Nodes, Span, padded
from fenrir_torch.compiled.simd import TERMS
from fenrir_torch.compiled.tracing.program import Derivatives, Program
from fenrir_torch.problem import Grid, Solution, Sweep
from fenrir_torch.support.arrays import Floats, Indices

RECORD_DOUBLES = 2**22  # a segment's record takes 32 MB, unless its checkpoints would then take more


class Outline(NamedTuple):
    """All that decides the sizes of a sweep, apart from the programs."""

    states: int
    derivatives: Derivatives
    sweep: Sweep
    grid: Grid
    observed: Indices  # (M,), the sorted nodes of the scalar observations
    width: int  # of their rows
    reads: Indices  # (M,) for the block kernels, and else empty


class Inputs(NamedTuple):
    """What a sweep depends on, as consecutive views of one vector. Its gradient has the same form."""

    diffusion: Floats  # (d,), in the grid's time unit
    rows: Floats
    values: Floats
    variances: Floats
    field: Floats  # its parameters
    observable: Floats
    jumps: Floats  # (R, d), the first being y0


def _check(outline: Outline, field: Program, observable: Program | None) -> None:
    d, (order, jacobian, restarts, _, blocks), _, grid, observed, width, reads = outline
    across = 1 if blocks else d
    check_sizes(
        grid,
        observed,
        {
            "the order": 0 < order < TERMS,
            "the field's tape": len(field.function.y) == d > 0
            and len(field.field.outputs) == d + jacobian * d * across,
            "the Taylor tape": len(field.taylor.outputs) == d * (order + 1) * (1 + restarts * across)
            and (restarts or len(grid.restarts) == 1),
            "the observations' rows": width == across
            if observable is None
            else not blocks
            and len(observable.function.y) == d
            and len(observable.field.outputs) == width * (1 + d) > 0,
            "the states that are read": not blocks
            or (reads.shape == observed.shape and ((reads >= 0) & (reads < d)).all()),
        },
    )


class Runner(ABC):
    """Fill `vector`, through which `numbers` change, and call a method. One thread uses it at a time."""

    doubles: int  # about what it holds, once it has given a gradient

    def __init__(self, outline: Outline, field: Program, observable: Program | None) -> None:
        _check(outline, field, observable)
        d, grid, count = outline.states, outline.grid, len(outline.observed)
        shapes = [(d,), (count, outline.width), (count,), (count,), field.parameters.shape]
        shapes += [observable.parameters.shape if observable else (0,), (len(grid.restarts), d)]
        ends = list(accumulate(map(math.prod, shapes), initial=0))
        self.vector, self._gradient = np.zeros((2, ends[-1]))
        self.numbers, self._by = (
            Inputs(*(x[a:b].reshape(shape) for (a, b), shape in zip(pairwise(ends), shapes, strict=True)))
            for x in (self.vector, self._gradient)
        )
        seeing = routine_of(observable.field if observable else None, True, True)
        routines = routine_of(field.field, True, True), routine_of(field.taylor), seeing
        flags = outline.derivatives.jacobian, outline.sweep == "fenrir", outline.sweep == "joint"
        # The block kernels read whole vectors of κ, so it is padded.
        self.model = Model(*routines, np.ones(padded(d)), self.numbers.jumps, *flags)
        self.data = Data(*self.numbers[1:4], outline.reads)
        self.bars = Bars(np.zeros(padded(d)), self._by.jumps, Data(*self._by[1:4], outline.reads))
        first = np.searchsorted(outline.observed, np.arange(len(grid.times) + 1))
        arrays = grid.times, grid.enforced, grid.weights, grid.nudges, grid.restart_numbers(), first
        self.nodes, self.states = Nodes(*arrays, grid.unit), d
        self._parameters = [slice(1 + d, 1 + d + len(x)) for x in self.numbers[4:6]]

    @abstractmethod
    def _forward(self) -> float:
        """The objective, with no record."""

    @abstractmethod
    def _recorded(self) -> float:
        """The objective, with what `_adjoint` or `_smooth` then needs."""

    @abstractmethod
    def _adjoint(self) -> None:
        """Add to `bars` and to the routines' adjoints."""

    @abstractmethod
    def _smooth(self, moments: Floats) -> None: ...

    @abstractmethod
    def _trace(self, parts: Floats, residuals: Floats) -> None:
        """Fill in y before and after each node's update, the ODE rows' variances and their residuals."""

    def value(self) -> float:
        self._load()
        return self._possible(self._forward())

    def value_and_gradient(self) -> tuple[float, Floats]:
        """The gradient by `vector` is NaN unless the value is finite."""
        self._load()
        if (nll := self._possible(self._recorded())) == math.inf:
            return nll, np.full(len(self.vector), np.nan)
        (field, taylor, observable), (own, seen) = self.model[:3], self._parameters
        for adjoints in (self._gradient, self.bars.diffusion, field.bars, taylor.bars, observable.bars):
            adjoints.fill(0.0)
        self._adjoint()
        self._by.diffusion[:] = self.bars.diffusion[: self.states]
        self._by.field[:], self._by.observable[:] = field.bars[own] + taylor.bars[own], observable.bars[seen]
        return nll, self._gradient.copy()

    def posterior(self) -> Floats:
        """Mean and variance of the states at every node: (2, N + 1, d)."""
        self._load()
        moments = np.full((2, len(self.nodes.times), padded(self.states)), np.nan)
        if not math.isnan(self._recorded()):
            self._smooth(moments)
        return moments[..., : self.states]

    def solve(self) -> Solution:
        """The ODE alone, for a sweep with a single filter."""
        self._load()
        self.numbers.variances.fill(np.inf)
        nodes, residuals = self.nodes, np.full(len(self.data.values), np.nan)
        points, mean, s, e = parts = np.full((4, len(nodes.times), self.states), np.nan)
        self._trace(parts, residuals)
        broken = np.flatnonzero(nodes.enforced & ~(s > 0).all(1))
        if len(broken):
            mean[broken[0] :] = e[broken[0] :] = residuals[nodes.first[broken[0]] :] = np.nan
        corrections = mean - points
        corrections[nodes.restart >= 0] -= self.numbers.jumps
        corrections[~nodes.enforced] = 0.0
        misfit = (e * e / s)[nodes.enforced].sum() / max(1, self.states * nodes.enforced.sum())
        return Solution(mean, corrections, misfit, np.where(np.isnan(self.data.values), np.nan, residuals))

    def _longest(self, spans: list[Span]) -> tuple[int, int]:
        """The most nodes and observations in any span, for which a record needs room."""
        first = self.nodes.first
        return max(b - a for a, b in spans), max(1, *(int(first[b] - first[a]) for a, b in spans))

    def _load(self) -> None:
        model, numbers, (own, seen) = self.model, self.numbers, self._parameters
        model.diffusion[: self.states] = numbers.diffusion
        model.field.registers[own] = model.taylor.registers[own] = numbers.field
        model.observable.registers[seen] = numbers.observable

    def _possible(self, nll: float) -> float:
        """inf also for a value that not even a perfect fit could have: rounding has then taken over."""
        if nll < -1 and self.model.paired and (count := len(self.data.values)):
            floor = math.log(2 * math.pi * max(self.data.variances.min(initial=1.0), 1e-300)) / 2
            if nll < min(floor, 0.0) * count - 1:
                return math.inf
        return nll if math.isfinite(nll) else math.inf


def segment_length(nodes: int, record: int, state: int) -> int:
    """How many nodes a segment has, given the doubles in a node's record and in a checkpoint."""
    return max(RECORD_DOUBLES // record, math.isqrt(nodes * state // record), 1)
