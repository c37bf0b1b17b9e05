"""Scoring the data by the Kalman filter's prediction of each value, where that is more than a Gaussian.

A count is negative binomial with the predicted mean and variance, as in West, Harrison and Migon (1985).
Without process noise, that is the count's own distribution.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fenrir_torch.densities import BellCurve, Score, SpreadCounts
from fenrir_torch.evaluation.scoring import Scoring
from fenrir_torch.noise import LogNormal, Noise, Normal
from fenrir_torch.problem import Columns, Observations
from fenrir_torch.problem.limit import Squares, scaled_rows
from fenrir_torch.quantities import Quantities
from fenrir_torch.support.arrays import Floats, Indices
from fenrir_torch.support.modes import change_of

_LEAST = 0.05  # of its deviation: a smaller or negative mean count is bent to stay positive
_POISSON = 1e-5  # overdispersion times the count, below which the density is taken to first order


@np.errstate(all="ignore")
def count_score(u: Floats, h: Floats, variance: Floats, sides: Floats) -> Score:
    """Its derivatives by s are by the variance."""
    excess = np.maximum(variance - np.abs(h), 0.0)
    knee = _LEAST * np.sqrt(excess) + 1e-150
    low = h < knee
    mean, bent = np.where(low, knee / (2 - h / knee), h), (2 - h / knee) ** -2
    over = np.maximum(excess / mean**2, 1e-300)
    slight = over * np.maximum(np.maximum(u, mean), 1) < _POISSON
    dispersion = np.where(slight, np.maximum(np.maximum(u, mean), 1) / _POISSON, 1 / over)
    own = np.array(SpreadCounts().score(u, mean, dispersion))
    if (cut := sides != 0).any():
        own[:, cut] = SpreadCounts().censored(u[cut], mean[cut], dispersion[cut], sides[cut])
    by_over = -own[2] * dispersion**2
    value, by_mean = own[0] + by_over * (over - 1 / dispersion), own[1] - 2 * by_over * over / mean
    by_knee = np.where(low, 2 * (1 - h / knee) * bent, 0.0)
    by_excess = by_over / mean**2 + by_mean * by_knee * _LEAST**2 / (2 * knee)
    by_h = by_mean * np.where(low, bent, 1.0) - np.sign(h) * by_excess
    on_h = 1 / np.maximum(variance, 1e-9)
    return Score(value, by_h, by_excess, on_h, on_h**2 / 2, on_h * np.maximum(1, u / mean))


class Predictive(Scoring):
    """The filter takes the data themselves, and works out each one's variance from the readings."""

    def __init__(self, likelihood: Quantities, noise: Noise, times: Floats, table: Tensor) -> None:
        super().__init__(likelihood, noise, times, table)
        for family in self.families:
            gaussian = type(family.density) is BellCurve and isinstance(family, Normal | LogNormal)
            if not (gaussian or family.density.counts):
                raise ValueError(
                    f"process noise does not go with {family.title} noise, since the filter would follow "
                    "each outlier; use Gaussian or log-normal noise, or counts"
                )
        if self.sides.ndim > 2:
            raise ValueError("with process noise, censored must be the same for all replicates")
        logarithms = np.array([isinstance(family, LogNormal) for family in self.families])
        counts = np.array([family.density.counts for family in self.families])
        self.columns, self._scaled = (
            Columns(self.changes, logarithms, counts, self.sides),
            noise.scaled(table),
        )
        self._offsets = -np.log(noise.slopes(table).numpy(force=True)) * (self.sides == 0)

    def observations(self, nodes: Indices, variances: Tensor | None = None) -> Observations:
        return Observations(nodes, self._scaled, self._scaled.new_tensor(self.known))

    def judged(self, nodes: Indices, table: Tensor) -> Observations:
        return self.observations(nodes)

    def _in_order(self, cells: Any, shape: tuple[int, ...]) -> Any:
        own = np.broadcast_to(cells, (*shape[:-1], *self.u.shape[-2:]))
        return own[..., self.order, :].reshape(shape)

    @np.errstate(all="ignore")
    def _score(self, errors: Floats, variances: Floats) -> tuple[Score, Floats]:
        """For arrays (..., M) in the order of time. With the misses, which are 0 beyond a limit."""
        u, sides, counts, offsets = (
            self._in_order(x, errors.shape)
            for x in (self._scaled.numpy(force=True), self.sides, self.columns.counts, self._offsets)
        )
        cells = u, u - errors, variances, sides
        parts = np.array(BellCurve().score(errors, np.zeros_like(errors), variances))
        for own, score in (((sides != 0) & ~counts, BellCurve().censored), (counts, count_score)):
            if own.any():
                parts[:, own] = score(*(x[own] for x in cells))
        parts[0] += offsets
        return Score(*parts), np.where(sides * errors < 0, 0.0, errors)

    def total(self, errors: Tensor, variances: Tensor) -> Tensor:
        score, _ = self._score(errors.numpy(force=True), variances.numpy(force=True))
        missing = self._in_order(np.isnan(self.u), tuple(errors.shape))
        value, by_h, by_s = (errors.new_tensor(np.where(missing, 0.0, x)) for x in score[:3])
        linear = by_s * variances.nan_to_num() - by_h * errors.nan_to_num()
        return value.sum(-1).nan_to_num(torch.inf, torch.inf, torch.inf) + change_of(linear.sum(-1))

    def misses(self, residuals: Floats, nodes: Indices) -> Floats:
        return np.where(self._in_order(self.sides, residuals.shape) * residuals < 0, 0.0, residuals)

    @np.errstate(all="ignore")
    def squares(self, readings: Squares, nodes: Indices) -> Squares:
        assert readings.places is not None
        seen = readings.places >= 0
        score, misses = self._score(
            readings.unpacked(), np.append(readings.variances, np.nan)[readings.places]
        )
        own = Score(*(x[seen] for x in score))
        return replace(
            readings,
            variances=1 / own.on_h,
            spreads=scaled_rows(readings.spreads, np.sqrt(2 * own.on_s) / own.on_h),
            residuals=misses[seen],
            exact=(float(own.value.sum()), own.by_s @ readings.spreads - own.by_h @ readings.slopes),
            firm=1 / own.firm,
            work=readings.work + 5e-4,
        )
