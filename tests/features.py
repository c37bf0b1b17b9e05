"""Checks that each kind of model gets: against a closed form, by every way of evaluating it."""

import numpy as np
import pytest
import torch

from fenrir_torch import Objective, fit
from fenrir_torch.inference import predict, profile
from fenrir_torch.io import load_fit, parse_model, save_fit


def model(text, **starts):
    """With these parameters estimated and positive."""
    listed = ", ".join(f"{name}: {{start: {value}, lower: 0}}" for name, value in starts.items())
    return parse_model(f"{text}\nparameters: {{{listed}}}\nt0: 0")


def gaussian(u, h, variance):
    return np.nansum((u - h) ** 2 / variance + np.log(2 * np.pi * variance) + 0 * u) / 2


def assert_exact(likelihood, t, u, nll, ways=("eager", "objective", "limit")):
    """`nll` takes the labels as keywords."""
    objective = Objective(likelihood, t, u)
    x, names = objective.x, objective.labels

    def right(x):
        return nll(**dict(zip(names, x, strict=True)))

    slopes = np.array([(right(x + step) - right(x - step)) / (2 * step.sum()) for step in 1e-6 * np.diag(x)])
    for way in ways:
        if way == "eager":
            params = [module for module in likelihood.modules() if hasattr(module, "raw")]
            value = likelihood(t, u).sum()
            by_raw = torch.autograd.grad(value, [p.raw for p in params])
            found = {
                round(p.value.item(), 9): (g / torch.autograd.grad(p.value, p.raw)[0]).item()
                for p, g in zip(params, by_raw, strict=True)
            }
            keep = [round(own, 9) in found for own in x]
            value, gradient = (
                value.item(),
                np.array([found.get(round(own, 9), g) for own, g in zip(x, slopes, strict=True)]),
            )
            assert sum(keep) == len(params)
        else:
            value, gradient = Objective(likelihood, t, u, limit=way == "limit").value_and_gradient(x)
        assert value == pytest.approx(right(x), abs=1e-3), way
        assert np.linalg.norm((gradient - slopes) * x) < 1e-5 * np.linalg.norm(slopes * x), (
            way,
            gradient,
            slopes,
        )


def assert_fitted(likelihood, t, u, nll, truth, folder, version=2, errors=0.05):
    """The default fit is at SciPy's optimum of `nll`, and all that follows a fit works."""
    import json

    from matplotlib.figure import Figure
    from scipy.optimize import minimize

    from fenrir_torch.plots import plot_fit, plot_residuals

    result = fit(likelihood, t, u)
    names, start = list(truth), np.array([*truth.values()])

    def right(x):
        return nll(**dict(zip(names, x, strict=True)))

    def descend(z):
        options = {"xatol": 1e-7, "fatol": 1e-9, "maxfev": 20_000}
        return minimize(lambda z: right(start * np.exp(z)), z, method="Nelder-Mead", options=options)

    # A simplex can stall in a corner of the likelihood, so it also tries to improve on the fit.
    ours = np.log([result.estimates[name] for name in names] / start)
    best = min(descend(0 * start), descend(ours), key=lambda found: found.fun)
    assert result.converged, str(result)
    assert result.nll == pytest.approx(best.fun, abs=1e-3), (str(result), best.fun, start * np.exp(best.x))
    if errors:
        x = start * np.exp(best.x)
        steps = 1e-4 * np.diag(x)
        hessian = [
            [right(x + a + b) - right(x + a - b) - right(x - a + b) + right(x - a - b) for a in steps]
            for b in steps
        ]
        wanted = 2e-4 * x * np.sqrt(np.diag(np.linalg.inv(hessian)))
        assert [result.errors[name] for name in names] == pytest.approx(wanted, rel=errors)
    low, high = profile(likelihood, t, u, result, names[0])[names[0]].interval
    assert low < result.estimates[names[0]] < high < np.inf
    band = predict(likelihood, result, t, noise=True).observed
    assert np.mean((band.lower.ravel() <= np.ravel(u)) & (np.ravel(u) <= band.upper.ravel())) > 0.65
    for plot in (plot_fit, plot_residuals):
        assert np.isfinite(plot(likelihood, result, t, u, Figure())[0].lines[0].get_ydata()).any()
    save_fit(path := folder / "fit.json", likelihood, result, t, u)
    assert json.loads(path.read_bytes())["format_version"] == version
    opened = load_fit(path)
    assert opened.likelihood(opened.t, opened.u).item() == pytest.approx(result.nll, abs=0.02)
    assert opened.result.intervals() == result.intervals()
    return result
