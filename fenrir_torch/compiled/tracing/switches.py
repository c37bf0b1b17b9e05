"""Finding, in a field's graph, the times at which it switches from one formula to another."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch.nn.functional import pad

from fenrir_torch.compiled.tracing import calculus
from fenrir_torch.compiled.tracing.graph import COMPARISONS, Function, Node, Op, ancestors
from fenrir_torch.compiled.tracing.jumps import state_jumps
from fenrir_torch.compiled.tracing.playback import played
from fenrir_torch.compiled.tracing.program import Traced, graphs
from fenrir_torch.compiled.tracing.tape import Tape, assemble, loaded, run
from fenrir_torch.problem.moments import Moments
from fenrir_torch.support.arrays import Floats

_MANY = 32
_STEPPED = (Op.FLOOR, Op.ROUND, Op.FMOD)


class Findings(NamedTuple):
    times: Floats  # where a comparison that is linear in t changes
    moments: list[Moments]  # those that depend on a parameter that needs a gradient
    hidden: bool  # it also switches at times that are not found, as in t % 24 < 1
    thresholds: bool  # it changes formula by the state, with a kink or a jump
    jumps: bool  # it is known to jump there
    entangled: bool  # a slope depends on many states, so that the Jacobian is far from sparse


class _Survey(NamedTuple):
    lines: Tape | None  # value at t = 0 and slope of each comparison's two sides' difference
    parameters: list[list[int]]  # those that each line depends on
    hidden: bool
    thresholds: bool
    entangled: bool


@lru_cache(maxsize=256)
def _survey(function: Function) -> _Survey:
    nodes, stateful = ancestors(function.outputs), set(function.y)
    lines: list[Node] = []
    hidden = False
    for z in nodes:
        if not stateful.isdisjoint(z.operands):
            stateful.add(z)
        elif z.varies and z.op in COMPARISONS - {Op.EQ, Op.NE}:
            difference = z.operands[0] - z.operands[1]
            (slope,) = calculus.jacobian([difference], [function.t])
            hidden |= slope.varies
            if not slope.varies and slope.value != 0:
                lines += [difference, slope]
        elif z.varies and z.op in _STEPPED:
            hidden = True
    places, stride = {x: i for i, x in enumerate(function.parameters)}, 1 + len(function.outputs) // 4
    return _Survey(
        assemble(function._replace(outputs=tuple(lines))) if lines else None,
        [[places[x] for x in ancestors([line]) if x in places] for line in lines[::2]],
        hidden,
        any(z.op in (*COMPARISONS, *_STEPPED, Op.PIECE) for z in stateful),
        any(len(set(ancestors([z])) & set(function.y)) > _MANY for z in function.outputs[::stride]),
    )


def examine(traced: Traced) -> Findings:
    written = traced.translation.written or traced.translation
    batch = written.members
    with graphs:
        surveys = {function: _survey(function) for function in written.tapes}
    hidden = lines = thresholds = entangled = False
    for survey in surveys.values():
        hidden, lines = hidden or survey.hidden, lines or bool(survey.lines)
        thresholds, entangled = thresholds or survey.thresholds, entangled or survey.entangled
    jumps = thresholds and any(map(state_jumps, surveys))
    if not lines:
        return Findings(np.empty(0), [], hidden, thresholds, jumps, entangled)
    inputs = traced.numbers()
    trained = np.repeat([x.requires_grad for x in traced.inputs], [x.numel() for x in traced.inputs] or 0)
    parts, moments = [], []
    for member, (function, places) in enumerate(batch):
        if (survey := surveys[function]).lines is not None:
            registers = loaded(survey.lines, len(function.y), inputs[places])
            run(survey.lines, registers)
            value, slope = registers[survey.lines.outputs].reshape(-1, 2).T
            parts.append(-value[slope != 0] / slope[slope != 0])
            moved = [k for k, own in enumerate(survey.parameters) if slope[k] and trained[places[own]].any()]
            if moved:
                numbers = torch.cat([x.reshape(-1).double() for x in traced.inputs])[places.tolist()]
                both = played(survey.lines, pad(numbers, (1 + len(function.y), 0))).reshape(-1, 2)[moved]
                moments.append(Moments(-both[:, 0] / both[:, 1], member))
    times = np.concatenate(parts)
    return Findings(times[np.isfinite(times)], moments, hidden, thresholds, jumps, entangled)
