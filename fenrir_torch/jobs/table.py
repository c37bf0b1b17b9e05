"""A CSV file that gains a row as each run ends, and survives an interruption at any moment."""

import csv
import io
import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fenrir_torch.support.storage import write_atomically

if TYPE_CHECKING:
    from pandas import DataFrame


class RunTable:
    """The rows at `path`, as text. One process writes at a time."""

    def __init__(self, path: Path) -> None:
        self.path = path
        content = path.read_bytes() if path.exists() else b""
        whole = content[: content.rfind(b"\n") + 1]  # a kill may have cut the last line short
        reader = csv.DictReader(io.StringIO(whole.decode(), newline=""))
        self.rows: list[dict[str, str]] = list(reader)
        self.columns = list(reader.fieldnames or ())
        self._appendable = whole == content

    def add(self, row: Mapping[str, Any]) -> None:
        self.rows.append({name: cell(value) for name, value in row.items()})
        new = [name for name in row if name not in self.columns]
        self.columns += new
        if new or not self._appendable:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            lines = [{name: name for name in self.columns}, *self.rows]
            write_atomically(self.path, lambda file: file.write(self._encoded(lines)))
            self._appendable = True
        else:
            with self.path.open("ab") as file:
                file.write(self._encoded(self.rows[-1:]))
                file.flush()
                os.fsync(file.fileno())

    def frame(self, rows: list[dict[str, str]]) -> "DataFrame":
        """Some of the rows, with numbers as numbers and NaN for an empty cell."""
        import pandas as pd

        content = self._encoded([{name: name for name in self.columns}, *rows])
        return pd.read_csv(io.BytesIO(content), keep_default_na=False, na_values=["", "nan"])

    def _encoded(self, rows: list[dict[str, str]]) -> bytes:
        text = io.StringIO()
        csv.DictWriter(text, self.columns, lineterminator="\n").writerows(rows)
        return text.getvalue().encode(errors="replace")


def cell(value: Any) -> str:
    """A value as it stands in the file: on one line, and numbers in full."""
    return "" if value is None else " ".join(str(value).split())
