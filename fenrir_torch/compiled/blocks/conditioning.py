"""Conditioning a group on its ODE rows: the recursion of docs/method.md, its adjoint, and the smoother's."""

from fenrir_torch.compiled.blocks.layout import ETA, GAMMA, OFFSET, C, Kept, S, V
from fenrir_torch.compiled.jit import inlined
from fenrir_torch.compiled.pointers import Pointer, at
from fenrir_torch.compiled.simd import LANES, Vector, load, splat, store


@inlined
def inner(x: Pointer, y: Pointer, row: int) -> Vector:
    """xᵀy in each lane."""
    partial = splat(0.0)
    for r in range(0, row, LANES):
        partial += load(x, r) * load(y, r)
    return partial


@inlined
def _along(c: Vector, x: Pointer) -> Vector:
    """The ODE row times x."""
    return c * load(x, 0) + load(x, LANES)


@inlined
def _add_along(x: Pointer, alpha: Vector, c: Vector) -> None:
    """x += α times the ODE row."""
    store(x, 0, load(x, 0) + alpha * c)
    store(x, LANES, load(x, LANES) + alpha)


@inlined
def _add_both_ways(matrix: Pointer, x: Pointer, c: Vector, row: int) -> None:
    """matrix += ½ (x cᵀ + c xᵀ), for the ODE row c."""
    _add_along(matrix, 0.5 * load(x, 0), c)
    _add_along(at(matrix, row), 0.5 * load(x, LANES), c)
    for r in range(0, row, LANES):
        store(matrix, r, load(matrix, r) + 0.5 * c * load(x, r))
        store(matrix, row + r, load(matrix, row + r) + 0.5 * load(x, r))
    for r in range(1, row // LANES):
        store(matrix, r * row, load(matrix, r * LANES))
        store(matrix, r * row + LANES, load(matrix, row + r * LANES))


@inlined
def _gains(kept: Kept, scratch: Pointer, row: int) -> tuple[Pointer, Pointer, Pointer]:
    """j, ω = k − j without cancellation, and k."""
    s, gamma = load(kept.scalars, S), load(kept.scalars, GAMMA)
    over_s, over_both = 1.0 / s, 1.0 / (s + gamma)
    j, omega, k = scratch, at(scratch, row), at(scratch, 2 * row)
    for r in range(0, row, LANES):
        a, g = load(kept.a, r), load(kept.g, r)
        store(j, r, over_s * a)
        store(omega, r, over_both * g - gamma * over_both * (over_s * a))
        store(k, r, over_both * a + over_both * g)
    return j, omega, k


@inlined
def update(joint: Pointer, rest: Pointer, kept: Kept, scratch: Pointer, row: int) -> Vector:
    """Condition both filters on the rows whose C and V are recorded. Returns the objective but its log."""
    c, v, p, delta = load(kept.scalars, C), load(kept.scalars, V), at(joint, row), at(rest, row)
    store(kept.scalars, OFFSET, load(joint, 0))
    for r in range(0, row, LANES):
        store(kept.p, r, load(p, r))
        store(kept.delta, r, load(delta, r))
        store(kept.a, r, c * load(p, r) + load(p, row + r))
        store(kept.g, r, c * load(delta, r) + load(delta, row + r))
    s, gamma, eta = _along(c, kept.a), _along(c, kept.g), _along(c, joint)
    store(kept.scalars, S, s)
    store(kept.scalars, GAMMA, gamma)
    store(kept.scalars, ETA, eta)
    j, omega, k = _gains(kept, scratch, row)
    for r in range(row // LANES):
        i = r * LANES
        j_r, omega_r, k_r = load(j, i), load(omega, i), load(k, i)
        store(rest, i, load(rest, i) + v * k_r)
        store(joint, i, load(joint, i) - (eta * j_r + v * omega_r))
        for m in range(r + 1):
            lower, upper, a = r * row + m * LANES, m * row + i, load(kept.a, m * LANES)
            new_p = load(p, lower) - j_r * a
            new_delta = load(delta, lower) - omega_r * a - k_r * load(kept.g, m * LANES)
            store(p, lower, new_p)
            store(p, upper, new_p)
            store(delta, lower, new_delta)
            store(delta, upper, new_delta)
    return 0.5 * (eta * (eta - 2.0 * v) + v * v * (gamma / (s + gamma))) / s


@inlined
def update_adjoint(
    joint_bar: Pointer, rest_bar: Pointer, scoring: bool, kept: Kept, scratch: Pointer, row: int
) -> None:
    """Replaces the recorded C and V with their adjoints."""
    scalars, (j, omega, k) = kept.scalars, _gains(kept, scratch, row)
    c, v, s, gamma = load(scalars, C), load(scalars, V), load(scalars, S), load(scalars, GAMMA)
    over_s, over_both = 1.0 / s, 1.0 / (s + gamma)
    mu = v * over_both
    rho = (mu * gamma - load(scalars, ETA)) * over_s  # (v − η)/s − μ without cancellation

    x, y = at(scratch, 3 * row), at(scratch, 4 * row)  # P̄ j + Δ̄ ω and Δ̄ k, and then ā and ḡ
    for r in range(row // LANES):
        p_row, delta_row = at(joint_bar, (1 + r) * row), at(rest_bar, (1 + r) * row)
        by_j = by_omega = by_k = splat(0.0)
        for m in range(0, row, LANES):
            by_j += load(p_row, m) * load(j, m)
            by_omega += load(delta_row, m) * load(omega, m)
            by_k += load(delta_row, m) * load(k, m)
        store(x, r * LANES, by_j + by_omega)
        store(y, r * LANES, by_k)
    m_k, delta_j, delta_omega = (
        inner(rest_bar, k, row),
        inner(joint_bar, j, row),
        inner(joint_bar, omega, row),
    )
    s_bar = inner(omega, y, row) + inner(j, x, row) + mu * (delta_omega - m_k) - rho * delta_j
    s_bar += 0.5 * (gamma * over_s * over_both - rho * (rho + 2.0 * mu))
    gamma_bar = inner(k, y, row) + mu * (inner(joint_bar, k, row) - m_k) + 0.5 * (mu * mu - over_both)
    eta_bar, v_bar = -1.0 * (delta_j + rho + mu), m_k - delta_omega + rho
    if scoring:
        s_bar += 0.5 * (over_s - mu * mu)
        v_bar += mu

    for r in range(0, row, LANES):
        m_r, delta_r = mu * load(rest_bar, r), load(joint_bar, r)
        store(x, r, (m_r + rho * delta_r) - 2.0 * load(x, r))
        store(y, r, (m_r - mu * delta_r) - 2.0 * load(y, r))
    _add_along(x, s_bar, c)
    _add_along(y, gamma_bar, c)
    _add_along(joint_bar, eta_bar, c)
    _add_both_ways(at(joint_bar, row), x, c, row)
    _add_both_ways(at(rest_bar, row), y, c, row)
    store(rest_bar, LANES, load(rest_bar, LANES) - v_bar)
    c_bar = s_bar * load(kept.a, 0) + gamma_bar * load(kept.g, 0) + eta_bar * load(scalars, OFFSET)
    store(scalars, C, c_bar + inner(kept.p, x, row) + inner(kept.delta, y, row))
    store(scalars, V, v_bar)


@inlined
def absorb(future: Pointer, kept: Kept, scratch: Pointer, row: int) -> None:
    """Take the joint filter's update into what the future says, (r, N)."""
    c, over_s, matrix = load(kept.scalars, C), 1.0 / load(kept.scalars, S), at(future, row)
    j, x = _gains(kept, scratch, row)[0], at(scratch, 3 * row)
    _add_along(future, (load(kept.scalars, V) - load(kept.scalars, ETA)) * over_s - inner(j, future, row), c)
    for r in range(row // LANES):
        store(x, r * LANES, -2.0 * inner(at(matrix, r * row), j, row))
    _add_along(x, over_s - 0.5 * inner(j, x, row), c)
    _add_both_ways(matrix, x, c, row)
