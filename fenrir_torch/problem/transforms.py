"""Making a module's calls safe under `torch.func` and `torch.compile`.

Binding a model looks at values, to check them and to choose steps, which no transform can follow. So the
whole call becomes one autograd function of the module's tensors. Inside it they are plain, and each of its
derivatives is again such a function.
"""

from collections.abc import Callable, Sequence
from functools import partial, wraps
from typing import Any, TypeVar, cast

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from fenrir_torch.posterior import Posterior
from fenrir_torch.quantities import holds, slots
from fenrir_torch.support.arrays import tensors_in
from fenrir_torch.support.checks import as_float64
from fenrir_torch.support.modes import in_forward_mode, is_transformed, pulled_back, under_transform
from fenrir_torch.support.trials import swapped

F = TypeVar("F", bound=Callable[..., Any])
Plain = Callable[..., tuple[Tensor, ...]]  # of tensors, and differentiable by ordinary autograd

_STRANGER = (
    "under a torch.func transform, each tensor that is batched or needs a gradient must be an argument or "
    "belong to the module; make it an attribute of the prior, and use torch.func.functional_call"
)


def transformable(method: F) -> F:
    """For a module's method that gives a tensor or a `Posterior`."""

    @wraps(method)
    def call(module: nn.Module, *args: Any, **kwargs: Any) -> Any:
        if torch.compiler.is_compiling():
            return torch.compiler.disable(call)(module, *args, **kwargs)
        if under_transform():
            return _as_one_function(method, module, args, kwargs)
        return method(module, *args, **kwargs)

    return cast(F, call)


class _NoStrangers(TorchFunctionMode):
    """A transformed tensor that a closure brings in would pass for a constant."""

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if any(map(is_transformed, tensors_in([*args, *(kwargs or {}).values()]))):
            raise ValueError(_STRANGER)
        return func(*args, **(kwargs or {}))


def _as_one_function(method: Callable[..., Any], module: nn.Module, args: Any, kwargs: dict[str, Any]) -> Any:
    places, differentiable = slots(module), torch.is_grad_enabled()
    arguments: dict[Any, Any] = {
        key: as_float64(x, "an argument") if holds(x, Tensor) else x
        for key, x in (*enumerate(args), *kwargs.items())
    }
    keys = [key for key, value in arguments.items() if isinstance(value, Tensor)]

    def plain(*tensors: Tensor) -> tuple[Tensor, ...]:
        given = arguments | dict(zip(keys, tensors, strict=False))
        with swapped(places, tensors[len(keys) :]), torch.set_grad_enabled(differentiable), _NoStrangers():
            result = method(module, *(given.pop(i) for i in range(len(args))), **given)
        outputs = (result.mean, result.std) if isinstance(result, Posterior) else (result,)
        if any(x.requires_grad for x in outputs) and not any(x.requires_grad for x in tensors):
            raise ValueError(_STRANGER)
        return outputs

    def no_samples(*_: Any) -> Tensor:
        raise ValueError("a posterior from under a torch.func transform cannot be sampled")

    outputs = _Opaque.apply(
        plain, *(arguments[key] for key in keys), *(holder[key] for holder, key in places)
    )
    return outputs[0] if len(outputs) == 1 else Posterior(outputs[0], outputs[1], no_samples)


def _variables(tensors: Sequence[Tensor], places: Sequence[int]) -> list[Tensor]:
    """The same, with a node of its own at each of the places, so that derivatives by those are partial."""
    return [
        (x.view_as(x) if x.requires_grad else x.detach().requires_grad_()) if i in places else x
        for i, x in enumerate(tensors)
    ]


def _reverse(function: Plain, count: int, places: Sequence[int]) -> Plain:
    """From the function's `count` arguments and a weight for each output, to the gradients by some."""

    @torch.enable_grad()
    def plain(*tensors: Tensor) -> tuple[Tensor, ...]:
        inputs, higher = _variables(tensors[:count], places), any(x.requires_grad for x in tensors)
        return tuple(pulled_back(function(*inputs), tensors[count:], [inputs[i] for i in places], higher))

    return plain


