"""The compiled backend's side of the `Backend` interface: a `Plan`, joined to autograd."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from fenrir_torch.compiled.places import tensors_of, with_tensors
from fenrir_torch.compiled.plan import Plan, form_of
from fenrir_torch.compiled.tracing.program import Traced, flattened
from fenrir_torch.compiled.tracing.tape import evaluate_into, loaded
from fenrir_torch.errors import FallbackWarning, warn
from fenrir_torch.filtering.backend import TORCH
from fenrir_torch.posterior import Posterior
from fenrir_torch.problem import Backend, NumericField, Problem, Solution
from fenrir_torch.support.arrays import Floats, Indices
from fenrir_torch.support.memo import Memo
from fenrir_torch.support.modes import pulled_back

T = TypeVar("T")

_plans: Memo[Plan] = Memo(count=16, room=2**26)


def _planned(problem: Problem, tensors: Sequence[Tensor], use: Callable[[Plan, Floats], T]) -> T:
    known = _plans.get(form := (problem.grid, form_of(problem, tensors)))
    plan = known or Plan(problem)
    result = use(plan, flattened(tensors))
    if known is None:
        _plans.put(form, plan, plan.room)
    return result


def negative_log_likelihood(problem: Problem) -> Tensor:
    tensors = tensors_of(problem)
    moving = [i for i, x in enumerate(tensors) if x.requires_grad]
    if not (moving and torch.is_grad_enabled()):
        return torch.from_numpy(_planned(problem, tensors, Plan.value))
    return _planned(
        problem, tensors, lambda *call: _Swept.apply((problem, *call, moving), *[tensors[i] for i in moving])
    )


class _Swept(torch.autograd.Function):
    """The adjoint sweep runs at once, while its record is in the processor's cache."""

    @staticmethod
    def forward(ctx: Any, call: tuple[Problem, Plan, Floats, list[int]], *moving: Tensor) -> Tensor:
        values, ctx.adjoints = call[1].value_and_adjoints(call[2])
        ctx.call = call
        ctx.save_for_backward(*moving)
        return torch.from_numpy(values)

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor | None, ...]:
        problem, plan, flat, places = ctx.call
        moving = ctx.saved_tensors  # raises if one has been written to
        if torch.is_grad_enabled():

            def again(stand_ins: Sequence[Tensor]) -> list[Tensor]:
                pairs = zip(tensors_of(problem), pairwise(plan.ends), strict=True)
                tensors = [torch.from_numpy(flat[a:b].reshape(x.shape)).to(x.dtype) for x, (a, b) in pairs]
                for i, stand_in in zip(places, stand_ins, strict=True):
                    tensors[i] = stand_in
                return [TORCH.negative_log_likelihood(with_tensors(problem, tensors))]

            return None, *_torch_gradients("Second derivatives", again, moving, [weights])
        gradient, ends = plan.gradient(ctx.adjoints, weights.numpy().flat), plan.ends
        parts = zip(places, moving, strict=True)
        return None, *[torch.from_numpy(gradient[ends[i] : ends[i + 1]].reshape(x.shape)) for i, x in parts]


def posterior(problem: Problem, nodes: Indices) -> Posterior:
    snapshot = [x.clone() for x in tensors_of(problem)]  # the parameters may move before a sample is drawn
    moments = _planned(problem, snapshot, partial(Plan.posterior, nodes=nodes))

    def in_torch(tensors: Sequence[Tensor]) -> Posterior:
        return TORCH.posterior(with_tensors(problem, tensors), nodes)

    for_samples = cache(lambda: in_torch(snapshot))
    mean, std = WithTorchGradients.apply(in_torch, moments, *snapshot)
    return Posterior(mean, std, lambda n, generator: for_samples().sample(n, generator=generator))


class WithTorchGradients(torch.autograd.Function):
    """Gives a compiled mean and standard deviation the torch backend's gradients."""

    @staticmethod
    def forward(ctx: Any, in_torch: Any, moments: Sequence[Floats], *tensors: Tensor) -> tuple[Tensor, ...]:
        ctx.in_torch = in_torch
        ctx.save_for_backward(*tensors)
        return tuple(torch.tensor(x, device="cpu") for x in moments)

    @staticmethod
    def backward(ctx: Any, *weights: Tensor) -> tuple[Tensor | None, ...]:
        def again(tensors: Sequence[Tensor]) -> list[Tensor]:
            result = ctx.in_torch(tensors)
            return [result.mean, result.std]

        return None, None, *_torch_gradients("Gradients of a posterior", again, ctx.saved_tensors, weights)


def _torch_gradients(
    what: str,
    function: Callable[[Sequence[Tensor]], list[Tensor]],
    tensors: Sequence[Tensor],
    weights: Sequence[Tensor],
) -> list[Tensor | None]:
    warn(f"{what} are computed by the much slower torch backend.", FallbackWarning)
    keep_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        # Aliases, since one input may be a function of another and must not be counted twice.
        aliases = [x.view_as(x) for x in tensors]
        wanted = [x for x in aliases if x.requires_grad]
        found = iter(pulled_back(function(aliases), weights, wanted, keep_graph))
    return [next(found) if x.requires_grad else None for x in aliases]


def solve(problem: Problem) -> Solution:
    return Plan(problem).solve(flattened(tensors_of(problem)))


def on_arrays(field: Traced, y0: Tensor) -> NumericField:
    numbers, d, members = field.numbers(), y0.shape[-1], []
    for function, places in field.translation.members:
        tape = field.translation.tapes[function]
        members.append((tape.code, tape.tables, tape.outputs, loaded(tape, d, numbers[places])))

    def numeric(t: float, y: Floats) -> Floats:
        slopes = np.empty(d * len(members))
        for k, member in enumerate(members):
            evaluate_into(*member, t, y, slopes, k * d, d)
        return slopes

    return numeric


COMPILED = Backend("compiled", 100, 2**17, negative_log_likelihood, posterior, solve, on_arrays)
