"""`JointLikelihood`: several runs or subjects in one fit."""

import copy
import difflib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from fenrir_torch.errors import warned
from fenrir_torch.likelihood import FenrirLikelihood
from fenrir_torch.parameters import Param
from fenrir_torch.quantities import assigned, estimated
from fenrir_torch.support.checks import as_float64, as_times, brief

_OWN_SETTINGS = ("y0", "dy0", "t0", "step", "diffusion", "doses", "switches")  # the solver reads these itself


class JointLikelihood(nn.Module):
    """The sum of independent runs' likelihoods. Runs share a parameter by holding the same `Param`.

    Runs whose `noise_var` is None share one variance. `joint[name]` is one run's likelihood.

    Args:
        runs: a likelihood for each name, or a list of them, which are then named "0", "1", ...
    """

    def __init__(self, runs: Mapping[Any, FenrirLikelihood] | Sequence[FenrirLikelihood]) -> None:
        super().__init__()
        named = dict(runs) if isinstance(runs, Mapping) else dict(enumerate(runs))
        if not named or not all(isinstance(run, FenrirLikelihood) for run in named.values()):
            raise TypeError(f"runs must hold one or more FenrirLikelihood, got {brief(runs)}")
        if len({id(run.prior) for run in named.values()}) < len(named):
            raise ValueError("each run needs a prior of its own; JointLikelihood.replicate makes them")
        self.names: tuple[str, ...] = tuple(map(str, named))
        if len(set(self.names)) < len(named):
            raise ValueError(f"the runs' names must differ as text, got {brief(list(named))}")
        self.runs: Any = nn.ModuleList(named.values())

    @classmethod
    def replicate(
        cls,
        likelihood: FenrirLikelihood,
        runs: Mapping[Any, Mapping[str, Any]] | Iterable[Any],
        *,
        per_run: Iterable[str] = (),
    ) -> "JointLikelihood":
        """Copies of one likelihood that share its parameters.

        Args:
            likelihood: the pattern.
            runs: their names; or for each name the attributes to set, as in `{"ann": {"dose": 4.0}}`.
                They may be the prior's, `y0`, `t0` and `doses` included, or the likelihood's.
            per_run: the estimated quantities that each run has to itself, named as in a `FitResult`.
        """
        own = [per_run] if isinstance(per_run, str) else list(per_run)
        known = [(name.removeprefix("prior."), quantity) for name, quantity in estimated(likelihood)]
        own_noise = "noise_var" in own and likelihood.is_automatic("noise_var")
        for wanted in own:
            if not any(_within(name, wanted) for name, _ in known) and not (
                own_noise and wanted == "noise_var"
            ):
                raise ValueError(
                    f"per_run names {wanted!r}, which is not estimated{_hint(wanted, dict(known))}"
                )
        shared = {id(q): q for name, q in known if not any(_within(name, wanted) for wanted in own)}
        shared[id(warned(likelihood.prior))] = warned(likelihood.prior)  # type: ignore[assignment]
        copies = {}
        for name, settings in runs.items() if isinstance(runs, Mapping) else ((name, {}) for name in runs):
            copies[name] = copy.deepcopy(likelihood, dict(shared))
            if own_noise:
                copies[name].noise_var = Param(1.0, lower=0)
            for key, value in settings.items():
                setattr(_holder(copies[name], key), key, value)
        return cls(copies)

    def __getitem__(self, name: Any) -> FenrirLikelihood:
        if str(name) not in self.names:
            raise KeyError(f"there is no run {name!r}; the runs are {brief(self.names)}")
        run: FenrirLikelihood = self.runs[self.names.index(str(name))]
        return run

    def forward(self, t: Any, u: Any) -> Tensor:
        """The summed negative log likelihood. `t` and `u` hold each run's, by name or in order."""
        parts = [run(*data) for run, data in zip(self.runs, self.split(t, u), strict=True)]
        return torch.stack(torch.broadcast_tensors(*parts)).sum(0)

    def split(self, t: Any, u: Any) -> list[tuple[Any, Any]]:
        """Each run's times and observations, in the order of the runs."""
        return list(zip(self._each(t, "t"), self._each(u, "u"), strict=True))

    def _each(self, data: Any, argument: str) -> list[Any]:
        if isinstance(data, Mapping):
            named = {str(name): value for name, value in data.items()}
            if set(named) != set(self.names):
                raise ValueError(
                    f"{argument} must have the runs {brief(self.names)}, got {brief(tuple(named))}"
                )
            return [named[name] for name in self.names]
        if not isinstance(data, list | tuple) or len(data) != len(self.names):
            raise ValueError(
                f"{argument} must be a dict by run, or a list with an array for each of the "
                f"{len(self.names)} runs, got {brief(data)}"
            )
        return list(data)


Likelihood = FenrirLikelihood | JointLikelihood


def runs_in(likelihood: Likelihood) -> dict[str, FenrirLikelihood]:
    if isinstance(likelihood, JointLikelihood):
        return dict(zip(likelihood.names, likelihood.runs, strict=True))
    if not isinstance(likelihood, FenrirLikelihood):
        raise TypeError(
            f"likelihood must be a FenrirLikelihood or JointLikelihood, got {type(likelihood).__name__}"
        )
    return {"": likelihood}


def split_data(likelihood: Likelihood, t: Any, u: Any) -> list[tuple[Any, Any]]:
    return likelihood.split(t, u) if isinstance(likelihood, JointLikelihood) else [(t, u)]


def data_in(likelihood: Likelihood, t: Any, u: Any) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each run's times and observations."""
    return [
        (as_times(t, "t", endless=True), as_float64(u, "u").numpy(force=True))
        for t, u in split_data(likelihood, t, u)
    ]


def _within(name: str, wanted: str) -> bool:
    return name == wanted or name.startswith((wanted + "[", wanted + "."))


def _hint(name: str, known: Iterable[str]) -> str:
    close = difflib.get_close_matches(name, list(known), 1)
    return f"; did you mean {close[0]!r}?" if close else ""


def _holder(likelihood: FenrirLikelihood, name: str) -> nn.Module:
    """The module that has the attribute."""
    prior = likelihood.prior
    if not hasattr(prior, name):
        if hasattr(likelihood, name):
            return likelihood
        known = (*assigned(prior)[0], *(name for name, _ in estimated(prior)))
        raise ValueError(f"the model has no attribute {name!r} to set for a run{_hint(name, known)}")
    functions = [
        f for f in (prior.field, likelihood.observable) if f is not None and not isinstance(f, nn.Module)
    ]
    if name not in _OWN_SETTINGS and any(not hasattr(f, "__self__") for f in functions):
        raise ValueError(
            f"{name!r} cannot be set for each run, since a plain function would go on reading the original; "
            "define vector_field and observable as methods of a subclass"
        )
    return prior
