"""The filter, its adjoint and the smoother, over a span of nodes with no restart between them.

`model.diffusion` is padded to whole groups.
"""

import math

from fenrir_torch.compiled.blocks import conditioning, observing, prediction
from fenrir_torch.compiled.blocks.layout import GAMMA, MEAN, POINT, C, Memory, S, Shape, V, kept_of, place
from fenrir_torch.compiled.dense.layout import carve
from fenrir_torch.compiled.dense.linalg import copy
from fenrir_torch.compiled.dense.sweeps import step_to
from fenrir_torch.compiled.dense.updates import surprise
from fenrir_torch.compiled.jit import inlined, kernel
from fenrir_torch.compiled.layout import Bars, Data, Model, Nodes, Span, entry
from fenrir_torch.compiled.pointers import Pointer, at, pointer
from fenrir_torch.compiled.routines import output, output_adjoint, perform, perform_adjoint
from fenrir_torch.compiled.simd import LANES, load, splat, store, total
from fenrir_torch.support.arrays import Floats

_LARGE = 1e50  # a running product beyond this is moved to a sum of logarithms


@inlined
def _evaluate(model: Model, t: float, node: Pointer, shape: Shape) -> None:
    """Run the field at the recorded point."""
    registers = pointer(model.field.registers)
    registers[0] = t
    for i in range(shape.d):
        registers[1 + i] = node[place(i, shape.kept) + POINT]
    perform(model.field)


@inlined
def _linearise(model: Model, t: float, unit: float, rest: Pointer, node: Pointer, shape: Shape) -> None:
    """Record each state's ODE row and residual. The lanes beyond the last state solve y' = 0."""
    _evaluate(model, t, node, shape)
    for i in range(shape.groups * LANES):
        scalars, real = at(node, place(i, shape.kept)), i < shape.d
        scalars[V] = unit * output(model.field, i) - rest[place(i, 2 * shape.half) + LANES] if real else 0.0
        scalars[C] = -unit * output(model.field, shape.d + i) if real and model.jacobian else 0.0


@inlined
def _linearise_adjoint(
    model: Model, t: float, unit: float, rest_bar: Pointer, node: Pointer, shape: Shape
) -> None:
    field = model.field
    _evaluate(model, t, node, shape)
    for i in range(shape.d):
        output_adjoint(field, i, unit * node[place(i, shape.kept) + V])
        if model.jacobian:
            output_adjoint(field, shape.d + i, -unit * node[place(i, shape.kept) + C])
    bars = pointer(field.bars)
    perform_adjoint(field, pointer(field.registers))
    for i in range(shape.d):
        rest_bar[place(i, 2 * shape.half)] += bars[1 + i]
        bars[1 + i] = 0.0


@inlined
def _logarithms(scoring: bool, node: Pointer, shape: Shape) -> float:
    """The part of the rows' objective that `update` leaves out; NaN unless every variance is positive."""
    nll, excess = 0.0, 0.0  # 1 + excess = Π (1 + γ/s)
    for i in range(shape.d):
        scalars = at(node, place(i, shape.kept))
        s, gamma = scalars[S], scalars[GAMMA]
        if not (s > 0 and s + gamma > 0):
            return math.nan
        if scoring:
            nll += surprise(scalars[V], s)
        excess += gamma / s * (1 + excess)
        if excess > _LARGE:
            nll, excess = nll - 0.5 * math.log1p(excess), 0.0
    return nll - 0.5 * math.log1p(excess)


@inlined
def _lane(state: Pointer, data: Data, index: int, shape: Shape) -> Pointer:
    """That of the state which an observation reads."""
    return at(state, place(data.reads[index], 2 * shape.half))


@kernel
def forward(
    model: Model, nodes: Nodes, data: Data, shape: Shape, span: Span, state: Floats, memory: Memory
) -> float:
    """Advance `state` and return the nodes' share of the objective; NaN if the filter breaks down."""
    work, scratch = carve(pointer(memory.work), shape.one)[0], pointer(memory.scratch)
    (start, stop), half, row = span, shape.half, shape.row
    rests, nll, known = at(pointer(state), half), 0.0, (-1.0, 0.0)
    for index in range(start, stop):
        node = entry(memory.nodes, index - start)
        if index > 0:
            known = step_to(nodes, index, known, work, shape.one)
        for group in range(shape.groups):
            joint = entry(state, group)
            kappa = nodes.weights[index] * load(pointer(model.diffusion), group * LANES)
            for b in range(1 + model.paired if index > 0 else 0):
                prediction.predict(at(joint, b * half), splat(0.0) if b else kappa, work, shape)
            if index > 0 and not model.paired:
                prediction.predict_mean(at(joint, half), work, shape)
            store(node, group * shape.kept + POINT, load(joint, half))
        if nodes.enforced[index]:
            _linearise(model, nodes.times[index] - nodes.nudges[index], nodes.unit, rests, node, shape)
            shares = splat(0.0)
            for group in range(shape.groups):
                joint = entry(state, group)
                shares += conditioning.update(
                    joint, at(joint, half), kept_of(node, group, shape), scratch, row
                )
            nll += total(shares) + _logarithms(model.scoring, node, shape)
        for i in range(shape.d if nodes.restart[index] >= 0 else 0):
            rests[place(i, 2 * half)] += model.jumps[nodes.restart[index], i]
        for m in range(nodes.first[index], nodes.first[index + 1]):
            if not math.isnan(data.values[m]):
                lane, record = (
                    _lane(pointer(state), data, m, shape),
                    entry(memory.observations, m - nodes.first[start]),
                )
                w, value, noise = data.rows[m, 0], data.values[m], data.variances[m]
                nll += observing.observe(lane, w, value, noise, model.paired, record, shape)
        for group in range(shape.groups):
            joint, kept = entry(state, group), kept_of(node, group, shape)
            store(kept.scalars, MEAN, load(joint, half) + load(joint, 0))
            copy(kept.final, at(joint, row), row)
    return nll


