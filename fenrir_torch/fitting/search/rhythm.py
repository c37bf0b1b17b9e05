"""Starts for data that oscillate. Most of a wide box gives flat solutions, which lead nowhere."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from fenrir_torch.errors import UnsolvableError
from fenrir_torch.evaluation.limit import squares
from fenrir_torch.evaluation.setting import Setting
from fenrir_torch.evaluation.target import Target
from fenrir_torch.support.arrays import Floats

_SWING = 0.3  # of a series' range, by which it must turn back
_TURNS = 3
_FACTORS = np.geomspace(0.6, 1.6, 21)


def turns(series: Floats) -> int:
    if len(series) < 2 or not (least := _SWING * np.ptp(series)) > 1e-3 * np.abs(series).max():
        return 0
    count, direction, extreme = 0, 0.0, series[0]
    for value in series.tolist():
        if (value - extreme) * direction > 0:
            extreme = value
        elif abs(value - extreme) > least:
            count, direction, extreme = count + bool(direction), math.copysign(1, value - extreme), value
    return count


class Rhythm:
    """The column of the data that turns most often, among those that are not mere noise."""

    def __init__(self, target: Target) -> None:
        self.turns, self._run, self._cells, self._data = 0, 0, np.empty(0, np.intp), np.empty(0)
        for index, run in enumerate(target.runs):
            order = np.argsort(run.times, kind="stable")
            table = run.gaussian_table().reshape(-1, *run.table.shape[-2:])[0, order]
            for k, column in enumerate(table.T):
                series = column[rows := np.flatnonzero(~np.isnan(column))]
                smooth = (
                    len(np.unique(np.sort(run.times)[rows])) > max(10, len(series) / 2)
                    and np.mean(np.diff(series) ** 2) < 1.2 * series.var()
                )
                if smooth and (count := turns(np.convolve(series, [0.25, 0.5, 0.25], "valid"))) > self.turns:
                    self.turns, self._run, self._cells, self._data = (
                        count,
                        index,
                        rows * table.shape[1] + k,
                        series,
                    )

    @property
    def clear(self) -> bool:
        return self.turns >= _TURNS

    def curve(self, target: Target, setting: Setting, x: Floats) -> tuple[Floats, float]:
        """The model's values for that column, roughly, or else zeros; and the work of that."""
        with suppress(UnsolvableError):
            found = squares(
                target, x, replace(setting, tolerance=1e-3, most=min(setting.most, 400 * self.turns))
            )
            return self._data - found[self._run].unpacked().ravel()[self._cells], sum(
                own.work for own in found
            )
        return 0 * self._data, 2e-3

    @np.errstate(all="ignore")
    def in_step(
        self, target: Target, setting: Setting, x: Floats, powers: Floats, count: int
    ) -> tuple[Floats, float]:
        """`x`, at which the model turns `count` times, with its time scaled to go best with the data."""
        trials = [
            target.variables.clip(x * (factor * (self.turns + 1) / (count + 1)) ** powers)
            for factor in _FACTORS
        ]
        curves, works = zip(*(self.curve(target, setting, own) for own in trials), strict=True)
        return trials[np.nan_to_num(np.corrcoef(self._data, curves)[0, 1:], nan=-1.0).argmax()], sum(works)
