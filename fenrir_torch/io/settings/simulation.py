"""Synthetic data. SciPy integrates the model, so that an error in our solver cannot hide in both."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from fenrir_torch.io.settings.model import build_prior
from fenrir_torch.io.settings.observations import Dataset
from fenrir_torch.io.settings.quantities import is_number

T0 = 0.0


def simulate(model: dict[str, Any], simulation: dict[str, Any], states: Sequence[str], seed: int) -> Dataset:
    """Noisy observations of `model` with the true values of `simulation`, started at time `T0`."""
    from scipy.integrate import solve_ivp

    t, observed = _times(**simulation["times"]), simulation["observed"]
    variance = simulation["noise_variance"]
    if not (is_number(variance) and 0 <= variance < np.inf):
        raise ValueError(f"simulation.noise_variance must be a number, 0 or more, got {variance!r}")
    if not (isinstance(observed, list) and observed and all(state in states for state in observed)):
        raise ValueError(f"simulation.observed must list some of {', '.join(states)}, got {observed!r}")
    truth = build_prior(model | simulation["parameters"])

    def field(time: float, y: np.ndarray) -> np.ndarray:
        return truth.vector_field(torch.tensor(time, dtype=torch.float64), torch.tensor(y)).numpy()

    with torch.no_grad():
        y0 = np.atleast_1d(truth.initial_value().detach().numpy())
        solution = solve_ivp(field, (T0, t[-1]), y0, method="DOP853", t_eval=t, rtol=1e-10, atol=1e-13)
    if not solution.success:
        raise ValueError(f"the model cannot be simulated with simulation.parameters: {solution.message}")
    names = tuple(state for state in states if state in observed)
    exact = solution.y[[states.index(state) for state in names]].T
    noise = np.random.default_rng(seed).normal(scale=np.sqrt(variance), size=exact.shape)
    return Dataset(t, exact + noise, names, names, "time", "simulated data")


def with_open_starts(model: dict[str, Any], simulation: dict[str, Any] | None) -> dict[str, Any]:
    """The model, with the simulation's values for the starts that data would give."""

    def filled(node: Any, truth: Any) -> Any:
        if isinstance(node, list) and isinstance(truth, list):
            return [filled(*pair) for pair in zip(node, truth, strict=False)] + node[len(truth) :]
        return (
            truth if isinstance(node, dict) and node.get("start", 0) is None and truth is not None else node
        )

    return {
        key: filled(node, (simulation or {}).get("parameters", {}).get(key)) for key, node in model.items()
    }


def _times(first: float, last: float, count: int) -> np.ndarray:
    if not (is_number(first) and is_number(last) and T0 <= first < last < np.inf):
        raise ValueError(f"simulation.times needs 0 <= first < last, got {first!r} and {last!r}")
    if not (isinstance(count, int) and 2 <= count <= 10**6):
        raise ValueError(f"simulation.times.count must be a whole number from 2 to 1000000, got {count!r}")
    return np.linspace(first, last, count)
