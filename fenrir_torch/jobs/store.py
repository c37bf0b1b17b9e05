"""The folder that the jobs share. Each task has a file of its own, so nothing needs a lock."""

import hashlib
import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from fenrir_torch.jobs.runner import Row
from fenrir_torch.support.storage import write_atomically

FOLDER, PLAN = "jobs", "plan.json"


class Store:
    """`fixed` is all that the outcomes depend on. One that was made with anything else is never returned."""

    def __init__(self, output: Path, fixed: Mapping[str, Any]) -> None:
        self.output, self.folder = output, output / FOLDER
        self.fixed = {key: _digest(value) for key, value in fixed.items()}
        self.fingerprint = _digest(self.fixed)

    def check(self) -> None:
        """Raise if the folder belongs to other work."""
        if (self.folder / PLAN).exists():
            earlier = read_plan(self.output)["fixed"]
            if changed := [key for key in earlier | self.fixed if earlier.get(key) != self.fixed.get(key)]:
                raise FileExistsError(
                    f"the jobs in {self.folder} were run with other {', '.join(changed)}; "
                    "choose another output, or delete that folder"
                )

    def claim(self, settings: Mapping[str, Any]) -> None:
        """Leave the settings for `gather`. Every job of a launch writes the same."""
        self.check()
        self.folder.mkdir(parents=True, exist_ok=True)
        plan = {"settings": {**settings, "shard": None}, "directory": str(Path.cwd()), "fixed": self.fixed}
        _write(self.folder / PLAN, plan)

    def path(self, key: Mapping[str, Any]) -> Path:
        # The digest keeps `k` from `K` on a file system that ignores case.
        words = re.sub(r"[^A-Za-z0-9.]+", "_", "_".join(f"{name}_{value}" for name, value in key.items()))
        return self.folder / f"{words[:100]}-{_digest(dict(key))[:8]}.json"

    def put(self, key: Mapping[str, Any], row: Row) -> None:
        _write(self.path(key), {"fingerprint": self.fingerprint, "row": row})

    def get(self, key: Mapping[str, Any]) -> Row | None:
        """None if the task is still to do, as it is when its file is damaged."""
        try:
            stored = json.loads(self.path(key).read_bytes())
            return dict(stored["row"]) if stored["fingerprint"] == self.fingerprint else None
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
