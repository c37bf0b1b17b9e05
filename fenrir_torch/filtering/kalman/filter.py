"""The filter from t0 to the last node."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from fenrir_torch.errors import SweepError
from fenrir_torch.filtering.derivatives import value_and_jacobian
from fenrir_torch.filtering.gaussian import identity_like
from fenrir_torch.filtering.kalman.prediction import Belief, Predictor, natural
from fenrir_torch.filtering.measurements import batch_of, scalars
from fenrir_torch.filtering.taylor import leaving
from fenrir_torch.filtering.tracking import for_each_data_set
from fenrir_torch.problem import Problem
from fenrir_torch.problem.straying import Kalman, Track


def _weights(error: Tensor, variance: Tensor, side: float) -> tuple[Tensor, Tensor]:
    """The slope and the curvature by h of the log density; beyond a limit, of the tail's probability."""
    if not side:
        return error / variance, 1 / variance
    z = -side * error / variance.sqrt()
    ratio = (-z * z / 2 - torch.special.log_ndtr(z)).exp() / math.sqrt(2 * math.pi)
    return side * ratio / variance.sqrt(), ratio * (ratio + z) / variance


class _Sweep:
    """It keeps each value's prediction error and variance, and a row of the `Track` for each node."""

    def __init__(self, given: Problem) -> None:
        self.seen = given.observations and scalars(given.observations)
        self.problem = problem = for_each_data_set(given, batch_of(given, self.seen))
        assert problem.straying is not None
        self.columns, self.d = problem.straying.columns if self.seen else None, problem.y0.shape[-1]
        self.changes = [] if self.columns is None else np.flatnonzero(self.columns.changes).tolist()
        self.n, self.innovations, self.rows = self.d + len(self.changes), list[Tensor](), list[Track]()
        self.predictor = Predictor(problem, self.n)
        self.relative, self.shifts = torch.tensor(problem.straying.relative), problem.straying.shifts

    def run(self) -> None:
        y0, seen = self.problem.y0, self.seen
        mean = pad(
            torch.where(self.relative, torch.where(self.relative, y0, 1.0).log(), y0), (0, self.n - self.d)
        )
        zero = mean.new_zeros(*mean.shape, self.n)
        belief = self._remembered(Belief(mean.unsqueeze(-1), zero, identity_like(zero) + zero), 0)
        for node in range(len(self.problem.grid.times)):
            belief = self._dosed(self.predictor.advanced(belief, node), node) if node else belief
            self.rows.append(
                Track(belief.mean[..., 0], belief.covariance, belief.carried, zero[..., 0], zero)
            )
            belief = belief._replace(carried=identity_like(zero) + zero)
            if seen is not None and (own := range(*np.searchsorted(seen.nodes, [node, node + 1]))):
                readings = self._readings(belief, node)
                for m in own:
                    belief = self._observed(belief, m, *readings)
                belief = self._remembered(belief, node)

    def _readings(self, belief: Belief, node: int) -> tuple[Tensor, Tensor]:
        """The observable, (..., p), and its Jacobian."""
        problem = self.problem

        def observable(t: Tensor, z: Tensor) -> Tensor:
            y = natural(problem, z)
            return y if problem.observable is None else problem.observable(t, y)

        z = belief.mean[..., : self.d, 0]
        values, jacobian = value_and_jacobian(problem, observable, leaving(problem, node), z)
        return values, pad(jacobian, (0, self.n - self.d))

    def _remembered(self, belief: Belief, node: int) -> Belief:
        """The states beyond the model's own become what their columns read now."""
        if not self.changes:
            return belief
        values, jacobian = self._readings(belief, node)
        kept = identity_like(jacobian)[: self.d].expand(*jacobian.shape[:-2], -1, -1)
        mean = torch.cat([belief.mean[..., : self.d, :], values[..., self.changes, None]], -2)
        return belief._replace(mean=mean).through(torch.cat([kept, jacobian[..., self.changes, :]], -2))

    def _dosed(self, belief: Belief, node: int) -> Belief:
        """A switch at an estimated time is reached by the field before, and left by the one after."""
        grid, doses = self.problem.grid, self.problem.doses
        if doses is None or not len(own := np.flatnonzero(grid.restarts[doses.restarts] == node)):
            return belief
        shifts, amounts = own[own >= len(doses.restarts) - self.shifts], doses.amounts
        for side in (-1, 1):
            if len(shifts):
                zero = -side * amounts[..., shifts[0], :1, None]
                slope, jacobian = self.predictor.linearised(
                    grid.times[node] + side * grid.nudges[node], belief.mean
                )
                belief = belief._replace(mean=belief.mean + zero * slope)
                belief = belief.through(identity_like(jacobian) + zero * jacobian)
            if side < 0:
                jump = amounts[..., np.setdiff1d(own, shifts).tolist(), :].sum(-2)
                belief = belief._replace(mean=belief.mean + pad(jump, (0, self.n - self.d)).unsqueeze(-1))
        return belief

    def _observed(self, belief: Belief, m: int, values: Tensor, jacobian: Tensor) -> Belief:
        assert self.seen is not None and self.problem.observations is not None
        weights, datum, known = (
            self.seen.rows[..., m, :],
            self.seen.values[..., m],
            self.seen.variances[..., m],
        )
        missing, (mean, covariance, _), before = datum.isnan(), belief, self.rows[-1]
        count, side, columns = weights.shape[-1], 0.0, self.columns
        # An observable that is not read, or whose datum is missing, may be NaN.
        unread = ((weights == 0) | missing.unsqueeze(-1)) & ~values[..., :count].isfinite()
        c = weights.unsqueeze(-2) @ torch.where(unread.unsqueeze(-1), 0.0, jacobian[..., :count, :])
        h = (weights * torch.where(unread, 0.0, values[..., :count])).sum(-1)
        h = h + (c @ (mean - before.mean.unsqueeze(-1)))[..., 0, 0]
        if columns is not None:
            row, k = divmod(m, count)
            side = float(columns.sides[self.problem.observations.in_order()[row], k])
            if k in self.changes:
                memory = self.d + self.changes.index(k)
                h, c = h - mean[..., memory, 0], c - identity_like(c)[memory]
            if columns.logarithms[k]:
                h, c = (h := torch.where(missing, 1.0, h)).log(), c / h[..., None, None]
        variance = (c @ (cross := covariance @ c.mT))[..., 0, 0].clamp(min=0)
        if columns is not None:
            a, b, square = values[..., count + k], values[..., 2 * count + k], h * h + variance
            spread = h.abs() + 1e-100 + (a > 0) * square / torch.where(a > 0, a, 1.0)
            variance = variance + (spread if columns.counts[k] else a + b * square)
        error, variance = torch.where(missing, 0.0, datum - h), torch.where(missing, 1.0, variance + known)
        self.innovations.append(
            torch.where(missing.unsqueeze(-1), math.nan, torch.stack([error, variance], -1))
        )
        alpha, beta = (torch.where(missing, 0.0, x)[..., None, None] for x in _weights(error, variance, side))
        told = c.mT - before.information @ (before.covariance @ c.mT)
        self.rows[-1] = before._replace(
            score=before.score + (alpha * told)[..., 0],
            information=before.information + beta * told @ told.mT,
        )
        return belief._replace(mean=mean + alpha * cross, covariance=covariance - beta * cross @ cross.mT)


def innovations(problem: Problem) -> tuple[Tensor, Tensor]:
    sweep = _Sweep(problem)
    assert sweep.seen is not None
    try:
        sweep.run()
    except SweepError:
        return (problem.y0.new_full((*sweep.problem.y0.shape[:-1], len(sweep.seen.nodes)), math.nan),) * 2
    errors, variances = torch.stack(sweep.innovations, -2).unbind(-1)
    return errors, variances


def track(problem: Problem) -> Track:
    try:
        (sweep := _Sweep(problem)).run()
    except SweepError:
        lost = Track(*(x * math.nan for x in sweep.rows[0]))
        sweep.rows = [lost] * len(problem.grid.times)
    return Track(*map(torch.stack, zip(*sweep.rows, strict=True)))


TORCH_FILTER = Kalman(innovations, track)
