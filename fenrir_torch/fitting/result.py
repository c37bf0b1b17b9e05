"""`FitResult`: what a fit found, and how far to trust it."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from fenrir_torch.evaluation.priors import from_form
from fenrir_torch.fitting import display, intervals
from fenrir_torch.fitting.record import FitRecord, Optimum, StageRecord, Undetermined
from fenrir_torch.support.arrays import Floats

__all__ = ["FitResult", "Optimum", "StageRecord", "Undetermined"]  # pickles look for them here


@dataclass(frozen=True, kw_only=True)
class FitResult(FitRecord):
    """The outcome of `fit`. Values are in natural units: a number, or nested lists for a tensor.

    Attributes:
        parameters: every estimated quantity by name, such as `alpha`, `y0[1]` or `noise_var`.
        standard_errors: the same names, by maximum likelihood; see also `adjusted_errors`. inf where the
            data do not determine a value, and NaN where none applies; `notes` says why.
        nll: the negative log marginal likelihood at `parameters`.
        converged: whether this is an optimum and, if the fit chose the step, refinement confirmed it.
        message: why the fit ended.
        notes: what else to know before using the numbers.
        t0: the time of the initial state. For several runs it is a dict by run, as are the next two.
        step: the solver's longest step.
        diffusion: the κ of the final stage.
        backend: "compiled" or "torch".
        evaluations: of the objective, with or without its gradient.
        seconds: wall time.
        objective: what `nll` is: "fenrir"; its "limit" as κ → 0, where no affordable grid would do;
            "kalman" with process noise; or "tracking" or "dalton", if chaos or the strategy chose those.
        gradients: how many of the evaluations had a gradient.
        starts: how many starts the search made.
        optima: where they ended, the best first; at most 100.
        unseen: the estimated chance that there is a better optimum, which no start reached. NaN unless the
            strategy is "auto".
        on_bound: the parameters whose optimum is one of their bounds.
        mismatch: how many nats better the data are predicted if the states may stray from the ODE.
            Above about 5, the model misses something.
        stages: each run of the optimiser, in order.
        labels: a name for each estimated number, such as `alpha` or `k[2]`.
        covariance: the inverse Hessian, in the order of `labels`, or empty if there is none. A value
            without a finite standard error has that on the diagonal, and NaN elsewhere in its row and column.
        bounds: the lower and upper bound of each label, infinite where there is none.
        observations: how many values of `u` are not missing.
        degrees_of_freedom: those, less what the model's parameters take up. None if the noise was known.
        data_digest: the same for fits to the same times and values.
        undetermined: the groups of labels that the data determine only in combination.
        no_effect: the labels that do not change the likelihood.
        priors: as text, by name. If there are any, the fit maximised `log_prior − nll`.
        log_prior: their log density at `parameters`.
        prior_forms: the priors as plain data; see `distributions`.
        calibrated_only: the labels that were set to cover the solver's error, and not estimated.
        noise_sources: what the corrections for small samples rest on, unless one variance is all there is.
        suspects: if a note doubts the model, the equations that may miss something, the likeliest first.
        followed: the data, if the fit's curve depends on them, as it does with process noise or chaos.
        derived: the model's `derived_quantities`, with 95% intervals.
        names: for a label such as `y0[0]`, what people read in its place: `y0[prey]`. `estimates`, `errors`
            and `intervals` answer to both.
    """

    @property
    def correlations(self) -> Floats:
        """In the order of `labels`. NaN for a value without a finite standard error; `notes` says why."""
        size = len(self.labels)
        covariance = np.array(self.covariance or np.full((size, size), np.nan), float)
        deviations = np.sqrt(np.diag(covariance))
        with np.errstate(invalid="ignore"):
            return (covariance / deviations / deviations[:, None]).clip(-1, 1)

    @property
    def adjusted_errors(self) -> dict[str, float]:
        """`errors`, without the bias of a noise that was estimated from few data. `intervals` uses these.

        For one noise variance they are √(n/(n − p)) times as large, as in R, lmfit and NIST's tables.
        """
        return intervals.adjusted_errors(self)

    def intervals(self, level: float = 0.95) -> dict[str, tuple[float, float]]:
        """A confidence interval for each label, in natural units and within its bounds.

        They allow for the noise having been estimated from few data. A value without a finite standard
        error gets its whole range; `fenrir_torch.inference.profile` may narrow that.
        """
        return intervals.intervals(self, level)

    def distributions(self) -> dict[str, Any]:
        """The priors, to pass to `fit` or `sample` again."""
        forms = dict(self.prior_forms)
        if lost := [name for name in self.priors if forms.get(name) is None]:
            raise ValueError(
                f"the prior of {lost[0]!r} is kept only as text, {self.priors[lost[0]]}; build it again"
            )
        return {name: from_form(form) for name, form in forms.items()}

    @property
    def agreeing(self) -> int:
        """How many starts reached the best optimum."""
        return len(self.optima[0].starts) if self.optima else 1

    def to_dict(self) -> dict[str, Any]:
        """Plain data for strict JSON, with None for inf and NaN."""
        return {name: _strict(value) for name, value in asdict(self).items()}

    def to_frame(self, level: float = 0.95) -> Any:
        """A DataFrame by label: estimate, std_error, lower, upper, note, adjusted_error and name."""
        return display.as_frame(self, level)

    def _repr_html_(self) -> str:
        return display.as_html(self)

    def __str__(self) -> str:
        return display.as_text(self)


def _strict(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _strict(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
