"""Derivatives of a scalar graph, as more nodes of that graph. One table of rules gives them all."""

import math
from collections import Counter
from collections.abc import Callable, Collection, Sequence

from fenrir_torch.compiled.tracing.graph import (
    COMPARISONS,
    Function,
    Graph,
    Node,
    Op,
    ancestors,
    trunc,
    where,
)

_TWO_OVER_ROOT_PI = 2 / math.sqrt(math.pi)

_FEW = 32
_Some = frozenset[int] | None  # at most `_FEW` indices, or None for all


def _power_by_exponent(z: Node, x: Node, p: Node) -> Node:
    return where(x.apply(Op.EQ, 0) * (p >= 0), 0, z * x.apply(Op.LOG))


# For z = op(a, ...), the partial derivative by each operand, as a function of (z, a, ...).
_PARTIALS: dict[Op, tuple[Callable[..., Node | float], ...]] = {
    Op.ADD: (lambda *_: 1, lambda *_: 1),
    Op.SUB: (lambda *_: 1, lambda *_: -1),
    Op.MUL: (lambda z, a, b: b, lambda z, a, b: a),
    Op.TIMES: (lambda z, a, b: b, lambda z, a, b: a),
    Op.DIV: (lambda z, a, b: 1 / b, lambda z, a, b: -(z * (1 / b))),
    Op.NEG: (lambda *_: -1,),
    Op.POW: (lambda z, x, p: p.apply(Op.TIMES, x ** (p - 1)), _power_by_exponent),
    Op.SQRT: (lambda z, x: 0.5 / z,),
    Op.EXP: (lambda z, x: z,),
    Op.EXPM1: (lambda z, x: z + 1,),
    Op.LOG: (lambda z, x: 1 / x,),
    Op.LOG1P: (lambda z, x: 1 / (1 + x),),
    Op.SIGMOID: (lambda z, x: z * (1 - z),),
    Op.SIN: (lambda z, x: x.apply(Op.COS),),
    Op.COS: (lambda z, x: -x.apply(Op.SIN),),
    Op.TAN: (lambda z, x: 1 + z * z,),
    Op.ASIN: (lambda z, x: 1 / (1 - x * x) ** 0.5,),
    Op.ACOS: (lambda z, x: -1 / (1 - x * x) ** 0.5,),
    Op.ATAN: (lambda z, x: 1 / (1 + x * x),),
    Op.ATAN2: (lambda z, a, b: b / (a * a + b * b), lambda z, a, b: -a / (a * a + b * b)),
    Op.SINH: (lambda z, x: x.apply(Op.COSH),),
    Op.COSH: (lambda z, x: x.apply(Op.SINH),),
    Op.TANH: (lambda z, x: 1 - z * z,),
    Op.ASINH: (lambda z, x: 1 / (x * x + 1) ** 0.5,),
    Op.ACOSH: (lambda z, x: 1 / (x * x - 1) ** 0.5,),
    Op.ATANH: (lambda z, x: 1 / (1 - x * x),),
    Op.ERF: (lambda z, x: _TWO_OVER_ROOT_PI * (-(x * x)).apply(Op.EXP),),
    Op.ERFC: (lambda z, x: -_TWO_OVER_ROOT_PI * (-(x * x)).apply(Op.EXP),),
    Op.FMOD: (lambda *_: 1, lambda z, a, b: -trunc(a / b)),
    Op.SINGLE: (lambda *_: 1,),
    **dict.fromkeys([*COMPARISONS, Op.FLOOR, Op.ROUND, Op.PIECE, Op.ENTRY, Op.INPUT], ()),
    Op.WHERE: (),  # selects among derivatives instead, so that NaN in the other branch stays there
}

# These have finite values with infinite slopes at 0. An operand that does not move contributes nothing.
_SINGULAR = frozenset({Op.POW, Op.SQRT, Op.TIMES})


