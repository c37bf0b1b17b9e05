"""The three passes over a span of nodes: the filter, its adjoint, and the smoother."""

import math

from fenrir_torch.compiled.dense import conditioning, observing, prediction, restarts
from fenrir_torch.compiled.dense.layout import (
    Record,
    Size,
    Stacks,
    Work,
    carve,
    fetch,
    means,
    observation_head,
    row_record,
)
from fenrir_torch.compiled.dense.linalg import add_symmetric, apply, axpy, clear, copy, dot, scale
from fenrir_torch.compiled.jit import inlined, kernel
from fenrir_torch.compiled.layout import Bars, Data, Model, Nodes, Span, entry
from fenrir_torch.compiled.pointers import Pointer, at, pointer
from fenrir_torch.support.arrays import Floats

_SAME_STEP = 1e-11  # steps that differ by less, through rounding of the times, share their Q


@inlined
def _begin(model: Model, memory: Floats, size: Size) -> tuple[Work, Stacks]:
    clear(pointer(memory), size.work)
    work, stacks = carve(pointer(memory), size)
    for i in range(size.d):
        stacks.c[i * size.ld + size.d + i] = 1.0
        for k in range(size.q + 1):
            work.diffusion[k * size.d + i] = model.diffusion[i]
    return work, stacks


@inlined
def step_to(
    nodes: Nodes, index: int, known: tuple[float, float], work: Work, size: Size
) -> tuple[float, float]:
    """Set Φ and Q for the step that ends at a node. `known`, like the result, has the steps they are for."""
    h = (nodes.times[index] - nodes.times[index - 1]) / nodes.unit
    if h != known[0]:
        prediction.set_transition(work.transition, h, size.q)
    if abs(h - known[1]) > _SAME_STEP * h:
        prediction.set_noise(work.noise, h, size)
        return h, h
    return h, known[1]


@kernel
def forward(
    model: Model,
    nodes: Nodes,
    data: Data,
    size: Size,
    span: Span,
    state: Floats,
    record: Record,
    memory: Floats,
) -> float:
    """Advance `state` and return the nodes' share of the objective; NaN if the filter breaks down."""
    (work, stacks), (start, stop) = _begin(model, memory, size), span
    joint, rest = pointer(state), at(pointer(state), size.block)
    mean = rest if model.paired else joint
    nll, known = 0.0, (-1.0, 0.0)
    for index in range(start, stop):
        node = entry(record.nodes, index - start)
        if index > 0:
            if nodes.restart[index - 1] >= 0:
                restarts.restart(model, nodes, index - 1, joint, record, work, size)
            known = step_to(nodes, index, known, work, size)
            for b in range(size.blocks):
                prediction.predict(at(joint, b * size.block), 0.0 if b else nodes.weights[index], work, size)
        for b in range(size.blocks):
            copy(at(node, b * size.head), at(joint, b * size.block), size.head)
        if nodes.enforced[index]:
            t = nodes.times[index] - nodes.nudges[index]
            nll += conditioning.condition_on_ode(model, t, nodes.unit, joint, node, stacks, size)
        conditioning.update_covariances(joint, size.d * nodes.enforced[index], node, stacks, size)
        if nodes.restart[index] >= 0:
            for i in range(size.d):
                mean[i] += model.jumps[nodes.restart[index], i]
        joint_mean, rest_mean = means(node, size)
        copy(joint_mean, joint, size.width)
        copy(rest_mean, rest, size.width)
        if nodes.first[index] < nodes.first[index + 1]:
            point = observing.linearise(model, nodes, index, node, size)
            for m in range(nodes.first[index], nodes.first[index + 1]):
                if not math.isnan(data.values[m]):
                    kept = entry(record.observations, m - nodes.first[start])
                    nll += observing.observe(model, data, m, point, joint, rest, kept, work, size)
    return nll


