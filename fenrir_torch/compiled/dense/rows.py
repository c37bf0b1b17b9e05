"""The Kalman update on ODE row i of a node, for a pair of filters and for one, each with its adjoint.

docs/method.md derives them. None touches a covariance: `stacks.joint` and `stacks.rest` hold products
with the covariances as they were before the first row (or their adjoints after the last), and the rows
in between are made up for by dot products. An update gives NaN once a variance is not positive.

An adjoint takes the means' adjoints from after the row to before it, and rolls the recorded means back
likewise. It leaves ā, ḡ and c̄ in the stacks. Once all rows are done, c̄ lacks only P ā + Δ ḡ, with P
and Δ as they were before the first.
"""

import math

from fenrir_torch.compiled.dense.layout import Size, Stacks, means, row_record
from fenrir_torch.compiled.dense.linalg import axpy, combine, dot, scale, three_dots
from fenrir_torch.compiled.jit import inlined
from fenrir_torch.compiled.pointers import Pointer, at
from fenrir_torch.compiled.simd import LANES, Vector, load, splat, store, total


@inlined
def _gains(stacks: Stacks, i: int, ld: int) -> tuple[Pointer, Pointer, Pointer]:
    """Where j, ω and k are."""
    return at(stacks.j, i * ld), at(stacks.omega_k, 2 * i * ld), at(stacks.omega_k, (2 * i + 1) * ld)


@inlined
def _pair_gains(a: Vector, g: Vector, s: float, gamma: float) -> tuple[Vector, Vector, Vector]:
    """j, ω = k − j without cancellation, and k."""
    j, over_both = 1 / s * a, 1 / (s + gamma)
    return j, over_both * g - gamma * over_both * j, over_both * a + over_both * g


@inlined
def restore_gains(i: int, node: Pointer, stacks: Stacks, size: Size) -> None:
    (a, scalars), (j, omega, k) = row_record(node, i, size), _gains(stacks, i, size.ld)
    if size.blocks == 1:
        scale(j, 1 / scalars[0], a, size.ld)
        return
    s, gamma = scalars[0], scalars[2]
    for r in range(0, size.ld, LANES):
        j_r, omega_r, k_r = _pair_gains(load(a, r), load(a, size.ld + r), s, gamma)
        store(j, r, j_r)
        store(omega, r, omega_r)
        store(k, r, k_r)


@inlined
def update_pair(
    joint: Pointer, rest: Pointer, i: int, v: float, node: Pointer, stacks: Stacks, size: Size
) -> tuple[float, float]:
    """Condition both filters on a row whose residual at m is v. Returns x and γ/s.

    The joint filter's negative log density of the row, minus the ODE-only filter's, is x − ½ log(1 + γ/s).
    """
    ld, (a, scalars) = size.ld, row_record(node, i, size)
    c, g, slope = at(stacks.c, i * ld), at(a, ld), (1 + size.d + i) * ld
    for r in range(0, ld, LANES):
        store(a, r, load(stacks.joint, i * ld + r) + load(joint, slope + r))
        store(g, r, load(stacks.rest, i * ld + r) + load(rest, slope + r))
    for earlier in range(i):
        (j, omega, k), a_g = _gains(stacks, earlier, ld), row_record(node, earlier, size)[0]
        c_j, c_omega, c_k = three_dots(c, j, omega, k, size.width)
        for r in range(0, ld, LANES):
            a_r = load(a_g, r)
            store(a, r, load(a, r) - c_j * a_r)
            store(g, r, load(g, r) - c_k * load(a_g, ld + r) - c_omega * a_r)
    s, gamma, eta = three_dots(c, a, g, joint, size.width)
    scalars[0], scalars[1], scalars[2], scalars[3] = s, v, gamma, eta
    j, omega, k = _gains(stacks, i, ld)
    for r in range(0, ld, LANES):
        j_r, omega_r, k_r = _pair_gains(load(a, r), load(g, r), s, gamma)
        store(j, r, j_r)
        store(omega, r, omega_r)
        store(k, r, k_r)
        store(rest, r, load(rest, r) + v * k_r)
        store(joint, r, load(joint, r) - (eta * j_r + v * omega_r))
    if not (s > 0 and s + gamma > 0):
        return math.nan, math.nan
    return 0.5 * (eta * (eta - 2 * v) + v * v * (gamma / (s + gamma))) / s, gamma / s


