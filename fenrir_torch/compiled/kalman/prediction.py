"""The mean and covariance from one node to the next, in steps that are halved until they are accurate."""

import math

from fenrir_torch.compiled.dense.linalg import axpy, clear, combine, copy
from fenrir_torch.compiled.jit import inlined, outlined
from fenrir_torch.compiled.kalman import layout
from fenrir_torch.compiled.kalman.duals import expand, times
from fenrir_torch.compiled.kalman.exponentials import double_phis, flow, set_phis, shrink
from fenrir_torch.compiled.kalman.layout import (
    ARRIVED,
    COVARIANCE,
    FIELD,
    MEAN,
    MIDWAY,
    NEXT_COVARIANCE,
    NEXT_MEAN,
    OTHER,
    PHI,
    RATE,
    SPARE,
    THIRD,
    Filter,
    Space,
    place,
)
from fenrir_torch.compiled.limit.layout import DONE, STUCK, TOO_LONG
from fenrir_torch.compiled.pointers import Pointer, at, pointer
from fenrir_torch.compiled.routines import output, perform
from fenrir_torch.compiled.simd import LANES
from fenrir_torch.problem.straying import COVARIANCE_POWER, EASY, RESOLVED, SHORTEST
from fenrir_torch.support.arrays import Floats, Indices

Limits = tuple[float, float, float, int]  # a `Control`'s tolerance, floor, seed and most


@inlined
def jacobian(space: Space, index: int) -> Pointer:
    return at(place(space, index), 2 * space.n * space.width)


@outlined
def field_at(task: Filter, t: float, y: Pointer, tangents: Floats, index: int, space: Space) -> None:
    out = place(space, index)
    expand(task.field, t, y, len(task.agenda.start), tangents, out)
    for k in range(space.n, task.field.size):  # the steps then shorten until the slope is finite
        if not math.isfinite(out[k * space.width]):
            clear(at(out, k * space.width), space.width)


@outlined
def _add_phi(out: Pointer, factor: float, k: int, vector: Pointer, space: Space) -> None:
    (_, n, width), spare = space, place(space, SPARE)
    times(spare, place(space, PHI + k), vector, n, n, 1, width)
    axpy(out, factor, spare, n * width)


@outlined
def _stage(task: Filter, t: float, h: float, tangents: Floats, index: int, space: Space) -> None:
    """Follow the linearised field for h to NEXT_MEAN. The field there replaces f by what that misses."""
    (_, n, width), field, moved, own = space, place(space, FIELD), place(space, OTHER), place(space, index)
    clear(moved, n * width)
    _add_phi(moved, h, 1, field, space)
    _add_phi(moved, h * h, 2, at(field, n * width), space)
    combine(place(space, NEXT_MEAN), 1.0, place(space, MEAN), 1.0, moved, n * width)
    field_at(task, t, place(space, NEXT_MEAN), tangents, index, space)
    times(place(space, SPARE), jacobian(space, FIELD), moved, n, n, 1, width)
    axpy(own, -1.0, field, n * width)
    axpy(own, -1.0, place(space, SPARE), n * width)
    axpy(own, -h, at(field, n * width), n * width)


@inlined
def _mean(task: Filter, t: float, h: float, latest: float, tangents: Floats, space: Space) -> None:
    """An exponential Rosenbrock step of order 4 to NEXT_MEAN. THIRD has its error at order 3."""
    (_, n, width), other, error = space, place(space, OTHER), place(space, THIRD)
    copy(place(space, RATE), jacobian(space, FIELD), n * n * width)
    count = shrink(space, h / 2, task.scales)
    set_phis(space)
    for _ in range(count):
        double_phis(space)
    _stage(task, min(t + h / 2, latest), h / 2, tangents, MIDWAY, space)
    double_phis(space)
    _stage(task, min(t + h, latest), h, tangents, ARRIVED, space)
    combine(other, 16.0, place(space, MIDWAY), -2.0, place(space, ARRIVED), n * width)
    _add_phi(place(space, NEXT_MEAN), h, 3, other, space)
    combine(other, -48.0, place(space, MIDWAY), 12.0, place(space, ARRIVED), n * width)
    clear(error, n * width)
    _add_phi(error, h, 4, other, space)
    axpy(place(space, NEXT_MEAN), 1.0, error, n * width)


@inlined
def _size(task: Filter, i: int, limits: Limits, space: Space) -> float:
    if task.agenda.relative[i]:
        return 1.0
    own = max(abs(place(space, MEAN)[i * space.width]), abs(place(space, NEXT_MEAN)[i * space.width]))
    return float(own + limits[1] * task.scales[1, i] + limits[2] * task.scales[0, i])


@outlined
def carry(task: Filter, carried: Pointer, growth: Pointer, space: Space) -> None:
    """For the smoother, the product of the transitions since the last node."""
    if len(task.trail.mean):
        times(place(space, SPARE), growth, carried, space.n, space.n, space.n, space.width)
        axpy(carried, 1.0, place(space, SPARE), space.n * space.n * space.width)


