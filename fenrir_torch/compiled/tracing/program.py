"""From a recording to the tapes that the filter runs, remembered by the recording's key."""

import threading
from collections import OrderedDict
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

from torch import Tensor

from fenrir_torch.compiled.tracing import calculus
from fenrir_torch.compiled.tracing.graph import Function, Node
from fenrir_torch.compiled.tracing.lowering import lower
from fenrir_torch.compiled.tracing.members import Member, split
from fenrir_torch.compiled.tracing.recording import Recording, Unsupported
from fenrir_torch.compiled.tracing.tape import Tape, assemble
from fenrir_torch.compiled.tracing.trace import Trace
from fenrir_torch.compiled.tracing.verification import verify
from fenrir_torch.support.arrays import Indices

_CACHE_SIZE = 64


class Program(NamedTuple):
    """One member of a batch. Members of the same form have the very same tapes."""

    field: Tape  # the outputs, then if asked for their Jacobian, row by row
    taylor: Tape  # y, y', ..., y^(order), d entries each; then if asked for their Jacobian
    parameters: Indices  # where the parameters of both tapes are among the recording's flattened inputs
    function: Function  # the graph of f
    blocks: bool  # the tapes have one derivative for each output, by its own state, in place of a Jacobian


class _Model:
    """All that has been derived from one key."""

    def __init__(self, recording: Recording) -> None:
        self.members = split(lower(recording), recording.y.shape[:-1].numel())
        self._tapes = {function: assemble(function) for function in {x.function for x in self.members}}
        self._programs: dict[tuple[Any, ...], tuple[Program, ...]] = {}
        self._verified: WeakValueDictionary[int, object] = WeakValueDictionary()

    def verify(self, recording: Recording) -> None:
        """Once for each field: one that hides work from the recorder can have the key of an honest one."""
        owner = getattr(recording.field, "__self__", recording.field)
        if id(owner) not in self._verified:
            verify(recording, [(self._tapes[function], places) for function, places in self.members])
            with suppress(TypeError):  # it has no weak references, and is verified every time
                self._verified[id(owner)] = owner

    def programs(
        self, order: int, jacobian: bool, restarts: bool, diagonal: bool = False, blocks: bool = False
    ) -> tuple[Program, ...]:
        if (options := (order, jacobian, restarts, diagonal, blocks)) not in self._programs:
            tapes = {function: _derive(function, *options) for function in self._tapes}
            self._programs[options] = tuple(
                Program(*tapes[function], places, function, blocks) for function, places in self.members
            )
        return self._programs[options]


# A refusal is kept as its message: the exception would keep its frames, and so the user's model, alive.
_cache: OrderedDict[Trace, _Model | str] = OrderedDict()
_lock = threading.RLock()  # also guards the graphs, which grow as tapes are derived from them


def programs(recording: Recording, order: int, jacobian: bool, restarts: bool = False) -> tuple[Program, ...]:
    """A program for each member of the flattened batch. Raises `Unsupported` if there can be none."""
    output, y = recording.output, recording.y
    if isinstance(output, Tensor) and output.shape != y.shape:
        raise ValueError(
            f"the vector field returned shape {tuple(output.shape)} for y of shape {tuple(y.shape)}"
        )
    with _lock:
        return _model(recording).programs(order, jacobian, restarts, recording.diagonal, recording.blocks)


def observable_programs(recording: Recording) -> tuple[Program, ...]:
    """The same for a function that is not a vector field, so that only `field` is of use."""
    with _lock:
        return _model(recording).programs(0, True, False)


def members(recording: Recording) -> tuple[Member, ...]:
    """The scalar graph of each member of the flattened batch, with any number of outputs."""
    with _lock:
        return _model(recording).members


def _model(recording: Recording) -> _Model:
    model = _cache.pop(recording.key, None) or _build(recording)
    _cache[recording.key] = model
    if len(_cache) > _CACHE_SIZE:
        _cache.popitem(last=False)
    if isinstance(model, str):
        raise Unsupported(model)
    model.verify(recording)
    return model


def _build(recording: Recording) -> _Model | str:
    batch, output = recording.y.shape[:-1], recording.output
    if not isinstance(output, Tensor):
        raise TypeError(f"the function must return a tensor, but returned a {type(output).__name__}")
    if output.shape[: len(batch)] != batch:
        raise ValueError(
            f"the function returned shape {tuple(output.shape)} for a batch of shape {tuple(batch)}"
        )
    try:
        return _Model(recording)
    except Unsupported as error:
        return str(error)


def _derive(
    function: Function, order: int, jacobian: bool, restarts: bool, diagonal: bool, blocks: bool
) -> tuple[Tape, Tape]:
    def laid_out(own: list[Node]) -> list[Node]:
        return own if blocks else _among_zeros(own, len(function.y))

    outputs, y, alone = function.outputs, function.y, diagonal or blocks
    slopes: list[Node] = []
    if jacobian:
        slopes = laid_out(calculus.diagonal(outputs, y)) if alone else calculus.jacobian(outputs, y)
    field = function._replace(outputs=(*outputs, *slopes))
    taylor = calculus.solution_derivatives(function, order) if order else []
    if restarts:
        taylor += (
            laid_out(calculus.own_sensitivities(function, order)) if alone else calculus.jacobian(taylor, y)
        )
    return assemble(field), assemble(function._replace(outputs=tuple(taylor)))


def _among_zeros(own: Sequence[Node], d: int) -> list[Node]:
    """Rows of a Jacobian, with entry i of `own` in column i mod d."""
    return [x if j == i % d else x.graph.zero for i, x in enumerate(own) for j in range(d)]
