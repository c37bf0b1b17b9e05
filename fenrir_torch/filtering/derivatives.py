"""Derivatives of a vector field by autograd, whatever mode the caller is in."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from fenrir_torch.problem import Problem
from fenrir_torch.support.arrays import Field


def _ordinary(value: Any) -> Any:
    if isinstance(value, Tensor) and value.is_inference():
        return value.clone()
    if type(value) in (list, tuple):
        return type(value)(_ordinary(x) for x in value)
    return value


class _OrdinaryTensors(TorchFunctionMode):
    """Copies the operands that were made in inference mode, since autograd refuses to save them."""

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        return func(*_ordinary(args), **{k: _ordinary(v) for k, v in (kwargs or {}).items()})


@contextmanager
def recording(problem: Problem) -> Iterator[None]:
    """Autograd records in here, even inside `no_grad` or `inference_mode`."""
    inference = torch.is_inference_mode_enabled() or problem.y0.is_inference()
    copies = _OrdinaryTensors() if inference else nullcontext()
    with torch.inference_mode(False), torch.enable_grad(), copies:
        yield


def is_tracked(field: Field, t: Tensor, y: Tensor) -> bool:
    """Whether the caller may differentiate field(t, y), and so needs the graph of its derivatives."""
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
