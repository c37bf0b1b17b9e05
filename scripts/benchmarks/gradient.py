"""Value and gradient of the likelihood on the paper's four systems, against probdiffeq and rodeo.

All three differentiate with respect to the parameters, the initial value, the noise and κ, in float64
on the same grid. Compilation is left out. Each case is timed at its middle reference diffusion.
"""

import argparse
import json
import math
import statistics
import sys
import time
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.report import hardware, markdown_table

SYSTEMS = {
    "lotka_volterra": "Lotka–Volterra",
    "fitzhugh_nagumo": "FitzHugh–Nagumo",
    "seir": "SEIR",
    "pendulum_far_start": "Pendulum",
}
PEERS = ("probdiffeq", "rodeo")
TOLERANCE = 1e-6
CASES = Path(__file__).parents[2] / "tests" / "fixtures" / "likelihood.json"
_MIN_SECONDS = 0.5


class Timing(NamedTuple):
    seconds: float
    value: float


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--systems", nargs="+", choices=SYSTEMS, default=list(SYSTEMS))
    parser.add_argument("--repeats", type=int, default=21, help="least number of timed calls (default: 21)")
    parser.add_argument("--cases", type=Path, default=CASES, help="the reference cases, a JSON file")


def require(*packages: str) -> None:
    if absent := [name for name in ("jax", "sympy", *packages) if find_spec(name) is None]:
        sys.exit(
            f"error: this suite needs {', '.join(absent)}; in the checkout, run: pip install -e '.[peers]'"
        )


def read_cases(path: Path) -> dict[str, Any]:
    """Each with `exact`, its middle result."""
    if not path.is_file():
        sys.exit(f"error: there is no {path}; give --cases a checkout's tests/fixtures/likelihood.json")
    cases = json.loads(path.read_text("utf-8"))
    return {case["name"]: {**case, "exact": case["results"][len(case["results"]) // 2]} for case in cases}


def run(arguments: argparse.Namespace) -> int:
    require(*PEERS)
    from benchmarks import peers

    cases = read_cases(arguments.cases)
    rows, wrong = [], []
    for name in arguments.systems:
        print(f"Timing {SYSTEMS[name]}", file=sys.stderr, flush=True)
        case, exact = cases[name], cases[name]["exact"]
        alone = measure(value_and_gradient(case, exact["diffusion"], gradient=False), arguments.repeats)
        eager = measure(value_and_gradient(case, exact["diffusion"]), arguments.repeats)
        objective = objective_of(case, exact["diffusion"])
        ours = measure(call_at_start(objective), arguments.repeats)
        theirs = [
            measure(peers.value_and_gradient(p, case, exact["diffusion"]), arguments.repeats) for p in PEERS
        ]
        error = np.abs(np.array([ours.value, eager.value]) - exact["nll"]).max() / max(1, abs(exact["nll"]))
        if not error <= TOLERANCE:
            wrong.append(SYSTEMS[name])
        steps = len(peers.uniform_grid(case)) - 1
        times = map(milliseconds, (ours, eager, *theirs))
        rows.append(
            [
                SYSTEMS[name],
                str(steps),
                *times,
                speedup(ours, theirs),
                speedup(eager, theirs),
                f"{eager.seconds / alone.seconds:.1f}",
                f"{error:.0e}",
            ]
        )

    header = [
        "System",
        "Steps",
        *(f"{name} (ms)" for name in ("Objective", "Eager", *PEERS)),
        "Ratio",
        "Eager ratio",
        "Gradient / value",
        "Our error",
    ]
    print(markdown_table(header, rows))
    print(
        "\nMedian time of a value and gradient. The ratio is to the faster peer whose value is finite; "
        "the error is our value's, relative to the exact one."
    )
    print(hardware(("torch", "numba", "jax", *PEERS)))
    if wrong:
        print(f"error: our value is off by more than {TOLERANCE:g} on {', '.join(wrong)}", file=sys.stderr)
    return 1 if wrong else 0


def prior_of(case: dict[str, Any], diffusion: float) -> Any:
    """A ready-made model, with everything a bounded `Param` as it is in a fit."""
    from fenrir_torch import Param, models

    arguments: dict[str, Any] = {name: Param(value, lower=0) for name, value in case["parameters"].items()}
    if case["name"] == "seir":
        arguments["beta_E"] = arguments.pop("beta")
        arguments |= {"E0": Param(case["y0"][1], lower=0), "I0": Param(case["y0"][2], lower=0)}
    else:
        arguments["y0"] = [Param(value) for value in case["y0"]]
    model = {
        "lotka_volterra": models.LotkaVolterra,
        "fitzhugh_nagumo": models.FitzHughNagumo,
        "seir": models.SEIR,
        "pendulum_far_start": models.Pendulum,
    }[case["name"]]
    options = {key: case[key] for key in ("t0", "order", "step", "linearization")}
    return model(**arguments, **options, diffusion=Param(diffusion, lower=0))


def likelihood_of(case: dict[str, Any], diffusion: float) -> Any:
    from fenrir_torch import FenrirLikelihood, Param

    return FenrirLikelihood(
        prior_of(case, diffusion),
        observation_matrix=case["observation_matrix"],
        noise_var=Param(case["noise_var"], lower=0),
        backend="compiled",
    )


def value_and_gradient(case: dict[str, Any], diffusion: float, gradient: bool = True) -> Callable[[], float]:
    return call_of(likelihood_of(case, diffusion), case["t"], case["u"], gradient)


def objective_of(case: dict[str, Any], diffusion: float, limit: bool = False) -> Any:
    from fenrir_torch import Objective

    return Objective(likelihood_of(case, diffusion), case["t"], case["u"], limit=limit)


def call_at_start(objective: Any) -> Callable[[], float]:
    x = objective.x
    return lambda: float(objective.value_and_gradient(x)[0])


def call_of(likelihood: Any, t: Any, u: Any, gradient: bool = True) -> Callable[[], float]:
    """The public call, summed over any batch."""
    import torch

    t, u = (torch.as_tensor(x, dtype=torch.float64) for x in (t, u))
    parameters = list(likelihood.parameters())

    def call() -> float:
        for parameter in parameters:
            parameter.grad = None
        nll = likelihood(t, u)
        nll = nll.sum() if nll.ndim else nll
        if gradient:
            nll.backward()
        return float(nll.detach())

    return call if gradient else torch.no_grad()(call)


def measure(call: Callable[[], float], repeats: int) -> Timing:
    """The median time after a first call that compiles. A fast call is repeated more often."""
    value = call()
    seconds: list[float] = []
    deadline = time.perf_counter() + _MIN_SECONDS
    while len(seconds) < repeats or time.perf_counter() < deadline:
        start = time.perf_counter()
        call()
        seconds.append(time.perf_counter() - start)
    return Timing(statistics.median(seconds), value)


def speedup(ours: Timing, theirs: list[Timing]) -> str:
    finite = [timing.seconds for timing in theirs if math.isfinite(timing.value)]
    return f"{min(finite) / ours.seconds:.1f}×" if finite else "no peer"


def milliseconds(timing: Timing) -> str:
    text = f"{1e3 * timing.seconds:.2f}"
    return text if math.isfinite(timing.value) else f"{text} (value {timing.value})"
