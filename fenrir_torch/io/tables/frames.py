"""From a DataFrame to cells."""

from typing import Any

from fenrir_torch.io.tables.cells import Cells, Remarks, Row, text, to_cell
from fenrir_torch.io.tables.options import Options


def read_frame(frame: Any, options: Options, report: Remarks) -> Cells:
    """Rows are counted from 0, as by `iloc`. An index other than the default one counts as columns."""
    import pandas as pd

    if not isinstance(frame, pd.DataFrame):
        raise TypeError(f"source must be a path or a pandas DataFrame, got {type(frame).__name__}")
    for name in ("sheet", "encoding", "separator", "header", "skip", "row_names"):
        if getattr(options, name) is not getattr(Options, name) and getattr(options, name) != ():
            raise ValueError(f"{name} applies to files, not to a DataFrame; leave it out")
    if frame.empty:
        raise report.error("it is empty")
    report.check_size(frame.size)
    report.unit = "row"
    report.format.append(f"{frame.shape[0]} × {frame.shape[1]} cells")
    names = [_name(label) for label in frame.columns]
    if frame.index.names != [None] or not frame.index.equals(pd.RangeIndex(len(frame))):
        levels = [i for i, name in enumerate(frame.index.names) if name is None or _name(name) not in names]
        index = [pd.Series(frame.index.get_level_values(i)) for i in levels]
        names = [_name(frame.index.names[i]) for i in levels] + names
        frame = pd.concat([*index, frame.reset_index(drop=True)], axis=1, ignore_index=True)
    values = frame.astype(object).where(frame.notna().to_numpy(), None).to_numpy()
    rows = [Row(line, [to_cell(value) for value in row]) for line, row in enumerate(values)]
    return Cells.from_rows(names, rows, report)


def _name(label: object) -> str:
    parts = label if isinstance(label, tuple) else (label,)
    return " ".join(text(to_cell(part)) for part in parts).strip()