def _partials(z: Node) -> list[tuple[Node, Node]]:
    """Each operand that varies, with the derivative of z by it."""
    rules = zip(z.operands, _PARTIALS[z.op], strict=False)
    return [(x, z.graph.lift(rule(z, *z.operands))) for x, rule in rules if x.varies]


def _chain(z: Node, total: Node, partial: Node, tangent: Node) -> Node:
    """total + partial · tangent, a term of the chain rule for z."""
    graph = z.graph
    if partial is graph.zero or tangent is graph.zero:
        return total
    if partial.value == -1:
        return graph.make(Op.SUB, (total, tangent))
    term = graph.make(Op.TIMES if z.op in _SINGULAR else Op.MUL, (partial, tangent))
    return graph.make(Op.ADD, (total, term))


def jacobian(outputs: Sequence[Node], states: Sequence[Node]) -> list[Node]:
    """The derivatives of the outputs by the states, row by row."""
    zero = states[0].graph.zero
    return [row.get(j, zero) for row in sparse_jacobian(outputs, states) for j in range(len(states))]


def sparse_jacobian(outputs: Sequence[Node], states: Sequence[Node]) -> list[dict[int, Node]]:
    """For each output, its derivatives by the states that it depends on."""
    graph = states[0].graph
    zero = graph.zero
    rows = {state: {j: graph.one} for j, state in enumerate(states)}
    for z in ancestors(outputs, lambda node: node.varies and node not in rows):
        row = rows[z] = {}
        if z.op is Op.WHERE:
            a, b = (rows.get(x, {}) for x in z.operands[1:])
            row.update({j: where(z.operands[0], a.get(j, zero), b.get(j, zero)) for j in a | b})
        for x, partial in _partials(z):
            for j, tangent in rows[x].items():
                row[j] = _chain(z, row.get(j, zero), partial, tangent)
    return [{j: x for j, x in rows.get(z, {}).items() if x is not zero} for z in outputs]


def with_moving(function: Function, moving: Collection[int]) -> Function:
    """A copy in which these parameters vary, so that it can be differentiated by them."""
    graph = Graph()
    copies = {x: graph.input(varies=True) for x in (function.t, *function.y)}
    copies |= {x: graph.input(varies=k in moving) for k, x in enumerate(function.parameters)}
    for z in ancestors(function.outputs, lambda node: node not in copies):
        copies[z] = (
            graph.make(z.op, tuple(copies[x] for x in z.operands))
            if z.value is None
            else graph.constant(z.value)
        )
    return Function(copies[function.t], *(tuple(copies[x] for x in part) for part in function[1:]))  # type: ignore[arg-type]


def diagonal(outputs: Sequence[Node], states: Sequence[Node]) -> list[Node]:
    """The derivative of each output by its own state.

    A node is differentiated only by the states whose own outputs it reaches, and a running sum hands its
    derivatives on without a copy. So even a field that couples every state to their mean stays linear.
    """
    graph = states[0].graph
    rows = {state: {j: graph.one} for j, state in enumerate(states)}
    nodes = ancestors(outputs, lambda node: node.varies and node not in rows)
    uses = Counter([*outputs, *states, *(x for z in nodes for x in z.operands)])
    wanted = _reached(outputs, nodes)
    for z in nodes:
        row, partials = {}, _partials(z)
        if z.op is Op.WHERE:
            a, b = (_among(rows.get(x, {}), wanted[z]) for x in z.operands[1:])
            row = {j: where(z.operands[0], a.get(j, graph.zero), b.get(j, graph.zero)) for j in a | b}
        spare = [x for x, partial in partials if partial is graph.one and uses[x] == 1]
        if (taken := max(spare, key=lambda x: len(rows[x]), default=None)) is not None:
            row = rows.pop(taken)
        for x, partial in partials:
            for j, tangent in () if x is taken else _among(rows[x], wanted[z]).items():
                row[j] = _chain(z, row.get(j, graph.zero), partial, tangent)
        rows[z] = row
    return [rows.get(z, {}).get(i, graph.zero) for i, z in enumerate(outputs)]


