"""The likelihood of all runs' data, as a function of the vector of variables."""

import copy
import hashlib
import math
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fenrir_torch.compiled.tracing.recording import Unsupported
from fenrir_torch.errors import StartError
from fenrir_torch.evaluation.priors import Priors, PriorsByName
from fenrir_torch.evaluation.run import Part, Run, Setting
from fenrir_torch.evaluation.variables import Role, Variables, named_quantities
from fenrir_torch.joint import JointLikelihood
from fenrir_torch.likelihood import FenrirLikelihood
from fenrir_torch.parameters import Param
from fenrir_torch.support.arrays import Floats, Mask

LEVEL = "diffusion level"  # always the last variable

_NOISE_FLOOR = 1e-14  # of the data's mean square; noise-free data would send the variance to zero


def runs_of(likelihood: FenrirLikelihood | JointLikelihood, t: Any, u: Any, forget: bool = True) -> list[Run]:
    """They `forget` any earlier fit."""
    if isinstance(likelihood, FenrirLikelihood):
        if forget:
            likelihood._forget()
            likelihood.prior._forget()
        return [Run("", likelihood, t, u)]
    runs = []
    for name, own, data in zip(likelihood.names, likelihood.runs, likelihood.split(t, u), strict=True):
        try:
            runs += runs_of(own, data[0], data[1], forget)
        except (TypeError, ValueError) as error:
            error.args = (f"run {name!r}: {error}",)
            raise
        runs[-1].name = name
    return runs


