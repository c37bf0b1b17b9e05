"""What the command does differently for a PEtab problem: its settings, its plots and its tables."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from hydra.core.hydra_config import HydraConfig

from fenrir_torch import Objective
from fenrir_torch.cli.output import Output
from fenrir_torch.evaluation.limit import squares
from fenrir_torch.evaluation.solving import solved
from fenrir_torch.io import PetabProblem, load_petab
from fenrir_torch.io.fits import results
from fenrir_torch.io.model_files.file_prior import FilePrior
from fenrir_torch.io.settings.columns import as_name
from fenrir_torch.io.settings.observations import Dataset
from fenrir_torch.plots import conditions
from fenrir_torch.support.arrays import Floats

if TYPE_CHECKING:
    from pandas import DataFrame

_ITS_OWN = (
    "model",
    "model_file",
    "parameters",
    "simulation",
    "data",
    "per_run",
    "t0",
    "doses",
    "switches",
    "inputs",
    "noise",
    "process_noise",
    "dose_state",
    "solver",
    "backend",
    "priors",
    "method",
    "predict",
    "derived",
)
_PANELS = 8  # in one picture
_POINTS = 150


@dataclass(frozen=True, eq=False)
class PetabData(Dataset):
    problem: PetabProblem = field(kw_only=True)

    def __str__(self) -> str:
        study = self.problem.study
        estimated = sum(own.estimated for own in study.parameters.values())
        return (
            f"{self.source}: PEtab {study.version}, {len(study.entries)} measurements of "
            f"{len(self.columns)} observable(s) "
            f"in {len(self.runs)} condition(s); {estimated} estimates, {len(self.problem.priors)} priors"
        )


def check(settings: dict[str, Any]) -> None:
    for override in HydraConfig.get().overrides.task if HydraConfig.initialized() else ():
        if override.lstrip("+~").partition("=")[0].partition(".")[0] in _ITS_OWN:
            raise ValueError(
                f"{override} does not go with petab, whose files set the model, data, noise and priors"
            )
    settings["model"] = settings["simulation"] = None


def prepare(settings: dict[str, Any]) -> tuple[Any, PetabData, tuple[str, ...]]:
    problem = load_petab(source := as_name(settings["petab"], "petab"))
    return problem.likelihood, data_of(problem, source), ()


def data_of(problem: PetabProblem, source: str) -> PetabData:
    names = tuple(
        dict.fromkeys(own.observable for rows in problem.study.measurements.values() for own in rows)
    )
    runs = {name: Dataset(t, problem.u[name], (), (), "time", source) for name, t in problem.t.items()}
    return PetabData(
        np.empty(0), np.empty((0, len(names))), names, names, "time", source, runs=runs, problem=problem
    )


class PetabOutput(Output):
    data: PetabData

    def _name(self) -> tuple[str, str | None]:
        named = self.prior.schema.name if isinstance(self.prior, FilePrior) else ""
        return named or Path(self.data.source).stem, None

    def _save_fit(self) -> None:
        super()._save_fit()
        tables = self.data.problem.parameter_table(), self._simulations
        for name, table in zip(results.PETAB, tables, strict=True):
            results.save_table(self.folder / name, table, petab=True)

    @cached_property
    def _simulations(self) -> "DataFrame":
        return self.data.problem.simulation_table()

    @cached_property
    def _table(self) -> "DataFrame":
        import pandas as pd

        problem = self.data.problem
        fits = dict(zip(problem.study.entries, self._simulations["simulation"], strict=True))
        rows = [
            (own.observable, run, own.time, own.value, fits[own.entry], *place)
            for run, measurements in problem.study.measurements.items()
            for own, place in zip(measurements, problem.places[run], strict=True)
        ]
        return pd.DataFrame(rows, columns=["observable", "run", "time", "value", "fit", "row", "column"])

    def _lines(self) -> conditions.Lines:
        lines, curves = {}, dict[str, tuple[Floats, Floats]]()
        for name, rows in self._table.groupby("observable"):
            for run, own in rows.groupby("run") if conditions.is_course(rows) else ():
                if run not in curves:
                    given, likelihood = self.data.runs[run].t, self.data.problem.likelihood[run]
                    t = np.union1d(
                        given := given[given < np.inf], np.linspace(likelihood.prior.t0, given.max(), _POINTS)
                    )
                    curves[run] = t, solved(likelihood, t)
                shown = curves[run][0] <= own["time"].max()
                lines[name, run] = curves[run][0][shown], curves[run][1][shown][:, own["column"].unique()]
        return lines

    def _fit(self) -> None:
        self.page.paragraph("The points are the measurements, and the lines the model at the estimates.")
        lines, names = self._lines(), self.data.columns
        scales = {name: own.logarithm for name, own in self.data.problem.study.observables.items()}
        for first in range(0, len(names), _PANELS):
            rows = self._table[self._table["observable"].isin(names[first : first + _PANELS])]
            png = self._picture("The data and the fit", conditions.plot_observables, rows, lines, scales)
            if not first:
                results.save_bytes(self.folder / results.PLOT, png)

    def _compared(self) -> "DataFrame":
        table = self._table.rename(columns={"observable": "name", "value": "data"})
        table = table.assign(residual=table["data"] - table["fit"], standardised=self._errors)
        return table[["run", "name", "time", "data", "fit", "residual", "standardised"]]

    @cached_property
    def _errors(self) -> Floats:
        limit, table = Objective(self.likelihood, *self.data.arguments(), limit=True), self._table
        errors = np.empty(len(table))
        for (run, data), part in zip(
            self.data.runs.items(), squares(limit.target, limit.x, limit.setting), strict=True
        ):
            assert part.places is not None
            rows = table[own := table["run"] == run]
            places = part.places.reshape(data.u.shape)[rows["row"], rows["column"]]
            errors[own] = (part.missed() / np.sqrt(part.variances))[places]
        return errors

    def _residuals(self) -> None:
        table, errors = self._table, self._errors
        self._picture(
            "The residuals",
            conditions.plot_misses,
            {name: errors[table["observable"] == name] for name in self.data.columns},
        )
