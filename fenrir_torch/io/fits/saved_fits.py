"""Saving a fit with its model and data, and opening it again."""

import dataclasses
import math
import os
import reprlib
import types
import typing
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from fenrir_torch.errors import AccuracyWarning, warn
from fenrir_torch.evaluation.run import Run
from fenrir_torch.evaluation.variables import named_quantities
from fenrir_torch.events import Input
from fenrir_torch.fitting.description import Description, alike, assign, leaves
from fenrir_torch.fitting.description import settings as settings_of
from fenrir_torch.fitting.description import slopes as slopes_of
from fenrir_torch.fitting.diagnostics.suspects import following_noise
from fenrir_torch.fitting.record import KALMAN, Series
from fenrir_torch.fitting.result import FitResult
from fenrir_torch.fitting.search.checkpoint import UNFINISHED
from fenrir_torch.io.extensions import has_recorded_doses
from fenrir_torch.io.fits import rebuilding
from fenrir_torch.io.model_files.file_prior import FilePrior
from fenrir_torch.io.petab.likelihoods import PetabLikelihood
from fenrir_torch.joint import JointLikelihood, Likelihood, data_in, runs_in
from fenrir_torch.likelihood import FenrirLikelihood
from fenrir_torch.objective import Objective, target_of
from fenrir_torch.prior import PhysicsPrior, keep_straying
from fenrir_torch.quantities import (
    Quantities,
    automatic,
    determine,
    determined,
    overrides_forward,
    read,
    submodules,
)
from fenrir_torch.support.storage import damage_in, digest, read_document, write_document

KIND = "fenrir_torch fit"
RESULT, PROGRESS = "result.json", "progress.json"  # in the command's output folder


class _Saved(NamedTuple):
    likelihood: Any
    result: FitResult
    t: Any
    u: Any


class SavedFit(_Saved):
    """The likelihood holds the fitted values. For several runs, `t` and `u` are dicts by run.

    It unpacks to those four. It also has these attributes, which are None if the file does not say:

    Attributes:
        version: of the library that saved it.
        columns: the names of the columns of u.
        time_origin: the date or clock time of t = 0, and the unit of t.
    """

    version: str | None = None
    columns: tuple[str, ...] | None = None
    time_origin: dict[str, str] | None = None


def save_fit(
    path: str | os.PathLike[str],
    likelihood: Likelihood,
    result: FitResult,
    t: Any,
    u: Any,
    overwrite: bool = False,
    *,
    about: dict[str, Any] | None = None,
    columns: Sequence[str] | None = None,
    time_origin: Mapping[str, str] | None = None,
) -> None:
    """Write the model, the result and the data to one JSON file, which appears whole or not at all.

    `about` is plain data to keep beside them, under keys of its own. `columns` and `time_origin` are those of
    a `Table`.
    """
    file, runs, data = Path(path).expanduser(), runs_in(likelihood), data_in(likelihood, t, u)
    if file.is_dir():
        raise IsADirectoryError(f"{file} is a folder; name a file, such as {file / 'fit.json'}")
    _require_own(result, likelihood, t, u)
    described = Description(likelihood)
    for saved, run, (times, table) in zip(described.runs, runs.values(), data, strict=True):
        saved["origin"] = rebuilding.origin(likelihood, run, saved)
        saved["determined"] = _determined(run.prior) | _determined(run)
        saved["check"] = {"nll": _nll(run, times, table, result.objective), "slopes": slopes_of(run, times)}
    nll = sum(saved["check"]["nll"] for saved in described.runs)
    if (joint := isinstance(likelihood, JointLikelihood)) and overrides_forward(likelihood, JointLikelihood):
        nll = _nll(likelihood, t, u, "fenrir")
    comparable = result.converged and result.stages and result.objective in ("fenrir", KALMAN)
    if comparable and not math.isclose(nll, result.nll, abs_tol=0.05, rel_tol=1e-6):
        raise ValueError(
            f"the likelihood gives an NLL of {nll:.6g}, but the result has {result.nll:.6g}; "
            "save a fit before changing the model"
        )
    content = dataclasses.asdict(result) | {
        "model": {"joint": joint, "runs": described.runs, "estimates": described.estimates}
        | ({"petab": likelihood.files} if isinstance(likelihood, PetabLikelihood) else {}),
        "data": [{"t": times, "u": table} for times, table in data],
        "saved_with": {
            "version": version("fenrir-torch"),
            "columns": columns and [*map(str, columns)],
            "time_origin": time_origin and dict(time_origin),
        },
    }
    if taken := set(about or ()) & {*content, "format", "format_version", "non_finite", "checksum"}:
        raise ValueError(f"about cannot have the key {min(taken)!r}, which the saved fit uses")
    write_document(
        file, KIND, content | (about or {}), overwrite=overwrite, version=_format(result, runs, data)
    )


