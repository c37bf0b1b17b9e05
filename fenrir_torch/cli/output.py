"""The files that follow a fit, and the sections of its report."""

import json
import sys
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fenrir_torch import FitResult, plots
from fenrir_torch.cli import analyses, tables
from fenrir_torch.cli.equations import equations_of
from fenrir_torch.fitting.display import as_html
from fenrir_torch.inference.comparison import count_of
from fenrir_torch.inference.fitted import has_curve
from fenrir_torch.io import save_fit
from fenrir_torch.io.fits import results
from fenrir_torch.io.fits.report import Report
from fenrir_torch.io.model_files.file_prior import FilePrior
from fenrir_torch.io.settings.observations import Dataset
from fenrir_torch.io.settings.times import as_times
from fenrir_torch.joint import Likelihood, runs_in
from fenrir_torch.plots.curves import MOST_PANELS
from fenrir_torch.support.shell import override

_MOST_CORRELATED = 12
_MOST_ROWS = 40
_FAILURES = (ArithmeticError, ImportError, RuntimeError, ValueError)


@dataclass(eq=False)
class Output:
    settings: dict[str, Any]
    folder: Path
    likelihood: Likelihood
    data: Dataset
    states: Sequence[str]
    result: FitResult

    def __post_init__(self) -> None:
        self.prior = next(iter(runs_in(self.likelihood).values())).prior
        name, self.source = self._name()
        self.title = name + ("" if self.result.converged else " (did not converge)")
        self.page = Report(f"Fit of {self.title}")

    def _name(self) -> tuple[str, str | None]:
        """The model's, and its file's text."""
        if isinstance(prior := self.prior, FilePrior):
            return prior.schema.name or Path(
                str(self.settings["model_file"] or "a model")
            ).stem, prior.source_text
        return type(prior).__name__, None

    def write(self) -> list[str]:
        """The fit first, since what follows may take long. Returns what was asked for but failed."""
        self._save_fit()
        self._estimates()
        self._equations()
        sections = {"Fit": self._fit, "Goodness of fit": self._goodness, "Residuals": self._residuals}
        for heading, section in sections.items():
            if failure := self._section(heading, section):
                print(f"warning: {failure}", file=sys.stderr)
        if self.result.suspects:
            self._section("Missing term", self._missing_term)
        self._correlations()
        asked = (
            ("Prediction", self._prediction, self.settings["predict"]["times"] is not None),
            ("Profiles", self._profiles, self.settings["profile"]),
            ("Posterior", self._posterior, self.settings["sample"]["draws"]),
        )
        failures = [self._section(heading, section) for heading, section, wanted in asked if wanted]
        if self.result.stages:
            self._section("Search", self._search)
        self._provenance()
        results.save_text(self.folder / results.REPORT, str(self.page))
        return [failure for failure in failures if failure]

    def _save_fit(self) -> None:
        data, folder = self.data, self.folder
        about = {
            "states": list(self.states),
            "observed": dict(zip(data.states, data.columns, strict=True)),
            "runs": {name: own.constants for name, own in data.runs.items()} or None,
            "time_name": data.time_name,
            "model_source": self.source,
            "config": self.settings,
        }
        save_fit(
            folder / results.RESULT,
            self.likelihood,
            self.result,
            *data.arguments(),
            True,
            about=about,
            columns=data.columns,
            time_origin=data.time_origin,
        )
        results.save_weights(folder / results.CHECKPOINT, self.likelihood)
        results.save_table(folder / "parameters.csv", self.result.to_frame().reset_index())
        if self.result.derived:
            results.save_table(folder / "derived.csv", tables.derived_table(self.result))

    def _section(self, heading: str, fill: Callable[[], None]) -> str | None:
        """Its warnings and its failure go into the report too."""
        self.page.heading(heading)
        failure = None
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            warnings.filterwarnings("ignore", "Glyph .* missing")
            try:
                fill()
            except _FAILURES as error:
                failure = f"the section {heading} failed: {error}"
        for text in dict.fromkeys(str(warning.message) for warning in caught):
            self.page.warning(text)
            print(f"warning: {text}", file=sys.stderr)
        if failure:
            self.page.warning(failure[0].upper() + failure[1:])
        return failure

    def _picture(self, description: str, plot: Callable[..., Any], *arguments: Any, **options: Any) -> bytes:
        from matplotlib.figure import Figure

        figure = Figure()
        plot(*arguments, figure, **options)
        if plot is plots.plot_fit:  # it is also a file of its own
            figure.suptitle(self.title + self._part(), parse_math=False)
        self.page.image(png := results.as_png(figure), description)
        return png

    def _part(self) -> str:
        shown, count = max(1, MOST_PANELS // len(self.data.columns)), len(self.data.runs)
        return f" (the first {shown} of {count} runs)" * (shown < count)

    def _with_data(self, description: str, plot: Callable[..., Any], **options: Any) -> bytes:
        arguments = self.likelihood, self.result, *self.data.arguments()
        return self._picture(description, plot, *arguments, labels=self.data.columns, **self._axis, **options)

    @property
    def _axis(self) -> dict[str, Any]:
        return {"time": self.data.time_name, "time_origin": self.data.time_origin}

    def _estimates(self) -> None:
        if not self.result.converged:
            self.page.warning(self.result.message)
        self.page.heading("Estimates")
        self.page.markup(as_html(self.result))

    def _equations(self) -> None:
        if text := equations_of(self.prior):
            self.page.heading("Equations")
            if self.settings["petab"] is not None and len(self.data.runs) > 1:
                self.page.paragraph(f"As they are in the condition {next(iter(self.data.runs))}.")
            self.page.listing(text)

    def _compared(self) -> Any:
        """Each value beside its fit, if there is a curve."""
        known = has_curve(self.likelihood, self.result)
        return tables.residual_table(self.likelihood, self.result, self.data) if known else None

    def _goodness(self) -> None:
        result, count = self.result, count_of(self.result)
        aic = 2 * (result.nll + count)
        text = f"{result.observations} values, {count} estimates, NLL {result.nll:.2f}, AIC {aic:.2f}."
        self.page.paragraph(text if result.labels else f"NLL {result.nll:.2f}.")
        if (table := self._compared()) is not None:
            results.save_table(self.folder / "residuals.csv", table)
            self.page.table(tables.goodness_table(table))
            self.page.paragraph(
                "R² is the share of a column's variance that the fit accounts for"
                + ", by predicting each value from those before it" * bool(result.followed)
                + ". Whether the model is right shows better in the residuals, which residuals.csv has."
            )

    def _fit(self) -> None:
        png = self._with_data("The data and the fit over time", plots.plot_fit)
        results.save_bytes(self.folder / results.PLOT, png)

    def _residuals(self) -> None:
        if not has_curve(self.likelihood, self.result):
            self.page.paragraph("None: this fit followed the data, so no single solution belongs to it.")
            return
        self.page.paragraph("If the model suits the data, these scatter around zero with no pattern.")
        self._with_data("The residuals over time", plots.plot_residuals)

    def _missing_term(self) -> None:
        import pandas as pd

        best = self.result.suspects[0]
        self.page.paragraph(
            f"The data are explained best if the equation of {best.name} may stray. This is what its rate "
            "would need added, given the data. A shape that follows a state or an input suggests the term; "
            "mere scatter suggests process noise."
        )
        self._picture("The missing term over time", plots.plot_missing_term, self.result, **self._axis)
        rows = [(own.name, round(own.gain, 1), own.variance) for own in self.result.suspects]
        self.page.table(
            pd.DataFrame(rows, columns=["equation of", "gain in nats", "variance per unit of time"])
        )
        advice = f"To allow for it, add {override('process_noise', best.name)} to the command."
        if self.settings["petab"] is None and self.settings["fit"] is None:
            self.page.paragraph(advice)
            print(advice, flush=True)

    def _correlations(self) -> None:
        import pandas as pd

        labels, table = list(map(self.result.name, self.result.labels)), self.result.correlations
        if len(labels) < 2 or not np.isfinite(table).any():
            return
        self.page.heading("Correlations")
        text = [[f"{x:z.2f}" if np.isfinite(x) else "-" for x in row] for row in table]
        if len(labels) <= _MOST_CORRELATED:
            rows, header = [[a, *row] for a, row in zip(labels, text, strict=True)], ["", *labels]
        else:
            self.page.paragraph(f"The strongest {_MOST_CORRELATED}.")
            pairs = sorted(np.argwhere(np.triu(np.isfinite(table), 1)), key=lambda at: -abs(table[*at]))
            rows = [[labels[i], labels[j], text[i][j]] for i, j in pairs[:_MOST_CORRELATED]]
            header = ["parameter", "with", "correlation"]
        self.page.table(pd.DataFrame(rows, columns=header))

    def _prediction(self) -> None:
        setting = self.settings["predict"]
        times = as_times(setting["times"], "predict.times", self.data.time_origin)
        table = tables.prediction_table(setting, times, self.likelihood, self.result, self.data, self.states)
        results.save_table(self.folder / "prediction.csv", table)
        noise = "and, for what is observed, the noise" if setting["noise"] else "but not the noise"
        self.page.paragraph(
            f"The {100 * setting['level']:g}% bands include the uncertainty of the estimates {noise}. "
            f"prediction.csv has all {len(table)} rows."
        )
        if times.max() > min(own.t.max() for own in self.data.runs.values() or [self.data]):
            options = {"until": times.max(), "level": setting["level"]}
            png = self._with_data("The fit and its forecast", plots.plot_fit, **options)
            results.save_bytes(self.folder / results.FORECAST, png)
        if len(table) <= _MOST_ROWS:
            shown = table.assign(
                time=table["date"] if "date" in table else table["time"].map("{:.10g}".format)
            )
            self.page.table(shown.drop(columns="date", errors="ignore"))

    def _profiles(self) -> None:
        from fenrir_torch.inference import profile

        names = analyses.profiled(self.settings["profile"], self.likelihood, self.states)
        print("Profiling", flush=True)
        profiles = profile(self.likelihood, *self.data.arguments(), self.result, names)
        intervals, points = tables.profile_tables(profiles, self.result)
        results.save_table(self.folder / "profiles.csv", points)
        self._show("95% intervals from the profile likelihood.", intervals)
        self._picture("The profile of the likelihood for each parameter", plots.plot_profiles, profiles)

    def _posterior(self) -> None:
        from fenrir_torch.inference import sample

        options = {key: value for key, value in self.settings["sample"].items() if value is not None}
        priors = analyses.sampled_priors(self.settings, self.likelihood, self.result, self.states)
        print("Sampling", flush=True)
        arguments = self.likelihood, *self.data.arguments(), self.result, priors
        samples = sample(*arguments, seed=self.settings["seed"], **options)
        summary, draws = tables.sample_tables(samples)
        results.save_table(self.folder / "samples.csv", draws)
        results.save_table(self.folder / "posterior.csv", summary)
        divergent = int(np.sum(np.asarray(samples.sample_stats["diverging"])))
        self._show(f"{len(draws)} draws by NUTS, {divergent} divergent, with central 95% intervals.", summary)
        self._picture("Histograms and pairs of the posterior's draws", plots.plot_pairs, samples)

    def _show(self, caption: str, table: Any) -> None:
        table = tables.readable(table, self.result)
        self.page.paragraph(caption)
        self.page.table(table)
        print(f"{caption}\n{table.to_string(index=False, float_format='{:.4g}'.format)}\n", flush=True)

    def _search(self) -> None:
        result = self.result
        self.page.paragraph(
            f"{result.starts} start{'s' * (result.starts > 1)} and {result.evaluations} evaluations took "
            f"{result.seconds:.1f} s. Stages have objectives of their own, so the curve may jump."
        )
        self._picture("The objective during each stage", plots.plot_stages, result)
        if result.starts > 1:
            self._picture("The optimum that each start reached", plots.plot_starts, result)

    def _provenance(self) -> None:
        self.page.heading("Data and settings")
        self.page.listing(str(self.data))
        if self.source:
            self.page.listing(self.source, "Model file")
        self.page.listing(json.dumps(_given(self.settings), indent=2, ensure_ascii=False), "Settings")


def _given(node: Any) -> Any:
    if not isinstance(node, dict):
        return node
    return {key: kept for key, value in node.items() if (kept := _given(value)) not in (None, {})}
