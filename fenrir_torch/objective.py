"""`Objective`: a likelihood and its data as a function of one vector."""

import copy
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import replace
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from fenrir_torch.errors import FallbackWarning, StartError, UnsolvableError, warn, warned
from fenrir_torch.evaluation.following import Following, moved, negligible, part_of
from fenrir_torch.evaluation.limit import for_snapshot, information, obstacle, on_knots, squares
from fenrir_torch.evaluation.priors import PriorsByName
from fenrir_torch.evaluation.redirection import passed_on
from fenrir_torch.evaluation.run import Run
from fenrir_torch.evaluation.setting import Part, Setting
from fenrir_torch.evaluation.target import ROUNDING, Target, bindable
from fenrir_torch.evaluation.terms import diffusion_of
from fenrir_torch.evaluation.variables import Role
from fenrir_torch.joint import JointLikelihood, Likelihood, runs_in, split_data
from fenrir_torch.likelihood import FenrirLikelihood
from fenrir_torch.posterior import Posterior
from fenrir_torch.problem import Solution
from fenrir_torch.problem.limit import Squares
from fenrir_torch.problem.mesh import Mesh
from fenrir_torch.quantities import estimated, holds, overrides_forward
from fenrir_torch.support.arrays import Floats, Mask
from fenrir_torch.support.checks import as_float64, brief

Regrid = Callable[[Target, Setting, Floats], Setting]


def target_of(
    likelihood: Likelihood,
    t: Any,
    u: Any,
    priors: PriorsByName | None = None,
    leveled: bool = False,
    least: float = ROUNDING,
) -> Target:
    """The likelihood itself, not a copy, bound to its data."""
    named, joint = runs_in(likelihood), isinstance(likelihood, JointLikelihood)
    own = overrides_forward(likelihood, JointLikelihood if joint else FenrirLikelihood) or any(
        overrides_forward(run, FenrirLikelihood) for run in named.values()
    )
    with bindable(likelihood):
        # The subclass may change the data on their way, and the grids must suit what arrives.
        calls = passed_on(likelihood, list(named.values()), t, u) if own else [[] for _ in named]
        data = (
            [own[0] for own in calls] if all(len(own) == 1 for own in calls) else split_data(likelihood, t, u)
        )
        runs = []
        for (name, run), (times, table) in zip(named.items(), data, strict=True):
            try:
                runs.append(Run(run, times, table, name).settled())
            except (TypeError, ValueError) as error:
                error.args = (f"run {name!r}: {error}",) if joint else error.args
                raise
        target = Target(likelihood, runs, priors, leveled, (t, u) if own else None, least)
    target.require_estimable()
    return target


def _copied(data: Any) -> Any:
    if isinstance(data, Tensor):
        return data.detach().clone()
    if isinstance(data, Mapping):
        return {key: _copied(value) for key, value in data.items()}
    return [_copied(item) for item in data] if holds(data, Tensor) else copy.deepcopy(data)


def _filter_of(target: Target, exact: bool) -> tuple[Setting, Regrid | None]:
    with target.variables.at(target.variables.start):
        setting = Setting(tuple(map(negligible if exact else part_of, target.runs)), exact=exact)
    target.terms(target.variables.start, setting)  # tracing completes the snapshot
    pairs = zip(target.runs, setting.parts, strict=True)
    return setting, Following() if any(
        isinstance(p.spacing, Mesh) or run.moving for run, p in pairs
    ) else None


def _limit_of(target: Target) -> tuple[Setting, Regrid | None]:
    x = target.variables.start
    if obstacle(target, x, setting := on_knots(target, x)):
        return _filter_of(target, exact=True)
    return for_snapshot(target, x, setting), None


