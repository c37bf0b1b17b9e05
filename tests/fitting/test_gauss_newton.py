"""The optimiser of the stage that fits the ODE."""

import numpy as np
import pytest
import torch
from problems import noisy

from fenrir_torch import FenrirLikelihood, Param, PhysicsPrior, fit
from fenrir_torch.fitting.optimisers.gauss_newton import bounded_step

TIMES = np.linspace(0, 2, 21)


class Line(PhysicsPrior):
    def __init__(self, slope):
        super().__init__(y0=[Param(1.0)])
        self.slope = slope

    def vector_field(self, t, y):
        return self.slope * torch.ones_like(y)


@pytest.mark.parametrize("seed", range(20))
def test_no_step_within_the_radius_does_much_better(seed):
    random = np.random.default_rng(seed)
    gradient, curvatures = random.normal(size=4), 10 ** random.uniform(-6, 3, 4) * (random.random(4) < 0.8)
    step = bounded_step(gradient, np.diag(curvatures), radius := 10 ** random.uniform(-3, 1))
    others = random.normal(size=(2000, 4))
    others *= radius * random.random((2000, 1)) / np.linalg.norm(others, axis=1, keepdims=True)
    assert np.linalg.norm(step) <= 1.06 * radius
    assert (
        step @ gradient + step**2 @ curvatures / 2 <= (others @ gradient + others**2 @ curvatures / 2).min()
    )


@pytest.mark.parametrize(("lower", "upper"), [(None, None), (0, None), (0, 2.5), (None, 2.5)])
def test_the_stage_alone_ends_at_the_least_squares_line_within_the_bounds(lower, upper):
    u = noisy(2 + 3 * TIMES, 0.1).ravel()
    slope = min(np.polyfit(TIMES, u, 1)[0], upper or np.inf)
    stage = fit(FenrirLikelihood(Line(Param(0.5, lower, upper))), TIMES, u, strategy="local").stages[0]
    assert stage.trace[-1] == pytest.approx(
        len(u) / 2 * np.log(2 * np.pi * np.e * np.var(u - slope * TIMES)), abs=1e-3
    )
    assert len(stage.trace) <= 20
