"""Continuing a field a little beyond the edge of its domain, where the solver's error may put a state.

    a root, or a fractional power       is 0 for a base of 0 or less
    1/(K + x), as in a Monod term       has no pole, but pulls x back steeply
    x², x⁴, ... in a Hill term          are 0 for x < 0, if the equations cannot make x negative

A solution within the domain is unchanged. Each edge has a margin, which is negative beyond it.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from fenrir_torch.compiled.tracing.graph import Function, Node, Op, ancestors, rebuilt, where
from fenrir_torch.compiled.tracing.quotients import cleared

_SHORT = 1e-3  # of K: how far short of the pole its denominator stops
_POWERS = (Op.POW, Op.SQRT)
_RATIONAL = (Op.INPUT, Op.ADD, Op.MUL, Op.DIV, *_POWERS)
# With one of these the numerator may vanish at the pole, which a solution can then cross.
_VANISHING = (Op.EXP, Op.EXPM1, Op.LOG, Op.LOG1P, Op.SIN, Op.COS, Op.TAN, Op.SINH, Op.TANH, Op.ATAN, Op.ERF)


class Edge(NamedTuple):
    term: Node  # as written
    margin: Node
    of_power: bool  # the others hold only for a solution that starts within them


def continued(function: Function, sided: bool, is_field: bool) -> tuple[Function, list[Edge]]:
    """Without `sided`, only powers are continued."""
    function, edges = function._replace(outputs=tuple(cleared(function.outputs))), list[Edge]()
    nodes, states = ancestors(function.outputs), frozenset(function.y)
    sums = _sums(nodes, states) if sided else {}
    fenced = _fenced(function, sums) if sums and is_field else {}
    changed: dict[Node, Node] = {}

    def rule(z: Node, operands: tuple[Node, ...]) -> Node | None:
        negative = z.graph.zero
        if z in fenced:
            negative, needed = fenced[z]
            edges.extend(Edge(z, x, False) for x in needed)
        if z.op in _POWERS and operands[0].varies and not _is_whole(operands[1:]):
            edges.append(Edge(z, operands[0], True))
            changed[z] = _power(negative, *operands)
            if states.isdisjoint(ancestors(z.operands[:1])):  # time has no error to put it beyond the edge
                changed[z] = where(operands[0] < 0, z.graph.make(z.op, operands), changed[z])
        elif z in fenced:
            changed[z] = where(negative, 0, z.graph.make(z.op, operands))
        elif z in sums and not _is_positive(z):
            plain, least = z.graph.make(z.op, operands), _SHORT * sums[z]
            edges.append(Edge(1 / z, where(least > 0, plain - least, 1), False))
            changed[z] = where((least > 0) * (plain < least), least, plain)
        return changed.get(z)

    outputs = tuple(rebuilt(function.outputs, rule))
    return function._replace(outputs=outputs), edges


def _is_whole(exponent: Sequence[Node]) -> bool:
    return any(x.value is not None and x.value.is_integer() for x in exponent)


def _power(negative: Node, base: Node, exponent: Node | None = None) -> Node:
    if exponent is None:
        return where(base <= 0, 0, where(base <= 0, 1, base).apply(Op.SQRT))
    fractional = exponent.apply(Op.NE, whole := exponent.apply(Op.ROUND))
    flat = (base.apply(Op.EQ, 0) + (base < 0) * fractional + negative) * (exponent > 0)
    # A negative base has no derivative by the exponent.
    return where(
        flat, 0, where(flat, 1, base).apply(Op.POW, where((base < 0) * (1 - fractional), whole, exponent))
    )


def _terms(z: Node) -> list[Node]:
    found, left = [], [z]
    while left:
        if (z := left.pop()).op is Op.ADD and z.varies:
            left += z.operands
        else:
            found.append(z)
    return found


def _factors(z: Node) -> list[Node]:
    found, left = [], [z]
    while left:
        if (z := left.pop()).op is Op.MUL and z.varies:
            left += z.operands
        else:
            found.append(z)
    return found


def _is_square(z: Node) -> bool:
    return z.op is Op.MUL and z.operands[0] is z.operands[1]


def _is_positive(z: Node) -> bool:
    """Whether the terms that vary cannot be negative, as far as their form shows."""
    return all(_is_square(x) or x.op is Op.SQRT for x in _terms(z) if x.varies)


def _at_zero(z: Node, states: Collection[Node]) -> Node:
    zero = z.graph.zero

    def rule(x: Node, operands: tuple[Node, ...]) -> Node | None:
        return zero if x in states or (x.op in (Op.DIV, *_POWERS) and operands[0] is zero) else None

    return rebuilt([z], rule)[0]


def _sums(nodes: Sequence[Node], states: frozenset[Node]) -> dict[Node, Node]:
    """The denominators like K + x, each with its K."""
    sums = [
        x for z in nodes if z.op is Op.DIV for x in _factors(z.operands[1]) if x.op is Op.ADD and x.varies
    ]
    curved = states.intersection(ancestors([z for z in nodes if z.op in _VANISHING] if sums else []))
    above = {x for z in nodes if z.op is Op.DIV for x in _factors(z.operands[0])}  # it may cancel
    found = {}
    for z in dict.fromkeys(z for z in sums if z not in above):
        parts = ancestors([z], lambda x: x.varies)
        own = states.intersection(parts)
        if own and curved.isdisjoint(own) and all(x.op in _RATIONAL for x in parts):
            if (constant := _at_zero(z, own)) is z.graph.zero:  # as in Contois's K X + S
                constant = sum((x for x in _terms(z) if x not in own), constant)
            if constant is not z.graph.zero and constant is not z:
                found[z] = constant
    return found


def _fenced(function: Function, sums: Collection[Node]) -> dict[Node, tuple[Node, list[Node]]]:
    """For each power in such a sum that uses up its state: when it counts as 0, and who must start ≥ 0."""
    slopes, found = dict(zip(function.y, function.outputs, strict=False)), {}
    for z in ancestors(sums, lambda x: x.varies):
        own = [x for x in ancestors(z.operands[:1]) if x in slopes] if z.op is Op.POW or _is_square(z) else []
        consumed = len(own) == 1 and _at_zero(z, own) is z.graph.zero and z in ancestors([slopes[own[0]]])
        if consumed and (proof := _stays_positive(own[0], slopes)) is not None:
            found[z] = proof[0] * (own[0] < 0), proof[1]
    return found


def _stays_positive(state: Node, slopes: dict[Node, Node]) -> tuple[Node, list[Node]] | None:
    """Under which condition on the parameters its slope at 0 is ≥ 0, given that these states are."""
    condition, states = state.graph.one, [state]
    for x in states:  # which grows meanwhile
        left = [_at_zero(slopes[x], [x])]
        while left:
            if not (z := left.pop()).varies:
                condition = condition * (z >= 0)
            elif z in slopes:
                states += [z] * (z not in states)
            elif z.op in (Op.ADD, Op.MUL, Op.DIV, Op.POW) and not _is_square(z):
                left += z.operands[: 1 if z.op is Op.POW else 2]
            elif z.op not in (Op.MUL, Op.SQRT, Op.EXP, Op.SIGMOID):
                return None
    return condition, states
