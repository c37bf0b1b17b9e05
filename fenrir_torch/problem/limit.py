"""What the limit sweep takes and gives."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from fenrir_torch.support.arrays import Floats, Indices, Mask

Matrix = Any  # a NumPy array; or SciPy's CSR array, where each value depends on few of many variables
_LOG_2PI = math.log(2 * math.pi)


class Control(NamedTuple):
    tolerance: float  # on the local error, relative to each state
    floor: float  # the share of a state's largest size so far, below which the tolerance is absolute
    seed: float  # the same share of `sizes`, for a state that starts at 0
    sizes: Floats  # (d,), roughly those that the states will have
    most: int  # steps


Arrival = Literal["done", "stuck", "too long", "chatters", "restless"]
REASONS = {
    "stuck": "the solution is not finite",
    "too long": "the solution needs too many steps",
    "chatters": "the events or switches follow each other without end, as at a sliding contact or a "
    "ball that comes to rest; give the condition some hysteresis, or smooth it",
    "restless": "the model reaches no steady state: it oscillates, drifts or grows for ever",
}


class Flight(NamedTuple):
    """The ODE alone."""

    times: Floats  # the ends of its steps
    largest: Floats  # (d,), the magnitudes that the states reached
    end: Floats  # (d,), as far as it got
    outcome: Arrival
    events: int = 0  # that its states triggered


def scaled_rows(matrix: Matrix, factors: Floats) -> Matrix:
    if isinstance(matrix, np.ndarray):
        return matrix * factors[:, None]
    return _with_data(matrix, matrix.data * np.repeat(factors, np.diff(matrix.indptr)))


def _with_data(matrix: Matrix, data: Floats) -> Matrix:
    return type(matrix)((data, matrix.indices.copy(), matrix.indptr.copy()), matrix.shape)


def dense(matrix: Matrix) -> Floats:
    return matrix if isinstance(matrix, np.ndarray) else np.asarray(matrix.toarray())


@dataclass(eq=False)
class Squares:
    """A Gaussian negative log likelihood to first order, with a row for each value that is not missing."""

    residuals: Floats
    variances: Floats
    slopes: Matrix  # of the residuals, by the variables
    spreads: Matrix  # of the variances
    steps: int = 0
    offset: float = 0.0  # what the noise's scale adds
    places: Indices | None = None  # the table of data, with each value's row, or −1
    # For other noise, the rows are those of a Gaussian with the same gradient and Fisher information.
    exact: tuple[float, Floats] | None = None  # the value and gradient
    misses: Floats | None = None  # the data minus the model
    firm: Floats | None = None  # variances under which a Gauss–Newton step does not overshoot
    carried: Mask | None = None  # the variables that reach the ODE, if that is known
    work: float = 0.0  # see `fenrir_torch.problem.costs`

    @staticmethod
    def joined(parts: Sequence["Squares"]) -> "Squares":
        if len(parts) == 1:
            return parts[0]
        stack: Any = np.vstack
        if not all(isinstance(x.slopes, np.ndarray) for x in parts):
            from scipy import sparse

            def stack(blocks: list[Matrix]) -> Matrix:  # type: ignore[no-redef]
                return sparse.vstack([sparse.csr_array(x) for x in blocks], "csr")

        whole = Squares(
            np.concatenate([x.residuals for x in parts]),
            np.concatenate([x.variances for x in parts]),
            stack([x.slopes for x in parts]),
            stack([x.spreads for x in parts]),
            max(x.steps for x in parts),
            sum(x.offset for x in parts),
            work=sum(x.work for x in parts),
        )
        if all(x.carried is not None for x in parts):
            whole.carried = np.logical_or.reduce([x.carried for x in parts])  # type: ignore[arg-type]
        if any(x.exact for x in parts):
            values, gradients = zip(*(x.value_and_gradient() for x in parts), strict=True)
            whole.exact, whole.misses = (
                (sum(values), np.sum(gradients, 0)),
                np.concatenate([x.missed() for x in parts]),
            )
            whole.firm = np.concatenate([x.variances if x.firm is None else x.firm for x in parts])
        return whole

    def missed(self) -> Floats:
        return self.residuals if self.misses is None else self.misses

    def unpacked(self) -> Floats:
        """The residuals where their values are, and NaN elsewhere."""
        return np.append(self.missed(), np.nan)[self.places]

    def value_and_gradient(self) -> tuple[float, Floats]:
        if self.exact is not None:
            return self.exact
        pull = self.residuals / self.variances
        value = (pull @ self.residuals + np.log(self.variances).sum() + len(pull) * _LOG_2PI) / 2
        gradient = pull @ self.slopes + (1 / self.variances - pull * pull) @ self.spreads / 2
        return float(value) + self.offset, gradient

    def information(self, units: Floats | float = 1.0, firm: bool = False) -> Floats:
        """The Gauss–Newton matrix, plus the Fisher information that lies in the variances, in these units."""
        variances = self.firm if firm and self.firm is not None else self.variances
        return (
            _weighted_gram(self.slopes, units, variances**-0.5)
            + _weighted_gram(self.spreads, units, 1 / self.variances) / 2
        )


def _weighted_gram(matrix: Matrix, units: Floats | float, factors: Floats) -> Floats:
    if isinstance(matrix, np.ndarray):
        matrix = matrix * units
    else:
        matrix = _with_data(matrix, matrix.data * np.broadcast_to(units, matrix.shape[1])[matrix.indices])
    matrix = scaled_rows(matrix, factors)
    return dense(matrix.T @ matrix)
