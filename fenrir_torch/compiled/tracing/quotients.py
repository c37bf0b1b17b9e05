"""Quotients whose parts overflow although their value is plain, as 1/(1 + eˣ), or 1/(1 + K/x) at x = 0.

Both parts are multiplied by the inverse of the large term. That changes no value, only what is computed.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from fenrir_torch.compiled.tracing.graph import Node, Op, ancestors, rebuilt, where

_LARGE = 30.0  # an exponent from which on the quotient is turned round
_MOST = 3  # large terms in one denominator
_RING = (Op.ADD, Op.SUB, Op.MUL, Op.NEG)


class _Large(NamedTuple):
    """Some terms, each of which is its `tamed` form over `inverse`."""

    tamed: dict[Node, Node]
    inverse: Node
    logarithm: Node | None = None  # of 1 / inverse


def cleared(outputs: Sequence[Node]) -> list[Node]:
    return rebuilt(outputs, _cleared)


def _cleared(z: Node, operands: tuple[Node, ...]) -> Node | None:
    if z.op not in (Op.DIV, Op.LOG, Op.LOG1P) or not operands[-1].varies:
        return None
    above, below = operands[0], operands[-1] + 1 if z.op is Op.LOG1P else operands[-1]
    if not 0 < len(terms := _large_terms(below)) <= _MOST:
        return None
    if z.op is not Op.DIV:
        if (large := terms[0]()).logarithm is None:
            return None
        tamed, degree = _factored(below, large)
        plain = where(large.logarithm > 0, 1, above).apply(z.op)
        return where(large.logarithm > 0, tamed.apply(Op.LOG) + degree * large.logarithm, plain)
    for term in terms:
        (a, up), (b, down) = _factored(above, large := term()), _factored(below, large)
        if up <= down:
            above, below = a * large.inverse ** (down - up), b
    return above / below


def _algebraic(root: Node) -> list[Node]:
    """The varying nodes that the root is a polynomial in, and those between."""
    inner = ancestors([root], lambda z: z.varies and _is_polynomial(z))
    return sorted({root, *inner, *(x for z in inner for x in z.operands if x.varies)}, key=lambda z: z.index)


def _is_polynomial(z: Node) -> bool:
    return z.op in _RING or (z.op is Op.DIV and not z.operands[1].varies)


def _large_terms(below: Node) -> list[Callable[[], _Large]]:
    nodes = _algebraic(below)
    terms: list[Callable[[], _Large]] = [
        partial(_exponential, z) for z in nodes if z.op in (Op.EXP, Op.EXPM1, Op.COSH)
    ]
    inverses: dict[Node, dict[Node, Node]] = {}
    for z in nodes if any(z.op is Op.ADD for z in nodes) else ():
        base = z.operands[0] if z.op in (Op.POW, Op.SQRT) else z
        if z.op is not Op.MUL and (parts := _reciprocal(base)) is not None:
            constant, x = parts if base is z else (part.apply(z.op, *z.operands[1:]) for part in parts)
            inverses.setdefault(x, {})[z] = constant
    return terms + [partial(_Large, tamed, x) for x, tamed in inverses.items()]


def _reciprocal(z: Node) -> tuple[Node, Node] | None:
    """c and x, if z is c / x for a c that does not vary."""
    factor = z.graph.one
    if z.op is Op.MUL:
        factor, z = sorted(z.operands, key=lambda x: x.varies)
    if factor.varies or z.op is not Op.DIV or z.operands[0].varies or not z.operands[1].varies:
        return None
    return factor * z.operands[0], z.operands[1]


def _exponential(z: Node) -> _Large:
    (x,) = z.operands
    x = where(x < 0, -x, x) if z.op is Op.COSH else x
    large = x > _LARGE
    small = where(large, -x, x).apply(Op.EXP if z.op is not Op.EXPM1 else Op.EXPM1)
    if z.op is Op.EXPM1:  # eˣ − 1 = (1 − e⁻ˣ) / e⁻ˣ
        return _Large(
            {z: where(large, -small, small)}, where(large, (-x).apply(Op.EXP), 1), where(large, x, 0)
        )
    tamed = (
        where(large, 1, small)
        if z.op is Op.EXP
        else where(large, 0.5, where(large, 0, z.operands[0]).apply(Op.COSH))
    )
    return _Large({z: tamed}, where(large, small, 1), where(large, x, 0))


def _factored(root: Node, large: _Large) -> tuple[Node, int]:
    """The root times the inverse to a power, and that power: its degree in the large terms."""
    found: dict[Node, tuple[Node, int]] = {z: (tamed, 1) for z, tamed in large.tamed.items()}
    for z in _algebraic(root):
        if z not in found and _is_polynomial(z) and any(x in found for x in z.operands):
            parts = [found.get(x, (x, 0)) for x in z.operands]
            if z.op in (Op.ADD, Op.SUB):
                degree = max(own for _, own in parts)
                operands = [x * large.inverse ** (degree - own) for x, own in parts]
            else:
                operands, degree = [x for x, _ in parts], sum(own for _, own in parts)
            found[z] = z.graph.make(z.op, tuple(operands)), degree
    return found.get(root, (root, 0))
