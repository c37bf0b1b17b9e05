"""Simulating, previewing, and going on from a saved fit."""

import json

import numpy as np
import pandas as pd
import pytest

from fenrir_torch.cli import single_fit

MODEL = """
equations:
  y': -k*y
initial:
  y: {start: 5, lower: 0}
parameters:
  k: {start: 0.5, lower: 0}
definitions:
  half_life: log(2)/k
"""
T, U = np.array([0, 1, 2, 4, 6, 8]), np.array([10.1, 7.3, 5.5, 3.1, 1.6, 0.9])
FIT = "model_file=m.yaml data.path=t.csv"


@pytest.fixture(autouse=True)
def files(tmp_path):
    (tmp_path / "m.yaml").write_text(MODEL, "utf-8")
    np.savetxt(tmp_path / "t.csv", np.c_[T, U], delimiter=",", header="time,y", comments="")


@pytest.fixture
def saved(train, tmp_path, monkeypatch):
    assert train(f"{FIT} output=first")[0] == 0
    monkeypatch.setattr(single_fit, "fit_by", pytest.fail)
    (tmp_path / "m.yaml").unlink()
    (tmp_path / "t.csv").unlink()


def test_a_simulation_needs_no_data(train):
    assert train("experiment=simulate model_file=m.yaml times=4 parameters.k=0.2 output=out")[0] == 0
    table = pd.read_csv("out/simulation.csv")
    assert table.time.iloc[[0, -1]].tolist() == [0, 4]
    np.testing.assert_allclose(table.y, 5 * np.exp(-0.2 * table.time), rtol=1e-5)


def test_a_noisy_simulation_can_be_fitted(train, tmp_path):
    train("experiment=simulate model_file=m.yaml times=8 parameters.k=0.2 noise.variance=0.01 output=out")
    assert train("model_file=m.yaml data.path=out/simulation.csv output=fit")[0] == 0
    found = json.loads((tmp_path / "fit/result.json").read_bytes())["parameters"]
    assert found["k"] == pytest.approx(0.2, rel=0.05)
    assert found["noise_var"] == pytest.approx(0.01, rel=0.5)


def test_a_preview_is_of_the_start(train):
    assert train(f"experiment=preview {FIT} output=out")[0] == 0
    table = pd.read_csv("out/preview.csv")
    np.testing.assert_allclose(table[["data", "start"]].T, [U, 5 * np.exp(-0.5 * T)], rtol=1e-5)


def test_the_table_of_residuals_and_the_report(train, tmp_path):
    _, out, _ = train(f"{FIT} predict.times=[12] derived.turn=2*pi/k output=fit")
    table, estimates = pd.read_csv("fit/residuals.csv"), pd.read_csv("fit/parameters.csv", index_col=0)
    k, y0, variance = estimates.estimate[["k", "y0", "noise_var"]]
    np.testing.assert_allclose(table.fit, y0 * np.exp(-k * T), rtol=1e-5)
    np.testing.assert_allclose(table.standardised, (U - table.fit) / variance**0.5, atol=1e-6)
    derived = pd.read_csv("fit/derived.csv", index_col=0)
    assert derived.estimate.to_dict() == pytest.approx({"half_life": np.log(2) / k, "turn": 2 * np.pi / k})
    assert "half_life" in out
    page = (tmp_path / "fit/report.html").read_text("utf-8")
    for part in ("Equations", "= -k*y", "Goodness of fit", "The fit and its forecast", "half_life"):
        assert part in page


def test_people_read_names_and_programs_labels(train, tmp_path):
    _, out, _ = train("noise.per_column=true profile=[prey] output=fit")
    page = (tmp_path / "fit/report.html").read_text("utf-8")
    for text in (out, page):
        assert "y0[predator]" in text
        assert "noise_var[prey]" in text
        assert "y0[0]" not in text
    assert pd.read_csv("fit/parameters.csv", index_col=0).name["y0[1]"] == "y0[predator]"


@pytest.mark.usefixtures("saved")
def test_going_on_from_a_saved_fit(train):
    assert train("fit=first profile=[k] predict.times=[10] output=second")[0] == 0
    for name in ("parameters", "derived", "residuals"):
        pd.testing.assert_frame_equal(pd.read_csv(f"first/{name}.csv"), pd.read_csv(f"second/{name}.csv"))
    k, y0 = pd.read_csv("first/parameters.csv", index_col=0).estimate[["k", "y0"]]
    assert pd.read_csv("second/prediction.csv")["mean"][0] == pytest.approx(y0 * np.exp(-10 * k), rel=1e-5)
    assert pd.read_csv("second/profiles.csv").eval("lower < @k < upper").all()


@pytest.mark.usefixtures("saved")
def test_a_saved_fit_is_sampled_under_priors_given_later(train):
    draws = "fit=first/result.json sample.draws=30 sample.warmup=30 sample.chains=1 output=second"
    assert "needs priors" in train(draws)[2]
    priors = "priors={k:{distribution:Normal,loc:0.28,scale:0.0001},y:{distribution:HalfNormal,scale:20}}"
    assert train(f"{draws} {priors}")[0] == 0
    assert pd.read_csv("second/samples.csv").k.median() == pytest.approx(0.28, abs=0.005)
    pd.testing.assert_frame_equal(*(pd.read_csv(f"{x}/parameters.csv") for x in ("first", "second")))


@pytest.mark.usefixtures("saved")
@pytest.mark.parametrize(
    ("word", "message"),
    [
        ("noise.variance=1", "no effect on a saved fit"),
        ("priors={k:{distribution:HalfNormal,scale:1}}", "only for sample.draws"),
        ("output=first", "overwrite=true"),
    ],
)
def test_what_a_saved_fit_cannot_take_is_refused(train, word, message):
    status, _, err = train(f"fit=first {word}")
    assert status == 1
    assert message in err