@inlined
def _covariance(task: Filter, h: float, limits: Limits, space: Space) -> float:
    """A commutator-free Magnus step of order 4 to NEXT_COVARIANCE, and its distance from one of order 2."""
    (_, n, width), new, rate = space, place(space, NEXT_COVARIANCE), place(space, RATE)
    first, middle, last = jacobian(space, FIELD), jacobian(space, MIDWAY), jacobian(space, ARRIVED)
    size, constant, carried = n * n * width, True, place(space, layout.NEXT_CARRIED)
    for k in range(size):
        constant = constant and first[k] == middle[k] == last[k]
    copy(new, place(space, COVARIANCE), size)
    copy(carried, place(space, layout.CARRIED), size)
    for half in range(1 if constant else 2):
        combine(rate, 1 / 2, last if half else first, -1 / 6, first if half else last, size)
        combine(rate, 0.0 if constant else 1.0, rate, 1.0 if constant else 2 / 3, middle, size)
        flow(new, h if constant else h / 2, space, task.scales)
        carry(task, carried, place(space, layout.GROWTH), space)
    if constant:
        return 0.0
    plain, worst = Space(pointer(task.plain), n, LANES), 0.0
    for k in range(n * n):
        place(plain, RATE)[k * LANES] = middle[k * width]
        place(plain, COVARIANCE)[k * LANES] = place(space, COVARIANCE)[k * width]
    flow(place(plain, COVARIANCE), h, plain, task.scales)
    for i in range(len(task.agenda.start)):
        own = math.sqrt(abs(new[i * (n + 1) * width])) + RESOLVED * _size(task, i, limits, space)
        task.scales[2, i] = own
        for j in range(i + 1):
            miss = abs(new[(i * n + j) * width] - place(plain, COVARIANCE)[(i * n + j) * LANES])
            worst = _worse(worst, miss / own / task.scales[2, j])
    return float(worst / limits[0] ** COVARIANCE_POWER)


@inlined
def _worse(a: float, b: float) -> float:
    return math.inf if math.isnan(b) else max(a, b)


@inlined
def _is_followed(task: Filter, start: float, end: float, space: Space) -> bool:
    """Whether one step can follow the field's terms in t."""
    times, d = task.agenda.times, len(task.agenda.start)
    if not len(task.pace.tape.outputs) or end - start < 1e-9 * (times[-1] - times[0]):
        return True
    for i in range(d):
        value = place(space, MEAN)[i * space.width]
        task.pace.registers[1 + i] = math.exp(value) if task.agenda.relative[i] else value
    task.pace.registers[0], task.pace.registers[1 + d + len(task.field.parameters)] = end, start
    perform(task.pace)
    return not output(task.pace, 0) > 1


@inlined
def _error(
    task: Filter, t: float, h: float, latest: float, tangents: Floats, limits: Limits, space: Space
) -> float:
    """Try a step, and give its error as a share of what is allowed."""
    if not _is_followed(task, t, min(t + h, latest), space):
        return 2.0
    _mean(task, t, h, latest, tangents, space)
    worst = 0.0
    for i in range(len(task.agenda.start)):
        spread = math.sqrt(abs(place(space, COVARIANCE)[i * (space.n + 1) * space.width]))
        allowed = limits[0] * (_size(task, i, limits, space) + spread)
        worst = _worse(worst, abs(place(space, THIRD)[i * space.width]) / allowed)
    return worst if worst > 1 else _worse(worst, _covariance(task, h, limits, space))


@inlined
def advance(
    task: Filter, node: int, wanted: float, tangents: Floats, limits: Limits, counts: Indices, space: Space
) -> tuple[int, float]:
    """To a node, with a first step of at most `wanted`. It gives the outcome, and the next such step.

    Each step is the gap over a power of 2, so small changes of the parameters mostly leave the steps alone.
    """
    (_, n, width), agenda = space, task.agenda
    start, gap = agenda.times[node - 1], agenda.times[node] - agenda.times[node - 1]
    earliest, latest = start + agenda.nudges[node - 1], agenda.times[node] - agenda.nudges[node]
    done, share, moved = 0.0, 1.0, True
    while share * gap > wanted and share > 2.0**-20:
        share *= 0.5
    while done < 1:
        t = min(max(start + done * gap, earliest), latest)
        if moved:
            field_at(task, t, place(space, MEAN), tangents, FIELD, space)
        counts[0] += 1
        if counts[0] > limits[3]:
            return TOO_LONG, wanted
        error = _error(task, t, share * gap, latest, tangents, limits, space)
        moved = error <= 1
        if not moved:
            share *= 0.5 if error < 1 / EASY else 0.25
            if share < SHORTEST:
                return STUCK, wanted
            continue
        copy(place(space, MEAN), place(space, NEXT_MEAN), n * width)
        copy(place(space, COVARIANCE), place(space, NEXT_COVARIANCE), n * n * width)
        copy(place(space, layout.CARRIED), place(space, layout.NEXT_CARRIED), n * n * width)
        for i in range(n):
            task.scales[1, i] = max(task.scales[1, i], abs(place(space, MEAN)[i * width]))
        done += share
        wanted = math.inf if error < EASY**3 else share * gap * (2.7 if error < EASY else 1.3)
        if error < EASY and math.floor(done / (2 * share)) * 2 * share == done:
            share *= 2
    return DONE, wanted
