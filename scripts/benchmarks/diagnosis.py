"""How often a plain fit names the equation that a term was left out of. The truth is solved by SciPy."""

import argparse
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.report import hardware, markdown_table

WANTED = 0.9


class Omission(NamedTuple):
    equations: dict[str, str]
    initial: dict[str, float]
    parameters: dict[str, float]
    state: str
    term: str
    end: float
    observed: tuple[str, ...] = ()  # by default all


_Model = tuple[dict[str, str], dict[str, float], dict[str, float]]
_PREDATORS: _Model = (
    {"x": "a*x - b*x*y", "y": "d*x*y - c*y"},
    {"x": 60, "y": 15},
    {"a": 1, "b": 0.05, "c": 0.8, "d": 0.02},
)
_CHAIN: _Model = (
    {"A": "-k*A", "B": "k*A - e*B", "C": "e*B - f*C"},
    {"A": 10, "B": 0, "C": 0},
    {"k": 0.6, "e": 0.4, "f": 0.2},
)
_SPRING: _Model = {"x": "v", "v": "-k*x - c*v"}, {"x": 2, "v": 0}, {"k": 1, "c": 0.15}
_NEURON: _Model = (
    {"V": "c*(V - V^3/3 + R)", "R": "-(V - a + b*R)/c"},
    {"V": -1, "R": 1},
    {"a": 0.2, "b": 0.2, "c": 3},
)
OMISSIONS = {
    "Predator–prey, without crowding of the prey": Omission(*_PREDATORS, "x", "-0.003*x^2", 25),
    "Predator–prey, without a seasonal cull of predators": Omission(
        *_PREDATORS, "y", "-0.1*y*sin(0.5*t)", 25
    ),
    "A chain of reactions, without a side reaction": Omission(*_CHAIN, "B", "-0.1*B^2", 15),
    "A spring seen by its position, without its stiffening": Omission(*_SPRING, "v", "-0.3*x^3", 25, ("x",)),
    "FitzHugh–Nagumo, without a rising current": Omission(*_NEURON, "V", "0.05*t", 25),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--trials", type=int, default=100)
    parser.add_argument("--times", type=int, default=60)
    parser.add_argument("--noise", type=float, default=0.02, help="as a share of the data's range")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--output", type=Path, default=Path("outputs/diagnosis"))


def run(arguments: argparse.Namespace) -> int:
    """The exit status is 1 if a model's equation is named in under 90% of its runs."""
    from fenrir_torch.jobs.runner import Job, run_jobs, seed_for

    key, rows, shares = {name: vars(arguments)[name] for name in ("seed", "times", "noise")}, [], []
    for number, (name, own) in enumerate(OMISSIONS.items()):
        measure = partial(trial, own, arguments.times, arguments.noise)
        jobs = [
            Job({**key, "trial": index}, partial(measure, seed_for(arguments.seed, name, index)))
            for index in range(arguments.trials)
        ]
        frame = run_jobs(jobs, arguments.output / f"{number}.csv", workers=arguments.workers)
        shares.append(frame.right.fillna(0.0).mean())
        rows.append([name, f"{shares[-1]:.0%}", f"{frame.wrong.mean():.0%}"])
    print(markdown_table(["Model", "The right equation", "Another"], rows))
    print(f"\n{arguments.trials} data sets each.\n{hardware(('torch', 'numba', 'scipy'))}")
    return int(min(shares) < WANTED)


def _text(own: Omission, equations: dict[str, str], parameters: dict[str, Any]) -> str:
    sections: dict[str, dict[str, Any]] = {
        "equations": {f"{x}'": f for x, f in equations.items()},
        "initial": own.initial,
        "parameters": parameters,
    }
    lines = [
        f"{key}:\n" + "".join(f"  {k}: {x}\n" for k, x in entries.items())
        for key, entries in sections.items()
    ]
    return "".join(lines) + f"observed: [{', '.join(own.observed or own.equations)}]\n"


def trial(own: Omission, count: int, noise: float, seed: int) -> dict[str, Any]:
    """From starts up to three times off."""
    import torch
    from scipy.integrate import solve_ivp

    from fenrir_torch import FenrirLikelihood, fit
    from fenrir_torch.io import parse_model

    random, t = np.random.default_rng(seed), np.linspace(0, own.end, count)
    whole = own.equations | {own.state: f"{own.equations[own.state]} + ({own.term})"}
    truth = parse_model(_text(own, whole, own.parameters))

    def slopes(time: float, y: np.ndarray) -> np.ndarray:
        return truth.vector_field(torch.tensor(time, dtype=torch.float64), torch.tensor(y)).numpy()

    y = solve_ivp(
        slopes, (0, own.end), [*own.initial.values()], t_eval=t, rtol=1e-7, atol=1e-9, method="DOP853"
    ).y.T
    y = y[:, [list(own.equations).index(name) for name in own.observed or own.equations]]
    u = y + noise * np.ptp(y, axis=0).mean() * random.standard_normal(y.shape)
    starts = {
        x: f"{{start: {value * 3 ** random.uniform(-1, 1)}, lower: 0}}" for x, value in own.parameters.items()
    }
    result = fit(FenrirLikelihood(parse_model(_text(own, own.equations, starts))), t, u, progress=False)
    named = result.suspects[0].name if result.suspects else None
    gains = " ".join(f"{x.name} {x.gain:.1f}" for x in result.suspects)
    return {
        "right": float(named == own.state),
        "wrong": float(named not in (own.state, None)),
        "gains": gains,
    }
