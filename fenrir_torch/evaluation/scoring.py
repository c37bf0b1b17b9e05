"""Data that the filters cannot score themselves: other noise, censored values, and totals over intervals.

The solver then only takes *readings*: at each time, and at t0, every column's value and the a and b of its
family. The likelihood is the exact density at those, which is the limit as κ → 0.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fenrir_torch.densities import Score
from fenrir_torch.evaluation.columns import UNFITTED, changes_of, columns_of, parameters_of, setting_of
from fenrir_torch.noise import FAMILIES, Noise, Normal
from fenrir_torch.problem import Observations
from fenrir_torch.problem.limit import Matrix, Squares, scaled_rows
from fenrir_torch.problem.observations import is_covariance, known_variances
from fenrir_torch.quantities import Quantities
from fenrir_torch.support.arrays import Floats, Indices
from fenrir_torch.support.checks import as_float64, require_positive


def needs_scoring(likelihood: Quantities, noise: Noise) -> bool:
    return (
        not noise.fixed
        or setting_of(likelihood, "censored") is not None
        or bool(changes_of(likelihood).any())
    )


def readings_of(likelihood: Quantities, noise: Noise, t: Tensor, y: Tensor) -> Tensor:
    h = columns_of(likelihood, t, y)
    return torch.cat([h, *parameters_of(likelihood, noise, h, (t, y))], -1)


def times_before(times: Floats) -> Indices:
    """For each time, a row of the latest one before it; or else one past the end, which stands for t0."""
    _, first, which = np.unique(times, return_index=True, return_inverse=True)
    return np.append(len(times), first)[which]


class Scoring:
    def __init__(self, likelihood: Quantities, noise: Noise, times: Floats, table: Tensor) -> None:
        self.noise, self.likelihood, self.order = noise, likelihood, np.argsort(times, kind="stable")
        columns = table.shape[-1]
        self.families = [FAMILIES[name] for name in noise.names(columns)]
        self.u, self.before, changes = table.numpy(force=True), times_before(times), changes_of(likelihood)
        if changes.size not in (1, columns):
            raise ValueError(f"change must be one truth value or one for each of the {columns} columns")
        self.changes = np.broadcast_to(changes, columns)
        if likelihood.noise_var is not None and is_covariance(likelihood.noise_var):
            raise ValueError("a noise covariance goes only with Gaussian or log-normal noise on plain values")
        if any(x.by_formula and own for x, own in zip(self.families, self.changes, strict=True)):
            raise ValueError("a noise formula cannot serve a column that is a change; use 'combined' noise")
        for name in (
            name for name in UNFITTED if noise.needs(name) and getattr(likelihood, name) is not None
        ):
            require_positive(as_float64(getattr(likelihood, name), name), name)
        self.sides, self.known = self._sides(setting_of(likelihood, "censored")), np.zeros(())
        if likelihood.point_var is not None:
            if any(family.density.counts for family in self.families):
                raise ValueError("point_var cannot be added to the noise of counts")
            self.known = known_variances(likelihood.point_var, table).numpy(force=True)
        seen = np.concatenate([~np.isnan(self.u), np.zeros_like(self.u[..., :1, :], bool)], -2)
        needed = seen.copy()
        np.logical_or.at(
            np.moveaxis(needed, -2, 0), self.before, np.moveaxis(seen[..., :-1, :] & self.changes, -2, 0)
        )
        relative = seen & [family.relative is not None for family in self.families]
        self.wanted = table.new_tensor(np.where(np.concatenate([needed, seen, relative], -1), 0.0, np.nan))

    def _sides(self, censored: Tensor | None) -> Floats:
        sides = np.zeros(self.u.shape[-2:]) if censored is None else censored.numpy(force=True)
        sides = sides[:, None] if sides.ndim == 1 and self.u.shape[-1] == 1 else sides
        if sides.shape != self.u.shape[self.u.ndim - sides.ndim :] or sides.ndim < 2:
            raise ValueError(f"censored must have the shape of u, {self.u.shape}, got {sides.shape}")
        if len(bad := np.argwhere((sides != 0) & np.isnan(self.u))):
            raise ValueError(f"u{bad[0].tolist()} is censored, so it must hold the limit, but is NaN")
        return sides

    def observations(self, nodes: Indices, variances: Tensor | None = None) -> Observations:
        """Zeros, so that the residuals are minus the readings."""
        return Observations(
            np.append(nodes, 0), self.wanted, self.wanted.new_ones(()) if variances is None else variances
        )

    def at_data(self, h: Tensor) -> Tensor:
        """About the noise's variance if the model gave `h`, on each family's scale."""
        h = h.nan_to_num()
        a, b = parameters_of(self.likelihood, self.noise, h.new_zeros(h.shape[-1]), None)
        largest, columns = h.abs().flatten(0, -2).amax(0), []
        for k, family in enumerate(self.families):
            own = torch.maximum(h[..., k].abs(), 1e-3 * largest[k] + 1e-150)
            if family.density.counts:  # at a dispersion of 10, if it has one
                columns.append(own + 1 + bool(family.constant) * own**2 / 10)
            else:
                rough = (0.02 * largest[k] if isinstance(family, Normal) else 0.1) ** 2 + 0 * own
                columns.append(rough if family.by_formula else a[k] + b[k] * own**2)
        return torch.stack(columns, -1) + h.new_tensor(self.known)

    def judged(self, nodes: Indices, table: Tensor) -> Observations:
        """With variances against which to verify steps."""
        own = (self.at_data(table) / self.noise.slopes(table) ** 2).detach()
        own = torch.cat([own, own.amin(-2, keepdim=True)], -2)
        return self.observations(nodes, torch.cat([own, *[torch.full_like(own, 1e300)] * 2], -1))

    def _parts(self, cells: Any, nodes: Indices, fill: Any) -> list[Any]:
        """From (..., M) in the order of the nodes, to h, what a change subtracts from it, a and b."""
        table = cells.reshape(*cells.shape[:-1], len(nodes) + 1, -1)
        h, a, b = np.split(table[..., np.argsort(np.argsort(np.append(nodes, 0), kind="stable")), :], 3, -1)
        return [
            h[..., :-1, :],
            np.where(self.changes, h[..., self.before, :], fill),
            a[..., :-1, :],
            b[..., :-1, :],
        ]

    @np.errstate(all="ignore")
    def score(self, residuals: Floats, nodes: Indices) -> tuple[Score, Floats, Floats, list[Floats]]:
        """For each value its `Score`, its miss, and its variance; and the slopes of h and s by `_parts`."""
        h, earlier, a, b = self._parts(-residuals, nodes, 0.0)
        h, b = h - earlier, np.nan_to_num(b)
        s, (u, sides) = (
            a + b * h * h + self.known,
            (np.broadcast_to(x, h.shape) for x in (self.u, self.sides)),
        )
        slopes, offsets, z = np.ones_like(h), 0.0, h
        if not self.noise.plain:
            model, data = torch.tensor(h), torch.tensor(u)
            slopes, offsets = (
                self.noise.slopes(model).numpy(),
                -np.log(self.noise.slopes(data).numpy()) * (sides == 0),
            )
            z, u = self.noise.scaled(model).numpy(), self.noise.scaled(data).numpy()
        parts, variances = np.empty((len(Score._fields), *h.shape)), np.empty_like(h)
        for k, family in enumerate(self.families):
            own, (*cells, side) = (
                parts[..., k],
                (
                    x[..., k]
                    for x in (u, z, np.where(family.density.counts and not family.constant, 1.0, s), sides)
                ),
            )
            own[:], variances[..., k] = family.density.score(*cells), family.density.variance(*cells[1:])
            if (cut := side != 0).any():
                own[:, cut] = family.density.censored(*(x[cut] for x in (*cells, side)))
        parts[0] += offsets
        misses = np.where(sides * (z - u) > 0, 0.0, u - z)
        return Score(*parts), misses, variances, [slopes, 2 * b * h, h * h]

    def fitted(self, residuals: Floats, nodes: Indices) -> Floats:
        h, earlier, *_ = self._parts(-residuals, nodes, 0.0)
        return np.asarray(h - earlier)

    def value_and_pulls(self, residuals: Floats, nodes: Indices) -> tuple[Floats, Floats]:
        """For each member of the batch, and its derivatives by the readings, in the shape of `wanted`."""
        score, _, _, (slopes, by_h, by_b) = self.score(residuals, nodes)
        missing = np.isnan(self.u)
        value, on_h, on_a, on_b = (
            np.where(missing, 0.0, x)
            for x in (score.value, score.by_h * slopes + score.by_s * by_h, score.by_s, score.by_s * by_b)
        )
        pulls = np.concatenate(
            [np.concatenate([x, np.zeros_like(x[..., :1, :])], -2) for x in (on_h, on_a, on_b)], -1
        )
        np.subtract.at(
            np.moveaxis(pulls[..., : len(self.families)], -2, 0),
            self.before,
            np.moveaxis(on_h * self.changes, -2, 0),
        )
        return np.nan_to_num(value.sum((-2, -1)), nan=np.inf, posinf=np.inf, neginf=np.inf), pulls

    def misses(self, residuals: Floats, nodes: Indices) -> Floats:
        """The data minus the model, (..., times × columns) in the order of time."""
        own = self.score(residuals, nodes)[1][..., self.order, :]
        return own.reshape(*own.shape[:-2], -1)

    @np.errstate(all="ignore")
    def squares(self, readings: Squares, nodes: Indices) -> Squares:
        assert readings.places is not None
        score, misses, _, factors = self.score(readings.unpacked(), nodes)
        seen = np.broadcast_to(~np.isnan(self.u), misses.shape)[..., self.order, :]

        def cells(x: Any) -> Any:
            return x[..., self.order, :][seen]

        def derivatives(rows: Indices) -> Matrix:
            return scaled_rows(readings.slopes[rows], np.where(rows < 0, 0.0, -1.0))

        now, earlier, a, b = (derivatives(cells(x)) for x in self._parts(readings.places, nodes, -1))
        own, (slopes, by_h, by_b) = Score(*map(cells, score)), map(cells, factors)
        dz, ds = (
            scaled_rows(now - earlier, slopes),
            a + scaled_rows(b, by_b) + scaled_rows(now - earlier, by_h),
        )
        return replace(
            readings,
            residuals=-own.by_h / own.on_h,
            variances=1 / own.on_h,
            slopes=-dz,
            spreads=scaled_rows(ds, np.sqrt(2 * own.on_s) / own.on_h),
            places=np.where(seen, seen.cumsum().reshape(seen.shape) - 1, -1).reshape(*seen.shape[:-2], -1),
            exact=(float(own.value.sum()), own.by_h @ dz + own.by_s @ ds),
            misses=cells(misses),
            firm=1 / own.firm,
            work=readings.work + 5e-4,
        )
