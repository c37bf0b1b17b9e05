"""The output folder of a fit."""

import csv
import io
import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import nn

from fenrir_torch.io.fits.saved_fits import PROGRESS, RESULT
from fenrir_torch.support.storage import write_atomically

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

CHECKPOINT, PLOT, FORECAST, REPORT = "checkpoint.ckpt", "fit.png", "forecast.png", "report.html"
TABLES = (
    "parameters.csv",
    "derived.csv",
    "residuals.csv",
    "prediction.csv",
    "profiles.csv",
    "posterior.csv",
    "samples.csv",
)
PETAB = ("petab_parameters.tsv", "petab_simulations.tsv")
FILES = (RESULT, CHECKPOINT, PLOT, FORECAST, REPORT, *TABLES, *PETAB)

_NUMBERS = re.compile(r"([-+]?(inf|[\d.]+(e[-+]?\d+)?)(;|$))+", re.I)
_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r]")


def check_folder(folder: Path, *, overwrite: bool, files: tuple[str, ...] = FILES) -> None:
    """Raise if saving in `folder` would fail or lose an earlier result. Creates nothing."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir():
        raise NotADirectoryError(f"output={folder} cannot be a folder, because {nearest} is a file")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise PermissionError(f"output={folder} cannot be written, because {nearest} is read-only")
    earlier = [name for name in files if (folder / name).exists()]
    if earlier and not overwrite:
        raise FileExistsError(
            f"{folder} already holds {', '.join(earlier)}; choose another output, or pass overwrite=true"
        )


@contextmanager
def replacing(folder: Path, files: tuple[str, ...] = FILES) -> Iterator[Path]:
    """Where to write. Earlier ones of these files stay until all the new ones are whole, and then all go."""
    folder.mkdir(parents=True, exist_ok=True)
    for name in (*files, PROGRESS):  # what a killed process left half written
        for partial in folder.glob(f".{name}.*.partial"):
            partial.unlink(missing_ok=True)
    if not (earlier := [name for name in files if os.path.lexists(folder / name)]):
        yield folder
        return
    shutil.rmtree(new := folder / ".new", ignore_errors=True)
    new.mkdir()
    try:
        yield new
        _exchange(folder, earlier, new)
    finally:
        shutil.rmtree(new, ignore_errors=True)


def _exchange(folder: Path, earlier: list[str], new: Path) -> None:
    """All or none. A file may refuse to move, as one that is open does on Windows."""
    old = Path(tempfile.mkdtemp(prefix=".earlier-", dir=folder))
    moves = [(folder / name, old / name) for name in earlier] + [(x, folder / x.name) for x in new.iterdir()]
    done = []
    try:
        for source, target in moves:
            source.replace(target)
            done.append((source, target))
    except BaseException:
        for source, target in reversed(done):
            target.replace(source)
        old.rmdir()
        raise
    shutil.rmtree(old, ignore_errors=True)


def save_bytes(path: Path, content: bytes) -> None:
    write_atomically(path, lambda file: file.write(content))


def save_weights(path: Path, likelihood: nn.Module) -> None:
    checkpoint = {
        "state_dict": likelihood.state_dict(prefix="likelihood."),
        "pytorch-lightning_version": version("lightning"),
    }
    write_atomically(path, lambda file: torch.save(checkpoint, file))


def save_text(path: Path, text: str) -> None:
    save_bytes(path, text.encode(errors="replace"))


def save_table(path: Path, table: "DataFrame", petab: bool = False) -> None:
    """As CSV without its index. Text that a spreadsheet would take for a formula gets a leading '.

    PEtab's tables have tabs, and their numbers are text too.
    """
    text = io.StringIO()
    rows = (table.columns, *table.itertuples(index=False))
    cells = ([x if petab and _NUMBERS.fullmatch(str(x)) else _cell(x) for x in row] for row in rows)
    (csv.writer(text, delimiter="\t", lineterminator="\n") if petab else csv.writer(text)).writerows(cells)
    save_text(path, text.getvalue())


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        return "'" + value if _FORMULA.match(value) else value
    return "" if value != value else value


def as_png(figure: "Figure") -> bytes:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=130, metadata={"Software": None})
    return image.getvalue()
