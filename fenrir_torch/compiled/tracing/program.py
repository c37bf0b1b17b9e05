"""From a recording to the tapes that the filter runs, remembered by the recording's key."""

import copy
import threading
from collections import OrderedDict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple
from weakref import WeakValueDictionary

import numpy as np
import torch
from torch import Tensor

from fenrir_torch.compiled.tracing import calculus, edges
from fenrir_torch.compiled.tracing.edges import Edge
from fenrir_torch.compiled.tracing.graph import Function, Node
from fenrir_torch.compiled.tracing.lowering import lower
from fenrir_torch.compiled.tracing.members import Member, split
from fenrir_torch.compiled.tracing.playback import played
from fenrir_torch.compiled.tracing.recording import Recording, Unsupported
from fenrir_torch.compiled.tracing.tape import Tape, assemble
from fenrir_torch.compiled.tracing.trace import Trace
from fenrir_torch.compiled.tracing.verification import verify
from fenrir_torch.support.arrays import Floats, Indices

_CACHE_SIZE = 64


class Program(NamedTuple):
    """One member of a batch. Members of the same form have the very same tapes."""

    field: Tape  # the outputs, then if asked for their Jacobian, row by row
    taylor: Tape  # y, y', ..., y^(order), d entries each; then if asked for their Jacobian
    parameters: Indices  # where the parameters of both tapes are among the recording's flattened inputs
    function: Function  # the graph of f


class Derivatives(NamedTuple):
    """What a program's tapes have beside the function's value."""

    order: int = 0  # of the Taylor expansion
    jacobian: bool = False
    restarts: bool = False  # the Taylor expansion has a Jacobian too
    diagonal: bool = False  # the derivatives of one state by another are left out
    blocks: bool = False  # and so are their places: there is one derivative for each output


class Translation:
    """All that has been derived from one key."""

    def __init__(self, recording: Recording) -> None:
        self.members = split(lower(recording), recording.y.shape[:-1].numel())
        self._shapes = tuple(recording.output.shape), tuple(recording.y.shape)
        self.tapes = {function: assemble(function) for function in {x.function for x in self.members}}
        self._programs: dict[Derivatives, tuple[Program, ...]] = {}
        self.written: Translation | None = None  # if this one is rewritten
        self.sided = False
        self.edges: dict[Function, tuple[list[Edge], Tape]] = {}  # with the tape of their margins
        self._continued: dict[tuple[bool, bool], Translation | None] = {}
        self._verified: WeakValueDictionary[int, object] = WeakValueDictionary()

    def verify(self, recording: Recording) -> None:
        """Once for each field: one that hides work from the recorder can have the key of an honest one."""
        owner = getattr(recording.field, "__self__", recording.field)
        if id(owner) not in self._verified:
            verify(recording, [(self.tapes[function], places) for function, places in self.members])
            with suppress(TypeError):  # it has no weak references, and is verified every time
                self._verified[id(owner)] = owner

    def continued(self, sided: bool, is_field: bool) -> "Translation":
        """With its functions continued beyond their edges. It is this one if that changes nothing."""
        if (key := (sided, is_field)) not in self._continued:
            with graphs:
                found = {function: edges.continued(function, *key) for function in self.tapes}
                other = copy.copy(self)
                other.written, other.sided, other._programs = self, sided, {}
                other.members = tuple(Member(found[function][0], places) for function, places in self.members)
                other.tapes = {new: self.tapes.get(new) or assemble(new) for new, _ in found.values()}
                other.edges = {
                    new: (own, assemble(new._replace(outputs=tuple(edge.margin for edge in own))))
                    for new, own in found.values()
                    if own
                }
                self._continued.setdefault(key, None if other.tapes.keys() == self.tapes.keys() else other)
        return self._continued[key] or self

    def programs(self, wanted: Derivatives) -> tuple[Program, ...]:
        """One for each member of the flattened batch."""
        if wanted.order and self._shapes[0] != self._shapes[1]:
            raise ValueError("the vector field returned shape {} for y of shape {}".format(*self._shapes))
        with graphs:
            if wanted not in self._programs:
                tapes = {function: _derive(function, *wanted) for function in self.tapes}
                self._programs[wanted] = tuple(
                    Program(*tapes[function], places, function) for function, places in self.members
                )
            return self._programs[wanted]


@dataclass(frozen=True, eq=False)
class Traced:
    """A function of (t, y) as tapes, which can also run as torch operations."""

    recording: Recording
    inputs: Sequence[Tensor]
    translation: Translation

    def __call__(self, t: Tensor, y: Tensor) -> Tensor:
        if self.translation.written is None:
            return self.recording.replay(t, y, *self.inputs)
        members, states = self.translation.members, y.reshape(-1, y.shape[-1])
        numbers, order, parts = torch.cat([t.reshape(1), *(x.reshape(-1) for x in self.inputs)]), [], []
        for function, tape in self.translation.tapes.items():
            order += (own := [k for k, member in enumerate(members) if member.function == function])
            places = np.array([np.append(0, 1 + members[k].parameters) for k in own])
            given = numbers[torch.from_numpy(places)]
            parts.append(played(tape, torch.cat([given[:, :1], states[own], given[:, 1:]], -1)))
        return torch.cat(parts)[np.argsort(order).tolist()].reshape(self.recording.output.shape)

    def numbers(self) -> Floats:
        return flattened(self.inputs)


def flattened(tensors: Iterable[Tensor]) -> Floats:
    return np.concatenate([np.empty(0), *[x.numpy(force=True) for x in tensors if x.numel()]], None)


# A refusal is kept as its message: the exception would keep its frames, and so the user's model, alive.
_cache: OrderedDict[Trace, Translation | str] = OrderedDict()
graphs = threading.RLock()  # guards the cache, and the graphs, which grow as tapes are derived from them


def translate(recording: Recording) -> Traced:
    """Raises `Unsupported` if there can be no tapes."""
    with graphs:
        translation = _cache.pop(recording.key, None) or _build(recording)
        _cache[recording.key] = translation
        if len(_cache) > _CACHE_SIZE:
            _cache.popitem(last=False)
    if isinstance(translation, str):
        raise Unsupported(translation)
    translation.verify(recording)
    return Traced(recording, recording.inputs, translation)


def _build(recording: Recording) -> Translation | str:
    batch, output = recording.y.shape[:-1], recording.output
    if not isinstance(output, Tensor):
        raise TypeError(f"the function must return a tensor, but returned a {type(output).__name__}")
    if output.shape[: len(batch)] != batch:
        raise ValueError(
            f"the function returned shape {tuple(output.shape)} for a batch of shape {tuple(batch)}"
        )
    try:
        return Translation(recording)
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
