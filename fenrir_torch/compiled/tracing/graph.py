"""Scalar expressions as a graph in which equal expressions are one node.

A node is made after its operands, so sorting by `index` is a topological order and no traversal recurses.
Truth values are the numbers 0 and 1.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterable, Sequence
from enum import IntEnum, auto
from typing import NamedTuple


class Op(IntEnum):
    """The primitives. Those without a comment are NumPy's."""

    CONSTANT = 0
    INPUT = auto()
    ADD = auto()
    SUB = auto()
    MUL = auto()
    DIV = auto()
    NEG = auto()
    FMA = auto()  # a b + c, on tapes only
    DOT = auto()  # of the two halves of its operands; keeps a batch's graph small, and members spell it out
    TIMES = auto()  # a b, but 0 if either is 0, even when the other is infinite or NaN
    WHERE = auto()
    LT = auto()
    LE = auto()
    EQ = auto()
    NE = auto()
    POW = auto()
    SQRT = auto()
    EXP = auto()
    EXPM1 = auto()
    LOG = auto()
    LOG1P = auto()
    SIGMOID = auto()
    SIN = auto()
    COS = auto()
    TAN = auto()
    ASIN = auto()
    ACOS = auto()
    ATAN = auto()
    ATAN2 = auto()
    SINH = auto()
    COSH = auto()
    TANH = auto()
    ASINH = auto()
    ACOSH = auto()
    ATANH = auto()
    ERF = auto()
    ERFC = auto()
    FMOD = auto()
    FLOOR = auto()
    ROUND = auto()
    SINGLE = auto()  # rounds to float32, the type that torch gives to 0.3 * (t > 1)
    PIECE = auto()  # the row of a `Lookup` for a value; the second operand is its number plus one half
    ENTRY = auto()  # of that row, in the column of the third operand


COMPARISONS = frozenset({Op.LT, Op.LE, Op.EQ, Op.NE})

_COMMUTATIVE = frozenset({Op.ADD, Op.MUL, Op.TIMES, Op.EQ, Op.NE})
_FOLDS: dict[Op, Callable[..., float]] = {
    Op.ADD: operator.add,
    Op.SUB: operator.sub,
    Op.MUL: operator.mul,
    Op.DIV: lambda a, b: a / b if b else a * math.inf,
    Op.NEG: operator.neg,
    Op.LT: operator.lt,
    Op.LE: operator.le,
    Op.EQ: operator.eq,
    Op.NE: operator.ne,
}
_LARGEST_UNROLLED_POWER = 64
_VARIES = operator.attrgetter("varies")


class Node:
    """One scalar. `value` is None unless it is a constant; `varies` says that it depends on t or y."""

    __slots__ = ("graph", "index", "op", "operands", "value", "varies")

    def __init__(self, graph: Graph, op: Op, operands: tuple[Node, ...], varies: bool) -> None:
        self.graph, self.op, self.operands, self.varies = graph, op, operands, varies
        self.value: float | None = None
        self.index = len(graph.nodes)
        graph.nodes.append(self)

    def apply(self, op: Op, *others: Node | float) -> Node:
        """The primitive `op`, with this node as its first operand."""
        graph = self.graph
        return graph.make(op, (self, *[x if isinstance(x, Node) else graph.constant(x) for x in others]))

    def __add__(self, other: Node | float) -> Node:
        return self.apply(Op.ADD, other)

    def __sub__(self, other: Node | float) -> Node:
        return self.apply(Op.SUB, other)

    def __mul__(self, other: Node | float) -> Node:
        return self.apply(Op.MUL, other)

    def __truediv__(self, other: Node | float) -> Node:
        return self.apply(Op.DIV, other)

    __radd__ = __add__
    __rmul__ = __mul__

    def __rsub__(self, other: float) -> Node:
        return self.graph.constant(other) - self

    def __rtruediv__(self, other: float) -> Node:
        return self.graph.constant(other) / self

    def __neg__(self) -> Node:
        return self.apply(Op.NEG)

    def __lt__(self, other: Node | float) -> Node:
        return self.apply(Op.LT, other)

    def __le__(self, other: Node | float) -> Node:
        return self.apply(Op.LE, other)

    def __gt__(self, other: Node | float) -> Node:
        return self.graph.lift(other) < self

    def __ge__(self, other: Node | float) -> Node:
        return self.graph.lift(other) <= self

    def __bool__(self) -> bool:
        raise TypeError("a node has no truth value; use where()")

    def __pow__(self, other: Node | float) -> Node:
        exponent = self.graph.lift(other).value
        if exponent == 0.5:
            return self.apply(Op.SQRT)
        if exponent is None or not exponent.is_integer() or abs(exponent) > _LARGEST_UNROLLED_POWER:
            return self.apply(Op.POW, other)
        power = self.graph.one
        for bit in f"{abs(int(exponent)):b}":
            power = power * power * self if bit == "1" else power * power
        return power if exponent >= 0 else 1 / power