@kernel
def adjoint(
    model: Model,
    nodes: Nodes,
    data: Data,
    shape: Shape,
    span: Span,
    state_bar: Floats,
    memory: Memory,
    bars: Bars,
) -> None:
    """Reverse `forward`, using up its record, and add to the inputs' adjoints."""
    work, scratch = carve(pointer(memory.work), shape.one)[0], pointer(memory.scratch)
    (start, stop), half, kappa_bar = span, shape.half, pointer(bars.diffusion)
    rests_bar, known = at(pointer(state_bar), half), (-1.0, 0.0)
    for index in range(stop - 1, start - 1, -1):
        node = entry(memory.nodes, index - start)
        for m in range(nodes.first[index + 1] - 1, nodes.first[index] - 1, -1):
            if not math.isnan(data.values[m]):
                lane = _lane(pointer(state_bar), data, m, shape)
                record = entry(memory.observations, m - nodes.first[start])
                bars.data.values[m], bars.data.variances[m] = observing.observe_adjoint(
                    lane, data.rows[m, 0], model.paired, record, scratch, shape
                )
        for i in range(shape.d if nodes.restart[index] >= 0 else 0):
            bars.jumps[nodes.restart[index], i] = rests_bar[place(i, 2 * half)]
        if nodes.enforced[index]:
            for group in range(shape.groups):
                joint_bar, kept = entry(state_bar, group), kept_of(node, group, shape)
                conditioning.update_adjoint(
                    joint_bar, at(joint_bar, half), model.scoring, kept, scratch, shape.row
                )
            t = nodes.times[index] - nodes.nudges[index]
            _linearise_adjoint(model, t, nodes.unit, rests_bar, node, shape)
        if index > 0:
            known = step_to(nodes, index, known, work, shape.one)
            for group in range(shape.groups):
                joint_bar = entry(state_bar, group)
                bar = nodes.weights[index] * prediction.noise_adjoint(joint_bar, work, shape)
                store(kappa_bar, group * LANES, load(kappa_bar, group * LANES) + bar)
                for b in range(2):
                    prediction.predict_adjoint(at(joint_bar, b * half), work, shape)


@kernel
def smooth(
    nodes: Nodes, data: Data, shape: Shape, span: Span, state: Floats, memory: Memory, moments: Floats
) -> None:
    """Fill in the states' mean m + δ + P r and variance P − P N P, from the record of a paired sweep."""
    work, scratch = carve(pointer(memory.work), shape.one)[0], pointer(memory.scratch)
    (start, stop), row, known = span, shape.row, (-1.0, 0.0)
    for index in range(stop - 1, start - 1, -1):
        node, means, variances = entry(memory.nodes, index - start), moments[0, index], moments[1, index]
        for group in range(shape.groups):
            future, kept = entry(state, group), kept_of(node, group, shape)
            for r in range(shape.one.q + 2):
                store(scratch, r * LANES, conditioning.inner(at(future, r * row), kept.final, row))
            explained = conditioning.inner(at(scratch, LANES), kept.final, row)
            store(pointer(means), group * LANES, load(kept.scalars, MEAN) + load(scratch, 0))
            store(pointer(variances), group * LANES, load(kept.final, 0) - explained)
        for m in range(nodes.first[index + 1] - 1, nodes.first[index] - 1, -1):
            if not math.isnan(data.values[m]):
                record = entry(memory.observations, m - nodes.first[start])
                observing.absorb(
                    _lane(pointer(state), data, m, shape), data.rows[m, 0], record, scratch, shape
                )
        if index > 0:
            known = step_to(nodes, index, known, work, shape.one)
            for group in range(shape.groups):
                if nodes.enforced[index]:
                    conditioning.absorb(entry(state, group), kept_of(node, group, shape), scratch, row)
                prediction.predict_adjoint(entry(state, group), work, shape)
