"""Fitting problems with a known answer, each with numbered trials: new noise, and a new poor start.

Every trial leaves the solver and the strategy at their defaults. Data come from SciPy's integrators.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from benchmarks.neurons import Neuron
from fenrir_torch import FenrirLikelihood, Param, PhysicsPrior, models
from fenrir_torch.compiled.binding import bind
from fenrir_torch.support.arrays import Floats


class Trial(NamedTuple):
    likelihood: FenrirLikelihood
    t: Floats
    u: Floats
    error: Callable[[float], float]  # of the fitted likelihood, given its NLL; success is at most 1
    at_truth: FenrirLikelihood | None = None  # to tell a wrong optimum from an unlucky draw of noise


def simulate(prior: PhysicsPrior, t: Floats) -> Floats:
    """LSODA's solution from time 0 at the prior's current values; inf if it fails."""
    from scipy.integrate import solve_ivp

    with torch.no_grad():
        system = bind(prior, 0.0, "compiled")
    field, y0 = system.numeric_field(), system.y0.numpy(force=True)
    solution = solve_ivp(field, (0, t[-1]), y0, "LSODA", t, rtol=1e-10, atol=1e-12, max_step=t[-1] / 100)
    return solution.y.T if solution.success else np.full((len(t), len(y0)), np.inf)


def _noisy(values: Floats, variance: float, random: np.random.Generator) -> Floats:
    return values + math.sqrt(variance) * random.standard_normal(values.shape)


def _relative_error(
    prior: PhysicsPrior, truth: dict[str, Any], combine: Callable[..., Any]
) -> Callable[[float], float]:
    """In units of 5%."""

    def error(_: float) -> float:
        ratios = [
            getattr(prior, name).numpy(force=True) / np.array(value) - 1 for name, value in truth.items()
        ]
        return float(combine(np.concatenate(ratios, None))) / 0.05

    return error


def _rms(x: Floats) -> float:
    return float(np.sqrt(np.mean(x**2)))


def _largest(x: Floats) -> float:
    return float(np.abs(x).max())


_PAPER: dict[str, tuple[Any, dict[str, float], list[float], float, float]] = {
    "lotka_volterra": (models.LotkaVolterra, {"alpha": 2, "beta": 1, "gamma": 4, "delta": 1}, [5, 3], 2, 0),
    "fitzhugh_nagumo": (models.FitzHughNagumo, {"a": 0.2, "b": 0.2, "c": 3}, [-1, 1], 10, -100),
}


def paper(system: str, variance: float, random: np.random.Generator, index: int, model: Any = None) -> Trial:
    """A run is lost if its trajectory's RMSE is above twice the noise's standard deviation."""
    true_model, truth, y0, end, lowest = _PAPER[system]
    t = np.linspace(0, end, 21)
    y = simulate(true_model(**truth, y0=y0), t)
    u = _noisy(y, variance, random)
    starts = {name: Param(abs(random.standard_normal()), 0, 100) for name in truth}
    prior = (model or true_model)(**starts, y0=[Param(max(x, lowest), lowest, 100) for x in u[0]])
    return Trial(
        FenrirLikelihood(prior), t, u, lambda _: _rms(simulate(prior, t) - y) * math.sqrt(2 / variance) / 2
    )


def seir(random: np.random.Generator, index: int) -> Trial:
    """Success is an NLL within 0.5 of that of a fit started at the truth."""
    from fenrir_torch import fit

    truth = {"beta_E": 0.5, "gamma": 0.2, "lam": 1 / 21, "E0": 1e-4, "I0": 1e-5}
    t = np.arange(30.0, 101.0)
    u = _noisy(simulate(models.SEIR(**truth), t)[:, 2:], 5e-4, random)

    def started(values: Any) -> FenrirLikelihood:
        arguments: dict[str, Any] = {name: Param(x, 0, 1) for name, x in zip(truth, values, strict=True)}
        return FenrirLikelihood(models.SEIR(**arguments, t0=0), observation_matrix=np.eye(4)[2:])

    starts = [*random.uniform(0, 1, 3), *np.abs(0.01 * random.standard_normal(2))]
    return Trial(
        started(starts),
        t,
        u,
        lambda nll: (nll - fit(started(truth.values()), t, u, strategy="local").nll) / 0.5,
    )


def pendulum(random: np.random.Generator, index: int) -> Trial:
    """The paper's sweep: lengths from 0.01 to 100, with the initial state known."""
    t, y0 = np.linspace(0, 10, 1001), [0.0, math.pi / 2]
    u = _noisy(simulate(models.Pendulum(length=1.0, y0=y0), t)[:, 1:], 0.1, random)
    prior = models.Pendulum(length=Param(min(10 ** (index / 40 - 2), 100), 0, 100), y0=y0)
    return Trial(
        FenrirLikelihood(prior, observation_matrix=[[0, 1]]),
        t,
        u,
        _relative_error(prior, {"length": 1}, _rms),
    )