class Graph:
    """Makes and owns nodes."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self._known: dict[object, Node] = {}
        self.zero = self.constant(0.0)  # index 0, so that padding an array of indices with zeros pads with it
        self.one = self.constant(1.0)

    def input(self, varies: bool) -> Node:
        return Node(self, Op.INPUT, (), varies)

    def constant(self, value: float) -> Node:
        key = value if value == value else "nan"
        node = self._known.get(key)
        if node is None:
            node = self._known[key] = Node(self, Op.CONSTANT, (), False)
            node.value = float(value)
        return node

    def lift(self, x: Node | float) -> Node:
        return x if isinstance(x, Node) else self.constant(x)

    def make(self, op: Op, operands: tuple[Node, ...]) -> Node:
        """The node for `op` of `operands`, simplified."""
        if op in _COMMUTATIVE and operands[0].index > operands[1].index:
            operands = operands[::-1]
        key = (op, operands)
        node = self._known.get(key)
        if node is None:
            node = self._simplified(op, operands)
            if node is None:
                node = Node(self, op, operands, any(map(_VARIES, operands)))
            self._known[key] = node
        return node

    def _simplified(self, op: Op, operands: tuple[Node, ...]) -> Node | None:
        # Zero and one have the lowest indices, so they come first among commuting operands.
        a, b = operands[0], operands[-1]
        if a.value is not None and b.value is not None and op in _FOLDS:
            return self.constant(_FOLDS[op](a.value) if len(operands) == 1 else _FOLDS[op](a.value, b.value))
        if op is Op.MUL or op is Op.TIMES:
            return a if a is self.zero else b if a is self.one else None
        if op is Op.ADD:
            return b if a is self.zero else None
        if op is Op.SUB:
            return a if b is self.zero else -b if a is self.zero else None
        if op is Op.DIV:
            return a if b is self.one else None
        if op is Op.NEG:
            return a.operands[0] if a.op is Op.NEG else None
        if op is Op.WHERE:
            return b if a.value == 0 or b is operands[1] else None if a.value is None else operands[1]
        if op is Op.NE:
            return b if a is self.zero and b.op in COMPARISONS else None
        if op is Op.SINGLE:
            return a if a.op in COMPARISONS or a.op is Op.SINGLE or a.value in (0, 1) else None
        return None


class Function(NamedTuple):
    """Outputs as expressions in the time, the states and the parameters."""

    t: Node
    y: tuple[Node, ...]
    parameters: tuple[Node, ...]
    outputs: tuple[Node, ...]


def where(condition: Node, a: Node | float, b: Node | float) -> Node:
    return condition.apply(Op.WHERE, a, b)


def dot(a: Sequence[Node], b: Sequence[Node]) -> Node:
    graph = a[0].graph
    if graph.zero in a or graph.zero in b:  # a product with zero depends on nothing
        return sum(map(operator.mul, a, b), graph.zero)
    return graph.make(Op.DOT, (*a, *b))


def trunc(x: Node) -> Node:
    return where(x < 0, -(-x).apply(Op.FLOOR), x.apply(Op.FLOOR))


def rebuilt(roots: Sequence[Node], rule: Callable[[Node, tuple[Node, ...]], Node | None]) -> list[Node]:
    """The roots, with each node replaced by what the rule makes of it and its new operands, if anything."""
    new: dict[Node, Node] = {}
    for z in ancestors(roots):
        operands = tuple(new[x] for x in z.operands)
        found = rule(z, operands)
        new[z] = found if found is not None else z.graph.make(z.op, operands) if operands else z
    return [new[z] for z in roots]


def ancestors(roots: Iterable[Node], wanted: Callable[[Node], bool] = lambda _: True) -> list[Node]:
    """The roots and what they depend on, operands first. The search stops at nodes that are not wanted."""
    found = set()
    stack = list(roots)
    while stack:
        node = stack.pop()
        if node not in found and wanted(node):
            found.add(node)
            stack += node.operands
    return sorted(found, key=operator.attrgetter("index"))
