"""The places where a field changes formula, as modes that the limit sweep holds fixed within a step."""

from collections.abc import Collection, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fenrir_torch.compiled.tracing.graph import Function, Node, Op, ancestors, rebuilt, trunc
from fenrir_torch.compiled.tracing.program import graphs
from fenrir_torch.compiled.tracing.tape import Tape, assemble, run_along
from fenrir_torch.support.arrays import Floats

_DISCRETE = (Op.LT, Op.LE, Op.FLOOR, Op.ROUND, Op.PIECE)
_SEGMENTS, _TRIES, _MOST = 256, 6, 100
_JUMP = 1e-5  # of the slopes at a segment's ends


class Hybrid(NamedTuple):
    """Three functions whose last parameters are the modes."""

    field: Function
    watch: Function  # what the modes should be, and the events' conditions
    change: Function  # the continuous quantity behind each mode, and the events' new states
    stateful: tuple[bool, ...]  # for each mode


def _without_remainders(outputs: Sequence[Node]) -> list[Node]:
    return rebuilt(outputs, lambda z, x: x[0] - x[1] * trunc(x[0] / x[1]) if z.op is Op.FMOD else None)


def _after(nodes: Sequence[Node], sources: Collection[Node]) -> set[Node]:
    found = set(sources)
    for z in nodes:
        if not found.isdisjoint(z.operands):
            found.add(z)
    return found


def _values(tape: Tape, points: Floats) -> Floats:
    out = np.empty((len(points), len(tape.outputs)))
    run_along(tape, tape.registers.copy(), np.ascontiguousarray(points), out)
    return out


@lru_cache(maxsize=256)
@np.errstate(all="ignore")
def state_jumps(function: Function) -> frozenset[Node]:
    """The conditions on the state at which the slopes jump, and do not just bend as at abs or max.

    Whether two formulas meet cannot be read off them, so it is tried at random points and parameters.
    """
    with graphs:
        slopes = _without_remainders(function.outputs[: len(function.y)])
        stateful = _after(nodes := ancestors(slopes), function.y)
        # Those that only choose between their own two sides are a maximum or minimum.
        users = [(x, z) for z in nodes for x in z.operands if x.op in _DISCRETE and x in stateful]
        suspects = list(
            {x: None for x, z in users if z.op is not Op.WHERE or {*z.operands[1:]} != {*x.operands}}
        )
        if not suspects:
            return frozenset()
        tried = suspects[:: 1 + len(suspects) // _MOST]
        watch, field = (assemble(function._replace(outputs=tuple(x))) for x in (tried, slopes))
    random, free = np.random.default_rng(0), 1 + len(function.y)
    ends = np.exp(random.normal(size=(2, _SEGMENTS, free + len(function.parameters))))
    ends[1, :, free:] = ends[0, :, free:]
    ends[..., :free] *= 10 ** (3 * random.normal(size=(_SEGMENTS, 1))) * random.choice(
        [-1, 1, 1], (2, _SEGMENTS, free)
    )
    differ = _values(watch, ends[0]) != _values(watch, ends[1])
    segments, which = np.nonzero(differ & (differ.cumsum(0) <= _TRIES))
    (low, high), rows = ends[:, segments], np.arange(len(which))
    first, scale = (
        _values(watch, low)[rows, which],
        np.abs(_values(field, low)) + np.abs(_values(field, high)),
    )
    for _ in range(52):
        same = (_values(watch, middle := (low + high) / 2)[rows, which] == first)[:, None]
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    jumped = (np.abs(_values(field, high) - _values(field, low)) > _JUMP * scale).any(1)
    if tried != suspects:
        return frozenset(suspects if jumped.any() else ())
    return frozenset(suspects[k] for k in which[jumped].tolist())


def hybrid(function: Function, moving: Collection[int]) -> Hybrid:
    """For a field with its events after the slopes. A switch in t counts if a `moving` parameter moves it."""
    d, graph = len(function.y), function.t.graph
    count, outputs = (len(function.outputs) - d) // (d + 1), _without_remainders(function.outputs)
    nodes, conditions = ancestors(outputs[: d + count]), outputs[d : d + count]
    stateful, moved = _after(nodes, function.y), _after(nodes, [function.parameters[k] for k in moving])
    wanted = state_jumps(function) | set(ancestors(conditions)) | (moved - stateful)
    roots = [z for z in nodes if z.op in _DISCRETE and z.varies and z in wanted]
    modes, natural = {z: graph.input(varies=False) for z in roots}, list[Node]()

    def rule(z: Node, operands: tuple[Node, ...]) -> Node | None:
        if z in modes:
            natural.append(graph.make(z.op, operands))
        return modes.get(z)

    frozen = rebuilt(outputs, rule) if roots else list(function.outputs)
    behind = [z.operands[0] - z.operands[1] if z.op in (Op.LT, Op.LE) else z.operands[0] for z in natural]
    base = function._replace(parameters=(*function.parameters, *modes.values()))
    parts = frozen[:d], [*natural, *frozen[d : d + count]], [*behind, *frozen[d + count :]]
    field, watch, change = (base._replace(outputs=tuple(part)) for part in parts)
    return Hybrid(field, watch, change, tuple(z in stateful for z in roots))
