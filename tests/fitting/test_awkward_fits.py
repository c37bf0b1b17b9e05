"""Fits that strain the grid or the verdict: many periods, moving spikes, thresholds and plateaus."""

import numpy as np
import pytest
import torch
from problems import noisy, tensor
from scipy.integrate import solve_ivp

from fenrir_torch import AccuracyWarning, FenrirLikelihood, Objective, Param, PhysicsPrior, fit
from fenrir_torch.compiled.binding import bind
from fenrir_torch.fitting.strategies import STRATEGIES, predecessor
from fenrir_torch.inference import profile
from fenrir_torch.stepping import pilot
from fenrir_torch.stepping.stepper import Stepper
from fenrir_torch.stepping.thresholds import first_jump


class Rates(PhysicsPrior):
    """`equations(lib, t, k, y)` serves torch and NumPy alike."""

    def __init__(self, equations, k, y0):
        super().__init__(y0=y0, t0=0)
        self.equations, self.k = equations, k

    def vector_field(self, t, y):
        return torch.stack(self.equations(torch, t, self.k.unbind(-1), y.unbind(-1)), -1)


def solved(equations, k, y0, t, method="LSODA"):
    field = lambda t, y: equations(np, t, k, y)  # noqa: E731
    return solve_ivp(field, (0, t[-1]), y0, method, t, rtol=1e-10, atol=1e-12).y.T


def fitted(equations, start, y0, t, u, state=0, **options):
    prior = Rates(equations, [Param(x, lower=0) for x in start], y0)
    return fit(FenrirLikelihood(prior, observation_matrix=np.eye(len(y0))[[state]]), t, u, **options)


def estimates(result):
    return np.array(list(result.estimates.values())[:-1]), np.array(list(result.errors.values())[:-1])


def gauss_newton_errors(equations, result, y0, t, state=0):
    k = estimates(result)[0]
    slopes = [
        (solved(equations, k + h, y0, t) - solved(equations, k - h, y0, t))[:, state] / (2 * h.sum())
        for h in np.diag(1e-6 * k)
    ]
    return np.sqrt(np.diag(np.linalg.inv(np.inner(slopes, slopes))) * result.parameters["noise_var"])


def spring(lib, t, k, y):
    return [y[1], -k[0] * y[0] - k[1] * y[1]]


def shaken(lib, t, k, y):
    return [y[1], 100 * lib.sin(30 * t) - k[0] * y[0] - k[1] * y[1]]


def oregonator(lib, t, k, y):
    return [
        k[0] * (y[1] + y[0] * (1 - 8.375e-6 * y[0] - y[1])),
        (y[2] - (1 + y[0]) * y[1]) / k[0],
        k[1] * (y[0] - y[2]),
    ]


def van_der_pol(lib, t, k, y):
    return [y[1], k[0] * (1 - y[0] ** 2) * y[1] - k[1] * y[0]]


@pytest.mark.parametrize("seed", range(12))
def test_steps_are_found_however_the_zero_crossings_fall(seed):
    random = np.random.default_rng(seed)
    prior = Rates(spring, tensor([random.uniform(200, 900), random.uniform(0, 0.5)]), [1.0, 0.0])
    stepper = Stepper(bind(prior, 0.0, "compiled"), np.linspace(0, 8, 161))
    mesh, _ = stepper.adapt(1e-4)
    assert stepper.errors(mesh).states < 1e-4


@pytest.mark.parametrize("strategy", ["auto", "local"])
def test_a_solution_that_needs_many_steps_is_fitted(strategy):
    t, k = np.linspace(0, 100, 101), [4.0, 0.05]
    u = noisy(solved(shaken, k, [1.0, 0.0], t, "DOP853")[:, :1], 0.05)
    result = fitted(shaken, [4.02, 0.1], [1.0, 0.0], t, u, strategy=strategy)
    found, errors = estimates(result)
    assert result.converged
    assert (np.abs(found - k) < 4 * errors).all()


def test_a_spike_may_move_off_its_short_steps():
    t, k, y0 = np.linspace(0, 360, 73), np.array([77.27, 0.161]), [1.0, 2.0, 3.0]
    u = noisy(solved(oregonator, k, y0, t)[:, 1:2], 2.0)
    result = fitted(oregonator, 0.99 * k, y0, t, u, state=1, strategy="local")
    found, errors = estimates(result)
    assert (result.converged, result.notes) == (True, ())
    assert (np.abs(found - k) < 4 * errors).all()
    assert errors == pytest.approx(gauss_newton_errors(oregonator, result, y0, t, 1), rel=0.05)


def test_a_narrow_valley_has_its_standard_errors():
    t, k, y0 = np.linspace(0, 60, 61), [20.0, 1.0], [2.0, 0.0]
    u = noisy(solved(van_der_pol, k, y0, t)[:, :1], 0.002)
    result = fitted(van_der_pol, k, y0, t, u, strategy="local")
    assert result.notes == ()
    assert estimates(result)[1] == pytest.approx(gauss_newton_errors(van_der_pol, result, y0, t), rel=0.1)


@pytest.mark.parametrize("seed", [1.0, 1e-12])
def test_exponential_growth_is_not_chaos(seed):
    assert not pilot.is_chaotic(bind(PhysicsPrior(lambda t, y: 0.7 * y, [seed]), 0.0, "compiled"), 30.0)


def test_a_fit_that_explains_little_says_so():
    t = np.linspace(0, 8, 81)
    u = noisy(np.exp(-t)[:, None], 3.0)
    result = fitted(lambda lib, t, k, y: [-k[0] * y[0]], [1.0], [1.0], t, u, strategy="local")
    assert any(note.startswith("Poor fit") for note in result.notes)


