"""The Fenrir likelihood of a reference case in probdiffeq and rodeo. Needs the `peers` extra."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import rodeo
import sympy
from probdiffeq import ivpsolve, probdiffeq

Case = dict[str, Any]
Objective = Callable[[Any, Any, Any, Any], Any]  # of parameters, y0, log noise variance and log κ

_HALF_LOG_2PI = math.log(2 * math.pi) / 2


def value_and_gradient(peer: str, case: Case, diffusion: float) -> Callable[[], float]:
    """A call that computes the jitted value and whole gradient in float64, and returns the value."""
    jax.config.update("jax_enable_x64", True)
    objective = {"probdiffeq": _probdiffeq, "rodeo": _rodeo}[peer](case)
    values = (list(case["parameters"].values()), case["y0"], math.log(case["noise_var"]), math.log(diffusion))
    point = [jnp.array(value, float) for value in values]
    run = jax.jit(jax.value_and_grad(objective, (0, 1, 2, 3)))
    return lambda: float(jax.block_until_ready(run(*point))[0])


def vector_field(case: Case) -> Callable[[Any, Any, Any], Any]:
    """f(t, y, parameters), from the case's equations unless it brings its own `field`."""
    if "field" in case:
        return case["field"]
    t = sympy.Symbol("t")
    y, p = ([sympy.Symbol(name) for name in case[key]] for key in ("equations", "parameters"))
    names = {str(symbol): symbol for symbol in [t, *y, *p]}
    rates = [sympy.sympify(text, locals=names) for text in case["equations"].values()]
    field = sympy.lambdify([t, y, p], rates, "jax")
    return lambda t, y, p: jnp.stack(field(t, y, p))


def uniform_grid(case: Case) -> np.ndarray:
    """Our grid, which on these cases is uniform: the step, or the observations' spacing if finer."""
    step = min(case["step"], np.diff(case["t"]).min())
    return np.linspace(case["t0"], case["t"][-1], round((case["t"][-1] - case["t0"]) / step) + 1)


def _probdiffeq(case: Case) -> Objective:
    """Dense EK1. It has no observation matrix, so an unobserved entry gets a huge variance."""
    field, grid, d = vector_field(case), uniform_grid(case), len(case["y0"])
    at = np.ix_([int(np.abs(grid - t).argmin()) for t in case["t"]], np.argmax(case["observation_matrix"], 1))
    data, seen, huge = np.zeros((len(grid), d)), np.zeros((len(grid), d), bool), 1e30
    data[at], seen[at] = case["u"], True
    unobserved = (~seen).sum() * (math.log(huge) + _HALF_LOG_2PI)

    def nll(p: Any, y0: Any, log_variance: Any, log_kappa: Any) -> Any:
        ode = probdiffeq.ode(lambda y, *, t: field(t, y, p), jacobian=probdiffeq.jacobian_materialize())
        model = probdiffeq.state_space_model_dense()
        taylor, _ = probdiffeq.jetexpand_ode_unroll(num=case["order"])(ode, (y0,), t=grid[0])
        prior = model.prior_wiener_integrated(taylor, output_scale=jnp.exp(log_kappa / 2) * jnp.ones(d))
        solver = probdiffeq.solver(
            strategy=probdiffeq.strategy_smoother_fixedinterval(), constraint=model.constraint_ode_ts1(ode)
        )
        solution = ivpsolve.solve_fixed_grid(solver=solver)(prior, grid=jnp.asarray(grid))
        log_likelihood = probdiffeq.loss_lml_timeseries(
            average_pdfs=False, solve_triu=lambda r, b: jax.scipy.linalg.solve_triangular(r, b)
        )
        posterior = getattr(solution.solution_full, "posterior", solution.solution_full)
        std = jnp.where(seen, jnp.exp(log_variance / 2), huge)
        return -log_likelihood(data, posterior=posterior, std=std) - unobserved

    return nll


def _rodeo(case: Case) -> Objective:
    """Block-diagonal EK1 in covariance form: a cheaper approximation, so its value differs."""
    field, grid, d, q = vector_field(case), uniform_grid(case), len(case["y0"]), case["order"] + 1
    columns, n = np.argmax(case["observation_matrix"], 1), len(case["t"])
    data, weight, seen = np.zeros((n, d, 1)), np.zeros((n, d, 1, q)), np.zeros((n, d, 1, 1))
    data[:, columns, 0], weight[:, columns, 0, 0], seen[:, columns] = case["u"], 1, 1
    unobserved = (seen == 0).sum() * _HALF_LOG_2PI  # they have weight 0 and variance 1

    def ode(x: Any, t: Any, theta: Any) -> Any:
        return field(t, x[:, 0], theta)[:, None]

    def nll(p: Any, y0: Any, log_variance: Any, log_kappa: Any) -> Any:
        ode_weight, pad = rodeo.utils.first_order_pad(ode, d, q)
        log_likelihood = rodeo.inference.fenrir(
            None,
            ode,
            ode_weight,
            pad(y0, grid[0], theta=p),
            grid[0],
            grid[-1],
            len(grid) - 1,
            rodeo.interrogate.interrogate_kramer,
            rodeo.prior.ibm_init(grid[1] - grid[0], q, jnp.exp(log_kappa / 2) * jnp.ones(d)),
            jnp.asarray(data),
            jnp.asarray(case["t"]) - 1e-9,  # rodeo takes the next node, so rounding must not pass it
            jnp.asarray(weight),
            jnp.where(seen, jnp.exp(log_variance), 1.0),
            theta=p,
        )
        return -log_likelihood - unobserved

    return nll
