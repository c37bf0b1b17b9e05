"""The default search from poor starts, its budgets, and the other strategies."""

import numpy as np
import pytest
import torch
from problems import Decay, PredatorPrey, noisy, predator_prey, searched
from scipy.stats import norm

from benchmarks import app, trials
from fenrir_torch import Dose, FenrirLikelihood, Param, PhysicsPrior, fit
from fenrir_torch.evaluation.taped import Taped
from fenrir_torch.evaluation.variables import gradient
from fenrir_torch.fitting.optimisers.coordinates import Coordinates
from fenrir_torch.fitting.search import grids
from fenrir_torch.fitting.search.attempts import Attempt, Search
from fenrir_torch.fitting.search.starts import random_start

TIMES = np.linspace(0, 2, 21)
DATA = noisy(predator_prey(TIMES), 0.1)


def predators(rates=(1.5, 0.7, 3.0, 0.8), **options):
    return FenrirLikelihood(
        PredatorPrey([Param(x, lower=0) for x in rates], Param([4.0, 4.0], lower=0), **options)
    )


@pytest.mark.parametrize("length", [0.2, 5.0])
def test_the_pendulum_is_found_where_a_local_fit_is_lost(length):
    def error(strategy):
        trial = trials.pendulum(np.random.default_rng(0), 40 * (np.log10(length) + 2))
        return trial.error(fit(*trial[:3], strategy=strategy).nll)

    assert error("auto") < 1 < error("local")


def test_a_spiking_neuron_is_found():
    trial = trials.neuron(np.random.default_rng(0), 0)
    result = fit(trial.likelihood, trial.t[:3000], trial.u[:3000])
    assert (result.converged, trial.error(result.nll) < 1) == (True, True)


def test_chaos_ends_with_the_tracking_objective_and_says_so():
    trial = trials.lorenz(np.random.default_rng(0), 0)
    result = fit(*trial[:3])
    assert (result.objective, trial.error(result.nll) < 1) == ("tracking", True)
    assert "chaotic" in result.notes[0]
    assert result.parameters["noise_var"] == pytest.approx(0.25, rel=0.25)


def test_the_result_lists_where_the_starts_ended():
    class Wave(PhysicsPrior):
        def vector_field(self, t, y):
            return self.frequency * torch.cos(self.frequency * t) + 0 * y

    prior, t = Wave(y0=[0.0]), np.linspace(0, 10, 12)
    prior.frequency = Param(1.0, 0, 3)
    result = fit(FenrirLikelihood(prior), t, noisy(np.zeros(12), 1.0), max_starts=8)
    assert (result.starts, len(result.optima) > 1) == (8, True)
    assert sorted(start for optimum in result.optima for start in optimum.starts) == list(range(8))
    assert [optimum.nll for optimum in result.optima] == sorted(optimum.nll for optimum in result.optima)
    assert result.optima[0].parameters["frequency"] == pytest.approx(result.parameters["frequency"], abs=0.01)
    assert f"{result.agreeing} of 8 starts" in result.message


def test_a_budget_ends_the_search():
    assert fit(predators(), TIMES, DATA, max_starts=1).starts == 1
    hurried = fit(predators(), TIMES, DATA, max_seconds=1e-9)
    assert hurried.starts == 1
    assert max(len(stage.trace) for stage in hurried.stages if stage.start == 0) == 1
    with pytest.raises(ValueError, match="max_starts must be a whole number, 1 or more, got 0"):
        fit(predators(), TIMES, DATA, max_starts=0)


@pytest.mark.parametrize(("strategy", "objective"), [("tempering", "fenrir"), ("dalton", "dalton")])
def test_other_strategies_reach_the_same_estimates(strategy, objective):
    likelihood, best = predators(order=3, step=0.02), fit(predators(), TIMES, DATA)
    result = fit(likelihood, TIMES, DATA, strategy=strategy)
    assert result.objective == objective
    assert abs(result.parameters["alpha"] - best.parameters["alpha"]) < best.standard_errors["alpha"]
    assert likelihood(TIMES, DATA, objective=objective).item() == pytest.approx(result.nll, abs=1e-4)


def test_dalton_is_fenrir_on_a_linear_model(backend):
    likelihood = FenrirLikelihood(Decay(order=2, step=0.25, diffusion=300.0), noise_var=0.01, backend=backend)
    values = [likelihood(TIMES[::5], DATA[::5, 0], objective=name).item() for name in ("fenrir", "dalton")]
    assert values[0] == pytest.approx(values[1], rel=1e-9)


