"""ODIN's objective, in standardised time and states."""

import math

import numpy as np

from fenrir_torch.experiments.baselines.descent import Point
from fenrir_torch.experiments.baselines.fields import dynamics
from fenrir_torch.experiments.baselines.gaussian_process import Kernel, fit_process
from fenrir_torch.experiments.baselines.task import Task
from fenrir_torch.support.arrays import Floats

_LOG_GAMMA_BOUNDS = math.log(1e-6), math.log(10.0)


def _apply(matrices: Floats, vectors: Floats) -> Floats:
    """Each state's matrix times its vector."""
    return (matrices @ vectors[..., None])[..., 0]


def _transposed(matrices: Floats) -> Floats:
    return matrices.swapaxes(-1, -2)


class Risk:
    """Half the sum over the states of xᵀC⁻¹x + |x − u|²/σ² + rᵀ(A + γI)⁻¹r + log det(A + γI), r = f − Dx.

    Its argument is the k unknowns, each state's log γ, and each state's n values in the eigenbasis of its
    C. Arrays have the d states first.
    """

    def __init__(self, task: Task, observed: Floats, kernel: Kernel, random: np.random.Generator) -> None:
        """`observed` has a row for each row of the task's table, and a column for each state."""
        self._task, d, n = task, task.states, len(task.knots)
        self._mean, self.spread = np.nanmean(observed, 0), np.nanstd(observed, 0)
        self._duration = task.knots[task.rows].std()
        times = (task.knots - task.knots[0]) / self._duration
        self._counts, sums, self.processes = np.zeros((d, n)), np.zeros((d, n)), []
        for i, column in enumerate(((observed - self._mean) / self.spread).T):
            rows, values = task.rows[~np.isnan(column)], column[~np.isnan(column)]
            self._counts[i], sums[i] = np.bincount(rows, minlength=n), np.bincount(rows, values, n)
            self.processes.append(fit_process(kernel, times[rows], values, random))
        noise = np.array([[process.noise] for process in self.processes])
        self._data, self._weights = sums / np.maximum(self._counts, 1), self._counts / noise

        matrices = [process.matrices(times) for process in self.processes]
        covariance, derivative, conditional = map(np.stack, zip(*matrices, strict=True))
        self._prior_variances, self._basis = np.linalg.eigh(covariance)
        self._slope_variances, rotation = np.linalg.eigh(conditional)
        self._rotation = _transposed(rotation)  # into the eigenbasis of A, where adding γI is cheap
        self._derivative = self._rotation @ derivative @ self._basis

        precision = _transposed(self._basis) @ (self._weights[..., None] * self._basis)
        self._precision = precision + np.eye(n) / self._prior_variances[..., None]
        smooth = np.linalg.solve(self._precision, _apply(_transposed(self._basis), sums / noise)[..., None])
        unknowns, free = task.unknowns, np.full(d * n, np.inf)
        self.start = np.concatenate([unknowns.start, np.zeros(d), smooth.ravel()])
        self.lower = np.concatenate([unknowns.lower, np.full(d, _LOG_GAMMA_BOUNDS[0]), -free])
        self.upper = np.concatenate([unknowns.upper, np.full(d, _LOG_GAMMA_BOUNDS[1]), free])

    def split(self, z: Floats) -> tuple[Floats, Floats, Floats]:
        """The unknowns, γ as (d, 1), and the states' coefficients as (d, n)."""
        k, d = len(self._task.unknowns.start), self._task.states
        return z[:k], np.exp(z[k : k + d, None]), z[k + d :].reshape(d, -1)

    def states(self, z: Floats) -> Floats:
        """In natural units, (n, d)."""
        return self._mean + self.spread * _apply(self._basis, self.split(z)[2]).T

    def linearize(self, z: Floats) -> tuple[Floats, Floats, Floats]:
        """The standardised f (d, n), and its derivatives by the states (d, n, d) and unknowns (d, n, k)."""
        task, d = self._task, self._task.states
        with task.unknowns.at(self.split(z)[0]):
            rows = dynamics(task.system(), task.unknowns).linearize(task.knots, self.states(z))
        rows = (rows * self._duration / self.spread[:, None]).swapaxes(0, 1)
        return rows[..., 0], rows[..., 1 : 1 + d] * self.spread, rows[..., 1 + d :]

    def __call__(self, z: Floats) -> Point:
        x, gamma, coefficients = self.split(z)
        slopes, by_states, by_unknowns = self.linearize(z)
        misfit = _apply(self._basis, coefficients) - self._data
        mismatch = _apply(self._rotation, slopes) - _apply(self._derivative, coefficients)
        variances = self._slope_variances + gamma
        terms = coefficients**2 / self._prior_variances + self._weights * misfit**2
        terms += mismatch**2 / variances + np.log(variances)

        pull = mismatch / variances
        slopes_bar = _apply(_transposed(self._rotation), pull)
        states_bar = self._weights * misfit + np.einsum("in,inj->jn", slopes_bar, by_states)
        gradient = (
            np.einsum("in,ink->k", slopes_bar, by_unknowns),
            (gamma * (1 / variances - pull**2)).sum(1) / 2,
            coefficients / self._prior_variances
            + _apply(_transposed(self._basis), states_bar)
            - _apply(_transposed(self._derivative), pull),
        )

        def scales() -> tuple[float, Floats]:
            curvature = self._gauss_newton(by_states, by_unknowns, variances)
            of_gamma = 1 + (gamma**2 * pull**2 / variances).sum(1) / 2
            leading = np.arange(len(x) + len(gamma))
            curvature[leading, leading] += np.append(self._task.unknowns.sizes(x) ** -2, of_gamma)
            return 1.0, _decoupled_steps(curvature, len(leading))

        return Point(z, terms.sum() / 2, np.concatenate([part.ravel() for part in gradient]), scales)

    def _gauss_newton(self, by_states: Floats, by_unknowns: Floats, variances: Floats) -> Floats:
        """The curvature of the three quadratic terms, for a fixed γ."""
        from scipy.linalg import block_diag

        d, n = variances.shape
        blocks = [self._rotation @ (by_states[..., j, None] * self._basis[j]) for j in range(d)]
        for j, block in enumerate(blocks):
            block[j] -= self._derivative[j]
        jacobian = np.concatenate([self._rotation @ by_unknowns, np.zeros((d, n, d)), *blocks], -1)
        whitened = (jacobian / np.sqrt(variances)[..., None]).reshape(d * n, -1)
        curvature = whitened.T @ whitened
        curvature[-d * n :, -d * n :] += block_diag(*self._precision)
        return curvature


def _decoupled_steps(curvature: Floats, k: int) -> Floats:
    """Steps of unit curvature: one for each of the first k variables, with the others following it."""
    values, vectors = np.linalg.eigh(curvature[k:, k:])
    root = (vectors / np.sqrt(np.maximum(values, 1e-14 * values[-1]))) @ vectors.T
    coupling = root @ curvature[k:, :k]
    own = curvature.diagonal()[:k]
    lengths = np.maximum(own - (coupling**2).sum(0), 1e-12 * own) ** -0.5
    return np.block([[np.diag(lengths), np.zeros((k, len(root)))], [-root @ coupling * lengths, root]])
