"""What each column of the data is: of which function of the state, with which noise, and whether a total."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from fenrir_torch.noise import FAMILIES, Noise, NoiseModel, Normal
from fenrir_torch.prior import own_observable
from fenrir_torch.problem.observations import check_matrix
from fenrir_torch.problem.probing import check_observable
from fenrir_torch.quantities import Quantities
from fenrir_torch.support.arrays import Field
from fenrir_torch.support.checks import as_float64

UNFITTED = {"noise_var": 1.0, "proportional_var": 0.01, "dispersion": 10.0}


def observable_of(likelihood: Quantities) -> Field | None:
    """None if the columns are linear in the states."""
    given: Field | None = likelihood.observable
    return own_observable(likelihood.prior) if given is None else given


def columns_of(likelihood: Quantities, t: Tensor, y: Tensor) -> Tensor:
    """Their noise-free values at one time."""
    observable, matrix = observable_of(likelihood), likelihood.observation_matrix
    seen = y if observable is None else observable(t, y)
    check_observable(seen, y)
    if matrix is None:
        return seen
    check_matrix(matrix, matrix.shape[-2], seen.shape[-1], "states" if observable is None else "observables")
    return (matrix * seen.unsqueeze(-2)).sum(-1)


def columns_at(likelihood: Quantities, times: Tensor, states: Tensor) -> Tensor:
    """The same at each of n times, for states (..., n, d)."""
    if observable_of(likelihood) is None and (
        (own := likelihood.observation_matrix) is None or own.ndim == 2
    ):
        return columns_of(likelihood, times[0], states)
    return torch.stack(
        [columns_of(likelihood, *own) for own in zip(times, states.unbind(-2), strict=True)], -2
    )


def is_ours(likelihood: Quantities, name: str) -> bool:
    """Whether "censored" or "change" has the library's meaning; a subclass may have its own."""
    return type(likelihood).__module__.startswith("fenrir_torch.") or name in vars(likelihood).get(
        "_given", ()
    )


def setting_of(likelihood: Quantities, name: str) -> Any:
    found = vars(likelihood).get(name, vars(likelihood)["_buffers"].get(name))
    return found if found is None or is_ours(likelihood, name) else None


def _inherited(likelihood: Quantities, each: Any, default: Any, what: str) -> list[Any] | None:
    """For each column, what the model says of the observables that it reads."""
    if each is None or all(x == default for x in each):
        return None
    if (picked := getattr(likelihood, "picked", None)) is not None:
        each = [each[k] if k < len(each) else default for k in picked]
    elif likelihood.observable is not None:
        return None
    if (matrix := likelihood.observation_matrix) is None:
        return list(each)
    read = matrix.reshape(-1, *matrix.shape[-2:]).ne(0).any(0).tolist()
    found = [{x for x, used in zip(each, row, strict=False) if used} or {default} for row in read]
    if any(len(own) > 1 for own in found):
        raise ValueError(f"a row of observation_matrix mixes observables that differ in their {what}")
    return [own.pop() for own in found]


def noise_of(likelihood: Quantities) -> Noise:
    """The likelihood's; if that is the default, the model's own."""
    given, own = likelihood.noise, likelihood.prior.observable_noise
    return Noise(
        (_inherited(likelihood, own, Normal.name, "noise") if given == Normal.name else None) or given
    )


def changes_of(likelihood: Quantities) -> Any:
    """Which columns are changes since the time before: one truth value, or one for each."""
    if (given := setting_of(likelihood, "change")) is None:
        given = _inherited(likelihood, likelihood.prior.observable_changes, False, "being changes") or False
    return np.asarray(given, bool)


def attribute(likelihood: Quantities, name: str | None, like: Tensor) -> Tensor:
    """One of the noise's parameters, or 0 without a name."""
    value = None if name is None else getattr(likelihood, name)
    if value is None:
        known = name is None or (name == "noise_var" and likelihood.point_var is not None)
        return like.new_full((), 0.0 if known else UNFITTED[str(name)])
    return as_float64(value, str(name))


def parameters_of(
    likelihood: Quantities, noise: Noise, h: Tensor, at: tuple[Tensor, Tensor] | None
) -> list[Tensor]:
    """a and b of each column's `Family`, in the shape of `h`. Without a time and state, a formula gives 0."""
    columns, squares = [], dict[int, Tensor]()
    for k, name in enumerate(noise.names(h.shape[-1])):
        family = FAMILIES[name]
        a, b = (
            attribute(likelihood, x, h).expand(h.shape)[..., k] for x in (family.constant, family.relative)
        )
        if family.by_formula and at is not None:
            model = likelihood.noise[k] if isinstance(likelihood.noise, tuple) else likelihood.noise
            if id(model) not in squares:
                squares[id(model)] = _deviation(likelihood, model, *at, h).expand(h.shape) ** 2
            a = squares[id(model)][..., k]
        columns.append((a, b))
    return [torch.stack(part, -1) for part in zip(*columns, strict=True)]


def _deviation(likelihood: Quantities, model: Any, t: Tensor, y: Tensor, h: Tensor) -> Tensor:
    if isinstance(model, NoiseModel):
        return as_float64(model.deviation(t, y, h), "a noise model's deviation")
    own = likelihood.prior.observable_deviation(t, y)
    if (picked := getattr(likelihood, "picked", None)) is not None:
        own = own[..., [min(k, own.shape[-1] - 1) for k in picked]]
    matrix = likelihood.observation_matrix
    return own if matrix is None else (matrix * own.unsqueeze(-2)).square().sum(-1).sqrt()  # type: ignore[no-any-return]
