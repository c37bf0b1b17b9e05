"""Five published data sets, each from 30 poor starts, for `fit` and for SciPy's `least_squares`."""

import json
import math
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from benchmarks.trials import Trial
from fenrir_torch import FenrirLikelihood, Param, PhysicsPrior
from fenrir_torch.support.arrays import Floats

SAME_OPTIMUM = 0.05  # nats

_MOST_CALLS = 20_000  # of the field in one of SciPy's solves, so that a wild trial point costs it little


def _methanol(k: Any, y: Any) -> list[Any]:
    shared = k[0] * y[0] / ((k[1] + k[4]) * y[0] + y[1])
    return [
        shared * y[1] - (2 * k[1] + k[2] + k[3]) * y[0],
        shared * (k[1] * y[0] - y[1]) + k[2] * y[0],
        shared * (y[1] + k[4] * y[0]) + k[3] * y[0],
    ]


# The parameters are in the order of each fit's `optimum`. These work on numbers and on tensors.
FIELDS: dict[str, Callable[[Any, Any], list[Any]]] = {
    "lynx_hare": lambda k, y: [y[0] * (k[0] - k[1] * y[1]), y[1] * (k[3] * y[0] - k[2])],
    "flu_1978": lambda k, y: [-k[0] * y[0] * y[1] / 763, y[1] * (k[0] * y[0] / 763 - k[1]), k[1] * y[1]],
    "pinene": lambda k, y: [
        -(k[0] + k[1]) * y[0],
        k[0] * y[0],
        k[1] * y[0] - (k[2] + k[3]) * y[2] + k[4] * y[4],
        k[2] * y[2],
        k[3] * y[2] - k[4] * y[4],
    ],
    "theoph": lambda k, y: [-k[1] * y[0], k[0] * (k[1] * y[0] / k[2] - y[1])],
    "methanol": _methanol,
}


class _Published(PhysicsPrior):
    def __init__(self, name: str, rates: list[Param], y0: list[Any]) -> None:
        super().__init__(y0=y0, t0=0)
        self.name = name
        self.k: Any = rates

    def vector_field(self, t: Tensor, y: Tensor) -> Tensor:
        return torch.stack(FIELDS[self.name](self.k.unbind(-1), y.unbind(-1)), -1)


class RealFit:
    """`folder` holds `reference/real_fits.json`, and the files that it names under `data/`."""

    def __init__(self, folder: Path, name: str) -> None:
        import pandas as pd

        cases = json.loads((folder / "reference" / "real_fits.json").read_text("utf-8"))
        self.name, self.case = name, next(case for case in cases if case["name"] == name)
        frame = pd.read_csv(folder / "data" / self.case["file"])
        for column, value in self.case.get("rows", {}).items():
            frame = frame[frame[column] == value]
        self.t, self.u = frame["time"].to_numpy(float), frame[list(self.case["observed"])].to_numpy(float)
        self.seen = [list(self.case["equations"]).index(state) for state in self.case["observed"].values()]

    def _split(self, values: Any) -> tuple[list[Any], list[Any]]:
        """The rates, and y0."""
        named = dict(zip(self.case["optimum"], values, strict=True))
        y0 = [named.pop(entry) if isinstance(entry, str) else entry for entry in self.case["y0"]]
        return list(named.values()), y0

    def trial(self, random: np.random.Generator, index: int) -> Trial:
        prior = _Published(self.name, *self._split([Param(x, lower=0) for x in self.case["starts"][index]]))
        likelihood = FenrirLikelihood(prior, observation_matrix=np.eye(len(self.case["y0"]))[self.seen])
        return Trial(likelihood, self.t, self.u, lambda nll: (nll - self.case["nll"]) / SAME_OPTIMUM)

    def scipy_reaches(self, index: int, driver: str) -> bool:
        """One start of `least_squares` in log parameters, with LSODA through `solve_ivp` or `odeint`."""
        from scipy.optimize import least_squares

        def residuals(logs: Floats) -> Floats:
            fitted = _solved(FIELDS[self.name], *self._split(np.exp(logs).tolist()), self.t, driver)
            return np.nan_to_num(fitted[:, self.seen] - self.u, nan=1e6).clip(-1e6, 1e6).ravel()

        with warnings.catch_warnings(action="ignore"):
            found = least_squares(residuals, np.log(self.case["starts"][index]), max_nfev=50)
        nll = self.u.size / 2 * (math.log(2 * math.pi * np.mean(found.fun**2)) + 1)
        return bool(nll - self.case["nll"] < SAME_OPTIMUM)


def _solved(
    field: Callable[[Any, Any], list[Any]], rates: list[float], y0: list[float], t: Floats, driver: str
) -> Floats:
    from scipy.integrate import odeint, solve_ivp

    calls = iter(range(_MOST_CALLS))

    def slope(_: float, y: Floats) -> list[float]:
        next(calls)
        return field(rates, y.tolist())

    try:
        if driver == "odeint":
            solved: Floats = odeint(
                slope, y0, np.append(0.0, t), tfirst=True, rtol=1e-8, atol=1e-10, mxstep=5000
            )[1:]
            return solved
        solution = solve_ivp(slope, (0, t[-1]), y0, "LSODA", t, rtol=1e-8, atol=1e-10)
        if solution.success:
            return solution.y.T
    except (StopIteration, ArithmeticError):
        pass
    return np.full((len(t), len(y0)), np.nan)
