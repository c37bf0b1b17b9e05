"""Compartment models of an outbreak. States are fractions, or counts if `population` is given."""

from typing import Any

import torch
from torch import Tensor

from fenrir_torch.models.arguments import Quantity, or_positive
from fenrir_torch.models.scales import within_population
from fenrir_torch.prior import PhysicsPrior
from fenrir_torch.quantities import is_estimated
from fenrir_torch.support.arrays import Floats
from fenrir_torch.support.checks import as_float64


def _outbreak(population: Any, *infected: Any) -> Tensor:
    """The state in which nobody has recovered, and whoever is not infected is susceptible."""
    total, *cases = torch.broadcast_tensors(
        *(torch.as_tensor(count, dtype=torch.float64) for count in (population, *infected))
    )
    return torch.stack([total - sum(cases), *cases, torch.zeros_like(total)], -1)


def _without_y0(options: dict[str, Any]) -> dict[str, Any]:
    if "y0" in options:
        raise TypeError("an epidemic takes no y0: it starts from population, I0 and, for SEIR, E0")
    return options


def _is_as_made(model: PhysicsPrior, kind: type[PhysicsPrior]) -> bool:
    """Neither a subclass nor an input has changed its equations."""
    return getattr(model.vector_field, "__func__", None) is kind.vector_field


class _Epidemic(PhysicsPrior):
    population: Any

    def _check_scale(self, name: str, values: Floats) -> None:
        if not is_estimated(self, "population"):
            within_population(self, float(torch.as_tensor(self.population).max()), name, values)


class SIR(_Epidemic):
    """S' = −β S I/N, I' = β S I/N − γ I, R' = γ I, from (N − I0, I0, 0) with N the `population`."""

    state_names = ("S", "I", "R")

    def __init__(
        self,
        *,
        beta: Quantity | None = None,
        gamma: Quantity | None = None,
        I0: Quantity | None = None,
        population: Quantity = 1.0,
        **options: Any,
    ) -> None:
        super().__init__(**_without_y0(options))
        self.beta, self.gamma = or_positive(beta, 1.0), or_positive(gamma, 0.1)
        self.I0 = or_positive(I0, 0.01)
        self.population = population

    def initial_value(self) -> Tensor:
        return _outbreak(self.population, self.I0)

    def derived_quantities(self) -> dict[str, Tensor]:
        return {"R0": self.beta / as_float64(self.gamma, "gamma")} if _is_as_made(self, SIR) else {}

    def vector_field(self, t: Tensor, y: Tensor) -> Tensor:
        susceptible, infected, _ = y.unbind(-1)
        infections = self.beta * susceptible * infected / self.population
        recoveries = self.gamma * infected
        return torch.stack([-infections, infections - recoveries, recoveries], -1)


class SEIR(_Epidemic):
    """The paper's SEIR model, from (N − E0 − I0, E0, I0, 0) with N the `population`.

    S' = −(β_E E + β_I I) S/N, E' = −S' − γ E, I' = γ E − λ I, R' = λ I, with `lam` for λ. By default
    only the exposed infect (β_I = 0), as in the paper; the textbook model has β_E = 0 instead.
    """

    state_names = ("S", "E", "I", "R")

    def __init__(
        self,
        *,
        beta_E: Quantity | None = None,
        beta_I: Quantity = 0.0,
        gamma: Quantity | None = None,
        lam: Quantity | None = None,
        E0: Quantity | None = None,
        I0: Quantity | None = None,
        population: Quantity = 1.0,
        **options: Any,
    ) -> None:
        super().__init__(**_without_y0(options))
        self.beta_E = or_positive(beta_E, 1.0)
        self.beta_I: Any = beta_I
        self.gamma, self.lam = or_positive(gamma, 0.1), or_positive(lam, 0.1)
        self.E0, self.I0 = or_positive(E0, 0.001), or_positive(I0, 0.001)
        self.population = population

    def initial_value(self) -> Tensor:
        return _outbreak(self.population, self.E0, self.I0)

    def derived_quantities(self) -> dict[str, Tensor]:
        if not _is_as_made(self, SEIR):
            return {}
        return {
            "R0": self.beta_E / as_float64(self.gamma, "gamma") + self.beta_I / as_float64(self.lam, "lam")
        }

    def vector_field(self, t: Tensor, y: Tensor) -> Tensor:
        susceptible, exposed, infected, _ = y.unbind(-1)
        infections = (self.beta_E * exposed + self.beta_I * infected) * susceptible / self.population
        diagnoses, recoveries = self.gamma * exposed, self.lam * infected
        return torch.stack([-infections, infections - diagnoses, diagnoses - recoveries, recoveries], -1)
