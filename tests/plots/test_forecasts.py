import numpy as np
import pytest
from matplotlib.figure import Figure

from fenrir_torch import FenrirLikelihood, fit, models, plots


def test_a_forecast_goes_beyond_the_data_with_dates_in_their_places():
    t = np.arange(20.0)
    u = 8 / (1 + 39 * np.exp(-0.4 * t)) + 0.1 * np.cos(5 * t)
    result = fit(likelihood := FenrirLikelihood(models.Logistic()), t, u)
    origin = {"origin": "2024-02-20", "unit": "days"}
    (axes,) = plots.plot_fit(likelihood, result, t, u, Figure(), until=30, time_origin=origin)
    places = {own.get_text()[:6]: own.get_position()[0] for own in axes.get_xticklabels()}
    assert places["01 Mar"] == pytest.approx(10)  # it is a leap year
    curve, points = (next(x for x in axes.lines if x.get_label() == name) for name in ("fit", "data"))
    assert curve.get_xdata().max() == 30
    (axes,) = plots.plot_residuals(likelihood, result, t, u, Figure())
    assert "standardised" in axes.get_ylabel()
    assert len(points.get_xdata()) == 20
