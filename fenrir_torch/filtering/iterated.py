"""The ODE filter at the chosen linearisation, which for "ieks" is a fixed point (appendix A.3)."""

import torch
from torch import Tensor

from fenrir_torch.errors import AccuracyWarning, warn
from fenrir_torch.filtering.backward import backward_process, smoothing_offsets
from fenrir_torch.filtering.forward import (
    Filtered,
    before_doses,
    filtered_solution,
    forward_filter,
    initialise,
)
from fenrir_torch.filtering.wiener import WienerPrior
from fenrir_torch.problem import Problem

MAX_ITERATIONS = 40

_TOLERANCE = 1e-11  # of each state's magnitude
_NOISE = 1e-7  # a change below this that no longer shrinks is taken for rounding


def ode_filter(problem: Problem, prior: WienerPrior) -> list[Filtered]:
    """One pass of the filter; for "ieks", Gauss–Newton passes from it until the smoothing mean stays put.

    Autograd follows every pass, so derivatives of all orders converge along with the values.
    """
    start = initialise(problem)
    filtered = forward_filter(problem, prior, start)
    if problem.linearization != "ieks":
        return filtered
    points = smoothed_solution(problem, prior, filtered)
    change = points.new_full(points.shape[:-2], torch.inf)
    done = torch.zeros_like(change, dtype=torch.bool)
    for _ in range(MAX_ITERATIONS):
        filtered = forward_filter(problem, prior, start, points)
        previous, points = points, smoothed_solution(problem, prior, filtered)
        before, change = change, _change(previous.detach(), points.detach())
        done = done | change.isnan() | (change < _TOLERANCE) | ((change < _NOISE) & (change >= before))
        if done.all():
            return filtered
    if (change > _NOISE).any():
        warn(
            f"linearization='ieks' did not converge in {MAX_ITERATIONS} iterations: the last one changed the "
            f"solution by {change.nan_to_num(0.0).max().item():.1g} of its size. Choose a shorter step.",
            AccuracyWarning,
        )
    return filtered


def smoothed_solution(problem: Problem, prior: WienerPrior, filtered: list[Filtered]) -> Tensor:
    """E₀ ξ at every node, given the ODE alone and before any dose: (..., N + 1, d)."""
    states = problem.y0.shape[-1]
    offsets = smoothing_offsets(backward_process(prior, filtered, states))
    return before_doses(problem, filtered_solution(filtered, states) + offsets[..., :states, 0])


def _change(old: Tensor, new: Tensor) -> Tensor:
    """The largest change of a state against its magnitude; NaN if the solution blew up."""
    size = new.abs().amax(-2)
    # A state that should be 0 may hold nothing but the others' rounding, which never settles.
    floor = _NOISE * size.amax(-1, keepdim=True) + torch.finfo(size.dtype).tiny
    return ((new - old).abs().amax(-2) / size.maximum(floor)).amax(-1)
