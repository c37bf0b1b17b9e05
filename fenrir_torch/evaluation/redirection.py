"""Standing in for `FenrirLikelihood.forward` beneath a subclass's own, in one thread."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from fenrir_torch.problem import Criterion
from fenrir_torch.support.checks import as_float64

StandIn = Callable[[Any, Any, Criterion], Tensor]  # of t, u and the objective

_stand_ins: ContextVar[Mapping[int, StandIn] | None] = ContextVar("stand-ins for forward", default=None)


def redirection(likelihood: nn.Module) -> StandIn | None:
    return (_stand_ins.get() or {}).get(id(likelihood))


@contextmanager
def redirected(pairs: Iterable[tuple[nn.Module, StandIn]]) -> Iterator[None]:
    token = _stand_ins.set({id(likelihood): stand_in for likelihood, stand_in in pairs})
    try:
        yield
    finally:
        _stand_ins.reset(token)


def passed_on(
    owner: nn.Module, likelihoods: Sequence[nn.Module], t: Any, u: Any
) -> list[list[tuple[Any, Any]]]:
    """For each likelihood, the times and data with which calling the owner reaches it."""
    calls: list[list[tuple[Any, Any]]] = [[] for _ in likelihoods]

    def note(own: list[tuple[Any, Any]], t: Any, u: Any, _: Criterion) -> Tensor:
        own.append((t, u))
        return (table := as_float64(u, "u")).new_zeros(table.shape[:-2])

    with (
        redirected((x, partial(note, own)) for x, own in zip(likelihoods, calls, strict=True)),
        torch.no_grad(),
    ):
        owner(t, u)
    return calls
