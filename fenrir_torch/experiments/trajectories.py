"""Classical solutions, so that no method is scored by its own solver."""

import numpy as np
import torch

from fenrir_torch import PhysicsPrior
from fenrir_torch.io.settings.simulation import T0
from fenrir_torch.support.arrays import Floats

_MOST_CALLS = 50_000


class _Hopeless(Exception):
    """The solution has blown up, or would take too long."""


@torch.no_grad()
def trajectory(model: PhysicsPrior, t: Floats) -> Floats:
    """The states at `t` by LSODA, since a lost run may well be stiff. NaN if that fails."""
    from scipy.integrate import solve_ivp

    y0, calls = model.initial_value().numpy(), iter(range(_MOST_CALLS))

    def field(time: float, y: Floats) -> Floats:
        slope = model.vector_field(torch.tensor(time, dtype=torch.float64), torch.tensor(y)).numpy()
        if next(calls, None) is None or not np.isfinite(slope).all():
            raise _Hopeless
        return slope

    try:
        solution = solve_ivp(field, (T0, t[-1]), y0, method="LSODA", t_eval=t, rtol=1e-8, atol=1e-11)
        if solution.success:
            return solution.y.T
    except _Hopeless:
        pass
    return np.full((len(t), len(y0)), np.nan)


@torch.no_grad()
def bundle(models: PhysicsPrior, end: float, steps: int = 500) -> tuple[Floats, Floats]:
    """Times, and the states (times, batch, states) of a batch of models by RK4: enough for a picture."""
    t, f = torch.linspace(T0, end, steps + 1, dtype=torch.float64), models.vector_field
    h, states = t[1] - t[0], [models.initial_value()]
    for now in t[:-1]:
        y = states[-1]
        k1 = f(now, y)
        k2 = f(now + h / 2, y + h / 2 * k1)
        k3 = f(now + h / 2, y + h / 2 * k2)
        states.append(y + h / 6 * (k1 + 2 * k2 + 2 * k3 + f(now + h, y + h * k3)))
    return t.numpy(), torch.stack(states).numpy()
