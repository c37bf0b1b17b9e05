"""Strategies are data: lists of stages."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Literal, get_args

from fenrir_torch.evaluation.variables import Role
from fenrir_torch.problem import Criterion
from fenrir_torch.support.checks import as_number, as_whole

Diffusion = Literal["exact", "scan", "wiener", "keep", "calibrate"]


@dataclass(frozen=True)
class Stage:
    """One run of an optimiser: Gauss–Newton on the limit sweep where the solver is exact, or else L-BFGS.

    Args:
        name: shown in progress and in the result.
        free: what it moves: "model" (parameters and initial values), "noise", "diffusion".
        objective: "fenrir"; or "tracking" or "dalton", which linearise at the data-conditioned mean.
        diffusion: where κ starts. "exact" takes the solver as exact, "scan" tries every useful size,
            "wiener" fits the data with no ODE, "calibrate" covers the solver's error, and "keep" goes on
            from the stage before. A number is a variance per step, relative to each state's size squared.
            "exact", "scan" and numbers override a κ that the user fixed.
        order: of the Wiener prior, if not the model's own; the grid then follows the data, not the solution.
        iterations: at most this many.
        tolerance: it stops when an iteration gains less.
        barrier: if positive, it moves in natural units and the logarithms of noise and κ, within a log
            barrier whose pull starts as this share of the objective's and fades in three rounds.
        free_slopes: the ODE conditions set y' and say nothing about y; for "tracking" at order 1.
        split: cuts each step of a grid that follows the data in so many.
    """

    name: str
    free: tuple[Role, ...] = ("model", "noise")
    objective: Criterion = "fenrir"
    diffusion: Diffusion | float = "keep"
    order: int | None = None
    iterations: int = 500
    tolerance: float = 1e-7
    barrier: float = 0.0
    free_slopes: bool = False
    split: int = 1

    def __post_init__(self) -> None:
        for name, values, kind in (
            ("free", self.free, Role),
            ("objective", [self.objective], Criterion),
            ("diffusion", [] if isinstance(self.diffusion, float) else [self.diffusion], Diffusion),
        ):
            if not set(values) <= set(get_args(kind)):
                raise ValueError(
                    f"a stage's {name} must be among {get_args(kind)}, got {getattr(self, name)!r}"
                )


@dataclass(frozen=True)
class Strategy:
    """How to search.

    Args:
        routes: each attempt takes the next route, a list of stages.
        final: the stage that takes the best attempt to convergence.
        chaotic: the stage that takes its place where the solution is too sensitive to be fitted.
        attempts: at most this many.
        from_given: so many begin at the model's values, and the rest at seeded random points; but a route
            of one stage begins at the model's values the first time.
        agree: so many attempts at the best optimum end the search. Fewer do if it explains the data; if
            not, at least one attempt is made beyond `from_given`.
        seconds: after this long the search goes on to its final stage.
        thin: the attempts may leave out some of very dense data.
        work: if given, a survey of cheap starts follows, until a better optimum is unlikely. Without
            `seconds`, this is its budget; see `fenrir_torch.problem.costs`.
        most: starts in all, the survey's included.
    """

    routes: tuple[tuple[Stage, ...], ...]
    final: Stage
    chaotic: Stage | None = None
    attempts: int = 1
    from_given: int = 1
    agree: int = 1
    seconds: float | None = None
    thin: bool = False
    work: float | None = None
    most: int | None = None


_EVERYTHING: tuple[Role, ...] = ("model", "noise", "diffusion")
_FOLLOW = Stage(
    "follow the data", ("model", "diffusion"), "tracking", "scan", 3, iterations=100, tolerance=1e-4
)
_LOOSELY = replace(_FOLLOW, name="follow the data loosely", order=1, free_slopes=True)
_CLOSELY = replace(_LOOSELY, name="follow the data closely", split=4)
_SOLVE = Stage("fit the ODE", diffusion="exact", iterations=200, tolerance=1e-5)
_POLISH = Stage("polish", diffusion="calibrate", iterations=100, tolerance=1e-9)
_TEMPERING = tuple(
    Stage(f"temper at 1e{power}", ("model",), diffusion=10.0**power, order=3, iterations=50, tolerance=1e-3)
    for power in range(0, -13, -1)
)
_DALTON = Stage("DALTON", _EVERYTHING, "dalton", "keep", tolerance=1e-9)


def paper_strategy(*stages: Sequence[Role]) -> Strategy:
    """The procedure of Tronarp, Bosch and Hennig: one start, and a barrier stage for each list of roles."""
    route = tuple(
        Stage(
            ", ".join(free),
            tuple(free),
            diffusion="keep" if index else "wiener",
            iterations=100,
            tolerance=1e-5,
            barrier=1e-3,
        )
        for index, free in enumerate(stages)
    )
    return Strategy((route,), final=Stage("polish", _EVERYTHING, iterations=30, tolerance=1e-10))


STRATEGIES = {
    "auto": Strategy(
        routes=(
            (_LOOSELY, _SOLVE),
            (_SOLVE,),
            (_FOLLOW, _SOLVE),
            (_SOLVE,),
            (_LOOSELY, _CLOSELY, _SOLVE),
            (replace(_FOLLOW, order=1), _SOLVE),
        ),
        final=_POLISH,
        # With much less diffusion the filter loses the data, and the objective is rugged again.
        chaotic=replace(_CLOSELY, free=("model", "noise"), diffusion=1e-5, tolerance=1e-9),
        attempts=30,
        from_given=3,
        agree=3,
        thin=True,
        work=60.0,
    ),
    "local": Strategy(((_SOLVE,),), _POLISH),
    "paper": paper_strategy(("noise", "diffusion"), _EVERYTHING),
    "tempering": Strategy(((*_TEMPERING, _SOLVE),), _POLISH),
    "dalton": Strategy(
        ((replace(_DALTON, free=("model", "diffusion"), diffusion="scan", tolerance=1e-4),),), _DALTON
    ),
}


def predecessor(strategy: Strategy) -> Strategy:
    """The same budget, with the routes that "auto" had in 0.1. A checkpoint made under those keeps them."""
    if strategy.routes != STRATEGIES["auto"].routes:
        return strategy
    return replace(
        strategy,
        routes=tuple(strategy.routes[k] for k in (0, 2, 4, 5, 1)),
        from_given=2,
        work=None,
        most=None,
    )


def as_plain(strategy: Strategy) -> dict[str, Any]:
    """For a checkpoint to know it by. What 0.1 lacked counts only if it is set."""
    return {key: x for key, x in asdict(strategy).items() if x is not None or key not in ("work", "most")}


def resolve(
    strategy: str | Strategy, max_starts: int | None = None, max_seconds: float | None = None
) -> Strategy:
    if not isinstance(strategy, Strategy):
        if not isinstance(strategy, str) or strategy not in STRATEGIES:
            raise ValueError(f"strategy must be one of {', '.join(map(repr, STRATEGIES))}, got {strategy!r}")
        strategy = STRATEGIES[strategy]
    if max_starts is not None:
        strategy = replace(strategy, attempts=as_whole(max_starts, "max_starts", 1))
        strategy = replace(strategy, most=strategy.attempts) if strategy.work else strategy
    if max_seconds is not None:
        if as_number(max_seconds, "max_seconds") <= 0:
            raise ValueError(f"max_seconds must be positive, got {max_seconds!r}")
        strategy = replace(strategy, seconds=float(max_seconds))
    return strategy


def for_straying(strategy: Strategy) -> Strategy:
    """For a model with process noise, whose own filter follows the data through chaos too."""
    ends = (strategy.final, *(route[-1] for route in strategy.routes))
    stages = (stage for route in strategy.routes for stage in route)
    if any(x.objective != "fenrir" or x.barrier or "diffusion" in x.free for x in ends) or any(
        x.objective == "fenrir" and x.order for x in stages
    ):
        raise ValueError("this strategy is for a plain ODE; with process noise, use 'auto' or 'local'")
    return replace(strategy, chaotic=None)
