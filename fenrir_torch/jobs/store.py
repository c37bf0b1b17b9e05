"""`Store`: which tasks are done, and how they ended. All that can be resumed goes through it.

A task is named by a key, and ends in a row. The subclasses differ only in where the rows lie: in memory
for a search's checkpoint, in a `Folder` for many processes, and in a CSV `RunTable` for people to read.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping
from itertools import count, takewhile
from typing import Any

Key = Mapping[str, Any]
Outcome = dict[str, Any]

# submitit raises these in whichever task is running when its job's time is up, so they are not that task's.
CUT_SHORT = ("UncompletedJobError", "FailedJobError")


class Store(ABC):
    """`fixed` is all that the rows depend on, by name."""

    def __init__(self, fixed: Mapping[str, Any]) -> None:
        self.fixed = dict(fixed)

    @abstractmethod
    def _earlier(self) -> Mapping[str, Any] | None:
        """What was fixed when the rows that are there were made."""

    @abstractmethod
    def _read(self, key: Key) -> Outcome | None: ...

    @abstractmethod
    def put(self, key: Key, row: Outcome) -> None: ...

    def changed(self) -> list[str]:
        """Unless this is empty, the rows belong to other work."""
        earlier = self._earlier()
        return (
            []
            if earlier is None
            else [x for x in {**earlier, **self.fixed} if earlier.get(x) != self.fixed.get(x)]
        )

    def get(self, key: Key) -> Outcome | None:
        """None if the task is still to do."""
        row = self._read(key)
        return None if row is None or str(row.get("reason")).startswith(CUT_SHORT) else row


class MemoryStore(Store):
    def __init__(self, fixed: Mapping[str, Any], earlier: Mapping[str, Any] | None = None) -> None:
        super().__init__(fixed)
        self._before, self._rows = earlier, dict[Hashable, Outcome]()

    def _earlier(self) -> Mapping[str, Any] | None:
        return self._before

    def _read(self, key: Key) -> Outcome | None:
        return self._rows.get(tuple(key.items()))

    def put(self, key: Key, row: Outcome) -> None:
        self._rows[tuple(key.items())] = row

    def numbered(self, name: str) -> list[Outcome]:
        """The rows of the keys {name: 0}, {name: 1} and so on."""
        return list(takewhile(bool, (self.get({name: k}) or {} for k in count())))
