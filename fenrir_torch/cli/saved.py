"""Going on from a saved fit, without fitting again."""

from dataclasses import replace
from typing import Any

import numpy as np

from fenrir_torch.cli import petab
from fenrir_torch.evaluation.names import column_names, readable_labels
from fenrir_torch.io import SavedFit, load_fit
from fenrir_torch.io.fits.saved_fits import open_document
from fenrir_torch.io.petab.loading import from_files
from fenrir_torch.io.settings.columns import as_name
from fenrir_torch.io.settings.model import build_prior, state_names
from fenrir_torch.io.settings.observations import Dataset
from fenrir_torch.joint import data_in, runs_in

AFTERWARDS = ("fit", "profile", "predict", "sample", "derived", "seed", "output", "overwrite")


def opened(settings: dict[str, Any], path: str) -> SavedFit:
    """A saved fit never imports code, so the user's own class is named again."""
    model = settings["model"]
    own = None if str(model["_target_"]).startswith("fenrir_torch.models.") else build_prior(model)
    try:
        return load_fit(path, own)
    except ValueError as error:
        if "never imported from a file" not in str(error):
            raise
        raise ValueError(
            f"{str(error).partition(';')[0]}; repeat the fit's model settings, "
            "such as model=custom and model._target_"
        ) from None


def reopened(settings: dict[str, Any]) -> tuple[dict[str, Any], SavedFit, Dataset, tuple[str, ...]]:
    """The settings of the fit with those of this command, and the fit with its data and states."""
    document = open_document(path := as_name(settings["fit"], "fit"))[1]
    earlier = document["config"] if isinstance(document.get("config"), dict) else {}
    both = (
        settings | {"model": None, "simulation": None} | earlier | {key: settings[key] for key in AFTERWARDS}
    )
    if (files := document["model"].get("petab")) is not None:
        if settings["predict"]["times"] is not None or settings["derived"]:
            raise ValueError("predict and derived do not go with a PEtab problem")
        problem, source = from_files(files), str(earlier.get("petab") or path)
        return (
            both | {"petab": source},
            load_fit(path, problem.likelihood),
            petab.data_of(problem, source),
            (),
        )
    saved = opened(settings, path)
    runs = runs_in(saved.likelihood)
    first, starts = next(iter(runs.values())), {name: run.prior.t0 or 0.0 for name, run in runs.items()}
    names = [x or f"u[{k}]" for k, x in enumerate(column_names(first, next(iter(starts.values()))))]
    about = tuple(document.get("observed") or names), saved.columns or tuple(names)
    parts = {
        name: Dataset(t, u.reshape(len(t), -1), *about, document.get("time_name", "time"), path)
        for name, (t, u) in zip(runs, data_in(saved.likelihood, saved.t, saved.u), strict=True)
        if u.ndim < 3
    }
    if len(parts) < len(runs):
        raise ValueError(
            f"{path} is a fit to a batch of tables, which the command does not take; open it in Python"
        )
    whole = replace(
        next(iter(parts.values())),
        t=np.concatenate([own.t for own in parts.values()]),
        u=np.concatenate([own.u for own in parts.values()]),
        runs={
            name: replace(own, constants=(document.get("runs") or {}).get(name, {}))
            for name, own in parts.items()
            if name
        },
        time_origin=saved.time_origin,
    )
    result = replace(saved.result, names=saved.result.names or readable_labels(runs, starts))
    return both, saved._replace(result=result), whole, state_names(first.prior)
