"""Doses, switches and tabulated inputs against closed forms."""

import math

import numpy as np
import pytest
import torch
from problems import Decay, PredatorPrey, gradient, noisy, tensor
from scipy.integrate import quad
from scipy.interpolate import CubicSpline

from fenrir_torch import AccuracyWarning, Dose, FenrirLikelihood, Input, Param, PhysicsPrior, fit


def dosed(times, given, amount, rate):
    """A one-compartment model: the sum of each earlier dose's decay."""
    since = np.subtract.outer(times, given)
    return (amount * np.exp(-rate * since.clip(min=0)) * (since >= 0)).sum(-1)


def test_repeated_doses_are_right_to_1e_6(backend):
    given, times = np.arange(0, 48, 12.0), np.array([0, 1, 11.9, 12, 12.5, 30, 36 - 1e-9, 36, 60])
    prior = Decay(0.3, [0.0], doses=[Dose(given, 100.0)])
    assert prior(times, backend=backend).mean[:, 0].numpy() == pytest.approx(
        dosed(times, given, 100, 0.3), rel=1e-6
    )


def pulse(t, y):
    return torch.where((t >= 1) & (t < 2), 1.0, torch.zeros_like(t)) - 0.002 * y


@pytest.mark.parametrize("options", [{}, {"step": 20.0}, {"switches": [1, 2]}])
def test_a_short_pulse_in_a_long_horizon_is_right_to_1e_6(backend, options):
    end = PhysicsPrior(pulse, [0.0], t0=0, **options)([1000.0], backend=backend).mean.item()
    assert end == pytest.approx(-math.expm1(-0.002) / 0.002 * math.exp(-0.002 * 998), rel=1e-6)


@pytest.mark.parametrize("strict", [True, False])
def test_declared_switches_serve_a_field_that_cannot_be_traced(strict):
    def field(t, y):
        return (1.0 if (t > 1 if strict else t >= 1) else 0.0) - y

    end = PhysicsPrior(field, [0.0], step=0.1, switches=[1])([0, 2.0], backend="torch").mean[1].item()
    assert end == pytest.approx(-math.expm1(-1), rel=1e-6)


@pytest.mark.parametrize("order", [2, 3, 4])
def test_the_order_holds_across_doses_and_switches(order):
    def error(step):
        field = lambda t, y: -torch.where(t < 1.3, 1.0, 2 + 0 * t) * y  # noqa: E731
        prior = PhysicsPrior(field, [1.0], order=order, step=step, doses=[Dose(0.7, 2.0)])
        return abs(prior([0, 2.0]).mean[1].item() - (math.exp(-0.7) + 2) * math.exp(-0.6 - 1.4))

    assert math.log2(error(1 / 40) / error(1 / 80)) > order - 0.2


@pytest.mark.parametrize("interpolation", ["previous", "linear", "cubic"])
def test_tabulated_input(backend, interpolation):
    knots, values = np.array([0, 0.4, 1.1, 1.5, 2.0]), np.array([1, -2, 0.5, 3, 0.0])
    between = {
        "previous": lambda s: values[np.searchsorted(knots, s, "right") - 1],
        "linear": lambda s: np.interp(s, knots, values),
        "cubic": CubicSpline(knots, values),
    }[interpolation]

    class Driven(PhysicsPrior):
        def vector_field(self, t, y):
            return self.drive(t) - y

    prior = Driven(y0=[0.0], step=0.05)
    prior.drive = Input(knots, values, interpolation=interpolation)
    wanted = quad(lambda s: between(s) * math.exp(s - 2), 0, 2, points=knots)[0]
    assert prior([0, 2.0], backend=backend).mean[1].item() == pytest.approx(wanted, abs=1e-7)
    if interpolation != "previous":
        with pytest.raises(ValueError, match="tabulated from t=0 to 2, but the model runs from 0 to 3"):
            prior([0, 3.0])


