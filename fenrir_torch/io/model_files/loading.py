"""Models written as YAML."""

import os
from pathlib import Path

from fenrir_torch.errors import warn
from fenrir_torch.io.model_files.file_prior import FilePrior, ObservedFilePrior
from fenrir_torch.io.model_files.reading import read_schema
from fenrir_torch.io.tables import decoding
from fenrir_torch.io.tables.cells import Remarks

MAX_CHARACTERS = 8_000_000


def load_model(path: str | os.PathLike[str]) -> FilePrior:
    """The `PhysicsPrior` that a model file describes. A mistake is a ValueError that names its line."""
    file = Path(path).expanduser()
    raw = decoding.read_bytes(file)
    if raw.startswith(b"PK\x03\x04"):
        raise ValueError(f"{file} is a workbook or an archive; a model file is YAML text")
    report = Remarks(str(file))
    try:
        text = decoding.decode(raw, None, report)
    except ValueError as error:  # its advice is for tables
        raise ValueError(f"{str(error).rpartition(';')[0]}; save the model as UTF-8 text") from None
    if report.notes:
        warn(
            f"{file} is not UTF-8, so it was read as Windows-1252; save it as UTF-8 if a name is wrong.",
            UnicodeWarning,
        )
    return parse_model(text, str(file))


def parse_model(text: str, source: str = "model") -> FilePrior:
    """As `load_model`, from the text itself. Errors call it `source`."""
    if len(text) > MAX_CHARACTERS:
        raise ValueError(f"{source} is longer than a model file's limit of {MAX_CHARACTERS:,} characters")
    schema = read_schema(text.replace("\xa0", " ").replace("\t", "    "), source)
    return (ObservedFilePrior if schema.observed else FilePrior)(schema)
