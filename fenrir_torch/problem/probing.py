"""Running a user's function once at the start, to check it and to find its batch shape."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from fenrir_torch.problem.precision import in_float64
from fenrir_torch.support.arrays import Field
from fenrir_torch.support.checks import broadcast_batches

# Runs a field once, and returns what the backend keeps of that with the field's value.
Evaluate = Callable[[Field, Tensor, Tensor], tuple[Any, Any]]


class Probe(NamedTuple):
    field: Field  # promoted to float64, if it needed that
    kept: Any
    value: Any
    y: Tensor


def plainly(field: Field, t: Tensor, y: Tensor) -> tuple[None, Any]:
    return None, field(t, y.clone())


def in_double(field: Field, t: Tensor, y: Tensor, evaluate: Evaluate) -> Probe:
    """Run the field as it is, or else with its float32 tensors promoted, which costs time."""
    try:
        kept, value = evaluate(field, t, y)
        if not isinstance(value, Tensor) or value.dtype == torch.float64:
            return Probe(field, kept, value, y)
    except Exception as error:  # torch's complaint about mixed types, or the tracer's about rounding
        if isinstance(error, TypeError) and "Param" in str(error):
            error.add_note(
                "A Param reads as a tensor only as an attribute of the prior; elsewhere use .value."
            )
        if "float" not in str(error).lower():
            raise
    promoted = in_float64(field)
    return Probe(promoted, *evaluate(promoted, t, y), y)


def probe_field(field: Field, owner: nn.Module, t: Tensor, y0: Tensor, evaluate: Evaluate) -> Probe:
    """Run the field on y0, expanded to the batch of parameter sets if there is one."""
    try:
        probe = in_double(field, t, y0, evaluate)
    except RuntimeError:  # perhaps some slopes are batched and others not, so that they do not stack
        held = (*owner.parameters(), *owner.buffers())
        batches = dict.fromkeys(x.shape[:k] for x in held for k in range(x.ndim, 0, -1))
        if found := _probe_batches(field, t, y0, evaluate, batches):
            return found
        raise
    slope = probe.value
    if not isinstance(slope, Tensor):
        raise TypeError(
            f"vector_field must return one tensor of shape {tuple(y0.shape)}, got {type(slope).__name__}; "
            "join the slopes with torch.stack([...], -1)"
        )
    if slope.shape == y0.shape:
        return probe
    if slope.shape[:-1].numel() > 1 and (found := _probe_batches(field, t, y0, evaluate, [slope.shape[:-1]])):
        return found
    raise ValueError(
        f"vector_field must return the shape of y, {tuple(y0.shape)}, got {tuple(slope.shape)}; "
        "states are on the last axis, as in torch.stack([...], -1)"
    )


def probe_observable(observable: Field, t: Tensor, y0: Tensor, evaluate: Evaluate) -> Probe:
    probe = in_double(observable, t, y0, evaluate)
    check_observable(probe.value, y0)
    return probe


def check_observable(value: Any, y: Tensor) -> None:
    if not isinstance(value, Tensor) or value.ndim != y.ndim or value.shape[:-1] != y.shape[:-1]:
        got = tuple(value.shape) if isinstance(value, Tensor) else type(value).__name__
        batch = "".join(f"{n}, " for n in y.shape[:-1])
        raise ValueError(
            f"observable must return one tensor of shape ({batch}quantities,), "
            f"got {got}; join them with torch.stack([...], -1), even if there is only one"
        )


def _probe_batches(
    field: Field, t: Tensor, y0: Tensor, evaluate: Evaluate, batches: Iterable[torch.Size]
) -> Probe | None:
    for batch in batches:
        try:
            expanded = y0.expand(*broadcast_batches(y0=y0.shape[:-1], parameters=batch), -1)
            probe = in_double(field, t, expanded, evaluate)
        except (RuntimeError, ValueError, IndexError):
            continue
        if isinstance(probe.value, Tensor) and probe.value.shape == expanded.shape:
            return probe
    return None
