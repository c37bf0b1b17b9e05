"""Random models give the same answers in other units, from another origin of time, and from other starts."""

from functools import cache

import numpy as np
import pytest
import torch

from fenrir_torch import Dose, FenrirLikelihood, Param, PhysicsPrior, fit
from fenrir_torch.inference import predict, profile

SEEDS = range(4)
TIMES, AT = np.arange(25) / 5, np.array([0.9, 2.1, 7.0])
TRANSFERS = [
    lambda t, x, k: k * x,
    lambda t, x, k: 2 * k * x / (1 + x),
    lambda t, x, k: k * x**1.5,
    lambda t, x, k: k * x * (1 + torch.sin(2 * t)),
]


class Chain(PhysicsPrior):
    """Two compartments with a dose and an inflow that peaks at an estimated time, in the given units."""

    def __init__(self, seed, values, unit=1.0, origin=0.0, sizes=(1.0, 1.0), free=False, **options):
        super().__init__(
            y0=[Param(values[0] * sizes[0], lower=None if free else 0), 0.0],
            t0=origin,
            doses=[Dose(origin + 1.4 * unit, 0.5 * sizes[0])],
            **options,
        )
        self.a, self.b = (Param(x / unit, lower=None if free else 0) for x in values[1:3])
        self.peak, self.unit, self.origin = Param(origin + values[3] * unit), unit, origin
        self.sizes, self.forms = torch.tensor(sizes, dtype=torch.float64), (seed % 4, seed // 2 % 3)

    def vector_field(self, t, y):
        x, time = y / self.sizes, (t - self.origin) / self.unit
        first, second = (
            TRANSFERS[form](time, x[..., i], rate)
            for i, (form, rate) in enumerate(zip(self.forms, (self.a, self.b), strict=True))
        )
        inflow = torch.exp(-2 * ((t - self.peak) / self.unit) ** 2) / self.unit
        return torch.stack([inflow - first, first - second], -1) * self.sizes


@cache
def simulated(seed):
    random = np.random.default_rng(seed)
    truth = np.array([2.0, 0.8, 0.4, 3.0]) * random.uniform(0.8, 1.2, 4)
    return truth, Chain(seed, truth)(TIMES).mean.detach().numpy() + 0.05 * random.normal(size=(25, 2))


@cache
def answers(seed, unit=1.0, origin=0.0, sizes=(1.0, 1.0), free=False, off=1.0, single=False, step=None):
    """In the original units."""
    truth, u = simulated(seed)
    prior = Chain(
        seed, truth * [off, off, 1 / off, 1.05], unit, origin, sizes, free, step=step and step * unit
    )
    likelihood = FenrirLikelihood(prior, noise_var=Param([1.0, 1.0], lower=0))
    t, u = origin + unit * TIMES, u * sizes
    t, u = (torch.tensor(x, dtype=torch.float32) if single else x for x in (t, u))
    result = fit(likelihood, t, u)
    assert result.converged
    assert result.labels == ("y0[0]", "a", "b", "peak", "noise_var[0]", "noise_var[1]")
    units = np.array([sizes[0], 1 / unit, 1 / unit, unit, *np.square(sizes)])
    shift = np.array([0, 0, 0, origin, 0, 0])
    profiles = profile(likelihood, t, u, result, ["a", "peak"])
    bands = predict(likelihood, result, origin + unit * AT, noise=True)
    return {
        "estimates": (np.array([*result.estimates.values()]) - shift) / units,
        "errors": np.array([*result.errors.values()]) / units,
        "intervals": np.diff([*result.intervals().values()]).ravel() / units,
        "profiles": np.diff([x.interval for x in profiles.values()]).ravel() / units[[1, 3]],
        "curves": bands.states.mean / sizes,
        "bands": np.array([(x.upper - x.lower) / sizes for x in (bands.states, bands.observed)]),
    }


CHANGES = {
    "short times": {"unit": 1e-9},
    "long times, no bounds": {"unit": 1e9, "free": True},
    "small and large states": {"sizes": (1e-9, 1e9)},
    "large and small states": {"sizes": (1e9, 1e-9), "free": True},
    "Unix seconds": {"unit": 600.0, "origin": 1.7e9},
    "Unix seconds on given steps": {"unit": 600.0, "origin": 1.7e9, "step": 0.02},
    "float32": {"single": True},
    "another start": {"off": 30.0},
}


@pytest.mark.filterwarnings("ignore:The field has a fractional")
@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("seed", SEEDS)
def test_the_answers_stay_the_same(seed, change):
    found, wanted = answers(seed, **CHANGES[change]), answers(seed)
    for name, values in wanted.items():
        np.testing.assert_allclose(found[name], values, rtol=5e-3, err_msg=name)
