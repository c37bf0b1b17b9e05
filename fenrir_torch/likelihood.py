"""`FenrirLikelihood`: regression on the data under a `PhysicsPrior`."""

from collections.abc import Callable, Sequence
from typing import Any, get_args

import numpy as np
import torch
from torch import Tensor

from fenrir_torch.compiled.binding import check_backend
from fenrir_torch.evaluation.redirection import redirection
from fenrir_torch.evaluation.run import Run, columns_of
from fenrir_torch.noise import checked_noise
from fenrir_torch.posterior import Posterior
from fenrir_torch.prior import PhysicsPrior, checked_posterior, discretised, require_from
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
        noise: "gaussian" or "lognormal", for all columns or as a list with one for each. Log-normal noise
            is Gaussian in log u, to which the variances then refer.
        point_var: a known variance for each value, in the shape of u. It adds to `noise_var`.
    """

    _automatic = ("noise_var",)

    def __init__(
        self,
        prior: PhysicsPrior,
        *,
        observation_matrix: Any = None,
        noise_var: Any = None,
        backend: str = "auto",
        observable: Field | None = None,
        noise: str | Sequence[str] = "gaussian",
        point_var: Any = None,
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

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _SETTINGS and (value is not None or name in ("backend", "noise")):
            value = _SETTINGS[name](value)
        super().__setattr__(name, value)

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
        reading = run.read(linear=True) if linear and not run.noise.plain else run.first
        _, grid, diffusion = discretised(self.prior, reading.system, run.times)
        return timeless(run.negative_log_likelihood(reading, grid, diffusion, objective, linear), t)

    @transformable
    def posterior(self, t: Any, u: Any, at: Any = None) -> Posterior:
        """The states given the data, at the times `at` (by default `t`), for the current parameters."""
        run = Run(self, t, u)
        wanted, system = run.times if at is None else as_times(at, "at"), run.first.system
        require_from(self.prior, run.t0, wanted, "at")
        horizon = np.append(run.times, max(wanted.max(), run.times.max()))
        _, grid, diffusion = discretised(self.prior, system, horizon, for_posterior=True)
        grid = with_outputs(grid, wanted)
        return checked_posterior(
            system.posterior(grid, diffusion, wanted, run.observations(grid)), system, wanted, t, at
        )

    @transformable
    def observe(self, t: Any, y: Any) -> Tensor:
        """The noise-free values of the columns of u, for times (n,) and states (..., n, states)."""
        times, states = as_times(t, "t"), as_float64(y, "y")
        if states.ndim < 2 or states.shape[-2] != len(times):
            raise ValueError(f"y must have shape (..., {len(times)}, states), got {tuple(states.shape)}")
        pairs = zip(as_float64(t, "t").reshape(-1).to(states.device), states.unbind(-2), strict=True)
        return torch.stack([columns_of(self, time, state) for time, state in pairs], -2)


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


_SETTINGS: dict[str, Callable[[Any], Any]] = {
    "backend": check_backend,
    "observation_matrix": _matrix,
    "noise_var": _noise_var,
    "noise": checked_noise,
    "observable": _observable,
    "point_var": lambda value: as_float64(value, "point_var"),
}
