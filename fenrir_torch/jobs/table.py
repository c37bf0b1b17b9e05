"""A CSV file that gains a row as each run ends, and survives an interruption at any moment."""

import csv
import io
import json
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fenrir_torch.jobs.store import Key, Outcome, Store
from fenrir_torch.support.storage import write_atomically

if TYPE_CHECKING:
    from pandas import DataFrame


class RunTable(Store):
    """The rows at `path`, as text. One process writes at a time. What is `fixed` lies beside it."""

    def __init__(self, path: Path, fixed: Mapping[str, Any] | None = None) -> None:
        super().__init__(fixed or {})
        self.path, self.settings = path, path.with_name("settings.json")
        content = path.read_bytes() if path.exists() else b""
        whole = content[: content.rfind(b"\n") + 1]  # a kill may have cut the last line short
        reader = csv.DictReader(io.StringIO(whole.decode(), newline=""))
        self.rows: list[dict[str, str]] = list(reader)
        self.columns = list(reader.fieldnames or ())
        self._appendable, self._places = whole == content, dict[tuple[str, ...], dict[tuple[Any, ...], int]]()

    def _earlier(self) -> Mapping[str, Any] | None:
        if not self.path.exists():
            return None
        earlier: dict[str, Any] = json.loads(self.settings.read_bytes()) if self.settings.exists() else {}
        return earlier

    def claim(self) -> None:
        if changed := self.changed():
            raise FileExistsError(
                f"{self.path} was made with other settings of {', '.join(changed)}; "
                "choose another output, or pass overwrite=true"
            )
        self.path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(
            self.settings, lambda file: file.write(f"{json.dumps(self.fixed, indent=2)}\n".encode())
        )

    def _index(self, key: Key) -> tuple[dict[tuple[Any, ...], int], tuple[str, ...]]:
        """Where each row is by the columns of this key, and the key as such an entry."""
        if (names := tuple(key)) not in self._places:
            self._places = {names: {tuple(map(row.get, names)): i for i, row in enumerate(self.rows)}}
        return self._places[names], tuple(map(cell, key.values()))

    def _read(self, key: Key) -> Outcome | None:
        places, entry = self._index(key)
        return self.rows[places[entry]] if entry in places else None

    def put(self, key: Key, row: Outcome) -> None:
        places, entry = self._index(key)
        place = places.setdefault(entry, len(self.rows))
        self._appendable &= place == len(self.rows)
        self.rows[place : place + 1] = [{name: cell(value) for name, value in row.items()}]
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

    def frame(self, keys: Iterable[Key]) -> "DataFrame":
        """The rows of these keys, with numbers as numbers and NaN for an empty cell."""
        import pandas as pd

        content = self._encoded([{name: name for name in self.columns}, *filter(None, map(self.get, keys))])
        return pd.read_csv(io.BytesIO(content), keep_default_na=False, na_values=["", "nan"])

    def _encoded(self, rows: list[dict[str, str]]) -> bytes:
        text = io.StringIO()
        csv.DictWriter(text, self.columns, lineterminator="\n").writerows(rows)
        return text.getvalue().encode(errors="replace")


def cell(value: Any) -> str:
    """A value as it stands in the file: on one line, and numbers in full."""
    return "" if value is None else " ".join(str(value).split())
