"""Our value and gradient against a classical least-squares gradient in diffrax and torchdiffeq.

Each of those gets its cheapest setting, among a few solvers and tolerances, that gives the loss to 1e-6.
So does the limit sweep, which is also timed as `Objective(limit=True)` gives it, and beside the filter.
"""

import argparse
import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from benchmarks import gradient
from benchmarks.gradient import SYSTEMS, TOLERANCE, Timing, measure, milliseconds
from benchmarks.report import hardware, markdown_table

add_arguments = gradient.add_arguments

Call = Callable[[], float]

_TOLERANCES = 10.0 ** -np.arange(2, 12, 0.5)
_EXACT = 1e-20  # a reference case's κ at which its NLL is the classical one


def run(arguments: argparse.Namespace) -> int:
    gradient.require("diffrax", "torchdiffeq", *gradient.PEERS)
    cases, rows = gradient.read_cases(arguments.cases), []
    for name in arguments.systems:
        print(f"Timing {SYSTEMS[name]}", file=sys.stderr, flush=True)
        case = cases[name]
        truth = gradient.value_and_gradient({**case, "step": case["step"] / 4}, _EXACT)()
        cheapest = partial(_cheapest, truth=truth, repeats=arguments.repeats)
        filtered = measure(
            gradient.call_at_start(gradient.objective_of(case, case["exact"]["diffusion"])), arguments.repeats
        )
        limit = gradient.objective_of(case, _EXACT, limit=True)
        given = measure(gradient.call_at_start(limit), arguments.repeats)
        ours = cheapest([(gradient.call_at_start(limit.changed(tolerance=x)) for x in _TOLERANCES)])
        theirs = [cheapest(_diffrax(case)), _cheapest(_torchdiffeq(case), truth, 3)]
        ratios = (f"{timing.seconds / ours.seconds:.2f}×" for timing in theirs)
        rows.append([SYSTEMS[name], *map(milliseconds, (filtered, given, ours, *theirs)), *ratios])
    times = (f"{x} (ms)" for x in ("The filter", "The limit as given", "The limit", "diffrax", "torchdiffeq"))
    print(markdown_table(["System", *times, "diffrax / limit", "torchdiffeq / limit"], rows))
    print(f"\n{hardware(('torch', 'jax', 'diffrax', 'torchdiffeq'))}")
    return 0


def _cheapest(ladders: Any, truth: float, repeats: int) -> Timing:
    """Each ladder yields calls from loose to tight; time the first that is accurate, and keep the fastest."""
    accurate = (
        next((c for c in calls if abs(c() - truth) < TOLERANCE * abs(truth)), None) for calls in ladders
    )
    return min((measure(call, repeats) for call in accurate if call), default=Timing(np.inf, np.nan))


def _nll(residuals: Any, variance: float) -> Any:
    return (residuals**2 / variance + float(np.log(2 * np.pi * variance))).sum() / 2


def _diffrax(case: dict[str, Any]) -> Iterator[Iterator[Call]]:
    import diffrax
    import jax
    import jax.numpy as jnp

    from benchmarks.peers import vector_field

    jax.config.update("jax_enable_x64", True)
    term, t, matrix = (
        diffrax.ODETerm(vector_field(case)),
        jnp.array(case["t"]),
        jnp.array(case["observation_matrix"]),
    )
    point = jnp.array(list(case["parameters"].values()), float), jnp.array(case["y0"], float)

    def loss(p: Any, y0: Any, tolerance: Any, solver: Any) -> Any:
        control = diffrax.PIDController(rtol=tolerance, atol=1e-3 * tolerance)
        options = {
            "saveat": diffrax.SaveAt(ts=t),
            "stepsize_controller": control,
            "max_steps": 1024,
            "throw": False,
        }
        y = diffrax.diffeqsolve(term, solver, case["t0"], t[-1], None, y0, p, **options).ys
        return _nll(y @ matrix.T - jnp.array(case["u"]), case["noise_var"])

    def call(function: Any, tolerance: Any) -> float:
        return float(jax.block_until_ready(function(*point, tolerance))[0])

    for solver in (diffrax.Tsit5(), diffrax.Dopri8()):
        function = jax.jit(jax.value_and_grad(partial(loss, solver=solver), (0, 1)))
        yield iter([partial(call, function, jnp.array(tolerance)) for tolerance in _TOLERANCES])


def _torchdiffeq(case: dict[str, Any]) -> Iterator[Iterator[Call]]:
    import torch
    from torchdiffeq import odeint

    prior = gradient.prior_of(case, _EXACT)
    t, u, matrix = (torch.tensor(case[key], dtype=torch.float64) for key in ("t", "u", "observation_matrix"))
    times = t if t[0] == case["t0"] else torch.cat([t.new_tensor([case["t0"]]), t])

    def call(method: str, tolerance: float) -> float:
        y = odeint(
            prior.vector_field,
            prior.initial_value(),
            times,
            rtol=tolerance,
            atol=1e-3 * tolerance,
            method=method,
        )
        loss = _nll(y[-len(t) :] @ matrix.T - u, case["noise_var"])
        loss.backward()
        return float(loss.detach())

    for method in ("dopri5", "dopri8"):
        yield iter([partial(call, method, tolerance) for tolerance in _TOLERANCES[4::2]])
