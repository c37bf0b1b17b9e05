"""How the time of a value and gradient grows: with batches, steps, states, parameters and inputs."""

import argparse
import re
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from benchmarks import gradient
from benchmarks.gradient import Timing, call_of, measure, milliseconds
from benchmarks.report import hardware, markdown_table
from fenrir_torch import FenrirLikelihood, Input, Objective, Param, PhysicsPrior, fit, models

_RATES = {"alpha": 2.2, "beta": 1.1, "gamma": 4.4, "delta": 1.1}
_TIMES = np.linspace(0, 2, 21)


def _data(*shape: int) -> np.ndarray:
    return np.random.default_rng(0).uniform(2, 5, shape)


def _predators(backend: str, factors: Any = 1.0, step: float = 0.005) -> FenrirLikelihood:
    rates: dict[str, Any] = {name: Param(rate * factors, lower=0) for name, rate in _RATES.items()}
    prior = models.LotkaVolterra(**rates, y0=Param([5.0, 3.0]), step=step, diffusion=Param(1.0, lower=0))
    return FenrirLikelihood(prior, noise_var=Param(0.01, lower=0), backend=backend)


def _on_threads(count: int, call: Callable[[], float], repeats: int) -> Timing:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        return measure(call, repeats)
    finally:
        torch.set_num_threads(before)


def batches() -> str:
    """A loop's time is that of one call on one thread, times the size of the batch."""
    rows = []
    for backend, size, repeats in (("compiled", 64, 9), ("torch", 256, 1)):
        single = _on_threads(1, call_of(_predators(backend), _TIMES, _data(21, 2)), max(repeats, 5))
        for kind, call in (
            ("data sets", call_of(_predators(backend), _TIMES, _data(size, 21, 2))),
            (
                "parameter sets",
                call_of(_predators(backend, np.linspace(0.9, 1.1, size)), _TIMES, _data(21, 2)),
            ),
        ):
            seconds = _on_threads(2, call, repeats).seconds
            times = (f"{1e3 * x:.0f}" for x in (size * single.seconds, seconds))
            rows.append([f"{size} {kind}, {backend}", *times, f"{size * single.seconds / seconds:.1f}×"])
    return markdown_table(["Batch", "A loop on one core (ms)", "One call on two (ms)", "Ratio"], rows)


def _long(steps: int) -> tuple[float, float]:
    """Seconds, and this process's peak memory in MB, which only Linux tells apart from its parent's."""
    call = call_of(_predators("compiled", step=0.005), _TIMES * steps / 400, _data(21, 2))
    seconds, status = measure(call, 3).seconds, Path("/proc/self/status")
    peak = re.search(r"VmHWM:\s*(\d+)", status.read_text("utf-8") if status.exists() else "")
    return seconds, int(peak[1]) * 1024 / 1e6 if peak else np.nan


def steps() -> str:
    rows = []
    for count in (10**4, 10**5, 10**6):
        with ProcessPoolExecutor(1, get_context("spawn")) as process:
            seconds, memory = process.submit(_long, count).result()
        rows.append([f"{count:,}", f"{1e3 * seconds:.0f}", f"{1e6 * seconds / count:.2f}", f"{memory:.0f}"])
    return markdown_table(["Steps", "ms", "µs a step", "The process's peak memory (MB)"], rows)


def lorenz96(y: Any, forcing: Any, roll: Callable[..., Any]) -> Any:
    return (roll(y, -1, -1) - roll(y, 2, -1)) * roll(y, 1, -1) - y + forcing


def _case(d: int, steps: int, parameters: Any) -> dict[str, Any]:
    """Order 3, with every state observed at six times."""
    settings = {"t0": 0.0, "order": 3, "step": 0.5 / steps, "noise_var": 1.0, "t": np.linspace(0, 0.5, 6)}
    return {**settings, "y0": _data(d), "u": _data(6, d), "parameters": dict(enumerate(parameters))}


def _ours(
    case: dict[str, Any], field: Any, linearization: Any = "ek1", gradient: bool = True
) -> Callable[[], float]:
    options = {key: case[key] for key in ("t0", "order", "step")}
    prior = PhysicsPrior(
        field, Param(case["y0"]), **options, diffusion=Param(1.0, lower=0), linearization=linearization
    )
    likelihood = FenrirLikelihood(prior, noise_var=Param(case["noise_var"], lower=0), backend="compiled")
    return call_of(likelihood, case["t"], case["u"], gradient)


