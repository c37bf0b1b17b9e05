"""`FenrirLikelihood`: regression on the data under a `PhysicsPrior`."""

from collections.abc import Callable
from typing import Any, cast, get_args

import numpy as np
import torch
from torch import Tensor

from fenrir_torch.compiled.binding import bind, check_backend
from fenrir_torch.errors import FallbackWarning, warn_once
from fenrir_torch.evaluation.columns import changes_of, columns_at, columns_of, is_ours
from fenrir_torch.evaluation.redirection import redirection
from fenrir_torch.evaluation.run import Run
from fenrir_torch.evaluation.scoring import times_before
from fenrir_torch.noise import NoiseModel, checked_noise
from fenrir_torch.posterior import Posterior
from fenrir_torch.prior import (
    PhysicsPrior,
    checked_posterior,
    discretised,
    fitted_straying,
    require_from,
    start_time,
)
from fenrir_torch.problem import Criterion
from fenrir_torch.problem.grid import with_outputs
from fenrir_torch.problem.observations import check_noise, is_covariance
from fenrir_torch.problem.transforms import timeless, transformable
from fenrir_torch.quantities import Quantities, as_quantity, read
from fenrir_torch.support.arrays import Field
from fenrir_torch.support.checks import as_float64, as_times, brief

_CRITERIA = get_args(Criterion)


class FenrirLikelihood(Quantities):
    """The marginal likelihood of u = observation_matrix · observable(t, y(t)) + noise.

    Args:
        prior: the model.
        observation_matrix: shape (observed, states), or (observed, observables). None observes each.
        noise_var: one variance, one per column, or a full covariance. None is one variance that `fit`
            estimates, and 1 until then; with `point_var` it is no further noise.
        backend: "compiled", "torch", or "auto": compiled where it can be, else torch with a warning.
        observable: a function or `nn.Module` of (t, y). None is the prior's `observable`: the states,
            unless a subclass overrides it.
        noise: for all columns, or a list with one for each: "gaussian", "lognormal" (Gaussian in log u, to
            which the variances then refer), "proportional", "combined", "laplace", "student_t", "poisson",
            "negative_binomial", or a `NoiseModel`.
        point_var: a known variance for each value, in the shape of u. It adds to `noise_var`.
        censored: in the shape of u: −1 where the truth is below the value in u, +1 where above, and else 0.
        change: for all columns or for each, whether it is the change since the time before in t, or since t0.
        proportional_var: of "combined" noise, whose variance is noise_var + proportional_var · h². None is
            estimated by `fit`.
        dispersion: of "negative_binomial" noise, whose variance is h + h² / dispersion. Likewise.
    """

    _automatic = ("noise_var", "proportional_var", "dispersion")

    def __init__(
        self,
        prior: PhysicsPrior,
        *,
        observation_matrix: Any = None,
        noise_var: Any = None,
        backend: str = "auto",
        observable: Field | None = None,
        noise: Any = "gaussian",
        point_var: Any = None,
        censored: Any = None,
        change: Any = None,
        proportional_var: Any = None,
        dispersion: Any = None,
    ) -> None:
        super().__init__()
        if not isinstance(prior, PhysicsPrior):
            raise TypeError(
                f"prior must be a PhysicsPrior, got {brief(prior)}; wrap a field as PhysicsPrior(f, y0)"
            )
        self.prior: PhysicsPrior = prior
        self.observation_matrix: Any = observation_matrix
        self.noise_var: Any = noise_var
        self.backend: str = backend
        if observable is not None or not hasattr(type(self), "observable"):  # a subclass may define it
            self.observable: Field | None = observable
        self.noise: Any = noise
        self.point_var: Any = point_var
        later = {
            "censored": censored,
            "change": change,
            "proportional_var": proportional_var,
            "dispersion": dispersion,
        }
        self._given = tuple(name for name, value in later.items() if value is not None)
        for name in self._given:
            setattr(self, name, later[name] if name in _OPTIONAL else as_quantity(later[name], name))

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _SETTINGS and (value is not None or name in ("backend", "noise")):
            value = _SETTINGS[name](value)
        if name in _OPTIONAL and value is not None and is_ours(self, name):
            value = _OPTIONAL[name](value)
        super().__setattr__(name, value)
        if name == "noise":
            self._modules.pop("noises", None)
            if isinstance(value, tuple) and (models := [x for x in value if isinstance(x, NoiseModel)]):
                self.noises = torch.nn.ModuleList(models)

    @transformable
    def forward(self, t: Any, u: Any, *, objective: Criterion = "fenrir") -> Tensor:
        """The negative log marginal likelihood, summed over the observations.

        `t` is (n,) and `u` is (..., n, observed), NaN where missing. The result has the batch shape of
        the data and parameters, and is inf where the solution blows up.

        The other objectives linearise the ODE at the mean given the data so far, not at the ODE's own
        solution: "dalton" is the likelihood of Wu and Lysy (2024), and "tracking" sums the errors with
        which that filter predicts the data. They need a diffusion.
        """
        if objective not in _CRITERIA:
            raise ValueError(f"objective must be 'fenrir', 'dalton' or 'tracking', got {brief(objective)}")
        if (instead := redirection(self)) is not None:
            return instead(t, u, objective)
        if (linear := objective != "fenrir") and self.prior.diffusion is None:
            raise ValueError(
                f"objective={objective!r} needs a diffusion; without one it is the same as 'fenrir'"
            )
        run = Run(self, t, u)
        if linear and (run.first.system.resets or run.endless):
            raise ValueError(
                f"objective={objective!r} follows the data, which it cannot do through events or to t = inf"
            )
        if linear and run.strays:
            raise ValueError(f"objective={objective!r} is for a plain ODE; process noise has its own filter")
        if (
            run.scoring is not None
            and not (linear or run.strays)
            and not self.prior.is_automatic("diffusion")
        ):
            text = (
                "Such noise, censored values and changes are scored at the ODE's own solution, so "
                "diffusion is ignored."
            )
            warn_once(self.prior, text, FallbackWarning)
        reading = run.read(linear=True) if linear else run.first
        _, grid, diffusion = discretised(self.prior, reading.system, run.times)
        return timeless(run.negative_log_likelihood(reading, grid, diffusion, objective, linear), t)

    @transformable
    def posterior(self, t: Any, u: Any, at: Any = None) -> Posterior:
        """The states given the data, at the times `at` (by default `t`), for the current parameters."""
        run = Run(self, t, u, kicks=fitted_straying(self.prior))
        wanted, system = run.times if at is None else as_times(at, "at"), run.first.system
        if run.strays:
            require_from(self.prior, run.t0, wanted, "at")
            grid = system.grid(np.append(run.times, wanted), np.inf)
            found = system.posterior(grid, None, wanted, run.observations(grid))
            return checked_posterior(found, system, wanted, t, at)
        # In the limit the data move nothing.
        if run.endless or system.in_limit(float(max(wanted.max(), run.times.max()))):
            return cast(Posterior, self.prior(t if at is None else at, backend=self.backend))
        if linear := run.scoring is not None:
            system = run.system(linear=True)
        require_from(self.prior, run.t0, wanted, "at")
        horizon = np.append(run.times, max(wanted.max(), run.times.max()))
        _, grid, diffusion = discretised(self.prior, system, horizon, for_posterior=True)
        grid = with_outputs(grid, wanted)
        return checked_posterior(
            system.posterior(grid, diffusion, wanted, run.observations(grid, linear)), system, wanted, t, at
        )

    @transformable
    def observe(self, t: Any, y: Any) -> Tensor:
        """The noise-free values of the columns of u, for times (n,) and states (..., n, states)."""
        times, states = as_times(t, "t", endless=True), as_float64(y, "y")
        if states.ndim < 2 or states.shape[-2] != len(times):
            raise ValueError(f"y must have shape (..., {len(times)}, states), got {tuple(states.shape)}")
        values = columns_at(self, as_float64(t, "t").reshape(-1).to(states.device), states).clone()
        if not (changes := changes_of(self)).any():
            return values
        system = bind(self.prior, start_time(self.prior, times), self.backend)
        first = (
            columns_of(self, states.new_tensor(system.t0), system.y0)
            .unsqueeze(-2)
            .expand_as(values[..., :1, :])
        )
        earlier = torch.cat([values, first], -2)[..., times_before(times).tolist(), :]
        return torch.where(torch.tensor(changes), values - earlier, values)


