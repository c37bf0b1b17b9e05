"""`fit` against least squares on accurate solutions, and how it ends when things go wrong."""

import copy
import json
import math
import signal

import numpy as np
import pytest
import torch
from lightning.pytorch import Trainer
from problems import Decay, PredatorPrey, noisy, predator_prey
from scipy.optimize import least_squares

from fenrir_torch import (
    AccuracyWarning,
    FallbackWarning,
    FenrirLikelihood,
    FenrirModule,
    FitError,
    Param,
    PhysicsPrior,
    fit,
)
from fenrir_torch.fitting.strategies import Stage, Strategy

TIMES = np.linspace(0, 2, 21)
DATA = noisy(predator_prey(TIMES), 0.1)
DECAY = noisy(2 * np.exp(-0.7 * TIMES), 0.05)
RATES = ("alpha", "beta", "gamma", "delta")


def predators(**options):
    rates, y0 = [Param(x, lower=0) for x in (1.5, 0.7, 3.0, 0.8)], [Param(x, lower=0) for x in (4.0, 4.0)]
    return FenrirLikelihood(PredatorPrey(rates, y0, **options))


def optimum(residuals, start):
    """The least-squares estimates, their standard errors, and the Gaussian NLL there."""
    found = least_squares(residuals, start, xtol=1e-13, ftol=1e-13, gtol=1e-13)
    variance = np.mean(found.fun**2)
    errors = np.sqrt(variance * np.diag(np.linalg.inv(found.jac.T @ found.jac)))
    return found.x, errors, found.fun.size / 2 * (math.log(2 * math.pi * variance) + 1)


@pytest.fixture(scope="module")
def best():
    return optimum(lambda p: (predator_prey(TIMES, p[:4], p[4:]) - DATA).ravel(), [2, 1, 4, 1, 5, 3])


