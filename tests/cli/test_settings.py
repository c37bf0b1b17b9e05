"""From overrides to the likelihood at its start, without fitting."""

import numpy as np
import pytest
import torch
from hydra import compose, initialize_config_module
from omegaconf import OmegaConf

from fenrir_torch import models
from fenrir_torch.cli import single_fit

MODELS = {
    "logistic": models.Logistic,
    "lotka_volterra": models.LotkaVolterra,
    "fitzhugh_nagumo": models.FitzHughNagumo,
    "sir": models.SIR,
    "seir": models.SEIR,
    "pendulum": models.Pendulum,
}
OWN = "experiment=own_data data.path=data.csv"
pytestmark = pytest.mark.filterwarnings("ignore:These columns of data.csv hold numbers")


@pytest.fixture
def prepare(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "data.csv").write_text("day,lynx,NO,zero\n2,6,47,1\n1,4,NA,0\n3,9,70,200\n", "utf-8")

    def prepared(overrides):
        with initialize_config_module("fenrir_torch.configs", version_base="1.3"):
            return single_fit.prepare(
                OmegaConf.to_container(compose("config", overrides.split()), resolve=True)
            )

    return prepared


@pytest.mark.parametrize("name", MODELS)
def test_each_model_has_data_and_the_same_starts_as_in_python(prepare, name):
    likelihood, data, states = prepare(f"model={name}")
    default = MODELS[name]()
    assert states == default.state_names
    assert np.isfinite(data.u).all()
    for key in (child.removesuffix("_param") for child, _ in default.named_children()):
        if key != "y0" and (name, key) != ("sir", "I0"):  # these come from the data
            torch.testing.assert_close(getattr(likelihood.prior, key), getattr(default, key))


def test_simulated_data_are_the_true_solution_plus_seeded_noise(prepare):
    exact = prepare("model=logistic simulation.noise_variance=0")[1]
    np.testing.assert_allclose(exact.u[:, 0], 1 / (1 + 19 * np.exp(-3 * exact.t)), rtol=1e-8)
    first, again, other = (prepare(f"model=logistic seed={seed}")[1].u for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)
    assert np.std(first - exact.u) == pytest.approx(0.001**0.5, rel=0.3)


def test_initial_values_start_at_the_earliest_observation_of_their_state(prepare):
    likelihood, data, _ = prepare(f"{OWN} data.columns=[NO,lynx]")
    assert data.columns == ("NO", "lynx")
    assert likelihood.prior.initial_value().tolist() == pytest.approx([47, 4])


def test_a_start_from_the_data_is_moved_off_its_bound(prepare):
    likelihood, *_ = prepare(f"{OWN} model=sir model.population=500 data.columns={{I:zero}}")
    assert likelihood.prior.initial_value().tolist() == pytest.approx([498, 2, 0])


@pytest.mark.parametrize("columns", ["data.columns={predator:lynx}", "data.columns=[null,lynx]"])
def test_some_states_may_be_unobserved(prepare, columns):
    likelihood, data, _ = prepare(f"{OWN} {columns} model.y0.0.start=20")
    assert data.u.tolist() == [[6], [4], [9]]
    assert likelihood.observation_matrix.tolist() == [[0, 1]]
    assert likelihood.prior.initial_value().tolist() == pytest.approx([20, 4])


def test_overrides_fix_start_and_bound_quantities(prepare):
    likelihood, *_ = prepare(
        "model.alpha=2 model.beta.start=0.3 model.beta.upper=0.5 model.y0=[5,{start:7}] "
        "noise.variance=[0.1,0.2] solver.order=3 solver.step=0.1 solver.linearization=ek0 t0=-1 backend=torch"
    )
    prior = likelihood.prior
    assert (prior.alpha, prior.order, prior.step, prior.linearization, prior.t0) == (2, 3, 0.1, "ek0", -1)
    assert prior.beta.item() == pytest.approx(0.3)
    assert prior.initial_value().tolist() == [5, 7]
    assert likelihood.noise_var.tolist() == [0.1, 0.2]
    assert likelihood.backend == "torch"
    assert len(list(likelihood.parameters())) == 4
    with torch.no_grad():
        for raw in likelihood.parameters():
            raw += 1000
    assert prior.beta.item() == 0.5


def test_a_fixed_parameter_can_be_freed(prepare):
    likelihood, *_ = prepare("model=seir model.beta_E=0 model.beta_I={start:0.5,lower:0}")
    assert likelihood.prior.beta_E == 0
    assert likelihood.prior.beta_I.requires_grad
