"""What an SBML model says, as plain data."""

from dataclasses import dataclass, field
from typing import NamedTuple

from fenrir_torch.io.model_files.expressions import Expression

RATE = "rate of "  # begins the name of a symbol's derivative


def internal(identifier: str) -> str:
    """The name of an id in formulas. A model file has a use of its own for a few."""
    return identifier + "_" * (identifier in ("t", "diffusion", "noise_var") or identifier.endswith("_param"))


class Species(NamedTuple):
    compartment: str
    is_amount: bool  # in formulas; or else it is a concentration
    given_as_amount: bool
    reacts: bool  # it is neither constant nor on the boundary
    factor: str | None  # from the extent of reactions to its substance


class Trigger(NamedTuple):
    """An event."""

    name: str
    condition: Expression
    initially: bool  # the condition counts as true just before the start
    persistent: bool
    early_values: bool  # its values are those from when it was triggered
    assignments: dict[str, Expression]


@dataclass
class Network:
    source: str
    name: str = ""
    values: dict[str, float | None] = field(default_factory=dict)  # of every symbol but the reactions
    species: dict[str, Species] = field(default_factory=dict)
    points: set[str] = field(default_factory=set)  # compartments of no dimension or size
    initial: dict[str, Expression] = field(default_factory=dict)
    assigned: dict[str, Expression] = field(default_factory=dict)
    rates: dict[str, Expression] = field(default_factory=dict)
    laws: dict[str, Expression] = field(default_factory=dict)
    flows: dict[str, list[tuple[str, Expression]]] = field(default_factory=dict)  # a species' signed terms
    events: list[Trigger] = field(default_factory=list)
