"""When the covariance falls into one block for each state, and how large it may be when it does not."""

import torch
from torch import Tensor

from fenrir_torch.problem import Linearization, Observations, Readings

FEWEST_BLOCKS = 8  # states; with fewer the dense kernels are fast enough to spare compiling a second set
LARGEST_DENSE = 3000  # rows of a covariance; a gradient then takes some gigabytes

COUPLED_DATA = (
    "Only observations that each read one state keep it block-diagonal: use a fixed observation_matrix "
    "with one entry in each row, or None, independent Gaussian noise, and no observable"
)
COUPLED_FIELD = "Pass linearization='diagonal', whose cost is linear in the states"
IN_TORCH = (
    "The torch backend, which also draws samples and takes second derivatives, has no other form: use "
    "linearization='diagonal' on the compiled backend"
)


def has_blocks(linearization: Linearization, states: int, restarts: bool = False) -> bool:
    """Whether the ODE filter runs in blocks. Under "ek0" a restart couples the states."""
    return states >= FEWEST_BLOCKS and (
        linearization == "diagonal" or (linearization == "ek0" and not restarts)
    )


def require_room(states: int, order: int, remedy: str) -> None:
    if (size := states * (order + 1)) > LARGEST_DENSE:
        raise ValueError(
            f"{states} states at order {order} need a dense covariance of {size} rows at every step, "
            f"and the limit is {LARGEST_DENSE}. {remedy}; or use fewer states or a lower order."
        )


def reading_rows(matrix: Tensor | None, like: Tensor) -> Tensor | None:
    """The rows of `Readings` for the columns of the table `like`; None unless each reads a single state."""
    if matrix is None:
        states = torch.arange(like.shape[-1], dtype=like.dtype, device=like.device)
        return torch.stack([torch.ones_like(states), states], -1)
    if matrix.ndim > 2 or matrix.requires_grad or (matrix.count_nonzero(-1) > 1).any():
        return None
    return torch.stack([matrix.sum(-1), matrix.abs().argmax(-1)], -1).to(like.dtype)


def in_full(observations: Observations, states: int) -> Observations:
    """The same with a row of weights for each, if they are `Readings`."""
    if not isinstance(observations, Readings):
        return observations
    nodes, rows, values, variances = observations
    weights, places = rows.detach().split(1, -1)
    full = rows.new_zeros(len(nodes), states).scatter(-1, places.long(), weights)
    return Observations(nodes, full, values, variances)
