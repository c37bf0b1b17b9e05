"""Changes of mode and resets, with the derivatives of their time.

If the time τ moves with the variables, a dual becomes R(y + f⁻ dτ) − f⁺ dτ, where R is the reset and f⁻
and f⁺ are the slopes before and after. From g(τ, y(τ)) = 0 follows dτ = −dg / ġ.
"""

import math

from fenrir_torch.compiled.dense.linalg import axpy, clear, copy
from fenrir_torch.compiled.jit import inlined, outlined
from fenrir_torch.compiled.limit import algebra, nordsieck
from fenrir_torch.compiled.limit.layout import Arguments
from fenrir_torch.compiled.pointers import Pointer, at, pointer
from fenrir_torch.compiled.routines import output, perform
from fenrir_torch.support.arrays import Floats

_CROWDED = 1e-9  # of the whole time: a mode that changes three times within this chatters


@inlined
def _first_mode(task: Arguments) -> int:
    return 1 + task.scratch.history.shape[1] + len(task.field.parameters)


@outlined
def changed(task: Arguments, t: float, y: Pointer) -> int:
    """The first mode that should be another, or −1."""
    watch, (_, d, width), first = task.modes.watch, task.scratch.history.shape, _first_mode(task)
    watch.registers[0] = t
    for i in range(d):
        watch.registers[1 + i] = y[i * width]
    perform(watch)
    for j in range(len(task.modes.stateful)):
        if abs(output(watch, j) - watch.registers[first + j]) > 0:
            return j
    return -1


@outlined
def settle(task: Arguments, t: float, y: Pointer, firing: bool) -> bool:
    """Put the modes right. With `firing`, note the conditions that turn true; False if a mode chatters."""
    modes, first, times = task.modes, _first_mode(task), task.schedule.times
    for _ in range(len(modes.stateful) + 1):  # each depends only on earlier ones
        j = changed(task, t, y)
        if j < 0:
            break
        value = output(modes.watch, j)
        modes.watch.registers[first + j] = modes.change.routine.registers[first + j] = value
        task.field.routine.registers[first + j] = value
        if firing:
            if modes.stateful[j] and t - modes.changed[j, 1] <= _CROWDED * (times[-1] - times[0]):
                return False
            modes.changed[j, 1], modes.changed[j, 0] = modes.changed[j, 0], t
    for k in range(modes.truths.shape[1]):
        holds = 1.0 if output(modes.watch, len(modes.stateful) + k) > 0 else 0.0
        modes.truths[1, k] = max(modes.truths[1, k], holds - modes.truths[0, k]) if firing else 0.0
        modes.truths[0, k] = holds
    return True


@outlined
def locate(
    task: Arguments, end: float, h: float, earliest: float, latest: float, found: Pointer
) -> tuple[float, float]:
    """Where a mode first changes in the step that ends at `end`: in steps from there, and as a time.

    That time and the state in `found` are the very ones that showed the change. Computed again, they
    could round to the other side, and the sweep would never get past it.
    """
    z, y = pointer(task.scratch.history), pointer(task.scratch.duals)
    _, d, width = task.scratch.history.shape
    low, high, time = -1.0, 0.0, min(end, latest)
    copy(found, z, d * width)
    for _ in range(52):
        middle = (low + high) / 2
        nordsieck.interpolate(z, middle, y, d * width)
        t = min(max(end + middle * h, earliest), latest)
        if changed(task, t, y) < 0:
            low = middle
        else:
            high, time = middle, t
            copy(found, y, d * width)
    return high, time


@outlined
def _along(task: Arguments, t: float, y: Pointer, sign: float, tangents: Floats) -> None:
    """y ← y + sign · f · dτ, leaving f."""
    _, d, width = task.scratch.history.shape
    slope = at(pointer(task.modes.duals), task.modes.change.size * width)
    algebra.linearise(task.field, t, y, d, width, tangents, slope, width)
    for i in range(d):
        axpy(at(y, i * width), sign * slope[i * width], at(slope, d * width), width)


@outlined
def happen(task: Arguments, t: float, y: Pointer, mode: int, tangents: Floats) -> int:
    """Change modes and reset `y`. The time moves with that of `mode`, unless that is −1.

    It gives the number of resets, or −1 if they chatter.
    """
    modes, (_, d, width), count = task.modes, task.scratch.history.shape, len(task.modes.stateful)
    change, values = modes.change, pointer(modes.duals)
    slope, shift = at(values, change.size * width), at(values, (change.size + d) * width)
    timed = change.size + len(change.by_state) + len(change.by_parameter)
    clear(shift, width)
    if mode >= 0:
        _along(task, t, y, 0.0, tangents)
        algebra.linearise(change, t, y, d, width, tangents, values, width)
        rate = 0.0
        for k in range(len(change.by_state)):
            if change.by_state[k, 0] == mode:
                rate += output(change.routine, change.size + k) * slope[change.by_state[k, 1] * width]
        for k in range(len(modes.by_time)):
            if modes.by_time[k] == mode:
                rate += output(change.routine, timed + k)
        if abs(rate) > 0 and abs(rate) < math.inf:
            axpy(shift, -1 / rate, at(values, mode * width), width)
            shift[0] = 0.0
        _along(task, t, y, 1.0, tangents)
    resets = 0
    while True:
        if not settle(task, t, y, True):
            return -1
        event = 0
        while event < modes.truths.shape[1] and modes.truths[1, event] == 0:
            event += 1
        if event == modes.truths.shape[1]:
            break
        modes.truths[1, event], resets = 0.0, resets + 1
        algebra.linearise(change, t, y, d, width, tangents, values, width)
        for k in range(len(modes.by_time)):
            axpy(at(values, modes.by_time[k] * width), output(change.routine, timed + k), shift, width)
        copy(y, at(values, (count + event * d) * width), d * width)
    if mode >= 0:
        _along(task, t, y, -1.0, tangents)
    return resets
