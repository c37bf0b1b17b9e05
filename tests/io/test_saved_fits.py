import dataclasses
import json
import math
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

from fenrir_torch import Dose, FenrirLikelihood, Input, JointLikelihood, Param, PhysicsPrior, fit, models
from fenrir_torch.inference import predict
from fenrir_torch.io import load_fit, load_result, parse_model, save_fit
from fenrir_torch.support.storage import read_document, write_document

T = np.linspace(0, 4, 13)
U = (3 * np.exp(-0.7 * T) * (1 + 0.02 * (-1.0) ** np.arange(13)))[:, None]
FED = """
parameters: {step: {start: 1, lower: 0}, feed: 0, gain: 1}
equations: {x': feed - step*x}
initial: {x: {start: 2, lower: 0}}
observed: {z: gain*x}
"""


class Decay(PhysicsPrior):
    def __init__(self, power=1, leak=1, **options):
        super().__init__(y0=[Param(1.0), 0.0], **options)
        self.rate, self.volume = torch.nn.Parameter(torch.tensor(1.0)), 1.0
        self._power, self._leak = power, leak  # they stand for edits of the equations

    def vector_field(self, t, y):
        lost = self.rate * y[..., 0] ** self._power / self.volume
        return torch.stack([-lost, self._leak * lost], -1)


def own(prior=None, **options):
    return FenrirLikelihood(prior or Decay(), observation_matrix=[[1, 0]], **options)


def fitted(likelihood, t=T, u=U, strategy="local"):
    return likelihood, fit(likelihood, t, u, strategy=strategy), t, u


def ready_made():
    prior = models.Logistic(K=Param(0.1, lower=0.01, upper=5), y0=[Param(3.0, lower=0)], order=4)
    return fitted(FenrirLikelihood(prior, noise="lognormal"), T + 1900, np.where(T == 1, np.nan, U[:, 0]))


def with_events():
    prior = parse_model(FED)
    prior["feed"] = Input([0, 2, 5, 9], [0, 0.01, 0.02, 0.3], interpolation="cubic")
    prior["gain"], prior.switches = 1.1, [1.5]
    prior.doses = [Dose([1, 6], Param(0.1), "x"), Dose(7.0, 2.0)]
    return fitted(FenrirLikelihood(prior, point_var=0.001 + 0 * U, noise_var=1e-4))


def several_runs():
    runs = {"a": {"gain": 1.0}, "β <b>": {"gain": 2.0}}
    joint = JointLikelihood.replicate(FenrirLikelihood(parse_model(FED)), runs, per_run=["x0"])
    return fitted(joint, [T, T[:9]], [U, 3 * U[:9]])


def dalton():
    return fitted(FenrirLikelihood(parse_model(FED)), strategy="dalton")


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path, parts = tmp_path_factory.mktemp("saved") / "fit.json", fitted(own())
    save_fit(path, *parts)
    return path, *parts


@pytest.mark.parametrize("case", [ready_made, with_events, several_runs, dalton])
def test_the_file_alone_gives_the_same_result_likelihood_and_forecast(tmp_path, case):
    likelihood, result, t, u = case()
    save_fit(tmp_path / "new" / "fit.json", likelihood, result, t, u)
    json.loads((tmp_path / "new" / "fit.json").read_bytes(), parse_constant=pytest.fail)
    again = load_fit(tmp_path / "new" / "fit.json")

    assert repr(dataclasses.asdict(again.result)) == repr(dataclasses.asdict(result))
    assert [x for x, _ in again.likelihood.named_parameters()] == [
        x for x, _ in likelihood.named_parameters()
    ]
    assert again.likelihood(again.t, again.u).item() == pytest.approx(likelihood(t, u).item(), abs=1e-8)
    old, new = likelihood, again.likelihood
    if isinstance(likelihood, JointLikelihood):
        old, new, t, u = old.runs[1], new.runs[1], t[1], u[1]
    first, second = (x.posterior(t, u, at=t[0] + np.array([0.3, 8])) for x in (old, new))
    torch.testing.assert_close((second.mean, second.std), (first.mean, first.std), rtol=1e-6, atol=0)


def test_infinite_and_missing_errors_come_back(saved, tmp_path):
    _, likelihood, result, t, u = saved
    errors = {"rate": math.inf, "y0[0]": [math.nan, -math.inf], "noise_var": 1.0}
    save_fit(tmp_path / "f.json", likelihood, dataclasses.replace(result, standard_errors=errors), t, u)
    assert repr(load_result(tmp_path / "f.json").standard_errors) == repr(errors)
    assert json.loads((tmp_path / "f.json").read_bytes())["standard_errors"]["rate"] is None


