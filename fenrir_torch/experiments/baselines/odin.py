"""ODIN: gradient matching by ODE-informed regression (Wenk et al., AAAI 2020, arXiv:1902.06278).

It never solves the ODE. With time and each state standardised:

1. Each state gets a Gaussian process, whose length scale, variance and noise σ² maximise the marginal
   likelihood of its data. With C the kernel matrix, the slopes given the values x are N(Dx, A).
2. L-BFGS-B minimises, over the states x, the parameters and a slack γ for each state, the sum over states of
   xᵀC⁻¹x + |x − u|²/σ² + (f − Dx)ᵀ(A + γI)⁻¹(f − Dx) + log det(A + γI).
3. As in the Fenrir paper's experiments, the first fitted state is the estimate of y0.

What was checked: only the abstract of ODIN's paper was at hand, so the method was compared with its
authors' code (github.com/gabb7/ODIN), none of which is used here. That confirms the two steps, the
standardisation, D and A, the four terms (but see below), states started at the processes' means, a trained
γ for each state within [1e-6, 10] and started at 1 on FitzHugh–Nagumo, hyperparameters within
[1e-6, 100], and a jitter of 1e-4 on C and A.

Differences from that code:

- It hops between basins in both steps. Here step 1 takes the best of six starts, and step 2 has one start,
  with L-BFGS-B preconditioned by the Gauss–Newton matrix and restarted until it gains nothing.
- The revision that was read has C + σ²I in the first term; here it is C, the prior covariance of x.
- Here values may be missing and times may repeat.
"""

import math
from typing import Any

import numpy as np

from fenrir_torch.experiments.baselines.descent import Point, descend
from fenrir_torch.experiments.baselines.gaussian_process import KERNELS
from fenrir_torch.experiments.baselines.risk import Risk
from fenrir_torch.experiments.baselines.task import Task
from fenrir_torch.fitting.result import FitResult
from fenrir_torch.likelihood import FenrirLikelihood
from fenrir_torch.support.arrays import Floats, Indices
from fenrir_torch.support.checks import brief

_FEWEST_TIMES = 3


def fit_odin(
    likelihood: FenrirLikelihood, t: Any, u: Any, *, kernel: str = "rbf", seed: int = 0
) -> FitResult:
    """Estimate the parameters by ODIN, and leave them in the likelihood.

    An estimated noise variance becomes that of the Gaussian processes, and `nll` is NaN. A fixed noise
    variance or y0, and the prior's order, step and diffusion, play no part. The cost is cubic in n.

    Args:
        likelihood: the model, at its starting values. Each state must have its own column of `u`.
        t: the times, (n,).
        u: the observations, (n, observed), NaN where missing. Leading axes are replicates.
        kernel: "rbf" or "matern52".
        seed: fixes the starts of the hyperparameters.

    Raises:
        ValueError: if a state is not observed directly, or jumps at a dose.
        FitError: if the field is not finite at the start. The module is then unchanged.
    """
    if not isinstance(kernel, str) or kernel not in KERNELS:
        raise ValueError(f"kernel must be one of {', '.join(map(repr, KERNELS))}, got {brief(kernel)}")
    task = Task("ODIN", likelihood, t, u)
    columns, doses = _columns(task), task.system().doses
    if doses is not None and ((task.t0 < doses[0]) & (doses[0] <= task.knots[-1])).any():
        raise ValueError("ODIN needs smooth states, but a dose after t0 makes one jump; use Fenrir or RK")
    risk = Risk(task, task.table[:, columns], KERNELS[kernel], np.random.default_rng(seed))
    outcome = descend(risk, risk.start, risk.lower, risk.upper)

    x, gamma, _ = risk.split(outcome.x)
    in_field = risk.linearize(outcome.x)[2].any((0, 1))
    x = _matched_to_state(task, x, in_field, risk.states(outcome.x)[0], risk.spread)
    variances = np.empty(len(columns))
    variances[columns] = [process.noise for process in risk.processes] * risk.spread**2
    notes = [f"ODIN has no likelihood of the ODE's solution. Its standardised slack γ is {brief(gamma)}."]
    if task.rows.min() > 0:
        notes.append("t0 is before the data, so ODIN extrapolates its states to estimate y0.")
    return task.result(outcome, task.keep(x, variances), math.nan, notes)


def _columns(task: Task) -> Indices:
    """The column of the data that observes each state."""
    matrix, names = task.matrix(), task.likelihood.prior.state_names or range(task.states)
    if any(item.name.startswith("observation_matrix") for item in task.unknowns.items):
        raise ValueError("ODIN cannot estimate the observation_matrix; fix it, or use Fenrir or RK")
    weights = matrix.numpy(force=True)
    direct = (weights == 1) & ((weights != 0).sum(1, keepdims=True) == 1)
    if hidden := [str(name) for name, seen in zip(names, direct.any(0), strict=False) if not seen]:
        raise ValueError(
            f"ODIN needs every state observed directly, but no column of u is the state "
            f"{' or '.join(hidden)}; use Fenrir or RK"
        )
    if len(weights) > task.states:
        raise ValueError(f"ODIN takes one column for each of the {task.states} states, got {len(weights)}")
    columns = direct.argmax(0)
    for name, column in zip(names, task.table.T[columns], strict=False):
        seen = ~np.isnan(column)
        if len(np.unique(task.rows[seen])) < _FEWEST_TIMES or np.ptp(column[seen]) == 0:
            raise ValueError(
                f"ODIN needs each state observed at {_FEWEST_TIMES} or more times, with values that vary, "
                f"but the state {name} has {brief(column[seen])}"
            )
    return columns


def _matched_to_state(task: Task, x: Floats, held: Any, state: Floats, spread: Floats) -> Floats:
    """`x`, with the entries that are not `held` moved to bring y0 as near as they can to `state`."""
    unknowns = task.unknowns

    def distance(x: Floats) -> Point:
        with unknowns.at(x):
            y0 = task.system().y0
            error, jacobian = (y0.numpy(force=True) - state) / spread, unknowns.jacobian(y0) / spread[:, None]
        steepness = np.hypot(np.linalg.norm(jacobian, axis=0), 1 / unknowns.sizes(x))
        return Point(x, error @ error / 2, error @ jacobian, lambda: (1.0, 1 / steepness))

    return descend(distance, x, np.where(held, x, unknowns.lower), np.where(held, x, unknowns.upper)).x
