"""`Mesh`: a step length that varies with time."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fenrir_torch.support.arrays import Floats

_GROWTH = 0.15  # of a step over its neighbour; the filter's memory makes abrupt changes inaccurate


def neighbourhood(values: Floats, reach: int = 2) -> Floats:
    """Each value with its neighbours on both sides: (2 reach + 1, values)."""
    places = np.arange(len(values)) + np.arange(-reach, reach + 1)[:, None]
    return values[places.clip(0, len(values) - 1)]


def at_ends(lengths: Floats) -> Floats:
    """From a length for each interval, the shorter one at each of their ends."""
    return np.minimum(np.append(lengths, np.inf), np.append(np.inf, lengths))


@dataclass(frozen=True, eq=False)
class Mesh:
    """The step is linear in time between the `times`, and constant after the last."""

    times: Floats
    steps: Floats
    # κ is scaled so that every step adds as much variance as one of this length, which is what equal
    # local errors mean. Zero leaves κ constant.
    reference: float = 0.0
    tolerance: float = 0.0  # the relative local error that the steps were chosen for

    def smoothed(self, times: Floats, steps: Floats, order: int) -> "Mesh":
        """A mesh like this one, with the longest slowly varying steps that are at most `steps`."""
        if not self.reference:  # under a constant κ, rounding would swamp much shorter later steps
            steps = np.minimum(steps, 10 ** (5 / order) * np.minimum.accumulate(steps[::-1])[::-1])
        ramp = _GROWTH * (times - times[0])
        rising = np.minimum.accumulate(steps - ramp) + ramp
        falling = np.minimum.accumulate((steps + ramp)[::-1])[::-1] - ramp
        return replace(self, times=times, steps=np.minimum(rising, falling).clip(min=steps.min()))

    def step_at(self, times: Floats) -> Floats:
        return np.interp(times, self.times, self.steps)

    @cached_property
    def _pieces(self) -> tuple[Floats, Floats]:
        """From each of the times on: the step's slope, and how many steps have gone before."""
        slopes = np.append(np.diff(self.steps) / np.diff(self.times), 0.0)
        slopes[np.abs(slopes) < 1e-12] = 1e-30
        counts = np.log1p(slopes[:-1] * np.diff(self.times) / self.steps[:-1]) / slopes[:-1]
        return slopes, np.append(0.0, np.cumsum(counts))

    def count(self, times: Floats) -> Floats:
        """How many steps lie before each time."""
        (slopes, before), i = self._pieces, (np.searchsorted(self.times, times, "right") - 1).clip(min=0)
        return before[i] + np.log1p(slopes[i] * (times - self.times[i]) / self.steps[i]) / slopes[i]

    def time(self, counts: Floats) -> Floats:
        """The inverse of `count`."""
        slopes, before = self._pieces
        i = (np.searchsorted(before, counts, "right") - 1).clip(min=0)
        return self.times[i] + self.steps[i] * np.expm1(slopes[i] * (counts - before[i])) / slopes[i]

    def packed(self) -> Floats:
        return np.stack([np.append(self.reference, self.times), np.append(self.tolerance, self.steps)])

    @staticmethod
    def unpacked(array: Floats) -> "Mesh":
        return Mesh(array[0, 1:], array[1, 1:], float(array[0, 0]), float(array[1, 0]))


def mesh_over(knots: Floats, per_gap: float, least: int, order: int, weighted: bool, shortest: float) -> Mesh:
    """About `per_gap` steps between neighbouring knots, and at least `least` in all.

    A gap counts as at least the share `shortest` of the mean gap, since knots may nearly coincide.
    """
    if len(knots) < 2:
        return Mesh(knots, np.ones(1), float(weighted))
    gaps = np.diff(knots)
    typical = np.maximum(np.sort(neighbourhood(gaps), 0)[3], shortest * gaps.mean())
    typical = np.maximum(typical, 1e-4 * min(1, 100 / len(gaps)) * (knots[1:] - knots[0]))
    steps = np.minimum(at_ends(typical) / per_gap, gaps.sum() / least)
    return Mesh(knots, steps, float(steps.max()) * weighted).smoothed(knots, steps, order)


def ramp(t0: float, step: float, first: float) -> Mesh:
    """Steps that grow to `step` from the share `first` of it."""
    shortest = max(first * step, 1e-12 * abs(t0))
    return Mesh(np.array([t0, t0 + step / _GROWTH]), np.array([min(shortest, step), step]), step)
