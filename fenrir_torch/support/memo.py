"""`Memo`: a cache of bounded size that threads may share."""

import os
import threading
from collections.abc import Hashable
from typing import Generic, TypeVar

T = TypeVar("T")


class Memo(Generic[T]):
    """Forgets its oldest entries once it has more than `count`, or more than `room` bytes in them."""

    def __init__(self, count: int, room: int) -> None:
        self._count, self._room = count, room
        self.clear()
        if hasattr(os, "register_at_fork"):  # another thread may hold the lock at that moment
            os.register_at_fork(after_in_child=self.clear)

    def clear(self) -> None:
        self._lock = threading.Lock()
        self._entries: dict[Hashable, tuple[T, int]] = {}

    def get(self, key: Hashable) -> T | None:
        entry = self._entries.get(key)
        return None if entry is None else entry[0]

    def take(self, key: Hashable) -> T | None:
        """Remove an entry, so that the caller has it alone."""
        with self._lock:
            entry = self._entries.pop(key, None)
        return None if entry is None else entry[0]

    def put(self, key: Hashable, value: T, size: int) -> None:
        if size > self._room:
            return
        with self._lock:
            entries = self._entries
            entries[key] = value, size
            while len(entries) > self._count or sum([size for _, size in entries.values()]) > self._room:
                del entries[next(iter(entries))]
