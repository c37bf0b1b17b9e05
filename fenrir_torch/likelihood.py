"""`FenrirLikelihood`: regression on the data under a `PhysicsPrior`."""

from collections.abc import Callable, Sequence
from typing import Any, get_args

import numpy as np
import torch
from torch import Tensor

from fenrir_torch.compiled.binding import bind, check_backend
from fenrir_torch.origins import Origins
from fenrir_torch.posterior import Posterior
from fenrir_torch.prior import PhysicsPrior, require_finite
from fenrir_torch.problem import Criterion, Observations, Readings
from fenrir_torch.problem import observations as tables
from fenrir_torch.problem.grid import locate, with_outputs
from fenrir_torch.problem.observations import as_table, check_matrix, check_noise, is_covariance
from fenrir_torch.problem.probing import check_observable
from fenrir_torch.problem.structure import COUPLED_DATA, has_blocks, reading_rows, require_room
from fenrir_torch.problem.system import System
from fenrir_torch.quantities import Quantities, as_quantity, read
from fenrir_torch.support.arrays import Field, Floats, Indices
from fenrir_torch.support.checks import as_float64, as_times, brief, broadcast_batches

_DISTRIBUTIONS = ("gaussian", "lognormal")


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

    def forward(self, t: Any, u: Any, *, objective: Criterion = "fenrir") -> Tensor:
        """The negative log marginal likelihood, summed over the observations.

        `t` is (n,) and `u` is (..., n, observed), NaN where missing. The result has the batch shape of
        the data and parameters, and is inf where the solution blows up.

        The other objectives linearise the ODE at the mean given the data so far, not at the ODE's own
        solution: "dalton" is the likelihood of Wu and Lysy (2024), and "tracking" sums the errors with
        which that filter predicts the data. They need a diffusion.
        """
        prior, times = self.prior, as_times(t, "t")
        if objective != "fenrir":
            return self._following(times, u, objective)
        with Origins() as origins:
            system = self._bind(prior._start_time(times))
            matrix, noise = self.observation_matrix, self.noise_var
        table = self._checked_with(system, u, len(times), matrix, noise)
        grid, diffusion = prior._discretised(system, times)
        if diffusion is not None and self._is_single(system, table, matrix, noise):
            from fenrir_torch.compiled.single import negative_log_likelihood  # Numba is slow to import

            noise = table.new_ones(()) if noise is None else noise
            return negative_log_likelihood(system, grid, diffusion, times, table, matrix, noise, origins)
        observations = self._observations(locate(grid, times), table, noise)
        nll = system.negative_log_likelihood(grid, diffusion, observations)
        return nll + self._log_jacobian(table) if self._has_logarithms() else nll

    def _following(self, times: Floats, u: Any, objective: Criterion) -> Tensor:
        if objective not in get_args(Criterion):
            raise ValueError(f"objective must be 'fenrir', 'dalton' or 'tracking', got {brief(objective)}")
        if self.prior.diffusion is None:
            raise ValueError(
                f"objective={objective!r} needs a diffusion; without one it is the same as 'fenrir'"
            )
        t0 = self.prior._start_time(times)
        table, system = self._checked(self._bind(t0), u, len(times)), self._bind(t0, linear=True)
        grid, diffusion = self.prior._discretised(system, times)
        observations = self._observations(locate(grid, times), table, self.noise_var, linear=True)
        return system.negative_log_likelihood(grid, diffusion, observations, objective) + self._log_jacobian(
            table
        )

    def posterior(self, t: Any, u: Any, at: Any = None) -> Posterior:
        """The states given the data, at the times `at` (by default `t`), for the current parameters."""
        prior, times = self.prior, as_times(t, "t")
        wanted = times if at is None else as_times(at, "at")
        t0 = prior._start_time(times)
        prior._require_from(t0, wanted, "at")
        system = self._bind(t0)
        table = self._checked(system, u, len(times))
        horizon = np.append(times, max(wanted.max(), times.max()))
        grid, diffusion = prior._discretised(system, horizon, for_posterior=True)
        grid = with_outputs(grid, wanted)
        observations = self._observations(locate(grid, times), table, self.noise_var)
        posterior = system.backend.posterior(
            system.problem(grid, diffusion), observations, locate(grid, wanted)
        )
        return require_finite(posterior, wanted)

    def observe(self, t: Any, y: Any) -> Tensor:
        """The noise-free values of the columns of u, for times (n,) and states (..., n, states)."""
        times, states = as_times(t, "t"), as_float64(y, "y")
        if states.ndim < 2 or states.shape[-2] != len(times):
            raise ValueError(f"y must have shape (..., {len(times)}, states), got {tuple(states.shape)}")
        pairs = zip(states.new_tensor(times), states.unbind(-2), strict=True)
        return torch.stack([self._columns(time, state) for time, state in pairs], -2)

    def _observable(self) -> Field | None:
        if self.observable is not None:
            return self.observable
        return None if type(self.prior).observable is PhysicsPrior.observable else self.prior.observable

    def _has_logarithms(self) -> bool:
        return self.noise == "lognormal" or (isinstance(self.noise, tuple) and "lognormal" in self.noise)

    def _logged(self, columns: int, like: Tensor) -> Tensor:
        """Which columns have log-normal noise."""
        kinds = (self.noise,) * columns if isinstance(self.noise, str) else self.noise
        if len(kinds) != columns:
            raise ValueError(f"noise lists {len(kinds)} distributions, but {columns} columns are observed")
        return torch.tensor([kind == "lognormal" for kind in kinds], device=like.device)

    def _columns(self, t: Tensor, y: Tensor) -> Tensor:
        observable, matrix = self._observable(), self.observation_matrix
        seen = y if observable is None else observable(t, y)
        check_observable(seen, y)
        if matrix is None:
            return seen
        check_matrix(matrix, matrix.shape[-2], seen.shape[-1], self._what())
        return (matrix * seen.unsqueeze(-2)).sum(-1)

    def _log_columns(self, t: Tensor, y: Tensor) -> Tensor:
        """The columns on the scale on which their noise is Gaussian."""
        seen = self._columns(t, y)
        logarithm = torch.where(seen > 0, torch.where(seen > 0, seen, 1.0).log(), -torch.inf)
        return torch.where(self._logged(seen.shape[-1], seen), logarithm, seen)

    def _log_jacobian(self, table: Tensor) -> Tensor:
        """The change of variables from log u to u."""
        counted = self._logged(table.shape[-1], table) & ~table.isnan()
        return torch.where(counted, table, 1.0).log().sum((-2, -1))

    def _what(self) -> str:
        return "states" if self._observable() is None else "observables"

    def _seen(self, linear: bool = False) -> Field | None:
        """The function that the backend linearises, if any."""
        return self._log_columns if self._has_logarithms() and not linear else self._observable()

    def _bind(self, t0: float, order: int | None = None, linear: bool = False) -> System:
        return bind(self.prior, t0, self.backend, order, self._seen(linear))

    def _checked(self, system: System, u: Any, times: int) -> Tensor:
        """The data as a table, checked against the model."""
        return self._checked_with(system, u, times, self.observation_matrix, self.noise_var)

    def _checked_with(
        self, system: System, u: Any, times: int, matrix: Tensor | None, noise: Tensor | None
    ) -> Tensor:
        table = as_table(u, times, system.y0.device)
        columns = table.shape[-1]
        # With logarithms, the observable has already been through the matrix.
        count = matrix.shape[-1] if matrix is not None and self._has_logarithms() else system.observed
        check_matrix(matrix, columns, count, self._what())
        if self.noise != "gaussian":
            tables.check_logarithms(table, self._logged(columns, table))
        batches = {"u": table.shape[:-2], "prior": system.y0.shape[:-1]}
        if matrix is not None:
            batches["observation_matrix"] = matrix.shape[:-2]
        if noise is not None:
            check_noise(noise)
            tables.check_noise_shape(noise, columns)
            batches["noise_var"] = noise.shape[: -2 if is_covariance(noise) else -1]
        broadcast_batches(**batches)
        return table

    def _is_single(self, system: System, table: Tensor, matrix: Tensor | None, noise: Tensor | None) -> bool:
        """Whether this is the plain case that `compiled.single` is for."""
        return (
            system.backend_name == "compiled"
            and system.y0.ndim == 1
            and not has_blocks(system.linearization, system.y0.shape[0])
            and all(x is None or (x.ndim == 2 and not x.requires_grad) for x in (table, matrix))
            and (noise is None or noise.ndim < 2)
            and self.point_var is None
            and not self._has_logarithms()
        )

    def _observations(
        self, nodes: Indices, table: Tensor, noise: Tensor | None, linear: bool = False
    ) -> Observations:
        """With `linear`, log u is linearised at the data, so that a prediction below zero is merely poor."""
        matrix, logarithms = self.observation_matrix, self._has_logarithms()
        readings = self._reading_rows(table, matrix, noise)
        if readings is not None:
            matrix = readings
        elif matrix is None or (logarithms and not linear):
            matrix = torch.eye(table.shape[-1], dtype=table.dtype, device=table.device)
        known = None if self.point_var is None else tables.known_variances(self.point_var, table)
        rows = matrix.unsqueeze(-3)
        if logarithms:
            counted = self._logged(table.shape[-1], table) & ~table.isnan()
            positive = torch.where(counted, table, 1.0)
            rows = rows / positive.unsqueeze(-1) if linear else rows
            table = torch.where(counted, 1.0 if linear else positive.log(), table)
        noise = table.new_ones(()) if noise is None and known is None else noise
        observations = tables.scalar_observations(nodes, table, rows, noise, known)
        return observations if readings is None else Readings(*observations)

    def _reading_rows(self, table: Tensor, matrix: Tensor | None, noise: Tensor | None) -> Tensor | None:
        """Those of `Readings`, if both the ODE and the data leave the covariance in blocks."""
        states = (table if matrix is None else matrix).shape[-1]
        if not has_blocks(self.prior.linearization, states) or self._observable() is not None:
            return None
        coupled = self._has_logarithms() or (noise is not None and is_covariance(noise))
        if (rows := None if coupled else reading_rows(matrix, table)) is None:
            require_room(states, self.prior.order, COUPLED_DATA)
        return rows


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


def _noise(value: Any) -> str | tuple[str, ...]:
    kinds = tuple(value) if isinstance(value, list | tuple) else (value,)
    if not all(isinstance(kind, str) and kind in _DISTRIBUTIONS for kind in kinds):
        raise ValueError(
            f"noise must be 'gaussian' or 'lognormal', or a list of them, got {brief(value)}; "
            "its variance is noise_var"
        )
    return value if isinstance(value, str) else kinds


def _observable(value: Any) -> Any:
    if not callable(value):
        raise TypeError(f"observable must be a function or nn.Module of (t, y), got {brief(value)}")
    return value


_SETTINGS: dict[str, Callable[[Any], Any]] = {
    "backend": check_backend,
    "observation_matrix": _matrix,
    "noise_var": _noise_var,
    "noise": _noise,
    "observable": _observable,
    "point_var": lambda value: as_float64(value, "point_var"),
}
