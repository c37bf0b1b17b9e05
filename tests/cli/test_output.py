"""The report, what follows a fit, comparing fits, and resuming the command."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from fenrir_torch.cli import output
from fenrir_torch.fitting.optimisers.descent import Descent
from fenrir_torch.inference import predict
from fenrir_torch.io import load_fit, load_result
from fenrir_torch.models import Logistic

NAME = "=<script>alert(1)</script>"
GROWTH = "model=logistic data.path=growth.csv"


@pytest.fixture
def growth(train):
    t = np.linspace(0, 10, 16)
    u = 8 / (1 + 39 * np.exp(-t)) + np.random.default_rng(0).normal(0, 0.2, 16)
    np.savetxt("growth.csv", np.c_[t, u], delimiter=",", header=f"t,{NAME}", comments="")
    return lambda overrides: train(f"{GROWTH} {overrides}")


@pytest.fixture
def undrawn(monkeypatch):
    monkeypatch.setattr(output.Output, "_picture", lambda *_, **__: b"")


def test_profiles_predictions_and_a_self_contained_report(growth):
    status, out, err = growth("output=fit max_starts=1 profile=[r] predict.times=[1,12] predict.noise=true")
    assert (status, err) == (0, "")
    assert "profile likelihood" in out
    likelihood, result, *_ = load_fit("fit")
    assert result.starts == 1
    rows = pd.read_csv("fit/prediction.csv").query("kind == 'observed'")
    assert set(rows["name"]) == {f"'{NAME}"}
    assert rows["upper"].tolist() == pytest.approx(
        predict(likelihood, result, [1, 12], noise=True).observed.upper[:, 0]
    )
    ends = pd.read_csv("fit/profiles.csv").loc[0, ["lower", "upper"]].tolist()
    assert ends == pytest.approx(result.intervals()["r"], rel=0.05)

    page = Path("fit/report.html").read_text("utf-8")
    assert "<script" not in page
    assert "&lt;script&gt;" in page
    assert [source[:22] for source in re.findall(r'(?:src|href)="([^"]*)', page)] == [
        "data:image/png;base64,"
    ] * 5


def test_priors_and_sampling(growth, undrawn):
    pytest.importorskip("pyro")
    assert "needs priors, or two bounds, for y0[0], r, K" in growth("output=fit sample.draws=20")[2]
    wide, tight = "{distribution:lognormal,loc:0,scale:3}", "{distribution:Normal,loc:7.5,scale:0.001}"
    options = f"priors={{r:{wide},y:{wide},K:{tight}}} sample.draws=20 sample.warmup=20 sample.chains=2"
    status, _, err = growth(f"output=fit {options}")
    assert status == 0, err
    assert load_result("fit").parameters["K"] == pytest.approx(7.5, abs=0.001)
    assert pd.read_csv("fit/posterior.csv", index_col=0).loc["K", "mean"] == pytest.approx(7.5, abs=0.002)
    assert pd.read_csv("fit/samples.csv").shape == (40, 7)


def test_saved_fits_are_compared(growth, train, undrawn):
    growth("output=small model.K=7")
    growth("output=large predict.times=1")
    status, out, _ = train("experiment=compare fits=[small,large] nested=true output=both")
    table = pd.read_csv("both/comparison.csv")
    assert (status, list(table["model"]), list(table["k"])) == (0, ["large", "small"], [4, 3])
    assert "small within large" in out
    assert "overwrite=true" in train("experiment=compare fits=[small,large] output=both")[2]
    growth("output=large overwrite=true data.skip=[3]")
    assert not Path("large/prediction.csv").exists()
    assert "different data" in train("experiment=compare fits=[small,large]")[2]


def test_the_same_command_resumes_and_another_is_refused(growth, monkeypatch, undrawn):
    growth("output=whole")
    closure, calls = Descent.closure, []

    def interrupt(*_):
        raise KeyboardInterrupt

    def counted(self):
        calls.append(None)
        return interrupt() if len(calls) == 30 else closure(self)

    monkeypatch.setattr(Descent, "closure", counted)
    status, _, err = growth("output=fit")
    assert (status, [path.name for path in Path("fit").iterdir()]) == (130, ["progress.json"])
    assert "repeat the command with output=fit" in err
    assert "K" in json.loads(Path("fit/progress.json").read_bytes())["parameters"]
    with pytest.raises(ValueError, match="not a saved fit"):
        load_fit("fit")
    for other, what in (("seed=1", "seed"), ("data.skip=[3]", "data"), ("method=rk", "unfinished")):
        status, _, err = growth(f"output=fit {other}")
        assert (status, what in err, "overwrite=true" in err) == (1, True, True)

    with monkeypatch.context() as patch:  # after result.json is written
        patch.setattr(output.Output, "_residuals", interrupt)
        assert growth("output=fit")[0] == 130
    assert growth("output=fit seed=1")[0] == 1
    assert growth("output=fit")[0] == 0
    assert load_result("fit").parameters == load_result("whole").parameters
    assert not Path("fit/progress.json").exists()
    assert "already holds" in growth("output=fit")[2]

    calls.clear()
    assert growth("output=fit overwrite=true seed=1")[0] == 130
    assert load_result("fit").parameters == load_result("whole").parameters
    assert growth("output=fit overwrite=true seed=2")[0] == 0


def test_what_the_command_adds_to_a_model_is_saved_with_it(growth, undrawn):
    doses = "doses=[{time:[3,11],amount:{start:0.1}}]"
    inputs = "inputs={K:{times:[0,10.5],values:[8,4],interpolation:previous}}"
    assert growth(f"output=fit strategy=local {doses} {inputs} predict.times=12")[0] == 0
    written = pd.read_csv("fit/prediction.csv").loc[0, ["mean", "lower", "upper"]].tolist()
    for pattern in (None, Logistic()):
        likelihood, result, *_ = load_fit("fit", pattern)
        assert np.ravel(predict(likelihood, result, [12]).states) == pytest.approx(written, rel=1e-6)
    assert written[0] < 5
