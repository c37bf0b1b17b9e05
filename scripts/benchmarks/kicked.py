"""Simulated systems that stray from their equations. Their paths come from Heun's method on a fine grid."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fenrir_torch import FenrirLikelihood, Input, Param
from fenrir_torch.io import parse_model
from fenrir_torch.support.arrays import Floats

_STEPS = 6000

RELAXATION = """
equations: {y': k*(level - y)}
initial: {y: {start: 1}}
parameters: {k: {start: 3, lower: 0}, level: {start: 2}}
process_noise: {y: {start: 1}}
"""
PREDATORS = """
equations: {x': a*x - b*x*y, y': d*x*y - c*y}
initial: {x: {start: 20, lower: 0}, y: {start: 20, lower: 0}}
parameters:
  a: {start: 0.3, lower: 0}
  b: {start: 0.1, lower: 0}
  c: {start: 3, lower: 0}
  d: {start: 0.01, lower: 0}
process_noise: {x: {start: 1}, y: {start: 1}}
"""
OUTBREAK = """
equations: {S': -beta*S*I/N, I': beta*S*I/N - I/7}
initial: {S: N - I0, I: I0}
t0: 0
parameters: {N: 1e6, I0: {start: 10, lower: 0}, beta: {start: 0.5, lower: 0, varies: true}}
observed: {cases: -change(S)}
noise: {cases: poisson}
"""


@dataclass(eq=False)
class Kicked:
    text: str
    truth: dict[str, float]
    slopes: Callable[[Floats], Any]
    y0: list[float]
    variances: list[float]  # per unit of time
    times: Floats
    horizon: float  # of the forecast
    tested: str  # a parameter, which the likelihood-ratio test fixes at its truth
    drifts: bool = False  # the last state is the logarithm of a parameter, and new cases are counted
    runs = ()

    @property
    def at(self) -> Floats:
        """The second half is a forecast."""
        last = self.times[-1]
        if self.drifts:
            return np.append(self.times, last + np.arange(7, self.horizon + 1, 7))
        return np.append(np.linspace(0, last, 21)[1:], last + np.linspace(0, self.horizon, 21)[1:])

    def drawn(self, random: np.random.Generator) -> tuple[Floats, Floats, Floats]:
        """t and u of one path, and its states at the times of the bands."""
        grid = np.unique(np.concatenate([np.linspace(0, self.at[-1], _STEPS), self.times, self.at]))
        kicks = np.sqrt(np.outer(np.diff(grid), self.variances))
        path = [np.array(self.y0)]
        for h, kick in zip(np.diff(grid), kicks * random.standard_normal(kicks.shape), strict=True):
            first = np.array(self.slopes(path[-1]))
            path.append(path[-1] + h * (first + self.slopes(path[-1] + h * first + kick)) / 2 + kick)
        states = np.array(path)
        if self.drifts:
            states[:, -1] = np.exp(states[:, -1])
        seen, wanted = (states[np.searchsorted(grid, own)] for own in (self.times, self.at))
        return self.times, self.noisy(seen, random), wanted

    def values(self) -> dict[str, float]:
        return self.truth

    def noisy(self, y: Floats, random: np.random.Generator) -> Floats:
        if self.drifts:
            return random.poisson(-np.diff(y[:, :1], axis=0, prepend=self.y0[0])).astype(float)
        return np.asarray(y + np.sqrt(self.truth["noise_var"]) * random.standard_normal(y.shape))

    def likelihood(self, u: Floats, fixed: bool = False) -> FenrirLikelihood:
        prior = parse_model(self.text)
        if fixed:
            prior[self.tested] = self.truth[self.tested]
        return FenrirLikelihood(prior)


def _infections(z: Floats) -> list[float]:
    return [-(new := np.exp(z[2]) * z[0] * z[1] / 1e6), new - z[1] / 7, 0.0]


def kicked_designs() -> dict[str, Kicked]:
    return {
        "Kicked relaxation": Kicked(
            RELAXATION,
            {"k": 0.5, "level": 10.0, "y0": 2.0, "process_noise[0]": 0.3, "noise_var": 0.09},
            lambda y: 0.5 * (10 - y),
            [2.0],
            [0.3],
            np.append(0, np.sort(np.random.default_rng(0).uniform(0, 50, 149))),
            5.0,
            "k",
        ),
        "Kicked predator–prey": Kicked(
            PREDATORS,
            {"a": 1.0, "b": 0.05, "c": 0.8, "d": 0.02, "x0": 60.0, "y0": 15.0, "noise_var": 1.0}
            | {"process_noise[0]": 2.0, "process_noise[1]": 0.5},
            lambda y: [y[0] * (1 - 0.05 * y[1]), y[1] * (0.02 * y[0] - 0.8)],
            [60.0, 15.0],
            [2.0, 0.5],
            np.linspace(0, 20, 81),
            7.0,
            "d",
        ),
        "A drifting contact rate": Kicked(
            OUTBREAK,
            {"I0": 200.0, "beta": 0.2, "process_noise[2]": 1e-3},
            _infections,
            [1e6 - 200, 200.0, np.log(0.2)],
            [0.0, 0.0, 1e-3],
            np.arange(7.0, 183.0, 7.0),
            21.0,
            "I0",
            drifts=True,
        ),
    }


HOUSE = """
equations:
  wall': ((T_ext - wall)/Ro + (air - wall)/Ri)/Cw
  air': ((wall - air)/Ri + P_hea)/Ci
initial: {wall: {start: 25}, air: 26.7}
parameters: {Ro: 0.0176, Ri: 0.00198, Cw: 169.6, Ci: 18.94, T_ext: 0, P_hea: 0}
observed: [air]
"""


def house(path: Path, random: np.random.Generator) -> tuple[FenrirLikelihood, Floats, Floats]:
    """The Armadillo test house, in days and with noise on the wall, from a start up to ten times off."""
    seconds, outside, heating, _, inside = np.loadtxt(path, delimiter=",", skiprows=1)[:-1].T
    prior, t = parse_model(HOUSE), seconds / 86400
    for name in ("Ro", "Ri", "Cw", "Ci"):
        prior[name] = Param(prior[name] * 10 ** random.uniform(-1, 1), lower=0)
    prior["T_ext"], prior["P_hea"] = (Input(t, x, interpolation="linear") for x in (outside, heating))
    prior.process_noise = [Param(0.27 * 10 ** random.uniform(-1, 1), lower=0), 0.0]
    return FenrirLikelihood(prior), t, inside
