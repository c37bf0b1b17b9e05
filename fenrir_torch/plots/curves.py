"""The fit beside the data, and what it leaves of them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from fenrir_torch.evaluation.columns import changes_of
from fenrir_torch.evaluation.names import column_names, shown_states
from fenrir_torch.evaluation.run import Run
from fenrir_torch.events import all_dose_times
from fenrir_torch.fitting.result import FitResult
from fenrir_torch.inference import Band, Prediction
from fenrir_torch.inference.fitted import has_curve
from fenrir_torch.inference.misses import of_run
from fenrir_torch.inference.prediction import predictions
from fenrir_torch.joint import Likelihood, data_in, runs_in
from fenrir_torch.noise import FAMILIES
from fenrir_torch.plots.axis import mark_times
from fenrir_torch.plots.layout import PLAIN, as_label, legend, panels, remark
from fenrir_torch.support.calendar import Calendar
from fenrir_torch.support.checks import as_number

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_PANELS = 36

_CURVE_POINTS = 300
_FAINT = 0.13
_NO_CURVE = "the fit followed the data ({}), so no single solution belongs to it"


def plot_fit(
    likelihood: Likelihood,
    result: FitResult,
    t: Any,
    u: Any,
    axes: Any = None,
    *,
    labels: Sequence[str] | None = None,
    time: str = "time",
    level: float = 0.95,
    runs: Sequence[str] | None = None,
    until: float | None = None,
    time_origin: Mapping[str, str] | None = None,
) -> list["Axes"]:
    """The data, the fitted curve, the band of the curve, and the wider one of new observations.

    There is a panel for each column of `u`, which `labels` names, and then one for each state that no column
    shows, as far as the axes go. Several runs get one for each run and column, by default up to 36.
    `until` goes on beyond the data with a forecast. `time_origin` is a `Table`'s, and puts dates on the axis.
    """
    shown = _runs(likelihood, result, t, u, labels, level, runs)
    for run in shown if until is not None else ():
        run.extend(as_number(until, "until"))
    hidden = [] if shown[0].name or not shown[0].has_curve else shown[0].hidden()
    if axes is not None and not hasattr(axes, "add_subplot"):
        hidden = hidden[: max(0, np.size(axes) - len(shown[0].labels))]
    drawn = _panels(axes, shown, time, len(hidden))
    for own, (run, column) in zip(drawn, _places(shown), strict=False):
        run.draw_column(own, column)
    for own, state in zip(drawn[len(drawn) - len(hidden) :], hidden, strict=True):
        shown[0].draw_state(own, state)
    return _finished(axes, drawn, time_origin)


def plot_residuals(
    likelihood: Likelihood,
    result: FitResult,
    t: Any,
    u: Any,
    axes: Any = None,
    *,
    labels: Sequence[str] | None = None,
    time: str = "time",
    runs: Sequence[str] | None = None,
    time_origin: Mapping[str, str] | None = None,
) -> list["Axes"]:
    """Data minus fit in standard deviations of the noise, by run and column; in logarithms if log-normal.

    With process noise, they are the errors of predicting each value from those before it.
    """
    shown = _runs(likelihood, result, t, u, labels, 0.95, runs)
    drawn = _panels(axes, shown, time)
    for own, (run, column) in zip(drawn, _places(shown), strict=True):
        run.draw_residuals(own, column)
    return _finished(axes, drawn, time_origin)


def _finished(axes: Any, drawn: list["Axes"], time_origin: Mapping[str, str] | None) -> list["Axes"]:
    for own in drawn:
        if own.get_xscale() == "linear" and own.lines:
            mark_times(own, Calendar.of(time_origin))
    legend(axes, drawn)
    return drawn


def _runs(
    likelihood: Likelihood,
    result: FitResult,
    t: Any,
    u: Any,
    labels: Sequence[str] | None,
    level: float,
    names: Sequence[str] | None,
) -> list["_Run"]:
    data = dict(zip(runs_in(likelihood), data_in(likelihood, t, u), strict=True))
    chosen = list(data) if names is None else list(map(str, names))
    if not chosen or not set(chosen) <= set(data):
        raise ValueError(f"runs must list some of {list(data)}, got {names!r}")
    runs = [_Run(likelihood, result, name, *data[name], labels, level) for name in chosen]
    return runs[: max(1, MOST_PANELS // len(runs[0].labels))] if names is None else runs


def _each(curves: np.ndarray, index: int) -> np.ndarray:
    """A row for each replicate that has a curve of its own."""
    return curves[..., index].reshape(-1, curves.shape[-2])


def _places(runs: list["_Run"]) -> list[tuple["_Run", int]]:
    return [(run, column) for run in runs for column in range(len(run.labels))]


def _panels(axes: Any, runs: list["_Run"], time: str, more: int = 0) -> list["Axes"]:
    places, each = _places(runs), len(runs[0].labels)
    columns = each * math.ceil(math.sqrt(len(places)) / each) if len(runs) > 1 else None
    drawn = panels(axes, len(places) + more, columns)
    for own, (run, column) in zip(drawn, places, strict=False):
        own.set_ylabel(as_label(run.labels[column]), **PLAIN)
        if run.name:
            own.set_title(as_label(f"run {run.name}"), fontsize="medium", **PLAIN)
    place = drawn[-1].get_subplotspec()
    for own in drawn[-place.get_gridspec().ncols :] if place else drawn:
        own.set_xlabel(as_label(time, 50), **PLAIN)
    return drawn


class _Run:
    def __init__(
        self,
        whole: Likelihood,
        result: FitResult,
        name: str,
        t: np.ndarray,
        u: np.ndarray,
        labels: Sequence[str] | None,
        level: float,
    ) -> None:
        self.whole, self.result, self.name, self.level = whole, result, name, level
        self.likelihood = likelihood = runs_in(whole)[name]
        self.given, self.u = t, u.reshape(-1, 1) if u.ndim < 2 else u
        self.bound = Run(likelihood, t, u)
        self.t = t = self.bound.times  # with a stand-in for inf
        self.t0, columns = result.t0[name] if name else result.t0, self.u.shape[-1]
        with torch.no_grad():
            self.y0 = torch.atleast_1d(torch.as_tensor(likelihood.prior.initial_value(), dtype=torch.float64))
            doses = all_dose_times(likelihood.prior.scheduled_doses())
        self.states = list(likelihood.prior.state_names or (f"y[{i}]" for i in range(self.y0.shape[-1])))
        self.shows, self.last = shown_states(likelihood, self.t0), t.max()
        self.labels = list(self._default_labels() if labels is None else labels)
        if len(self.labels) != columns:
            raise ValueError(f"labels must name each of the {columns} columns of u, got {labels!r}")
        self._dosed = np.unique(doses)
        self.has_curve = has_curve(whole, result)
        self.family = self.bound.noise
        known = likelihood.point_var
        self.known = None if known is None else known.numpy(force=True).reshape(*known.shape[:-2], len(t), -1)
        since = np.unique(t[t > self.t0]) - self.t0
        # Samples on a logarithmic schedule get an axis that is linear only up to the first of them.
        spread = self.t0 == 0 and len(since) > 4 and np.median(since) < since[-1] / 50
        self.linear_to = since[0] if spread else None

    @property
    def doses(self) -> np.ndarray:
        return self._dosed[self._dosed <= self.last]

    def _default_labels(self) -> list[str]:
        pairs = enumerate(zip(column_names(self.likelihood, self.t0), self.shows, strict=True))
        return [name or (f"u[{k}]" if state is None else self.states[state]) for k, (name, state) in pairs]

    def extend(self, until: float) -> None:
        self.last = self.last if self.bound.endless else max(until, self.last)

    def hidden(self) -> list[int]:
        unseen = [state for state in range(len(self.states)) if state not in self.shows]
        return unseen[: max(0, MOST_PANELS - len(self.labels))]

    def _times(self) -> np.ndarray:
        """Fine enough to draw, and finer where the data are dense."""
        if changes_of(self.likelihood).any():  # those exist only for the data's own intervals
            gap = np.median(np.diff(np.unique(np.append(self.t, self.t0))))
            count = min(math.ceil((self.last - self.t.max()) / gap - 1e-9), 10 * _CURVE_POINTS)
            return np.append(np.unique(self.t), self.t.max() + gap * np.arange(1, count + 1))
        last, count = self.last, _CURVE_POINTS // (4 if self.name else 1)
        parts = [np.linspace(self.t0, last, count), self.doses, self.doses - 1e-6 * (last - self.t0)]
        parts.append(np.quantile(self.t, np.linspace(0, 1, min(2 * len(self.t) - 1, 2000))))
        if self.linear_to is not None:
            parts.append(np.geomspace(self.linear_to / 10, last, count))
        return np.unique(np.concatenate(parts).clip(self.t0, last))

    def _predicted(self, at: np.ndarray, *noises: bool) -> list[Prediction]:
        asked = np.where(self.bound.endless & (at == self.t.max()), np.inf, at)
        found = predictions(
            self.whole, self.result, {self.name: asked} if self.name else asked, self.level, noises
        )
        return [
            Prediction(at, x.states[self.name], x.observed[self.name]) if self.name else replace(x, times=at)
            for x in found
        ]

    @cached_property
    @np.errstate(all="ignore")
    def _curves(self) -> list[Prediction]:
        """Without noise, and with it."""
        at = self._times()
        if self.result.covariance:
            return self._predicted(at, False, self._has_noise())
        with torch.no_grad():  # then there is no band to draw
            states = self.likelihood.posterior(self.t, self.u.reshape(-1, *self.u.shape[-2:])[0], at).mean
            y, seen = states.numpy(force=True), self.likelihood.observe(at, states).numpy(force=True)
        half = NormalDist().inv_cdf((1 + self.level) / 2) * np.sqrt(self._noise())
        ends = [np.where(np.isnan(end), seen, end) for end in self._around(seen, half)]
        return [Prediction(at, Band(y, y, y), band) for band in (Band(seen, seen, seen), Band(seen, *ends))]

    @property
    def curve(self) -> Prediction:
        return self._curves[0]

    def _scaled(self, values: np.ndarray) -> np.ndarray:
        """On the scale on which the noise is Gaussian."""
        return self.family.scaled(torch.tensor(values)).numpy()

    def _around(self, values: np.ndarray, half: np.ndarray) -> list[np.ndarray]:
        return [self.family.natural(torch.tensor(self._scaled(values) + x)).numpy() for x in (-half, half)]

    def _has_noise(self) -> bool:
        return self.likelihood.noise_var is not None or not self.family.fixed

    def _noise(self) -> Any:
        noise = self.likelihood.noise_var
        return 0.0 if noise is None else (noise.diagonal() if noise.ndim == 2 else noise).numpy(force=True)

    def draw_state(self, axes: "Axes", state: int) -> None:
        times, band = self.curve.times, self.curve.states
        axes.plot(
            times, _each(band.mean, state).T, "--", color="C1", linewidth=1.5, label="fit, not observed"
        )
        self._band(axes, band, state, "C1", 0.3, None)
        axes.set_ylabel(as_label(self.states[state]), **PLAIN)
        self._mark_time(axes)

    def draw_column(self, axes: "Axes", column: int) -> None:
        t, u = np.broadcast_arrays(self.t, self.u[..., column])
        style: dict[str, Any] = {"color": "0.2", "markersize": 4 if u.size < 100 else 2, "zorder": 3}
        style |= {"color": "0.45", "markeredgewidth": 0, "alpha": 0.6} if u.size > 500 else {}
        percent = f"{100 * self.level:g}%"
        if not self.has_curve:
            label = f"data; {_NO_CURVE.format(self.result.objective)}"
            axes.plot(t.ravel(), u.ravel(), "o", label=label, **style)
            self._mark_time(axes)
            return
        sides = np.broadcast_to(
            0 if self.bound.scoring is None else self.bound.scoring.sides[..., column], u.shape
        )
        for side, marker, word in ((-1, "v", "below"), (1, "^", "above")):
            if (cut := sides == side).any():
                axes.plot(t[cut], u[cut], marker, fillstyle="none", label=f"{word} this limit", **style)
        u = np.where(sides == 0, u, np.nan)
        if self.known is None:
            axes.plot(t.ravel(), u.ravel(), "o", label="data", **style)
        else:
            reach = NormalDist().inv_cdf((1 + self.level) / 2) * np.sqrt(
                np.where(self.known > 0, self.known, np.nan)
            )
            bars = abs(np.subtract(self._around(self.u, reach), self.u))[..., column].reshape(2, -1)
            label = f"data with known {percent} range"
            axes.errorbar(t.ravel(), u.ravel(), bars, fmt="o", elinewidth=1, label=label, **style)
        axes.plot(
            self.curve.times, _each(self.curve.observed.mean, column).T, color="C0", label="fit", zorder=4
        )
        self._band(axes, self.curve.observed, column, "C0", 0.35, f"{percent} band of the curve")
        if self._has_noise() and self.known is None:
            given = "" if self.result.covariance else ", were the estimates exact"
            self._band(
                axes, self._curves[1].observed, column, "C0", _FAINT, f"{percent} of new observations{given}"
            )
        self._mark_time(axes)

    def _band(
        self, axes: "Axes", band: Band, index: int, color: str, alpha: float, label: str | None
    ) -> None:
        times, (mean, low, high) = self.curve.times, (_each(x, index) for x in band)
        low, high = low.min(0), high.max(0)
        style: dict[str, Any] = {"linewidth": 0, "alpha": alpha, "color": color, "label": label}
        bounded = np.isfinite(low) & np.isfinite(high)
        if (high > low)[bounded].any():
            shown = np.append(mean, axes.lines[0].get_ydata())
            axes.fill_between(times, low, high, where=bounded, **style)
            # A band that dwarfs the curve runs off the panel.
            least, most = np.nanmin(shown), np.nanmax(shown)
            room = 3 * (most - least or abs(most) or np.inf)
            if high[bounded].max() > most + room or low[bounded].min() < least - room:
                axes.set_ylim(max(low[bounded].min(), least - room), min(high[bounded].max(), most + room))
        if not bounded.all() and alpha != _FAINT:  # once is enough
            style |= {"color": "0.5", "alpha": 0.2, "label": "not determined by the data"}
            axes.fill_between(times, 0, 1, where=~bounded, transform=axes.get_xaxis_transform(), **style)

    @cached_property
    def residuals(self) -> np.ndarray:
        return of_run(self.whole, self.result, self.name, self.given, self.u).standardised

    def draw_residuals(self, axes: "Axes", column: int) -> None:
        if not self.has_curve:
            remark(axes, f"No residuals: {_NO_CURVE.format(self.result.objective)}.")
            return
        t, residuals = np.broadcast_arrays(self.t, self.residuals[..., column])
        scale = FAMILIES[self.family.names(self.u.shape[-1])[column]].scale
        followed = any(own.run == self.name for own in self.result.followed)
        label = (
            "(data − prediction from earlier data) / its deviation"
            if followed
            else "(data − fit) / noise deviation"
        )
        label += f", in {scale}" * bool(scale)
        axes.plot(t.ravel(), residuals.ravel(), "o", color="0.2", ms=4 if t.size < 200 else 1.5, label=label)
        axes.axhspan(-1.96, 1.96, color="C0", alpha=0.13, linewidth=0, label="95% of the noise")
        axes.axhline(0, color="C0", linewidth=1)
        axes.set_ylabel(f"{as_label(self.labels[column])}\nstandardised residual", **PLAIN)
        self._mark_time(axes)

    def _mark_time(self, axes: "Axes") -> None:
        if len(self.doses):
            place, at_foot = (self.doses, np.zeros(len(self.doses))), axes.get_xaxis_transform()
            axes.plot(*place, "^", color="C3", transform=at_foot, clip_on=False, label="dose")
        if self.last > self.t.max():
            axes.axvline(self.t.max(), color="0.5", linestyle=":", linewidth=1, label="the data end")
        if self.bound.endless:
            axes.axvspan(
                self.t[self.given < np.inf].max(initial=self.t0) * 0.5 + self.t.max() * 0.5,
                self.t.max(),
                color="0.9",
                zorder=0,
                label="t = ∞ at the right",
            )
        if self.linear_to is not None:
            axes.set_xscale("symlog", linthresh=self.linear_to)
            axes.set_xlim(0, 1.3 * self.last)
