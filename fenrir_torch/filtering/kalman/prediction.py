"""The mean and covariance from one node to the next. It takes the steps that the kernel takes."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from fenrir_torch.errors import SweepError
from fenrir_torch.filtering.derivatives import gradients, is_tracked, recording, value_and_jacobian, variable
from fenrir_torch.filtering.gaussian import diagonal, identity_like, sandwich
from fenrir_torch.problem import Problem
from fenrir_torch.problem.straying import (
    COVARIANCE_POWER,
    EASY,
    RESOLVED,
    SERIES_RADIUS,
    SERIES_TERMS,
    SHORTEST,
    control_of,
)

_MOST_STEPS = 20_000  # between two nodes


class Belief(NamedTuple):
    mean: Tensor  # (..., n, 1)
    covariance: Tensor
    carried: Tensor  # the product of the transitions since the last node

    def through(self, transition: Tensor) -> "Belief":
        return Belief(self.mean, sandwich(transition, self.covariance), transition @ self.carried)


def natural(problem: Problem, z: Tensor) -> Tensor:
    """The states, from the filter's own, some of which are logarithms."""
    assert problem.straying is not None
    relative = torch.tensor(problem.straying.relative, device=z.device)
    return torch.where(relative, torch.where(relative, z, 0.0).exp(), z) if relative.any() else z


def _shrunk(rate: Tensor) -> tuple[Tensor, int]:
    """Halved so often that the series suffices, by Collatz's bound on the spectral radius."""
    sizes, radius = np.abs(rate.numpy(force=True)), 0.0
    weights = np.ones((*sizes.shape[:-1], 1))
    with np.errstate(all="ignore"):
        for _ in range(sizes.shape[-1] + 3):
            radius = np.nan_to_num((totals := sizes @ weights) / weights, posinf=0.0).max()
            weights = (totals + SERIES_RADIUS * weights) / (radius + SERIES_RADIUS) + 1e-300
    count = math.ceil(math.log2(radius / SERIES_RADIUS)) if radius > SERIES_RADIUS else 0
    return rate * 0.5**count, count


def _series(rate: Tensor, order: int) -> Tensor:
    """order! φ_order."""
    total = identity = identity_like(rate)
    for k in range(SERIES_TERMS, 0, -1):
        total = identity + rate @ total / (order + k)
    return total


def _doubled(phis: list[Tensor]) -> list[Tensor]:
    """From e^A − I and φ₁ to φ₄ of A, the same of 2A."""
    return [
        (phis[0] @ own + 2 * own + sum(phis[j] / math.factorial(k - j) for j in range(1, k))) / 2**k
        for k, own in enumerate(phis)
    ]


def _phis(rate: Tensor) -> list[Tensor]:
    rate, count = _shrunk(rate)
    phis = [_series(rate, 4) / 24]
    for constant in (1 / 6, 1 / 2, 1, 0):
        phis.insert(0, rate @ phis[0] + constant * identity_like(rate))
    for _ in range(count):
        phis = _doubled(phis)
    return phis


def _flowed(belief: Belief, jacobian: Tensor, noise: Tensor, h: float) -> Belief:
    """P′ = J P + P Jᵀ + Q over h, for a constant J."""
    rate, count = _shrunk(h * jacobian)
    growth, identity = rate @ _series(rate, 1), identity_like(rate)
    added = noise = h * 0.5**count * noise
    for k in range(SERIES_TERMS, 0, -1):
        added = noise + ((half := rate @ added) + half.mT) / (k + 1)
    for _ in range(count):
        added, growth = added + sandwich(identity + growth, added), 2 * growth + growth @ growth
    belief = belief.through(identity + growth)
    return belief._replace(covariance=belief.covariance + added)