def test_auto_lands_on_the_least_squares_optimum(best, capfd, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    likelihood, random_state = predators(), torch.get_rng_state()
    result = fit(likelihood, TIMES, DATA)
    names, (estimates, errors, nll) = (*RATES, "y0[0]", "y0[1]"), best
    assert (result.converged, result.backend, result.notes) == (True, "compiled", ())
    assert result.nll == pytest.approx(nll, abs=0.02)
    assert np.abs(([result.parameters[name] for name in names] - estimates) / errors).max() < 0.02
    assert [result.standard_errors[name] for name in names] == pytest.approx(errors, rel=0.1)
    assert likelihood.prior.alpha.item() == pytest.approx(result.parameters["alpha"], rel=1e-12)
    assert likelihood(TIMES, DATA).item() == pytest.approx(result.nll, abs=1e-8)
    assert (capfd.readouterr().out, list(tmp_path.iterdir())) == ("", [])
    assert torch.equal(torch.get_rng_state(), random_state)


def test_the_papers_procedure_recovers_the_rates(best):
    result = fit(predators(step=0.005), TIMES, DATA, strategy="paper")
    assert np.abs(([result.parameters[name] for name in RATES] - best[0][:4]) / best[1][:4]).max() < 1
    assert result.nll < best[2] + 0.01
    assert result.parameters["diffusion"] > 0


def test_both_backends_fit_alike():
    once = Strategy(((Stage("solve", diffusion="exact"),),), Stage("polish", diffusion="calibrate"))
    results = [
        fit(
            FenrirLikelihood(Decay(Param(1.0), order=3, step=0.1), backend=b),
            TIMES[:8],
            DECAY[:8],
            strategy=once,
        )
        for b in ("compiled", "torch")
    ]
    assert results[0].parameters == pytest.approx(results[1].parameters, rel=1e-4)
    assert results[0].standard_errors == pytest.approx(results[1].standard_errors, rel=1e-3)


@pytest.mark.parametrize("diffusion", [None, "estimated"])
def test_lynx_and_hare_avoid_the_unbounded_solution(shared_data, diffusion):
    table = np.loadtxt(shared_data("lynx_hare.csv"), delimiter=",", skiprows=1)
    rates, y0 = [Param(x, lower=0) for x in (1.0, 0.1, 1.0, 0.1)], [Param(x, lower=0) for x in table[0, 1:]]
    prior = PredatorPrey(rates, y0, diffusion=diffusion and Param(1e12, lower=0))
    result = fit(FenrirLikelihood(prior), table[:, 0] + 1900, table[:, 1:])
    assert (result.converged, result.t0, prior.t0) == (True, 1900, 1900)
    assert result.nll == pytest.approx(115.255, abs=0.02)
    assert [result.parameters[name] for name in RATES] == pytest.approx(
        [0.4812, 0.02483, 0.926, 0.02753], rel=2e-3
    )


def test_a_fixed_diffusion_that_passes_through_the_data_is_not_called_converged():
    prior = Decay(Param(1.0), [Param(1.0)], order=1, step=0.1, diffusion=50.0)
    result = fit(FenrirLikelihood(prior), TIMES, DECAY)
    assert not result.converged
    assert "noise has collapsed" in result.message


def test_noise_free_data_give_the_truth():
    result = fit(predators(), TIMES, predator_prey(TIMES))
    assert (result.converged, result.mismatch) == (True, 0)
    assert [result.parameters[name] for name in RATES] == pytest.approx([2, 1, 4, 1], rel=1e-6)


def test_noise_per_column_and_missing_values():
    u = predator_prey(t := np.linspace(0, 2, 201)) + noisy(np.zeros((201, 2)), np.array([0.05, 0.5]))
    u[::7, 0] = np.nan
    likelihood = predators()
    likelihood.noise_var = Param([1.0, 1.0], lower=0)
    result = fit(likelihood, t, u)
    squares = np.nanmean((u - likelihood.posterior(t, u).mean.detach().numpy()) ** 2, 0)
    assert result.parameters["noise_var"] == pytest.approx(squares, rel=1e-3)
    assert np.sqrt(squares) == pytest.approx([0.05, 0.5], rel=0.15)


def test_a_full_noise_covariance_is_estimated():
    t, likelihood = np.linspace(0, 2, 201), predators()
    likelihood.noise_var = Param([[1.0, 0.0], [0.0, 1.0]])
    u = predator_prey(t) + noisy(np.zeros((201, 2)), 0.1) @ [[1, 0.6], [0, 0.8]]
    result = fit(likelihood, t, u)
    residuals = u - likelihood.posterior(t, u).mean.detach().numpy()
    (a, b), (_, c) = sample = residuals.T @ residuals / 201
    assert result.parameters["noise_var"] == pytest.approx(sample, rel=1e-3)
    assert result.standard_errors["noise_var"][0][1] == pytest.approx(
        math.sqrt((a * c + b * b) / 201), rel=0.02
    )


@pytest.mark.parametrize(
    "rate",
    [
        Param(0.0, lower=0),
        Param(5.0, 0, 5),
        Param(-1.0, upper=3),
        Param(0.0),
        torch.nn.Parameter(torch.ones(())),
    ],
)
def test_any_kind_of_parameter_reaches_an_interior_optimum(rate):
    wanted = optimum(lambda k: 2 * np.exp(-k * TIMES) - DECAY, [1.0])[0].item()
    prior = Decay(copy.deepcopy(rate))
    assert fit(FenrirLikelihood(prior), TIMES, DECAY).converged
    assert prior.rate.item() == pytest.approx(wanted, rel=1e-4)


@pytest.mark.parametrize(("rate", "bound"), [(Param(2.0, lower=1), 1), (Param(0.1, 0, 0.5), 0.5)])
def test_an_optimum_on_a_bound_is_named(rate, bound):
    result = fit(FenrirLikelihood(Decay(copy.deepcopy(rate))), TIMES, DECAY)
    assert (result.converged, result.parameters["rate"]) == (True, pytest.approx(bound, abs=1e-6))
    assert "rate: on a bound" in result.notes[0]
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["standard_errors"]["rate"] is None


def test_what_the_data_cannot_determine_is_named():
    class Product(PhysicsPrior):
        def vector_field(self, t, y):
            return -self.a * self.b * y

    prior = Product(y0=[Param(1.0)])
    prior.a, prior.b, prior.unused = Param(1.0, lower=0), Param(3.0, lower=0), Param(1.0)
    result = fit(FenrirLikelihood(prior), TIMES, DECAY)
    assert result.converged
    assert [name for name, error in result.standard_errors.items() if error == math.inf] == [
        "a",
        "b",
        "unused",
    ]
    assert [note.partition(":")[0] for note in result.notes] == ["unused", "a, b"]


def test_a_wrong_model_is_reported():
    t = np.linspace(0, 6, 61)
    result = fit(FenrirLikelihood(Decay(Param(1.0), [Param(1.0)])), t, noisy(2 + np.sin(2 * t), 0.05))
    assert result.notes[0].startswith("Model mismatch")
    assert result.parameters["noise_var"] > 0.3


def test_a_step_that_is_too_coarse_gets_a_warning():
    with pytest.warns(AccuracyWarning, match="step=0.5 is too coarse"):
        fit(predators(step=0.5, order=2), TIMES[::5], noisy(predator_prey(TIMES[::5]), 0.01))


def test_trial_points_that_blow_up_are_survived():
    class Explosive(PhysicsPrior):
        def vector_field(self, t, y):
            return self.rate * y * y

    prior = Explosive(y0=[1.0])
    prior.rate = Param(0.1, lower=0)  # beyond 0.5 the solution has a pole before the last time
    result = fit(FenrirLikelihood(prior), TIMES, noisy(1 / (1 - 0.47 * TIMES), 0.05))
    assert (result.converged, prior.rate.item()) == (True, pytest.approx(0.47, abs=1e-3))


def test_line_search_recovers_from_inf_with_nan_gradients():
    """The behaviour of torch that `fit` relies on."""
    x = torch.zeros(1, dtype=torch.float64, requires_grad=True)
    optimizer, refused = torch.optim.LBFGS([x], line_search_fn="strong_wolfe"), []

    def closure():
        refused.append(x.item() > 0.4)
        x.grad = torch.full_like(x, math.nan) if refused[-1] else 2 * (x.detach() - 0.3)
        return math.inf if refused[-1] else (x.item() - 0.3) ** 2

    optimizer.step(closure)
    assert any(refused)
    assert x.item() == pytest.approx(0.3)


def test_a_failed_fit_leaves_the_module_as_it_was():
    class Doomed(PhysicsPrior):
        def vector_field(self, t, y):
            return self.rate * y * torch.sqrt(1 - t)

    prior = Doomed(y0=[1.0], step=0.1)
    prior.rate = Param(1.0)
    likelihood = FenrirLikelihood(prior)
    before = copy.deepcopy(likelihood.state_dict())
    with pytest.raises(FitError, match=r"every start.*not finite"):
        fit(likelihood, TIMES, DECAY)
    torch.testing.assert_close(likelihood.state_dict(), before, rtol=0, atol=0)


def test_too_few_iterations_are_not_called_converged():
    hasty = Stage("hasty", diffusion="exact", iterations=1)
    likelihood = predators()
    likelihood.prior.gamma = Param(30.0, lower=0)
    assert not fit(likelihood, TIMES, DATA, strategy=Strategy(((hasty,),), hasty)).converged


def test_a_seed_fixes_the_result_and_a_fit_reloads():
    first, second, fresh = predators(), predators(), predators()
    result = fit(first, TIMES, DATA, seed=3)
    assert fit(second, TIMES, DATA, seed=3).parameters == result.parameters
    fresh.load_state_dict(first.state_dict())
    assert fresh(TIMES, DATA) == first(TIMES, DATA)
    assert fit(fresh, TIMES + 5, 2 * DATA).t0 == 5  # what a fit determined, the next one determines again


def test_ctrl_c_leaves_finite_values_and_the_signal_handler(request):
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))

    class Interrupted(Decay):
        calls = 0

        def vector_field(self, t, y):
            self.calls += 1
            if self.calls == 12:
                signal.raise_signal(signal.SIGINT)
            return super().vector_field(t, y)

    prior, handler = Interrupted(Param(1.0, lower=0)), signal.getsignal(signal.SIGINT)
    with pytest.raises(KeyboardInterrupt):
        fit(FenrirLikelihood(prior), TIMES, DECAY)
    assert (bool(prior.rate.isfinite()), signal.getsignal(signal.SIGINT)) == (True, handler)


