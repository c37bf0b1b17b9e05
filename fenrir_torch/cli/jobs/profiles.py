"""The experiment that profiles a saved fit. A task is one parameter, as each point starts from the last."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from fenrir_torch import plots
from fenrir_torch.cli import analyses, tables
from fenrir_torch.cli.saved import opened
from fenrir_torch.evaluation.priors import matching
from fenrir_torch.fitting.intervals import as_level
from fenrir_torch.inference import Profile, profile
from fenrir_torch.inference.fitted import Fitted
from fenrir_torch.io.fits import results
from fenrir_torch.io.fits.saved_fits import SavedFit
from fenrir_torch.io.settings.columns import as_name
from fenrir_torch.io.settings.model import state_names
from fenrir_torch.jobs import sharing
from fenrir_torch.jobs.folder import Folder
from fenrir_torch.jobs.runner import Job
from fenrir_torch.joint import runs_in
from fenrir_torch.support.storage import write_atomically

FILES = INTERVALS, POINTS, PLOT = ("intervals.csv", "profiles.csv", "profiles.png")

_LATER = (
    "prior_forms",
    "calibrated_only",
    "noise_sources",
    "unseen",
    "suspects",
    "followed",
    "derived",
    "names",
)  # than the first folders, whose fingerprints must still match
_KEYS = ("fit", "profile", "level", "model", "output", "overwrite", *sharing.KEYS)


def run(config: DictConfig, folder: Path) -> None:
    settings: Any = OmegaConf.to_container(config, resolve=True)
    _check(settings)
    level, saved = as_level(settings["level"]), opened(settings, as_name(settings["fit"], "fit"))
    fit = {key: value for key, value in saved.result.to_dict().items() if key not in _LATER}
    store = Folder(folder, {"fit": fit, "level": level})
    replacing = settings["overwrite"] or store.is_claimed()
    results.check_folder(folder, overwrite=replacing, files=FILES)

    labels = _labels(saved, settings["profile"])
    tasks = [Job({"parameter": label}, partial(_profile, saved, label, level)) for label in labels]
    found = sharing.outcomes(tasks, store, settings)
    profiles = {
        row["parameter"]: Profile(
            np.array(row["values"]),
            np.array(row["nll"]),
            tuple(row["ends"]),
            row["note"],
            saved.result.name(row["parameter"]),
        )
        for row in found.rows
        if row["status"] == "ok"
    }
    if profiles:
        _report(folder, profiles, saved, level)
    if found.problems:
        raise ValueError(f"{len(profiles)} of {len(tasks)} profiles are done: {'; '.join(found.problems)}")


def _check(settings: dict[str, Any]) -> None:
    for override in HydraConfig.get().overrides.task if HydraConfig.initialized() else ():
        if override.lstrip("+~").partition("=")[0].partition(".")[0] not in (
            *_KEYS,
            "experiment",
            "launcher",
        ):
            raise ValueError(f"{override} has no effect on profiles, which take {', '.join(_KEYS)}")
    if settings["fit"] is None:
        raise ValueError("there is nothing to profile: name the output folder of a fit with fit=FOLDER")
    if not isinstance(settings["overwrite"], bool):
        raise ValueError(f"overwrite must be true or false, got {settings['overwrite']!r}")
    sharing.check(settings)


def _labels(saved: SavedFit, setting: Any) -> list[str]:
    if saved.result.priors:
        raise ValueError("that fit was made with priors, but a profile is of the likelihood alone")
    fitted = Fitted(saved.likelihood, saved.t, saved.u, saved.result)
    labels = [fitted.labels[index] for index in np.flatnonzero(fitted.free)]
    states = state_names(next(iter(runs_in(saved.likelihood).values())).prior)
    names = analyses.profiled(setting, saved.likelihood, states)
    if names is not None:
        labels = list(dict.fromkeys(labels[k] for name in names for k in matching(name, labels, "profile")))
    if not labels:
        raise ValueError(f"profile must be true or name some estimates, got {setting!r}")
    return labels


def _profile(saved: SavedFit, label: str, level: float) -> dict[str, Any]:
    found = profile(saved.likelihood, saved.t, saved.u, saved.result, label, level=level)[label]
    return {
        "values": found.values.tolist(),
        "nll": found.nll.tolist(),
        "ends": found.interval,
        "note": found.note,
    }


def _report(folder: Path, profiles: dict[str, Profile], saved: SavedFit, level: float) -> None:
    from matplotlib.figure import Figure

    intervals, points = tables.profile_tables(profiles, saved.result)
    results.save_table(folder / INTERVALS, intervals)
    results.save_table(folder / POINTS, points)
    plots.plot_profiles(profiles, figure := Figure())
    write_atomically(folder / PLOT, lambda file: file.write(results.as_png(figure)))
    print(f"{100 * level:g}% intervals from the profile likelihood.")
    print(tables.readable(intervals, saved.result).to_string(index=False, float_format="{:.4g}".format))
    print(f"Wrote {', '.join(FILES)} to {folder}")
