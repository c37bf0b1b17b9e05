"""Split the graph of a batch into one function for each member, shared among members of the same form."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fenrir_torch.compiled.tracing.graph import Function, Graph, Node, Op, ancestors
from fenrir_torch.support.arrays import Indices

# A function without the names of its parameters: (operation, content) for each node, and the outputs' places.
_Form = tuple[tuple[tuple[Op, Any], ...], tuple[int, ...]]


class Member(NamedTuple):
    function: Function
    parameters: Indices  # where its parameters are among the flattened inputs


def split(batch: Function, size: int) -> tuple[Member, ...]:
    """The `size` members, whose states and outputs are consecutive in those of the batch."""
    if size == 0:
        raise ValueError("the batch of states is empty")
    d, m = len(batch.y) // size, len(batch.outputs) // size
    positions = {node: i for i, node in enumerate(batch.parameters)}
    functions: dict[_Form, Function] = {}
    members = []
    for i in range(size):
        arguments, outputs = (batch.t, *batch.y[i * d : (i + 1) * d]), batch.outputs[i * m : (i + 1) * m]
        form, inputs = _describe(arguments, outputs)
        for node in inputs:
            if node.varies:
                raise ValueError(
                    f"member {i} of the batch depends on the state of member {batch.y.index(node) // d}; "
                    "states are on the last axis of y, so index with y[..., i] and reduce with dim=-1"
                )
        if form not in functions:
            functions[form] = _build(form, d)
        members.append(Member(functions[form], np.array([positions[node] for node in inputs], np.int64)))
    return tuple(members)


def _describe(arguments: Sequence[Node], outputs: Sequence[Node]) -> tuple[_Form, list[Node]]:
    """The form of the outputs, and the inputs other than the arguments on which they depend."""
    places = {node: i for i, node in enumerate(arguments)}
    nodes = ancestors(outputs, lambda node: node not in places)
    places.update({node: i for i, node in enumerate(nodes, len(arguments))})
    place = places.__getitem__
    entries = tuple((z.op, tuple(map(place, z.operands)) if z.operands else z.value) for z in nodes)
    return (entries, tuple(map(place, outputs))), [node for node in nodes if node.op is Op.INPUT]


def _build(form: _Form, d: int) -> Function:
    graph = Graph()
    nodes = [graph.input(varies=True) for _ in range(1 + d)]
    entries, outputs = form
    parameters = []
    for op, content in entries:
        if op is Op.INPUT:
            parameters.append(graph.input(varies=False))
            nodes.append(parameters[-1])
        elif op is Op.CONSTANT:
            nodes.append(graph.constant(content))
        elif op is Op.DOT:
            pairs = zip(content, content[len(content) // 2 :], strict=False)
            nodes.append(sum((nodes[i] * nodes[j] for i, j in pairs), graph.zero))
        else:
            nodes.append(graph.make(op, tuple(nodes[i] for i in content)))
    return Function(nodes[0], tuple(nodes[1 : 1 + d]), tuple(parameters), tuple(nodes[i] for i in outputs))