@pytest.mark.filterwarnings("ignore:::lightning")
@pytest.mark.parametrize(("epochs", "converged"), [(-1, True), (2, False)])
def test_the_module_trains_under_the_users_trainer(best, tmp_path, epochs, converged):
    module = FenrirModule(predators(), TIMES, DATA)
    trainer = Trainer(max_epochs=epochs, default_root_dir=tmp_path, logger=False, enable_progress_bar=False)
    trainer.fit(module)
    assert isinstance(trainer.optimizers[0], torch.optim.LBFGS if converged else torch.optim.Optimizer)
    assert module.result.converged is converged
    assert module().item() == pytest.approx(best[2], abs=0.1)
    if converged:
        saved = torch.load(trainer.checkpoint_callback.best_model_path, weights_only=True)
        torch.testing.assert_close(saved["state_dict"], module.state_dict())


def test_a_fit_that_falls_back_warns_once():
    prior = PhysicsPrior(lambda t, y: -torch.lgamma(y + 2), [Param(1.0)], order=1, step=1.0)
    hasty = Stage("hasty", diffusion="exact", iterations=2)
    with pytest.warns(FallbackWarning, match="lgamma") as caught:
        fit(FenrirLikelihood(prior, noise_var=9.0), [0, 0.1], [2, 1.8], strategy=Strategy(((hasty,),), hasty))
    assert len(caught) == 1
