"""The tables that follow a fit."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from fenrir_torch.evaluation.columns import changes_of
from fenrir_torch.fitting.result import FitResult
from fenrir_torch.inference import predict
from fenrir_torch.inference.misses import of_run
from fenrir_torch.io.settings.observations import Dataset
from fenrir_torch.joint import Likelihood, runs_in
from fenrir_torch.plots.uncertainty import draws_in
from fenrir_torch.support.calendar import Calendar

if TYPE_CHECKING:
    from pandas import DataFrame


def with_dates(table: "DataFrame", data: Dataset) -> "DataFrame":
    """With a last column for them, if the data have dates."""
    calendar = Calendar.of(data.time_origin)
    return table if calendar is None else table.assign(date=calendar.written(table["time"]))


def residual_table(likelihood: Likelihood, result: FitResult, data: Dataset) -> "DataFrame":
    """A row for each value."""
    import pandas as pd

    parts = []
    for run, own_likelihood in runs_in(likelihood).items():
        own, sides = data.runs.get(run, data), getattr(own_likelihood, "censored", None)
        fitted, standardised = of_run(likelihood, result, run, own.t, own.u)
        sides = np.zeros(own.u.shape) if sides is None else np.reshape(np.asarray(sides), own.u.shape)
        for k, name in enumerate(data.columns):
            values = {"data": own.u[:, k], "fit": fitted[:, k]}
            values["residual"] = np.where(sides[:, k] == 0, own.u[:, k] - fitted[:, k], np.nan)
            values |= {"standardised": standardised[:, k], "censored": sides[:, k].astype(int)}
            place = ({"run": run} if run else {}) | {"name": name, "time": own.t}
            parts.append(pd.DataFrame(place | values).dropna(subset="data"))
    table = pd.concat(parts, ignore_index=True)
    return with_dates(table if table["censored"].any() else table.drop(columns="censored"), data)


def goodness_table(residuals: "DataFrame") -> "DataFrame":
    """A row for each column of the data."""
    import pandas as pd

    rows = []
    for name, own in residuals.dropna(subset="residual").groupby("name", sort=False):
        square, spread = (own["residual"] ** 2).mean(), own["data"].var(ddof=0)
        rows.append((name, len(own), square**0.5, 1 - square / spread if spread > 0 else np.nan))
    return pd.DataFrame(rows, columns=["column", "values", "root mean square residual", "R²"])


def derived_table(result: FitResult) -> "DataFrame":
    import pandas as pd

    rows = [(x.name, x.estimate, x.error, *x.interval, x.adjusted_error) for x in result.derived]
    return pd.DataFrame(
        rows, columns=["quantity", "estimate", "std_error", "lower", "upper", "adjusted_error"]
    )


def prediction_table(
    setting: dict[str, Any],
    times: np.ndarray,
    likelihood: Likelihood,
    result: FitResult,
    data: Dataset,
    states: Sequence[str],
) -> "DataFrame":
    """A row for each run, quantity and time. The first total counts from the latest row of data before it."""
    import pandas as pd

    runs, parts, at = runs_in(likelihood), [], {}
    for run, own in runs.items():
        earlier = (t := data.runs.get(run, data).t)[t < times.min()]
        at[run] = np.append(times, earlier.max()) if changes_of(own).any() and len(earlier) else times
    found = predict(likelihood, result, at.get("", at), level=setting["level"], noise=setting["noise"])
    for run in runs:
        for kind, names, bands in (
            ("state", states, found.states),
            ("observed", data.columns, found.observed),
        ):
            band = bands[run] if run else bands
            for index, name in enumerate(names):
                values = {key: np.asarray(own)[: len(times), index] for key, own in band._asdict().items()}
                place = ({"run": run} if run else {}) | {"kind": kind, "name": name, "time": times}
                parts.append(pd.DataFrame(place | values))
    return with_dates(pd.concat(parts, ignore_index=True), data)


def profile_tables(profiles: dict[str, Any], result: FitResult) -> tuple["DataFrame", "DataFrame"]:
    """The intervals, and the points."""
    import pandas as pd

    ends = [(name, result.estimates[name], *own.interval, own.note or "") for name, own in profiles.items()]
    points = [
        (name, float(value), float(nll), *own.interval)
        for name, own in profiles.items()
        for value, nll in zip(own.values, own.nll, strict=True)
    ]
    return (
        pd.DataFrame(ends, columns=["parameter", "estimate", "lower", "upper", "note"]),
        pd.DataFrame(points, columns=["parameter", "value", "nll", "lower", "upper"]),
    )


def sample_tables(samples: Any) -> tuple["DataFrame", "DataFrame"]:
    """The summary, and the draws."""
    import arviz
    import pandas as pd

    draws, rows = draws_in(samples), []
    for name, x in draws.items():
        with np.errstate(invalid="ignore", divide="ignore"):  # a chain that never moved has none
            agreement = float(arviz.rhat(x)) if len(x) > 1 else np.nan
        rows.append((name, x.mean(), x.std(ddof=1), *np.quantile(x, [0.025, 0.975]), agreement, arviz.ess(x)))
    chain, draw = np.indices(next(iter(draws.values())).shape)
    columns: list[Any] = [chain, draw, np.asarray(samples.sample_stats["diverging"]), *draws.values()]
    each = pd.DataFrame({index: np.ravel(x) for index, x in enumerate(columns)})
    each.columns = ["chain", "draw", "diverging", *draws]
    return pd.DataFrame(rows, columns=["parameter", "mean", "sd", "lower", "upper", "r_hat", "ess"]), each


def readable(table: "DataFrame", result: FitResult) -> "DataFrame":
    """For people: with names in place of the labels under `parameter`."""
    return table.assign(parameter=table["parameter"].map(result.name))
