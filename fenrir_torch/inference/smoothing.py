"""Curves of a model that strays from its equations: the smoother's, given the data that it was fitted to."""

import numpy as np
import torch
from torch import Tensor

from fenrir_torch.errors import StartError
from fenrir_torch.evaluation.columns import changes_of, columns_at
from fenrir_torch.evaluation.run import Run
from fenrir_torch.evaluation.target import Target
from fenrir_torch.evaluation.variables import Variables
from fenrir_torch.filtering.kalman.smoother import Smoothed
from fenrir_torch.fitting.result import FitResult
from fenrir_torch.inference.curves import Curves
from fenrir_torch.likelihood import FenrirLikelihood
from fenrir_torch.prior import checked_posterior, fitted_straying
from fenrir_torch.problem.grid import locate
from fenrir_torch.support.arrays import Floats, Indices, Mask

_STEP = 1e-3  # of a deviation or a variance


def followed_run(likelihood: FenrirLikelihood, result: FitResult, name: str) -> Run | None:
    """Bound to its data, if it has process noise, or its fit ended by following them."""
    series = next((own for own in result.followed if own.run == name), None)
    if series is None:
        return None
    run = Run(likelihood, series.t, np.array(series.u, float), name, kicks=fitted_straying(likelihood.prior))
    return run.settled() if run.strays else None


class SmoothedCurves(Curves):
    """Even at known parameters these are uncertain, by an amount that depends on the estimated noises."""

    def __init__(self, target: Target, x: Floats, data: Run) -> None:
        (self._run,), self._target, self._x, self._data = target.runs, target, x, data
        self.likelihood, self._exact = self._run.likelihood, None
        self._times, self._back = np.unique(np.append(self._run.times, self._run.t0), return_inverse=True)
        with target.variables.at(x):
            found, nodes = self._smoothed()
            states = checked_posterior(found.posterior(nodes), self._data.system(), self._times).mean
            self.states = states.shape[-1]
            self._settle(self._joined(states[..., self._back[:-1], :]), found.relative)
            self._rows = self._gradients(found, nodes)
            self.solver = self._variance(found, nodes)

    def _smoothed(self) -> tuple[Smoothed, Indices]:
        found, grid = self._data.smoothed(self._data.system(), self._times)
        return found, locate(grid, self._times)

    def _gradients(self, found: Smoothed, nodes: Indices) -> Floats:
        """Of the states and the columns' readings by the filter's states: (..., times, entries, d)."""
        mean = torch.as_tensor(found.mean[nodes]).movedim(0, -2)
        spread = torch.as_tensor(found.covariance[nodes]).diagonal(dim1=-2, dim2=-1).movedim(0, -2)
        steps = _STEP * spread.clamp(min=0).sqrt() + 1e-9 * mean.abs() + 1e-300

        def both(z: Tensor) -> Tensor:
            y = found.natural(z)
            return torch.cat([y, columns_at(self.likelihood, mean.new_tensor(self._times), y)], -1)

        slopes = [
            (both(mean + steps * one) - both(mean - steps * one)) / (2 * steps[..., k, None])
            for k, one in enumerate(torch.eye(self.states).to(mean))
        ]
        return torch.stack(slopes, -1).nan_to_num().numpy(force=True)

    def _variance(self, found: Smoothed, nodes: Indices) -> Floats:
        rows, columns = self._rows, self._rows.shape[-2] - self.states
        variance = (rows @ np.moveaxis(np.asarray(found.covariance[nodes]), 0, -3) * rows).sum(-1)
        changes = np.append(
            np.zeros(self.states, bool), np.broadcast_to(changes_of(self.likelihood), columns)
        )
        if changes.any() and len(nodes) > 1:
            shared = rows[..., :-1, :, :] @ np.moveaxis(np.asarray(found.successive(nodes)), 0, -3)
            earlier = variance[..., :-1, :] - 2 * (shared * rows[..., 1:, :, :]).sum(-1)
            variance[..., 1:, :] += np.where(changes, earlier, 0.0)
        slopes = self._noise.slopes(self.natural).numpy()
        return np.asarray(variance[..., self._back[:-1], :].clip(min=0) * slopes**2)

    def _at(self, x: Floats) -> Floats:
        try:
            with self._target.variables.at(x):
                found, nodes = self._smoothed()
                states = found.natural(torch.as_tensor(found.mean[nodes[self._back[:-1]]]))
                return self._scaled(self._joined(states.movedim(0, -2)))
        except StartError:
            return np.full_like(self.centre, np.nan)

    def reached_by(self, variables: Variables) -> Mask:
        own = variables.held_by(self.likelihood)
        return own & variables.mask("model") | variables.mask("noise")

    def own_variance(self, sources: Floats) -> Floats:
        """Each noise accounts for as much of it as it would add if it grew."""
        parts = np.zeros((*self.centre.shape, sources.shape[1]))
        for k in np.flatnonzero(sources[:, 1:].any(1) & (self._x > 0)).tolist():
            with self._target.variables.at(np.where(np.arange(len(self._x)) == k, 1 + _STEP, 1) * self._x):
                added = np.abs(self._variance(*self._smoothed()) - self.solver) / _STEP
            parts += np.nan_to_num(added)[..., None] * sources[k]
        parts *= np.minimum(self.solver / (parts.sum(-1) + 1e-300), 1.0)[..., None]
        parts[..., 0] += (self.solver - parts.sum(-1)).clip(min=0)
        return parts
