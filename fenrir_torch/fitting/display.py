"""A `FitResult` as a table: text, HTML or a DataFrame."""

import math
from collections.abc import Iterable, Sequence
from html import escape
from typing import TYPE_CHECKING

import numpy as np

from fenrir_torch.fitting.intervals import Corrections, adjusted_errors, intervals
from fenrir_torch.fitting.record import KALMAN, FitRecord

if TYPE_CHECKING:
    from pandas import DataFrame

_MOST_ROWS = 12  # for one tensor
_ADJUSTED = (
    "The intervals use the adjusted errors, which divide the squared residuals by n − p in place of n."
)
_HEADER = ("parameter", "estimate", "std. error", "adjusted", "95% interval")


def as_text(result: FitRecord) -> str:
    derived = [("",) * len(_HEADER), ("derived", *[""] * 4), *_derived_rows(result)] * bool(result.derived)
    rows = [[printable(cell) for cell in row] for row in (_HEADER, *_rows(result), *derived)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    table = ["  ".join([name.ljust(widths[0]), *map(str.rjust, rest, widths[1:])]) for name, *rest in rows]
    return "\n".join([*map(str.rstrip, table), "", *map(printable, _remarks(result))])


def as_html(result: FitRecord) -> str:
    remarks = "".join(f"<p>{escape(remark)}</p>" for remark in _remarks(result))
    derived = html_table(("derived", *_HEADER[1:]), _derived_rows(result)) * bool(result.derived)
    tables = html_table(_HEADER, _rows(result)) + derived
    # Notebooks would otherwise typeset whatever lies between two dollar signs.
    return f'<div class="tex2jax_ignore mathjax_ignore">{tables}{remarks}</div>'


def as_frame(result: FitRecord, level: float) -> "DataFrame":
    import pandas as pd

    errors, adjusted, ranges = result.errors, adjusted_errors(result), intervals(result, level)
    rows = {
        label: (
            value,
            errors[label],
            *ranges.get(label, (math.nan, math.nan)),
            _status(result, label, errors[label]),
            adjusted[label],
            result.name(label),
        )
        for label, value in result.estimates.items()
    }
    columns = ["estimate", "std_error", "lower", "upper", "note", "adjusted_error", "name"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("parameter")


def html_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    def line(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(printable(cell))}</{tag}>" for cell in cells) + "</tr>"

    body = "\n".join(line("td", row) for row in rows)
    return f"<table><thead>{line('th', header)}</thead><tbody>\n{body}\n</tbody></table>"


def printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in text)


def interval_text(low: float, high: float) -> str:
    """With enough digits to tell the ends apart."""
    narrow = math.isfinite(high - low) and high > low
    digits = min(max(4, 2 + math.ceil(math.log10(max(-low, high) / (high - low)))), 12) if narrow else 4
    return f"{low:.{digits}g} to {high:.{digits}g}"


def _rows(result: FitRecord) -> list[tuple[str, ...]]:
    estimates, errors, corrections = result.estimates, result.errors, Corrections(result)
    rows: list[tuple[str, ...]] = []
    for name, value in result.parameters.items():
        if np.size(value) > _MOST_ROWS:
            rows.append((name, f"{np.size(value)} values", "", "", ""))
            continue
        for index in np.ndindex(*np.shape(value)):
            label = name + (str(list(index)) if index else "")
            precision = [_status(result, label, error := errors[label]) or "-", "-", "-"]
            if math.isfinite(error):
                ends = interval_text(*corrections.interval(label, 0.95))
                precision = [f"{error:.3g}", f"{corrections.error(label):.3g}", ends]
            rows.append((result.name(label), f"{estimates[label]:.6g}", *precision))
    return rows


def _derived_rows(result: FitRecord) -> list[tuple[str, ...]]:
    rows: list[tuple[str, ...]] = []
    for own in result.derived:
        precision = ["undetermined" if own.error == math.inf and result.converged else "-", "-", "-"]
        if math.isfinite(own.error):
            precision = [f"{own.error:.3g}", f"{own.adjusted_error:.3g}", interval_text(*own.interval)]
        rows.append((own.name, f"{own.estimate:.6g}", *precision))
    return rows


def _status(result: FitRecord, label: str, error: float) -> str:
    if label in result.on_bound:
        return "on a bound"
    if label in result.calibrated_only:
        return "calibrated"
    if label in result.no_effect:
        return "no effect"
    # Short of an optimum, a flat direction says nothing about the data.
    return "undetermined" if math.isinf(error) and result.converged else ""


def _remarks(result: FitRecord) -> list[str]:
    if isinstance(result.t0, dict):
        scope = f"{len(result.t0)} run{'s' * (len(result.t0) > 1)}"
    else:
        scope = f"t0 = {result.t0:.10g}" + f", steps up to {result.step:.3g}" * math.isfinite(result.step)
    scope += ", in the limit" * (result.objective == "limit") + ", with process noise" * (
        result.objective == KALMAN
    )
    remarks = [f"NLL {result.nll:.3f} ({scope}, {result.backend} backend)", result.message]
    if result.degrees_of_freedom is not None and result.covariance:
        remarks.append(_ADJUSTED)
    if result.priors:
        remarks.append(
            f"Priors: {', '.join(f'{result.name(name)} ~ {text}' for name, text in result.priors.items())}."
        )
    return [*remarks, *(f"Note: {note}" for note in result.notes)]