@inlined
def update_pair_adjoint(
    joint_bar: Pointer, rest_bar: Pointer, i: int, node: Pointer, stacks: Stacks, size: Size
) -> float:
    """Returns the adjoint of v."""
    ld, (a, scalars), (j, omega, k) = size.ld, row_record(node, i, size), _gains(stacks, i, size.ld)
    s, v, gamma, eta = scalars[0], scalars[1], scalars[2], scalars[3]
    over_s, over_both = 1 / s, 1 / (s + gamma)
    mu = v * over_both
    rho = (mu * gamma - eta) * over_s  # (v − η)/s − μ without cancellation

    for later in range(size.d - 1, i, -1):
        _pass_back_pair(later, i, node, stacks, size)
    x, y = at(stacks.joint, i * ld), at(stacks.rest, (2 * i + 1) * ld)  # to be P̄ j + Δ̄ ω, and Δ̄ k
    by_s = by_gamma = by_m = splat(0.0)
    for r in range(0, ld, LANES):
        x_r, y_r, k_r = load(x, r) + load(y, r - ld), load(y, r), load(k, r)
        store(x, r, x_r)
        by_s += load(omega, r) * y_r + load(j, r) * x_r
        by_gamma += k_r * y_r
        by_m += k_r * load(rest_bar, r)
    m_k, (delta_j, delta_omega, delta_k) = total(by_m), three_dots(joint_bar, j, omega, k, ld)
    s_bar = total(by_s) + mu * (delta_omega - m_k) - rho * delta_j
    s_bar += 0.5 * (gamma * over_s * over_both - rho * (rho + 2 * mu))
    gamma_bar = total(by_gamma) + mu * (delta_k - m_k) + 0.5 * (mu * mu - over_both)
    eta_bar = -delta_j - rho - mu

    c, place = at(stacks.c, i * ld), (size.d + i) * ld
    for r in range(0, ld, LANES):
        c_r, m_r, delta_r = load(c, r), mu * load(rest_bar, r), load(joint_bar, r)
        store(stacks.a_bar, place + r, (s_bar * c_r - 2.0 * load(x, r)) + (m_r + rho * delta_r))
        store(stacks.g_bar, place + r, (gamma_bar * c_r - 2.0 * load(y, r)) + (m_r - mu * delta_r))
        store(joint_bar, r, delta_r + eta_bar * c_r)
    joint, rest = means(node, size)
    for r in range(0, size.width, LANES):
        delta_r = load(joint, r) + (eta * load(j, r) + v * load(omega, r))
        store(joint, r, delta_r)
        store(rest, r, load(rest, r) - v * load(k, r))
        store(stacks.c_bar, i * ld + r, s_bar * load(a, r) + gamma_bar * load(a, ld + r) + eta_bar * delta_r)
    return m_k - delta_omega + rho


