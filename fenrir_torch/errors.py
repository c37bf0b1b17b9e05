"""The package's own exceptions and warnings."""

import inspect
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

_LIBRARIES = {"fenrir_torch", "contextlib", "lightning", "numpy", "pytorch_lightning", "torch"}


class FitError(RuntimeError):
    """No start gave a finite likelihood. The module is as it was before the fit."""


class StartError(ValueError):
    """At the current parameters the model is not finite at t0, has no steady state, or chatters."""


class UnsolvableError(Exception):
    """No affordable grid solves the ODE at these values."""


class SweepError(UnsolvableError):
    """The limit sweep did not get to the end. Its arguments are a message and the `Arrival`."""

    def __str__(self) -> str:
        return str(self.args[0])


class FallbackWarning(UserWarning):
    """Work that the compiled backend cannot do runs on the much slower torch backend."""


class AccuracyWarning(UserWarning):
    """The solver's numbers may be less accurate than they look."""


class DataWarning(UserWarning):
    """Something in the data is not used, or may not be what the model expects."""


def warned(owner: object) -> set[str]:
    """What `warn_once` has said about a model."""
    said: set[str] = vars(owner).setdefault("_warned", set())
    return said


def warn_once(owner: object, message: str, category: type[Warning]) -> None:
    if message not in warned(owner):
        warned(owner).add(message)
        warn(message, category)


@contextmanager
def ignoring(category: type[Warning] = Warning, module: str | None = None) -> Iterator[None]:
    """Silence some warnings. It takes back only its own filter, so threads may overlap."""
    own = "ignore", None, category, module and re.compile(module), 0
    filters: Any = warnings.filters
    filters.insert(0, own)
    try:
        yield
    finally:
        with suppress(ValueError):
            filters.remove(own)


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the line of the user's own code."""
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)
