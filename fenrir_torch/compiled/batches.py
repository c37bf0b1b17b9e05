"""Spreading a batched problem over `Runner`s, and gathering their gradients."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from fenrir_torch.compiled.dense.runner import Inputs, Runner
from fenrir_torch.compiled.pool import Lease, form_of
from fenrir_torch.compiled.threads import share
from fenrir_torch.compiled.tracing.program import Program, programs
from fenrir_torch.compiled.tracing.recording import Recording
from fenrir_torch.compiled.tracing.tape import evaluate_into
from fenrir_torch.problem import Objective, Observations, Problem, Readings
from fenrir_torch.problem.structure import COUPLED_DATA, in_full, require_room
from fenrir_torch.support.arrays import Floats

T = TypeVar("T")

# How many trailing axes of the jumps, diffusion, rows, values and variances belong to one member.
_OWN_AXES = (2, 1, 2, 1, 1)


@dataclass(frozen=True, eq=False)
class Traced:
    """A function of (t, y) as tapes, which can also run as torch operations."""

    recording: Recording
    inputs: Sequence[Tensor]
    programs: Sequence[Program]

    def __call__(self, t: Tensor, y: Tensor) -> Tensor:
        return self.recording.replay(t, y, *self.inputs)

    def numeric(self) -> Callable[[float, Floats], Floats]:
        """A vector field on flat NumPy arrays, for a classical integrator."""
        inputs = np.concatenate([np.empty(0), *(x.numpy(force=True) for x in self.inputs)], None)
        d, members = self.recording.y.shape[-1], []
        for program in self.programs:
            registers = program.field.registers.copy()
            registers[1 + d :][: len(program.parameters)] = inputs[program.parameters]
            members.append((*program.field, registers))

        def field(t: float, y: Floats) -> Floats:
            slopes = np.empty(len(y))
            for k, member in enumerate(members):
                evaluate_into(*member, t, y, slopes, k * d, d)
            return slopes

        return field


def jumps_of(problem: Problem) -> Tensor:
    """One for each restart, the first being y0."""
    jumps = problem.y0.unsqueeze(-2)
    if problem.jumps is not None:
        return torch.cat([jumps, problem.jumps[..., 1:, :]], -2)
    if len(problem.grid.restarts) > 1:
        return torch.nn.functional.pad(jumps, (0, 0, 0, len(problem.grid.restarts) - 1))
    return jumps


def tensors_of(problem: Problem, observations: Observations) -> list[Tensor]:
    """All that the objective depends on: one tensor for each of `_OWN_AXES`, then the traced inputs."""
    inputs = [x for f in (problem.field, problem.observable) if isinstance(f, Traced) for x in f.inputs]
    return [jumps_of(problem), problem.diffusion, *observations[1:], *inputs]


def with_tensors(problem: Problem, jumps: Tensor, diffusion: Tensor, inputs: Sequence[Tensor]) -> Problem:
    """The same problem for the torch backend, from stand-ins for its tensors."""
    field, observable = problem.field, problem.observable
    assert isinstance(field, Traced) and isinstance(observable, Traced | None)
    count = len(field.inputs)
    return replace(
        problem,
        field=replace(field, inputs=inputs[:count]),
        observable=observable and replace(observable, inputs=inputs[count:]),
        y0=jumps[..., 0, :],
        jumps=jumps,
        diffusion=diffusion,
    )


def _matched(problem: Problem, observations: Observations) -> tuple[Problem, Observations]:
    """Both for the dense kernels, since only one of them is fit for the block kernels."""
    field, d = problem.field, problem.y0.shape[-1]
    assert isinstance(field, Traced)
    require_room(d, problem.order, COUPLED_DATA)
    if field.recording.blocks:
        recording = replace(field.recording, blocks=False)
        options = problem.order, problem.linearization != "ek0", len(problem.grid.restarts) > 1
        problem = replace(problem, field=Traced(recording, field.inputs, programs(recording, *options)))
    return problem, in_full(observations, d)


class Batch:
    def __init__(self, problem: Problem, observations: Observations | None) -> None:
        assert isinstance(problem.field, Traced)
        if observations is not None and problem.field.recording.blocks != isinstance(observations, Readings):
            problem, observations = _matched(problem, observations)
        self.kind = Observations if observations is None else type(observations)
        if observations is None:
            nothing = problem.y0.new_empty(0)
            observations = Observations(
                np.empty(0, np.int64), nothing.view(0, problem.y0.shape[-1]), nothing, nothing
            )
            problem = replace(problem, observable=None)
        assert isinstance(problem.field, Traced) and isinstance(problem.observable, Traced | None)
        self.problem, self.field, self.observable = problem, problem.field, problem.observable
        self.observed, self.tensors = observations.nodes, tensors_of(problem, observations)
        arrays = [x.numpy(force=True) for x in self.tensors]
        self.inputs = np.concatenate([np.empty(0), *arrays[len(_OWN_AXES) :]], None)
        self.observable_start = sum(x.numel() for x in self.field.inputs) if self.observable else 0
        self.per_unit = problem.grid.unit ** (2 * problem.order + 1)

        batches = [x.shape[: x.ndim - own] for x, own in zip(arrays, _OWN_AXES, strict=False)]
        self.shape: tuple[int, ...] = np.broadcast_shapes(*batches) if any(batches) else ()
        # For each member, where it stands in each array's flattened batch.
        self.members: list[list[int]] = [[0] * len(batches)]
        if self.shape:
            places = [
                np.broadcast_to(np.arange(math.prod(b)).reshape(b), self.shape).ravel() for b in batches
            ]
            self.members = np.stack(places, -1).tolist()
        self.flat = [
            np.ascontiguousarray(x).reshape(math.prod(b), *x.shape[len(b) :])
            for x, b in zip(arrays, batches, strict=False)
        ]

    def map(
        self, method: Callable[[Runner], Callable[[Inputs], T]], objective: Objective, keep: bool = True
    ) -> list[T]:
        """A method of `Runner` for each member. With `keep`, the runners stay for another call."""
        grid, order, results = self.problem.grid, self.problem.order, dict[int, T]()
        arrays = [self.flat[0], self.flat[1] * self.per_unit, *self.flat[2:]]

        def work(worker: int, indices: Iterator[int]) -> None:
            leases: dict[tuple[int, int], Lease] = {}
            for index in indices:
                member = self.members[index]
                pair = self.programs(member)
                if (form := form_of(*pair)) not in leases:
                    leases[form] = Lease(pair, order, grid, self.observed, objective, worker)
                own = [x[place] for x, place in zip(arrays, member, strict=True)]
                parameters = [self.inputs[places] for places in self.places(member)]
                results[index] = method(leases[form].runner)(Inputs(*own, *parameters))
            for lease in leases.values() if keep else ():
                lease.release()

        share(work, len(self.members), len(grid.times))
        return [results[index] for index in range(len(self.members))]

    def programs(self, member: list[int]) -> tuple[Program, Program | None]:
        return self.field.programs[member[0]], self.observable.programs[
            member[0]
        ] if self.observable else None

    def places(self, member: list[int]) -> tuple[np.ndarray, np.ndarray]:
        field, observable = self.programs(member)
        return (
            field.parameters,
            observable.parameters + self.observable_start if observable else field.parameters[:0],
        )

    @np.errstate(all="ignore")
    def gather(self, gradients: Sequence[Inputs], weights: Floats) -> list[Floats]:
        """The weighted sum of the members' gradients, in the shapes of the tensors."""
        sums, inputs = [np.zeros(x.shape) for x in self.flat], np.zeros(len(self.inputs))
        counted = np.flatnonzero(weights).tolist()  # a member that is left out must not pass on its NaN
        if counted:
            members, factors = [self.members[i] for i in counted], weights.ravel()[counted]
            *parts, field, observable = zip(*[gradients[i] for i in counted], strict=True)
            for total, places, part in zip(sums, np.array(members).T, parts, strict=True):
                np.add.at(total, places, (np.array(part).T * factors).T)
            for own, part in zip(
                zip(*map(self.places, members), strict=True), (field, observable), strict=True
            ):
                weighted = np.concatenate(part) * factors.repeat([len(x) for x in part])
                np.add.at(inputs, np.concatenate(own), weighted)
        sums[1] *= self.per_unit
        start = 0
        for tensor in self.tensors[len(sums) :]:
            sums.append(inputs[start : (start := start + tensor.numel())])
        return [total.reshape(tensor.shape) for total, tensor in zip(sums, self.tensors, strict=True)]

    def rebuilt(self, tensors: Sequence[Tensor]) -> tuple[Problem, Observations | None]:
        """The same problem for the torch backend, from stand-ins for the tensors."""
        jumps, diffusion, rows, values, variances, *inputs = tensors
        problem = with_tensors(self.problem, jumps, diffusion, inputs)
        return problem, self.kind(self.observed, rows, values, variances) if self.observed.size else None