def _tempering_study(
    make: Callable[..., PhysicsPrior],
    table: dict[str, Any],
    end: float,
    columns: int,
    random: np.random.Generator,
    index: int,
) -> Trial:
    """As in Beck et al.: data every 0.01, known noise and initial state, starts uniform within the bounds."""
    truth = {name: value for name, (value, _, _) in table.items()}
    t = np.linspace(0, end, round(100 * end) + 1)
    y = simulate(make(**{name: torch.tensor(x, dtype=torch.float64) for name, x in truth.items()}), t)

    def started(starts: dict[str, Any]) -> FenrirLikelihood:
        prior = make(**{name: Param(starts[name], a, b) for name, (_, a, b) in table.items()})
        return FenrirLikelihood(prior, observation_matrix=np.eye(y.shape[1])[:columns], noise_var=0.1)

    likelihood = started({name: random.uniform(a, b, np.shape(x)) for name, (x, a, b) in table.items()})
    error = _relative_error(likelihood.prior, truth, _rms)
    return Trial(likelihood, t, _noisy(y[:, :columns], 0.1, random), error, started(truth))


_RATES = {name: (x, 1e-3, 5) for name, x in {"alpha": 1.5, "beta": 1, "gamma": 3, "delta": 1}.items()}
_FAST = {"gNa": (25, 0.5, 80), "gK": (7, 1e-4, 15), "gleak": (0.1, 1e-4, 0.6)}
_PAIR = {"gNa": ([25, 20], 0.5, 80), "gK": ([7, 10], 1e-4, 15), "gleak": ([0.09, 0.11], 1e-4, 0.6)}
_SLOW = {
    **_FAST,
    "gleak": (0.05, 1e-4, 0.6),
    "VT": (-60, -90, -40),
    "gM": (0.1, 1e-4, 0.6),
    "gL": (0.01, -1e-4, 0.6),
}

long_predation = partial(_tempering_study, partial(models.LotkaVolterra, y0=[1.0, 1.0]), _RATES, 20, 1)
neuron = partial(_tempering_study, partial(Neuron, 1), _FAST, 100, 1)
neuron_pair = partial(_tempering_study, partial(Neuron, 2), _PAIR, 100, 2)
slow_neuron = partial(_tempering_study, partial(Neuron, 1), _SLOW, 100, 1)


class Lorenz(PhysicsPrior):
    def __init__(self, y0: Any, **values: Any) -> None:
        super().__init__(y0=y0)
        self.sigma, self.rho, self.beta = values["sigma"], values["rho"], values["beta"]

    def vector_field(self, t: Tensor, y: Tensor) -> Tensor:
        a, b, c = y.unbind(-1)
        return torch.stack([self.sigma * (b - a), a * (self.rho - c) - b, a * b - self.beta * c], -1)


def lorenz(random: np.random.Generator, index: int) -> Trial:
    """Each parameter starts at three times or a third of its value, and y0 at the first observation."""
    truth, t = {"sigma": 10.0, "rho": 28.0, "beta": 8 / 3}, np.linspace(0, 20, 201)
    u = _noisy(simulate(Lorenz([-12.0, -5.0, 38.0], **truth), t), 0.25, random)
    starts = {name: Param(x * 3.0 ** random.choice([-1, 1]), lower=0) for name, x in truth.items()}
    prior = Lorenz([Param(x) for x in u[0]], **starts)
    return Trial(FenrirLikelihood(prior), t, u, _relative_error(prior, truth, _largest))
