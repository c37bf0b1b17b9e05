"""The folder that the jobs of a launch share. Each task has a file of its own, so nothing needs a lock."""

import hashlib
import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from fenrir_torch.jobs.store import Key, Outcome, Store
from fenrir_torch.support.storage import write_atomically

FOLDER, PLAN = "jobs", "plan.json"


class Folder(Store):
    def __init__(self, output: Path, fixed: Mapping[str, Any]) -> None:
        super().__init__({key: _digest(value) for key, value in fixed.items()})
        self.output, self.path, self._fingerprint = output, output / FOLDER, _digest(self.fixed)

    def _earlier(self) -> Mapping[str, Any] | None:
        return read_plan(self.output)["fixed"] if self.is_claimed() else None

    def is_claimed(self) -> bool:
        return (self.path / PLAN).exists()

    def check(self) -> None:
        if changed := self.changed():
            raise FileExistsError(
                f"the jobs in {self.path} were run with other {', '.join(changed)}; "
                "choose another output, or delete that folder"
            )

    def claim(self, settings: Mapping[str, Any]) -> None:
        """Leave the settings for `gather`. Every job of a launch writes the same."""
        self.check()
        self.path.mkdir(parents=True, exist_ok=True)
        plan = {"settings": {**settings, "shard": None}, "directory": str(Path.cwd()), "fixed": self.fixed}
        _write(self.path / PLAN, plan)

    def _file(self, key: Key) -> Path:
        # The digest keeps `k` from `K` on a file system that ignores case.
        words = re.sub(r"[^A-Za-z0-9.]+", "_", "_".join(f"{name}_{value}" for name, value in key.items()))
        return self.path / f"{words[:100]}-{_digest(dict(key))[:8]}.json"

    def put(self, key: Key, row: Outcome) -> None:
        _write(self._file(key), {"fingerprint": self._fingerprint, "row": row})

    def _read(self, key: Key) -> Outcome | None:
        """A task whose file is damaged is done again."""
        try:
            stored = json.loads(self._file(key).read_bytes())
            return dict(stored["row"]) if stored["fingerprint"] == self._fingerprint else None
        except (FileNotFoundError, KeyError, TypeError, ValueError):
            return None


def read_plan(output: Path) -> dict[str, Any]:
    path = output / FOLDER / PLAN
    if not path.is_file():
        raise FileNotFoundError(f"no job has written to output={output}; name the folder of the launch")
    try:
        plan = json.loads(path.read_bytes())
        return {
            "directory": str(plan["directory"]),
            **{key: dict(plan[key]) for key in ("settings", "fixed")},
        }
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged; delete it and repeat the launch, which resumes") from error


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, default=str).encode()).hexdigest()[:16]


def _write(path: Path, content: Any) -> None:
    write_atomically(path, lambda file: file.write(f"{json.dumps(content, default=str)}\n".encode()))
