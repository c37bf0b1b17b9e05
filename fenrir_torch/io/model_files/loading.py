"""Models written as YAML or SBML."""

import os
from collections.abc import Sequence
from pathlib import Path

from fenrir_torch.errors import warn
from fenrir_torch.io.model_files.file_prior import FilePrior, ObservedFilePrior
from fenrir_torch.io.model_files.reading import read_schema
from fenrir_torch.io.model_files.schema import Schema
from fenrir_torch.io.sbml.translation import read_sbml
from fenrir_torch.io.tables import decoding
from fenrir_torch.io.tables.cells import Remarks

MAX_CHARACTERS = 8_000_000


def load_model(path: str | os.PathLike[str]) -> FilePrior:
    """The `PhysicsPrior` that a model file describes, in YAML or SBML. An error names its line."""
    return parse_model(read_text(file := Path(path).expanduser()), str(file))


def load_sbml(path: str | os.PathLike[str], observed: Sequence[str] | None = None) -> FilePrior:
    """The `PhysicsPrior` of an SBML file, with every number fixed; `prior["k"] = Param(...)` estimates one.

    Args:
        path: the file. What it has that is not supported is a ValueError that names that.
        observed: ids. That of a species is its amount, and in brackets its concentration. By default every
            species and all that changes are observed, as they are in the model's own formulas.
    """
    return parse_sbml(read_text(file := Path(path).expanduser()), str(file), observed)


def parse_sbml(text: str, source: str, observed: Sequence[str] | None = None) -> FilePrior:
    return _prior_of(read_sbml(text, source, observed))


def _prior_of(schema: Schema) -> FilePrior:
    return (ObservedFilePrior if schema.observed else FilePrior)(schema)


def read_text(file: Path) -> str:
    raw = decoding.read_bytes(file)
    if raw.startswith(b"PK\x03\x04"):
        raise ValueError(f"{file} is a workbook or an archive; this has to be text")
    report = Remarks(str(file))
    try:
        text = decoding.decode(raw, None, report)
    except ValueError as error:  # its advice is for tables
        raise ValueError(f"{str(error).rpartition(';')[0]}; save it as UTF-8 text") from None
    if report.notes:
        warn(
            f"{file} is not UTF-8, so it was read as Windows-1252; save it as UTF-8 if a name is wrong.",
            UnicodeWarning,
        )
    return text


def parse_model(text: str, source: str = "model") -> FilePrior:
    """As `load_model`, from the text itself. Errors call it `source`."""
    if text.lstrip().startswith("<"):
        return parse_sbml(text, source)
    if len(text) > MAX_CHARACTERS:
        raise ValueError(f"{source} is longer than a model file's limit of {MAX_CHARACTERS:,} characters")
    return _prior_of(read_schema(text.replace("\xa0", " ").replace("\t", "    "), source))
