"""The data of a `FitResult`, which documents them, without its methods."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")

ONE_SOLUTION = ("fenrir", "limit")  # the objectives under which one solution of the ODE is fitted
KALMAN = "kalman"  # that of a model with process noise
UNBOUNDED = "The measurement noise went to zero"  # begins the note on an NLL that has no least value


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


@dataclass(frozen=True)
class Source:
    """One source of the estimates' uncertainty: an estimated noise variance or covariance, or what is known.

    Attributes:
        labels: the noise's; none for known variances and priors.
        freedom: its degrees of freedom.
        inflation: the factor that takes the bias out of it; n/(n − p) if it is the only one.
        places: among the result's labels, the model's values that it tells about.
        information: what it tells about those.
        unbiased: the noise's values without their bias, in the order of `labels`.
        power: 2 if the noise's value is a standard deviation.
        share: its usual part in the variance of a value, if other noise makes up the rest.
    """

    labels: tuple[str, ...]
    freedom: float
    inflation: float
    places: tuple[int, ...] = field(default=(), repr=False)
    information: tuple[tuple[float, ...], ...] = field(default=(), repr=False)
    unbiased: tuple[float, ...] = ()
    power: float = 1.0
    share: float = 1.0


@dataclass(frozen=True)
class MissingTerm:
    """In one run, what an equation's rate would need added at some times."""

    run: str
    times: tuple[float, ...]
    values: tuple[float, ...]


@dataclass(frozen=True)
class Suspect:
    """An equation that may miss something.

    Attributes:
        state: its place among the states.
        name: that state's.
        gain: the nats by which the fit improves if this equation alone has process noise.
        variance: of that noise.
        terms: the smoothed noise, for the likeliest suspect only.
    """

    state: int
    name: str
    gain: float
    variance: float
    terms: tuple[MissingTerm, ...] = field(default=(), repr=False)


@dataclass(frozen=True)
class Derived:
    """A function of the estimates. Its errors are inf if it is undetermined, and NaN if none applies."""

    name: str
    estimate: float
    error: float
    adjusted_error: float
    interval: tuple[float, float]


class ByLabel(dict[str, T]):
    """It also answers to the names that people read."""

    def __init__(
        self, entries: Mapping[str, T] | None = None, names: Mapping[str, str] | None = None
    ) -> None:
        super().__init__(entries or {})
        self._labels = {name: label for label, name in (names or {}).items()}

    def __missing__(self, name: str) -> T:
        if self._labels.get(name) not in self:
            raise KeyError(name)
        return self[self._labels[name]]

    def get(self, name: str, default: Any = None) -> Any:
        return super().get(name if name in self else self._labels.get(name, name), default)


@dataclass(frozen=True)
class Series:
    """One run's data, with None where a value is missing."""

    run: str
    t: tuple[float, ...]
    u: Any

    @staticmethod
    def of(run: str, t: np.ndarray, u: np.ndarray) -> "Series":
        return Series(run, tuple(t.tolist()), np.where(np.isnan(u), np.array(None), u).tolist())


@dataclass(frozen=True, kw_only=True)
class FitRecord:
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
    prior_forms: tuple[Any, ...] = field(default=(), repr=False)
    unseen: float = math.nan
    calibrated_only: tuple[str, ...] = ()
    noise_sources: tuple[Source, ...] = field(default=(), repr=False)
    suspects: tuple[Suspect, ...] = ()
    followed: tuple[Series, ...] = field(default=(), repr=False)
    derived: tuple[Derived, ...] = ()
    names: dict[str, str] = field(default_factory=dict, repr=False)

    def __getattr__(self, name: str) -> Any:
        if name == "names":  # which an earlier release's pickle lacks
            return {}
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def name(self, label: str) -> str:
        """What people read for a label."""
        return self.names.get(label, label)

    @property
    def estimates(self) -> dict[str, float]:
        """`parameters`, as one number for each label."""
        return ByLabel(_by_label(self.parameters), self.names)

    @property
    def errors(self) -> dict[str, float]:
        """`standard_errors`, as one number for each label."""
        return ByLabel(_by_label(self.standard_errors), self.names)


def _by_label(named: Mapping[str, Any]) -> dict[str, float]:
    return {
        name + (str(list(index)) if index else ""): float(entry)
        for name, value in named.items()
        for index, entry in np.ndenumerate(np.array(value, float))
    }
