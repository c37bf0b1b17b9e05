"""The scalar Kalman update of an observation on the row `work.c`, and its adjoint.

An update writes what its adjoint needs to `record`. An adjoint takes the blocks' adjoints (`*_bar`)
from after the update to before it, rolls the recorded head back likewise, and leaves the adjoint of
the first d entries of c in `work.c_bar`. An update returns NaN once a variance is not positive.
"""

import math

from fenrir_torch.compiled.dense.layout import Size, Work
from fenrir_torch.compiled.dense.linalg import add_outer, add_symmetric, apply, axpy, combine, dot, scale
from fenrir_torch.compiled.jit import inlined
from fenrir_torch.compiled.pointers import Pointer, at

_LOG_2PI = math.log(2 * math.pi)


@inlined
def update_single(joint: Pointer, e: float, noise: float, record: Pointer, work: Work, size: Size) -> float:
    """Condition one filter on a row with innovation e. Returns the innovation's variance."""
    ld = size.ld
    a, scalars = record, at(record, ld)
    apply(a, at(joint, ld), work.c, size.width, ld)
    s = dot(work.c, a, size.width) + noise
    scalars[0], scalars[1] = s, e
    scale(work.j, 1 / s, a, ld)
    axpy(joint, e, work.j, ld)
    add_outer(at(joint, ld), -1.0, work.j, a, ld, ld, ld)
    return s if s > 0 else math.nan


@inlined
def update_single_adjoint(
    joint_bar: Pointer, joint: Pointer, s_bar: float, record: Pointer, work: Work, size: Size
) -> tuple[float, float]:
    """Adds to the adjoints that s and a already have (`s_bar`, `work.a_bar`). Returns those of e and s."""
    ld, j, a_bar = size.ld, work.j, work.a_bar
    a, scalars = record, at(record, ld)
    s, e = scalars[0], scalars[1]
    scale(j, 1 / s, a, ld)
    apply(work.x, at(joint_bar, ld), j, ld, ld)
    e_bar = dot(joint_bar, j, ld)
    s_bar += dot(j, work.x, ld) - e_bar * e / s
    combine(work.x, -2.0, work.x, e / s, joint_bar, ld)
    axpy(a_bar, 1.0, work.x, ld)
    axpy(a_bar, s_bar, work.c, size.width)
    add_symmetric(at(joint_bar, ld), 0.5, a_bar, work.c, size.width, ld)
    for i in range(size.d):
        p_row = at(joint, (1 + i) * ld)
        joint[i] -= e * j[i]
        axpy(p_row, j[i], a, ld)
        work.c_bar[i] = dot(p_row, a_bar, ld) + s_bar * a[i]
    return e_bar, s_bar


@inlined
def hand_over(rest: Pointer, record: Pointer, work: Work, size: Size) -> None:
    """Add to Δ what `update_single` took from P: the ODE-only filter does not see the data."""
    add_outer(at(rest, size.ld), 1.0, work.j, record, size.ld, size.ld, size.ld)


@inlined
def hand_over_adjoint(rest_bar: Pointer, record: Pointer, work: Work, size: Size) -> float:
    """Sets `work.a_bar` and returns the adjoint of s."""
    ld = size.ld
    scale(work.j, 1 / record[ld], record, ld)
    apply(work.x, at(rest_bar, ld), work.j, ld, ld)
    scale(work.a_bar, 2.0, work.x, ld)
    return -dot(work.j, work.x, ld)


@inlined
def restore_small_variance(joint: Pointer, noise: float, s: float, work: Work, size: Size) -> None:
    """Make `update_single` a Joseph update.

    After an observation far more precise than the prediction, P c = noise · j is below the rounding
    of the subtraction that gave P. This removes the rounding; being zero otherwise, it has no adjoint.
    """
    ld, excess = size.ld, work.x
    apply(excess, at(joint, ld), work.c, size.width, ld)
    along = dot(work.c, excess, size.width)
    axpy(excess, -0.5 * along, work.j, ld)
    add_symmetric(at(joint, ld), -1.0, excess, work.j, ld, ld)
    # What is left is (I − j cᵀ) P (I − j cᵀ)ᵀ, short of P by a term that needs no subtraction.
    add_outer(at(joint, ld), noise * (1 + noise / s), work.j, work.j, ld, ld, ld)


@inlined
def surprise(e: float, s: float) -> float:
    """−log N(e; 0, s)."""
    return 0.5 * (_LOG_2PI + math.log(s) + e * e / s)


@inlined
def surprise_adjoint(e: float, s: float) -> tuple[float, float]:
    return e / s, 0.5 * (1 / s - (e / s) ** 2)
