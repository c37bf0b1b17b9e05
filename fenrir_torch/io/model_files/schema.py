"""What a model file may say, as plain data."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from fenrir_torch.events import Input
from fenrir_torch.io.model_files.expressions import Expression
from fenrir_torch.parameters import Param

_FITTED_BY_NAME = ("diffusion", "noise_var")  # the fit gives estimates with these names another role


class Estimate(NamedTuple):
    start: float | None  # None is for the data to decide
    lower: float = -math.inf
    upper: float = math.inf

    def param(self, guess: float = 1.0) -> Param:
        start = guess if self.start is None else self.start
        if self.start is None and not self.lower < start < self.upper:
            margin = min(max(1.0, 1e-3 * abs(start)), (self.upper - self.lower) / 2)
            start = self.lower + margin if start <= self.lower else self.upper - margin
        return Param(start, self.lower, self.upper)


class Tabulated(NamedTuple):
    times: list[float]
    values: list[float]
    interpolation: Any

    def input(self) -> Input:
        return Input(self.times, self.values, interpolation=self.interpolation)


class Formulas(NamedTuple):
    """Results that are wanted together, with the quantities and definitions that they need, in order."""

    results: tuple[Expression, ...] = ()
    quantities: tuple[str, ...] = ()
    definitions: tuple[tuple[str, Expression], ...] = ()

    def __deepcopy__(self, _: Any) -> "Formulas":
        return self


_NONE = Formulas()


class Assignments(NamedTuple):
    names: tuple[str, ...]
    values: Formulas


class Reset(NamedTuple):
    when: Formulas | list[float]
    new: Assignments


@dataclass
class Schema:
    text: str
    name: str = ""
    t0: float | None = None
    states: list[str] = field(default_factory=list)
    quantities: dict[str, float | Estimate | Tabulated] = field(default_factory=dict)
    initial_names: dict[str, str] = field(default_factory=dict)  # for states that start at one quantity
    observed: list[str] = field(default_factory=list)
    observed_states: dict[str, str] = field(default_factory=dict)  # for those that are a state as it is
    doses: list[tuple[list[float], str]] = field(default_factory=list)  # times and state
    switches: list[float] = field(default_factory=list)
    slopes: Formulas = field(default_factory=Formulas)
    initial: Formulas = field(default_factory=Formulas)
    observables: Formulas = field(default_factory=Formulas)
    amounts: Formulas = field(default_factory=Formulas)
    # The defaults of the rest are the class's own, so that a schema from an earlier pickle has them too.
    # Each dose's shift in time, and its duration.
    timings: tuple[tuple[Formulas | None, Formulas | None], ...] = ()
    events: tuple[Reset, ...] = ()
    steady_state: tuple[Assignments, Assignments] | None = None  # of the parameters, and then of the states
    changes: tuple[bool, ...] = ()  # for each that is observed
    noises: tuple[str, ...] = ()
    deviations: Formulas = _NONE
    chosen: bool = False  # what is observed is not in the text
    unwieldy: bool = False  # see `System`
    process_noise: tuple[float | Estimate, ...] = ()  # for each state
    relative: tuple[bool, ...] = ()  # likewise: whether that is on its logarithm
    drifting: tuple[str, ...] = ()  # the parameters that are states too, and as quantities their starts
    derived: tuple[Assignments, ...] = ()  # the definitions that depend on parameters alone

    def constant_parts(self) -> list[Formulas]:
        """Those that may depend on parameters alone."""
        steady = [own.values for own in self.steady_state or ()]
        return [self.initial, self.amounts, *(x for pair in self.timings for x in pair if x), *steady]


def check_estimable(name: str) -> None:
    if name in _FITTED_BY_NAME:
        raise ValueError(f"a fit has its own estimate called {name}; choose another name, such as {name}_1")
