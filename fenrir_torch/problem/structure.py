"""When the covariance falls into one block for each state, and how large it may be when it does not."""

from fenrir_torch.problem import Linearization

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
