"""The filter from t0 to the last node."""

import math

from fenrir_torch.compiled.dense.linalg import axpy, clear, copy, scale
from fenrir_torch.compiled.jit import inlined, kernel, outlined
from fenrir_torch.compiled.kalman.duals import add_identity, add_multiple, chain, expand, number
from fenrir_torch.compiled.kalman.exponentials import transform
from fenrir_torch.compiled.kalman.layout import (
    CARRIED,
    COVARIANCE,
    FIELD,
    GROWTH,
    MEAN,
    NEXT_MEAN,
    NOISE,
    OTHER,
    Filter,
    Space,
    place,
)
from fenrir_torch.compiled.kalman.observing import observe, reading
from fenrir_torch.compiled.kalman.prediction import Limits, advance, carry, field_at, jacobian
from fenrir_torch.compiled.limit.layout import DONE
from fenrir_torch.compiled.pointers import at, pointer
from fenrir_torch.compiled.simd import LANES
from fenrir_torch.support.arrays import Floats, Indices


@inlined
def _begin(task: Filter, flat: Floats, tangents: Floats, space: Space) -> None:
    (_, n, width), agenda, d = space, task.agenda, len(task.agenda.start)
    for function in (task.field, task.observable):
        for k in range(len(function.parameters)):
            function.routine.registers[1 + d + k] = flat[function.parameters[k]]
    for k in range(len(task.field.parameters) if len(task.pace.tape.outputs) else 0):
        task.pace.registers[1 + d + k] = flat[task.field.parameters[k]]
    clear(space.memory, task.duals.size)
    clear(pointer(task.plain), task.plain.size)
    add_identity(place(space, CARRIED), 1.0, n, width)
    for i in range(n):
        task.scales[1, i] = 0.0
    for i in range(d):
        own = at(place(space, MEAN), i * width)
        number(own, agenda.start[i], flat, agenda.slots, tangents)
        if agenda.relative[i]:
            chain(own, math.log(own[0]), 1 / own[0], own, 0.0, own, width)
        task.scales[1, i] = abs(own[0])
        number(at(place(space, NOISE), i * width), agenda.noise[i], flat, agenda.slots, tangents)
        place(Space(pointer(task.plain), n, LANES), NOISE)[i * LANES] = flat[agenda.noise[i]]


@outlined
def _read(task: Filter, node: int, tangents: Floats, space: Space) -> None:
    t = task.agenda.times[node] + task.agenda.nudges[node]
    expand(task.observable, t, place(space, MEAN), len(task.agenda.start), tangents, pointer(task.seen))
    copy(place(space, NEXT_MEAN), place(space, MEAN), space.n * space.width)


@outlined
def _remember(task: Filter, node: int, tangents: Floats, space: Space) -> None:
    """Let the states beyond the model's own be what their columns read now."""
    (_, n, width), changes, growth = space, task.agenda.changes, place(space, GROWTH)
    if not len(changes):
        return
    _read(task, node, tangents, space)
    clear(growth, n * n * width)
    for k in range(len(changes)):
        i, own = n - len(changes) + k, reading(task, changes[k], space)
        copy(at(place(space, MEAN), i * width), own, width)
        copy(at(growth, i * n * width), at(own, width), n * width)
        growth[i * (n + 1) * width] = -1.0
    transform(place(space, COVARIANCE), growth, space)
    carry(task, place(space, CARRIED), growth, space)


@outlined
def _shift(task: Filter, shift: int, side: float, flat: Floats, tangents: Floats, space: Space) -> None:
    """Where a switch moves with the parameters: on to it by the field before, or back by the one after."""
    (_, n, width), agenda, growth, zero = space, task.agenda, place(space, GROWTH), place(space, OTHER)
    node = agenda.shifts[shift, 0]
    field_at(
        task, agenda.times[node] + side * agenda.nudges[node], place(space, MEAN), tangents, FIELD, space
    )
    number(zero, agenda.shifts[shift, 1], flat, agenda.slots, tangents)
    scale(zero, -side, zero, width)
    add_multiple(place(space, MEAN), zero, place(space, FIELD), n, width)
    clear(growth, n * n * width)
    add_multiple(growth, zero, jacobian(space, FIELD), n * n, width)
    transform(place(space, COVARIANCE), growth, space)


@inlined
def _keep(task: Filter, node: int, space: Space) -> None:
    (_, n, width), trail, carried = space, task.trail, place(space, CARRIED)
    for i in range(n):
        trail.mean[node, i] = place(space, MEAN)[i * width]
        for j in range(n):
            trail.covariance[node, i, j] = place(space, COVARIANCE)[(i * n + j) * width]
            trail.transition[node, i, j] = carried[(i * n + j) * width]
    clear(carried, n * n * width)
    add_identity(carried, 1.0, n, width)


@kernel
def sweep(task: Filter, flat: Floats, tangents: Floats, limits: Limits, counts: Indices, out: Floats) -> int:
    """Fill in each value's prediction error and variance, (M, 2, width), and say how it ended."""
    agenda, width = task.agenda, tangents.shape[1]
    space = Space(pointer(task.duals), task.scales.shape[1], width)
    _begin(task, flat, tangents, space)
    _remember(task, 0, tangents, space)
    wanted, dose, shift, counts[0] = math.inf, 0, 0, 0
    for node in range(len(agenda.times)):
        if node:
            outcome, wanted = advance(task, node, wanted, tangents, limits, counts, space)
            if outcome != DONE:
                return outcome
        shifted = shift < len(agenda.shifts) and agenda.shifts[shift, 0] == node
        if shifted:
            _shift(task, shift, -1.0, flat, tangents, space)
        while dose < len(agenda.doses) and agenda.doses[dose, 0] == node:
            for i in range(len(agenda.start)):
                number(place(space, OTHER), agenda.doses[dose, 1 + i], flat, agenda.slots, tangents)
                axpy(at(place(space, MEAN), i * width), 1.0, place(space, OTHER), width)
            dose += 1
        if shifted:
            _shift(task, shift, 1.0, flat, tangents, space)
            shift += 1
        if len(task.trail.mean):
            _keep(task, node, space)
        if agenda.first[node] < agenda.first[node + 1]:
            _read(task, node, tangents, space)
        for m in range(agenda.first[node], agenda.first[node + 1]):
            observe(task, node, m, flat, tangents, at(pointer(out), 2 * m * width), space)
        if agenda.marked[node]:
            _remember(task, node, tangents, space)
    return DONE
