"""Finding, in a field's graph, the times at which it switches from one formula to another."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fenrir_torch.compiled.tracing import calculus
from fenrir_torch.compiled.tracing.graph import COMPARISONS, Function, Node, Op, ancestors
from fenrir_torch.compiled.tracing.program import Traced, graphs
from fenrir_torch.compiled.tracing.tape import Tape, assemble, loaded, run
from fenrir_torch.support.arrays import Floats

_MANY = 32
_STEPPED = (Op.FLOOR, Op.ROUND, Op.FMOD)


class Findings(NamedTuple):
    times: Floats  # where a comparison that is linear in t changes
    estimated: bool  # some of them depend on a parameter that needs a gradient
    hidden: bool  # it also switches at times that are not found, as in t % 24 < 1
    thresholds: bool  # it changes formula by the state, with a kink or a jump
    entangled: bool  # a slope depends on many states, so that the Jacobian is far from sparse


class _Survey(NamedTuple):
    lines: Tape | None  # value at t = 0 and slope of each comparison's two sides' difference
    parameters: list[int]  # those that the lines depend on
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
    used, stride = set(ancestors(lines)), 1 + len(function.outputs) // 4
    return _Survey(
        assemble(function._replace(outputs=tuple(lines))) if lines else None,
        [i for i, parameter in enumerate(function.parameters) if parameter in used],
        hidden,
        any(z.op in COMPARISONS or z.op in _STEPPED for z in stateful),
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
    if not lines:
        return Findings(np.empty(0), False, hidden, thresholds, entangled)
    inputs = traced.numbers()
    trained = np.repeat([x.requires_grad for x in traced.inputs], [x.numel() for x in traced.inputs] or 0)
    parts, estimated = [], False
    for function, places in batch:
        survey = surveys[function]
        if survey.lines is not None:
            registers = loaded(survey.lines, len(function.y), inputs[places])
            run(survey.lines, registers)
            value, slope = registers[survey.lines.outputs].reshape(-1, 2).T
            parts.append(-value[slope != 0] / slope[slope != 0])
            estimated |= bool(trained[places[survey.parameters]].any())
    times = np.concatenate(parts)
    return Findings(times[np.isfinite(times)], estimated, hidden, thresholds, entangled)
