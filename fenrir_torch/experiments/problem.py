"""A problem of the paper, as its config gives it: the truth, noisy data, a random start, and the fit."""

import copy
import json
import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from fenrir_torch import FenrirLikelihood, FitResult, PhysicsPrior
from fenrir_torch.experiments.methods import fit_by
from fenrir_torch.experiments.trajectories import trajectory
from fenrir_torch.fitting.strategies import Strategy, paper_strategy
from fenrir_torch.io.settings.model import build_prior, starts_from, state_names
from fenrir_torch.io.settings.observations import Dataset
from fenrir_torch.io.settings.quantities import build, is_number
from fenrir_torch.io.settings.simulation import T0, simulate
from fenrir_torch.support.arrays import Floats

_DRAWS = {
    "folded_normal": lambda random: abs(random.normal()),
    "uniform": lambda random: random.uniform(),
}


@dataclass(frozen=True, eq=False)
class PaperProblem:
    """`config` is a file of configs/problem. With any strategy but "paper", Fenrir has its own defaults."""

    config: dict[str, Any]
    strategy: str
    backend: str

    def changed(self, section: str, **values: Any) -> "PaperProblem":
        return replace(self, config=self.config | {section: self.config[section] | values})

    @property
    def exact(self) -> Dataset:
        """The data without their noise."""
        simulation = self.config["simulation"] | {"noise_variance": 0}
        return _exact(json.dumps([self.config["model"], simulation]))

    @property
    def truth(self) -> dict[str, float]:
        """The true values, named as in a `FitResult`."""
        values = dict(self.config["simulation"]["parameters"])
        return {f"y0[{index}]": value for index, value in enumerate(values.pop("y0", ()))} | values

    @property
    def estimated(self) -> list[str]:
        """The names of the model's estimated values."""
        model = self.config["model"]
        initial = [f"y0[{index}]" for index, node in enumerate(model.get("y0", ())) if isinstance(node, dict)]
        return [name for name, node in model.items() if isinstance(node, dict)] + initial

    def check(self) -> None:
        """Raise for a mistake in the config, which would otherwise fail every run alike."""
        self.likelihood(self.data(0), 0)
        self.search()

    def data(self, seed: int) -> Dataset:
        variance = self.config["simulation"]["noise_variance"]
        if not (is_number(variance) and 0 < variance < math.inf):
            raise ValueError(f"the simulated noise variance must be a positive number, got {variance!r}")
        exact = self.exact
        noise = np.random.default_rng([seed, 0]).normal(scale=math.sqrt(variance), size=exact.u.shape)
        return replace(exact, u=exact.u + noise)

    def likelihood(self, data: Dataset, seed: int) -> FenrirLikelihood:
        """The model at a start drawn from `seed`, which is the same for every method and strategy."""
        model, random = copy.deepcopy(self.config["model"]), np.random.default_rng([seed, 1])
        for name, start in self.config["starts"].items():
            if start["draw"] not in _DRAWS:
                raise ValueError(
                    f"starts.{name}.draw must be one of {', '.join(_DRAWS)}, got {start['draw']!r}"
                )
            value = start["scale"] * _DRAWS[start["draw"]](random)
            if isinstance(model[name], dict) and model[name]["start"] is None:
                model[name]["start"] = value
        states = state_names(build_prior(model))
        prior, noise = build_prior(model, starts_from(data, states)), None
        prior.t0 = T0
        if self.strategy == "paper":
            for name, value in self.config["solver"].items():
                setattr(prior, name, build(value, f"solver.{name}"))
            noise = build(self.config["noise_variance"], "noise_variance")
        return FenrirLikelihood(
            prior, observation_matrix=data.observation_matrix(states), noise_var=noise, backend=self.backend
        )

    def search(self) -> str | Strategy:
        return paper_strategy(*self.config["stages"]) if self.strategy == "paper" else self.strategy

    def fit(self, method: str, likelihood: FenrirLikelihood, data: Dataset, seed: int) -> FitResult:
        options = {"name": method} | self.config["methods"][method]
        return fit_by(options, likelihood, data.t, data.u, strategy=self.search(), seed=seed, progress=False)

    def model_at(self, values: Any) -> PhysicsPrior:
        """The model with everything fixed, at `values[name]` for each estimated name: numbers or batches."""
        model = copy.deepcopy(self.config["model"])
        for name in self.estimated:
            if name.startswith("y0["):
                model["y0"][int(name[3:-1])] = values[name]
            else:
                model[name] = values[name]
        prior: PhysicsPrior = build(model, "model")
        return prior

    def trajectory_error(self, values: dict[str, float]) -> float:
        """The paper's tRMSE, over all states. inf if the estimated model cannot be solved."""
        t = self.exact.t
        error = trajectory(self.model_at(values), t) - self.true_states(t)
        return float(np.sqrt((error**2).sum(-1).mean())) if np.isfinite(error).all() else math.inf

    def true_states(self, t: Floats) -> Floats:
        truth = self.config["model"] | self.config["simulation"]["parameters"]
        return _true_states(json.dumps(truth), tuple(t))


@lru_cache(maxsize=16)
def _exact(configs: str) -> Dataset:
    model, simulation = json.loads(configs)
    return simulate(model, simulation, state_names(build_prior(model)), seed=0)


@lru_cache(maxsize=16)
def _true_states(model: str, t: tuple[float, ...]) -> Floats:
    return trajectory(build_prior(json.loads(model)), np.array(t))


def outcome(result: FitResult) -> dict[str, Any]:
    """A fit's columns in the table of runs."""
    return {
        "reason": None if result.converged else result.message,
        "converged": result.converged,
        "nll": result.nll,
        "evaluations": result.evaluations,
        **result.parameters,
    }


def one_run(problem: PaperProblem, method: str, seed: int) -> dict[str, Any]:
    """Draw data and a start, fit, and score the trajectory."""
    data = problem.data(seed)
    result = problem.fit(method, problem.likelihood(data, seed), data, seed)
    return outcome(result) | {"trmse": problem.trajectory_error(result.parameters)}
