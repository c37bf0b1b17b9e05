"""The experiments that fit nothing: a model at its starting values, alone or beside the data."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from omegaconf import DictConfig

from fenrir_torch.cli import single_fit
from fenrir_torch.cli.tables import with_dates
from fenrir_torch.evaluation.columns import changes_of
from fenrir_torch.evaluation.names import shown_states
from fenrir_torch.events import all_dose_times
from fenrir_torch.io.fits import results
from fenrir_torch.io.settings.observations import Dataset
from fenrir_torch.io.settings.preparation import prepare, without_data
from fenrir_torch.io.settings.quantities import is_number
from fenrir_torch.io.settings.times import as_times
from fenrir_torch.joint import runs_in
from fenrir_torch.likelihood import FenrirLikelihood
from fenrir_torch.plots.course import Panel, plot_course
from fenrir_torch.plots.curves import MOST_PANELS
from fenrir_torch.prior import start_time

_POINTS = 300
_OF_A_FIT = ("petab", "fit", "priors", "profile", "derived", "max_starts", "max_seconds", "process_noise")


def _checked(config: DictConfig, folder: Path, files: tuple[str, ...]) -> dict[str, Any]:
    settings = single_fit.resolved(config)
    asked = [key for key in _OF_A_FIT if settings[key]] + ["predict.times"] * bool(
        settings["predict"]["times"]
    )
    for key in asked + ["sample.draws"] * bool(settings["sample"]["draws"]):
        raise ValueError(f"{key} has no effect, since this experiment fits nothing; leave it out")
    results.check_folder(folder, overwrite=settings["overwrite"], files=files)
    return settings


@torch.no_grad()
def _solved(likelihood: FenrirLikelihood, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The states and the columns."""
    states = likelihood.prior(t, backend=likelihood.backend).mean
    return states.numpy(), likelihood.observe(t, states).numpy()


def _panels(likelihood: FenrirLikelihood, data: Dataset, states: tuple[str, ...], run: str) -> list[Panel]:
    t0, t = start_time(likelihood.prior, data.t), np.unique(data.t[data.t < np.inf])
    likelihood.prior.t0 = t0
    fine = np.union1d(t, np.linspace(t0, t.max(initial=t0), _POINTS))
    dosed = all_dose_times(likelihood.prior.scheduled_doses())
    dosed = dosed[(t0 < dosed) & (dosed <= fine[-1])]
    fine = np.union1d(fine, np.r_[dosed, dosed - 1e-6 * (dosed - t0)])
    path, seen = _solved(likelihood, fine)
    own = (t, _solved(likelihood, t)[1]) if changes_of(likelihood).any() else (fine, seen)
    points = [(data.t, column) if np.isfinite(column).any() else None for column in data.u.T]
    shown = [Panel(name, run, (own[0], own[1][:, k]), points[k]) for k, name in enumerate(data.columns)]
    hidden = [] if run else sorted(set(range(len(states))).difference(shown_states(likelihood, t0)))
    return shown + [Panel(states[k], run, (fine, path[:, k])) for k in hidden]


def _write(
    folder: Path, files: tuple[str, ...], table: Any, shown: list[Panel], label: str, data: Dataset
) -> None:
    from matplotlib.figure import Figure

    plot_course(shown[:MOST_PANELS], figure := Figure(), label, data.time_name, data.time_origin)
    with results.replacing(folder, files) as place:
        results.save_table(place / files[0], table)
        results.save_bytes(place / files[1], results.as_png(figure))
    print(f"Wrote {', '.join(files)} to {folder}")


def simulate(config: DictConfig, folder: Path) -> None:
    import pandas as pd

    settings = _checked(config, folder, files := ("simulation.csv", "simulation.png"))
    if any(value is not None for value in settings["data"].values()):
        raise ValueError("a simulation takes no data; to see the model beside them, pass experiment=preview")
    times = settings["times"] or (
        settings["model_file"] is None and (settings["simulation"] or {}).get("times")
    )
    if not times:
        raise ValueError("say up to when to simulate, as in times=100 or 'times={first:0,last:100,step:5}'")
    times = {"first": settings["t0"] or 0, "last": times, "count": 101} if is_number(times) else times
    likelihood, data, states = without_data(settings, t := as_times(times, "times", None))
    path, seen = _solved(likelihood, t)
    if (variance := settings["noise"]["variance"]) is not None:
        if not (is_number(variance) and variance >= 0) or settings["noise"]["distribution"] not in _ADDED:
            raise ValueError(
                "a simulation's noise is gaussian or lognormal, with one number as noise.variance"
            )
        errors = np.random.default_rng(settings["seed"]).normal(0, variance**0.5, seen.shape)
        data.u[:] = seen = _ADDED[settings["noise"]["distribution"]](seen, errors)
    columns = dict(zip(states, path.T, strict=True)) | dict(zip(data.columns, seen.T, strict=True))
    table = pd.DataFrame(
        np.c_[t, *columns.values()], columns=["t" if "time" in columns else "time", *columns]
    )
    _write(folder, files, table, _panels(likelihood, data, states, ""), "model", data)


_ADDED: dict[Any, Any] = {"gaussian": np.add, "lognormal": lambda values, errors: values * np.exp(errors)}


def preview(config: DictConfig, folder: Path) -> None:
    import pandas as pd

    settings = _checked(config, folder, files := ("preview.csv", "preview.png"))
    single_fit.check(settings)
    whole, data, states = prepare(settings)
    print(data)
    shown, parts = list[Panel](), []
    for run, likelihood in runs_in(whole).items():
        own = data.runs.get(run, data)
        shown += _panels(likelihood, own, states, run)
        for name, values, model in zip(data.columns, own.u.T, _solved(likelihood, own.t)[1].T, strict=True):
            place = ({"run": run} if run else {}) | {"name": name, "time": own.t}
            parts.append(pd.DataFrame(place | {"data": values, "start": model}).dropna(subset="data"))
    _write(folder, files, with_dates(pd.concat(parts), data), shown, "at the starting values", data)
