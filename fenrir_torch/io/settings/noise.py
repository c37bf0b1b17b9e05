"""The likelihood of one run: what is observed, and with which noise."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from fenrir_torch import FenrirLikelihood, Param, PhysicsPrior
from fenrir_torch.io.extensions import Selection
from fenrir_torch.io.settings.observations import Dataset, by_column
from fenrir_torch.io.settings.quantities import build
from fenrir_torch.noise import FAMILIES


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
    for kind, name, values in zip(kinds, data.columns, data.u.T, strict=True):
        if not isinstance(kind, str) or kind not in FAMILIES:
            raise ValueError(f"noise.distribution must be {' or '.join(FAMILIES)}, got {kind!r}")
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
    }
    if not observables:
        return FenrirLikelihood(prior, observation_matrix=data.observation_matrix(states), **options)
    likelihood = Selection(prior, **options)
    likelihood.picked = tuple([*observables, *states].index(name) for name in data.states)
    likelihood.count = len(observables)
    return likelihood


def _variance(noise: dict[str, Any], data: Dataset, kinds: list[str]) -> Any:
    if not isinstance(noise["per_column"], bool):
        raise ValueError(f"noise.per_column must be true or false, got {noise['per_column']!r}")
    if noise["variance"] is not None:
        if noise["per_column"]:
            raise ValueError("noise.per_column estimates the variances; leave it or noise.variance out")
        return build(noise["variance"], "noise.variance")
    # One variance cannot serve both a value and a logarithm.
    if not noise["per_column"] and (len(set(kinds)) == 1 or data.std is not None):
        return None
    scales = (1.0 if FAMILIES[kind].scale else np.nanvar(u) for kind, u in zip(kinds, data.u.T, strict=True))
    return [Param(0.01 * float(scale) or 1.0, lower=0) for scale in scales]
