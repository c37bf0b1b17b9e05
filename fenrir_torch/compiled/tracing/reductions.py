"""ATen's operations that combine entries, by name, on NumPy arrays of nodes."""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np

from fenrir_torch.compiled.tracing.graph import Node, Op, dot, where
from fenrir_torch.compiled.tracing.pointwise import absolute, exp, isnan, root, truth

Nodes = Any  # an array of nodes; a plain number in it stands for a constant
Axes = int | Sequence[int] | None


def _reduce(combine: Callable[[list[Node]], Node | float], x: Nodes, dim: Axes) -> Nodes:
    """The result is flat: the caller knows its shape, whether dimensions are kept or not."""
    axes = [dim] if isinstance(dim, int) else list(dim or range(x.ndim))
    x = np.moveaxis(x, axes, range(-len(axes), 0)) if x.ndim else x
    kept = math.prod(x.shape[: -len(axes)])
    return np.array([combine(list(row)) for row in x.reshape(kept, x.size // max(kept, 1))], dtype=object)


def _reduction(combine: Callable[[list[Node]], Node | float]) -> Callable[..., Nodes]:
    return lambda x, dim=None, keepdim=False: _reduce(combine, x, dim)


def _first_largest(row: list[Node]) -> Node:
    return reduce(lambda a, b: where((b > a) + isnan(b), b, a), row)


def _largest(row: list[Node]) -> Node:
    """Ties share the derivative evenly."""
    best = _first_largest(row)
    ties = [x.apply(Op.EQ, best) for x in row]
    return reduce(Node.__add__, [where(tie, x, 0) for tie, x in zip(ties, row, strict=True)]) / sum(ties)


def _max(x: Nodes, dim: int | None = None, keepdim: bool = False) -> Nodes:
    return _reduce(_largest if dim is None else _first_largest, x, dim)


def _logsumexp(row: list[Node]) -> Node:
    shift = _first_largest(row)
    return shift + reduce(Node.__add__, [exp(x - shift) for x in row]).apply(Op.LOG)


def _log_softmax(x: Nodes, dim: int, half_to_float: bool = False) -> Nodes:
    x = np.atleast_1d(x)
    return x - _reduce(_logsumexp, x, dim).reshape(np.take(x, [0], dim).shape)


def _softmax(x: Nodes, dim: int, half_to_float: bool = False) -> Nodes:
    x = np.atleast_1d(x)
    weights = np.frompyfunc(exp, 1, 1)(
        x - _reduce(_first_largest, x, dim).reshape(np.take(x, [0], dim).shape)
    )
    return weights / weights.sum(dim, keepdims=True)


def _norm(x: Nodes, order: float = 2, dim: Axes = None, keepdim: bool = False) -> Nodes:
    def combine(row: list[Node]) -> Node | float:
        if math.isinf(order):
            side = math.copysign(1, order)
            return side * _largest([side * absolute(x) for x in row])
        if order == 0:
            return sum(map(truth, row))
        total = sum(x * x if order == 2 else absolute(x) ** order for x in row)
        return root(total, order) if isinstance(total, Node) else total

    return _reduce(combine, x, dim)


def _matmul(a: Nodes, b: Nodes) -> Nodes:
    if b.size == 0:
        return a @ b
    rows, columns = (a, b) if b.ndim == 1 else (a[..., None, :], b.swapaxes(-1, -2)[..., None, :, :])
    rows, columns = np.broadcast_arrays(rows, columns)
    pairs = zip(*(x.reshape(-1, x.shape[-1]).tolist() for x in (rows, columns)), strict=True)
    return np.array([dot(*pair) for pair in pairs], dtype=object).reshape(rows.shape[:-1])


def _add_outer(bias: Nodes, a: Nodes, b: Nodes, beta: float = 1, alpha: float = 1) -> Nodes:
    return _add_product(bias, a[:, None], b[None], beta, alpha)


def _add_product(bias: Nodes, a: Nodes, b: Nodes, beta: float = 1, alpha: float = 1) -> Nodes:
    product = _matmul(a, b) if alpha == 1 else alpha * _matmul(a, b)
    return product + (bias if beta == 1 else beta * bias)


def _cross(a: Nodes, b: Nodes, dim: int = -1) -> Nodes:
    ahead, behind = [1, 2, 0], [2, 0, 1]
    return a.take(ahead, dim) * b.take(behind, dim) - a.take(behind, dim) * b.take(ahead, dim)


def _index_add(x: Nodes, dim: int, index: Nodes, source: Nodes, alpha: float = 1) -> Nodes:
    total = x.copy()
    places = [int(node.value) for node in index.flat]
    np.add.at(np.moveaxis(total, dim, 0), places, alpha * np.moveaxis(np.atleast_1d(source), dim, 0))
    return total


REDUCTIONS: dict[str, Callable[..., Nodes]] = {
    "sum": _reduction(sum),
    "mean": _reduction(lambda row: sum(row) / len(row) if row else math.nan),
    "prod": _reduction(math.prod),
    "any": _reduction(lambda row: sum(map(truth, row))),
    "all": _reduction(lambda row: math.prod(map(truth, row))),
    "amax": _reduction(_largest),
    "amin": _reduction(lambda row: -_largest([-x for x in row])),
    "max": _max,
    "min": lambda x, dim=None, keepdim=False: -_max(np.asarray(-x), dim),
    "logsumexp": _reduction(_logsumexp),
    "linalg_vector_norm": _norm,
    "cumsum": np.cumsum,
    "cumprod": np.cumprod,
    "_softmax": _softmax,
    "_log_softmax": _log_softmax,
    "trace": np.trace,
    **dict.fromkeys(["dot", "vdot", "mv", "mm", "bmm"], _matmul),
    **dict.fromkeys(["addmv", "addmm", "baddbmm"], _add_product),
    "addr": _add_outer,
    "linalg_cross": _cross,
    "index_add": _index_add,
}
