"""What the limit sweep takes and gives."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fenrir_torch.support.arrays import Floats, Indices, Mask

_LOG_2PI = math.log(2 * math.pi)


class Control(NamedTuple):
    tolerance: float  # on the local error, relative to each state
    floor: float  # the share of a state's largest size so far, below which the tolerance is absolute
    seed: float  # the same share of `sizes`, for a state that starts at 0
    sizes: Floats  # (d,), roughly those that the states will have
    most: int  # steps


class Flight(NamedTuple):
    """The ODE alone."""

    times: Floats  # the ends of its steps
    largest: Floats  # (d,), the magnitudes that the states reached
    end: Floats  # (d,)


class Squares:
    """A Gaussian negative log likelihood, to first order in p variables.

    `table` has a row for each value that is not missing: the residual and its p derivatives, and then
    the same for its variance. `offset` is what the noise's scale adds. `places` is the table of data, with
    each value's row, or −1.
    """

    def __init__(self, table: Floats, offset: float, steps: int, places: Indices | None = None) -> None:
        self._places = places
        self.table, self.offset, self.steps, half = table, offset, steps, table.shape[1] // 2
        self.residuals, self.slopes = table[:, 0], table[:, 1:half]
        self.variances, self.spreads = table[:, half], table[:, half + 1 :]

    @staticmethod
    def joined(parts: Sequence["Squares"]) -> "Squares":
        if len(parts) == 1:
            return parts[0]
        return Squares(
            np.vstack([x.table for x in parts]), sum(x.offset for x in parts), max(x.steps for x in parts)
        )

    def unpacked(self) -> Floats:
        """The residuals where their values are, and NaN elsewhere."""
        return np.append(self.residuals, np.nan)[self._places]

    def value_and_gradient(self) -> tuple[float, Floats]:
        pull = self.residuals / self.variances
        value = (pull @ self.residuals + np.log(self.variances).sum() + len(pull) * _LOG_2PI) / 2
        return float(value) + self.offset, pull @ self.slopes + (
            1 / self.variances - pull * pull
        ) @ self.spreads / 2

    def information(self, units: Floats | float = 1.0) -> Floats:
        """The Gauss–Newton matrix, plus the Fisher information that lies in the variances, in these units."""
        slopes, spreads = (
            units * self.slopes / np.sqrt(self.variances)[:, None],
            units * self.spreads / self.variances[:, None],
        )
        return slopes.T @ slopes + spreads.T @ spreads / 2

    def plain_variances(self, x: Floats) -> Mask:
        """The variables that are the whole variance of some values, and nothing else."""
        governed = self.spreads != 0
        whole = (self.spreads == 1) & (self.variances[:, None] == x) & (governed.sum(1) == 1)[:, None]
        return np.asarray(governed.any(0) & (whole == governed).all(0) & ~self.slopes.any(0))

    def best_variances(self, plain: Mask, lower: Floats, upper: Floats) -> Floats:
        """The optimum of those variables, which this is then at."""
        members = self.spreads[:, plain]
        best = np.clip(self.residuals**2 @ members / members.sum(0), lower[plain], upper[plain]).clip(
            min=1e-300
        )
        self.variances[:] = np.where(members.any(1), members @ best, self.variances)
        return best
