"""The commonest likelihood, as one autograd node: one parameter set, fixed data and independent noise.

It gives what `backend.negative_log_likelihood` does, but lays out the observations in NumPy and applies
the chain rule of the parameters' bounds itself.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from fenrir_torch import filtering
from fenrir_torch.compiled.backend import torch_gradients
from fenrir_torch.compiled.batches import jumps_of, with_tensors
from fenrir_torch.compiled.dense.runner import Inputs
from fenrir_torch.compiled.pool import Lease
from fenrir_torch.origins import Origins, Piece
from fenrir_torch.problem import Grid, Observations
from fenrir_torch.problem.grid import locate
from fenrir_torch.problem.system import System
from fenrir_torch.support.arrays import Floats, Indices
from fenrir_torch.support.memo import Memo


class _Cells(NamedTuple):
    """For each scalar observation, in the order of the nodes."""

    nodes: Indices
    places: Indices  # in the flattened table
    columns: Indices


_NOTHING = np.empty(0)
_layouts: Memo[_Cells] = Memo(count=16, room=2**24)


def _cells(grid: Grid, times: Floats, columns: int) -> _Cells:
    key = grid, times.tobytes(), columns
    if (cells := _layouts.get(key)) is None:
        nodes = np.repeat(locate(grid, times), columns)
        places = np.argsort(nodes, kind="stable")
        cells = _Cells(nodes[places], places, places % columns)
        _layouts.put(key, cells, 4 * (nodes.nbytes + grid.times.nbytes))
    return cells


def negative_log_likelihood(
    system: System,
    grid: Grid,
    diffusion: Tensor,
    times: Floats,
    table: Tensor,
    matrix: Tensor | None,
    noise: Tensor,
    origins: Origins,
) -> Tensor:
    """Nothing has batch axes, and neither `table` nor `matrix` needs a gradient."""
    cells = _cells(grid, times, table.shape[1])
    rows = np.eye(table.shape[1]) if matrix is None else matrix.numpy(force=True).astype(float, copy=False)
    data = rows.take(cells.columns, 0), table.numpy(force=True).take(cells.places)
    call = _Call(system, grid, diffusion, noise, cells, *data)
    if torch.is_grad_enabled():
        pieces = [piece for tensor in call.tensors for piece in origins.pieces(tensor)]
        sources = [piece.source for piece in pieces]
        if any(source.requires_grad for source in sources):
            nll: Tensor = _Likelihood.apply(call, pieces, *sources)
            return nll
    return _as_tensor(call.value())


def _as_tensor(nll: float) -> Tensor:
    return torch.from_numpy(np.array(nll if math.isfinite(nll) else math.inf))


class _Call:
    """The objective as a function of `tensors`: the jumps, the diffusion, the noise and the traced inputs."""

    def __init__(
        self,
        system: System,
        grid: Grid,
        diffusion: Tensor,
        noise: Tensor,
        cells: _Cells,
        rows: Floats,
        values: Floats,
    ) -> None:
        self.system, self.grid, self.cells = system, grid, cells
        field: Any = system.field
        observable: Any = system.observable
        plain = len(grid.restarts) == 1 and system.doses is None
        jumps = system.y0 if plain else jumps_of(system.problem(grid, diffusion))
        self.tensors = [jumps, diffusion, noise, *field.inputs, *(observable.inputs if observable else ())]
        self.programs = field.programs[0], observable.programs[0] if observable else None
        self.per_unit = grid.unit ** (2 * system.order + 1)

        start, kappa, variance, *traced = [x.numpy(force=True) for x in self.tensors]
        numbers, d = np.concatenate([_NOTHING, *traced], None), system.y0.shape[0]
        self.sizes = kappa.size, variance.size, len(numbers)
        self.places = self.programs[0].parameters, self.programs[0].parameters[:0]
        if self.programs[1] is not None:
            first = sum(x.numel() for x in field.inputs)
            self.places = self.places[0], self.programs[1].parameters + first
        self.inputs = Inputs(
            start.reshape(-1, d).copy(),
            np.multiply(kappa, self.per_unit, out=np.empty(d), dtype=float),
            rows,
            values,
            variance.astype(float, copy=False).take(cells.columns, mode="clip"),  # one may serve all columns
            numbers[self.places[0]],
            numbers[self.places[1]],
        )

    def _lease(self) -> Lease:
        return Lease(self.programs, self.system.order, self.grid, self.cells.nodes, "fenrir")

    def value(self) -> float:
        lease = self._lease()
        nll = lease.runner.value(self.inputs)
        lease.release()
        return nll

    def value_and_gradient(self) -> tuple[float, Inputs]:
        lease = self._lease()
        result = lease.runner.value_and_gradient(self.inputs)
        lease.release()
        return result

    def flattened(self, bars: Inputs) -> Floats:
        """The gradient by the entries of the tensors, one after another."""
        diffusions, variances, traced = self.sizes
        diffusion = bars.diffusion.sum() if diffusions == 1 else bars.diffusion
        noise = bars.variances.sum() if variances == 1 else np.bincount(self.cells.columns, bars.variances)
        inputs = np.zeros(traced)
        inputs[self.places[0]], inputs[self.places[1]] = bars.field, bars.observable
        return np.concatenate([bars.jumps, diffusion * self.per_unit, noise, inputs], None)

    def in_torch(self, pieces: Sequence[Tensor]) -> list[Tensor]:
        """The objective by the torch backend, from stand-ins for the pieces of the tensors."""
        parts = torch.cat([x.reshape(-1) for x in pieces]).split([x.numel() for x in self.tensors])
        jumps, diffusion, noise, *inputs = (
            part.reshape(x.shape).to(x.dtype) for part, x in zip(parts, self.tensors, strict=True)
        )
        problem = self.system.problem(self.grid, diffusion)
        problem = with_tensors(problem, torch.atleast_2d(jumps), problem.diffusion, inputs)
        rows, values = torch.from_numpy(self.inputs.rows), torch.from_numpy(self.inputs.values)
        variances = noise.reshape(-1)[self.cells.columns % noise.numel()]
        return [
            filtering.negative_log_likelihood(
                problem, Observations(self.cells.nodes, rows, values, variances)
            )
        ]


class _Likelihood(torch.autograd.Function):
    """The adjoint sweep runs at once, while its record is in the processor's cache."""

    @staticmethod
    def forward(ctx: Any, call: _Call, pieces: list[Piece], *sources: Tensor) -> Tensor:
        nll, ctx.bars = call.value_and_gradient()
        ctx.call, ctx.pieces = call, pieces
        ctx.save_for_backward(*sources)
        return _as_tensor(nll)

    @staticmethod
    @np.errstate(all="ignore")
    def backward(ctx: Any, weight: Tensor) -> tuple[Tensor | None, ...]:
        sources = ctx.saved_tensors  # raises if one has been written to
        if torch.is_grad_enabled():
            return None, None, *_differentiable_gradients(ctx.call, ctx.pieces, weight)
        flat, factor, start = ctx.call.flattened(ctx.bars), weight.item(), 0
        if factor == 0:  # a term that is left out must not pass on its NaN
            flat.fill(0.0)
        gradients: list[Tensor | None] = []
        for source, piece, needed in zip(sources, ctx.pieces, ctx.needs_input_grad[2:], strict=True):
            shape, scale = source.shape, factor * piece.slope
            stop = start + shape.numel()
            if needed:
                part = (flat[start:stop] * scale).reshape(shape) if shape else np.array(flat[start] * scale)
            gradients.append(torch.from_numpy(part) if needed else None)
            start = stop
        return None, None, *gradients


def _differentiable_gradients(call: _Call, pieces: list[Piece], weight: Tensor) -> list[Tensor | None]:
    bars = torch_gradients("Second derivatives", call.in_torch, [piece.value for piece in pieces], [weight])
    return [
        bar
        if bar is None or piece.source is piece.value
        else torch.autograd.grad(piece.value, piece.source, bar, create_graph=True)[0]
        for piece, bar in zip(pieces, bars, strict=True)
    ]
