"""`Runner`s kept from one call to the next, since fresh memory costs a page fault every few steps."""

from fenrir_torch.compiled.dense.runner import Runner, nodes_of
from fenrir_torch.compiled.tracing.program import Program
from fenrir_torch.problem import Grid, Objective
from fenrir_torch.support.arrays import Indices
from fenrir_torch.support.memo import Memo

# Each with its programs, so that the ids in its key stay theirs.
_idle: Memo[tuple[Runner, Program, Program | None]] = Memo(count=16, room=2**26)


class Lease:
    """A runner that nobody else has until it is released. Each of a call's threads is a `worker`."""

    def __init__(
        self,
        programs: tuple[Program, Program | None],
        order: int,
        grid: Grid,
        observed: Indices,
        objective: Objective,
        worker: int = 0,
    ) -> None:
        self._key = form_of(*programs), order, grid, observed.tobytes(), objective, worker
        self._entry = _idle.take(self._key) or (
            Runner(*programs, order, nodes_of(grid, observed), objective),
            *programs,
        )
        self.runner = self._entry[0]

    def release(self) -> None:
        _idle.put(self._key, self._entry, 8 * self.runner.doubles)


def form_of(field: Program, observable: Program | None) -> tuple[int, int]:
    """Equal for the programs that one runner can serve."""
    return id(field.field), id(observable and observable.field)
