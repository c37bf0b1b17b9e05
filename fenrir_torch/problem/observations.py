"""Checking a table of observations, and making its noise independent."""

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


def known_variances(point_var: Tensor, table: Tensor) -> Tensor:
    """In the table's shape, and 1 where a value is missing. It looks at no value, so it can be traced."""
    known = point_var.unsqueeze(-1) if point_var.ndim == 1 and table.shape[-1] == 1 else point_var
    if known.shape[-2:] != table.shape[-2:]:
        raise ValueError(
            f"point_var must have one variance for each value of u, shape {tuple(table.shape[-2:])}, "
            f"got {tuple(point_var.shape)}"
        )
    return torch.where(table.isnan(), 1.0, known)


def check_known(known: Tensor) -> None:
    if len(bad := (~((known > 0) & known.isfinite())).nonzero()):
        raise ValueError(
            f"point_var must be positive and finite wherever u has a value, "
            f"but point_var{bad[0].tolist()} is {brief(known[tuple(bad[0])])}"
        )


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


def independent(
    nodes: Indices, table: Tensor, rows: Tensor | None, noise: Tensor | None, known: Tensor | None
) -> Observations:
    """The noise is `noise`, as a likelihood has it, plus the variances `known` for each cell."""
    if noise is None:
        return Observations(nodes, table, table.new_ones(()) if known is None else known, rows)
    if not is_covariance(noise):
        variances = noise.unsqueeze(-2) if noise.ndim > 1 else noise
        return Observations(nodes, table, variances if known is None else variances + known, rows)
    covariance = (noise + noise.mT).unsqueeze(-3) / 2
    return Observations(
        nodes, *_decorrelate(table, rows, covariance if known is None else covariance + known.diag_embed())
    )


def _decorrelate(table: Tensor, rows: Tensor | None, covariance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """With R = L D Lᵀ over the columns seen at each time, L⁻¹u has independent noise D, and det L = 1."""
    seen = ~table.isnan()
    identity = torch.eye(table.shape[-1], dtype=table.dtype, device=table.device)
    factor = torch.linalg.cholesky(torch.where(seen.unsqueeze(-1) & seen.unsqueeze(-2), covariance, identity))
    deviations = factor.diagonal(dim1=-2, dim2=-1)
    mixing = deviations.unsqueeze(-1) * torch.linalg.solve_triangular(factor, identity, upper=False)
    values = (mixing @ torch.where(seen, table, 0.0).unsqueeze(-1)).squeeze(-1)
    return torch.where(seen, values, torch.nan), deviations**2, mixing if rows is None else mixing @ rows
