"""What the studies share: their settings, their output folder, and how they report."""

import time
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from fenrir_torch.experiments.methods import check_method
from fenrir_torch.experiments.problem import PaperProblem
from fenrir_torch.io.fits.results import check_folder
from fenrir_torch.jobs import sharing
from fenrir_torch.jobs.folder import Folder
from fenrir_torch.jobs.runner import Job, run_jobs
from fenrir_torch.jobs.table import RunTable, cell
from fenrir_torch.support.storage import write_atomically

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

RUNS, SUMMARY = "runs.csv", "summary.csv"

_SINGLE_FIT = (
    *("petab", "model", "model_file", "parameters", "per_run", "t0", "doses", "switches", "inputs"),
    *("process_noise", "dose_state", "derived", "fit"),
    *("simulation", "data", "noise", "solver", "method"),
    *("max_starts", "max_seconds", "priors", "profile", "predict", "sample"),
)
# These choose which runs are made, or how they are shown; no row depends on them.
_FREE_TO_CHANGE = ("runs", "workers", "methods", "output", "overwrite", "landscape", *sharing.KEYS)


class Study:
    def __init__(self, config: DictConfig, folder: Path) -> None:
        self.began, self.folder = time.perf_counter(), folder
        settings = cast(dict[str, Any], OmegaConf.to_container(config, resolve=True, throw_on_missing=True))
        self.settings = {key: value for key, value in settings.items() if key not in _SINGLE_FIT}
        self.fixed = {key: value for key, value in self.settings.items() if key not in _FREE_TO_CHANGE}
        for override in HydraConfig.get().overrides.task if HydraConfig.initialized() else ():
            if override.lstrip("+~").partition("=")[0].partition(".")[0] in _SINGLE_FIT:
                raise ValueError(f"{override} is a setting of a single fit; --cfg job lists this study's")
        self.seed, self.runs = (whole(settings, key, least) for key, least in (("seed", 0), ("runs", 1)))
        if not isinstance(settings["overwrite"], bool):
            raise ValueError(f"overwrite must be true or false, got {settings['overwrite']!r}")
        if settings["workers"] is not None:
            whole(settings, "workers", 1)
        self.methods: list[str] = settings["methods"]
        if not (isinstance(self.methods, list) and self.methods):
            raise ValueError(f"methods must be a list such as [fenrir,rk], got {self.methods!r}")
        sharing.check(settings)
        check_folder(folder, overwrite=True)

    def problem(self, config: dict[str, Any]) -> PaperProblem:
        for method in self.methods:
            if not isinstance(method, str) or method not in config["methods"]:
                raise ValueError(f"methods for this study are {', '.join(config['methods'])}, got {method!r}")
            check_method({"name": method} | config["methods"][method])
        problem = PaperProblem(config, self.settings["strategy"]["name"], self.settings["backend"])
        problem.check()
        return problem

    def run(self, jobs: Sequence[Job], columns: Sequence[str]) -> "DataFrame":
        """The rows of these jobs, with `columns` among theirs even if every run failed."""
        if self.settings["overwrite"]:
            (self.folder / RUNS).unlink(missing_ok=True)
        (table := RunTable(self.folder / RUNS, self.fixed)).claim()
        if self.settings["shard"] is not None:
            self._gather(jobs, table)
        rows = run_jobs(jobs, self.folder / RUNS, workers=self.settings["workers"])
        return rows.reindex(columns=list(dict.fromkeys([*rows.columns, *columns])))

    def report(self, summary: "DataFrame", **figures: "Figure") -> None:
        print(summary.to_string(index=False, float_format="{:.4g}".format))
        write_atomically(self.folder / SUMMARY, lambda file: summary.to_csv(file, index=False))
        for name, figure in figures.items():
            _save(figure, self.folder / f"{name}.png")
        written = ", ".join([RUNS, SUMMARY, *(f"{name}.png" for name in figures)])
        print(f"Wrote {written} to {self.folder} in {time.perf_counter() - self.began:.0f} s")

    def _gather(self, runs: Sequence[Job], table: RunTable) -> None:
        """Add the rows of a launch's jobs to the table, and raise if some are still missing."""
        tasks = [Job(run.key, partial(_as_text, run.work)) for run in runs]
        found = sharing.outcomes(tasks, Folder(self.folder, self.fixed), self.settings)
        for row in found.rows:
            if table.get(key := {name: row[name] for name in runs[0].key}) is None:
                table.put(key, row)
        if any(table.get(key) is None for key in found.missing):
            # A summary of the runs that happened to end would flatter the methods that fail slowly.
            raise ValueError(f"{found.problems[-1]}. {table.path} has the others")
        for problem in found.problems[: -1 if found.missing else None]:
            sharing.warn(problem)


def _as_text(work: Callable[[], Mapping[str, Any]]) -> dict[str, str]:
    return {name: cell(value) for name, value in work().items()}


def whole(settings: dict[str, Any], key: str, least: int) -> int:
    value = settings[key]
    if type(value) is not int or value < least:
        raise ValueError(f"{key} must be a whole number, {least} or more, got {value!r}")
    return value


def _save(figure: "Figure", path: Path) -> None:
    write_atomically(path, lambda file: figure.savefig(file, format="png", dpi=110))
