"""Several runs in one fit."""

import json

import numpy as np
import pytest
import torch
from problems import Decay, noisy
from scipy.optimize import least_squares

from fenrir_torch import Dose, FenrirLikelihood, JointLikelihood, Param, PhysicsPrior, fit
from fenrir_torch.fitting.search.attempts import Search


class Theophylline(PhysicsPrior):
    def __init__(self, dose=1.0):
        super().__init__(y0=[0.0, 0.0])
        self.ke, self.ka, self.Cl, self.dose = (
            Param(0.1, lower=0),
            Param(1.0, lower=0),
            Param(0.1, lower=0),
            dose,
        )

    def scheduled_doses(self):
        return [Dose(0.0, self.dose)]

    def vector_field(self, t, y):
        gut, blood = y.unbind(-1)
        return torch.stack([-self.ka * gut, self.ka * self.ke * gut / self.Cl - self.ke * blood], -1)


def concentration(t, dose, ke, ka, clearance):
    return dose * ke * ka / (clearance * (ka - ke)) * (np.exp(-ke * t) - np.exp(-ka * t))


def drug(dose=1.0):
    return FenrirLikelihood(Theophylline(dose), observation_matrix=[[0, 1]])


@pytest.fixture(scope="module")
def subjects(shared_data):
    from fenrir_torch.io import read_table

    path = shared_data("as_found/Theoph.csv")
    return read_table(path, time="Time", columns=["conc"], run="Subject", constants=["Dose"]).runs


def test_one_subject_matches_the_reference(subjects, shared_data):
    fits = json.loads((shared_data("theoph.csv").parents[1] / "reference/real_fits.json").read_text("utf-8"))
    wanted, first = next(x for x in fits if x["name"] == "theoph"), subjects["1"]
    result = fit(drug(first.constants["Dose"]), first.t, first.u)
    assert {name: result.parameters[name] for name in wanted["optimum"]} == pytest.approx(
        wanted["optimum"], rel=1e-3
    )
    assert result.nll == pytest.approx(wanted["nll"], abs=0.01)


@pytest.mark.parametrize("per_run", [(), ("ka", "Cl"), ("ke", "ka", "Cl")])
def test_twelve_subjects_agree_with_scipy_on_the_closed_form(subjects, per_run):
    names = {run: [f"{x}[{run}]" if x in per_run else x for x in ("ke", "ka", "Cl")] for run in subjects}
    labels = list(dict.fromkeys(label for own in names.values() for label in own))

    def residuals(logs):
        values = dict(zip(labels, np.exp(logs), strict=True))
        curves = {
            run: concentration(x.t, x.constants["Dose"], *map(values.get, names[run]))
            for run, x in subjects.items()
        }
        return np.concatenate([curves[run] - x.u[:, 0] for run, x in subjects.items()])

    start = np.log([{"ke": 0.08, "ka": 1.5, "Cl": 0.04}[label[:2]] for label in labels])
    wanted = least_squares(residuals, start, xtol=1e-12, ftol=1e-12)
    doses = {run: {"dose": table.constants["Dose"]} for run, table in subjects.items()}
    joint = JointLikelihood.replicate(drug(), doses, per_run=per_run)
    t, u = {run: x.t for run, x in subjects.items()}, {run: x.u for run, x in subjects.items()}
    result = fit(joint, t, u)
    assert result.converged
    assert [result.parameters[label] for label in labels] == pytest.approx(np.exp(wanted.x), rel=2e-3)
    assert result.parameters["noise_var"] == pytest.approx(np.mean(wanted.fun**2), rel=1e-3)
    assert joint(t, u).item() == pytest.approx(result.nll, abs=1e-6)


def test_the_sum_over_runs_with_its_gradient(backend):
    rate, t, u = Param(0.5), [[0, 1.0], [2.0, 3.0, 5.0]], [[1.0, 0.5], [3.0, 2.0, 1.0]]
    priors = Decay(rate, [1.0], step=0.2), Decay(rate, [3.0], t0=2, step=0.2)
    joint = JointLikelihood([FenrirLikelihood(prior, backend=backend) for prior in priors])
    joint(t, u).backward()
    since, y = np.array([0, 1, 0, 1, 3]), np.array([1, 1, 3, 3, 3]) * np.exp(-0.5 * np.array([0, 1, 0, 1, 3]))
    assert rate.raw.grad.item() == pytest.approx(-((y - np.concatenate(u)) * y * since).sum(), rel=1e-5)


def test_initial_values_and_noise_for_each_run():
    pattern = FenrirLikelihood(Decay(Param(1.0, lower=0), [Param(1.0)]))
    joint = JointLikelihood.replicate(pattern, ["quiet", "loud"], per_run=["y0", "noise_var"])
    t = np.linspace(0, 3, 150)
    result = fit(
        joint, [t, t + 10], [noisy(2 * np.exp(-t / 2), 0.01), noisy(5 * np.exp(-t / 2), 0.2, seed=1)]
    )
    wanted = {
        "rate": 0.5,
        "y0[0][quiet]": 2,
        "y0[0][loud]": 5,
        "noise_var[quiet]": 1e-4,
        "noise_var[loud]": 0.04,
    }
    assert set(result.parameters) == set(wanted)
    assert all(
        abs(result.parameters[name] - x) < 3 * result.standard_errors[name] for name, x in wanted.items()
    )
    assert result.t0 == {"quiet": 0, "loud": 10}


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: JointLikelihood.replicate(drug(), "ab", per_run=["cl"]), "'cl', which is not estimated"),
        (
            lambda: JointLikelihood.replicate(drug(), {"a": {"dos": 1}}),
            "no attribute 'dos'.* did you mean 'dose'",
        ),
        (lambda: JointLikelihood.replicate(drug(), "ab")({"a": [0]}, {"a": [0]}), "t must have the runs"),
        (lambda: JointLikelihood([drug()] * 2), "a prior of its own"),
        (
            lambda: fit(JointLikelihood.replicate(drug(), "ab"), [[0], [0]], [[1], [np.inf]]),
            "run 'b': u must be finite",
        ),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_closure_cannot_pretend_to_have_constants_for_each_run():
    prior = PhysicsPrior(lambda t, y: -prior.rate * y, [1.0])
    prior.rate = 1.0
    with pytest.raises(ValueError, match="would go on reading the original"):
        JointLikelihood.replicate(FenrirLikelihood(prior), {"a": {"rate": 2.0}})


def test_of_two_mirror_solutions_the_given_starts_is_kept_and_the_other_named(monkeypatch):
    monkeypatch.setattr(Search, "_enough", lambda search: len(search.attempts) >= 4)
    mirrored = np.array([1.5, 0.08, 0.04])  # ke, ka and Cl
    monkeypatch.setattr(
        "fenrir_torch.fitting.search.attempts.random_start",
        lambda variables, *_: np.append(mirrored, variables.start[3:]),
    )
    t = np.array([0, 0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24])
    u = concentration(t, 4.0, 0.08, 1.5, 0.04) * (1 + 0.1 * np.sin(t / 2))
    result = fit(drug(4.0), t, u)
    assert result.parameters["ke"] < result.parameters["ka"]
    assert any("Quite other values fit as well (ke = " in note for note in result.notes)
