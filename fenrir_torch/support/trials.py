"""Values that stand in for a model's own while it is evaluated at a trial point.

They are seen only by the thread that tries them, so the model itself never changes.
"""

import threading
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any

from torch import Tensor

_values: ContextVar[Mapping[Hashable, Tensor] | None] = ContextVar("trial values", default=None)

# A bare `nn.Parameter` or attribute cannot be given a value for one thread, so threads take turns with those.
exclusive = threading.RLock()


def trial(key: Hashable) -> Tensor | None:
    """The key of a `Param` is its id; that of an automatic attribute is its module's id and its name."""
    values = _values.get()
    return None if values is None else values.get(key)


@contextmanager
def trying(values: Mapping[Hashable, Tensor]) -> Iterator[None]:
    token = _values.set(values)
    try:
        yield
    finally:
        _values.reset(token)


@contextmanager
def swapped(slots: Sequence[tuple[dict[str, Any], str]], values: Sequence[Any]) -> Iterator[None]:
    """Put the values in these entries of dicts, and afterwards what was there."""
    with exclusive if slots else nullcontext():
        before = [holder[key] for holder, key in slots]
        try:
            for (holder, key), value in zip(slots, values, strict=True):
                holder[key] = value
            yield
        finally:
            for (holder, key), value in zip(slots, before, strict=True):
                holder[key] = value
