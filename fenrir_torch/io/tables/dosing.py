"""Dosing records, as NONMEM and its kin have them: doses and observations in the rows of one table."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fenrir_torch.errors import DataWarning, warn
from fenrir_torch.io.tables import Given
from fenrir_torch.io.tables.cells import Cells, fold, text
from fenrir_torch.io.tables.numerals import Missing, Numbers, parse

_ITEMS = {
    **{name: name for name in ("id", "time", "amt", "dv", "evid", "mdv", "rate", "ii", "addl", "cmt", "ss")},
    **{
        "amount": "amt",
        "dur": "dur",
        "tinf": "dur",
        "dvid": "dvid",
        "cens": "cens",
        "blq": "blq",
        "bql": "blq",
    },
}
_MOST_DOSES = 10_000
_JUST_AFTER = 1e-6  # of a run's span


def _items(cells: Cells) -> dict[str, int]:
    names = {k: re.sub(r"^#|\s*[(\[].*", "", fold(cells.names[k])) for k in cells.frame.columns[::-1]}
    return {_ITEMS[name]: k for k, name in names.items() if name in _ITEMS}


@dataclass(frozen=True)
class Records:
    """`written` has all the rows as they were, and `dosing` and `observing` list lines of those."""

    written: Cells
    columns: dict[str, int]
    dosing: frozenset[int]
    observing: frozenset[int]

    @staticmethod
    def among(cells: Cells, missing: Missing) -> "Records | None":
        """None for any other table, such as one that gives its subject's dose in every row."""
        columns, lines = _items(cells), cells.frame.index
        if not {"time", "amt"} <= columns.keys() or not columns.keys() & {"dv", "evid", "mdv"}:
            return None

        def item(name: str) -> np.ndarray:
            cell = cells.frame[columns[name]] if name in columns else [""] * len(lines)
            return np.array([0.0 if x in missing else parse(x, ".") or parse(x, ",") or 0.0 for x in cell])

        given = item("amt") != 0
        if "evid" in columns:
            dosing, observing = np.isin(item("evid"), (1, 4)), item("evid") == 0
            if not dosing.any() and not given.all():  # the column was left at 0
                dosing, observing = given, observing & (~given | (item("dv") != 0))
        else:
            dosing = given & (item("mdv") != 0 if given.all() else True)
            observing = ~dosing | (item("dv") != 0)
        flagged = (item("cens") != 0) | (item("blq") != 0)
        observing &= (item("mdv") == 0) | flagged
        if not dosing.any() and observing.all() and not flagged.any():
            return None
        return Records(cells, columns, frozenset(lines[dosing]), frozenset(lines[observing]))

    @property
    def variable(self) -> int | None:
        """The column that says what was measured, if several things were."""
        rows = self.written.frame.loc[sorted(self.observing)]
        found = (self.columns[name] for name in ("dvid", "cmt") if name in self.columns)
        return next((k for k in found if rows[k].map(text).nunique() > 1), None)

    @property
    def subject(self) -> int | None:
        column = self.columns.get("id")
        return column if column is not None and self.written.frame[column].map(text).nunique() > 1 else None

    def cleared(self, constants: Sequence[int]) -> Cells:
        """With values only in the rows that observe, and amounts only in those that dose."""
        frame, amount = self.written.frame.copy(), self.columns["amt"]
        kept = {*self.columns.values(), *constants} - {self.columns.get("dv"), self.variable}
        frame.loc[~frame.index.isin(self.observing), [k for k in frame.columns if k not in kept]] = ""
        if self.dosing:
            frame.loc[~frame.index.isin(self.dosing), amount] = ""
        return replace(self.written, frame=frame)

    def _read(self, numbers: Numbers, name: str, lines: Any) -> np.ndarray:
        if name not in self.columns:
            return np.zeros(len(lines))
        rows = replace(self.written, frame=self.written.frame.loc[list(lines)])
        return np.nan_to_num(replace(numbers, cells=rows).read(self.columns[name]))

    def sides(self, numbers: Numbers) -> np.ndarray:
        """On which each row is censored. CENS is 1 below a limit, and −1 above."""
        lines = numbers.cells.frame.index
        flags = self._read(numbers, "cens", lines) + self._read(numbers, "blq", lines)
        return np.asarray(-np.sign(flags) * lines.isin(self.observing))

    def doses(
        self, numbers: Numbers, lines: np.ndarray, t: np.ndarray
    ) -> tuple[tuple[Given, ...], np.ndarray]:
        """Of one run's lines, and their times.

        An observation at the time of a dose precedes it unless its row is below the dose's own. The dose and
        the rows below it then move to just after that time.
        """
        self._refuse_resets(numbers, lines)
        found, times, dosing = list[Given](), t.copy(), np.isin(lines, list(self.dosing))
        watched, shift = np.isin(lines, list(self.observing)), _JUST_AFTER * (np.ptp(t[t < np.inf]) or 1.0)
        items = (self._read(numbers, x, lines[dosing]) for x in ("amt", "rate", "dur", "ii", "addl"))
        for line, first, amount, rate, duration, every, more in zip(
            lines[dosing], t[dosing], *items, strict=True
        ):
            self._check(line, amount, rate, duration, every, more, len(found))
            if first == np.inf:
                raise self.written.error("a dose needs a finite time", line, self.columns["time"])
            place = text(self.written.frame.at[line, self.columns["cmt"]]) if "cmt" in self.columns else ""
            for k in range(int(more) + 1):
                there = watched & (np.abs(t - (time := first + k * every)) < 1e-6 * shift)
                later = there & (lines > line) & (k == 0)
                if (there & ~later).any():
                    time = times[later] = time + shift
                length = amount / rate if rate > 0 else duration
                found.append(
                    Given(
                        float(time), float(amount), float(length), "" if place in numbers.missing else place
                    )
                )
        return tuple(sorted(found)), times

    def _refuse_resets(self, numbers: Numbers, lines: np.ndarray) -> None:
        for line in lines[1:][self._read(numbers, "evid", lines[1:]) > 2][:1]:
            message = "a reset is not read; give each occasion an ID of its own"
            raise self.written.error(message, line, self.columns["evid"])
        for line in lines[self._read(numbers, "ss", lines) != 0][:1]:
            message = "a dose at steady state is not read; write out the doses before it, with II and ADDL"
            raise self.written.error(message, line, self.columns["ss"])

    def _check(
        self, line: int, amount: float, rate: float, duration: float, every: float, more: float, count: int
    ) -> None:
        for wrong, item, message in (
            (not amount > 0, "amt", "a dose needs an amount above 0"),
            (rate < 0, "rate", "a rate that the model is to set is not read; write the rate, or 0 for none"),
            (duration < 0, "dur", "a duration cannot be negative"),
            (
                more % 1 or not 0 <= more <= _MOST_DOSES - count,
                "addl",
                f"a run has up to {_MOST_DOSES} whole doses",
            ),
            (more and not every > 0, "addl", "further doses need an interval above 0 in the column II"),
        ):
            if wrong:
                raise self.written.error(message, line, self.columns[item])


def warn_of_lost_doses(whole: Cells, kept: Cells, missing: Missing) -> None:
    """Where rows were chosen, so that a subject has lost a dose that came before a row that it still has."""
    if len(kept.frame) == len(whole.frame) or (records := Records.among(whole, missing)) is None:
        return
    subject = records.columns.get("id")
    owners = {
        line: "" if subject is None else text(whole.frame.at[line, subject]) for line in whole.frame.index
    }
    last = {owners[line]: line for line in kept.frame.index}
    if lost := [line for line in records.dosing - {*kept.frame.index} if line < last.get(owners[line], line)]:
        warn(
            f"where leaves out {len(lost)} row(s) with doses, so the model does not get those. "
            "Dosing records need no filter, and columns chooses among the things that were measured.",
            DataWarning,
        )
