"""The compiled backend follows every change to the model, or steps aside and says so."""

import math
import warnings

import pytest
import torch
from problems import Decay, gradient, tensor
from torch import nn

from fenrir_torch import FallbackWarning, FenrirLikelihood, Param, PhysicsPrior

T, U = [0.0, 0.5, 1.0], [[2.0], [1.2], [0.8]]


def end(prior):
    return prior([0.0, 1.0], backend="compiled").mean[1, 0].item()


def test_changed_attributes_take_effect():
    prior = Decay(1.0, step=0.02)
    for rate in (1.0, 2, tensor(0.5), Param(1.5, lower=0), nn.Parameter(tensor(3.0)), 0.25):
        prior.rate = rate
        assert end(prior) == pytest.approx(2 * math.exp(-torch.as_tensor(prior.rate).item()))


def test_changed_buffers_closures_and_flags_take_effect():
    rate, settings = tensor(1.0), {"grow": False, "factor": 1.0}
    prior = PhysicsPrior(
        lambda t, y: settings["factor"] * (rate * y if settings["grow"] else -rate * y), [1.0]
    )
    assert end(prior) == pytest.approx(math.exp(-1))
    rate.data.mul_(2)
    assert end(prior) == pytest.approx(math.exp(-2))
    settings.update(grow=True, factor=0.25)
    assert end(prior) == pytest.approx(math.exp(0.5))


@pytest.mark.parametrize(
    ("field", "named"),
    [
        (lambda t, y: -y if y[0] > 1 else -2 * y, "bool"),
        (lambda t, y: -torch.lgamma(y + 2), "lgamma"),
    ],
)
def test_fallback_warns_once_and_names_the_operation(field, named):
    prior = PhysicsPrior(field, [2.0], order=2, step=0.1)
    likelihood = FenrirLikelihood(prior, noise_var=0.1)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        values = [likelihood(T, U), likelihood(T, U)]
    assert [(w.category, named in str(w.message), w.filename) for w in caught] == [
        (FallbackWarning, True, __file__)
    ]
    assert values == [FenrirLikelihood(prior, noise_var=0.1, backend="torch")(T, U)] * 2
    with pytest.raises(ValueError, match=f"backend='compiled' cannot run.*{named}"):
        FenrirLikelihood(prior, backend="compiled")(T, U)


def test_iterated_smoother_falls_back():
    with pytest.warns(FallbackWarning, match="ieks"):
        solution = Decay(step=0.1, linearization="ieks")([0.0, 1.0])
    assert solution.mean[1, 0].item() == pytest.approx(2 / math.e)


def test_a_network_is_compiled_with_the_same_gradient():
    class Network(nn.Module):
        def __init__(self):
            super().__init__()
            self.layers = nn.Sequential(nn.Linear(1, 8), nn.Tanh(), nn.Linear(8, 1))

        def forward(self, t, y):
            return self.layers(y)

    torch.manual_seed(0)
    prior = PhysicsPrior(Network(), [2.0], order=3, step=0.1, diffusion=1e3)
    torch.testing.assert_close(
        *(gradient(FenrirLikelihood(prior, backend=b), T, U) for b in ("compiled", "torch"))
    )
