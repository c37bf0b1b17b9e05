"""Simulated experiments for the coverage benchmark. The truth is solved by SciPy."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from fenrir_torch import FenrirLikelihood, JointLikelihood, Param, models
from fenrir_torch.io import parse_model
from fenrir_torch.support.arrays import Floats

_CHAIN = """
equations: {a': -k*a, b': k*a - e*b}
initial: {a: A, b: 0}
t0: 0
parameters: {A: {start: 5, lower: 0}, k: {start: 2, lower: 0}, e: {start: 0.1, lower: 0}}
"""
_RATES = {"alpha": 2.0, "beta": 1.0, "gamma": 4.0, "delta": 1.0}


@dataclass(eq=False)
class Design:
    """One run, or one for each of several variances. Every state has a column."""

    make: Callable[[], Any]  # a prior at its starting values
    truth: dict[str, float]
    slopes: Callable[[float, Floats], Any]
    y0: list[float]
    times: Floats
    variance: Any  # one, one for each column, or a covariance; for counts, the dispersion
    tested: str  # an attribute, which the likelihood-ratio test fixes at its truth
    noise: str = "gaussian"
    runs: tuple[float, ...] = ()  # their factors on the variance
    every: list[int] = field(default_factory=list)  # for each column, which of the times it keeps
    limit: float | None = None  # of detection
    drifts = False

    @property
    def at(self) -> Floats:
        """The second half is a forecast."""
        return np.linspace(0, 2 * self.times[-1], 41)[1:]

    def _solved(self, times: Floats) -> Floats:
        from scipy.integrate import solve_ivp

        return np.asarray(
            solve_ivp(self.slopes, (0, times[-1]), self.y0, t_eval=times, rtol=1e-11, atol=1e-14).y.T
        )

    @cached_property
    def states(self) -> tuple[Floats, Floats]:
        """At the times of the data, and at those of the bands."""
        return self._solved(self.times), self._solved(self.at)

    def noisy(self, y: Floats, random: np.random.Generator, factor: float = 1.0) -> Floats:
        variance = np.array(self.variance)
        if self.noise == "negative_binomial":
            return np.asarray(random.negative_binomial(variance, variance / (variance + y)), float)
        root = np.linalg.cholesky(variance if variance.ndim == 2 else variance * np.eye(y.shape[1]))
        errors = np.sqrt(factor) * random.standard_normal(y.shape) @ root.T
        return np.asarray(y * np.exp(errors) if self.noise == "lognormal" else y + errors)

    def drawn(self, random: np.random.Generator) -> tuple[Any, Any, Floats]:
        """t and u, and the states at the times of the bands."""
        tables = [self.noisy(self.states[0], random, factor) for factor in self.runs or (1.0,)]
        for column, every in enumerate(self.every):
            tables[0][np.arange(len(self.times)) % every != every // 2, column] = np.nan
        if self.limit is not None:
            tables[0] = tables[0].clip(min=self.limit)
        t, u = ([self.times] * len(tables), tables) if self.runs else (self.times, tables[0])
        return t, u, self.states[1]

    def likelihood(self, u: Any, fixed: bool = False) -> Any:
        prior, shape = self.make(), np.shape(self.variance)
        if fixed:
            setattr(prior, self.tested, self.truth[self.tested])
        start = (
            Param(np.eye(shape[0]).tolist())
            if len(shape) == 2
            else Param(np.ones(shape).tolist(), lower=0)
            if shape
            else None
        )
        censored = None if self.limit is None else -1.0 * (u <= self.limit)
        single = FenrirLikelihood(prior, noise=self.noise, noise_var=start, censored=censored)
        return (
            JointLikelihood.replicate(single, range(len(self.runs)), per_run=["noise_var"])
            if self.runs
            else single
        )

    def values(self) -> dict[str, float]:
        """The truth, by label."""
        variances = np.multiply.outer(self.runs, self.variance) if self.runs else np.array(self.variance)
        entries = [(index, x) for index, x in np.ndenumerate(variances) if list(index) == sorted(index)]
        name = "dispersion" if self.noise == "negative_binomial" else "noise_var"
        return self.truth | {name + str(list(index)) * bool(index): float(x) for index, x in entries}


def _chain(count: int, variance: Any, amount: float = 10.0, **options: Any) -> Design:
    def slopes(_: float, y: Floats) -> list[float]:
        return [-0.9 * y[0], 0.9 * y[0] - 0.3 * y[1]]

    truth, times = {"A": amount, "k": 0.9, "e": 0.3}, np.linspace(0, 6, count + 1)[1:]
    return Design(lambda: parse_model(_CHAIN), truth, slopes, [amount, 0.0], times, variance, "e", **options)


def _lagging() -> Design:
    def slopes(t: float, y: Floats) -> list[float]:
        return [-(flow := 0.9 * y[0] * (t > 1.3)), flow - 0.3 * y[1]]

    text = _CHAIN.replace("k*a", "k*a*(t > lag)").replace("{A:", "{lag: {start: 0.1, lower: 0}, A:")
    truth, times = {"lag": 1.3, "A": 10.0, "k": 0.9, "e": 0.3}, np.linspace(0.5, 8, 16)
    return Design(lambda: parse_model(text), truth, slopes, [10.0, 0.0], times, 0.04, "e")


def designs(variance: float) -> dict[str, Design]:
    """`variance` is that of the first."""

    def predators(_: float, y: Floats) -> list[float]:
        return [2 * y[0] - y[0] * y[1], y[0] * y[1] - 4 * y[1]]

    return {
        "Lotka–Volterra": Design(
            lambda: models.LotkaVolterra(y0=[Param(4.0, lower=0), Param(4.0, lower=0)]),
            _RATES | {"y0[0]": 5.0, "y0[1]": 3.0},
            predators,
            [5.0, 3.0],
            np.linspace(0, 2, 21),
            variance,
            "delta",
        ),
        "8 values": _chain(4, 0.04),
        "A sparse column": _chain(30, [0.09, 0.01], every=[1, 5]),
        "Noise for each run": _chain(4, 0.04, runs=(0.25, 1.0, 4.0)),
        "A noise covariance": _chain(12, [[0.04, 0.03], [0.03, 0.09]]),
        "Log-normal noise": _chain(6, 0.04, noise="lognormal"),
        "A lag": _lagging(),
        "Negative binomial counts": _chain(20, 8.0, 2000.0, noise="negative_binomial"),
        "Censored below 2": _chain(20, 0.04, limit=2.0),
    }
