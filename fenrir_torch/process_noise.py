"""A prior's `process_noise`, read and checked."""

from functools import cache
from inspect import getmembers_static, unwrap
from types import CodeType
from typing import Any, cast

from torch import Tensor

from fenrir_torch.errors import StartError
from fenrir_torch.quantities import Quantities, as_quantity, read
from fenrir_torch.support.checks import as_float64, brief

NAME = "process_noise"


def _mentions(code: CodeType) -> bool:
    return NAME in code.co_names or any(isinstance(x, CodeType) and _mentions(x) for x in code.co_consts)


@cache
def _has_its_own(kind: type) -> bool:
    """Whether a class defines the name, or reads it in a method, and so gives it a meaning of its own."""
    for name, member in getmembers_static(kind):
        function = unwrap(getattr(member, "fget", member)) if name != "__init__" else None
        own = not str(getattr(function, "__module__", "")).startswith("fenrir_torch.")
        if name == NAME or (own and hasattr(function, "__code__") and _mentions(function.__code__)):  # type: ignore[union-attr]
            return True
    return False


def is_setting(prior: Quantities) -> bool:
    """Whether the attribute has the library's meaning. A model from before it had one keeps its own."""
    declared = getattr(vars(prior).get("schema"), "quantities", ())  # by a model file
    return "_strays" in vars(prior) or not (NAME in declared or _has_its_own(cast(type, type(prior))))


def checked_process_noise(value: Any) -> Any:
    if value is None:
        return None
    variances = read(quantity := as_quantity(value, NAME))
    if not (variances.isfinite() & (variances >= 0)).all():
        raise ValueError(
            f"{NAME} is a variance per unit of time, so finite and not negative, got {brief(variances)}"
        )
    return quantity


def process_noise_of(prior: Quantities) -> Tensor | None:
    """None for a plain ODE, which fixed zeros are too."""
    value = getattr(prior, NAME) if is_setting(prior) else None
    if value is None:
        return None
    held = getattr(prior, NAME + "_param", None)
    variances = as_float64(value, NAME)
    plain = not (variances.requires_grad or (held is not None and any(True for _ in held.parameters())))
    return None if plain and not variances.any() else variances


def relative_states(prior: Quantities, y0: Tensor, doses: tuple[Any, Tensor] | None) -> tuple[bool, ...]:
    """For each state, whether the noise is on its logarithm."""
    relative = tuple(map(bool, prior.relative_process_noise or [False] * y0.shape[-1]))
    if len(relative) != y0.shape[-1]:
        raise ValueError(f"relative_process_noise must have an entry for each of the {y0.shape[-1]} states")
    for k in (k for k, own in enumerate(relative) if own):
        name = prior.state_names[k] if prior.state_names else f"state {k}"
        if not (y0[..., k] > 0).all():
            raise StartError(
                f"{name} strays in its logarithm, so it must start above 0, got {brief(y0[..., k])}"
            )
        if doses is not None and doses[1][..., k].any():
            raise ValueError(f"{name} strays in its logarithm, so it cannot be dosed")
    return relative