class Objective:
    """The negative log likelihood of the data as a function of a NumPy vector, in natural units.

    Like `jax.jit`, it takes a snapshot: later changes to the module's constants or to the data do not reach
    it, and evaluating it leaves the module alone. It can be pickled, and called from several threads.
    Where the model has `step=None`, the steps are shortened at any point where they are too long.

    Args:
        likelihood: of one run or several.
        t: the times, as for `fit`.
        u: the observations, as for `fit`.
        priors: as for `fit`. The value is then the negative log posterior density.
        limit: take the likelihood as κ → 0, that of the ODE's exact solution. It is several times cheaper,
            and ignores the prior's `step`, `order` and `diffusion`.
    """

    _latest: tuple[bytes, Sequence[Squares]] = b"", ()  # so that one sweep gives the information too

    def __init__(
        self,
        likelihood: Likelihood,
        t: Any,
        u: Any,
        *,
        priors: PriorsByName | None = None,
        limit: bool = False,
    ) -> None:
        originals = list(runs_in(likelihood).values())
        with bindable(likelihood):
            # A function of the user's may reach the estimates past the copy, so those are shared.
            shared: dict[int, Any] = {id(quantity): quantity for _, quantity in estimated(likelihood)}
            shared |= {id(said): said for said in (warned(run.prior) for run in originals)}
            target = target_of(copy.deepcopy(likelihood, shared), _copied(t), _copied(u), priors)
        target.variables.assign_to(zip((run.likelihood for run in target.runs), originals, strict=True))
        self._set(target, *(_limit_of(target) if limit else _filter_of(target, exact=False)))
        if limit and self.setting.tolerance is None:
            reason = obstacle(target, target.variables.start, self.setting)
            warn(
                f"the limit sweep does not take {reason}, so this runs the filter with a negligible κ",
                FallbackWarning,
            )

    def _set(self, target: Target, setting: Setting, regrid: Regrid | None) -> None:
        self.target, self.setting, self._regrid = target, setting, regrid
        self._limit: Objective | None = None  # for `information`

    @classmethod
    def on(cls, target: Target, setting: Setting, regrid: Regrid | None = None) -> "Objective":
        """For a fit and what follows it: on these grids, or on those that `regrid` gives for each point."""
        objective = cls.__new__(cls)
        moves = not setting.linear and any(run.moving for run in target.runs)
        objective._set(target, setting, regrid or (moved if moves else None))
        return objective

    def changed(self, **setting: Any) -> "Objective":
        return Objective.on(self.target, replace(self.setting, **setting))

    @property
    def labels(self) -> tuple[str, ...]:
        """A name for each entry of the vector, as in a `FitResult`."""
        return tuple(self.target.variables.labels())

    @property
    def x(self) -> Floats:
        """The module's values when the snapshot was taken."""
        return self.target.variables.clip(self.target.variables.start)

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """The lower and upper bound of each label, infinite where there is none."""
        variables = self.target.variables
        return dict(
            zip(
                self.labels, zip(variables.lower.tolist(), variables.upper.tolist(), strict=True), strict=True
            )
        )

    def value(self, x: Any) -> Any:
        """A number, or one for each row of `x`; inf outside the bounds and where the model blows up."""
        if (x := self._checked(x)).ndim == 2:
            return np.array([self.value(row) for row in x])
        if self.setting.tolerance is not None:  # the derivatives have a say in the steps
            return self.value_and_gradient(x)[0]
        self.target.calls["value"] += 1
        if (setting := self._setting_at(x)) is None:
            return math.inf
        total = sum(
            [term.value(x, setting) for term in self.target.terms(x, setting)], -self.target.log_prior(x)[0]
        )
        return float(total) if math.isfinite(total) else math.inf

    @np.errstate(all="ignore")
    def value_and_gradient(self, x: Any) -> tuple[Any, Floats]:
        """As `value`, with a gradient in the shape of `x`. They are inf and NaN unless both are finite."""
        if (x := self._checked(x)).ndim == 2:
            rows = [self.value_and_gradient(row) for row in x]
            return np.array([row[0] for row in rows]), np.reshape([row[1] for row in rows], x.shape)
        self.target.calls["gradient"] += 1
        if (setting := self._setting_at(x)) is not None:
            log_prior, slope = self.target.log_prior(x)
            total, gradient = -log_prior, -slope
            for value, own in self._values_and_gradients(x, setting):
                total, gradient = total + value, gradient + own
            if math.isfinite(total + gradient.sum()):
                return float(total), gradient
        return math.inf, np.full(len(x), np.nan)

    def _values_and_gradients(self, x: Floats, setting: Setting) -> list[tuple[float, Floats]]:
        if setting.tolerance is None:
            return [term.value_and_gradient(x, setting) for term in self.target.terms(x, setting)]
        try:
            self._latest = x.tobytes(), (parts := squares(self.target, x, setting))
            return [own.value_and_gradient() for own in parts]
        except UnsolvableError:
            return [(math.inf, np.zeros(len(x)))]

    @np.errstate(all="ignore")
    def information(self, x: Any) -> Floats:
        """The Fisher information as κ → 0, plus the priors' curvature: a matrix, or one for each row of `x`.

        For the model's values it is the Gauss–Newton matrix. It is NaN where `value` is inf.
        """
        if (x := self._checked(x)).ndim == 2:
            return np.reshape([self.information(row) for row in x], (*x.shape, x.shape[1]))
        if self.target.arguments is not None:
            raise ValueError(
                "information needs the residuals, which a likelihood's own forward does not give"
            )
        if self.setting.tolerance is None and not self.setting.exact:
            self._limit = self._limit or Objective.on(self.target, *_limit_of(self.target))
            return self._limit.information(x)
        if (latest := self._latest)[0] == x.tobytes():
            return information(self.target, x, latest[1])
        if (setting := self._setting_at(x)) is not None:
            with suppress(UnsolvableError):
                return information(self.target, x, squares(self.target, x, setting))
        return np.full((len(x), len(x)), np.nan)

    def assign(self, x: Any) -> None:
        """Write `x` into the module that this was made from."""
        if (x := self._checked(x)).ndim != 1:
            raise ValueError(f"assign takes one vector, got shape {x.shape}")
        if len(outside := np.flatnonzero(self.target.variables.outside(x))):
            label = self.labels[outside[0]]
            raise ValueError(f"{label} cannot be {brief(x[outside[0]])}; its bounds are {self.bounds[label]}")
        self.target.variables.assign(x)

    def _checked(self, x: Any) -> Floats:
        if (
            type(x) is not np.ndarray
            or x.dtype != np.float64
            or not (x.flags.writeable and x.flags.c_contiguous)
        ):
            x = as_float64(x, "x").numpy(force=True)
        if not 1 <= x.ndim <= 2 or x.shape[-1] != len(self.target.variables.start):
            raise ValueError(
                f"x must have shape ({len(self.labels)},) or (k, {len(self.labels)}), for the labels "
                f"{brief(self.labels)}, got shape {x.shape}"
            )
        return cast(Floats, x)

    def _setting_at(self, x: Floats) -> Setting | None:
        if self.target.variables.outside(x).any():
            return None
        try:
            return self.setting if self._regrid is None else self._regrid(self.target, self.setting, x)
        except (StartError, UnsolvableError, torch.linalg.LinAlgError):
            return None

    # The rest is for the package's own use.

    def at(self, x: Floats) -> AbstractContextManager[Any]:
        """Let the runs read `x`."""
        return self.target.variables.at(x)

    def each(self) -> Iterator[tuple[Run, Part]]:
        return zip(self.target.runs, self.setting.parts, strict=True)

    def diffusion(self, run: Run, part: Part) -> Tensor | None:
        """κ at the values in force."""
        return diffusion_of(run, part, self.target.level)

    def count(self) -> int:
        """How many values it scores."""
        return sum(run.count(self.setting.skip_start) for run in self.target.runs)

    def free(self, roles: tuple[Role, ...]) -> Mask:
        """In a fit: the variables with these roles that have a part in the value."""
        variables, own = self.target.variables, [part.shape is not None for part in self.setting.parts]
        free = variables.mask(*roles)
        if all(own):
            free[:-1] &= ~variables.mask("diffusion")[:-1]
        free[-1] &= any(own)
        return free

    def solutions(self, x: Floats) -> list[Solution]:
        """Each run's ODE alone, at every node."""
        return [
            self.target.term(i, x, self.setting).solve(x, self.setting) for i in range(len(self.target.runs))
        ]

    def residuals(self, x: Floats) -> list[Floats]:
        """Each run's, of the ODE alone: (..., times × columns), and NaN where a value is missing."""
        if self.setting.tolerance is None:
            pairs = zip(self.each(), self.solutions(x), strict=True)
            return [
                own.residuals if self.setting.linear else run.misses(own.residuals, part.grid)
                for (run, part), own in pairs
            ]
        return [own.unpacked() for own in squares(self.target, x, self.setting)]

    def states(self, x: Floats, index: int) -> Posterior:
        """One run's ODE alone, at its times."""
        setting = self.setting if self._regrid is None else self._regrid(self.target, self.setting, x)
        run, part = self.target.runs[index], setting.parts[index]
        with self.at(x):
            return run.system().posterior(part.grid, self.diffusion(run, part), run.times)
