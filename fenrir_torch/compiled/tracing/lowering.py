"""Turn a recording into a scalar graph, by replaying it and following the ATen operations that torch runs."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from fenrir_torch.compiled.tracing.graph import Function, Graph, Node, Op, trunc, where
from fenrir_torch.compiled.tracing.pointwise import POINTWISE, truth
from fenrir_torch.compiled.tracing.recording import Recording, Unsupported
from fenrir_torch.compiled.tracing.reductions import REDUCTIONS, Nodes
from fenrir_torch.compiled.tracing.shadow import ShadowMemory
from fenrir_torch.support.arrays import tensors_in

# These only move entries about or insert zeros, so torch itself can run them on the indices of nodes.
_MOVES = frozenset(
    """clone copy _to_copy cat stack roll flip rot90 repeat tril triu diag_embed diagonal_copy block_diag
    index index_select gather take index_put index_copy scatter select_scatter slice_scatter diagonal_scatter
    constant_pad_nd reflection_pad1d reflection_pad2d replication_pad1d replication_pad2d""".split()  # noqa: SIM905
)
_VIEWS = frozenset(
    {"_unsafe_view", "unsafe_split", "unsafe_split_with_sizes", "squeeze", "unsqueeze", "t", "transpose"}
)
_FILLED = frozenset({"zeros_like", "ones_like", "full_like", "new_zeros", "new_ones", "new_full"})
_UNFILLED = frozenset({"empty_like", "new_empty"})
_LOOKUPS = {"fenrir_torch::piece": Op.PIECE, "fenrir_torch::entry": Op.ENTRY}
_INDICES = frozenset({"index", "indices"})  # names of arguments
_COMPARISONS = frozenset({"lt", "le", "gt", "ge", "eq", "ne"})

_CASTS: dict[torch.dtype, Callable[[Node], Node]] = {
    torch.float64: lambda x: x,
    torch.float32: lambda x: x.apply(Op.SINGLE),
    torch.int64: trunc,
    torch.int32: trunc,
    torch.bool: truth,
}


def lower(recording: Recording) -> Function:
    """The whole batch as one function of t, the flattened y and the flattened inputs."""
    graph = Graph()
    memory = ShadowMemory(graph)
    # In inference mode torch would not break its composite operations down.
    with torch.inference_mode(False), torch.no_grad():
        tensors = [x.detach().clone() for x in (recording.t, recording.y, *recording.inputs)]
        t, y, *inputs = [[graph.input(varies=i < 2) for _ in range(x.numel())] for i, x in enumerate(tensors)]
        for tensor, nodes in zip(tensors, (t, y, *inputs), strict=True):
            memory.write(tensor, np.array(nodes, dtype=object))
        with _Lowering(graph, memory) as lowering:
            output = recording.replay(*tensors)
        outputs = lowering.read(output)
    return Function(t[0], tuple(y), tuple(node for nodes in inputs for node in nodes), tuple(outputs.flat))


class _Lowering(TorchDispatchMode):
    def __init__(self, graph: Graph, memory: ShadowMemory) -> None:
        super().__init__()
        self._graph, self._memory = graph, memory
        self._opaque: dict[torch.UntypedStorage, str] = {}  # second results, which have no nodes

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or else the first operation imports torch._dynamo, which takes seconds

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        name = func.overloadpacket.__name__.removesuffix("_") if func.namespace == "aten" else func.name()
        if func._overloadname == "dtype" and name == "view":
            raise Unsupported("view as another dtype")
        if torch.Tag.nondeterministic_seeded in func.tags:
            raise Unsupported(f"the random operation {name} (dropout is random in training mode)")
        is_view = func.is_view or name in _VIEWS
        if is_view or name in _FILLED or not any(map(self._is_traced, tensors_in([*args, *kwargs.values()]))):
            return func(*args, **kwargs)
        if name in _UNFILLED:
            result = func(*args, **kwargs)
            return result.fill_(math.nan if result.is_floating_point() else 0)
        try:  # before the real operation, which may overwrite its operands
            nodes = self._evaluate(func, name, args, {key: x for key, x in kwargs.items() if key != "out"})
        except (TypeError, ValueError, IndexError) as error:  # the rules go by name, not by overload
            raise Unsupported(f"{name} with these arguments") from error
        result = func(*args, **kwargs)
        first, *others = tensors_in(result)
        self._memory.write(first, nodes if name in _LOOKUPS else self._cast(nodes, first.dtype, name))
        self._opaque.update({other.untyped_storage(): name for other in others})
        return result

    def read(self, tensor: Tensor) -> Nodes:
        if tensor.untyped_storage() in self._opaque:
            raise Unsupported(f"the indices from {self._opaque[tensor.untyped_storage()]}")
        return self._memory.read(tensor)

    def _is_traced(self, tensor: Tensor) -> bool:
        return tensor in self._memory or tensor.untyped_storage() in self._opaque

    def _evaluate(self, func: Any, name: str, args: Sequence[Any], kwargs: dict[str, Any]) -> Nodes:
        named = dict(zip((argument.name for argument in func._schema.arguments), args, strict=False)) | kwargs
        if name in _LOOKUPS:
            return _map(lambda x: x.apply(_LOOKUPS[name], args[1] + 0.5, *args[2:]), self.read(args[0]))
        if any(self._is_traced(index) for key in _INDICES & named.keys() for index in tensors_in(named[key])):
            return self._masked_assignment(name, named)
        if name in _MOVES:
            return self._move(func, name, named)
        if name.startswith("bitwise_") and all(x.dtype is torch.bool for x in tensors_in(args)):
            name = name.replace("bitwise", "logical")
        if name in POINTWISE and "decimals" not in kwargs:
            return self._pointwise(name, args, kwargs)
        if name in REDUCTIONS:
            options = {key: value for key, value in kwargs.items() if key != "dtype"}
            return REDUCTIONS[name](*[self.read(x) if isinstance(x, Tensor) else x for x in args], **options)
        if name == "_local_scalar_dense":
            raise Unsupported("a tensor where torch expects a number (an implicit item)")
        raise Unsupported(name)

    def _pointwise(self, name: str, args: Sequence[Any], kwargs: dict[str, Any]) -> Nodes:
        operands = [self.read(x) if isinstance(x, Tensor) else self._lift(x) for x in args]
        # Such as a 0-d t with float32 times.
        if name in _COMPARISONS and torch.result_type(*args) is torch.float32:
            operands = [self._cast(x, torch.float32, name) for x in operands]
        options = {key: self._lift(value) for key, value in kwargs.items()}
        return _map(lambda *entries: POINTWISE[name](*entries, **options), *operands)

    def _move(self, func: Any, name: str, named: dict[str, Any]) -> Nodes:
        if named.get("accumulate") or named.get("reduce"):
            raise Unsupported(f"{name} with accumulation")
        if name in ("clone", "_to_copy"):
            return self.read(named["self"])
        for key, value in named.items():
            if key == "value":
                named[key] = self._graph.constant(value).index
            elif key not in _INDICES:
                named[key] = self._as_indices(value)
        positional = [x.name for x in func._schema.arguments if not x.kwarg_only and x.name in named]
        moved = func(*map(named.get, positional), **{key: named[key] for key in named.keys() - positional})
        return _map(self._graph.nodes.__getitem__, moved.numpy())

    def _as_indices(self, value: Any) -> Any:
        if isinstance(value, list):
            return [self._as_indices(item) for item in value]
        if not isinstance(value, Tensor):
            return value
        return torch.from_numpy(_map(lambda node: node.index, self.read(value)).astype(np.int64))

    def _masked_assignment(self, name: str, named: dict[str, Any]) -> Nodes:
        """`x[mask] = number` is the one use of a traced index in which no shape depends on values."""
        if name == "index_put" and len(named["indices"]) == 1 and not named.get("accumulate"):
            (mask,), target, value = named["indices"], named["self"], named["values"]
            if mask.dtype is torch.bool and value.ndim == 0:
                condition = self.read(mask).reshape(mask.shape + (1,) * (target.ndim - mask.ndim))
                return _map(where, condition, self.read(value), self.read(target))
        raise Unsupported(f"{name} with a mask or index that depends on t or y (torch.where can select)")

    def _lift(self, value: Any) -> Any:
        if isinstance(value, complex):
            raise Unsupported("a complex number")
        return self._graph.constant(value) if isinstance(value, int | float) else value

    def _cast(self, nodes: Nodes, dtype: torch.dtype, name: str) -> Nodes:
        if dtype not in _CASTS:
            raise Unsupported(f"{name} with a result of type {dtype}")
        cast, lift = _CASTS[dtype], self._graph.lift
        return _map(lambda x: cast(lift(x)), nodes)


def _map(function: Callable[..., Any], *arrays: Any) -> Nodes:
    """Apply a function to each entry, with broadcasting."""
    with np.errstate(all="ignore"):  # folding constants may raise floating-point flags
        return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), dtype=object)
