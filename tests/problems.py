"""Small problems with known answers, shared by the tests."""

import json
from pathlib import Path

import numpy as np
import torch
from scipy.integrate import solve_ivp

from fenrir_torch import FenrirLikelihood, Param, PhysicsPrior
from fenrir_torch.objective import target_of

CASES = {
    case["name"]: case
    for case in json.loads((Path(__file__).parent / "fixtures/likelihood.json").read_text("utf-8"))
}


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


class Written(PhysicsPrior):
    """A reference case's equations, which are Python expressions."""

    def __init__(self, case, **options):
        settings = {key: case[key] for key in ("t0", "order", "step", "linearization")}
        super().__init__(y0=Param(case["y0"]), **{**settings, **options})
        self.case = case
        self.code = [compile(text, "equation", "eval") for text in case["equations"].values()]
        for name, value in case["parameters"].items():
            setattr(self, name, Param(value))

    def vector_field(self, t, y):
        names = {name: getattr(self, name) for name in self.case["parameters"]}
        names.update(
            zip(self.case["equations"], y.unbind(-1), strict=True), t=t, sin=torch.sin, cos=torch.cos
        )
        return torch.stack([eval(code, names) for code in self.code], -1)


def reference(name, diffusion, backend, **options):
    """The likelihood of a reference case, with everything estimated and unbounded, and its data."""
    case = CASES[name]
    prior = Written(case, diffusion=Param(diffusion), **options)
    noise = Param(case["noise_var"])
    likelihood = FenrirLikelihood(
        prior, observation_matrix=case["observation_matrix"], noise_var=noise, backend=backend
    )
    return likelihood, tensor(case["t"]), torch.from_numpy(np.array(case["u"], float))


def gradient(likelihood, t, u):
    """The value, and the gradient by every parameter as one vector."""
    nll = likelihood(t, u)
    return nll.detach(), torch.cat(
        [
            g.ravel()
            for g in torch.autograd.grad(nll.sum(), list(likelihood.parameters()), materialize_grads=True)
        ]
    )


class PredatorPrey(PhysicsPrior):
    def __init__(self, rates=(2.0, 1.0, 4.0, 1.0), y0=(5.0, 3.0), **options):
        super().__init__(y0=y0, **options)
        self.alpha, self.beta, self.gamma, self.delta = rates

    def vector_field(self, t, y):
        prey, predator = y.unbind(-1)
        births, meals = self.alpha * prey, prey * predator
        return torch.stack([births - self.beta * meals, self.delta * meals - self.gamma * predator], -1)


def predator_prey(times, rates=(2.0, 1.0, 4.0, 1.0), y0=(5.0, 3.0)):
    """SciPy's solution at sorted times."""
    a, b, c, d = rates

    def field(t, y):
        return [a * y[0] - b * y[0] * y[1], d * y[0] * y[1] - c * y[1]]

    return solve_ivp(field, (0, max(times)), y0, "DOP853", times, rtol=1e-13, atol=1e-13).y.T


def noisy(values, deviation, seed=0):
    return values + deviation * np.random.default_rng(seed).standard_normal(np.shape(values))


class Decay(PhysicsPrior):
    def __init__(self, rate=1.0, y0=(2.0,), **options):
        super().__init__(y0=y0, **options)
        self.rate = rate

    def vector_field(self, t, y):
        return -self.rate * y


def searched(likelihood, t, u):
    """As a search binds it."""
    return target_of(likelihood, t, u, leveled=True)
