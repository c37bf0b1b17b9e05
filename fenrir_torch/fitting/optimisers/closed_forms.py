"""The variables whose optimum has a closed form, given the others: noise levels and scale factors."""

import numpy as np

from fenrir_torch.evaluation.target import Target
from fenrir_torch.problem.limit import Squares, dense
from fenrir_torch.support.arrays import Floats, Mask

_EXACT = 1e-10
_FURTHEST = 1e3  # the factor by which a scale moves at once; it may only look like one from far away


class ClosedForms:
    """Which ones they are is read off the `Squares` at one point. It changes those that it is given."""

    def __init__(self, target: Target, found: Squares, x: Floats, free: Mask) -> None:
        self._variables = variables = target.variables
        free = free & (found.exact is None) & (True if target.priors is None else ~target.priors.given)
        spreads, ones = abs(found.spreads), np.ones(len(found.residuals))
        in_noise, in_values = ones @ spreads > 0, ones @ abs(found.slopes) > 0
        whole = ((spreads != 0).sum(1) == 1) & np.isclose(
            found.spreads @ (x / variables.powers), found.variances, _EXACT, 0
        )
        self.noises = free & variables.mask("noise") & in_noise & ~in_values & (~whole @ spreads == 0)
        self._members = 1.0 * (dense(spreads[:, self.noises]) != 0)
        self._scales = np.empty(0, np.intp)
        if (
            found.carried is not None
            and isinstance(found.slopes, np.ndarray)
            and (maybe := free & in_values & ~in_noise & ~found.carried).any()
        ):
            self._find_scales(target, found, x, maybe)

    def _find_scales(self, target: Target, found: Squares, x: Floats, maybe: Mask) -> None:
        tables = [run.gaussian_table()[..., np.argsort(run.times, kind="stable"), :] for run in target.runs]
        self._data = np.concatenate([own[~np.isnan(own)] for own in tables])
        if len(self._data) != len(found.residuals):  # a batch of parameter sets
            return
        taken, scales = np.zeros(len(self._data), bool), list[int]()
        for k in np.flatnonzero(maybe).tolist():
            rows = found.slopes[:, k] != 0
            if not taken[rows].any() and self._kind(found, x, k, rows):
                taken, scales = taken | rows, [*scales, k]
        self._scales = np.array(scales, np.intp)

    def _kind(self, found: Squares, x: Floats, k: int, rows: Mask) -> str:
        """Whether a variable is a "factor" of those values, or so of their "logarithms"; or else nothing."""
        pull, data = -found.slopes[rows, k] * x[k], self._data[rows]
        if (
            np.abs(pull - data + found.residuals[rows]) <= _EXACT * np.abs(pull) + 1e-15 * np.abs(data)
        ).all():
            return "factor"
        return "logarithms" * bool((np.abs(pull - 1) <= _EXACT).all())

    def rescale(self, found: Squares, x: Floats) -> bool:
        """Whether there is any scale."""
        for k in self._scales.tolist():
            if not (rows := found.slopes[:, k] != 0).any() or not (kind := self._kind(found, x, k, rows)):
                continue
            pull, residuals = -found.slopes[rows, k] * x[k], found.residuals[rows]
            shift = (weighted := pull / found.variances[rows]) @ residuals / (weighted @ pull)
            factor = np.clip(1 + shift if kind == "factor" else np.exp(shift), 1 / _FURTHEST, _FURTHEST)
            if not np.isfinite(factor) or (kind == "factor" and shift <= -1):
                continue
            new = np.clip(x[k] * factor, self._variables.lower[k], self._variables.upper[k])
            factor = new / x[k]
            found.residuals[rows] -= (factor - 1) * pull if kind == "factor" else np.log(factor)
            found.slopes[rows] *= factor if kind == "factor" else 1.0
            found.slopes[:, k] /= factor
            x[k] = new
        return len(self._scales) > 0

    def settle_noise(self, found: Squares, x: Floats) -> None:
        if (own := self.noises).any():
            members, variables = self._members, self._variables
            ratios = (found.residuals**2 / found.variances) @ members / members.sum(0)
            new = np.clip(
                x[own] * ratios ** (1 / variables.powers[own]), variables.lower[own], variables.upper[own]
            )
            new = np.maximum(new, 1e-300 ** (1 / variables.powers[own]))
            found.variances = found.variances * (
                members @ (new / x[own]) ** variables.powers[own] + ~members.any(1)
            )
            x[own] = new
