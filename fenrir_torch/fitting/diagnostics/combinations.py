"""Naming what the data do determine, where they leave single values open."""

from collections.abc import Iterator, Sequence

import numpy as np

from fenrir_torch.fitting.optimisers.curvature import Curvature
from fenrir_torch.objective import Objective
from fenrir_torch.support.arrays import Floats, Indices

_LINKED = 1e-4  # entry of the projector onto the flat directions
_MOST = 24  # values in a combination that is worth naming
_ROUND = 0.02  # by which a coefficient may miss a multiple of one half
_MOVE = 0.25  # of a variable's reach, along the valley
_LEVEL = 1e-3  # nats by which the objective may change on that move


def groups(shape: Curvature) -> Iterator[tuple[Indices, Floats]]:
    """Variables that can only move together at no cost, and the directions (count, members) of that."""
    scale, flat = shape.flat_directions()
    projector = flat @ flat.T
    left, linked = np.count_nonzero(flat, 1) > 0, np.abs(projector) > _LINKED
    while left.any():
        group = [int(left.argmax())]
        left[group] = False
        for member in group:  # which grows meanwhile
            group += np.flatnonzero(left & linked[member]).tolist()
            left &= ~linked[member]
        members = np.sort(group)
        values, vectors = np.linalg.eigh(projector[np.ix_(members, members)])
        directions = vectors[:, values >= min(0.5, values[-1])].T * scale[members]
        relative = np.abs(directions / shape.coordinates.reach(shape.x)[members])
        yield members, directions / relative.max(1, keepdims=True)


def combination(
    objective: Objective,
    shape: Curvature,
    members: Indices,
    directions: Floats,
    labels: Sequence[str],
) -> str:
    """The products of powers, or else the sums, that stay fixed along the directions; "" if neither do.

    Where a = b, the curvature cannot tell a·b from a + b. So each guess is tried on the objective.
    """
    x, coordinates = shape.x, shape.coordinates
    if len(directions) == len(members) or len(members) > _MOST:
        return ""
    for product in (True, False) if x[members].all() else (False,):
        exact = _echelon(_complement(directions / x[members] if product else directions))
        rows = np.round(2 * exact) / 2
        if np.abs(rows - exact).max() > _ROUND or (np.count_nonzero(rows, axis=1) < 2).any():
            continue
        trials = []
        for move in _complement(rows):
            for sign in (_MOVE, -_MOVE):
                trial = x.copy()
                if product:
                    trial[members] *= np.exp(sign * move)
                else:
                    trial[members] += sign * move / np.abs(move / coordinates.reach(x)[members]).max()
                if ((coordinates.lower <= trial) & (trial <= coordinates.upper)).all():
                    trials.append(trial)
        if trials and np.ptp([objective.value(point) for point in (x, *trials)]) < _LEVEL:
            return " and ".join((_product if product else _sum)(row, labels) for row in rows)
    return ""


def _complement(rows: Floats) -> Floats:
    """Orthonormal rows that are orthogonal to these."""
    return np.linalg.svd(rows)[2][len(rows) :]


def _echelon(rows: Floats) -> Floats:
    """The reduced row echelon form."""
    rows, done = rows.copy(), 0
    for column in range(rows.shape[1]):
        if done < len(rows) and np.abs(rows[done:, column]).max() > _ROUND:
            pivot = done + int(np.abs(rows[done:, column]).argmax())
            rows[[done, pivot]] = rows[[pivot, done]]
            row = rows[done] / rows[done, column]
            rows -= np.outer(rows[:, column], row)
            rows[done], done = row, done + 1
    return rows


def _product(powers: Floats, labels: Sequence[str]) -> str:
    terms = [
        ("·" if power > 0 else "/") + label + (f"^{abs(power):g}" if abs(power) != 1 else "")
        for power, label in sorted(zip(powers, labels, strict=True), key=lambda pair: pair[0] < 0)
        if power
    ]
    return "".join(terms).removeprefix("·")


def _sum(weights: Floats, labels: Sequence[str]) -> str:
    terms = [
        (" + " if weight > 0 else " − ") + (f"{abs(weight):g}·" if abs(weight) != 1 else "") + label
        for weight, label in zip(weights, labels, strict=True)
        if weight
    ]
    return "".join(terms).removeprefix(" + ")
