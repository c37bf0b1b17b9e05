"""Derivatives of a vector field by autograd, whatever mode the caller is in."""

from collections.abc import Sequence
from contextlib import AbstractContextManager

import torch
from torch import Tensor

from fenrir_torch.problem import Problem
from fenrir_torch.support.arrays import Field
from fenrir_torch.support.modes import differentiating, in_forward_mode


def recording(problem: Problem) -> AbstractContextManager[None]:
    return differentiating(torch.is_inference_mode_enabled() or problem.y0.is_inference())


def is_tracked(field: Field, t: Tensor, y: Tensor) -> bool:
    """Whether the caller may differentiate field(t, y), and so needs the graph of its derivatives."""
    if in_forward_mode():
        return True
    return torch.is_grad_enabled() and (y.requires_grad or field(t, y.clone()).requires_grad)


def variable(value: Tensor) -> Tensor:
    """A new node with this value, so that a derivative by it is a partial one.

    It is not a leaf: autograd would search the whole history of the filter for a leaf, at every step.
    """
    return value + torch.zeros((), dtype=value.dtype, device=value.device, requires_grad=True)


def gradients(total: Tensor, variables: Sequence[Tensor], differentiable: bool = True) -> Sequence[Tensor]:
    """Derivatives of a scalar; zero by the variables that it does not depend on."""
    if not total.requires_grad:
        return [torch.zeros_like(x) for x in variables]
    found = torch.autograd.grad(
        total, variables, retain_graph=True, create_graph=differentiable, allow_unused=True
    )
    return [torch.zeros_like(x) if g is None else g for g, x in zip(found, variables, strict=True)]


def value_and_jacobian(problem: Problem, function: Field, t: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """(..., m) and (..., m, d). Batch members are independent, so one pass gives a row of each."""
    tracked = is_tracked(function, t, y)
    with recording(problem):
        y = variable(y)
        value = function(t, y.clone())  # a copy, since a field may write to its argument
        totals = value.reshape(-1, value.shape[-1]).sum(0).unbind()
        jacobian = torch.stack([gradients(total, [y], tracked)[0] for total in totals], -2)
    return value if tracked else value.detach(), jacobian
