"""Fenrir on y′ = rate · A y as one joint Gaussian, in 200-digit arithmetic, and as a task for the filter."""

from dataclasses import dataclass, replace
from decimal import Decimal, localcontext
from math import comb, factorial, log, pi

import numpy as np
import torch

from fenrir_torch.filtering.measurements import Scalars
from fenrir_torch.problem import Grid, Problem

MATRIX = np.array([[-0.3, 1.0], [-2.0, -0.1]])
Y0 = np.array([1.0, 0.5])
STEP = 0.25

exact = np.vectorize(lambda x: Decimal(float(x)), otypes=[object])


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


@dataclass(frozen=True)
class Task:
    order: int
    times: np.ndarray
    enforced: np.ndarray
    diffusion: np.ndarray
    nodes: np.ndarray
    rows: np.ndarray
    values: np.ndarray
    variances: np.ndarray
    linearization: str = "ek1"

    def problem(self, rate=1.0):
        grid = plain_grid(self.times, self.enforced, STEP)

        def field(t, y):
            return rate * y @ tensor(MATRIX).T

        return Problem(field, tensor(Y0), tensor(self.diffusion), self.order, self.linearization, grid)

    def observations(self):
        return Scalars(self.nodes, tensor(self.rows), tensor(self.values), tensor(self.variances))

    def observing(self, nodes, rows):
        """The task with data that are near the solution, at these nodes."""
        nodes, rows = np.array(nodes), np.array(rows, float)
        random = np.random.default_rng(0)
        solution = (torch.matrix_exp(tensor(self.times[nodes, None, None] * MATRIX)) @ tensor(Y0)).numpy()
        values = (rows * solution).sum(-1) + 0.1 * random.standard_normal(len(nodes))
        variances = random.uniform(0.005, 0.02, len(nodes))
        return replace(self, nodes=nodes, rows=rows, values=values, variances=variances)


def task(order, spread=1.0, passive=(), active=(), steps=5):
    """Equal steps with more nodes, placed in units of the step, and one observation at each node.

    `spread` is about the variance that one step adds to y.
    """
    places = np.sort(np.concatenate([np.arange(steps + 1), passive, active]))
    kappa = spread * factorial(order) ** 2 / STEP ** (2 * order + 1) * np.array([1.0, 7.0])
    bare = Task(order, STEP * places, (places > 0) & ~np.isin(places, passive), kappa, *[None] * 4)
    return bare.observing(
        range(len(places)), [[[1, 0], [0.5, -1], [1, 0]][i % 3] for i in range(len(places))]
    )


def _kernel(order, s, t, i, j):
    """The covariance of the Wiener process's i-th derivative at s and j-th at t."""
    if s > t:
        s, t, i, j = t, s, j, i
    a, b = order - i, order - j
    terms = (
        comb(b, k) * ((t - s) ** (b - k) if k < b else 1) * s ** (a + k + 1) / (a + k + 1)
        for k in range(b + 1)
    )
    return sum(terms) / factorial(a) / factorial(b)


def _condition(mean, covariance, row, value, variance):
    cross = covariance @ row
    error, spread = value - row @ mean, row @ cross + variance
    gain = cross / spread
    return mean + gain * error, covariance - np.outer(gain, cross), error**2 / spread, spread


def dense(task, rate=Decimal(1), tracking=False):
    """The objective, the ODE's misfit, and the posterior mean and covariance of y at all nodes."""
    with localcontext(prec=200):
        order, matrix, count = task.order, rate * exact(MATRIX), len(task.times)
        blocks = [(i, t) for t in exact(task.times) for i in (0, 1)]
        kernel = np.array([[_kernel(order, s, t, i, j) for j, t in blocks] for i, s in blocks])
        covariance = np.kron(kernel, np.diag(exact(task.diffusion)))
        derivatives = [np.linalg.matrix_power(matrix, k) @ exact(Y0) for k in range(order + 1)]
        mean = np.concatenate(
            [
                sum(derivatives[k + i] * (t**k if k else 1) / factorial(k) for k in range(order + 1 - i))
                for i, t in blocks
            ]
        )
        ode = np.hstack([-matrix, exact(np.eye(2))])
        conditions = [(node, False, row, 0, 0) for node in np.flatnonzero(task.enforced) for row in ode]
        data = exact(np.pad(task.rows, [(0, 0), (0, 2)])), exact(task.values), exact(task.variances)
        conditions += [(node, True, *rest) for node, *rest in zip(task.nodes, *data, strict=True)]
        nll, misfit = Decimal(len(task.nodes) * log(2 * pi) / 2), 0
        for node, is_data, local, value, variance in sorted(
            conditions, key=lambda c: c[:2] if tracking else 0
        ):
            row = np.zeros(4 * count, object)
            row[4 * node : 4 * node + 4] = local
            mean, covariance, square, spread = _condition(mean, covariance, row, value, variance)
            if is_data:
                nll += (square + spread.ln()) / 2
            else:
                misfit += square / (2 * int(task.enforced.sum()))
        y = np.arange(4 * count).reshape(count, 4)[:, :2].ravel()
        return (
            nll,
            float(misfit),
            mean[y].astype(float).reshape(count, 2),
            covariance[np.ix_(y, y)].astype(float),
        )


def dense_slope(task, tracking=False):
    """The objective's derivative by the rate."""
    h = Decimal("1e-15")
    return float((dense(task, 1 + h, tracking)[0] - dense(task, 1 - h, tracking)[0]) / (2 * h))


def plain_grid(times, enforced, unit):
    """With a constant diffusion and no restart after t0."""
    return Grid(times, enforced, unit, np.ones(len(times)), np.zeros(len(times)), np.zeros(1, np.int64))
