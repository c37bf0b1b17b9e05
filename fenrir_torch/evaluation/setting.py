"""What an `Objective` holds fixed: each run's grid, and which filter runs on it."""

from dataclasses import dataclass
from functools import cached_property

from fenrir_torch.problem import Criterion, Grid
from fenrir_torch.problem.costs import filter_work
from fenrir_torch.problem.grid import Spacing
from fenrir_torch.support.arrays import Floats


@dataclass(frozen=True, eq=False)
class Part:
    """One run's share of a setting."""

    spacing: Spacing
    grid: Grid
    order: int
    sizes: Floats | None  # of the states, to shape the fit's own κ; None is the prior's κ

    @cached_property
    def shape(self) -> Floats | None:
        """κ at level 1."""
        return None if self.sizes is None else self.sizes**2 / self.grid.unit ** (2 * self.order + 1)


@dataclass(frozen=True, eq=False)
class Setting:
    parts: tuple[Part, ...]
    order: int | None = None  # None is each prior's own
    criterion: Criterion = "fenrir"
    exact: bool = False  # κ is negligible, so that one filter does the work of Fenrir's two
    skip_start: bool = False  # leave out the observations at t0
    # With a tolerance it is the limit sweep, which chooses steps of its own, at most so many.
    tolerance: float | None = None
    most: int = 1_000_000

    @property
    def linear(self) -> bool:
        """Whether the filter follows the data; see `Run`."""
        return self.criterion != "fenrir"

    @property
    def steps(self) -> int:
        """Of the longest grid."""
        return max(len(part.grid.times) for part in self.parts) - 1

    @cached_property
    def work(self) -> float:
        """Of the filter's value and gradient, where the states' sizes are known."""
        return sum(
            filter_work(len(x.grid.times), 1 if x.sizes is None else len(x.sizes), x.order)
            for x in self.parts
        )

    @property
    def computed(self) -> Criterion:
        return "tracking" if self.exact else self.criterion
