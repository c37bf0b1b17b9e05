"""How fast a field's terms in t change over a step, bounded by interval arithmetic.

Samples can miss a narrow pulse altogether. But every pulse comes from a function such as exp or sigmoid
whose argument sweeps through the range in which it bends, and a bound on that argument cannot miss it.
The pace of a step is the widest such sweep, in units of what one step can follow.
"""

from functools import lru_cache, reduce

from fenrir_torch.compiled.tracing.graph import (
    COMPARISONS,
    Function,
    Node,
    Op,
    ancestors,
    rebuilt,
    trunc,
    where,
)
from fenrir_torch.compiled.tracing.program import graphs
from fenrir_torch.compiled.tracing.tape import Tape, assemble

Range = tuple[Node, Node]
_FAR, _HUGE = 40.0, 1e100
# For each function: beyond which argument it is flat or negligible, and how far that may move in a step.
_BENDS = {
    **dict.fromkeys([Op.EXP, Op.EXPM1, Op.SINH, Op.COSH, Op.SIGMOID], (_FAR, 3.0)),
    Op.TANH: (_FAR / 2, 1.5),
    **dict.fromkeys([Op.ERF, Op.ERFC], (6.0, 1.0)),
    **dict.fromkeys([Op.SIN, Op.COS], (_HUGE, 2.0)),
}
_STEEP = 8.0  # an exponent from which on a power can be a pulse


@lru_cache(maxsize=256)
def pace_tape(function: Function) -> Tape | None:
    """Its t is the step's end, and a last parameter its start. None if no term bends with t."""
    with graphs:
        timed, nodes = {function.t}, []
        for z in ancestors(function.outputs):
            if not timed.isdisjoint(z.operands):
                timed.add(z)
                nodes.append(z)
        if not any(
            z.op in (*_BENDS, Op.ATAN, Op.POW) or (z.op is Op.DIV and z.operands[1] in timed) for z in nodes
        ):
            return None
        start = function.t.graph.input(varies=True)
        # A step has no switch within it, so its middle decides between branches.
        middle = 0.5 * (start + function.t)
        middles = dict(
            zip(nodes, rebuilt(nodes, lambda z, _: middle if z is function.t else None), strict=True)
        )
        used = _in_use(function, nodes, middles)
        ranges, paces = {function.t: (start, function.t)}, list[Node]()
        for z in nodes:
            operands = [ranges.get(x, (x, x)) for x in z.operands]
            ranges[z] = _range(
                z, operands, [middles.get(x, middle if x is function.t else x) for x in z.operands]
            )
            paces += [where(used[z], pace, 0) for pace in _paces(z, operands)]
        worst = reduce(lambda a, b: where(b > a, b, a), paces, start.graph.zero)  # which passes over NaN
        return assemble(function._replace(parameters=(*function.parameters, start), outputs=(worst,)))


def _in_use(function: Function, nodes: list[Node], middles: dict[Node, Node]) -> dict[Node, Node]:
    """For each term, whether it counts in the step: not in a branch, or with a factor, that is off."""
    graph, states = function.t.graph, set(function.y)
    used = dict.fromkeys(nodes, graph.zero) | dict.fromkeys(function.outputs, graph.one)
    stepped: set[Node] = set()  # those that only switch, and by the time alone
    for z in nodes:
        by_time = z.op in COMPARISONS and states.isdisjoint(ancestors([z]))
        if by_time or all(x in stepped or not x.varies for x in z.operands):
            stepped.add(z)
    for z in reversed(nodes):
        shares = [used[z]] * len(z.operands)
        if z.op is Op.WHERE and z.operands[0] in stepped:
            shares[1:] = where(test := middles[z.operands[0]], used[z], 0), where(test, 0, used[z])
        elif z.op is Op.MUL:
            shares = [where(middles[x], used[z], 0) if x in stepped else used[z] for x in z.operands[::-1]]
        for x, share in zip(z.operands, shares, strict=True):
            if x in middles:
                used[x] = graph.one if graph.one in (share, used[x]) else where(used[x], 1, share)
    return used


def _hull(*values: Node) -> Range:
    values = tuple(dict.fromkeys(values))
    return reduce(lambda a, b: where(b < a, b, a), values), reduce(lambda a, b: where(b > a, b, a), values)


def _clamped(x: Node, limit: float) -> Node:
    return where(x < -limit, -limit, where(x > limit, limit, x))


def _magnitudes(x: Range) -> Range:
    low, high = x
    return where(low > 0, low, where(high < 0, -high, 0)), _hull(-low, high)[1]


def _range(z: Node, operands: list[Range], middles: list[Node]) -> Range:
    (low, high), last, op = operands[0], operands[-1], z.op
    if op in (*COMPARISONS, Op.FLOOR, Op.ROUND, Op.PIECE, Op.ENTRY):
        return (z.graph.make(op, tuple(middles)),) * 2
    if op is Op.WHERE:
        return where(middles[0], operands[1][0], last[0]), where(middles[0], operands[1][1], last[1])
    if op is Op.ADD:
        return low + last[0], high + last[1]
    if op is Op.SUB:
        return low - last[1], high - last[0]
    if op is Op.FMOD:
        whole = middles[1] * trunc(middles[0] / middles[1])
        return low - whole, high - whole
    if op in (Op.SIN, Op.COS):
        (low, high), bulge = _hull(low.apply(op), high.apply(op)), (high - low) ** 2 * 0.125
        return _clamped(low - bulge, 1), _clamped(high + bulge, 1)
    if op is Op.MUL and z.operands[0] is z.operands[1]:
        low, high = _magnitudes(last)
        return low * low, high * high
    if op is Op.COSH:
        low, high = _magnitudes(last)
    if op in (Op.EXP, Op.EXPM1, Op.SINH, Op.COSH):  # what divides by it has then long been flat
        low, high = _clamped(low, _FAR), _clamped(high, _FAR)
    # The rest are monotonic in each operand, except through a base or denominator of 0.
    ends = [
        x.apply(op, *others)
        for x in (low, high)
        for others in ([[y] for y in last] if operands[1:] else [[]])
    ]
    if op is Op.POW:
        ends.append(where(low * high < 0, 0, ends[0]))
    low, high = _hull(*ends)
    if op is Op.DIV and last[0] is not last[1]:
        return where(last[0] * last[1] > 0, low, -_HUGE), where(last[0] * last[1] > 0, high, _HUGE)
    return low, high


def _paces(z: Node, operands: list[Range]) -> list[Node]:
    low, high = operands[-1]
    if z.op in _BENDS:
        limit, allowed = _BENDS[z.op]
        return [(_clamped(high, limit) - _clamped(low, limit)) * (1 / allowed)]
    if z.op is Op.ATAN:
        return [(high.apply(Op.ASINH) - low.apply(Op.ASINH)) * 0.5]
    if z.op is Op.DIV and low is not high:
        least, most = _magnitudes(operands[1])
        return [_clamped((most / least).apply(Op.LOG), _FAR) * (1 / 3)]
    if z.op is Op.POW:
        least, most = _hull(*(p * x.apply(Op.LOG) for x in _magnitudes(operands[0]) for p in (low, high)))
        sweep = (_clamped(most, _FAR) - _clamped(least, _FAR)) * (1 / 3)
        return [sweep if low is not high else where(low * low > _STEEP**2, sweep, 0)]
    return []
