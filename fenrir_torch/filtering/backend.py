"""The torch backend's side of the `Backend` interface."""

import torch
from torch import Tensor

from fenrir_torch.filtering.backward import backward_process
from fenrir_torch.filtering.forward import Filtered, before_doses, filtered_solution
from fenrir_torch.filtering.gaussian import standard_deviation
from fenrir_torch.filtering.iterated import ode_filter
from fenrir_torch.filtering.measurements import (
    Measurement,
    Scalars,
    batch_of,
    by_node,
    prediction_error_decomposition,
    scalars,
)
from fenrir_torch.filtering.observables import along
from fenrir_torch.filtering.regression import backward_regression, centred
from fenrir_torch.filtering.smoother import forward_smoother, sample
from fenrir_torch.filtering.tracking import for_each_data_set, tracking_filter
from fenrir_torch.filtering.wiener import wiener_prior
from fenrir_torch.posterior import Posterior
from fenrir_torch.problem import Backend, NumericField, Problem, Solution
from fenrir_torch.problem.structure import IN_TORCH, require_room
from fenrir_torch.support.arrays import Field, Floats, Indices


def negative_log_likelihood(problem: Problem) -> Tensor:
    """The objective for each batch member; inf for one whose solution blows up."""
    observations = _scalars(problem)
    batch, states, prior = batch_of(problem, observations), problem.y0.shape[-1], wiener_prior(problem)
    count = (
        problem.y0.new_zeros(()) if observations is None else (~observations.values.isnan()).sum(-1).double()
    )
    if problem.sweep == "fenrir":
        filtered = ode_filter(problem, prior)
        process = backward_process(prior, filtered, states)
        regression = backward_regression(process, _measurements(problem, observations, filtered))
        innovations = [innovation for _, innovation in regression if innovation is not None]
    else:
        innovations, of_ode = tracking_filter(for_each_data_set(problem, batch), prior, observations)
        if problem.sweep == "joint":
            innovations, count = innovations + of_ode, count + states * len(of_ode)
    nll = prediction_error_decomposition(innovations, count).expand(batch)
    return torch.where(nll.isfinite(), nll, torch.inf)


def _measurements(
    problem: Problem, observations: Scalars | None, filtered: list[Filtered]
) -> dict[int, Measurement]:
    if observations is None:
        return {}
    linear = along(problem, observations, filtered_solution(filtered, problem.y0.shape[-1]))
    return centred(by_node(linear, filtered[0].state.mean.shape[-2]), filtered)


def posterior(problem: Problem, nodes: Indices) -> Posterior:
    """The states at `nodes`, given the ODE and the observations, if any. Samples carry no gradient."""
    observations = _scalars(problem)
    states, prior = problem.y0.shape[-1], wiener_prior(problem)
    shape = (*batch_of(problem, observations), len(nodes), states)
    filtered = ode_filter(problem, prior)
    process = backward_process(prior, filtered, states)
    measurements = _measurements(problem, observations, filtered)
    centre = filtered_solution(filtered, states)[..., nodes.tolist(), :]
    offset, variance = forward_smoother(process, measurements, nodes, states)

    def sampler(count: int, generator: torch.Generator | None) -> Tensor:
        return centre.detach() + sample(process, measurements, nodes, (count, *shape), generator)

    mean, std = centre + offset, standard_deviation(variance)
    return Posterior(mean.expand(shape).contiguous(), std.expand(shape).contiguous(), sampler)


@torch.no_grad()
def solve(problem: Problem) -> Solution:
    """The filter's mean given the ODE alone, and how well the diffusion matches its residuals."""
    observations = _scalars(problem)
    states, prior = problem.y0.shape[-1], wiener_prior(problem)
    filtered = ode_filter(problem, prior)
    misfits = [node.innovation.misfit() for node in filtered if node.innovation is not None]
    total = sum(misfits, problem.y0.new_zeros(problem.y0.shape[:-1]))
    misfit = total / prior.scale[..., 0, 0] ** 2 / max(1, states * len(misfits))
    mean = filtered_solution(filtered, states)
    predicted = torch.stack([node.predicted.mean[..., :states, 0] for node in filtered], -2)
    residuals = mean.new_empty(*mean.shape[:-2], 0)
    if observations is not None:
        nodes, rows, values, _ = along(problem, observations, mean)
        residuals = values - (rows * mean[..., nodes.tolist(), :]).sum(-1)
    parts = mean, before_doses(problem, mean) - predicted, misfit, residuals
    return Solution(*(part.numpy(force=True) for part in parts))


def on_arrays(field: Field, y0: Tensor) -> NumericField:
    @torch.no_grad()
    def numeric(t: float, y: Floats) -> Floats:
        return field(y0.new_tensor(t), y0.new_tensor(y).reshape(y0.shape)).numpy(force=True).ravel()

    return numeric


TORCH = Backend("torch", 16, 2**13, negative_log_likelihood, posterior, solve, on_arrays)


def _scalars(problem: Problem) -> Scalars | None:
    require_room(problem.y0.shape[-1], problem.order, IN_TORCH)
    return problem.observations and scalars(problem.observations)
