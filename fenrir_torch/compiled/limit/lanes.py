"""Which place in a dual carries the derivative by which variable.

Variables that never meet in one member of a batch share a place, as in Curtis, Powell and Reid (1974). So
a thousand subjects with two values each need duals of two derivatives, not of two thousand.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fenrir_torch.compiled.places import Spots
from fenrir_torch.support.arrays import Indices


class Lanes(NamedTuple):
    of: Indices  # each variable's
    held: Indices  # (members, lanes): the variable in each, or −1
    carried: int  # the first so many reach the ODE


def lanes_for(spots: Sequence[Spots], entries: Indices, variables: Indices, count: int) -> Lanes:
    """The flat vector's `entries` depend on the `variables`, pair by pair."""
    reaching: dict[int, list[int]] = {}
    for entry, variable in zip(entries.tolist(), variables.tolist(), strict=True):
        reaching.setdefault(entry, []).append(variable)

    def behind(*places: Indices) -> set[int]:
        return {v for entry in set(np.concatenate(places, None).tolist()) for v in reaching.get(entry, ())}

    carried = set[int]().union(*(behind(own.field, own.y0, own.doses) for own in spots))
    users: dict[int, list[int]] = {}
    for member, own in enumerate(spots if reaching else ()):
        for variable in behind(*own[1:]):  # all but κ
            users.setdefault(variable, []).append(member)
    lanes, taken, ends = np.zeros(count, np.int64), [0] * len(spots), [0]
    for group in (carried, users.keys() - carried):
        for variable in sorted(group):
            busy = (1 << ends[-1]) - 1
            for member in users[variable]:
                busy |= taken[member]
            lane = lanes[variable] = (~busy & (busy + 1)).bit_length() - 1
            for member in users[variable]:
                taken[member] |= 1 << lane
        ends.append(max(taken).bit_length())
    held = np.full((len(spots), ends[-1]), -1)
    for variable, members in users.items():
        held[members, lanes[variable]] = variable
    return Lanes(lanes, held, ends[1])
