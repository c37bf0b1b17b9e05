"""A noise family is one class: the one that docs/architecture.md shows works everywhere."""

import re
from pathlib import Path

import numpy as np
import pytest
from problems import Decay, noisy
from scipy.optimize import least_squares
from scipy.stats import norm

from fenrir_torch import FenrirLikelihood, Param, fit, plots
from fenrir_torch.inference import predict
from fenrir_torch.io import load_fit, save_fit
from fenrir_torch.noise import FAMILIES

T = np.linspace(0, 3, 16)
U = noisy(np.sqrt(50 * np.exp(-0.7 * T)), 0.2) ** 2


@pytest.fixture(autouse=True)
def documented():
    page = (Path(__file__).parents[1] / "docs" / "architecture.md").read_text("utf-8")
    exec(re.search(r"^```python\n(.*?)^```", page, re.DOTALL | re.MULTILINE)[1], {})
    yield
    del FAMILIES["sqrt"]


@pytest.mark.parametrize("objective", ["fenrir", "tracking"])
def test_its_density_is_that_of_the_data(backend, objective):
    prior = Decay(0.7, [50.0], order=4, step=0.1, diffusion=1e-9)
    u = (
        U[:4] if objective == "fenrir" else 50 * np.exp(-0.7 * T[:4])
    )  # there, linearising at the data is exact
    wanted = -(
        norm(np.sqrt(50 * np.exp(-0.7 * T[:4])), 0.2).logpdf(np.sqrt(u)) - np.log(2 * np.sqrt(u))
    ).sum()
    likelihood = FenrirLikelihood(prior, noise="sqrt", noise_var=0.04, backend=backend)
    assert likelihood(T[:4], u, objective=objective).item() == pytest.approx(wanted, abs=1e-5)
    with pytest.raises(ValueError, match="square-root noise needs positive data"):
        likelihood(T, -U)


def test_it_is_fitted_predicted_drawn_and_saved(tmp_path):
    from matplotlib.figure import Figure

    likelihood = FenrirLikelihood(Decay(Param(1.0), [Param(10.0, lower=0)]), noise="sqrt")
    result = fit(likelihood, T, U)
    wanted = least_squares(lambda p: np.sqrt(p[0] * np.exp(-p[1] * T)) - np.sqrt(U), [50, 0.7]).x
    assert list(result.estimates.values())[:2] == pytest.approx(wanted, rel=1e-4)
    mean, lower, upper = np.sqrt(predict(likelihood, result, [1.0], noise=True).observed)
    assert upper - mean == pytest.approx(mean - lower)
    plots.plot_residuals(likelihood, result, T, U, figure := Figure())
    residuals = (np.sqrt(U) - np.sqrt(wanted[0] * np.exp(-wanted[1] * T))) / result.estimates[
        "noise_var"
    ] ** 0.5
    assert figure.axes[0].lines[0].get_ydata() == pytest.approx(residuals, abs=1e-3)
    save_fit(tmp_path / "fit.json", likelihood, result, T, U)
    assert load_fit(tmp_path / "fit.json", likelihood.prior).likelihood.noise == "sqrt"


def test_the_command_takes_it(train):
    Path("data.csv").write_text(
        "t,y\n" + "".join(f"{t},{u}\n" for t, u in zip(T, U[::-1], strict=True)), "utf-8"
    )
    assert (
        train("model=logistic data.path=data.csv noise.distribution=sqrt strategy=local output=fit")[0] == 0
    )
    assert load_fit("fit").likelihood.noise == "sqrt"
