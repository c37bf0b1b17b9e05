"""The fit as a weighted linear regression: which noise tells how much, and if residuals are correlated."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from fenrir_torch.evaluation.target import Target
from fenrir_torch.fitting.intervals import KNOWN
from fenrir_torch.fitting.optimisers.curvature import Curvature
from fenrir_torch.fitting.record import Source
from fenrir_torch.problem.limit import Matrix, Squares, dense, scaled_rows
from fenrir_torch.support.arrays import Floats, Indices, as_rows

_RARE = 1e-3  # about the chance of a false alarm
_CLIPPED = 4.0  # times the median residual, or 2.7 deviations


class Regression:
    """On the model's values that are free to move, given each run's `Squares`."""

    def __init__(self, target: Target, shape: Curvature, parts: Sequence[Squares]) -> None:
        self._target, self._shape, self._parts, self._all = target, shape, parts, Squares.joined(parts)
        self._places = np.flatnonzero(shape.inside & target.variables.mask("model"))
        self._design = scaled_rows(self._all.slopes[:, self._places], self._all.variances**-0.5)
        self._prior = (
            np.zeros((len(shape.x),) * 2) if target.priors is None else target.priors.curvature(shape.x)
        )
        total = _gram(self._design) + self._prior[np.ix_(self._places, self._places)].clip(min=0)
        scale = (np.diag(total) + 1e-300) ** -0.5
        values, vectors = np.linalg.eigh(total * scale * scale[:, None])
        kept = (np.arange(len(values)) >= shape.flat_count(self._places)) & (values > 1e-14)
        root = scale[:, None] * vectors[:, kept] / np.sqrt(values[kept])
        self._inverse = root @ root.T

    def _trace(self, a: Matrix, b: Matrix) -> float:
        return float((self._inverse * dense(a.T @ b)).sum())

    def sources(self, labels: Sequence[str]) -> tuple[Source, ...]:
        """Each variance gets one step of restricted maximum likelihood, which for a lone one is exact."""
        x, found, known = self._shape.x, [], np.ones(len(self._all.variances))
        for members in self._noises():
            power = float(self._target.variables.powers[members[0]])
            shares = np.abs(self._all.spreads[:, members] @ x[members] / (power * self._all.variances)).clip(
                max=1
            )
            rows = np.flatnonzero(shares)
            known, shares, design = known - shares, shares[rows], self._design[rows]
            own = np.flatnonzero(np.ones(len(rows)) @ abs(design))
            design = dense(design[:, own])
            leverages = (design @ self._inverse[np.ix_(own, own)] * design).sum(1).clip(0, 1)
            # What a prior tells about the variance counts as so many residuals more.
            prior = max(2 * x[members] @ self._prior[np.ix_(members, members)] @ x[members] / power**2, 0.0)
            if (freedom := shares**2 @ (1 - leverages) + prior) <= 1e-6 * (shares @ shares):
                freedom, inflation = 0.0, 1.0
            else:
                inflation = 1 + shares @ leverages / freedom
                freedom = (inflation * shares / (1 + (inflation - 1) * shares)) ** 2 @ (1 - leverages) + prior
            told = tuple(self._places[own].tolist()), as_rows(_gram(scaled_rows(design, np.sqrt(shares))))
            lack = self._fitted_away(members, rows)
            unbiased = (
                inflation ** (1 / power) * x[members] if lack is None else x[members] + inflation * lack
            )
            names = tuple(labels[i] for i in members)
            found.append(
                Source(
                    names,
                    float(freedom) / math.isqrt(len(members)),
                    float(inflation),
                    *told,
                    tuple(unbiased.tolist()),
                    power,
                )
            )
        rest = _gram(scaled_rows(self._design, np.sqrt(np.where(known > 1e-6, known, 0.0))))
        rest += self._prior[np.ix_(self._places, self._places)].clip(min=0)
        own = np.flatnonzero(np.diag(rest))
        told = tuple(self._places[own].tolist()), as_rows(rest[np.ix_(own, own)])
        return Source((), KNOWN.freedom, KNOWN.inflation, *told), *found

    def _fitted_away(self, members: Indices, rows: Indices) -> Floats | None:
        """For a covariance, the mean covariance of a time's fitted values: what its residuals lack."""
        size, start, whole = math.isqrt(len(members)), 0, []
        for run, part in zip(self._target.runs, self._parts, strict=True):
            if (
                part.places is not None
                and run.table.shape[-1] == size > 1
                and run.likelihood.point_var is None
            ):
                own = part.places.reshape(-1, size)
                whole += list(start + own[(own >= 0).all(1) & np.isin(start + own[:, 0], rows)])
            start += len(part.residuals)
        if not whole:
            return None
        design = dense(self._design[np.ravel(whole)]).reshape(len(whole), size, -1)
        root = np.linalg.cholesky(self._shape.x[members].reshape(size, size))
        return np.ravel(root @ (design @ self._inverse @ design.swapaxes(1, 2)).mean(0) @ root.T)

    def _noises(self) -> Iterator[Indices]:
        """Each variance, or all the entries of a covariance."""
        twins = {i for pair in self._target.variables.twins() for i in pair}
        for item in self._target.variables.items:
            members = np.arange(item.place.start, item.place.stop)
            if item.role == "noise":
                groups = members[:, None] if twins.isdisjoint(members.tolist()) else members[None]
                yield from (own for own in groups if self._shape.inside[own].any())

    @np.errstate(all="ignore")
    def correlation(self) -> tuple[float, float]:
        """That of each residual with the next in its column, and by how many deviations it exceeds chance.

        The mean and variance under independent noise are the exact ones of Durbin and Watson (1950).
        """
        errors, (first, second) = self._all.residuals / np.sqrt(self._all.variances), self._neighbours()
        design, count, most = self._design, len(errors), _CLIPPED * np.median(np.abs(errors))
        errors = errors.clip(-most, most)  # or else a few misplaced spikes would hide the rest
        if len(first) < 4 or (freedom := count - self._trace(design, design)) < 4.5:
            return 0.0, 0.0
        sides = np.full((2, count), -1)
        sides[0, first], sides[1, second] = second, first
        mixed = scaled_rows(design[sides[0]], (sides[0] >= 0) / 2) + scaled_rows(
            design[sides[1]], (sides[1] >= 0) / 2
        )
        projected = self._inverse @ dense(design.T @ mixed)
        trace, squares = -np.trace(projected), len(first) / 2 - 2 * self._trace(mixed, mixed)
        variance = (
            2 * (squares + (projected * projected.T).sum() - trace**2 / freedom) / (freedom * (freedom + 2))
        )
        products = errors[first] * errors[second] / np.mean(errors**2)
        # Noise of uneven size makes the products scatter more.
        excess = (products.sum() / count - trace / freedom) / np.sqrt(variance * max(products.var(), 1.0))
        return float(products.mean()), float(np.nan_to_num(excess))

    def outlier(self) -> tuple[float, float] | None:
        """The time of the largest residual and its size in deviations, if noise hardly ever gives that."""
        errors = [np.abs(part.residuals) / np.sqrt(part.variances) for part in self._parts]
        worst = int(np.argmax([own.max(initial=0.0) for own in errors]))
        run, places, row = self._target.runs[worst], self._parts[worst].places, errors[worst].argmax()
        if places is None or errors[worst][row] ** 2 < 2 * math.log(len(self._all.residuals) / _RARE):
            return None
        time = np.flatnonzero(places.ravel() == row)[0] // run.table.shape[-1] % len(run.times)
        return float(np.sort(run.times)[time]), float(errors[worst][row])

    def _neighbours(self) -> tuple[Indices, Indices]:
        """The rows of values that follow each other in a column."""
        pairs, start = [], 0
        for run, part in zip(self._target.runs, self._parts, strict=True):
            assert part.places is not None
            series = part.places.reshape(-1, *run.table.shape[-2:]).swapaxes(1, 2).reshape(-1, len(run.times))
            which, rows = np.nonzero(series >= 0)[0], start + series[series >= 0]
            pairs.append(np.stack([rows[:-1], rows[1:]])[:, which[1:] == which[:-1]])
            start += len(part.residuals)
        first, second = np.hstack(pairs)
        return first, second


def _gram(matrix: Matrix) -> Floats:
    return dense(matrix.T @ matrix)