def eventful(backend, amount=0.8, y0=(5.0, 3.0)):
    doses = [Dose([0.0, 0.3], Param(amount, lower=0), 1), Dose(0.6, Param(-0.5), 0), Dose(9.0, 1.0)]
    rates = [Param(x) for x in (2.0, 1.0, 4.0, 1.0)]
    prior = PredatorPrey(rates, Param(y0), order=3, step=0.1, diffusion=Param([3e5, 1e5]), doses=doses)
    return FenrirLikelihood(prior, noise_var=Param(0.1), backend=backend)


T, U = np.array([0, 0.2, 0.3, 0.55, 0.6, 0.9]), noisy(np.full((6, 2), 3.0), 1.0)


def test_backends_agree_through_doses_at_large_diffusion():
    ours, theirs = eventful("compiled"), eventful("torch")
    torch.testing.assert_close(gradient(ours, T, U), gradient(theirs, T, U), rtol=1e-7, atol=1e-9)
    first, second = (x.posterior(T, U, at=[0.1, 0.3, 0.31, 0.6, 1.1]) for x in (ours, theirs))
    torch.testing.assert_close((first.mean, first.std), (second.mean, second.std), rtol=1e-6, atol=1e-9)


def test_gradient_by_a_dose_is_exact():
    shifted = [eventful("compiled", amount=0.8 + h)(T, U).item() for h in (1e-6, -1e-6)]
    likelihood = eventful("compiled")
    amount = tensor(0.8).requires_grad_()
    likelihood.prior.doses = [Dose([0.0, 0.3], amount, 1), Dose(0.6, -0.5, 0)]
    likelihood(T, U).backward()
    assert amount.grad.item() == pytest.approx((shifted[0] - shifted[1]) / 2e-6, rel=1e-7)


def test_a_batch_of_doses_equals_a_loop(backend):
    def nll(amount):
        return FenrirLikelihood(Decay(step=0.1, doses=[Dose(0.3, amount)]), backend=backend)(T, U[:, 0])

    torch.testing.assert_close(nll([1.0, 2.0, 3.0]), torch.stack([nll(a) for a in (1.0, 2.0, 3.0)]))


def test_a_dose_is_estimated():
    given, times = [0.0, 6.0, 12.0], np.linspace(0.5, 20, 30)
    prior = Decay(Param(1.0, lower=0), [0.0], t0=0, doses=[Dose(given, Param(1.0, lower=0))])
    result = fit(FenrirLikelihood(prior), times, dosed(times, given, 5.0, 0.3))
    assert result.converged
    assert (result.parameters["doses[0]"], result.parameters["rate"]) == pytest.approx((5, 0.3), rel=1e-6)


def test_switches_that_the_solver_cannot_honour_get_a_warning(backend):
    class Switching(Decay):
        def vector_field(self, t, y):
            return torch.where(t % 1 < 0.5, -y, y)

    with pytest.warns(AccuracyWarning, match="switches="):
        Switching(Param(0.5), step=0.5, order=2)([0, 1.0], backend=backend)


@pytest.mark.parametrize(
    ("dose", "message"),
    [
        (Dose(-1.0, 1.0), "at time -1, before t0=0"),
        (Dose([1, 2], [1, 2, 3]), "2 times, so it needs 1 or 2 amounts, got 3"),
        (Dose(1.0, 1.0, "gut"), "state must be an index below 1, got 'gut'"),
        (Dose(1.0, math.nan), "must be finite"),
    ],
)
def test_bad_dose(dose, message):
    with pytest.raises(ValueError, match=message):
        Decay(doses=[dose])([0, 3.0])


@pytest.mark.parametrize("interpolation", ["previous", "linear", "cubic"])
def test_an_inputs_values_are_estimated_without_a_warning(interpolation):
    def tank(values):
        prior = PhysicsPrior(lambda t, y: prior.feed(t) - y, [0.0])
        prior.feed = Input([0.0, 1.0, 2.0, 3.0], values, interpolation=interpolation)
        return prior

    t, truth = np.linspace(0, 3, 31), [1.0, 3.0, 0.5, 2.0]
    u = tank(truth)(t).mean.detach()
    result = fit(FenrirLikelihood(tank(Param(np.ones(4))), noise_var=1e-4), t, u, strategy="local")
    assert result.parameters["feed.values"][:3] == pytest.approx(truth[:3], abs=1e-3)
