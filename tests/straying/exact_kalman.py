"""A linear model with process noise as one dense Gaussian, with no filter at all."""

import numpy as np
import torch
from scipy.linalg import expm, solve_continuous_lyapunov

from fenrir_torch import Param, PhysicsPrior


class Linear(PhysicsPrior):
    """y′ = A y + b + c t."""

    def __init__(self, A, b, c, y0, q, **options):
        super().__init__(y0=Param(y0), t0=0, process_noise=Param(q, lower=0), **options)
        self.A, self.b, self.c = Param(A), Param(b), torch.tensor(c)

    def vector_field(self, t, y):
        return (self.A * y.unsqueeze(-2)).sum(-1) + self.b + self.c * t


def states(A, b, c, y0, q, times):
    """The mean and covariance of all the states at all the times, for a stable A."""
    slope = -np.linalg.solve(A, c)
    level, rest = np.linalg.solve(A, slope - b), solve_continuous_lyapunov(A, -np.diag(q))
    mean = np.concatenate([level + slope * t + expm(A * t) @ (y0 - level) for t in times])

    def between(s, t):
        if s < t:
            return between(t, s).T
        return expm(A * (s - t)) @ (rest - expm(A * t) @ rest @ expm(A * t).T)

    return mean, np.block([[between(s, t) for t in times] for s in times])


def given(mean, covariance, rows, noise, values):
    """The NLL of the values that are not NaN, and the mean and covariance given them."""
    seen = ~np.isnan(values)
    rows, error = rows[seen], (values - rows @ mean)[seen]
    total = rows @ covariance @ rows.T + noise[np.ix_(seen, seen)]
    gain = np.linalg.solve(total, rows @ covariance).T
    nll = (error @ np.linalg.solve(total, error) + np.linalg.slogdet(2 * np.pi * total)[1]) / 2
    return nll, mean + gain @ error, covariance - gain @ rows @ covariance


def random_case(seed, d, fastest=3.0):
    """A model, and two columns at uneven times with repeats and gaps."""
    random = np.random.default_rng(seed)
    rates = np.geomspace(0.3, fastest, d)
    A = -np.diag(rates) + np.tril(random.uniform(-1, 1, (d, d)), -1) * rates[:, None]
    A += 0.05 * np.triu(random.uniform(-1, 1, (d, d)), 1)
    model = (
        A,
        random.normal(size=d),
        0.1 * random.normal(size=d),
        random.normal(size=d),
        random.uniform(0.1, 1, d),
    )
    t = random.permutation(np.concatenate([[0, 2, 2], random.uniform(0, 4, 5), [4.001, 30]]))
    u = random.normal(size=(len(t), 2))
    u[random.random(u.shape) < 0.25] = np.nan
    return model, random.normal(size=(2, d)), t, u
