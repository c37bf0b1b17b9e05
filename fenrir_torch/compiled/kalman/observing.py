"""Conditioning on the data at one node. The observable is linearised at the mean before any of them."""

import math

from fenrir_torch.compiled.dense.linalg import axpy, clear, combine, copy
from fenrir_torch.compiled.jit import inlined
from fenrir_torch.compiled.kalman import layout
from fenrir_torch.compiled.kalman.duals import add_multiple, chain, number, times
from fenrir_torch.compiled.kalman.layout import COVARIANCE, MEAN, SCALARS, SPARE, Filter, Space, place
from fenrir_torch.compiled.pointers import Pointer, at, pointer
from fenrir_torch.support.arrays import Floats

_ROOT_2, _ROOT_2PI = math.sqrt(2), math.sqrt(2 * math.pi)
_FAR = -30.0  # deviations, beyond which a tail's series is used


@inlined
def reading(task: Filter, index: int, space: Space) -> Pointer:
    """One of the observable's values, and then its gradient."""
    return at(pointer(task.seen), index * (1 + space.n) * space.width)


@inlined
def _predict(task: Filter, m: int, flat: Floats, tangents: Floats, h: Pointer, space: Space) -> None:
    """The model's value, and then its gradient c. NEXT_MEAN has the mean that it was linearised at."""
    (_, n, width), agenda, spare = space, task.agenda, place(space, SPARE)
    clear(h, (1 + n) * width)
    for k in range(agenda.rows.shape[1]):
        if flat[agenda.rows[m, k]] != 0 or agenda.slots[agenda.rows[m, k]]:  # one that is not read may be NaN
            number(spare, agenda.rows[m, k], flat, agenda.slots, tangents)
            add_multiple(h, spare, reading(task, k, space), 1 + n, width)
    moved = place(space, layout.THIRD)
    combine(moved, 1.0, place(space, MEAN), -1.0, place(space, layout.NEXT_MEAN), n * width)
    times(spare, at(h, width), moved, 1, n, 1, width)
    axpy(h, 1.0, spare, width)
    memory = agenda.kinds[m, layout.MEMORY]
    if memory:
        axpy(h, -1.0, at(place(space, MEAN), memory * width), width)
        h[(1 + memory) * width] = -1.0
    if agenda.kinds[m, layout.LOGARITHM]:
        for k in range(1, 1 + n):
            own = at(h, k * width)
            chain(own, own[0] / h[0], 1 / h[0], own, -own[0] / h[0] / h[0], h, width)
        chain(h, math.log(h[0]), 1 / h[0], h, 0.0, h, width)


@inlined
def _add_noise(task: Filter, m: int, h: Pointer, s: Pointer, space: Space) -> None:
    """To the variance s of h, add the noise's mean variance: a + b h², or for counts h + h²/a."""
    (_, _, width), kinds, square = space, task.agenda.kinds, place(space, SPARE)
    a = reading(task, kinds[m, layout.SPREAD], space)
    b = reading(task, kinds[m, layout.SPREAD] + task.agenda.rows.shape[1], space)
    chain(square, h[0] * h[0] + s[0], 2 * h[0], h, 1.0, s, width)
    if not kinds[m, layout.COUNT]:
        axpy(s, 1.0, a, width)
        add_multiple(s, b, square, 1, width)
        return
    if a[0] > 0:
        chain(square, square[0] / a[0], 1 / a[0], square, -square[0] / a[0] / a[0], a, width)
        axpy(s, 1.0, square, width)
    axpy(s, math.copysign(1.0, h[0]), h, width)
    s[0] += 1e-100


@inlined
def _weigh(e: Pointer, s: Pointer, side: int, alpha: Pointer, beta: Pointer, width: int) -> None:
    """The slope and the curvature by h of the log density; beyond a limit, of the tail's probability."""
    if not side:
        chain(alpha, e[0] / s[0], 1 / s[0], e, -e[0] / s[0] / s[0], s, width)
        chain(beta, 1 / s[0], 0.0, e, -1 / s[0] / s[0], s, width)
        return
    root = math.sqrt(s[0])
    z = -side * e[0] / root
    if z > _FAR:
        ratio = math.exp(-z * z / 2) / _ROOT_2PI / (math.erfc(-z / _ROOT_2) / 2)
    else:
        ratio = -z - 1 / z + 2 / z**3 - 10 / z**5
    bend = ratio * (ratio + z)
    twist = ratio - bend * (2 * ratio + z)
    by_s = side * (bend * z - ratio) / (2 * s[0] * root)
    chain(alpha, side * ratio / root, bend / s[0], e, by_s, s, width)
    by_s = -(twist * z / 2 + bend) / s[0] / s[0]
    chain(beta, bend / s[0], -side * twist / s[0] / root, e, by_s, s, width)


@inlined
def _note(task: Filter, node: int, c: Pointer, alpha: float, beta: float, space: Space) -> None:
    """Add to what the node's data say about the state as it was before all of them."""
    (_, n, width), trail, scales = space, task.trail, task.scales
    for i in range(n):
        scales[2, i] = 0.0
        for j in range(n):
            scales[2, i] += trail.covariance[node, i, j] * c[j * width]
    for i in range(n):
        scales[3, i] = c[i * width]
        for j in range(n):
            scales[3, i] -= trail.information[node, i, j] * scales[2, j]
    for i in range(n):
        trail.score[node, i] += alpha * scales[3, i]
        for j in range(n):
            trail.information[node, i, j] += beta * scales[3, i] * scales[3, j]


@inlined
def observe(
    task: Filter, node: int, m: int, flat: Floats, tangents: Floats, out: Pointer, space: Space
) -> None:
    """One value. Its prediction error and that one's variance go to `out`."""
    (_, n, width), agenda, spare = space, task.agenda, place(space, SPARE)
    h, cross, alpha, beta = (
        place(space, SCALARS),
        place(space, SCALARS + 1),
        place(space, SCALARS + 2),
        place(space, SCALARS + 3),
    )
    e, s, c = out, at(out, width), at(h, width)
    _predict(task, m, flat, tangents, h, space)
    number(e, agenda.values[m], flat, agenda.slots, tangents)
    axpy(e, -1.0, h, width)
    times(cross, place(space, COVARIANCE), c, n, n, 1, width)
    times(s, c, cross, 1, n, 1, width)
    s[0] = max(s[0], 0.0)
    if agenda.kinds[m, layout.SPREAD]:
        _add_noise(task, m, h, s, space)
    number(spare, agenda.variances[m], flat, agenda.slots, tangents)
    axpy(s, 1.0, spare, width)
    _weigh(e, s, agenda.kinds[m, layout.SIDE], alpha, beta, width)
    if len(task.trail.mean):
        _note(task, node, c, alpha[0], beta[0], space)
    add_multiple(place(space, MEAN), alpha, cross, n, width)
    copy(h, cross, n * width)
    times(cross, h, beta, n, 1, 1, width)
    times(spare, cross, h, n, 1, n, width)
    axpy(place(space, COVARIANCE), -1.0, spare, n * n * width)
