import numpy as np
import pytest

from fenrir_torch import DataWarning, FenrirLikelihood, fit, models

T = np.linspace(0, 6, 13)
ILL = [[0.0, 1.0, 0.0]]
WAVE = np.c_[np.cos(T), np.sin(T)]


@pytest.mark.parametrize(("matrix", "change"), [(ILL, None), ([[0.0, 0.0, 1.0]], True)])
def test_counts_are_refused_where_the_population_is_one(matrix, change):
    with pytest.raises(ValueError, match="population=1000"):
        fit(FenrirLikelihood(models.SIR(), observation_matrix=matrix, change=change), T, 50 * T[:, None])


@pytest.mark.parametrize(
    ("prior", "matrix", "u", "text"),
    [
        (lambda: models.SIR(population=763), ILL, 0.05 * T[:, None], "fractions"),
        (models.LotkaVolterra, None, WAVE, "logarithms"),
        (models.Pendulum, [[1.0, 0.0]], 40 * WAVE[:, :1], "radians"),
    ],
)
def test_data_on_another_scale_get_a_warning(prior, matrix, u, text):
    with pytest.raises(DataWarning, match=text):  # warnings are errors here, which spares the fit
        fit(FenrirLikelihood(prior(), observation_matrix=matrix), T, u)
