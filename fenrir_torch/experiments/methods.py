"""Choosing between Fenrir and the paper's baselines."""

from pathlib import Path
from typing import Any

from fenrir_torch import FenrirLikelihood, FitResult, fit
from fenrir_torch.fitting.strategies import Strategy

# The settings that each method takes beside its name.
OPTIONS = {"fenrir": (), "rk": ("implicit", "rtol", "atol"), "odin": ("kernel",)}


def check_method(method: Any) -> None:
    if not isinstance(method, dict) or method.get("name") not in OPTIONS:
        raise ValueError(f"method must be one of {', '.join(OPTIONS)}, got {method!r}")
    if unknown := set(method) - {"name", *OPTIONS[method["name"]]}:
        raise ValueError(f"method={method['name']} has no setting {', '.join(sorted(map(str, unknown)))}")


def fit_by(
    method: dict[str, Any],
    likelihood: FenrirLikelihood,
    t: Any,
    u: Any,
    *,
    strategy: str | Strategy,
    seed: int,
    progress: bool | None = None,
    priors: dict[str, Any] | None = None,
    checkpoint: Path | None = None,
) -> FitResult:
    """Fit as a `method` config describes. Only Fenrir has a strategy, priors or a checkpoint."""
    options = {name: value for name, value in method.items() if name != "name"}
    if method["name"] == "fenrir":
        more: dict[str, Any] = {"progress": progress, "checkpoint": checkpoint, "priors": priors or None}
        return fit(likelihood, t, u, strategy=strategy, seed=seed, **more)
    from fenrir_torch.experiments.baselines import fit_odin, fit_rk

    if method["name"] == "rk":
        return fit_rk(likelihood, t, u, **options)
    return fit_odin(likelihood, t, u, seed=seed, **options)
