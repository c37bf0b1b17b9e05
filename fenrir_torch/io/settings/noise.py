"""The likelihood of one run: what is observed, and with which noise."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from fenrir_torch import FenrirLikelihood, Param, PhysicsPrior
from fenrir_torch.evaluation.columns import noise_of
from fenrir_torch.io.extensions import Selection
from fenrir_torch.io.settings.columns import by_column
from fenrir_torch.io.settings.observations import Dataset
from fenrir_torch.io.settings.quantities import build, is_number
from fenrir_torch.noise import FAMILIES, nameable


def build_likelihood(
    prior: PhysicsPrior,
    data: Dataset,
    states: Sequence[str],
    observables: Sequence[str],
    noise: dict[str, Any],
    backend: str,
) -> FenrirLikelihood:
    columns = dict(zip(data.states, data.columns, strict=True))
    kinds = by_column(noise["distribution"], columns, "noise.distribution", default="gaussian")
    known = nameable()
    for kind, name, values in zip(kinds, data.columns, data.u.T, strict=True):
        if not isinstance(kind, str) or kind not in known:
            raise ValueError(f"noise.distribution must be {' or '.join(known)}, got {kind!r}")
        family = FAMILIES[kind]
        if (refused := ~family.admits(torch.tensor(values)).numpy() & ~np.isnan(values)).any():
            row = refused.argmax()
            raise ValueError(
                f"{family.title} noise needs {family.domain} values, but {name!r} is {values[row]:g} at "
                f"{data.time_name} = {data.t[row]:g}; use gaussian noise, or leave out rows with data.skip"
            )
    options = {
        "noise": kinds[0] if len(set(kinds)) == 1 else kinds,
        "noise_var": _variance(noise, data, kinds),
        "backend": backend,
        "change": None
        if noise["change"] is None
        else by_column(noise["change"], columns, "noise.change", False),
    }
    if not observables:
        return FenrirLikelihood(prior, observation_matrix=data.observation_matrix(states), **options)
    likelihood = Selection(prior, **options)
    likelihood.picked = tuple([*observables, *states].index(name) for name in data.states)
    likelihood.count = len(observables)
    return likelihood


def censor(data: Dataset, noise: dict[str, Any]) -> np.ndarray | None:
    """Which values are at or beyond the limits of detection. Those in `data` are put at the limits."""
    if noise["lower_limit"] is None and noise["upper_limit"] is None:
        return data.censored
    sides = np.zeros(data.u.shape) if data.censored is None else data.censored.copy()
    columns = dict(zip(data.states, data.columns, strict=True))
    for side, key in ((-1, "lower_limit"), (1, "upper_limit")):
        limits = by_column(
            side * np.inf if noise[key] is None else noise[key], columns, f"noise.{key}", side * np.inf
        )
        if not all(map(is_number, limits)):
            raise ValueError(f"noise.{key} must be a number, or one for each column, got {noise[key]!r}")
        beyond = (side * (data.u - np.array(limits)) >= 0) & (sides == 0)
        sides[beyond], data.u[:] = side, np.where(beyond, limits, data.u)
    return sides


def known_variances(likelihood: FenrirLikelihood, data: Dataset) -> np.ndarray | None:
    """From columns of standard deviations, or from cells a ± b, whose b is in the data's own units."""
    if data.std is not None or data.errors is None:
        return None if data.std is None else data.std**2
    noise = noise_of(likelihood)
    if any(family.density.counts for family in noise.families):
        return None
    errors = data.errors * noise.slopes(torch.tensor(data.u)).numpy()
    # A censored value has none, so it gets the least of its column.
    return np.asarray(np.where(np.isnan(errors), np.fmin.reduce(errors, 0), errors) ** 2)


def _scale(kind: str) -> str | None:
    """What `noise_var` is a variance of under a family, if it has one."""
    family = FAMILIES[kind]
    return family.scale if family.constant == "noise_var" else "shares" if family.relative else None


def _variance(noise: dict[str, Any], data: Dataset, kinds: list[str]) -> Any:
    if not isinstance(noise["per_column"], bool):
        raise ValueError(f"noise.per_column must be true or false, got {noise['per_column']!r}")
    if noise["variance"] is not None:
        if noise["per_column"]:
            raise ValueError("noise.per_column estimates the variances; leave it or noise.variance out")
        return build(noise["variance"], "noise.variance")
    # One variance cannot serve both a value and a logarithm.
    if not noise["per_column"] and (
        len({_scale(kind) for kind in kinds} - {None}) <= 1 or data.std is not None or data.errors is not None
    ):
        return None
    scales = (np.nanvar(u) if _scale(kind) == "" else 1.0 for kind, u in zip(kinds, data.u.T, strict=True))
    return [Param(0.01 * float(scale) or 1.0, lower=0) for scale in scales]