class Predictor:
    """A batch takes its steps together. A member that is not finite has no say in them."""

    def __init__(self, problem: Problem, n: int) -> None:
        assert problem.straying is not None
        self._problem, self._control, self._d, self._n = problem, control_of(problem), problem.y0.shape[-1], n
        self._relative, self._paces = np.array(problem.straying.relative), problem.straying.paces
        self._noise = pad(problem.diffusion.expand(problem.y0.shape), (0, n - self._d)).diag_embed()
        self._largest, self._wanted = np.abs(problem.y0.numpy(force=True)), math.inf

    def _field(self, t: Tensor, z: Tensor) -> Tensor:
        slope = self._problem.field(t, (y := natural(self._problem, z)).clone())
        return slope / torch.where(torch.tensor(self._relative), y, 1.0) if self._relative.any() else slope

    def linearised(self, t: float, mean: Tensor) -> tuple[Tensor, Tensor]:
        """f and J."""
        more, time = self._n - self._d, mean.new_tensor(t)
        slope, jacobian = value_and_jacobian(self._problem, self._field, time, mean[..., : self._d, 0])
        return pad(slope, (0, more)).unsqueeze(-1), pad(jacobian.nan_to_num(0.0, 0.0, 0.0), (0, more) * 2)

    def _by_time(self, t: float, mean: Tensor) -> Tensor:
        z = mean[..., : self._d, 0]
        tracked = is_tracked(self._field, z.new_tensor(t), z)
        with recording(self._problem):
            time, weights = variable(z.new_tensor(t)), variable(torch.ones_like(z))
            (total,) = gradients((weights * self._field(time, z.clone())).sum(), [time])
            (slope,) = gradients(total, [weights], tracked)
        return pad(slope.nan_to_num(0.0, 0.0, 0.0), (0, self._n - self._d)).unsqueeze(-1)

    def _values(self, vector: Tensor) -> np.ndarray:
        return np.abs(vector[..., : self._d].numpy(force=True))

    @np.errstate(all="ignore")
    def _step(self, belief: Belief, t: float, h: float, latest: float) -> tuple[Belief, np.ndarray]:
        """With each member's error as a share of what is allowed."""
        mean, (tolerance, floor, seed, given, _) = belief.mean, self._control
        (slope, first), drift = self.linearised(t, mean), self._by_time(t, mean)
        phis, misses, jacobians = _phis(h / 2 * first), list[Tensor](), []
        for length in (h / 2, h):
            phis = _doubled(phis) if misses else phis
            moved = length * (phis[1] @ slope + length * (phis[2] @ drift))
            there, jacobian = self.linearised(min(t + length, latest), mean + moved)
            misses.append(there - slope - first @ moved - length * drift)
            jacobians.append(jacobian)
        error = h * phis[4] @ (12 * misses[1] - 48 * misses[0])
        new = mean + moved + h * phis[3] @ (16 * misses[0] - 2 * misses[1]) + error
        sizes = np.maximum(self._values(mean[..., 0]), self._values(new[..., 0]))
        sizes = np.where(self._relative, 1.0, sizes + floor * self._largest + seed * given)
        spread = np.sqrt(self._values(diagonal(belief.covariance)))
        worst = (self._values(error[..., 0]) / (tolerance * (sizes + spread))).max(-1)
        if (worst > 1).any():
            return belief, worst
        (middle, last), ended = jacobians, belief._replace(mean=new)
        for a, b in ((first, last), (last, first)):
            ended = _flowed(ended, a / 2 + middle * (2 / 3) - b / 6, self._noise, h / 2)
        with torch.no_grad():
            miss = (ended.covariance - _flowed(belief, middle, self._noise, h).covariance)[..., : self._d, :]
        spread = np.sqrt(self._values(diagonal(ended.covariance))) + RESOLVED * sizes
        shares = self._values(miss) / spread[..., None] / spread[..., None, :] / tolerance**COVARIANCE_POWER
        return ended, np.maximum(worst, shares.max((-2, -1)))

    def _is_followed(self, belief: Belief, start: float, end: float) -> bool:
        times = self._problem.grid.times
        if self._paces is None or end - start < 1e-9 * (times[-1] - times[0]):
            return True
        y = natural(self._problem, belief.mean[..., : self._d, 0]).numpy(force=True)
        return not self._paces(start, end, y) > 1

    def advanced(self, belief: Belief, node: int) -> Belief:
        grid = self._problem.grid
        start, gap = grid.times[node - 1], grid.times[node] - grid.times[node - 1]
        earliest, latest = start + grid.nudges[node - 1], grid.times[node] - grid.nudges[node]
        done, share = 0.0, 1.0
        while share * gap > self._wanted and share > 2.0**-20:
            share /= 2
        for _ in range(_MOST_STEPS):
            t, error = min(max(start + done * gap, earliest), latest), 2.0
            if self._is_followed(belief, t, min(t + share * gap, latest)):
                ended, errors = self._step(belief, t, share * gap, latest)
                alive = belief.mean.isfinite().all(-2).squeeze(-1).numpy(force=True)
                errors = np.where(alive, np.nan_to_num(errors, nan=math.inf), 0.0)
                if (error := float(errors.max())) > 1 and share < 4 * SHORTEST:
                    lost = torch.as_tensor(errors > 1)[..., None, None]
                    belief = belief._replace(mean=torch.where(lost, math.nan, belief.mean))
                    done, share = (0.0, 1.0) if lost.all() else (done, share)
                    continue
            if error > 1:
                share *= 0.5 if error < 1 / EASY else 0.25
                continue
            belief, done = ended, done + share
            self._largest = np.fmax(self._largest, self._values(belief.mean[..., 0]))
            self._wanted = math.inf if error < EASY**3 else share * gap * (2.7 if error < EASY else 1.3)
            if done >= 1:
                return belief
            share *= 2 if error < EASY and done % (2 * share) == 0 else 1
        raise SweepError("the solution needs too many steps", "too long")
