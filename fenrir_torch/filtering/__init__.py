"""The torch backend: Tronarp, Bosch and Hennig (2022) as batched tensor operations.

In the paper's order: `wiener` and `taylor` are the prior, `forward` the ODE filter, `backward` its
backward Markov process, `regression` the marginal likelihood and `smoother` the trajectory.

The notation is that of `fenrir_torch.problem`. Means are columns, (..., n, 1). The matrices C and H act
from the left, so they are the transposes of the paper's.
"""

from fenrir_torch.filtering.backend import TORCH

__all__ = ["TORCH"]