def _format(result: FitResult, runs: dict[str, FenrirLikelihood], data: list[Any]) -> int:
    """The earliest whose reader would not take it for another model."""
    if result.objective == KALMAN or any(has_recorded_doses(run.prior) for run in runs.values()):
        return 3
    for run, (t, u) in zip(runs.values(), data, strict=True):
        if isinstance(run.prior, FilePrior) and run.prior.source_text.lstrip().startswith("<"):  # SBML
            return 2
        bound, doses = Run(run, t, u).settled(), run.prior.scheduled_doses()
        if bound.scoring or bound.moving or bound.settles or any(dose.duration is not None for dose in doses):
            return 2
        # One is read at another time, or at a state.
        if len(bound.system().inputs) < len(submodules(run.prior, Input)):
            return 2
    return 2 if result.objective == "limit" else 1


def load_fit(path: str | os.PathLike[str], likelihood: Likelihood | PhysicsPrior | None = None) -> SavedFit:
    """Open a file from `save_fit`, or an output folder of the command.

    Args:
        path: the file or folder.
        likelihood: needed if the model is your own code, which a file never brings or imports. Build it as
            for the fit; it is given the fitted values. Or pass only the `PhysicsPrior`: a copy of it then
            takes the constants, the noise, the runs and all else from the file.

    Raises:
        ValueError: if the file is damaged or of a newer format, or the model is not the one that was fitted.
            The likelihood is then unchanged.
    """
    file, document = open_document(path)
    with damage_in(file):
        result, model = _typed(document, FitResult), document["model"]
        data = [(np.array(own["t"], float), np.array(own["u"], float)) for own in document["data"]]
        names = [run["name"] for run in model["runs"]]
        own = [run["origin"]["own"] for run in model["runs"] if "own" in run["origin"]]
    if own and likelihood is None:
        raise ValueError(
            f"{file} is a fit of your own code ({own[0]}), which is never imported from a file; "
            "build the likelihood as for the fit, and pass it: load_fit(path, likelihood)"
        )
    if likelihood is None or isinstance(likelihood, PhysicsPrior):
        with damage_in(file):
            likelihood = rebuilding.rebuild(model, likelihood)
    if list(runs_in(likelihood)) != names:
        found, wanted = (x if x != [""] else "a single run" for x in (list(runs_in(likelihood)), names))
        raise ValueError(f"{file} is a fit of {wanted}, but this likelihood has {found}")
    before = {name: value.clone() for name, value in likelihood.state_dict().items()}
    try:
        _restore(likelihood, model)
        # Those of a joint likelihood's own, which no run's description has.
        of_runs = len(named_quantities(runs_in(likelihood)))
        for name, _, quantity in named_quantities(runs_in(likelihood), likelihood)[of_runs:]:
            if name not in result.parameters:
                raise ValueError(f"{name} is estimated, but was not")
            assign(quantity, result.parameters[name])
        for saved, run, (times, table) in zip(model["runs"], runs_in(likelihood).values(), data, strict=True):
            _verify(run, times, table, result.objective, saved["check"], "noise_sources" not in document)
    except ValueError as error:
        likelihood.load_state_dict(before)
        raise ValueError(f"this is not the model that was fitted in {file}: {error}") from error
    t, u = (dict(zip(names, x, strict=True)) if model["joint"] else x[0] for x in zip(*data, strict=True))
    if result.objective in ("tracking", "dalton") and not result.followed:  # saved before those had a curve
        fitted = target_of(likelihood, t, u)
        for bound in fitted.runs:
            keep_straying(bound.prior, following_noise(fitted, bound))
        followed = (Series.of(run.name, run.given, run.table.numpy(force=True)) for run in fitted.runs)
        result = dataclasses.replace(result, followed=tuple(followed))
    opened, more = SavedFit(likelihood, result, t, u), document.get("saved_with", {})
    with damage_in(file):
        opened.version, opened.time_origin = more.get("version"), more.get("time_origin")
        opened.columns = tuple(more.get("columns") or ()) or None
    return opened


def load_result(path: str | os.PathLike[str]) -> FitResult:
    """Only the result of a saved fit, for which no model is needed."""
    file, document = open_document(path)
    with damage_in(file):
        result: FitResult = _typed(document, FitResult)
    return result


def open_document(path: str | os.PathLike[str]) -> tuple[Path, dict[str, Any]]:
    file = Path(path).expanduser()
    if file.is_dir():
        file /= PROGRESS if (file / PROGRESS).exists() and not (file / RESULT).exists() else RESULT
    document = read_document(file, KIND, UNFINISHED)
    if document["format"] == UNFINISHED:
        raise ValueError(
            f"{file} is a search's checkpoint, not a saved fit; its best point is under 'parameters', "
            "and the same command or call of fit takes it to the end"
        )
    return file, document