def _against_probdiffeq(title: str, case: dict[str, Any], ours: Any, theirs: Any) -> list[str]:
    from benchmarks import peers

    print(f"Timing {title}", file=sys.stderr, flush=True)
    full, alone = (measure(_ours(case, ours, gradient=gradient), 3) for gradient in (True, False))
    whole = {**case, "field": theirs, "observation_matrix": np.eye(len(case["y0"]))}
    peer = measure(peers.value_and_gradient("probdiffeq", whole, 1.0), 3)
    ratios = f"{peer.seconds / full.seconds:.1f}×", f"{full.seconds / alone.seconds:.1f}"
    return [title, milliseconds(full), milliseconds(peer), *ratios, f"{abs(full.value / peer.value - 1):.0e}"]


class _Lorenz96(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.forcing = nn.Parameter(torch.tensor(8.0))

    def forward(self, t: torch.Tensor, y: torch.Tensor) -> Any:
        return lorenz96(y, self.forcing, torch.roll)


class _Network(nn.Sequential):
    def forward(self, t: torch.Tensor, y: torch.Tensor) -> Any:  # type: ignore[override]
        return super().forward(y)


def states() -> str:
    import jax.numpy as jnp

    rows = [
        _against_probdiffeq(
            f"Lorenz 96, {d} states, {n} steps",
            _case(d, n, [8.0]),
            _Lorenz96(),
            lambda t, y, p: lorenz96(y, p[0], jnp.roll),
        )
        for d, n in ((2, 100), (10, 100), (40, 50), (100, 20))
    ]
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        network = _Network(
            nn.Linear(2, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh(), nn.Linear(32, 2)
        ).double()
    weights = nn.utils.parameters_to_vector(network.parameters()).tolist()

    def in_jax(t: Any, y: Any, p: Any) -> Any:
        w1, b1, w2, b2, w3, b3 = jnp.split(p, np.cumsum([x.numel() for x in network.parameters()])[:-1])
        return (
            w3.reshape(2, 32) @ jnp.tanh(w2.reshape(32, 32) @ jnp.tanh(w1.reshape(32, 2) @ y + b1) + b2) + b3
        )

    title = f"Two hidden layers of 32, {len(weights):,} weights, 400 steps"
    rows.append(_against_probdiffeq(title, {**_case(2, 400, weights), "order": 5}, network, in_jax))
    header = [
        "Model",
        "fenrir_torch (ms)",
        "probdiffeq (ms)",
        "Ratio",
        "Gradient / value",
        "The values differ by",
    ]
    return markdown_table(header, rows)


def blocks() -> str:
    rows = []
    for d in (125, 250, 500, 1000):
        timings = [measure(_ours(_case(d, 100, []), _Lorenz96(), kind), 3) for kind in ("diagonal", "ek0")]
        rows.append(
            [f"{d:,}", *(x for t in timings for x in (milliseconds(t), f"{1e6 * t.seconds / d:.0f}"))]
        )
    return markdown_table(["States", "Diagonal (ms)", "µs a state", "EK0 (ms)", "µs a state"], rows)


class _Heated(PhysicsPrior):
    def __init__(self, rows: int) -> None:
        super().__init__(y0=[Param(0.1)], t0=0)
        times = np.arange(float(rows))
        self.rate: Any = Param(0.2, lower=0)
        self.outside = Input(times, np.sin(times / 50) + 0.1 * _data(rows), interpolation="linear")

    def vector_field(self, t: torch.Tensor, y: torch.Tensor) -> Any:
        return self.rate * (self.outside(t) - y)


def inputs() -> str:
    """A room that follows a logged temperature, and is observed 200 times."""
    rows = []
    for count in (100, 10**3, 10**4, 10**5):
        t, truth = np.linspace(0, count - 1, 200), _Heated(count)
        truth.rate = 0.05
        u = truth(t).mean.numpy(force=True) + 0.02 * _data(200, 1) - 0.07
        snapshots = (
            Objective(FenrirLikelihood(_Heated(count)), t, u, limit=limit) for limit in (False, True)
        )
        seconds = [measure(lambda own=own: own.value_and_gradient(own.x)[0], 3).seconds for own in snapshots]  # type: ignore[misc]
        seconds.append(fit(FenrirLikelihood(_Heated(count)), t, u, progress=False).seconds)
        rows.append([f"{count:,}", *(f"{1e6 * x / count:.3g}" for x in seconds)])
    # The first size only loads the kernels.
    return markdown_table(["Rows", "A gradient (µs a row)", "In the limit", "A whole fit"], rows[1:])


PARTS = {"batches": batches, "steps": steps, "states": states, "blocks": blocks, "inputs": inputs}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))


def run(arguments: argparse.Namespace) -> int:
    if "states" in arguments.parts:
        gradient.require(*gradient.PEERS)
    for name in arguments.parts:
        print(f"{PARTS[name]()}\n", flush=True)
    print(hardware(("torch", "numba")))
    return 0
