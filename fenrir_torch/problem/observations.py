"""From a table of observations to independent scalar ones."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from fenrir_torch.problem import Observations
from fenrir_torch.support.arrays import Indices
from fenrir_torch.support.checks import as_float64, brief, require_positive


def as_table(u: Any, times: int, device: torch.device) -> Tensor:
    """Checked observations, (..., times, columns)."""
    table = as_float64(u, "u")
    table = table if table.device == device else table.to(device)
    if table.ndim < 2 and table.numel() == times:
        table = table.reshape(-1, 1)
    if table.ndim < 2 or table.shape[-2] != times:
        raise ValueError(
            f"u must have shape (..., {times}, columns), one row for each time in t, got {tuple(table.shape)}"
        )
    numbers = table.numpy(force=True)
    if not numbers.size or not np.isfinite(numbers).all():
        if np.isinf(numbers).any():
            place = tuple(np.argwhere(np.isinf(numbers))[0].tolist())
            raise ValueError(
                f"u must be finite, or NaN where missing, but u{list(place)} is {numbers[place]}"
            )
        if np.isnan(numbers).all():
            raise ValueError(
                f"nothing is observed: u, of shape {numbers.shape}, has no value that is not NaN"
            )
    return table


def check_matrix(matrix: Tensor | None, columns: int, count: int, what: str) -> None:
    """The model has `count` of `what`: states, or observables."""
    if matrix is None:
        if columns != count:
            raise ValueError(
                f"u has {columns} columns but the model has {count} {what}; pass an observation_matrix "
                f"of shape ({columns}, {count}) to say what each column observes"
            )
    elif matrix.shape[-1] != count:
        raise ValueError(
            f"observation_matrix has {matrix.shape[-1]} columns but the model has {count} {what}; "
            f"its shape must be (observed, {what}), got {tuple(matrix.shape)}"
        )
    elif matrix.shape[-2] != columns:
        raise ValueError(
            f"u has {columns} columns but observation_matrix has {matrix.shape[-2]} rows; "
            "pass one row per observed column"
        )


def check_logarithms(table: Tensor, logged: Tensor) -> None:
    if len(bad := ((table <= 0) & logged).nonzero()):
        raise ValueError(
            f"log-normal noise needs positive data, but u{bad[0].tolist()} is {brief(table[tuple(bad[0])])}; "
            "make it NaN if it is missing or below detection, or use Gaussian noise for that column"
        )


def known_variances(point_var: Tensor, table: Tensor) -> Tensor:
    """Checked against the table, and 1 where a value is missing."""
    known = point_var.unsqueeze(-1) if point_var.ndim == 1 and table.shape[-1] == 1 else point_var
    if known.shape[-2:] != table.shape[-2:]:
        raise ValueError(
            f"point_var must have one variance for each value of u, shape {tuple(table.shape[-2:])}, "
            f"got {tuple(point_var.shape)}"
        )
    known = torch.where(table.isnan(), 1.0, known)
    if len(bad := (~((known > 0) & known.isfinite())).nonzero()):
        raise ValueError(
            f"point_var must be positive and finite wherever u has a value, "
            f"but point_var{bad[0].tolist()} is {brief(known[tuple(bad[0])])}"
        )
    return known


def is_covariance(noise: Tensor) -> bool:
    return noise.ndim >= 2 and noise.shape[-1] == noise.shape[-2] > 1


def check_noise(noise: Tensor) -> None:
    if not is_covariance(noise):
        require_positive(noise, "noise_var")
    elif not noise.isfinite().all() or torch.linalg.cholesky_ex(noise + noise.mT).info.any():
        raise ValueError(f"noise_var as a covariance matrix must be positive definite, got {brief(noise)}")


def check_noise_shape(noise: Tensor, columns: int) -> None:
    if noise.ndim and noise.shape[-1] not in ((columns,) if is_covariance(noise) else (1, columns)):
        raise ValueError(
            f"noise_var must be one variance, {columns} variances or a {columns}×{columns} covariance, "
            f"as u has {columns} columns, got shape {tuple(noise.shape)}"
        )


def scalar_observations(
    nodes: Indices, table: Tensor, rows: Tensor, noise: Tensor | None, known: Tensor | None
) -> Observations:
    """One observation for each cell of `table`, whose rows were taken at `nodes`.

    `rows` is (..., times or 1, columns, p). The noise is `noise` plus the variances `known` for each cell.
    """
    times, columns = table.shape[-2:]
    if noise is not None and is_covariance(noise):
        covariance = (noise + noise.mT).unsqueeze(-3) / 2
        rows, table, variances = _decorrelate(
            table, rows, covariance if known is None else covariance + known.diag_embed()
        )
    elif noise is not None:
        variances = noise.reshape(*noise.shape[:-1], 1, -1)
        variances = (
            variances.expand(*noise.shape[:-1], times, columns) if known is None else variances + known
        )
    else:
        assert known is not None
        variances = known
    rows = rows.expand(*rows.shape[:-3], times, -1, -1)
    if (nodes[1:] < nodes[:-1]).any():
        order = np.argsort(nodes, kind="stable")
        nodes, rows, table, variances = (
            nodes[order],
            rows[..., order, :, :],
            table[..., order, :],
            variances[..., order, :],
        )
    return Observations(
        np.repeat(nodes, columns), rows.flatten(-3, -2), table.flatten(-2), variances.flatten(-2)
    )


def _decorrelate(table: Tensor, rows: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """With R = L D Lᵀ over the columns seen at each time, L⁻¹u has independent noise D, and det L = 1."""
    seen = ~table.isnan()
    identity = torch.eye(table.shape[-1], dtype=table.dtype, device=table.device)
    factor = torch.linalg.cholesky(torch.where(seen.unsqueeze(-1) & seen.unsqueeze(-2), covariance, identity))
    deviations = factor.diagonal(dim1=-2, dim2=-1)
    mixing = deviations.unsqueeze(-1) * torch.linalg.solve_triangular(factor, identity, upper=False)
    values = (mixing @ torch.where(seen, table, 0.0).unsqueeze(-1)).squeeze(-1)
    return mixing @ rows, torch.where(seen, values, torch.nan), deviations**2
