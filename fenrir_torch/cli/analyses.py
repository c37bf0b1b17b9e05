"""What the command can do after the fit: profiles, predictions and samples."""

import importlib.util
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from fenrir_torch import FitResult
from fenrir_torch.evaluation.variables import named_quantities
from fenrir_torch.io.settings.observations import Dataset
from fenrir_torch.io.settings.priors import estimate_named, within
from fenrir_torch.io.settings.quantities import is_number
from fenrir_torch.joint import Likelihood, runs_in
from fenrir_torch.plots.uncertainty import draws_in
from fenrir_torch.prior import require_from, start_time

if TYPE_CHECKING:
    from pandas import DataFrame

_MOST_TIMES = 100_000


def check(settings: dict[str, Any]) -> None:
    """Catch a mistake before the fit, not after it."""
    predict, sample = settings["predict"], settings["sample"]
    if not (is_number(predict["level"]) and 0 < predict["level"] < 1):
        raise ValueError(f"predict.level must be between 0 and 1, got {predict['level']!r}")
    if not isinstance(predict["noise"], bool):
        raise ValueError(f"predict.noise must be true or false, got {predict['noise']!r}")
    for key, least in (("draws", 4), ("warmup", 0), ("chains", 1)):
        if sample[key] is not None and (type(sample[key]) is not int or sample[key] < least):
            raise ValueError(f"sample.{key} must be a whole number, {least} or more, got {sample[key]!r}")
    if settings["profile"] and settings["priors"]:
        raise ValueError("a profile is of the likelihood alone, so leave out profile or priors")
    if predict["times"] is not None:
        prediction_times(predict["times"])
    elif predict["noise"] or predict["level"] != 0.95:
        raise ValueError("the settings under predict need predict.times")
    if sample["draws"] is None:
        if any(value is not None for value in sample.values()):
            raise ValueError("the settings under sample need sample.draws")
    elif not all(map(importlib.util.find_spec, ("pyro", "arviz"))):
        raise ValueError("sample.draws needs Pyro and ArviZ: install the extra, pip install '.[bayes]'")


def check_against(
    settings: dict[str, Any],
    likelihood: Likelihood,
    data: Dataset,
    states: Sequence[str],
    given: Mapping[str, Any],
) -> None:
    if settings["profile"] and given:
        raise ValueError("a profile is of the likelihood alone, so leave out profile or the priors")
    profiled(settings["profile"], likelihood, states)
    if settings["sample"]["draws"] is not None:
        lacking = [
            name
            for name, role, quantity in named_quantities(runs_in(likelihood))
            if role == "model"
            and any(getattr(quantity, side, None) is None for side in ("lower", "upper"))
            and not any(within(name, other) for other in given)
        ]
        if lacking:
            raise ValueError(f"sample.draws needs priors, or two bounds, for {', '.join(lacking[:12])}")
    if settings["predict"]["times"] is not None:
        times = prediction_times(settings["predict"]["times"])
        for name, run in runs_in(likelihood).items():
            require_from(
                run.prior, start_time(run.prior, data.runs.get(name, data).t), times, "predict.times"
            )


def prediction_times(setting: Any) -> np.ndarray:
    if isinstance(setting, dict) and set(setting) == {"first", "last", "count"}:
        ends, count = [setting["first"], setting["last"]], setting["count"]
        if (
            all(is_number(x) and np.isfinite(x) for x in ends)
            and type(count) is int
            and 1 < count <= _MOST_TIMES
        ):
            return np.linspace(ends[0], ends[1], count)
    times = setting if isinstance(setting, list) else [setting]
    if not times or not all(is_number(x) and np.isfinite(x) for x in times):
        raise ValueError(
            f"predict.times must be a list of times, or {{first, last, count}} with a count from 2 to "
            f"{_MOST_TIMES}; got {setting!r}"
        )
    return np.array(times, float)


def profiled(setting: Any, likelihood: Likelihood, states: Sequence[str]) -> list[str] | None:
    """The names to profile; None is all of them."""
    if isinstance(setting, bool | None):
        return None if setting else []
    entries = setting if isinstance(setting, list) else [setting]
    return [estimate_named(entry, "profile", likelihood, states) for entry in entries]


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


def prediction_table(
    setting: dict[str, Any],
    likelihood: Likelihood,
    result: FitResult,
    data: Dataset,
    states: Sequence[str],
) -> "DataFrame":
    """A row for each run, quantity and time."""
    import pandas as pd

    from fenrir_torch.inference import predict

    times, parts = prediction_times(setting["times"]), []
    found = predict(likelihood, result, times, level=setting["level"], noise=setting["noise"])
    for run in runs_in(likelihood):
        for kind, names, bands in (
            ("state", states, found.states),
            ("observed", data.columns, found.observed),
        ):
            band = bands[run] if run else bands
            for index, name in enumerate(names):
                values = {key: np.asarray(getattr(band, key))[:, index] for key in ("mean", "lower", "upper")}
                place = ({"run": run} if run else {}) | {"kind": kind, "name": name, "time": times}
                parts.append(pd.DataFrame(place | values))
    return pd.concat(parts, ignore_index=True)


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
