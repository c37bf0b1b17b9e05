"""`load_petab`, and the tables with which other tools go on from a fit."""

import math
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from torch.distributions import Distribution

from fenrir_torch.evaluation.solving import solved
from fenrir_torch.evaluation.variables import named_quantities
from fenrir_torch.io.model_files.loading import read_text
from fenrir_torch.io.petab.building import Builder
from fenrir_torch.io.petab.likelihoods import PetabLikelihood
from fenrir_torch.io.petab.parameters import flat_prior
from fenrir_torch.io.petab.sheets import Entry
from fenrir_torch.io.petab.study import Fetch, PetabStudy
from fenrir_torch.joint import runs_in
from fenrir_torch.quantities import read
from fenrir_torch.support.arrays import Floats, Indices
from fenrir_torch.support.storage import digest

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass(frozen=True, eq=False)
class PetabProblem:
    """`likelihood(t, u)` is PEtab's −llh, and `fit(likelihood, t, u, priors=priors)` minimises its objective.

    Attributes:
        likelihood: a `JointLikelihood` with a run for each experiment, at the nominal values.
        t: the times, by run.
        u: the measurements, by run, with a column for each of its prior's `observable_names`.
        priors: by id, in natural units; empty if the table has none.
    """

    likelihood: PetabLikelihood
    t: dict[str, Floats]
    u: dict[str, Floats]
    priors: dict[str, Distribution]
    study: PetabStudy = field(repr=False)
    places: dict[str, Indices] = field(repr=False)  # of each of a run's measurements in u

    def parameter_table(self) -> "DataFrame":
        """PEtab's, with the likelihood's present values as the nominal ones."""
        values = {name: repr(read(own).item()) for name, _, own in named_quantities(runs_in(self.likelihood))}
        entries = [own.entry for own in self.study.parameters.values()]
        table = _frame(entries)
        return table.assign(
            nominalValue=[
                values.get(x.text("parameterId"), ";".join(x.parts("nominalValue"))) for x in entries
            ]
        )

    def simulation_table(self) -> "DataFrame":
        """The table of measurements, with the model's values at present in their place."""
        values: dict[int, float] = {}
        for name, run in runs_in(self.likelihood).items():
            own = solved(run, self.t[name])[*self.places[name].T]
            values |= {
                id(x.entry): value for x, value in zip(self.study.measurements[name], own, strict=True)
            }
        table = _frame(self.study.entries).rename(columns={"measurement": "simulation"})
        return table.assign(simulation=np.array([values[id(x)] for x in self.study.entries]))


def _frame(entries: list[Entry]) -> "DataFrame":
    import pandas as pd

    rows = [
        {key: ";".join(x.parts(key)) if x.commas and "," in cell else cell for key, cell in x.cells.items()}
        for x in entries
    ]
    return pd.DataFrame(rows).fillna("")


def load_petab(path: str | os.PathLike[str]) -> PetabProblem:
    """Read a PEtab problem of version 1 or 2 from its YAML file. It needs the extra `sbml`.

    Raises:
        ValueError: for a mistake, with its file, row and column; or for what is not supported, by name.
    """
    file = Path(path).expanduser()
    return _problem(file.name, lambda name: (read_text(own := file.parent / name), str(own)))


def from_files(files: dict[str, Any]) -> PetabProblem:
    """From `PetabLikelihood.files`."""
    return _problem(files["index"], lambda name: (files["texts"][name], name))


def _problem(index: str, fetch: Fetch) -> PetabProblem:
    texts: dict[str, str] = {}

    def kept(name: str) -> tuple[str, str]:
        texts[name], source = fetch(name)
        return texts[name], source

    study = PetabStudy(index, kept)
    runs = Builder(study, f"<PEtab {digest(sorted(texts.values()))}>").runs()
    listed = {own.entry.text("parameterId"): own for own in study.parameters.values() if own.estimated}
    priors = {name: own.prior for name, own in listed.items() if own.prior is not None}
    if priors and study.version == 2:  # there the others then have uniform ones
        priors = {
            name: priors.get(name) or flat_prior(own.lower, own.upper)
            for name, own in listed.items()
            if name in priors or math.isfinite(own.upper - own.lower)
        }
    likelihood = PetabLikelihood(
        {name: run for name, (run, _) in runs.items()}, {"index": index, "texts": texts}
    )
    t, u, places = (dict[str, Any]((name, table[k]) for name, (_, table) in runs.items()) for k in range(3))
    return PetabProblem(likelihood, t, u, priors, study, places)
