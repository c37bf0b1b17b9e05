"""The constructor arguments that the ready-made models share."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from fenrir_torch.parameters import Param

Quantity = float | Tensor | Param
InitialValue = Sequence[Quantity] | Tensor | Param


def or_positive(given: Quantity | None, start: float) -> Any:
    """What the caller gave, or else a positive parameter to be estimated from `start`."""
    return Param(start, lower=0) if given is None else given
