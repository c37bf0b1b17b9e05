"""The `priors` config as `torch.distributions`."""

import inspect
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import distributions
from torch.distributions import Distribution

from fenrir_torch.evaluation.columns import UNFITTED, noise_of
from fenrir_torch.evaluation.names import readable_labels
from fenrir_torch.evaluation.variables import named_quantities
from fenrir_torch.io.model_files.expressions import nearest
from fenrir_torch.io.settings import attributes
from fenrir_torch.io.settings.columns import as_name
from fenrir_torch.io.settings.quantities import is_number
from fenrir_torch.joint import Likelihood, runs_in

FAMILIES = (
    *("Normal", "LogNormal", "HalfNormal", "StudentT", "Cauchy", "HalfCauchy", "Laplace"),
    *("Uniform", "Exponential", "Gamma", "InverseGamma", "Beta", "Weibull"),
)


def build_priors(setting: Any, likelihood: Likelihood, states: Sequence[str]) -> dict[str, Distribution]:
    if not isinstance(setting, dict | None):
        raise ValueError(
            f"priors must be written {{NAME:{{distribution:Normal,loc:0,scale:1}}}}, got {setting!r}"
        )
    return {
        estimate_named(name, "priors", likelihood, states): _distribution(node, f"priors.{name}")
        for name, node in (setting or {}).items()
    }


def within(label: str, name: str) -> bool:
    return label == name or label.startswith((f"{name}[", f"{name}."))


def estimate_named(entry: Any, key: str, likelihood: Likelihood, states: Sequence[str]) -> str:
    """The name in a result. A state stands for its initial value."""
    runs, name = runs_in(likelihood), as_name(entry, key)
    known = [own for own, _, _ in named_quantities(runs)]
    known += [
        x for x in UNFITTED if any(run.is_automatic(x) and noise_of(run).needs(x) for run in runs.values())
    ]
    if "[" in name:
        labels = readable_labels(runs, {run: own.prior.t0 or 0.0 for run, own in runs.items()})
        name = next((label for label, own in labels.items() if own == name), name)
    if name in states and name not in known:
        name = attributes.initial_name(next(iter(runs.values())).prior, name, states)
    if any(within(own, name) or within(name, own) for own in known):
        return name
    raise ValueError(f"{key} names {entry!r}, which is not estimated{nearest(name, known)}")


def _distribution(node: Any, key: str) -> Distribution:
    arguments = dict(node) if isinstance(node, dict) else {}
    family = {name.lower(): name for name in FAMILIES}.get(str(arguments.pop("distribution", "")).lower())
    if family is None:
        raise ValueError(f"{key}.distribution must be one of {', '.join(FAMILIES)}; got {node!r}")
    kind = getattr(distributions, family)
    wanted = [name for name in inspect.signature(kind).parameters if name != "validate_args"]
    if set(arguments) != set(wanted) or not all(
        is_number(x) and math.isfinite(x) for x in arguments.values()
    ):
        raise ValueError(f"{key}: {family} takes the numbers {', '.join(wanted)}; got {node!r}")
    try:
        made: Distribution = kind(**{k: torch.tensor(x, dtype=torch.float64) for k, x in arguments.items()})
    except ValueError as error:
        raise ValueError(f"{key}: {error}") from error
    return made
