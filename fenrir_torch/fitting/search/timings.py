"""Estimated values that are times of a switch or dose, and where those lie among the data."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fenrir_torch.evaluation.target import Target
from fenrir_torch.evaluation.variables import Variables, gradient
from fenrir_torch.support.arrays import Floats

_MOST_GAPS = 16


class Timing(NamedTuple):
    """A variable, and to first order the earliest time that it moves."""

    variables: Variables
    variable: int
    offset: float
    rate: float
    knots: Floats  # t0 and the data's times

    @property
    def slack(self) -> float:
        return float(1e-4 * np.diff(self.knots).min())

    def moved(self, x: Floats, shift: float) -> Floats:
        return x + np.where(np.arange(len(x)) == self.variable, shift / self.rate, 0.0)

    def _at(self, x: Floats, time: float) -> Floats:
        return self.moved(x, time - self.offset - self.rate * x[self.variable])

    def across(self, x: Floats) -> Iterator[Floats]:
        """With the time in the middle of each gap that the bounds allow, or of some."""
        points = [self._at(x, time) for time in (self.knots[1:] + self.knots[:-1]) / 2]
        points = [own for own in points if not self.variables.outside(own).any()]
        yield from points[:: 1 + (len(points) - 1) // _MOST_GAPS] if points else ()

    def on_a_sample(self, x: Floats) -> Floats | None:
        """With the time just at that of an observation, if it is as good as there."""
        apart = np.abs(self.knots - self.offset - self.rate * x[self.variable])
        return self._at(x, self.knots[apart.argmin()]) if apart.min() < 100 * self.slack else None


def timings(target: Target, x: Floats) -> list[Timing]:
    found: dict[int, Timing] = {}
    for run in (run for run in target.runs if run.moving):
        with target.variables.at(x, gradients=True) as leaves:
            knots = np.unique(np.append(run.times, run.t0))
            for own in run.system().moments if len(knots) > 1 else ():
                time = own.times[(own.times - run.t0).abs().argmin()]
                rates = gradient(time, leaves, keep_graph=True)
                for k in np.flatnonzero(rates).tolist():
                    found.setdefault(
                        k, Timing(target.variables, k, time.item() - rates[k] * x[k], rates[k], knots)
                    )
    return list(found.values())
