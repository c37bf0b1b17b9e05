"""Maximum likelihood: a search in stages, each one run of L-BFGS under Lightning."""

import os
from typing import Any

from fenrir_torch.evaluation.priors import PriorsByName
from fenrir_torch.fitting.result import FitResult
from fenrir_torch.fitting.strategies import Strategy
from fenrir_torch.joint import JointLikelihood
from fenrir_torch.likelihood import FenrirLikelihood


def fit(
    likelihood: FenrirLikelihood | JointLikelihood,
    t: Any,
    u: Any,
    *,
    strategy: str | Strategy = "auto",
    seed: int = 0,
    priors: PriorsByName | None = None,
    max_starts: int | None = None,
    max_seconds: float | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> FitResult:
    """Estimate the likelihood's parameters from the data, and leave the best values in it.

    Args:
        likelihood: the model, at its starting values.
        t: the times, (n,).
        u: the observations, (n, observed), NaN where missing. Leading axes are replicates. For a
            `JointLikelihood`, `t` and `u` hold each run's, by name or in order.
        strategy: "auto" searches for the global optimum. "local" goes to the nearest one. "paper" is the
            procedure of Tronarp, Bosch and Hennig, "tempering" that of Beck et al., and "dalton" maximises
            the likelihood of Wu and Lysy.
        seed: fixes the restarts.
        priors: a `torch.distributions` object for some names, in natural units. The estimate is then the
            mode of the posterior; `nll` is still the likelihood's alone.
        max_starts: at most this many starts. By default "auto" goes on until a better optimum is unlikely,
            or for up to a minute of one core's work, and the others make one.
        max_seconds: the time for the whole fit, in place of that budget of work.
        progress: whether to show a progress bar. None shows one on a terminal.
        checkpoint: a JSON file in which to keep the progress and the best point so far. If it exists, the
            search goes on from it, and one from another model, data or settings is refused.

    Raises:
        FitError: if no start gives a finite likelihood. The module is then unchanged.
    """
    from fenrir_torch.fitting.module import FenrirModule  # Lightning takes seconds to import
    from fenrir_torch.fitting.training import train

    options: dict[str, Any] = {"max_starts": max_starts, "max_seconds": max_seconds, "checkpoint": checkpoint}
    return train(
        FenrirModule(likelihood, t, u, strategy=strategy, seed=seed, priors=priors, **options), progress
    )
