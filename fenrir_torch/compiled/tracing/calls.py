"""What the recorder has to know about a torch function, judged by its name."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

# These say nothing about a tensor's values. Any other call that returns a Python object might.
_METADATA = frozenset(
    """shape size dim ndim ndimension numel nelement __len__ dtype device layout is_floating_point is_complex
    is_cpu is_cuda is_sparse is_nested is_meta get_device element_size itemsize requires_grad result_type
    is_same_size type""".split()  # noqa: SIM905
)

# These return tensors, but cut off the derivative or have a shape that depends on values.
_ESCAPES = frozenset(
    """data detach detach_ detach_copy requires_grad_ grad backward __deepcopy__ __set__ tensor new_tensor new
    apply_ map_ set_ resize_ resize_as_ nonzero argwhere masked_select unique
    unique_consecutive""".split()  # noqa: SIM905
)

_RANDOM = frozenset(
    """rand rand_like randn randn_like randint randint_like randperm normal normal_ uniform_ bernoulli
    bernoulli_ poisson multinomial binomial exponential_ geometric_ cauchy_ log_normal_ random_
    _standard_gamma _sample_dirichlet""".split()  # noqa: SIM905
)

_AUGMENTED = "add sub mul div truediv floordiv mod pow and or xor lshift rshift"
_MUTATORS = frozenset({"__setitem__", "__set__", *(f"__i{name}__" for name in _AUGMENTED.split())})

# The position of an argument that lends only its type or its shape.
_TEMPLATES = {"new_tensor": 0, "new": 0, "to": 1, "type_as": 1, "expand_as": 1, "view_as": 1, "reshape_as": 1}


class Traits(NamedTuple):
    name: str
    metadata: bool
    escapes: bool
    random: bool
    mutates: bool  # its first argument
    converts: bool  # keeps the derivative of a tensor, but not of a list of them
    template: int | None
    ordinary: bool  # none of the above


@lru_cache(maxsize=4096)
def traits(function: Callable[..., Any]) -> Traits:
    name = getattr(function, "__name__", type(function).__name__).partition(".")[0]
    if name == "__get__":  # of a property
        descriptor = function.__self__  # type: ignore[attr-defined]
        name = getattr(descriptor, "fget", descriptor).__name__
    mutates = name in _MUTATORS or (name.endswith("_") and not name.endswith("__"))
    flags = name in _METADATA, name in _ESCAPES, name in _RANDOM, mutates, name in ("as_tensor", "asarray")
    return Traits(name, *flags, _TEMPLATES.get(name), not any(flags) and name not in _TEMPLATES)
