"""The base of the two public modules: attributes that are fixed, estimated, or left to `fit`.

What the package needs of them is in functions, since a method would take a name from users' models.
"""

from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, TypeVar

import torch
from torch import Tensor, nn

from fenrir_torch.parameters import Param
from fenrir_torch.support.checks import as_float64
from fenrir_torch.support.trials import trial

# `prior.alpha` reads as a tensor, so the Param itself is the submodule `prior.alpha_param`. Paths such
# as those of `named_parameters` then resolve, which `torch.func.functional_call` needs.
_HELD = "_param"

T = TypeVar("T")


def holds(value: Any, kinds: Any) -> bool:
    """Whether a nested list has an entry of one of these types."""
    return isinstance(value, list | tuple) and any(isinstance(x, kinds) or holds(x, kinds) for x in value)


def as_quantity(value: Any, name: str) -> Any:
    """An argument that may be estimated in whole or in part, ready to assign to `Quantities`."""
    if isinstance(value, Param | nn.Parameter | Entries):
        return value
    if holds(value, (Param, Tensor)):
        return Entries(value, name)
    return as_float64(value, name)


def read(quantity: Any) -> Any:
    """A quantity in natural units."""
    return quantity.value if isinstance(quantity, Param | Entries) else quantity


def _fitted(name: str) -> str:
    return "fitted_" + name.lstrip("_")


def _promoted(tensor: Tensor) -> Tensor:
    return tensor.double() if tensor.is_floating_point() else tensor


class Quantities(nn.Module):
    """A module whose `Param`s read back as tensors, and whose tensors and submodules are float64.

    An attribute in `_automatic` that is set to None reads back as what `fit` found for it, if anything.
    """

    _automatic: ClassVar[tuple[str, ...]] = ()

    def __getattr__(self, name: str) -> Any:
        state = self.__dict__
        if (modules := state.get("_modules")) is not None:
            if (held := modules.get(name + _HELD)) is not None:
                return held.value
            for registry in (state["_buffers"], modules, state["_parameters"]):
                if name in registry:
                    return registry[name]
            if name in self._automatic:
                tried = trial((id(self), name))
                return state["_buffers"].get(_fitted(name)) if tried is None else tried
        return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if "_modules" not in self.__dict__ or isinstance(getattr(type(self), name, None), property):
            super().__setattr__(name, value)
            return
        if holds(value, Param):
            value = Entries(value, name)
        shadowed = hasattr(type(self), name)
        if shadowed and isinstance(value, nn.Module | nn.Parameter):
            raise ValueError(
                f"{type(self).__name__} has a class attribute or method {name!r}; use another name"
            )
        for registry in (self.__dict__, self._parameters, self._modules, self._buffers):
            registry.pop(name, None)
        self._modules.pop(name + _HELD, None)
        if isinstance(value, nn.Module):
            self._modules[name + _HELD * isinstance(value, Param | Entries)] = value.double()
        elif isinstance(value, nn.Parameter):
            value.data = _promoted(value.data)
            self._parameters[name] = value
        elif isinstance(value, Tensor):
            (self.__dict__ if shadowed else self._buffers)[name] = _promoted(value)
        elif value is not None or name not in self._automatic:
            super().__setattr__(name, value)
        if name in self._automatic:
            determine(self, name, None)

    def __delattr__(self, name: str) -> None:
        super().__delattr__(name + _HELD if name + _HELD in self._modules else name)

    def register_buffer(self, name: str, tensor: Tensor | None, persistent: bool = True) -> None:
        super().register_buffer(name, _promoted(tensor) if isinstance(tensor, Tensor) else tensor, persistent)

    def is_automatic(self, name: str) -> bool:
        """Whether `name` was left as None, for `fit` to determine."""
        held = name + _HELD in self._modules
        return not (held or name in self.__dict__ or name in self._buffers or name in self._parameters)

    def _apply(self, fn: Any, recurse: bool = True) -> Any:
        """A fit's grid and κ move to another device, but float32 could not hold them."""
        kept = determined(self)
        super()._apply(fn, recurse)
        for name, value in kept.items():
            determine(self, name, value.to(self._buffers[_fitted(name)].device))  # type: ignore[union-attr]
        return self

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        for name in self._automatic:
            saved = state_dict.get(prefix + _fitted(name))
            determine(self, name, None if saved is None else saved.clone())
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


