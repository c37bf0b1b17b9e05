"""Noise families. Each has a `Density` on some scale; the filters take only a fixed Gaussian as it is."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from fenrir_torch.densities import (
    BellCurve,
    Density,
    PoissonCounts,
    SpreadCounts,
    Student,
    TwoSidedExponential,
)
from fenrir_torch.quantities import Quantities
from fenrir_torch.support.checks import brief

FAMILIES: dict[str, "Family"] = {}  # by the name that `noise=` takes


class Family(ABC):
    """Noise under which `scaled(u)` has its `density` around `scaled` of the model's value.

    Defining a subclass makes its `name` known. Its methods work entry by entry, in torch operations.
    """

    name: ClassVar[str]
    title: ClassVar[str]  # in messages
    scale: ClassVar[str] = ""  # what `scaled` gives, for an axis
    domain: ClassVar[str] = "finite"  # a word for the values that it admits
    inside: ClassVar[float] = 1.0  # one of them
    density: ClassVar[Density] = BellCurve()
    # The density's parameter is a + b h², and these name the likelihood's attributes that give a and b.
    constant: ClassVar[str | None] = "noise_var"
    relative: ClassVar[str | None] = None
    by_formula: ClassVar[bool] = False  # a is the square of a model's own formula, so `noise=` cannot name it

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


class Proportional(Normal):
    name, title, constant, relative = "proportional", "proportional", None, "noise_var"


class Combined(Normal):
    name, title, relative = "combined", "combined", "proportional_var"


class Laplace(Normal):
    name, title, density = "laplace", "Laplace", TwoSidedExponential()


class StudentT(Normal):
    name, title, density = "student_t", "Student's t", Student()


class Poisson(Normal):
    name, title, domain = "poisson", "Poisson", "whole, non-negative"
    constant: ClassVar[str | None] = None
    density: ClassVar[Density] = PoissonCounts()

    def admits(self, u: Tensor) -> Tensor:
        return (u >= 0) & (u == u.round())


class NegativeBinomial(Poisson):
    name, title, constant, density = "negative_binomial", "negative binomial", "dispersion", SpreadCounts()


class Formula(Normal):
    """Stands for a `NoiseModel`, or for a model file's formula."""

    name, title, constant, by_formula = "formula", "Gaussian", None, True


class LaplaceFormula(Laplace):
    name, constant, by_formula = "formula of laplace", None, True


class LogFormula(LogNormal):
    name, constant, by_formula = "formula of lognormal", None, True


class LogLaplaceFormula(LogFormula):
    name, title, density = "formula of log-laplace", "log-Laplace", TwoSidedExponential()


def nameable() -> list[str]:
    return [name for name, family in FAMILIES.items() if not family.by_formula]


class NoiseModel(Quantities):
    """Gaussian noise whose standard deviation is a formula. Its `Param`s are estimated.

    Subclass it and define `deviation`, or pass that as a function.
    """

    def __init__(self, deviation: Callable[[Tensor, Tensor, Tensor], Tensor] | None = None) -> None:
        super().__init__()
        if deviation is None and type(self).deviation is NoiseModel.deviation:
            raise TypeError("NoiseModel needs deviation=, or a subclass that defines deviation")
        self.function = deviation

    def deviation(self, t: Tensor, y: Tensor, h: Tensor) -> Tensor:
        """At a time and state. It broadcasts against `h`, the noise-free values of all the columns."""
        assert self.function is not None
        return self.function(t, y, h)


def checked_noise(value: Any) -> Any:
    """What `noise=` was given, as it is kept."""
    several = isinstance(value, list | tuple)
    known = nameable()
    if not all(
        isinstance(x, NoiseModel) or (isinstance(x, str) and x in known)
        for x in (value if several else [value])
    ):
        raise ValueError(
            f"noise must be {' or '.join(map(repr, known))}, a NoiseModel, or a list of them, got "
            f"{brief(value)}; its variance is noise_var"
        )
    return tuple(value) if several else value


class Noise:
    """The families of a table's columns, which are the last axis. One name stands for all of them."""

    def __init__(self, given: Any) -> None:
        def name(noise: Any) -> str:
            return noise if isinstance(noise, str) else Formula.name

        self._names = [*map(name, given)] if isinstance(given, list | tuple) else name(given)
        self.families = [
            FAMILIES[x]
            for x in ([self._names] if isinstance(self._names, str) else dict.fromkeys(self._names))
        ]
        self._others = [family for family in self.families if not isinstance(family, Normal)]
        self.plain = not self._others  # on the data's own scale
        # Whether the filters take it: on its scale it is Gaussian, with the variance noise_var.
        self.fixed = all(
            type(x.density) is BellCurve and x.constant and not x.relative for x in self.families
        )

    def needs(self, attribute: str) -> bool:
        return any(attribute in (family.constant, family.relative) for family in self.families)

    def names(self, columns: int) -> Sequence[str]:
        names = (self._names,) * columns if isinstance(self._names, str) else self._names
        if len(names) != columns:
            raise ValueError(f"noise lists {len(names)} distributions, but {columns} columns are observed")
        return names

    def _each(self, u: Tensor, families: Sequence[Family] = ()) -> Iterator[tuple[Family, Tensor]]:
        """These families, or else each that has a scale of its own, with their columns."""
        names = self.names(u.shape[-1])
        for family in families or self._others:
            yield family, torch.tensor([name == family.name for name in names], device=u.device)

    def check(self, table: Tensor) -> None:
        for family, columns in self._each(table, [x for x in self.families if x.domain != Normal.domain]):
            if len(bad := (columns & ~family.admits(table) & ~table.isnan()).nonzero()):
                raise ValueError(
                    f"{family.title} noise needs {family.domain} data, but u{bad[0].tolist()} is "
                    f"{brief(table[tuple(bad[0])])}; make it NaN if it is missing, "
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
