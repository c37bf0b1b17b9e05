"""What the reader returns."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np


class Given(NamedTuple):
    """A dose in dosing records. A `duration` of 0 is all at once; `compartment` is as written, or empty."""

    time: float
    amount: float
    duration: float
    compartment: str


@dataclass(frozen=True, eq=False)
class Table:
    """Times `t` (n,) and values `u` (n, columns) in float64, in the source's order, with NaN for missing.

    If a `run` column was named, `runs` has a table for each run, each with its own `constants`, and this
    table has the rows of them all. `notes` says what was skipped or assumed. For dates and clock times,
    `time_origin` has the `origin` and the `unit` of `t`.

    Attributes:
        censored: None, or in the shape of u: −1 where a cell such as `<0.05` says that the truth is below the
            value in u, +1 where above, and else 0. Pass it to `FenrirLikelihood`.
        std: None, or in the shape of u: the b of each cell `a ± b`, and else NaN.
        doses: those of dosing records, with repeats written out.
        unused: the other columns that hold numbers.
    """

    t: np.ndarray
    u: np.ndarray
    columns: tuple[str, ...]
    time_name: str
    source: str = ""
    format: str = ""
    notes: tuple[str, ...] = ()
    constants: dict[str, float] = field(default_factory=dict)
    runs: dict[str, "Table"] = field(default_factory=dict)
    time_origin: dict[str, str] | None = None
    censored: np.ndarray | None = None
    std: np.ndarray | None = None
    doses: tuple[Given, ...] = ()
    unused: tuple[str, ...] = ()

    def __str__(self) -> str:
        missing = np.isnan(self.u).sum(axis=0)
        columns = (
            f"{name} ({n} missing)" if n else name for name, n in zip(self.columns, missing, strict=True)
        )
        lines = [
            f"{self.source}: {self.format}",
            f"{len(self.t)} row(s), {self.time_name} from {self.t.min():g} to {self.t.max():g}, "
            f"{missing.sum()} missing",
            f"columns: {', '.join(columns)}",
        ]
        if self.runs:
            shown = ", ".join(list(self.runs)[:12]) + (", …" if len(self.runs) > 12 else "")
            lines.append(f"{len(self.runs)} run(s): {shown}")
        if self.constants:
            lines.append("constants: " + ", ".join(f"{name} = {x:g}" for name, x in self.constants.items()))
        return "\n  ".join([*lines, *self.notes])
