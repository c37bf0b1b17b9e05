"""The sweep itself: from restart to restart, with the residuals at the nodes on the way."""

import math

from fenrir_torch.compiled.dense.linalg import axpy, clear, combine, copy, scale
from fenrir_torch.compiled.jit import inlined, kernel, outlined
from fenrir_torch.compiled.limit import algebra, events, nordsieck
from fenrir_torch.compiled.limit.layout import (
    CHATTERS,
    DONE,
    ORDERS,
    RESTLESS,
    STUCK,
    TOO_LONG,
    Arguments,
)
from fenrir_torch.compiled.limit.nordsieck import Norm, measure
from fenrir_torch.compiled.pointers import Pointer, at, pointer, require
from fenrir_torch.compiled.routines import output, perform
from fenrir_torch.support.arrays import Floats, Indices

_LARGEST = 1e100
_SMALLEST = 1e-130  # of a state that counts at all; its square with any tolerance is still a number
_LEAST_STEPS = 50  # over the whole time
_SHORTEST = 1e-10  # of the whole time, for following a term; a denominator may be 0 at a point
_AFTER_EVENT = 1e-12  # of the whole time: so short a first step sees a state turn back at once
_FOR_RESTART = 50  # steps that do not count towards the most
_ROUNDS = 50  # towards a steady state, each four times as long as the one before
_TIMID = 12  # steps at the low orders of a start, which the path leaves out


@outlined
def _observe(task: Arguments, node: int, y: Pointer, flat: Floats, tangents: Floats, table: Floats) -> None:
    """Write the rows of `Squares` for one node."""
    plan, (_, d, width), wide = task.schedule, task.scratch.history.shape, tangents.shape[1]
    seen, stride, p, count = y, width, plan.rows.shape[1], table.shape[1] // 2
    if task.observable.size:
        seen, stride = pointer(task.scratch.seen), wide
        algebra.linearise(
            task.observable, plan.times[node] + plan.nudges[node], y, d, width, tangents, seen, wide
        )
    e, duals = at(pointer(task.scratch.seen), p * wide), pointer(tangents)
    for m in range(plan.first[node], plan.first[node + 1]):
        copy(e, at(duals, plan.slots[plan.values[m]] * wide), wide)
        e[0] = flat[plan.values[m]]
        for k in range(p):
            weight, slot = flat[plan.rows[m, k]], plan.slots[plan.rows[m, k]]
            if weight != 0:  # an observable that is not read may be NaN
                axpy(e, -weight, at(seen, k * stride), stride)
            if slot:
                axpy(e, -seen[k * stride], at(duals, slot * wide), wide)
        variance, spread = flat[plan.variances[m]], at(duals, plan.slots[plan.variances[m]] * wide)
        table[m, 0], table[m, count] = e[0], variance
        for c in range(len(plan.columns)):
            table[m, 1 + plan.columns[c]] += e[1 + c]
            table[m, count + 1 + plan.columns[c]] += spread[1 + c]


@outlined
def _followed(task: Arguments, y: Pointer, t: float, h: float, latest: float) -> float:
    """The step from t, halved until it can follow the field's terms in t."""
    (_, d, width), registers, times = (
        task.scratch.history.shape,
        pointer(task.pace.registers),
        task.schedule.times,
    )
    for i in range(d):
        registers[1 + i] = y[i * width]
    registers[1 + d + len(task.field.parameters)] = t
    while h > _SHORTEST * (times[-1] - times[0]):
        registers[0] = min(t + h, latest)
        perform(task.pace)
        if not output(task.pace, 0) > 1:
            break
        h *= 0.5
    return h


@inlined
def _growth(square: float, q: int, safety: float) -> float:
    """By how much a step of order q could grow, given the square of its error."""
    return 1 / (safety * square ** (0.5 / (q + 1)) + 1e-6)


@inlined
def _choose(
    z: Pointer, q: int, error: float, correction: Pointer, before: Pointer, norm: Norm
) -> tuple[float, int]:
    """The ratio to the next step, and its order. It uses up the correction `before`."""
    n, l0 = norm.d * norm.width, nordsieck.gains(q)[0]
    ratio, order = _growth(error, q, 1.2), q
    if q > 1:
        lower = _growth(measure(norm, at(z, q * n)) * nordsieck.factorial(q - 1) ** 2, q - 1, 1.3)
        if lower > ratio:
            ratio, order = lower, q - 1
    if q < ORDERS:
        combine(before, 1.0, correction, -1.0, before, n)
        higher = _growth(measure(norm, before) * (l0 / (q + 2)) ** 2, q + 1, 1.4)
        if higher > ratio:
            ratio, order = higher, q + 1
    if ratio > 0.95 and ratio < 1.1 and order <= q:
        return 1.0, q
    return min(ratio, 10.0), order