def test_a_start_that_is_taken_off_a_plateau_is_listed_where_it_ended(monkeypatch):
    monkeypatch.setattr("fenrir_torch.fitting.search.stages.for_search", lambda *_: None)  # L-BFGS overshoots

    def arrhenius(lib, t, k, y):
        return [-k[0] * lib.exp(-k[1] / (300 + 2 * t)) * y[0]]

    t = np.linspace(0, 60, 31)
    u = noisy(solved(arrhenius, [1e9, 9000.0], [1.0], t), 0.01)
    result = fitted(
        arrhenius, [4.3e8, 8200.0], [1.0], t, u, strategy=predecessor(STRATEGIES["auto"]), max_starts=2
    )
    assert [stage.name for stage in result.stages[-2:]] == ["polish", "polish"]
    assert result.optima[0].nll == pytest.approx(result.nll, abs=0.1)
    assert result.optima[0].parameters == pytest.approx(result.parameters)
    assert not any("fit as well" in note for note in result.notes)


GROWTH_TIMES = np.linspace(0, 10, 21)


def slowing(lib, t, k, y):
    return [lib.where(y[0] < 5, k[0], 0.2) * y[0]]


def test_a_jump_at_a_threshold_of_the_state_is_found():
    system = bind(Rates(slowing, tensor([1.0]), [0.1]), 0.0, "compiled")
    grids = [system.grid(np.array([end]), 0.05) for end in (5.0, 3.5)]
    jumps = [first_jump(system, grid, system.solve(grid).mean) for grid in grids]
    assert jumps == [pytest.approx(np.log(50), abs=0.05), None]


def test_a_fit_across_such_a_jump_locates_it():
    u = noisy(solved(slowing, [1.0], [0.1], GROWTH_TIMES, "RK45"), 0.1)
    result = fitted(slowing, [1.0], [0.1], GROWTH_TIMES, u, strategy="local")
    assert result.converged and result.objective == "limit"
    assert abs(next(iter(result.estimates.values())) - 1) < 3 * next(iter(result.errors.values()))


@pytest.mark.parametrize(
    "field",
    [
        lambda t, y: -(y - 0.5).abs() - 0.1 * y,
        lambda t, y: -y.clamp(max=0.5),
        lambda t, y: torch.where(y < 100, -y, y),
        lambda t, y: torch.where(t < 3, -0.1, -1.0) * y.clamp(min=0),
    ],
)
def test_kinks_unreached_thresholds_and_switches_in_time_get_none(field):
    u = noisy(PhysicsPrior(field, [1.0])(GROWTH_TIMES).mean.numpy(), 0.01)
    result = fit(FenrirLikelihood(PhysicsPrior(field, [Param(1.0)])), GROWTH_TIMES, u, strategy="local")
    assert not any("jumps" in note for note in result.notes)


def test_a_profile_that_leaves_the_fits_grid_says_so():
    t = np.array([0.0, 1.0, 2.0, 3.0, 4.0])
    u = np.cos(0.3 * t)
    notes = []
    for step in (1.0, 0.02):
        prior = Rates(lambda lib, t, k, y: [y[1], -k[0] * y[0]], [Param(0.1, lower=0)], [1.0, 0.0])
        prior.step, prior.order = step, 2
        likelihood = FenrirLikelihood(prior, observation_matrix=[[1.0, 0.0]], noise_var=1.0)
        result = fit(likelihood, t, u, strategy="local")
        notes.append(profile(likelihood, t, u, result)["k[0]"].note)
    assert ["Unreliable above" in note for note in notes] == [True, False]


@pytest.mark.parametrize(("frequency", "aliased"), [(1.0, False), (3.0, False), (1 + 4 * np.pi, True)])
def test_an_alias_of_the_data_is_named(frequency, aliased):
    t = np.arange(20.0)
    u = noisy(np.cos(frequency * t), 0.01)
    result = fitted(
        lambda lib, t, k, y: [y[1], -(k[0] ** 2) * y[0]], [frequency], [1.0, 0.0], t, u, strategy="local"
    )
    assert estimates(result)[0] == pytest.approx([frequency], rel=1e-3)
    assert any("aliasing" in note for note in result.notes) == aliased


def test_the_search_does_not_lose_a_good_start():
    t, frequency = np.cumsum(np.random.default_rng(0).uniform(0.5, 1.5, 20)), 13.5
    u = noisy(np.cos(frequency * t), 0.01)
    result = fitted(lambda lib, t, k, y: [y[1], -(k[0] ** 2) * y[0]], [13.49], [1.0, 0.0], t, u, max_starts=5)
    assert estimates(result)[0] == pytest.approx([frequency], rel=1e-3)


@pytest.mark.parametrize("rate", [30.0, 3e4, 1e6])
def test_an_explosion_is_neither_solved_in_silence_nor_chaos(rate):
    prior = PhysicsPrior(lambda t, y: rate * y, [0.25])
    with pytest.warns(AccuracyWarning):
        prior([0.0, 1.0, 30.0])
    assert not pilot.is_chaotic(bind(prior, 0.0, "compiled"), 30.0)


def test_a_diffusion_that_breaks_the_filter_is_not_chosen(monkeypatch):
    value = Objective.value
    monkeypatch.setattr(Objective, "value", lambda self, x: value(self, x) if x[-1] < 1e-50 else np.inf)
    u = noisy(np.exp(-GROWTH_TIMES), 0.01)
    result = fitted(lambda lib, t, k, y: [-k[0] * y[0]], [2.0], [1.0], GROWTH_TIMES, u, strategy="local")
    assert result.converged
    assert result.diffusion[0] * result.step**11 < 1e-50