def _require_own(result: FitResult, likelihood: Likelihood, t: Any, u: Any) -> None:
    if not isinstance(result, FitResult):
        raise TypeError(f"result must be a FitResult, got {type(result).__name__}")
    for name, _, quantity in named_quantities(runs_in(likelihood), likelihood):
        value = read(quantity).numpy(force=True)
        wanted = np.asarray(result.parameters.get(name, value), float)
        scale = np.abs(torch.as_tensor(getattr(quantity, "start", value)).numpy(force=True))
        if wanted.shape != value.shape or (abs(wanted - value) > 1e-6 * abs(wanted) + 1e-12 * scale).any():
            raise ValueError(
                f"the likelihood has {name} = {reprlib.repr(value.tolist())}, but the result has "
                f"{reprlib.repr(wanted.tolist())}; save a fit before changing the model or fitting it again"
            )
    if result.data_digest and target_of(likelihood, t, u).digest() != result.data_digest:
        raise ValueError("t and u are not the data that result was fitted to; pass the same ones")


def _determined(module: Quantities) -> dict[str, Any]:
    return {name.lstrip("_"): value.tolist() for name, value in determined(module).items()}


def _restore(likelihood: Likelihood, model: dict[str, Any]) -> None:
    described = Description(likelihood)
    here = settings_of(described.runs, described.estimates)
    there = settings_of(model["runs"], model["estimates"])
    # A constant that the file lacks is newer than it, and the checks that follow say whether that matters.
    added = {
        name for name, leaf in leaves(described.runs) if isinstance(leaf, dict) or name.startswith("added ")
    }
    for name in sorted({*added, *there}):
        if name.partition(" ")[0] != "backend" and digest(here.get(name)) != digest(there.get(name)):
            now, then = (
                x if isinstance(x, str) and len(x) < 80 else reprlib.repr(x)
                for x in (here.get(name), there.get(name))
            )
            raise ValueError(f"{name} is {now}, but was {then}")
    places = dict(leaves(model["runs"]))
    for name, leaf in leaves(described.runs):
        if isinstance(leaf, dict) and isinstance(places[name], dict):
            value = model["estimates"][places[name]["estimate"]]["value"]
            assign(described.quantities[leaf["estimate"]], value)
    device = next(likelihood.parameters(), torch.empty(0)).device
    for saved, run in zip(model["runs"], runs_in(likelihood).values(), strict=True):
        modules: tuple[Quantities, ...] = (run, run.prior)
        for module in modules:
            for name in automatic(module):
                value = saved["determined"].get(name.lstrip("_"))
                determine(
                    module,
                    name,
                    None if value is None else torch.tensor(value, dtype=torch.float64, device=device),
                )


def _verify(
    run: FenrirLikelihood, t: np.ndarray, u: np.ndarray, objective: str, check: Any, earlier: bool
) -> None:
    """The tolerances leave room for another machine's rounding."""
    nll = _nll(run, t, u, objective)
    if not math.isclose(
        nll, check["nll"], abs_tol=0.05 if objective in ("limit", KALMAN) else 1e-4, rel_tol=1e-7
    ):
        if earlier and _is_corrected(Run(run, t, u)):
            warn(
                f"The NLL of this fit was {check['nll']:.6g} and is now {nll:.6g}, since the model is "
                "solved more faithfully than by the release that saved it. Fit it again.",
                AccuracyWarning,
            )
            return
        raise ValueError(
            f"at the fitted values its NLL is {nll:.6f}, but was {check['nll']:.6f}; "
            "an equation or a constant has changed"
        )
    if not alike(slopes_of(run, t), check["slopes"], 1e-7):
        raise ValueError("the NLL is the same, but the equation of a state has changed")


def _is_corrected(run: Run) -> bool:
    """Whether the first release could go wrong on it: by a time in float32, an edge, or many decades."""
    system = run.first.system
    edged = system.terms is not None and system.terms.continued
    return (
        edged or system.jumps or not run.noise.plain or bool((system.aligned(run.times) != run.times).any())
    )


@torch.no_grad()
def _nll(likelihood: Likelihood, t: Any, u: Any, objective: Any) -> float:
    if objective == "limit":
        limit = Objective(likelihood, t, u, limit=True)
        return float(limit.value(limit.x))
    # A subclass may take none.
    options = {"objective": objective} if objective in ("tracking", "dalton") else {}
    return float(likelihood(t, u, **options).sum())


def _typed(value: Any, kind: Any) -> Any:
    """JSON's lists and objects as the tuples and dataclasses of a result. A newer field keeps its default."""
    outer, inner = typing.get_origin(kind), typing.get_args(kind)
    if outer is types.UnionType:
        return None if value is None else _typed(value, inner[0])
    if isinstance(kind, type) and dataclasses.is_dataclass(kind):
        hints = typing.get_type_hints(kind)
        names = [field.name for field in dataclasses.fields(kind) if field.name in value]
        return kind(**{name: _typed(value[name], hints[name]) for name in names})
    if outer is tuple:  # of one type
        return tuple(_typed(item, inner[0]) for item in value)
    if outer is dict:
        return {key: _typed(item, inner[1]) for key, item in value.items()}
    return value