@inlined
def _integrate(
    task: Arguments,
    norm: Norm,
    node: int,
    last: int,
    ends: tuple[float, float],
    flat: Floats,
    tangents: Floats,
    control: tuple[float, float, int],
    counts: Indices,
    table: Floats,
) -> int:
    """From a restart to the node `last`, with the observations strictly between them; or on past that."""
    plan, scratch, d, width, n = task.schedule, task.scratch, norm.d, norm.width, norm.d * norm.width
    (tolerance, floor, most), z, y = control, pointer(scratch.history), pointer(scratch.duals)
    correction, before, lu = at(y, n), at(y, 2 * n), pointer(scratch.factors)
    start, span, whole = ends[0], ends[1] - ends[0], plan.times[-1] - plan.times[0]
    earliest, latest = start + plan.nudges[node], ends[1] - plan.nudges[last]
    longest, first = (whole / _LEAST_STEPS, 1e-3 * whole) if node < last else (span / 4, 1e-3 * span)
    now, h, q, wait, failures, timid = 0.0, 0.0, 1, 2, 3, 0
    while now < span:
        if failures >= 3:  # the history is of no use, or there is none
            algebra.linearise(
                task.field, min(max(start + now, earliest), latest), z, d, width, tangents, at(z, n), width
            )
            nordsieck.weigh(norm, z, tolerance, floor)
            h = h / 10 if h else min(first, 1 / math.sqrt(tolerance * measure(norm, at(z, n))))
            nordsieck.rescale(z, h, 1, n)
            q, wait, failures = 1, 2, 0
        limit = (
            min(longest, 1.25 * (plan.times[node + 1] - plan.times[max(node - 1, 0)]))
            if plan.timed and node < last
            else longest
        )
        if len(task.pace.tape.outputs):
            limit = _followed(
                task, z, min(max(start + now, earliest), latest), min(h, limit, span - now), latest
            )
        ending = min(h, limit) * 1.001 >= span - now
        if ending or h > 1.001 * limit:
            nordsieck.rescale(z, (span - now if ending else limit) / h, q, n)
            h = span - now if ending else limit
        counts[0] += 1
        if counts[0] > most + _FOR_RESTART * len(plan.restarts):
            return TOO_LONG
        if not now + h > now:
            return STUCK
        nordsieck.interpolate(z, 1.0, y, n)
        algebra.linearise(
            task.field,
            min(max(start + (now + h), earliest), latest),
            y,
            d,
            width,
            tangents,
            correction,
            width,
        )
        l0, error = nordsieck.gains(q)[0], math.inf
        if algebra.factorise(task.field, task.pattern, h * l0, lu, at(norm.largest, 4 * d)):
            nordsieck.defect(z, h, correction, n)
            algebra.solve(task.pattern, lu, correction, width)
            error = measure(norm, correction) * (l0 / (q + 1)) ** 2
        if not error <= 1:
            failures += 1
            ratio = min(max(_growth(error, q, 1.2), 0.01 if q == 1 else 0.1), 0.9 if failures == 1 else 0.2)
            nordsieck.rescale(z, ratio, q, n)
            h, wait = h * ratio, q + 1
            continue
        nordsieck.advance(z, q, y, correction, n)
        nordsieck.weigh(norm, z, tolerance, floor)
        now, wait, failures, timid = span if ending else now + h, wait - 1, 0, timid + 1
        if (q >= 3 or timid > _TIMID or ending) and counts[1] < len(scratch.path):
            scratch.path[counts[1]] = start + now
            counts[1] += 1
        for i in range(d):
            if not norm.largest[i] < _LARGEST:
                return STUCK
        reached, back, time = now, 1.0, start + now
        if len(task.modes.stateful) and events.changed(task, min(time, latest), z) >= 0:
            back, time = events.locate(task, time, h, earliest, latest, correction)
            reached = now + back * h - 1e-12 * whole - 1e-15 * abs(start)  # a value at its time is after it
        while node + 1 < last and plan.times[node + 1] - start <= reached:
            node += 1
            if plan.first[node] < plan.first[node + 1]:
                nordsieck.interpolate(z, (plan.times[node] - start - now) / h, y, n)
                _observe(task, node, y, flat, tangents, table)
        if back <= 0:
            copy(z, correction, n)
            mode = events.changed(task, time, z)
            resets = events.happen(task, time, z, mode, tangents)
            stateful = mode >= 0 and task.modes.stateful[mode] != 0
            counts[2] += stateful
            if resets < 0:
                return CHATTERS
            now, h, failures, timid = now + back * h, 0.0, 3, 0
            first = _AFTER_EVENT * (whole + now) if stateful else 1e-3 * whole
        elif wait == 1:
            copy(before, correction, n)
        elif wait <= 0 and not ending:
            ratio, order = _choose(z, q, error, correction, before, norm)
            if order > q:
                scale(at(z, order * n), l0 / nordsieck.factorial(order), correction, n)
            if ratio != 1 or order != q:
                nordsieck.rescale(z, ratio, order, n)
            h, q, wait = h * ratio, order, 3 if ratio == 1 else order + 1
    while node + 1 < last:  # these are at the time of a last event
        node += 1
        _observe(task, node, z, flat, tangents, table)
    return DONE


