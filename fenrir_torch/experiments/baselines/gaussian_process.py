"""Gaussian process regression of one standardised state on standardised time, for ODIN."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fenrir_torch.support.arrays import Floats

# A correlation as a function of the lag in length scales, with its first two derivatives.
Kernel = Callable[[Floats], tuple[Floats, Floats, Floats]]

JITTER = 1e-4

_LOG_BOUNDS = math.log(1e-6), math.log(100.0)
_RANDOM_STARTS = 5


def _rbf(r: Floats) -> tuple[Floats, Floats, Floats]:
    k = np.exp(-(r**2) / 2)
    return k, -r * k, (r**2 - 1) * k


def _matern52(r: Floats) -> tuple[Floats, Floats, Floats]:
    s = math.sqrt(5) * abs(r)
    decay = np.exp(-s)
    return (1 + s + s**2 / 3) * decay, -5 / 3 * r * (1 + s) * decay, -5 / 3 * (1 + s - s**2) * decay


KERNELS: dict[str, Kernel] = {"rbf": _rbf, "matern52": _matern52}


class Process(NamedTuple):
    kernel: Kernel
    length: float
    variance: float
    noise: float

    def matrices(self, times: Floats) -> tuple[Floats, Floats, Floats]:
        """C, D and A: the states x have covariance C, and given x their slopes are N(D x, A)."""
        k, slope, bend = self.kernel((times[:, None] - times) / self.length)
        jitter = JITTER * np.eye(len(times))
        covariance, cross = self.variance * k + jitter, self.variance / self.length * slope
        derivative = np.linalg.solve(covariance, cross.T).T.astype(np.float64)
        return covariance, derivative, -self.variance / self.length**2 * bend - derivative @ cross.T + jitter


def evidence(logs: Floats, kernel: Kernel, times: Floats, values: Floats) -> tuple[float, Floats]:
    """The negative log marginal likelihood and its gradient, by the logs of length, variance and noise.

    Rasmussen and Williams (2006), equations 5.8 and 5.9, without the constant.
    """
    from scipy.linalg import cho_solve

    length, variance, noise = np.exp(logs)
    lags, identity = (times[:, None] - times) / length, np.eye(len(times))
    k, slope, _ = kernel(lags)
    factor = np.linalg.cholesky(variance * k + noise * identity)
    precision = cho_solve((factor, True), identity, check_finite=False)
    weights = precision @ values
    by_matrix = (precision - np.outer(weights, weights)) / 2
    parts = -variance * lags * slope, variance * k, noise * identity
    value = values @ weights / 2 + np.log(factor.diagonal()).sum()
    return float(value), np.array([np.vdot(by_matrix, part) for part in parts])


def fit_process(kernel: Kernel, times: Floats, values: Floats, random: np.random.Generator) -> Process:
    """The most likely hyperparameters that L-BFGS-B finds from all ones and from a few random starts."""
    from scipy.optimize import minimize

    drawn = random.uniform(np.log([0.05, 0.3, 1e-3]), np.log([2.0, 3.0, 0.3]), (_RANDOM_STARTS, 3))
    fits = [
        minimize(evidence, start, (kernel, times, values), "L-BFGS-B", jac=True, bounds=[_LOG_BOUNDS] * 3)
        for start in (np.zeros(3), *drawn)
    ]
    return Process(kernel, *np.exp(min(fits, key=lambda fit: fit.fun).x))