def _forward(function: Plain, count: int, places: Sequence[int]) -> Plain:
    """From the function's `count` arguments and a tangent for some, to the outputs' tangents."""

    @torch.enable_grad()
    def plain(*tensors: Tensor) -> tuple[Tensor, ...]:
        inputs, higher = _variables(tensors[:count], places), any(x.requires_grad for x in tensors)
        outputs, moving = function(*inputs), [inputs[i] for i in places]
        if len(outputs) == outputs[0].numel() == 1:  # the gradient says it all, and the kernels have that
            slopes = pulled_back(outputs, [torch.ones_like(outputs[0])], moving, higher)
            terms = [(slope * tangent).sum() for slope, tangent in zip(slopes, tensors[count:], strict=True)]
            return (torch.stack(terms).sum().reshape(outputs[0].shape),)
        # The gradient is linear in the weights, and its own gradient by them is the tangent.
        weights = [torch.ones_like(x, requires_grad=True) for x in outputs]
        return tuple(
            pulled_back(pulled_back(outputs, weights, moving, True), tensors[count:], weights, higher)
        )

    return plain


class _Opaque(torch.autograd.Function):
    @staticmethod
    def forward(function: Plain, *tensors: Tensor) -> tuple[Tensor, ...]:
        return tuple(x.detach().clone() for x in function(*(x.detach() for x in tensors)))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.function, ctx.zeros = (
            inputs[0],
            [partial(torch.zeros, x.shape, dtype=x.dtype, device=x.device) for x in output],
        )
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*inputs[1:])
        ctx.save_for_forward(*inputs[1:])

    @staticmethod
    def backward(ctx: Any, *weights: Tensor | None) -> tuple[Tensor | None, ...]:
        tensors, places = ctx.saved_tensors, [i for i, need in enumerate(ctx.needs_input_grad[1:]) if need]
        filled = (zeros() if x is None else x for x, zeros in zip(weights, ctx.zeros, strict=True))
        found = dict(
            zip(
                places,
                _Opaque.apply(_reverse(ctx.function, len(tensors), places), *tensors, *filled),
                strict=True,
            )
        )
        return None, *map(found.get, range(len(tensors)))

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor | None) -> Any:
        tensors, places = ctx.saved_tensors, [i for i, x in enumerate(tangents) if x is not None]
        return _Opaque.apply(
            _forward(ctx.function, len(tensors), places), *tensors, *(tangents[i] for i in places)
        )

    @staticmethod
    def vmap(info: Any, axes: tuple[int | None, ...], function: Plain, *tensors: Tensor) -> Any:
        pairs = list(zip(tensors, axes[1:], strict=True))
        members = (
            [x if axis is None else x.select(axis, k) for x, axis in pairs] for k in range(info.batch_size)
        )
        outputs = tuple(
            map(torch.stack, zip(*(_Opaque.apply(function, *own) for own in members), strict=True))
        )
        return outputs, (0,) * len(outputs)


class _ByTime(torch.autograd.Function):
    """Zero, with a node that is reached only if the derivative by the times is asked for."""

    @staticmethod
    def forward(ctx: Any, times: Tensor) -> Tensor:
        return times.new_zeros(())

    @staticmethod
    def backward(ctx: Any, *_: Any) -> Any:
        raise ValueError(
            "there is no derivative by the times, since they decide the solver's grid; detach them. "
            "To estimate a scale of time, multiply the vector field by it"
        )

    jvp = backward


def timeless(result: Tensor, *given: Any) -> Tensor:
    """The result, for which a derivative by the `given` times is an error rather than zero."""
    for times in given:
        if (isinstance(times, Tensor) or holds(times, Tensor)) and (
            (times := as_float64(times, "t")).requires_grad or in_forward_mode()
        ):
            result = result + _ByTime.apply(times)
    return result