class Entries(Quantities):
    """A list, each entry fixed or estimated, that reads back as one tensor."""

    def __init__(self, entries: Sequence[Any], name: str, nested: bool = False) -> None:
        super().__init__()
        self._keys = [str(i) for i in range(len(entries))]
        self._nested = nested or any(isinstance(x, list | tuple) for x in entries)
        for key, entry in zip(self._keys, entries, strict=True):
            setattr(self, key, as_quantity(entry, f"{name}[{key}]"))

    @property
    def value(self) -> Tensor:
        entries = [getattr(self, key) for key in self._keys]
        if any(x.ndim for x in entries):  # a batch of parameter sets, or the rows of a matrix
            entries = list(torch.broadcast_tensors(*entries))
        return torch.stack(entries, -2 if self._nested else -1)

    def __described__(self) -> dict[str, Any]:
        return {"entries": [held(self, key) for key in self._keys], "nested": self._nested}

    def all_estimated(self) -> bool:
        return all(is_estimated(self, key) for key in self._keys)


def automatic(module: nn.Module) -> tuple[str, ...]:
    """The attributes that may be left to `fit`."""
    return module._automatic if isinstance(module, Quantities) else ()


def determine(module: nn.Module, name: str, value: Tensor | None) -> None:
    """Keep what `fit` found for an automatic attribute, or forget it."""
    if value is None:
        module._buffers.pop(_fitted(name), None)
    else:
        module._buffers[_fitted(name)] = value


def determined(module: nn.Module) -> dict[str, Tensor]:
    found = ((name, module._buffers.get(_fitted(name))) for name in automatic(module))
    return {name: value for name, value in found if value is not None}


def forget(*modules: nn.Module) -> None:
    """Drop all that a fit determined."""
    for module in modules:
        for name in automatic(module):
            determine(module, name, None)


def held(module: nn.Module, name: str) -> Any:
    """An attribute as it was assigned, not as it reads back."""
    child = module._modules.get(name + _HELD)
    return getattr(module, name) if child is None else child


def assigned(module: nn.Module) -> tuple[dict[str, Any], dict[str, Any]]:
    """What was assigned to a module, by name: all but its submodules, and those."""
    buffers = {key: x for key, x in module._buffers.items() if not key.startswith("fitted_")}
    children = {
        key.removesuffix(_HELD) if automatic(module) else key: x for key, x in module._modules.items()
    }
    return {**dict.fromkeys(automatic(module)), **vars(module), **module._parameters, **buffers}, children


def submodules(module: nn.Module, kind: type[T]) -> list[T]:
    """The outermost ones of a kind. It runs in every evaluation, for which `modules()` is too slow."""
    found: list[T] = []
    for child in module._modules.values():
        if isinstance(child, kind):
            found.append(child)
        elif child is not None and child._modules:
            found += submodules(child, kind)
    return found


def slots(module: nn.Module) -> list[tuple[dict[str, Any], str]]:
    """Where the tensors under a module are kept."""
    holders = (holder for part in module.modules() for holder in (part._parameters, part._buffers))
    return [(holder, key) for holder in holders for key, tensor in holder.items() if tensor is not None]


def overrides_forward(module: nn.Module, base: type[nn.Module]) -> bool:
    """Whether calling the module may do other than `base.forward`."""
    own = type(module).forward is not base.forward or "forward" in vars(module)
    return own or bool(module._forward_hooks or module._forward_pre_hooks)


def is_estimated(module: nn.Module, name: str) -> bool:
    """Whether every entry of an attribute is estimated."""
    child = module._modules.get(name + _HELD)
    if isinstance(child, Entries):
        return child.all_estimated()
    return isinstance(child, Param) or name in module._parameters


def estimated(module: nn.Module, prefix: str = "") -> Iterator[tuple[str, Param | nn.Parameter]]:
    """The quantities to estimate under a module, with their names; a shared one comes more than once."""

    def named(key: str) -> str:
        key = key.removesuffix(_HELD) if isinstance(module._modules.get(key), Param | Entries) else key
        return f"{prefix}[{key}]" if isinstance(module, Entries) else f"{prefix}.{key}".lstrip(".")

    for key, parameter in module._parameters.items():
        if parameter is not None and parameter.requires_grad:
            yield named(key), parameter
    for key, child in module._modules.items():
        if isinstance(child, Param):
            if child.raw.requires_grad:
                yield named(key), child
        elif child is not None:
            yield from estimated(child, named(key))
