"""`FitResult`: what a fit found, and how far to trust it."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from fenrir_torch.fitting import display, intervals
from fenrir_torch.support.arrays import Floats


@dataclass(frozen=True)
class Optimum:
    """Where some starts ended. `nll` is the search's own, on a rough grid and perhaps thinned data."""

    nll: float
    starts: tuple[int, ...]  # which ones, counted from 0
    parameters: dict[str, Any]


@dataclass(frozen=True)
class StageRecord:
    """`start` counts from 0, and is None in the final stage. `trace` is the best value so far."""

    start: int | None
    name: str
    trace: tuple[float, ...]


@dataclass(frozen=True)
class Undetermined:
    """Values that can move together without changing the likelihood.

    Attributes:
        labels: which ones.
        combination: what the data do determine, such as "a·b"; empty if that is no simple product or sum.
        directions: in which they can move, each with an entry for each of `labels`.
        covariance: their rows of a generalised inverse of the Hessian. It gives the variance of any
            function that does not change along `directions`.
    """

    labels: tuple[str, ...]
    combination: str = ""
    directions: tuple[tuple[float, ...], ...] = field(default=(), repr=False)
    covariance: tuple[tuple[float, ...], ...] = field(default=(), repr=False)


@dataclass(frozen=True, kw_only=True)
class FitResult:
    """The outcome of `fit`. Values are in natural units: a number, or nested lists for a tensor.

    Attributes:
        parameters: every estimated quantity by name, such as `alpha`, `y0[1]` or `noise_var`.
        standard_errors: the same names. inf where the data do not determine a value, and NaN where
            none applies; `notes` says why.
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
        objective: what `nll` is: "fenrir", unless chaos or the strategy chose "tracking" or "dalton".
        gradients: how many of the evaluations had a gradient.
        starts: how many starts the search made.
        optima: where they ended, the best first.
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
    """

    parameters: dict[str, Any]
    standard_errors: dict[str, Any]
    nll: float
    converged: bool
    message: str
    notes: tuple[str, ...]
    t0: Any
    step: Any
    diffusion: Any
    backend: str
    evaluations: int
    seconds: float
    objective: str = "fenrir"
    gradients: int = 0
    starts: int = 1
    optima: tuple[Optimum, ...] = ()
    on_bound: tuple[str, ...] = ()
    mismatch: float = math.nan
    stages: tuple[StageRecord, ...] = field(default=(), repr=False)
    labels: tuple[str, ...] = field(default=(), repr=False)
    covariance: tuple[tuple[float, ...], ...] = field(default=(), repr=False)
    bounds: dict[str, tuple[float, float]] = field(default_factory=dict, repr=False)
    observations: int = 0
    degrees_of_freedom: int | None = None
    data_digest: str = field(default="", repr=False)
    undetermined: tuple[Undetermined, ...] = ()
    no_effect: tuple[str, ...] = ()
    priors: dict[str, str] = field(default_factory=dict)
    log_prior: float = 0.0

    @property
    def estimates(self) -> dict[str, float]:
        """`parameters`, as one number for each label."""
        return _by_label(self.parameters)

    @property
    def errors(self) -> dict[str, float]:
        """`standard_errors`, as one number for each label."""
        return _by_label(self.standard_errors)

    @property
    def correlations(self) -> Floats:
        """In the order of `labels`. NaN for a value without a finite standard error; `notes` says why."""
        size = len(self.labels)
        covariance = np.array(self.covariance or np.full((size, size), np.nan), float)
        deviations = np.sqrt(np.diag(covariance))
        with np.errstate(invalid="ignore"):
            return (covariance / deviations / deviations[:, None]).clip(-1, 1)

    def intervals(self, level: float = 0.95) -> dict[str, tuple[float, float]]:
        """A confidence interval for each label, in natural units and within its bounds.

        They allow for the noise having been estimated from few data. A value without a finite standard
        error gets its whole range; `fenrir_torch.inference.profile` may narrow that.
        """
        return intervals.intervals(self, level)

    @property
    def agreeing(self) -> int:
        """How many starts reached the best optimum."""
        return len(self.optima[0].starts) if self.optima else 1

    def to_dict(self) -> dict[str, Any]:
        """Plain data for strict JSON, with None for inf and NaN."""
        return {name: _strict(value) for name, value in asdict(self).items()}

    def to_frame(self, level: float = 0.95) -> Any:
        """A pandas DataFrame with a row for each label: estimate, std_error, lower, upper and note."""
        return display.as_frame(self, level)

    def _repr_html_(self) -> str:
        return display.as_html(self)

    def __str__(self) -> str:
        return display.as_text(self)


def _by_label(named: Mapping[str, Any]) -> dict[str, float]:
    return {
        name + (str(list(index)) if index else ""): float(entry)
        for name, value in named.items()
        for index, entry in np.ndenumerate(np.array(value, float))
    }


def _strict(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _strict(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
