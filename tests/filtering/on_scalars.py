"""The torch backend, for observations that are a list of scalars rather than a table."""

from dataclasses import replace

from fenrir_torch.filtering import TORCH
from fenrir_torch.problem import Observations

solve = TORCH.solve


def observed(problem, scalars):
    if scalars is None:
        return problem
    nodes, rows, values, variances = scalars
    table = Observations(nodes, values[..., None], variances[..., None], rows[..., None, :])
    return replace(problem, observations=table)


def negative_log_likelihood(problem, scalars, sweep="fenrir"):
    return TORCH.negative_log_likelihood(replace(observed(problem, scalars), sweep=sweep))


def posterior(problem, scalars, nodes):
    return TORCH.posterior(observed(problem, scalars), nodes)