def _reached(outputs: Sequence[Node], nodes: Sequence[Node]) -> dict[Node, _Some]:
    """The outputs that depend on each node."""
    reached: dict[Node, _Some] = {}

    def add(z: Node, more: _Some) -> None:
        known = reached.get(z, frozenset())
        both = None if known is None or more is None else known | more
        reached[z] = both if both is not None and len(both) <= _FEW else None

    for i, z in enumerate(outputs):
        add(z, frozenset([i]))
    for z in reversed(nodes):
        for x in z.operands:
            add(x, reached[z])
    return reached


def _among(row: dict[int, Node], keys: _Some) -> dict[int, Node]:
    return row if keys is None else {j: row[j] for j in keys if j in row}


def solution_derivatives(field: Function, order: int) -> list[Node]:
    """y, y', ..., y^(order) of the solution of y' = field through (t, y), one derivative after another."""
    series = _Series(field)
    if order > 1:
        series.extend(field.outputs, order - 2)
    higher = [math.factorial(k) * series.coefficient(f, k) for k in range(order) for f in field.outputs]
    return [*field.y, *higher]


def own_sensitivities(field: Function, order: int) -> list[Node]:
    """δ, δ', ..., δ^(order) for δᵢ' = (∂fᵢ/∂yᵢ) δᵢ along the solution, with δ = 1 now."""
    slopes, series, graph = diagonal(field.outputs, field.y), _Series(field), field.t.graph
    if order > 1:
        series.extend(slopes, order - 2)
    coefficients = [[graph.one] for _ in slopes]
    for slope, known in zip(slopes, coefficients, strict=True):
        for k in range(order):
            terms = (series.coefficient(slope, j) * known[k - j] for j in range(k + 1))
            known.append(sum(terms, graph.zero) * (1 / (k + 1)))
    return [math.factorial(k) * known[k] for k in range(order + 1) for known in coefficients]


class _Series:
    """Taylor series in time along the solution.

    The chain rule z' = Σ (∂z/∂x) x' is a product of series, and the partial derivatives are nodes with
    series of their own. So order q costs q² nodes for each node, where differentiating q times costs more.
    """

    def __init__(self, field: Function) -> None:
        self._t, self._zero = field.t, field.t.graph.zero
        self._slopes = dict(zip(field.y, field.outputs, strict=True))
        self._rates: dict[Node, list[Node]] = {}  # the coefficients of z' that are known so far
        self._partials: dict[Node, list[tuple[Node, Node]]] = {}

    def coefficient(self, z: Node, k: int) -> Node:
        if k == 0:
            return z
        rate = self._rate(z, k - 1)
        return rate if rate is self._zero else rate * (1 / k)

    def extend(self, roots: Sequence[Node], k: int) -> None:
        """Find the rates of the roots up to the k-th. This recurses on k, not on the graph."""
        pending = ancestors(roots, lambda z: z.varies and len(self._rates.get(z, ())) <= k)
        for z in pending:
            if z not in self._partials:
                self._partials[z], self._rates[z] = _partials(z), []
        if k > 0:
            partials = [partial for z in pending for _, partial in self._partials[z]]
            self.extend([*pending, *partials, *self._slopes.values()], k - 1)
        for z in pending:
            self._rates[z].append(self._new_rate(z, k))

    def _rate(self, z: Node, k: int) -> Node:
        return self._rates[z][k] if z.varies else self._zero

    def _new_rate(self, z: Node, k: int) -> Node:
        if z is self._t:
            return z.graph.constant(k == 0)
        if z in self._slopes:
            return self.coefficient(self._slopes[z], k)
        if z.op is Op.WHERE:
            condition, a, b = z.operands
            return where(condition, self._rate(a, k), self._rate(b, k))
        total = self._zero
        for x, partial in self._partials[z]:
            for j in range(k + 1 if partial.varies else 1):
                total = _chain(z, total, self.coefficient(partial, j), self._rates[x][k - j])
        return total
