"""One forward filter on the ODE and the data together, so that its linearisation follows the data."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from fenrir_torch.filtering.forward import initialise, predict, restart, update
from fenrir_torch.filtering.gaussian import (
    Factored,
    Innovation,
    condition_exactly,
    identity_like,
    side_by_side,
)
from fenrir_torch.filtering.measurements import Measurement, Scalars, by_node
from fenrir_torch.filtering.observables import at_node, linearised
from fenrir_torch.filtering.wiener import WienerPrior
from fenrir_torch.problem import Problem
from fenrir_torch.support.arrays import Field


def tracking_filter(
    problem: Problem, prior: WienerPrior, observations: Scalars | None
) -> tuple[list[Innovation], list[Innovation]]:
    """The innovations of the data, and those of the ODE. Each data set has a linearisation of its own."""
    state, d, of_data, of_ode = initialise(problem), problem.y0.shape[-1], [], []
    for node in range(len(problem.grid.times)):
        if node:
            noise_root = prior.scale * prior.noise_root(node - 1)
            state, _ = predict(restart(problem, node - 1, state), prior.transitions[node - 1], noise_root, d)
            state, innovation, _ = update(problem, node, state)
            of_ode += [innovation] if innovation is not None else []
        if observations is not None and (own := at_node(observations, node)).nodes.size:
            own = linearised(problem, own, {node: state.mean[..., :d, 0]})
            state, innovation = observe(state, by_node(own, state.mean.shape[-2])[node])
            of_data.append(innovation)
    return of_data, of_ode


def observe(state: Factored, measurement: Measurement) -> tuple[Factored, Innovation]:
    """Condition on the data at one node, as an exact measurement of x and the noise together."""
    rows, values, noise_root = measurement
    size, count = rows.shape[-1], rows.shape[-2]
    root = side_by_side(pad(state.root, (0, 0, 0, count)), pad(noise_root, (0, 0, size, 0)))
    joint = Factored(pad(state.mean, (0, 0, 0, count)), root)
    both = side_by_side(rows, identity_like(noise_root))
    joint, innovation, _ = condition_exactly(joint, both, values - rows @ state.mean)
    return Factored(joint.mean[..., :size, :], joint.root[..., :size, :]), innovation


def for_each_data_set(problem: Problem, batch: torch.Size) -> Problem:
    """The problem on the whole `batch`, with a field that still sees only the shape of y0."""
    shape, whole = problem.y0.shape, (*batch, problem.y0.shape[-1])
    if shape == whole:
        return problem
    aligned = (1,) * (len(whole) - len(shape)) + shape
    added = [axis for axis, size in enumerate(aligned) if size == 1 and axis < len(batch)]
    front = list(range(len(added)))

    def looped(function: Field) -> Field:
        def for_all(t: Tensor, y: Tensor) -> Tensor:
            moved = y.movedim(added, front)
            results = torch.stack([function(t, one) for one in moved.reshape(-1, *shape)])
            return results.reshape(*moved.shape[:-1], -1).movedim(front, added)

        return for_all

    observable = problem.observable and looped(problem.observable)
    return replace(problem, field=looped(problem.field), observable=observable, y0=problem.y0.expand(whole))
