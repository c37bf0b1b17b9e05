"""What an experiment does to a system from outside: doses, and inputs given as tables."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, get_args

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from fenrir_torch.parameters import Param
from fenrir_torch.quantities import Entries, Quantities, as_quantity, read
from fenrir_torch.support.arrays import Floats, is_before
from fenrir_torch.support.checks import as_times, brief

Interpolation = Literal["previous", "linear", "cubic"]


@dataclass(frozen=True, eq=False)
class Dose:
    """A jump of one state at known times. An observation at such a time sees the state after the jump.

    Args:
        time: one time or several, at or after t0.
        amount: added at each time; one for all, or one for each. It may be a `Param`.
        state: its index, or its name in the model's `state_names`.
    """

    time: Any
    amount: Any
    state: int | str = 0


class Doses(Entries):
    """Holds the amounts, so that they can be estimated, and reads back as a list of `Dose`."""

    def __init__(self, doses: Any) -> None:
        doses = [doses] if isinstance(doses, Dose) else doses
        if not isinstance(doses, list | tuple) or not all(isinstance(dose, Dose) for dose in doses):
            raise TypeError(f"doses must be a list of Dose(time, amount, state), got {brief(doses)}")
        if any(isinstance(dose.time, Param | torch.nn.Parameter) for dose in doses):
            raise TypeError("a dose's time cannot be estimated; pass a plain number")
        super().__init__([dose.amount for dose in doses], "doses")
        self._plans = [replace(dose, amount=None) for dose in doses]

    @property
    def value(self) -> Any:
        return [
            replace(plan, amount=getattr(self, key))
            for plan, key in zip(self._plans, self._keys, strict=True)
        ]

    def __described__(self) -> dict[str, Any]:
        plans = [(as_times(plan.time, "a dose's time"), plan) for plan in self._plans]
        when = [[times.tolist() if np.ndim(plan.time) else times.item(), plan.state] for times, plan in plans]
        return {"doses": super().__described__()["entries"], "when": when}


def dose_table(
    doses: Sequence[Dose], t0: float, y0: Tensor, names: Sequence[str] | None
) -> tuple[Floats, Tensor]:
    """All the times (K,), and the jumps of the state at them (..., K, d)."""
    times, jumps, d = [], [], y0.shape[-1]
    for dose in doses:
        own, amount = as_times(dose.time, "a dose's time"), read(as_quantity(dose.amount, "a dose's amount"))
        state = list(names).index(str(dose.state)) if names and dose.state in names else dose.state
        if not isinstance(state, int | np.integer) or not -d <= state < d:
            known = f" or one of {', '.join(names)}" if names else ""
            raise ValueError(f"a dose's state must be an index below {d}{known}, got {dose.state!r}")
        if is_before(own, t0).any():
            raise ValueError(f"a dose is at time {own.min():g}, before t0={t0:g}; pass an earlier t0")
        amount = amount.unsqueeze(-1) if amount.ndim == 0 or np.ndim(dose.time) == 0 else amount
        if amount.shape[-1] not in (1, len(own)):
            raise ValueError(
                f"a dose has {len(own)} times, so it needs 1 or {len(own)} amounts, got {amount.shape[-1]}"
            )
        times.append(own)
        amounts = amount.to(y0.device).expand(*amount.shape[:-1], len(own)).unsqueeze(-1)
        jumps.append(pad(amounts, (state % d, d - 1 - state % d)))
    batch = np.broadcast_shapes(*(jump.shape[:-2] for jump in jumps))
    return np.concatenate(times), torch.cat([jump.expand(*batch, -1, -1) for jump in jumps], -2)


class Input(Quantities):
    """A function of time given as a table. Assign it to the model, and call it in the field: `self.feed(t)`.

    The solver restarts at each of the times. The table must cover the times that are solved for, except
    that "previous" holds its last value.

    Args:
        times: increasing.
        values: one for each time; fixed, or a `Param`.
        interpolation: "previous" (steps), "linear", or "cubic" (a not-a-knot spline).
    """

    def __init__(self, times: Any, values: Any, *, interpolation: Interpolation) -> None:
        super().__init__()
        if interpolation not in get_args(Interpolation):
            raise ValueError(
                f"interpolation must be 'previous', 'linear' or 'cubic', got {brief(interpolation)}"
            )
        knots, quantity = as_times(times, "times"), as_quantity(values, "values")
        if len(knots) < 2 - (interpolation == "previous") or (np.diff(knots) <= 0).any():
            raise ValueError(f"an Input needs two or more increasing times, got {brief(knots)}")
        if read(quantity).shape != knots.shape or not read(quantity).isfinite().all():
            raise ValueError(
                f"an Input needs {len(knots)} finite values, one for each time, got {brief(read(quantity))}"
            )
        self.interpolation = interpolation
        self.times: Tensor = torch.from_numpy(knots.copy())
        self.values: Any = quantity
        if interpolation == "cubic":
            from scipy.interpolate import CubicSpline

            self.to_slopes: Tensor = torch.from_numpy(CubicSpline(knots, np.eye(len(knots)))(knots, 1))

    def forward(self, t: Tensor) -> Tensor:
        pieces = self._pieces()
        started = (t.unsqueeze(-1) >= self.times[1 : len(pieces)]).to(pieces.dtype)
        start, value, *rest = ((pad(started, (1, 0), value=1.0) - pad(started, (0, 1))) @ pieces).unbind(-1)
        for coefficient in rest:
            value = value * (t - start) + coefficient
        return value

    def _pieces(self) -> Tensor:
        """For each piece, its start and its polynomial's coefficients from the highest down."""
        times, values = self.times, self.values
        if self.interpolation == "previous":
            return torch.stack([times, values], -1)
        gaps = times.diff()
        chords = values.diff() / gaps
        if self.interpolation == "linear":
            return torch.stack([times[:-1], chords, values[:-1]], -1)
        slopes = self.to_slopes @ values
        left, right = slopes[:-1], slopes[1:]
        cubic, square = (left + right - 2 * chords) / gaps**2, (3 * chords - 2 * left - right) / gaps
        return torch.stack([times[:-1], cubic, square, left, values[:-1]], -1)

    def require_cover(self, first: float, last: float) -> None:
        start, end = self.times[0].item(), self.times[-1].item()
        short = self.interpolation != "previous" and is_before(np.array([end]), last).any()
        if short or is_before(np.array([first]), start).any():
            raise ValueError(
                f"an Input is tabulated from t={start:g} to {end:g}, but the model runs from {first:g} to "
                f"{last:g}; add rows that say what the input is there"
            )