@kernel
def adjoint(
    model: Model,
    nodes: Nodes,
    data: Data,
    size: Size,
    span: Span,
    state_bar: Floats,
    record: Record,
    memory: Floats,
    bars: Bars,
) -> None:
    """Reverse `forward`, using up its record, and add to the inputs' adjoints."""
    (work, stacks), (start, stop) = _begin(model, memory, size), span
    joint_bar, rest_bar = pointer(state_bar), at(pointer(state_bar), size.block)
    mean_bar = rest_bar if model.paired else joint_bar
    known = (-1.0, 0.0)
    for index in range(stop - 1, start - 1, -1):
        node = entry(record.nodes, index - start)
        fetch(record.nodes, index - start - 1)
        joint, rest = means(node, size)
        if nodes.first[index] < nodes.first[index + 1]:
            point = observing.linearise(model, nodes, index, node, size)
            clear(work.point_bar, size.width)
            for m in range(nodes.first[index + 1] - 1, nodes.first[index] - 1, -1):
                if not math.isnan(data.values[m]):
                    kept = entry(record.observations, m - nodes.first[start])
                    fetch(record.observations, m - nodes.first[start] - 1)
                    observing.observe_adjoint(
                        model, data, bars.data, m, point, joint_bar, rest, kept, work, size
                    )
            observing.linearise_adjoint(model, mean_bar, work, size)
        if nodes.restart[index] >= 0:
            mean = rest if model.paired else joint
            for i in range(size.d):
                mean[i] -= model.jumps[nodes.restart[index], i]
                bars.jumps[nodes.restart[index], i] = mean_bar[i]
        if nodes.enforced[index]:
            conditioning.condition_on_ode_adjoint(
                model, nodes.unit, joint_bar, node, work.point_bar, stacks, size
            )
        if index > 0:
            known = step_to(nodes, index, known, work, size)
            for b in range(size.blocks):
                weight = 0.0 if b else nodes.weights[index]
                prediction.predict_adjoint(at(joint_bar, b * size.block), weight, work, size)
            if nodes.restart[index - 1] >= 0:
                restarts.restart_adjoint(model, nodes, index - 1, joint_bar, record, work, size)
    for k in range(size.q + 1):
        for i in range(size.d):
            bars.diffusion[i] += work.diffusion_bar[k * size.d + i]


@inlined
def _absorb(future: Pointer, c: Pointer, a: Pointer, s: float, e: float, work: Work, size: Size) -> None:
    """Take one update into what the future says, (r, N): Bierman's inverse-free smoother."""
    ld = size.ld
    scale(work.j, 1 / s, a, ld)
    axpy(future, e / s - dot(work.j, future, ld), c, size.width)
    apply(work.x, at(future, ld), work.j, ld, ld)
    axpy(work.x, -0.5 * (dot(work.j, work.x, ld) + 1 / s), c, size.width)
    add_symmetric(at(future, ld), -1.0, work.x, c, size.width, ld)


@inlined
def _advance_head(node: Pointer, count: int, size: Size) -> None:
    """Take a node's joint head from before its `count` ODE rows to after them."""
    copy(node, means(node, size)[0], size.width)
    for m in range(count):
        a, scalars = row_record(node, m, size)
        for i in range(size.d):
            axpy(at(node, (1 + i) * size.ld), -a[i] / scalars[0], a, size.ld)


@kernel
def smooth(
    model: Model,
    nodes: Nodes,
    data: Data,
    size: Size,
    span: Span,
    state: Floats,
    record: Record,
    memory: Floats,
    moments: Floats,
) -> None:
    """Fill in the states' mean m + δ + P r and variance P − P N P, from the record of a paired sweep."""
    (work, stacks), (start, stop) = _begin(model, memory, size), span
    future, ld = pointer(state), size.ld
    for index in range(stop - 1, start - 1, -1):
        node = entry(record.nodes, index - start)
        _advance_head(node, size.d * nodes.enforced[index], size)
        joint, rest = node, means(node, size)[1]
        for m in range(nodes.first[index], nodes.first[index + 1]):
            if not math.isnan(data.values[m]):
                joint = observation_head(entry(record.observations, m - nodes.first[start]), size)
        for i in range(size.d):
            p_row = at(joint, (1 + i) * ld)
            apply(work.x, at(future, ld), p_row, ld, ld)
            moments[0, index, i] = rest[i] + joint[i] + dot(p_row, future, ld)
            moments[1, index, i] = p_row[i] - dot(p_row, work.x, ld)
        observing.linearise(model, nodes, index, node, size)
        for m in range(nodes.first[index + 1] - 1, nodes.first[index] - 1, -1):
            if not math.isnan(data.values[m]):
                kept = entry(record.observations, m - nodes.first[start])
                observing.set_row(model, data, m, rest, work, size)
                _absorb(future, work.c, kept, kept[ld], kept[ld + 1], work, size)
        if nodes.enforced[index]:
            conditioning.set_ode_rows(model, at(node, size.registers), nodes.unit, stacks.c, size)
            for i in range(size.d - 1, -1, -1):
                a, scalars = row_record(node, i, size)
                _absorb(future, at(stacks.c, i * ld), a, scalars[0], scalars[1] - scalars[3], work, size)
        if index > 0:
            h = (nodes.times[index] - nodes.times[index - 1]) / nodes.unit
            prediction.set_transition(work.transition, h, size.q)
            prediction.predict_adjoint(future, 0.0, work, size)
            if nodes.restart[index - 1] > 0:
                restarts.expand(model, nodes, index - 1, record, work, size)
                restarts.pull_back(future, work, size)