def test_free_slopes_give_the_kalman_filter_of_the_trapezoidal_rule():
    rate, variance, noise, t = 3.0, 0.02, 0.05, np.arange(6) / 10
    u = noisy(np.ones(6), 0.3)
    target = searched(FenrirLikelihood(Decay(Param(rate), order=1, step=0.1), noise_var=noise), t, u)
    objective = grids.with_free_slopes(grids.for_tracking(target, target.variables.start, 1))
    # A step adds a twelfth of this to y, and the instant in which the slope jumps a little more.
    level = (
        12 * variance / objective.setting.parts[0].sizes.item() ** 2 / (1 + grids._FREE * grids._INSTANT**2)
    )
    mean, spread, wanted = 2.0, 0.0, 0.0
    for value in u:
        wanted -= norm(mean, np.sqrt(spread + noise)).logpdf(value)
        gain = spread / (spread + noise)
        mean, spread = mean + gain * (value - mean), spread * (1 - gain)
        mean, spread = mean * 0.85 / 1.15, (spread * 0.85**2 + variance) / 1.15**2
    assert objective.value([rate, level]) == pytest.approx(wanted, rel=1e-5)


class Derived(PredatorPrey):
    """Uses its parameters in every way that a taped term has to follow."""

    def __init__(self, branching):
        super().__init__(
            [Param(2.0, lower=0), 1.0, torch.nn.Parameter(torch.tensor(4.0)), 1.0], diffusion=Param(1e9)
        )
        self.size, self.branching = Param([5.0, 0.3]), branching

    def initial_value(self):
        return self.size.cumsum(0) / (2 if self.branching and self.size[0] > 5.5 else 1)

    def scheduled_doses(self):
        return [Dose(0.5, self.size[1] * self.alpha)]

    def observable(self, t, y):
        return y * self.size[1].exp()


@pytest.mark.parametrize("branching", [False, True])
@pytest.mark.parametrize("noise", ["gaussian", "lognormal"])
def test_the_fits_objective_is_the_public_likelihood(branching, noise):
    likelihood = FenrirLikelihood(Derived(branching), noise=noise, noise_var=Param([0.1, 0.2], lower=0))
    likelihood.prior.step = 0.05
    target = searched(likelihood, TIMES, DATA)
    objective = grids.for_solving(target, target.variables.start, own=False)
    for factor in (1.0, 1.2):
        x = target.variables.start * factor
        value, slope = objective.value_and_gradient(x)
        with target.variables.at(x, gradients=True) as leaves:
            nll = likelihood(TIMES, DATA)
            assert (value, slope) == (pytest.approx(nll.item()), pytest.approx(gradient(nll, leaves)))
    assert isinstance(target.term(0, x, objective.setting), Taped) != branching


@pytest.mark.parametrize("seed", range(5))
def test_coordinates_and_restarts_respect_any_bounds(seed):
    random, prior = np.random.default_rng(seed), Decay(step=0.5)
    for k, (lower, upper) in enumerate(
        [(0, None), (None, 1), (-5, 5), (1, 2), (-3, -1), (None, None), (0, 1e9)]
    ):
        setattr(prior, f"p{k}", Param(random.uniform(lower or 0, min(upper or 9, 9)), lower, upper))
    variables = searched(FenrirLikelihood(prior), TIMES, DATA[:, 0]).variables
    coordinates = Coordinates(variables)
    for number in range(30):
        x = random_start(variables, coordinates, variables.start, number, random)
        z = coordinates.unconstrained(x)
        assert (x == variables.clip(x)).all()
        assert coordinates.natural(z)[0] == pytest.approx(x, rel=1e-7, abs=1e-12)
        slope = (coordinates.natural(z + 1e-6)[0] - coordinates.natural(z - 1e-6)[0]) / 2e-6
        assert coordinates.natural(z)[1] == pytest.approx(slope, rel=1e-4, abs=1e-8)


def test_the_recovery_benchmark_counts_its_trials(tmp_path, capsys):
    with pytest.raises(SystemExit, match="0"):
        app.main(["recovery", "--rows", "lotka_volterra_low", "--trials", "2", "--output", str(tmp_path)])
    assert "| Lotka–Volterra, low noise | 2 of 2 |" in capsys.readouterr().out


@pytest.mark.parametrize(("shift", "named"), [(1.0, False), (8.0, True)])
def test_a_close_rival_is_named_unless_it_only_stopped_short(monkeypatch, shift, named):
    """Moving by one standard error costs half a nat; half a nat at eight of them is another optimum."""
    first = fit(predators(), TIMES, DATA)
    attempt, step = Search._attempt, shift * np.array(first.covariance)[0] / first.errors[first.labels[0]]

    def with_a_rival(search, index):
        if index < 2:
            return (yield from attempt(search, index))
        best = search.attempts[0]
        return Attempt(best.x + np.append(step, 0.0), best.nll + 0.5)

    monkeypatch.setattr(Search, "_attempt", with_a_rival)
    monkeypatch.setattr(Search, "_enough", lambda search: len(search.attempts) == 3)
    result = fit(predators(), TIMES, DATA)
    assert any("Another optimum is only 0.5 nats" in note for note in result.notes) == named
