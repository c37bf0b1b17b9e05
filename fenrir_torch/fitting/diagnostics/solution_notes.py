"""What the fitted solution does between the observations that puts the estimates in doubt."""

from functools import cache

import numpy as np

from fenrir_torch.errors import AccuracyWarning, UnsolvableError, warn
from fenrir_torch.evaluation.run import Run
from fenrir_torch.fitting.search import grids
from fenrir_torch.fitting.search.stages import State
from fenrir_torch.problem import Grid
from fenrir_torch.problem.grid import locate
from fenrir_torch.problem.system import System
from fenrir_torch.stepping.doubts import beyond_edge
from fenrir_torch.stepping.thresholds import first_jump
from fenrir_torch.support.arrays import Floats

_UNSEEN = 3.0  # times as far as the observation times show that a state travels


def solution_notes(state: State) -> list[str]:
    if (
        state.follows_data or state.objective.target.strays
    ):  # the ODE's own solution is then not what was fitted
        return []
    notes = []
    objective = state.objective
    expected = any(
        run.swept or not all(x.density.smooth for x in run.noise.families) for run in objective.target.runs
    )
    if state.kinked and any(run.moving for run in objective.target.runs) and not expected:
        notes.append(
            "An estimated time lies at that of an observation, where the likelihood has a corner. "
            "Its standard error is only a rough guide; use a profile."
        )
    elif state.in_limit and not expected:
        notes.append(
            "No affordable grid let the filter confirm this optimum, so the fit ended in the limit "
            "of an exact solver. Errors, profiles and bands use that too; likelihood(t, u) and "
            "posterior may be off."
        )
    if state.in_limit:
        try:
            objective = grids.for_solving(objective.target, state.x, own=True)
        except UnsolvableError:
            return notes
    with objective.at(state.x):
        runs = [(run, run.system(), part.grid) for run, part in objective.each()]
        solved = cache(
            lambda k: (
                objective.target.term(k, state.x, objective.setting).solve(state.x, objective.setting).mean
            )
        )
        texts = (
            beyond_edge(system, grid.times, solved(k))
            for k, (_, system, grid) in enumerate(runs)
            if system.terms and system.terms.continued
        )
        if (text := next(filter(None, texts), None)) is not None:
            notes.append(text)
            warn(text, AccuracyWarning)
        jumps = (
            first_jump(system, grid, solved(k))
            for k, (_, system, grid) in enumerate(runs)
            if system.thresholds and not (system.jumps or system.resets)
        )
        if (when := next((t for t in jumps if t is not None), None)) is not None:
            notes.append(
                f"The field jumps where the state crosses a threshold, near t={when:.4g}. The gradient "
                "misses how that time moves, so the estimates and their errors are unreliable; switch by a "
                "steep sigmoid."
            )
            warn(notes[-1], AccuracyWarning)
        if all(_is_undersampled(*run, solved(k)) for k, run in enumerate(runs)):
            notes.append(
                "The solution oscillates faster than the data are sampled, so a slower one may fit as well "
                "(aliasing). Check the units of time, and bound the rates."
            )
    return notes


def _is_undersampled(run: Run, system: System, grid: Grid, states: Floats) -> bool:
    """Whether the observed states, with no doses, turn round more often than they are observed."""
    seen = list(run.direct_columns(system.y0.shape[-1]))
    if not seen or len(grid.restarts) > 1 or len(run.knots) < 4:
        return False
    path = states[..., seen]
    moves, sampled = np.diff(path, axis=-2), np.diff(path[..., locate(grid, run.knots), :], axis=-2)
    turns = (moves[..., 1:, :] * moves[..., :-1, :] < 0).sum(-2)
    return bool(
        ((turns >= len(run.knots)) & (np.abs(moves).sum(-2) > _UNSEEN * np.abs(sampled).sum(-2))).all()
    )
