"""Posterior samples from Pyro's No-U-Turn sampler, as ArviZ data."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fenrir_torch.errors import ignoring, warn
from fenrir_torch.evaluation.priors import PriorsByName, check_priors, in_natural_units
from fenrir_torch.fitting.result import FitResult
from fenrir_torch.inference.fitted import Fitted
from fenrir_torch.inference.potential import Potential
from fenrir_torch.joint import Likelihood
from fenrir_torch.support.arrays import Floats
from fenrir_torch.support.checks import as_whole
from fenrir_torch.support.modes import differentiating

_MIXED = 1.01  # R-hat, after Vehtari et al. (2021)


class SamplingWarning(UserWarning):
    """The draws may not represent the posterior."""


def sample(
    likelihood: Likelihood,
    t: Any,
    u: Any,
    result: FitResult,
    priors: PriorsByName,
    *,
    draws: int = 1000,
    warmup: int = 500,
    chains: int = 4,
    seed: int = 0,
    progress: bool | None = None,
    target_accept: float = 0.8,
) -> Any:
    """Draw from the posterior of the parameters and the noise, starting around the fit.

    The solver keeps the fit's grid and diffusion. The likelihood and torch's random state are left as
    they were. It needs the `bayes` extra.

    Args:
        likelihood: the fitted model.
        t: the times that it was fitted to.
        u: the observations that it was fitted to.
        result: what `fit` returned, with or without priors.
        priors: a `torch.distributions` object for each name, in natural units. Only two kinds of value
            may go without: one between two bounds is uniform, and a noise variance v has the density 1/v.
        draws: kept from each chain.
        warmup: further draws with which each chain tunes itself first.
        chains: they run one after another.
        seed: fixes the draws.
        progress: whether to show a progress bar. None shows one on a terminal.
        target_accept: nearer to 1 takes shorter steps, which diverge less.

    Returns:
        An `arviz.InferenceData`. Its `posterior` has a variable for each label, and its `sample_stats`
        have `diverging`. `arviz.summary` gives R-hat and effective sample sizes.
    """
    draws, warmup = as_whole(draws, "draws", 4), as_whole(warmup, "warmup", 0)
    chains, seed = as_whole(chains, "chains", 1), as_whole(seed, "seed", 0)
    if not 0 < target_accept < 1:
        raise ValueError(f"target_accept must be between 0 and 1, got {target_accept!r}")
    check_priors(priors)
    arviz, nuts = _extras()
    from tqdm.auto import tqdm

    potential = Potential(Fitted(likelihood, t, u, result, priors and in_natural_units(priors)), result)
    points, diverging = np.empty((chains, draws, len(potential.labels))), np.zeros((chains, draws), bool)
    quiet = None if progress is None else not progress
    with tqdm(total=chains * (warmup + draws), unit="draw", disable=quiet) as bar:
        for chain in range(chains):
            kernel = nuts(
                potential_fn=lambda at: _Energy.apply(at["w"], potential), target_accept_prob=target_accept
            )
            with torch.random.fork_rng(devices=[]), differentiating():
                random = np.random.default_rng([seed, chain])
                torch.default_generator.manual_seed(int(random.integers(2**63)))
                states = _chain(kernel, _start(potential, random), warmup)
                for index, point in zip(range(-warmup, draws), states, strict=False):
                    points[chain, max(index, 0)] = point
                    bar.update()
            diverging[chain, kernel.diagnostics()["divergences"]] = True
    values = np.moveaxis(potential.values(points), -1, 0)
    with ignoring():  # it suspects swapped axes if chains outnumber draws
        data = arviz.from_dict(
            posterior=dict(zip(potential.labels, values, strict=True)), sample_stats={"diverging": diverging}
        )
    data.posterior.attrs |= {f"name of {label}": name for label, name in result.names.items()}
    _diagnose(arviz, dict(zip(map(result.name, potential.labels), values, strict=True)), diverging)
    return data


def _extras() -> tuple[Any, Any]:
    try:
        with ignoring():  # ArviZ announces its next version once a day
            import arviz
            from pyro.infer import NUTS
    except ImportError as error:
        raise ImportError("sample needs Pyro and ArviZ: pip install 'fenrir-torch[bayes]'") from error
    return arviz, NUTS


class _Energy(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, w: Tensor, potential: Potential) -> Tensor:
        value, context.gradient = potential(w.detach().numpy())
        return w.new_tensor(value)

    @staticmethod
    def backward(context: Any, *bars: Tensor) -> tuple[Tensor, None]:
        return bars[0] * torch.from_numpy(context.gradient), None


def _start(potential: Potential, random: np.random.Generator) -> Floats:
    """Wider than the posterior, so that R-hat can tell whether the chains have met."""
    w = 1.5 * random.standard_normal(len(potential.labels))
    ceiling = potential(0 * w)[0] + 5 * len(w) + 10
    while not potential(w)[0] < ceiling:
        w /= 2
    return w


def _chain(kernel: Any, start: Floats, warmup: int) -> Iterator[Floats]:
    kernel.initial_params = state = {"w": torch.from_numpy(start)}
    kernel.setup(warmup)
    while True:
        state = kernel.sample(state)
        yield state["w"].detach().numpy()


def _diagnose(arviz: Any, values: dict[str, Floats], diverging: Any) -> None:
    if diverging.any():
        warn(
            f"{diverging.sum()} of {diverging.size} draws diverged, so the posterior's tails may be missed. "
            "Raise target_accept, or use tighter priors.",
            SamplingWarning,
        )
    with np.errstate(all="ignore"):
        rhat = {
            label: np.nan_to_num(arviz.rhat(_chains(x)), nan=math.inf).item() for label, x in values.items()
        }
    if rhat[worst := max(rhat, key=rhat.__getitem__)] >= _MIXED:
        warn(
            f"R-hat is {rhat[worst]:.3f} for {worst}, not below {_MIXED}: the chains have not mixed. "
            "Take more draws, or use tighter priors.",
            SamplingWarning,
        )


def _chains(draws: Floats) -> Floats:
    """R-hat needs two, so a single chain is cut in half."""
    return draws if len(draws) > 1 else draws[0, draws.shape[1] % 2 :].reshape(2, -1)
