"""Reading data tables and model files, and keeping fits."""

import sys

from fenrir_torch.io.fits.saved_fits import SavedFit, load_fit, load_result, save_fit
from fenrir_torch.io.model_files.loading import load_model, load_sbml, parse_model
from fenrir_torch.io.petab.loading import PetabProblem, load_petab
from fenrir_torch.io.tables import Table
from fenrir_torch.io.tables.reader import read_table

__all__ = [
    "PetabProblem",
    "SavedFit",
    "Table",
    "load_fit",
    "load_model",
    "load_petab",
    "load_result",
    "load_sbml",
    "parse_model",
    "read_table",
    "save_fit",
]

# Where pickles of the first release look for their classes.
for _old, _new in {
    "expressions": "model_files.expressions",
    "file_prior": "model_files.file_prior",
    "model_schema": "model_files.schema",
    "saved_fits": "fits.saved_fits",
}.items():
    sys.modules[f"{__name__}.{_old}"] = sys.modules[f"{__name__}.{_new}"]
