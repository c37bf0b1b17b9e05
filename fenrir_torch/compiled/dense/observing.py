"""Conditioning on the data at one node, and its adjoint.

A nonlinear observable g is linearised at the same mean as the field, but after the ODE update.
"""

import math

from fenrir_torch.compiled.dense import updates
from fenrir_torch.compiled.dense.layout import Size, Work, means, observation_head
from fenrir_torch.compiled.dense.linalg import axpy, clear, copy
from fenrir_torch.compiled.jit import inlined
from fenrir_torch.compiled.layout import Data, Model, Nodes
from fenrir_torch.compiled.pointers import Pointer, at, pointer
from fenrir_torch.compiled.routines import evaluate, evaluate_adjoint, output, output_adjoint

_PRECISE = 1e-4  # noise below this share of the innovation's variance calls for Joseph's form


@inlined
def _nonlinear(model: Model) -> bool:
    return len(model.observable.tape.outputs) > 0


@inlined
def linearise(model: Model, nodes: Nodes, index: int, node: Pointer, size: Size) -> Pointer:
    """Evaluate g and its Jacobian, and return the point at which."""
    joint, rest = means(node, size)
    point = rest if model.paired else joint
    if _nonlinear(model):
        evaluate(model.observable, nodes.times[index] + nodes.nudges[index], point, size.d)
    return point


@inlined
def linearise_adjoint(model: Model, mean_bar: Pointer, work: Work, size: Size) -> None:
    if _nonlinear(model):
        evaluate_adjoint(model.observable, pointer(model.observable.registers), mean_bar, size.d)
        for m in range(size.d):
            mean_bar[m] += work.point_bar[m]


@inlined
def set_row(model: Model, data: Data, index: int, point: Pointer, work: Work, size: Size) -> float:
    """Set c, and return the b for which the observation is about b + cᵀx."""
    d, p = size.d, data.rows.shape[1]
    clear(work.c, size.width)
    if not _nonlinear(model):
        for m in range(d):
            work.c[m] = data.rows[index, m]
        return 0.0
    offset = 0.0
    for k in range(p):
        weight = data.rows[index, k]
        if weight != 0:  # an observable that is not read may be NaN
            offset += weight * output(model.observable, k)
            for m in range(d):
                work.c[m] += weight * output(model.observable, p + k * d + m)
    for m in range(d):
        offset -= work.c[m] * point[m]
    return offset


@inlined
def _set_row_adjoint(
    model: Model,
    data: Data,
    data_bar: Data,
    index: int,
    point: Pointer,
    offset_bar: float,
    work: Work,
    size: Size,
) -> None:
    d, p = size.d, data.rows.shape[1]
    if not _nonlinear(model):
        for m in range(d):
            data_bar.rows[index, m] = work.c_bar[m]
        return
    for m in range(d):
        work.c_bar[m] -= offset_bar * point[m]
        work.point_bar[m] -= offset_bar * work.c[m]
    for k in range(p):
        weight, weight_bar = data.rows[index, k], offset_bar * output(model.observable, k)
        output_adjoint(model.observable, k, weight * offset_bar)
        for m in range(d):
            weight_bar += work.c_bar[m] * output(model.observable, p + k * d + m)
            output_adjoint(model.observable, p + k * d + m, weight * work.c_bar[m])
        data_bar.rows[index, k] = weight_bar if math.isfinite(weight_bar) else 0.0


@inlined
def observe(
    model: Model,
    data: Data,
    index: int,
    point: Pointer,
    joint: Pointer,
    rest: Pointer,
    record: Pointer,
    work: Work,
    size: Size,
) -> float:
    """Condition the joint filter on one observation. Returns its negative log density."""
    e, noise = data.values[index] - set_row(model, data, index, point, work, size), data.variances[index]
    for m in range(size.d):
        e -= work.c[m] * (rest[m] + joint[m])
    if noise == math.inf:  # only the residual is wanted
        record[size.ld + 1] = e
        return 0.0
    s = updates.update_single(joint, e, noise, record, work, size)
    if model.paired:
        updates.hand_over(rest, record, work, size)
    if noise < _PRECISE * s:
        updates.restore_small_variance(joint, noise, s, work, size)
    copy(observation_head(record, size), joint, size.head)
    return updates.surprise(e, s)


@inlined
def observe_adjoint(
    model: Model,
    data: Data,
    data_bar: Data,
    index: int,
    point: Pointer,
    joint_bar: Pointer,
    rest: Pointer,
    record: Pointer,
    work: Work,
    size: Size,
) -> None:
    rest_bar = at(joint_bar, size.block)
    set_row(model, data, index, point, work, size)
    e_bar, s_bar = updates.surprise_adjoint(record[size.ld + 1], record[size.ld])
    if model.paired:
        s_bar += updates.hand_over_adjoint(rest_bar, record, work, size)
    else:
        clear(work.a_bar, size.ld)
    joint = observation_head(record, size)
    through_mean, s_bar = updates.update_single_adjoint(joint_bar, joint, s_bar, record, work, size)
    e_bar += through_mean
    axpy(joint_bar, -e_bar, work.c, size.width)
    axpy(rest_bar, -e_bar, work.c, size.width)
    data_bar.values[index], data_bar.variances[index] = e_bar, s_bar
    for m in range(size.d):
        work.c_bar[m] -= e_bar * (rest[m] + joint[m])
    _set_row_adjoint(model, data, data_bar, index, point, -e_bar, work, size)
