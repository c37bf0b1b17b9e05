"""The objective that a fit ended with, rebuilt from the module and the result without changing either."""

from typing import Any

import numpy as np

from fenrir_torch.evaluation.priors import PriorsByName
from fenrir_torch.evaluation.run import Part, Run, Setting
from fenrir_torch.evaluation.target import Target
from fenrir_torch.fitting.result import FitResult
from fenrir_torch.joint import JointLikelihood
from fenrir_torch.likelihood import FenrirLikelihood
from fenrir_torch.problem.mesh import Mesh
from fenrir_torch.support.arrays import Floats
from fenrir_torch.support.checks import brief

Likelihood = FenrirLikelihood | JointLikelihood

_SAME_NLL = 0.01
_NOT_ITS_FIT = "result is not the last fit of this likelihood"


def check_fit(likelihood: Any, result: Any) -> dict[str, FenrirLikelihood]:
    """The likelihood's runs by name, if it can be the one that gave the result."""
    if not isinstance(likelihood, FenrirLikelihood | JointLikelihood):
        raise TypeError(f"likelihood must be a FenrirLikelihood or JointLikelihood, got {brief(likelihood)}")
    if not isinstance(result, FitResult):
        raise TypeError(f"result must be the FitResult that fit returned, got {brief(result)}")
    if result.objective == "tracking":
        raise ValueError(
            "the fit ended with the tracking objective, as for a chaotic solution; profiles, predictions "
            "and samples need one trajectory that follows the data. Use result.intervals()"
        )
    runs = (
        {"": likelihood}
        if isinstance(likelihood, FenrirLikelihood)
        else dict(zip(likelihood.names, likelihood.runs, strict=True))
    )
    if any(x is None for run in runs.values() for x in (run.prior.t0, run.prior.step, run.prior.diffusion)):
        raise ValueError(f"{_NOT_ITS_FIT}, which has not been fitted; pass the one that was given to fit")
    return runs


def values_of(result: FitResult, labels: list[str]) -> Floats:
    estimates = result.estimates
    if missing := [label for label in labels if label not in estimates]:
        raise ValueError(f"{_NOT_ITS_FIT}: it has no estimate of {missing[0]!r}")
    return np.array([estimates[label] for label in labels])


class Fitted:
    """The fit's grids and κ stay fixed. The `free` entries of `x` are the model's and the noise's."""

    def __init__(
        self, likelihood: Likelihood, t: Any, u: Any, result: FitResult, priors: PriorsByName | None = None
    ) -> None:
        check_fit(likelihood, result)
        self.target = Target(likelihood, t, u, priors, forget=False)
        if result.data_digest and self.target.digest() != result.data_digest:
            raise ValueError("t and u are not the data that result was fitted to; pass the same ones")
        self.variables = self.target.variables
        self.labels = self.variables.labels()[:-1]
        self.x = np.append(values_of(result, self.labels), 1.0)
        self.free = self.variables.mask("model", "noise")
        with self.target.at(self.x):
            parts = tuple(map(_part, self.target.runs))
        self.setting = Setting(parts, objective="dalton" if result.objective == "dalton" else "fenrir")
        self.nll = self.target.without_priors().value(self.x, self.setting)
        if not abs(self.nll - result.nll) <= _SAME_NLL + 1e-9 * abs(result.nll):
            raise ValueError(
                f"{_NOT_ITS_FIT}: its NLL is {result.nll:.6g}, but the likelihood gives {self.nll:.6g} at "
                "the same values; fit again after changing the model"
            )

    def value_and_gradient(self, x: Floats) -> tuple[float, Floats]:
        return self.target.value_and_gradient(x, self.setting)


def _part(run: Run) -> Part:
    prior, system = run.prior, run.system()
    spacing = prior.step if prior._mesh is None else Mesh.unpacked(prior._mesh.numpy(force=True))
    grid, sizes = system.grid(run.times, spacing), None
    if run.own_diffusion:  # the sizes under which level 1 is the fit's κ
        diffusion = np.broadcast_to(prior.diffusion.numpy(force=True), system.y0.shape[-1:])
        sizes = np.sqrt(diffusion * grid.unit ** (2 * system.order + 1))
    return Part(spacing, grid, system.order, sizes)
