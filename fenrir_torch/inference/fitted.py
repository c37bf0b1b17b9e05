"""The objective that a fit ended with, rebuilt from the module and the result without changing either."""

from typing import Any, cast

import numpy as np

from fenrir_torch.evaluation.following import part_of
from fenrir_torch.evaluation.limit import for_search, for_snapshot, on_knots
from fenrir_torch.evaluation.priors import PriorsByName
from fenrir_torch.evaluation.run import Run
from fenrir_torch.evaluation.setting import Setting
from fenrir_torch.evaluation.target import COLLAPSED, ROUNDING
from fenrir_torch.evaluation.variables import Variables
from fenrir_torch.fitting.propagation import NOT_ITS_FIT, values_of
from fenrir_torch.fitting.record import KALMAN, ONE_SOLUTION
from fenrir_torch.fitting.result import FitResult
from fenrir_torch.fitting.search.noise import is_noiseless
from fenrir_torch.joint import Likelihood, runs_in
from fenrir_torch.likelihood import FenrirLikelihood
from fenrir_torch.objective import Objective, target_of
from fenrir_torch.prior import fitted_straying
from fenrir_torch.problem import Criterion
from fenrir_torch.support.arrays import Floats
from fenrir_torch.support.checks import brief

_SAME_NLL = 0.05
_FOLLOWED = "the fit ended with the tracking objective, as for a chaotic solution"
_BURST = 1e3


def has_curve(likelihood: Likelihood, result: FitResult) -> bool:
    """A fit that ended by following the data has one only if it found a process noise to do so with."""
    return result.objective in (*ONE_SOLUTION, KALMAN) or (
        bool(result.followed)
        and all(fitted_straying(x.prior) is not None for x in runs_in(likelihood).values())
    )


def check_fit(likelihood: Any, result: Any) -> dict[str, FenrirLikelihood]:
    """The likelihood's runs by name, if it can be the one that gave the result."""
    runs = runs_in(likelihood)
    if not isinstance(result, FitResult):
        raise TypeError(f"result must be the FitResult that fit returned, got {brief(result)}")
    if result.objective == "tracking" and not has_curve(likelihood, result):
        raise ValueError(f"{_FOLLOWED}, and the Kalman filter cannot follow its data. Use result.intervals()")
    needed = ("t0",) if result.objective in ("limit", KALMAN) else ("t0", "step", "diffusion")
    if any(getattr(run.prior, name) is None for run in runs.values() for name in needed):
        raise ValueError(f"{NOT_ITS_FIT}, which has not been fitted; pass the one that was given to fit")
    return runs


def _is_tailored(run: Run, variables: Variables, x: Floats) -> bool:
    """Whether its grid has a burst of short steps after the start, which serves only one solution."""
    with variables.at(x):
        steps = np.diff(part_of(run).grid.times)
    return len(steps) > 0 and bool((np.maximum.accumulate(steps) > _BURST * steps).any())


class Fitted:
    """The fit's grids and κ stay fixed. The `free` entries of `x` are the model's and the noise's."""

    def __init__(
        self, likelihood: Likelihood, t: Any, u: Any, result: FitResult, priors: PriorsByName | None = None
    ) -> None:
        check_fit(likelihood, result)
        if result.objective == "tracking":
            raise ValueError(
                f"{_FOLLOWED}. For profiles and samples, give the model process_noise and fit it again"
            )
        target = target_of(
            likelihood, t, u, priors, least=COLLAPSED if result.objective == KALMAN else ROUNDING
        )
        if result.data_digest and target.digest() != result.data_digest:
            raise ValueError("t and u are not the data that result was fitted to; pass the same ones")
        self.variables, self.labels = target.variables, target.variables.labels()
        self.x, self.free = values_of(result, self.labels), target.variables.mask("model", "noise")
        # With these the filter needs a new grid or two passes for every point, and gives the limit's numbers.
        slow = result.objective == "fenrir" and any(
            run.moving or run.scoring or run.settles or _is_tailored(run, self.variables, self.x)
            for run in target.runs
        )
        limit = for_search(target, self.x) if slow and all(run.own_diffusion for run in target.runs) else None
        limit = for_search(target, self.x) if target.strays else limit
        if limit is not None or result.objective == "limit":
            setting = for_snapshot(target, self.x, limit or on_knots(target, self.x), 0.002)
        else:
            with self.variables.at(self.x):
                setting = Setting(
                    tuple(map(part_of, target.runs)),
                    criterion=cast(Criterion, "fenrir" if target.strays else result.objective),
                )
        self.objective = Objective.on(target, setting)
        self.nll = Objective.on(target.changed(priors=None), setting).value(self.x)
        if not abs(self.nll - result.nll) <= _SAME_NLL + 1e-9 * abs(result.nll) and not is_noiseless(
            self.objective, self.x
        ):
            raise ValueError(
                f"{NOT_ITS_FIT}: its NLL is {result.nll:.6g}, but the likelihood gives {self.nll:.6g} at "
                "the same values; fit again after changing the model"
            )