@outlined
def _at_restart(
    task: Arguments, t: float, z: Pointer, timed: bool, tangents: Floats, counts: Indices
) -> bool:
    """Whatever a restart sets off. If `timed`, that may be an estimated time which happens to lie there."""
    mode = events.changed(task, t, z) if len(task.modes.stateful) else -1
    if mode < 0:
        return True
    counts[2] += task.modes.stateful[mode]
    return events.happen(task, t, z, mode if timed and not task.modes.stateful[mode] else -1, tangents) >= 0


@kernel
def sweep(
    task: Arguments,
    flat: Floats,
    tangents: Floats,
    control: tuple[float, float, int],
    seed: float,
    counts: Indices,
    table: Floats,
) -> int:
    """How it ended. `counts` are then of the steps, the entries of the path, and the states' events.

    `control` is the relative tolerance, the share of a state's largest size below which that is absolute,
    and the most steps. `seed` is the same share of its given size, for a state that starts at 0.
    """
    plan, scratch = task.schedule, task.scratch
    (_, d, width), wide, scales = scratch.history.shape, tangents.shape[1], pointer(scratch.scales)
    require(len(flat) == len(plan.slots) and wide == scratch.seen.shape[1] and len(counts) == 3)
    require(len(table) == len(plan.values))
    for function in (task.field, task.observable):
        for k in range(len(function.parameters)):
            function.routine.registers[1 + d + k] = flat[function.parameters[k]]
    for k in range(len(task.field.parameters) if len(task.pace.tape.outputs) else 0):
        task.pace.registers[1 + d + k] = flat[task.field.parameters[k]]
    norm = Norm(scales, at(scales, d), at(scales, 2 * d), at(scales, 3 * d), pointer(scratch.reach), d, width)
    z, jump = pointer(scratch.history), 0
    clear(z, (ORDERS + 1) * d * width)
    counts[0] = counts[1] = counts[2] = 0
    modes, earlier = task.modes, at(pointer(scratch.duals), 3 * d * width)
    for j in range(len(modes.stateful)):
        modes.changed[j, 0] = modes.changed[j, 1] = -math.inf
        for routine in (modes.watch, modes.change.routine, task.field.routine):
            routine.registers[1 + d + len(task.field.parameters) + j] = 0.0
    for k in range(len(task.field.parameters) if len(modes.stateful) else 0):
        value = flat[task.field.parameters[k]]
        modes.watch.registers[1 + d + k] = modes.change.routine.registers[1 + d + k] = value
    for restart in range(len(plan.restarts)):
        node, final = plan.restarts[restart], restart + 1 == len(plan.restarts)
        time = plan.times[node]
        nudge = max(plan.nudges[node], 4e-15 * (abs(time) + plan.times[-1] - plan.times[0]))
        if restart and not _at_restart(task, time + nudge, z, True, tangents, counts):
            return CHATTERS
        while jump < len(plan.jumps) and plan.jumps[jump, 0] == restart:
            for i in range(d):
                place = plan.jumps[jump, 1 + i]
                axpy(at(z, i * width), 1.0, at(pointer(tangents), plan.slots[place] * wide), width)
                z[i * width] += flat[place]
            jump += 1
        for i in range(d if restart == 0 else 0):
            norm.largest[i] = abs(z[i * width])
            norm.least[i] = max(seed * scratch.sizes[i] if norm.largest[i] < _SMALLEST else 0.0, _SMALLEST)
        if restart == 0 and len(modes.stateful):
            events.settle(task, time - nudge, z, False)
        if not _at_restart(task, time + nudge, z, restart == 0, tangents, counts):
            return CHATTERS
        last = len(plan.times) - 1 if final else plan.restarts[restart + 1]
        _observe(task, node, z, flat, tangents, table)
        ends, moved = (time, plan.times[last]), 0.0
        for attempt in range(_ROUNDS + 1 if node < last else 0):
            outcome = _integrate(
                task, norm, last if attempt else node, last, ends, flat, tangents, control, counts, table
            )
            if outcome != DONE:
                return RESTLESS if attempt and outcome != CHATTERS else outcome
            if final and plan.endless:
                combine(earlier, 1.0, z, -1.0, earlier, d * width)
                before, moved = moved, measure(norm, earlier) if attempt else 0.0
                # A slow start is small too, but grows from round to round.
                if attempt < 2 or not (moved <= 1 and moved <= max(before, (1e-15 / control[0]) ** 2)):
                    if attempt == _ROUNDS:
                        return RESTLESS
                    copy(earlier, z, d * width)
                    ends = ends[1], ends[1] + 3 * (ends[1] - plan.times[0])
                    continue
            if final:
                _observe(task, last, z, flat, tangents, table)
            break
    return DONE