class Target:
    """With `priors`, the objective is the negative log posterior density in natural units."""

    def __init__(
        self,
        likelihood: FenrirLikelihood | JointLikelihood,
        t: Any,
        u: Any,
        priors: PriorsByName | None = None,
        forget: bool = True,
    ) -> None:
        self.joint, self.runs = isinstance(likelihood, JointLikelihood), runs_of(likelihood, t, u, forget)
        self.calls = Counter[str]()  # of the "value" alone, and with the "gradient"
        self._shortcuts: dict[tuple[Any, ...], Any] = {}

        quantities, like = (
            named_quantities({run.name: run.likelihood for run in self.runs}),
            self.runs[0].table,
        )
        if noisy := [run for run in self.runs if run.wants_noise]:
            squares = np.concatenate([run.gaussian_table() ** 2 for run in noisy], None)
            floor = _NOISE_FLOOR * (float(np.nanmean(squares)) or 1.0)
            quantities.append(
                ("noise_var", "noise", noise := Param(like.new_tensor(max(1.0, 10 * floor)), floor))
            )
            for run in noisy:
                run.noise = noise
        if not quantities:
            raise ValueError(
                "nothing to estimate: every quantity is fixed; make at least one a Param or nn.Parameter "
                "that is an attribute of the prior, or an entry of its y0"
            )
        self.level = Param(like.new_ones(()), lower=1e-280)
        self.variables = Variables(likelihood, [*quantities, (LEVEL, "diffusion", self.level)])
        self.priors = Priors(priors, self.variables) if priors else None
        if self.priors is not None:
            start = self.priors.inside(self.variables.start)
            self.variables.restrict(self.priors.lower, self.priors.upper, start)
        self._require_registered()

    def _require_registered(self) -> None:
        with self.variables.at(self.variables.start), torch.enable_grad():
            for run in self.runs:
                system = run.system()
                grid, t = system.grid(run.times, math.inf), system.y0.new_tensor(run.t0)
                functions = [
                    f(t, system.y0.clone()) for f in (system.field, system.observable) if f is not None
                ]
                tensors = [system.y0, *functions, *run.observations(grid)[1:], *(system.doses or ())[1:]]
                if self.variables.has_strangers(torch.stack([x.sum() for x in tensors]).sum()):
                    raise ValueError(
                        "the model uses a Param or trainable tensor that the prior does not hold, so fit "
                        "cannot estimate it; make it an attribute of the prior, or detach it to fix it"
                    )

    def thinned(self) -> "Target":
        """The same variables, with fewer of the data where they are dense."""
        thin = copy.copy(self)
        thin.runs = [run.thinned() for run in self.runs]
        return self if thin.runs == self.runs else thin

    def without_priors(self) -> "Target":
        plain = copy.copy(self)
        plain.priors = None
        return plain

    def log_prior(self, x: Floats) -> tuple[float, Floats]:
        """With its gradient."""
        return (0.0, np.zeros(len(x))) if self.priors is None else self.priors.log_density(x)

    def digest(self) -> str:
        """Of the observed times and values, whatever their order, columns and runs."""
        pairs = []
        for run in self.runs:
            values = run.table.numpy(force=True)
            times = np.broadcast_to(run.times[:, None], values.shape)
            pairs.append(np.stack([times, values], -1)[~np.isnan(values)] + 0.0)  # −0 is 0
        table = np.concatenate(pairs)
        return hashlib.sha256(table[np.lexsort(table.T)].astype("<f8").tobytes()).hexdigest()

    @contextmanager
    def at(self, x: Floats) -> Iterator[None]:
        """Let the runs read `x`, without gradients."""
        with self.variables.at(x), torch.no_grad():
            yield

    def each(self, setting: Setting) -> Iterator[tuple[Run, Part]]:
        return zip(self.runs, setting.parts, strict=True)

    def count(self, setting: Setting) -> int:
        """How many values the objective scores."""
        return sum(run.counts[setting.skip_start] for run in self.runs)

    def free(self, roles: tuple[Role, ...], setting: Setting) -> Mask:
        """The variables with these roles that have a part in the objective."""
        free = self.variables.mask(*roles)
        if all(part.shape is not None for part in setting.parts):
            free[:-1] &= ~self.variables.mask("diffusion")[:-1]
        free[-1] &= any(part.shape is not None for part in setting.parts)
        return free

    def value(self, x: Floats, setting: Setting) -> float:
        self.calls["value"] += 1
        total = -self.log_prior(x)[0]
        for run, part in self.each(setting):
            if shortcut := self._shortcut(run, part, x, setting):
                total += shortcut.value(x, part, setting)
            else:
                with self.at(x):
                    total += self._objective(run, part, setting).item()
            total += run.offsets[setting.skip_start]
        return total if math.isfinite(total) else math.inf

    @np.errstate(all="ignore")
    def value_and_gradient(self, x: Floats, setting: Setting) -> tuple[float, Floats]:
        """The objective and its gradient; inf and NaN unless both are finite."""
        self.calls["gradient"] += 1
        log_prior, slope = self.log_prior(x)
        total, gradient = -log_prior, -slope
        for run, part in self.each(setting):
            if shortcut := self._shortcut(run, part, x, setting):
                value, own = shortcut.value_and_gradient(x, part, setting)
            else:
                with self.variables.at(x), torch.enable_grad():
                    nll = self._objective(run, part, setting)
                    value, own = nll.item(), self.variables.gradient(nll)
            total, gradient = total + value + run.offsets[setting.skip_start], gradient + own
        return (
            (total, gradient)
            if math.isfinite(total + gradient.sum())
            else (math.inf, np.full(len(x), np.nan))
        )

    def _objective(self, run: Run, part: Part, setting: Setting) -> Tensor:
        try:
            system = run.system(setting)
            observations = run.observations(part.grid, setting)
        except (StartError, torch.linalg.LinAlgError):
            return torch.tensor(math.inf)
        diffusion = run.diffusion(part, self.level.value)
        return system.negative_log_likelihood(part.grid, diffusion, observations, setting.computed).sum()

    def _shortcut(self, run: Run, part: Part, x: Floats, setting: Setting) -> Any:
        if setting.objective == "dalton":
            return None
        key = (run, setting.linear and run.likelihood._has_logarithms())
        if key not in self._shortcuts and run.backend == "compiled":
            from fenrir_torch.fitting.shortcut import Shortcut

            try:
                self._shortcuts[key] = Shortcut(run, self.variables, x, setting, part)
            except Unsupported:  # the ordinary way gives the same numbers
                self._shortcuts[key] = None
            except (StartError, torch.linalg.LinAlgError):
                return None
        return self._shortcuts.get(key)
