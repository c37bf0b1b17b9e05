"""What every runner does before a kernel sees its arrays."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fenrir_torch.compiled.layout import Routine, padded
from fenrir_torch.compiled.tracing.native import machine_code
from fenrir_torch.compiled.tracing.tape import Tape
from fenrir_torch.problem import Grid
from fenrir_torch.support.arrays import Indices

_NONE = np.empty(0, np.uint32)
_NO_TAPE = Tape(np.empty((0, 4), np.uint32), _NONE, np.empty(0), _NONE)


def check_sizes(grid: Grid, observed: Indices, facts: Mapping[str, Any]) -> None:
    """Raise unless the grid holds together, has the observations' sorted nodes, and these facts hold too."""
    count, restarts = len(grid.times), grid.restarts.tolist()
    facts = {
        "the grid's arrays": all(
            x.shape == (count,) for x in (grid.times, grid.enforced, grid.weights, grid.nudges)
        ),
        "the restarts": restarts[:1] == [0] and restarts == sorted(set(restarts)) and restarts[-1] < count,
        "the observations' nodes": not observed.size or (observed[0] >= 0 and observed[-1] < count),
        **facts,
    }
    if wrong := [name for name, holds in facts.items() if not holds]:
        raise ValueError(f"the kernels were not run, since these do not suit the problem: {', '.join(wrong)}")


def routine_of(tape: Tape | None, forward: bool = False, backward: bool = False) -> Routine:
    """With machine code for the ways that it will run at every step."""
    count = len((tape := tape or _NO_TAPE).registers)
    registers = np.zeros(padded(count))
    registers[:count] = tape.registers
    return Routine(
        tape,
        registers,
        np.zeros(count),
        machine_code(tape if forward else _NO_TAPE),
        machine_code(tape if backward else _NO_TAPE, True),
    )
