"""A `FitResult` as a table: text, HTML or a DataFrame."""

import math
from collections.abc import Iterable, Sequence
from html import escape
from typing import TYPE_CHECKING

import numpy as np

from fenrir_torch.fitting.intervals import intervals
from fenrir_torch.fitting.record import FitRecord

if TYPE_CHECKING:
    from pandas import DataFrame

_MOST_ROWS = 12  # for one tensor
_HEADER = ("parameter", "estimate", "std. error", "95% interval")


def as_text(result: FitRecord) -> str:
    rows = [[printable(cell) for cell in row] for row in (_HEADER, *_rows(result))]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    table = ["  ".join([name.ljust(widths[0]), *map(str.rjust, rest, widths[1:])]) for name, *rest in rows]
    return "\n".join([*map(str.rstrip, table), "", *map(printable, _remarks(result))])


def as_html(result: FitRecord) -> str:
    remarks = "".join(f"<p>{escape(remark)}</p>" for remark in _remarks(result))
    # Notebooks would otherwise typeset whatever lies between two dollar signs.
    return f'<div class="tex2jax_ignore mathjax_ignore">{html_table(_HEADER, _rows(result))}{remarks}</div>'


def as_frame(result: FitRecord, level: float) -> "DataFrame":
    import pandas as pd

    errors, ranges = result.errors, intervals(result, level)
    rows = {
        label: (
            value,
            errors[label],
            *ranges.get(label, (math.nan, math.nan)),
            _status(result, label, errors[label]),
        )
        for label, value in result.estimates.items()
    }
    columns = ["estimate", "std_error", "lower", "upper", "note"]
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
    estimates, errors, ranges = result.estimates, result.errors, intervals(result, 0.95)
    rows: list[tuple[str, ...]] = []
    for name, value in result.parameters.items():
        if np.size(value) > _MOST_ROWS:
            rows.append((name, f"{np.size(value)} values", "", ""))
            continue
        for index in np.ndindex(*np.shape(value)):
            label = name + (str(list(index)) if index else "")
            if math.isfinite(error := errors[label]) and label in ranges:
                precision = f"{error:.3g}", interval_text(*ranges[label])
            else:
                precision = (
                    f"{error:.3g}" if math.isfinite(error) else _status(result, label, errors[label]) or "-",
                    "-",
                )
            rows.append((label, f"{estimates[label]:.6g}", *precision))
    return rows


def _status(result: FitRecord, label: str, error: float) -> str:
    if label in result.on_bound:
        return "on a bound"
    if label in result.no_effect:
        return "no effect"
    return "undetermined" if math.isinf(error) else ""


def _remarks(result: FitRecord) -> list[str]:
    if isinstance(result.t0, dict):
        scope = f"{len(result.t0)} runs"
    else:
        scope = f"t0 = {result.t0:.10g}" + f", steps up to {result.step:.3g}" * math.isfinite(result.step)
    remarks = [f"NLL {result.nll:.3f} ({scope}, {result.backend} backend)", result.message]
    if result.priors:
        remarks.append(f"Priors: {', '.join(f'{name} ~ {text}' for name, text in result.priors.items())}.")
    return [*remarks, *(f"Note: {note}" for note in result.notes)]