def _matrix(value: Any) -> Any:
    quantity = as_quantity(value, "observation_matrix")
    matrix = read(quantity)
    if matrix.ndim < 2:
        raise ValueError(f"observation_matrix must have shape (observed, states), got {tuple(matrix.shape)}")
    if not matrix.isfinite().all():
        raise ValueError(f"observation_matrix must be finite, got {brief(matrix)}")
    if not matrix.any() and not matrix.requires_grad:
        raise ValueError("nothing is observed: observation_matrix must have an entry that is not 0")
    return quantity


def _noise_var(value: Any) -> Any:
    quantity = as_quantity(value, "noise_var")
    noise = read(quantity)
    if is_covariance(noise) and (noise - noise.mT).abs().max() > 1e-6 * noise.abs().max():
        raise ValueError(f"noise_var as a covariance matrix must be symmetric, got {brief(noise)}")
    check_noise(noise)
    return quantity


def _observable(value: Any) -> Any:
    if not callable(value):
        raise TypeError(f"observable must be a function or nn.Module of (t, y), got {brief(value)}")
    return value


def _censored(value: Any) -> Tensor:
    sides = as_float64(value, "censored").detach()
    if len(bad := ((sides != 0) & (sides.abs() != 1)).nonzero()):
        raise ValueError(
            f"censored must be −1, 0 or 1, but censored{bad[0].tolist()} is {brief(sides[tuple(bad[0])])}"
        )
    return sides


def _change(value: Any) -> Any:
    if np.asarray(value).dtype != bool or np.ndim(value) > 1:
        raise ValueError(f"change must be True or False, or a list of them, got {brief(value)}")
    return np.asarray(value).tolist()


_OPTIONAL: dict[str, Callable[[Any], Any]] = {"censored": _censored, "change": _change}
_SETTINGS: dict[str, Callable[[Any], Any]] = {
    "backend": check_backend,
    "observation_matrix": _matrix,
    "noise_var": _noise_var,
    "noise": checked_noise,
    "observable": _observable,
    "point_var": lambda value: as_float64(value, "point_var"),
}
