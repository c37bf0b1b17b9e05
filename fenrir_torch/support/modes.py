"""Which of torch's modes of differentiation are in force, and getting out of those that forbid it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad
from torch.overrides import TorchFunctionMode, handle_torch_function, has_torch_function

under_transform = torch._C._are_functorch_transforms_active
is_transformed = torch._C._functorch.is_functorch_wrapped_tensor


def in_forward_mode() -> bool:
    return forward_ad._current_level >= 0 and torch._C._is_fwd_grad_enabled()


def pulled_back(
    outputs: Sequence[Tensor], weights: Sequence[Tensor], inputs: Sequence[Tensor], keep_graph: bool
) -> Sequence[Tensor]:
    """The gradients of the outputs' weighted sum; zero by an input that they do not depend on."""
    pairs = [(x, weight) for x, weight in zip(outputs, weights, strict=True) if x.requires_grad]
    if not pairs:
        return [torch.zeros_like(x) for x in inputs]
    total = torch.stack([(x * weight).sum() for x, weight in pairs]).sum()
    return torch.autograd.grad(total, inputs, create_graph=keep_graph, materialize_grads=True)


def _leaves_behind(value: Tensor) -> Iterator[Tensor]:
    seen, pending = set(), [value.grad_fn]
    while pending:
        node = pending.pop()
        if node is not None and node not in seen:
            seen.add(node)
            if hasattr(node, "variable"):
                yield node.variable
            pending.extend(parent for parent, _ in node.next_functions)


def has_strangers(value: Tensor, leaves: Sequence[Tensor]) -> bool:
    """Whether `value` depends on a trainable tensor that is not among the leaves."""
    known = {id(leaf) for leaf in leaves}
    return any(id(leaf) not in known for leaf in _leaves_behind(value))


def ways_to_move(vector: Tensor) -> Tensor:
    """Its derivatives by all the trainable numbers behind it, a column for each."""
    rows = torch.eye(len(vector), dtype=vector.dtype)
    found = torch.autograd.grad(
        vector, [*_leaves_behind(vector)], rows, retain_graph=True, is_grads_batched=True, allow_unused=True
    )
    return torch.cat(
        [rows[:, :0], *(own.reshape(len(vector), -1).double() for own in found if own is not None)], -1
    )


class _FirstOrder(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor) -> Tensor:
        ctx.save_for_backward(x)
        return torch.zeros_like(x)

    @staticmethod
    def backward(ctx: Any, *weights: Tensor) -> Any:
        return weights[0] + _Refusal.apply(*ctx.saved_tensors) if torch.is_grad_enabled() else weights[0]

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Any:
        return tangents[0].clone()


class _Refusal(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor) -> Tensor:
        return torch.zeros_like(x)

    @staticmethod
    def backward(ctx: Any, *_: Tensor) -> Any:
        raise ValueError(
            "autograd has only first derivatives through estimated times, events, steady states, noise "
            "that is not Gaussian and compiled process noise; use Objective.information, or differences of "
            "the gradient"
        )


def change_of(x: Tensor) -> Tensor:
    """Zero, with the first derivatives of x. Asking for the second is an error, since they would be wrong."""
    return cast(Tensor, _FirstOrder.apply(x))


def with_tensors_changed(value: Any, change: Callable[[Tensor], Tensor]) -> Any:
    """An operand of a torch function, which may be a list of them."""
    if type(value) in (list, tuple):
        return type(value)(with_tensors_changed(x, change) for x in value)
    return change(value) if isinstance(value, Tensor) else value


def _ordinary(value: Any) -> Any:
    return with_tensors_changed(value, lambda x: x.clone() if x.is_inference() else x)


class _OrdinaryTensors(TorchFunctionMode):
    """Copies the operands that were made in inference mode, since autograd refuses to save them."""

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        return func(*_ordinary(args), **{k: _ordinary(v) for k, v in (kwargs or {}).items()})


@contextmanager
def differentiating(inference: bool = False) -> Iterator[None]:
    """Autograd records in here, even inside `no_grad` or `inference_mode`.

    `inference` says that some operands may have been made in that mode.
    """
    with torch.inference_mode(False), torch.enable_grad(), _OrdinaryTensors() if inference else nullcontext():
        yield


def make_ordinary(tensors: Iterable[Tensor]) -> None:
    """Autograd takes a parameter that was made in inference mode for a constant. Each keeps its identity."""
    with torch.inference_mode(False):
        for tensor in tensors:
            if tensor.is_inference():
                twin = tensor.detach().clone()
                twin = nn.Parameter(twin, tensor.requires_grad) if isinstance(tensor, nn.Parameter) else twin
                torch.utils.swap_tensors(tensor, twin)


def unobserved() -> AbstractContextManager[Any]:
    """In here no `TorchFunctionMode` sees the calls."""
    return cast(AbstractContextManager[Any], torch._C.DisableTorchFunction())


class Whole(ABC):
    """A pure function of tensors and numbers that the tracer notes as one call, and looks into only once."""

    def __call__(self, *arguments: Any) -> Tensor:
        if has_torch_function(arguments):
            return handle_torch_function(self, arguments, *arguments)
        return self.compute(*arguments)

    @abstractmethod
    def compute(self, *arguments: Any) -> Tensor: ...