@inlined
def _pass_back_pair(i: int, earlier: int, node: Pointer, stacks: Stacks, size: Size) -> None:
    """Give an earlier row's products what row i adds to P̄ and Δ̄, and c̄ what that row took from P and Δ."""
    ld, (j, omega, k), a = size.ld, _gains(stacks, earlier, size.ld), row_record(node, earlier, size)[0]
    c, c_bar, place = at(stacks.c, i * ld), at(stacks.c_bar, i * ld), (size.d + i) * ld
    x, y = at(stacks.joint, earlier * ld), at(stacks.rest, (2 * earlier + 1) * ld)
    c_j, c_omega, c_k = three_dots(c, j, omega, k, size.width)
    by_a = by_g = splat(0.0)
    for r in range(0, ld, LANES):
        a_bar, g_bar = load(stacks.a_bar, place + r), load(stacks.g_bar, place + r)
        by_a += load(j, r) * a_bar + load(omega, r) * g_bar
        by_g += load(k, r) * g_bar
        store(x, r, load(x, r) + 0.5 * c_j * a_bar + 0.5 * c_omega * g_bar)
        store(y, r, load(y, r) + 0.5 * c_k * g_bar)
    along_a, along_g = total(by_a), total(by_g)
    for r in range(0, size.width, LANES):
        store(x, r, load(x, r) + 0.5 * along_a * load(c, r))
        store(y, r, load(y, r) + 0.5 * along_g * load(c, r))
        store(c_bar, r, load(c_bar, r) - along_a * load(a, r) - along_g * load(a, ld + r))


@inlined
def update_single(joint: Pointer, i: int, v: float, node: Pointer, stacks: Stacks, size: Size) -> float:
    """Condition one filter on a row with innovation v. Returns the innovation's variance."""
    ld, (a, scalars) = size.ld, row_record(node, i, size)
    c, j = at(stacks.c, i * ld), at(stacks.j, i * ld)
    combine(a, 1.0, at(stacks.joint, i * ld), 1.0, at(joint, (1 + size.d + i) * ld), ld)
    for earlier in range(i):
        axpy(a, -dot(c, at(stacks.j, earlier * ld), size.width), row_record(node, earlier, size)[0], ld)
    s = dot(c, a, size.width)
    scalars[0], scalars[1] = s, v
    for r in range(0, ld, LANES):
        j_r = 1 / s * load(a, r)
        store(j, r, j_r)
        store(joint, r, load(joint, r) + v * j_r)
    return s if s > 0 else math.nan


@inlined
def update_single_adjoint(
    joint_bar: Pointer, i: int, s_bar: float, node: Pointer, stacks: Stacks, size: Size
) -> float:
    """Adds to the adjoint that s already has. Returns that of v."""
    ld, (a, scalars), joint = size.ld, row_record(node, i, size), means(node, size)[0]
    c, c_bar, j = at(stacks.c, i * ld), at(stacks.c_bar, i * ld), at(stacks.j, i * ld)
    x, a_bar = at(stacks.joint, i * ld), at(stacks.a_bar, (size.d + i) * ld)
    for later in range(size.d - 1, i, -1):
        _pass_back_single(later, i, node, stacks, size)
    v, mu = scalars[1], scalars[1] / scalars[0]
    v_bar = dot(joint_bar, j, ld)
    s_bar += dot(j, x, ld) - v_bar * mu
    for r in range(0, ld, LANES):
        store(a_bar, r, mu * load(joint_bar, r) - 2.0 * load(x, r) + s_bar * load(c, r))
    for r in range(0, size.width, LANES):
        store(joint, r, load(joint, r) - v * load(j, r))
        store(c_bar, r, s_bar * load(a, r))
    return v_bar


@inlined
def _pass_back_single(i: int, earlier: int, node: Pointer, stacks: Stacks, size: Size) -> None:
    ld, a = size.ld, row_record(node, earlier, size)[0]
    c, c_bar, place = at(stacks.c, i * ld), at(stacks.c_bar, i * ld), (size.d + i) * ld
    j, x = at(stacks.j, earlier * ld), at(stacks.joint, earlier * ld)
    c_j, by_a = dot(c, j, size.width), splat(0.0)
    for r in range(0, ld, LANES):
        a_bar = load(stacks.a_bar, place + r)
        by_a += load(j, r) * a_bar
        store(x, r, load(x, r) + 0.5 * c_j * a_bar)
    along_a = total(by_a)
    for r in range(0, size.width, LANES):
        store(x, r, load(x, r) + 0.5 * along_a * load(c, r))
        store(c_bar, r, load(c_bar, r) - along_a * load(a, r))