@pytest.mark.parametrize("build", [own, Decay, lambda: own(backend="torch")])
def test_own_code_is_passed_in(saved, build):
    path, likelihood, result, t, u = saved
    again = load_fit(path, build()).likelihood
    assert again(t, u).item() == pytest.approx(result.nll, abs=1e-6)
    assert (again.prior.t0, again.prior.step) == (likelihood.prior.t0, likelihood.prior.step)


def test_own_code_is_never_imported(saved, tmp_path):
    with pytest.raises(ValueError, match=r"your own code \(Decay\)"):
        load_fit(saved[0])
    document = read_document(saved[0], "fenrir_torch fit")
    document["model"]["runs"][0]["origin"] = {"ready_made": "this.Model"}
    write_document(tmp_path / "f.json", "fenrir_torch fit", document)
    with pytest.raises(ValueError, match="damaged"):
        load_fit(tmp_path / "f.json")
    assert "this" not in sys.modules


def changed(**attributes):
    prior = Decay()
    for name, value in attributes.items():
        setattr(prior, name, value)
    return own(prior)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: changed(volume=2.0), "volume is 2.0, but was 1.0"),
        (lambda: changed(rate=0.7), "rate is 0.7, but was estimated"),
        (lambda: changed(doses=[Dose(9.0, 1.0)]), "doses"),
        (lambda: changed(order=3), "order is 3, but was 5"),
        (lambda: own(noise="lognormal"), "noise is lognormal"),
        (lambda: own(Decay(power=2)), "its NLL is"),
        (lambda: own(Decay(leak=2)), "the equation of a state has changed"),
        (lambda: JointLikelihood([own()]), "a single run"),
    ],
)
def test_another_model_is_refused_and_left_unchanged(saved, build, message):
    likelihood = build()
    before = {name: value.clone() for name, value in likelihood.state_dict().items()}
    with pytest.raises(ValueError, match=message):
        load_fit(saved[0], likelihood)
    torch.testing.assert_close(dict(likelihood.state_dict()), before)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: text[:-200], "not JSON"),
        (lambda text: "", "not JSON"),
        (lambda text: "[1]", "not a fenrir_torch fit"),
        (lambda text: text.replace('"format_version": 1', '"format_version": 99'), "version 99.*upgrade"),
        (lambda text: text.replace('"rate": 0.', '"rate": 1.'), "checksum"),
    ],
)
def test_a_damaged_or_newer_file_is_named_as_such(saved, tmp_path, spoil, message):
    (tmp_path / "f.json").write_text(spoil(saved[0].read_text("utf-8")), "utf-8")
    with pytest.raises(ValueError, match=message):
        load_fit(tmp_path / "f.json", own())


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_copy_in_another_layout_still_opens(saved, tmp_path, encoding):
    text = json.dumps(json.loads(saved[0].read_bytes()), indent=1, sort_keys=True)
    (tmp_path / "f.json").write_text(text, encoding=encoding, newline="\r\n")
    assert load_fit(tmp_path / "f.json", own()).result.nll == saved[2].nll


def test_nothing_is_overwritten_unasked_or_saved_with_the_wrong_model_or_data(saved, tmp_path):
    _, likelihood, result, t, u = saved
    (tmp_path / "f.json").write_text("earlier", "utf-8")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        save_fit(tmp_path / "f.json", likelihood, result, t, u)
    with pytest.raises(ValueError, match="but the result has"):
        save_fit(tmp_path / "f.json", own(), result, t, u, overwrite=True)
    with pytest.raises(ValueError, match="not the data"):
        save_fit(tmp_path / "f.json", likelihood, result, t, 2 * u, overwrite=True)
    assert [path.read_text("utf-8") for path in tmp_path.iterdir()] == ["earlier"]
    save_fit(tmp_path / "f.json", likelihood, result, t, u, overwrite=True)


@pytest.mark.parametrize(
    ("name", "nll", "time", "mean", "upper"),
    [
        ("v1_command", -5.604885, 12, 4.5696638, 4.6506145),
        ("v1_own_code", -29.126992, 8, 0.010595164, 0.012078754),
        ("v1_ready_made", -1.781549, 1908, 0.16798607, 0.21074633),
        ("v1_several_runs", -29.944133, 8, 0.010520644, 0.011730474),
        ("v1_with_events", -28.663318, 8, 1.1248905, 1.1517694),
    ],
)
def test_fits_saved_by_earlier_versions_still_open(name, nll, time, mean, upper):
    """Never write these files again: if this fails, it is the reader that must change."""
    path = Path(__file__).parents[1] / "fixtures" / "fits" / f"{name}.json"
    likelihood, result, t, u = load_fit(path, own() if "own" in name else None)
    assert (result.nll, likelihood(t, u).item()) == pytest.approx((nll, nll), abs=1e-5)
    band = predict(likelihood, result, [time]).states
    band = band["a"] if isinstance(band, dict) else band
    assert (band.mean[0, 0], band.upper[0, 0]) == pytest.approx((mean, upper), rel=1e-4)
