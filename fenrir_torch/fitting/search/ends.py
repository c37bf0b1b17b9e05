"""Where the starts ended, and what that says about the optima that none has reached."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fenrir_torch.fitting.optimisers.coordinates import Coordinates
from fenrir_torch.fitting.search import noise
from fenrir_torch.fitting.search.stages import State
from fenrir_torch.problem.limit import Squares
from fenrir_torch.support.arrays import Floats, Mask

SETTLED = 0.05  # the chance of an unseen better optimum at which a search may stop
CONVINCING = 30  # values for each parameter, beyond which a wrong optimum would show as mismatch
_SAME_NLL = 0.1  # two ends are one optimum if their NLLs are this close,
_SAME_PLACE = 0.01  # or all their coordinates z
_SAME_CHAOTIC = 3.0  # nats: an attempt leaves y0 unsettled, on which a chaotic solution hinges
_COMPARED = 30  # optima, beyond which only the NLL tells them apart
# The odds of a better optimum before any start is counted: for each parameter, and the factors on that.
_ODDS, _RESIDUALS, _DETERMINED, _AMPLE = (
    0.1,
    {"noise": 1.0, "correlated": 1.5, "poor": 5.0, "spiky": 25.0},
    0.2,
    0.25,
)


@dataclass(frozen=True, eq=False)
class Attempt:
    """Where one start ended. Apart from `state` it is plain data, so that a search can be resumed."""

    x: Floats
    nll: float = math.inf
    chaotic: bool = False  # it ended with the strategy's stage for chaos
    residuals: noise.Quality = "poor"
    failure: str | None = None
    steps: int = 0  # of its longest grid
    state: State | None = None
    start: int = 0  # which one it is
    kind: str = ""  # of a survey's start
    independent: bool = True  # its start owed nothing to the earlier ends
    determined: bool = True  # the data hold every value to within a factor e
    work: float = 0.0

    def plain(self) -> dict[str, Any]:
        kept = {name: value for name, value in vars(self).items() if name not in ("state", "start")}
        return kept | {"x": self.x.tolist(), "nll": float(self.nll)}


def grouped(attempts: Sequence[Attempt], coordinates: Coordinates, model: Mask) -> list[list[Attempt]]:
    """Those that ended, by where, the best first."""
    groups: list[list[Attempt]] = []
    places = np.full((_COMPARED, int(model.sum())), np.inf)
    for attempt in sorted((own for own in attempts if own.failure is None), key=lambda own: own.nll):
        same = _SAME_CHAOTIC if attempt.chaotic else _SAME_NLL
        found = [
            k
            for k in range(len(groups))[-_COMPARED if attempt.chaotic else -1 :]
            if attempt.nll - groups[k][0].nll < same
        ]
        if len(groups) < _COMPARED and not found:
            places[len(groups)] = here = coordinates.unconstrained(attempt.x)[model]
            found = np.flatnonzero(
                np.abs(places[: len(groups)] - here).max(1, initial=0.0) < _SAME_PLACE
            ).tolist()
        if found:
            groups[found[0]].append(attempt)
        else:
            groups.append([attempt])
    return groups


@np.errstate(all="ignore")
def is_determined(found: Squares, x: Floats, coordinates: Coordinates, model: Mask) -> bool:
    information = found.information(coordinates.reach(x))[np.ix_(model, model)]
    return bool(np.isfinite(information).all() and np.linalg.eigvalsh(information).min(initial=2.0) > 1)


def unseen(best: Sequence[Attempt], parameters: int, values: int) -> float:
    """The chance that there is a better optimum than that at which these attempts ended.

    Of the starts that end at either of the two, let the share of the better be uniform. Then k of them all
    miss it with the chance 1/(k + 1), by which its odds fall. False optima mostly leave a pattern in the
    residuals or some value undetermined, so the odds start higher where the best one does.
    """
    if best[0].chaotic:
        return math.nan
    odds = _ODDS * parameters * _RESIDUALS[best[0].residuals] * (_DETERMINED if best[0].determined else 1.0)
    odds *= _AMPLE if values >= CONVINCING * parameters and best[0].residuals == "noise" else 1.0
    odds /= 1 + sum(attempt.independent for attempt in best)
    return odds / (1 + odds)
