"""The output folder while a fit runs. It has a progress file until the last of its files is written."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from fenrir_torch import FitError, FitResult
from fenrir_torch.fitting.search.checkpoint import UNFINISHED, OtherFitError
from fenrir_torch.io.fits.saved_fits import KIND, PROGRESS, RESULT
from fenrir_torch.io.settings.later import completed
from fenrir_torch.support.storage import digest, read_document

_FREE_TO_CHANGE = (
    "output",
    "overwrite",
    "profile",
    "sample",
    "predict",
    "derived",
)  # the fit depends on none


def may_replace(folder: Path, settings: dict[str, Any]) -> bool:
    """Whether the user said so, or the files there are from an unfinished run of this very fit."""
    if settings["overwrite"] or not (folder / PROGRESS).exists():
        return bool(settings["overwrite"])
    if settings["method"]["name"] != "fenrir":
        raise FileExistsError(
            f"{folder} holds an unfinished fit; choose another output, or pass overwrite=true"
        )
    if not (folder / RESULT).exists():
        return False
    earlier = completed(read_document(folder / RESULT, KIND).get("config", {}))
    return all(
        digest(earlier.get(key)) == digest(x) for key, x in settings.items() if key not in _FREE_TO_CHANGE
    )


def fit_in(folder: Path, overwrite: bool, fit: Callable[[Path], FitResult]) -> FitResult:
    """Call `fit` with the folder's progress file. With `overwrite`, one that is of no use is dropped."""
    progress, created = folder / PROGRESS, [path for path in (folder, *folder.parents) if not path.exists()]
    if overwrite and progress.exists():
        try:
            read_document(progress, UNFINISHED)
        except ValueError:
            progress.unlink()
    if progress.exists():
        print(f"Found the progress of an earlier run in {progress}", flush=True)
    try:
        try:
            return fit(progress)
        except OtherFitError as error:
            if not overwrite:
                advice = "choose another output, or pass overwrite=true"
                raise FileExistsError(f"{str(error).rpartition(';')[0]}; {advice}") from None
        progress.unlink()
        return fit(progress)
    except FitError:  # resuming would only fail again
        progress.unlink(missing_ok=True)
        with suppress(OSError):
            for path in created:
                path.rmdir()
        raise


def finish(folder: Path) -> None:
    (folder / PROGRESS).unlink(missing_ok=True)
