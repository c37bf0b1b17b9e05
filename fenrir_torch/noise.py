"""Noise families. Each is Gaussian on some scale, and the rest of the package knows only that scale."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from fenrir_torch.support.checks import brief

FAMILIES: dict[str, "Family"] = {}  # by the name that `noise=` takes


class Family(ABC):
    """Noise under which `scaled(u)` is Gaussian around `scaled` of the model's value.

    Defining a subclass makes its `name` known. Its methods work entry by entry, in torch operations.
    """

    name: ClassVar[str]
    title: ClassVar[str]  # in messages
    scale: ClassVar[str] = ""  # what `scaled` gives, for an axis
    domain: ClassVar[str] = "finite"  # a word for the values that it admits
    inside: ClassVar[float] = 1.0  # one of them

    def __init_subclass__(cls) -> None:
        FAMILIES[cls.name] = cls()

    @abstractmethod
    def admits(self, u: Tensor) -> Tensor: ...

    @abstractmethod
    def scaled(self, u: Tensor) -> Tensor:
        """An increasing function."""

    @abstractmethod
    def natural(self, z: Tensor) -> Tensor:
        """The inverse of `scaled`."""

    @abstractmethod
    def slope(self, u: Tensor) -> Tensor:
        """The derivative of `scaled`."""


class Normal(Family):
    name, title = "gaussian", "Gaussian"

    def admits(self, u: Tensor) -> Tensor:
        return u.isfinite()

    def scaled(self, u: Tensor) -> Tensor:
        return u

    def natural(self, z: Tensor) -> Tensor:
        return z

    def slope(self, u: Tensor) -> Tensor:
        return torch.ones_like(u)


class LogNormal(Family):
    name, title, scale, domain = "lognormal", "log-normal", "logarithms", "positive"

    def admits(self, u: Tensor) -> Tensor:
        return u > 0

    def scaled(self, u: Tensor) -> Tensor:
        return u.log()

    def natural(self, z: Tensor) -> Tensor:
        return z.exp()

    def slope(self, u: Tensor) -> Tensor:
        return 1 / u


def checked_noise(value: Any) -> str | tuple[str, ...]:
    """What `noise=` was given, as it is kept."""
    names = tuple(value) if isinstance(value, list | tuple) else (value,)
    if not all(isinstance(name, str) and name in FAMILIES for name in names):
        raise ValueError(
            f"noise must be {' or '.join(map(repr, FAMILIES))}, or a list of them, got {brief(value)}; "
            "its variance is noise_var"
        )
    return value if isinstance(value, str) else names


class Noise:
    """The families of a table's columns, which are the last axis. One name stands for all of them."""

    def __init__(self, names: str | Sequence[str]) -> None:
        self._names = names
        distinct = [names] if isinstance(names, str) else dict.fromkeys(names)
        self._others = [FAMILIES[name] for name in distinct if name != Normal.name]
        self.plain = not self._others  # Gaussian as it stands

    def names(self, columns: int) -> Sequence[str]:
        names = (self._names,) * columns if isinstance(self._names, str) else self._names
        if len(names) != columns:
            raise ValueError(f"noise lists {len(names)} distributions, but {columns} columns are observed")
        return names

    def _each(self, u: Tensor) -> Iterator[tuple[Family, Tensor]]:
        """Each family that has a scale of its own, and its columns."""
        names = self.names(u.shape[-1])
        for family in self._others:
            yield family, torch.tensor([name == family.name for name in names], device=u.device)

    def check(self, table: Tensor) -> None:
        for family, columns in self._each(table):
            if len(bad := (columns & ~family.admits(table) & ~table.isnan()).nonzero()):
                raise ValueError(
                    f"{family.title} noise needs {family.domain} data, but u{bad[0].tolist()} is "
                    f"{brief(table[tuple(bad[0])])}; make it NaN if it is missing or below detection, "
                    "or use Gaussian noise for that column"
                )

    def refused(self, u: Tensor) -> Tensor:
        """Where a value has no place on its family's scale."""
        outside = torch.zeros_like(u, dtype=torch.bool)
        for family, columns in self._each(u):
            outside = outside | (columns & ~family.admits(u))
        return outside

    def scaled(self, u: Tensor, refused: float = math.nan) -> Tensor:
        for family, columns in self._each(u):
            fine = family.admits(u)
            u = torch.where(
                columns, torch.where(fine, family.scaled(torch.where(fine, u, family.inside)), refused), u
            )
        return u

    def natural(self, z: Tensor) -> Tensor:
        for family, columns in self._each(z):
            z = torch.where(columns, family.natural(z), z)
        return z

    def slopes(self, table: Tensor) -> Tensor:
        """1 where a value is missing."""
        slopes = torch.ones_like(table)
        for family, columns in self._each(table):
            fine = columns & family.admits(table)
            slopes = torch.where(fine, family.slope(torch.where(fine, table, family.inside)), slopes)
        return slopes
