"""Regression on the data under the backward process: a Kalman filter in reversed time (appendix B.1)."""

from collections.abc import Iterator

import torch

from fenrir_torch.filtering.backward import Transition
from fenrir_torch.filtering.forward import Filtered
from fenrir_torch.filtering.gaussian import Gaussian, Innovation, condition, outer, sandwich
from fenrir_torch.filtering.measurements import Measurement


def centred(measurements: dict[int, Measurement], filtered: list[Filtered]) -> dict[int, Measurement]:
    """The same data as measurements of δ, the variable of the backward process."""
    return {
        node: Measurement(rows, values - rows @ filtered[node].state.mean, noise_root)
        for node, (rows, values, noise_root) in measurements.items()
    }


def backward_predict(state: Gaussian, transition: Transition) -> Gaussian:
    """μ̆⁺ = G μ̆ + ζ, Σ̆⁺ = G Σ̆ Gᵀ + κ P."""
    gain, offset, noise_root = transition
    return Gaussian(gain @ state.mean + offset, sandwich(gain, state.covariance) + outer(noise_root))


def backward_update(state: Gaussian, measurement: Measurement) -> tuple[Gaussian, Innovation]:
    """Condition on the data at one node."""
    rows, values, noise_root = measurement
    return condition(state, rows, values - rows @ state.mean, noise_root)


def backward_regression(
    process: list[Transition], measurements: dict[int, Measurement]
) -> Iterator[tuple[Gaussian, Innovation | None]]:
    """From the last node to the first: δ given the data from there on, and that node's innovation."""
    state = Gaussian(torch.zeros_like(process[-1].offset), torch.zeros_like(process[-1].gain))
    for node in reversed(range(len(process))):
        state, innovation = backward_predict(state, process[node]), None
        if node in measurements:
            state, innovation = backward_update(state, measurements[node])
        yield state, innovation
