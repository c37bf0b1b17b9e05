"""One run's states and columns at some times, with their derivatives by the estimates."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from statistics import NormalDist

import numpy as np
import torch
from torch import Tensor

from fenrir_torch.compiled.binding import bind
from fenrir_torch.densities import Density
from fenrir_torch.errors import StartError, UnsolvableError
from fenrir_torch.evaluation.columns import changes_of, columns_of, observable_of, parameters_of
from fenrir_torch.evaluation.following import part_of
from fenrir_torch.evaluation.limit import difference, for_sensitivities, squares
from fenrir_torch.evaluation.run import Reading, Run
from fenrir_torch.evaluation.scoring import times_before
from fenrir_torch.evaluation.setting import Setting
from fenrir_torch.evaluation.target import Target
from fenrir_torch.evaluation.variables import Variables, gradient
from fenrir_torch.noise import FAMILIES, Noise
from fenrir_torch.objective import Objective
from fenrir_torch.prior import checked_posterior
from fenrir_torch.problem import Grid, Observations
from fenrir_torch.problem.limit import dense
from fenrir_torch.problem.observations import is_covariance
from fenrir_torch.problem.system import System
from fenrir_torch.stepping.doubts import warn_beyond_edge
from fenrir_torch.support.arrays import Floats, Mask

_TOLERANCES = (1e-10, 1e-7)
_MOST_CELLS = 20_000_000  # of the sweep's rows


class _Everything(Run):
    """A run whose residuals are minus its states and columns, in natural units; the last row is at t0."""

    def __init__(self, run: Run, system: System) -> None:
        vars(self).update(vars(run), noise=Noise("gaussian"), floor=min(run.floor, 1e-6), scored_apart=False)
        self.times = np.append(run.times, run.t0)
        self.table = run.table.new_zeros(len(self.times), system.y0.shape[-1] + run.table.shape[-1])

    def system(self, order: int | None = None, linear: bool = False) -> System:
        def both(t: Tensor, y: Tensor) -> Tensor:
            return torch.cat([y, columns_of(self.likelihood, t, y)], -1)

        vars(both)["__self__"] = self.likelihood
        system = bind(self.prior, self.t0, self.likelihood.backend, order, both)
        system.endless = self.endless
        return system

    def observations(
        self, grid: Grid, linear: bool = False, skip_start: bool = False, reading: Reading | None = None
    ) -> Observations:
        return Observations(self.nodes(grid), self.table, self.table.new_ones(()))


class Curves:
    """States and columns side by side, each on the scale on which its band is symmetric.

    They come from the limit sweep, with exact derivatives. Where the user chose the steps or κ, or the
    sweep does not take the model, they come from the filter on one grid, and its differences.
    """

    def __init__(self, target: Target, x: Floats) -> None:
        (self._run,), self._target, self._x = target.runs, target, x
        self.likelihood, self._exact = self._run.likelihood, None
        with target.variables.at(x):
            system = self._run.system()
            self.states, std = system.y0.shape[-1], None
            if (swept := self._swept(system)) is not None:
                natural, self._exact = swept
                warn_beyond_edge(system, self._run.times, natural[..., : self.states].numpy())
            else:
                self._objective = Objective.on(target, Setting((part_of(self._run, for_posterior=True),)))
                mean, std = (
                    (found := checked_posterior(self._objective.states(x, 0), system, self._run.times)).mean,
                    found.std,
                )
                natural = self._joined(mean)
            self._settle(natural, np.zeros(self.states, bool))
            self.solver = np.zeros_like(self.centre)
            for one in () if std is None else torch.eye(self.states).to(std):
                self.solver += (self._scaled(self._joined(mean + std * one)) - self.centre) ** 2

    def _settle(self, natural: Tensor, logarithms: Mask) -> None:
        of_states = np.where(logarithms, "lognormal", "gaussian").tolist()
        self._noise = Noise([*of_states, *self._run.noise.names(self._run.table.shape[-1])])
        self.natural, self._refused = natural, self._noise.refused(natural)  # those stay in natural units
        self.centre = self._scaled(natural)

    def reached_by(self, variables: Variables) -> Mask:
        """The variables that the curves depend on."""
        return variables.mask("model") & variables.held_by(self.likelihood)

    def own_variance(self, sources: Floats) -> Floats:
        """At known parameters, split as in `noise`."""
        return self.solver[..., None] * (np.arange(sources.shape[1]) == 0)

    def _swept(self, system: System) -> tuple[Tensor, Floats] | None:
        run, matrix = self._run, self.likelihood.observation_matrix
        if (not run.swept and (run.step or not run.own_diffusion)) or (
            matrix is not None and matrix.ndim > 2
        ):
            return None
        if len(run.times) * (self.states + run.table.shape[-1]) ** 2 > _MOST_CELLS:
            return None
        target = self._target.changed(runs=[_Everything(run, system)])
        if (setting := for_sensitivities(target, self._x)) is None:
            return None
        for tolerance in _TOLERANCES:
            with suppress(UnsolvableError):
                (found,) = squares(target, self._x, replace(setting, tolerance=tolerance))
                break
        else:
            return None
        shape = (*system.y0.shape[:-1], *target.runs[0].table.shape)
        back = np.argsort(np.argsort(target.runs[0].nodes(setting.parts[0].grid), kind="stable"))
        values, slopes = -found.residuals.reshape(shape), -dense(found.slopes).reshape(*shape, -1)
        values, slopes, before = values[..., back, :], slopes[..., back, :, :], times_before(run.times)
        changes = np.append(
            np.zeros(self.states, bool), np.broadcast_to(changes_of(self.likelihood), run.table.shape[-1])
        )
        values = values[..., :-1, :] - np.where(changes, values[..., before, :], 0.0)
        return torch.from_numpy(values), slopes[..., :-1, :, :] - np.where(
            changes[:, None], slopes[..., before, :, :], 0.0
        )

    def _joined(self, states: Tensor) -> Tensor:
        if observable_of(self.likelihood) is not None or self._run.scored_apart:
            columns = self.likelihood.observe(self._run.times, states)
        else:
            columns = states if (matrix := self.likelihood.observation_matrix) is None else states @ matrix.mT
        return torch.cat([states.expand(*columns.shape[:-1], -1), columns], -1).cpu()

    def _scaled(self, both: Tensor) -> Floats:
        return torch.where(self._refused, both, self._noise.scaled(both)).numpy()

    def _at(self, x: Floats) -> Floats:
        try:
            with self._objective.at(x):
                return self._scaled(self._joined(self._objective.states(x, 0).mean))
        except StartError:
            return np.full_like(self.centre, np.nan)

    def slopes(self, wanted: Mask, reach: Floats) -> Floats:
        """By the wanted variables, on the last axis."""
        if self._exact is not None:
            return np.asarray(self._exact[..., wanted] * self._noise.slopes(self.natural).numpy()[..., None])
        slopes, units = np.zeros((*self.centre.shape, wanted.sum())), 1e-3 * self.sizes() + 1e-300
        for column, k in enumerate(np.flatnonzero(wanted).tolist()):
            slopes[..., column] = difference(
                self._at, self.centre, self._target.variables, self._x, k, reach[k], units
            )
        return slopes

    def sizes(self) -> Floats:
        """What a change of each entry by its own size is, on its scale; for a plain one, by its curve's."""
        slopes, natural = self._noise.slopes(self.natural).numpy(), self.natural.abs().numpy()
        return np.where(slopes == 1, natural.max(-2, keepdims=True), slopes * natural)

    def noise(self, sources: Floats) -> Floats:
        """A new measurement's variance, split as the variables are among `sources`; the rest is known."""
        if not self._run.noise.fixed:
            return self._scatter(sources)
        with self._target.variables.at(self._x, gradients=True) as leaves:
            if (noise := self.likelihood.noise_var) is None:
                raise ValueError(
                    "noise=True needs a noise_var, as point_var says nothing about new measurements; "
                    "leave it out"
                )
            variances = torch.atleast_1d(noise.diagonal(dim1=-2, dim2=-1) if is_covariance(noise) else noise)
            parts = np.array([gradient(v, leaves, True) * self._x for v in variances.flatten()]) @ sources
        parts[:, 0] += variances.numpy(force=True).ravel() - parts.sum(1)
        scatter = np.zeros((*self.centre.shape, sources.shape[1]))
        scatter[..., self.states :, :] = parts.reshape(*variances.shape[:-1], 1, variances.shape[-1], -1)
        # Noise that multiplies leaves a zero as it is.
        return np.where(self._refused.numpy()[..., None], 0.0, scatter)

    def _families(self) -> Iterator[tuple[int, Density, Floats, Floats]]:
        """For each column: its place, its density, its values on that one's scale, and the parameter."""
        with self._target.variables.at(self._x):
            s = self._parameter().numpy(force=True)
        for k, name in enumerate(self._run.noise.names(s.shape[-1])):
            yield self.states + k, FAMILIES[name].density, self.centre[..., self.states + k], s[..., k]

    def _parameter(self) -> Tensor:
        run, (y, h) = self._run, self.natural.tensor_split([self.states], -1)
        if not any(family.by_formula for family in run.noise.families):
            a, b = parameters_of(self.likelihood, run.noise, h, None)
            return a + b * h * h
        rows = zip(h.new_tensor(run.times), y.unbind(-2), h.unbind(-2), strict=True)
        found = [parameters_of(self.likelihood, run.noise, own, (t, state)) for t, state, own in rows]
        a, b = (torch.stack(part, -2) for part in zip(*found, strict=True))
        return a + b * h * h

    def _scatter(self, sources: Floats) -> Floats:
        with self._target.variables.at(self._x, gradients=True) as leaves:
            totals = self._parameter().flatten(0, -2).sum(0)
            shares = (
                np.array([gradient(s, leaves, True) * self._x / (s.item() or 1.0) for s in totals]) @ sources
            )
        shares[:, 0] += 1 - shares.sum(1)
        scatter = np.zeros((*self.centre.shape, sources.shape[1]))
        for (k, density, h, s), own in zip(self._families(), shares, strict=True):
            least = np.abs(h) * density.counts  # which no dispersion accounts for
            scatter[..., k, :] = (density.variance(h, s) - least)[..., None] * own
            scatter[..., k, 0] += least
        return scatter

    @np.errstate(all="ignore")
    def shaped(self, plain: Floats, noisy: Floats, level: float) -> Floats:
        """The two sides of a band for new data, with the noise's share stretched to its own quantiles."""
        sides, width = np.stack([noisy, noisy]), NormalDist().inv_cdf((1 + level) / 2)
        for k, density, h, s in () if self._run.noise.fixed else self._families():
            for side, share in zip(sides, ((1 - level) / 2, (1 + level) / 2), strict=True):
                stretch = np.nan_to_num(
                    (density.quantile(share, h, s) - h) ** 2 / (width**2 * density.variance(h, s))
                )
                side[..., k] = np.sqrt(
                    plain[..., k] ** 2 + stretch * np.nan_to_num(noisy**2 - plain**2)[..., k].clip(min=0)
                )
            if density.counts:
                sides[0, ..., k] = np.minimum(sides[0, ..., k], np.abs(h))
        return sides

    @np.errstate(all="ignore")
    def around(self, half: Floats) -> list[Floats]:
        """The curves and the ends of their bands, in natural units, for a width on each side."""
        ends = [torch.from_numpy(end) for end in (self.centre - half[0], self.centre + half[1])]
        return [
            self.natural.numpy(),
            *(torch.where(self._refused, x, self._noise.natural(x)).numpy() for x in ends),
        ]
