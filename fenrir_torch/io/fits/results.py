"""The output folder of a fit."""

import csv
import io
import os
import re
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

CHECKPOINT, PLOT, REPORT = "checkpoint.ckpt", "fit.png", "report.html"
TABLES = ("parameters.csv", "prediction.csv", "profiles.csv", "posterior.csv", "samples.csv")
PETAB = ("petab_parameters.tsv", "petab_simulations.tsv")
FILES = (RESULT, CHECKPOINT, PLOT, REPORT, *TABLES, *PETAB)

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


def clear(folder: Path) -> None:
    """Remove what was derived from an earlier result, and what a killed process left half written."""
    for name in (*FILES, PROGRESS):
        for partial in folder.glob(f".{name}.*.partial"):
            partial.unlink(missing_ok=True)
        if name not in (RESULT, PROGRESS):
            (folder / name).unlink(missing_ok=True)


def save_weights(path: Path, likelihood: nn.Module) -> None:
    checkpoint = {
        "state_dict": likelihood.state_dict(prefix="likelihood."),
        "pytorch-lightning_version": version("lightning"),
    }
    write_atomically(path, lambda file: torch.save(checkpoint, file))


def save_text(path: Path, text: str) -> None:
    write_atomically(path, lambda file: file.write(text.encode(errors="replace")))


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
