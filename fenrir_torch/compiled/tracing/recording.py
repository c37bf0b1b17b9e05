"""Run a vector field once and note the torch calls that depend on t or y.

This happens on every evaluation of the likelihood, so nothing that the field reads can go stale. Work on
parameters alone is not noted: its results become inputs, and autograd differentiates it as usual.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from fenrir_torch.compiled.tracing.calls import Traits, traits
from fenrir_torch.compiled.tracing.trace import Encoded, Step, Trace, encode_constant
from fenrir_torch.support.arrays import Field, tensors_in
from fenrir_torch.support.memo import Memo
from fenrir_torch.support.modes import Whole, under_transform, unobserved

_computed: Memo[Tensor] = Memo(count=32, room=2**20)


class Unsupported(Exception):
    """The field cannot be compiled. The message is a noun phrase that names the operation in the way."""


@dataclass(eq=False, slots=True)
class Recording:
    """One call of a field. Recordings with equal keys are the same function of (t, y, *inputs)."""

    field: Field
    t: Tensor
    y: Tensor
    output: Any  # whatever the field returned
    inputs: list[Tensor]  # floating, though not always float64, and with their autograd history
    key: Trace

    def replay(self, t: Tensor, y: Tensor, *inputs: Tensor) -> Tensor:
        """The field as a pure function, differentiable to any order."""
        return self.key.replay(t, y, inputs)


def record(field: Field, t: Tensor, y: Tensor) -> Recording:
    """Call `field(t, y)`. Raises `Unsupported` if a value that depends on t or y leaves torch's sight."""
    if not y.is_cpu:
        raise Unsupported(f"a state on the device {y.device}")
    t, y = t.detach(), y.detach()
    # Copies, because the field may write to them, or reach the same tensors as attributes.
    arguments = t.clone(), y.clone(memory_format=torch.contiguous_format)
    recorder = _Recorder(*arguments)
    # With gradients on, their being off gives away no_grad and custom autograd functions.
    with torch.set_grad_enabled(True), recorder:
        output = field(*arguments)
    result = recorder.encode(output) if isinstance(output, Tensor) else encode_constant(None)
    if recorder.obstacle is not None:
        raise Unsupported(recorder.obstacle)
    key = Trace(y.shape, tuple(recorder.steps), result, torch.get_default_dtype())
    return Recording(field, t, y, output, recorder.inputs, key)


class _Recorder(TorchFunctionMode):
    """Calls a tensor tainted if it depends on t or y.

    It never raises, since the field might catch that: it notes the first obstacle and lets the field finish.
    """

    def __init__(self, t: Tensor, y: Tensor) -> None:
        self.steps: list[Step] = []
        self.inputs: list[Tensor] = []
        self.obstacle: str | None = None
        self._slots = [t, y]  # keeps them alive, so that no id is used twice
        self._tainted = {id(t): 0, id(y): 1}  # id to slot
        self._known_inputs: dict[int, int] = {}  # id to slot
        self._input_memory: list[int] = []  # filled in only when something is written to
        self._buffers: dict[int, tuple[Tensor, int]] = {}  # memory that became tainted, to its owner and slot

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        call = traits(func)
        if under_transform():
            self._refuse("a torch.func transform such as vmap or grad")
        if self.obstacle is not None:
            return func(*args, **(kwargs or {}))
        if kwargs or not call.ordinary:
            return self._special(func, call, args, kwargs or {})
        return self._note(func, call, args, {}) if self._any_tainted(args) else func(*args)

    def encode(self, value: Any) -> Encoded:
        slot = self._tainted.get(id(value))
        if slot is not None:
            return slot
        if type(value) is int:  # the commonest constant
            return int, value
        if isinstance(value, Tensor):
            return self._known_inputs.get(id(value)) or self._encode_tensor(value)
        if isinstance(value, (list, tuple)):
            return list if isinstance(value, list) else tuple, *map(self.encode, value)
        if isinstance(value, slice):
            return slice, self.encode(value.start), self.encode(value.stop), self.encode(value.step)
        constant = encode_constant(value)
        if constant is None:
            self._refuse(f"an argument of type {type(value).__name__}")
        return constant

    def _refuse(self, obstacle: str) -> None:
        self.obstacle = self.obstacle or obstacle

    def _any_tainted(self, values: Any) -> bool:
        for value in values:
            if id(value) in self._tainted:
                return True
            if isinstance(value, Tensor):
                if self._buffers and _memory(value) in self._buffers:
                    return True
            elif isinstance(value, (list, tuple)):
                if self._any_tainted(value):
                    return True
            elif isinstance(value, slice) and self._any_tainted((value.start, value.stop, value.step)):
                return True
        return False

    def _special(self, func: Callable[..., Any], call: Traits, args: Any, kwargs: dict[str, Any]) -> Any:
        """A call that may write to memory, or that has to be looked at for another reason."""
        if call.metadata and not isinstance(result := func(*args, **kwargs), Tensor):
            return result
        if call.random:
            self._refuse(f"the random operation {call.name}")
        tainted = self._any_tainted(
            [*(x for i, x in enumerate(args) if i != call.template), *kwargs.values()]
        )
        written = (
            (args or tuple(kwargs.values()))[0]
            if call.mutates or kwargs.get("inplace")
            else kwargs.get("out")
        )
        for target in tensors_in(written):
            self._before_writing(target, call, tainted)
        if not tainted:
            return func(*args, **kwargs)
        if call.escapes or (call.converts and not (args and isinstance(args[0], Tensor))):
            hint = " (torch.stack builds a tensor from others)" if "tensor" in call.name else ""
            self._refuse(f"{call.name} of a value that depends on t or y{hint}")
        return self._note(func, call, args, kwargs)

    def _note(self, func: Callable[..., Any], call: Traits, args: Any, kwargs: dict[str, Any]) -> Any:
        """Make a tainted call and add it to the trace."""
        if not torch.is_grad_enabled():
            self._refuse(f"{call.name} under no_grad or inside a custom autograd.Function")
        keywords = tuple((name, self.encode(value)) for name, value in kwargs.items()) if kwargs else ()
        step = func, tuple(map(self.encode, args)), keywords
        try:
            result = _quickly(func, args) if isinstance(func, Whole) else func(*args, **kwargs)
        except Exception:  # if the field catches this, it may have branched on a value
            self._refuse(f"{call.name}, whose failure was caught")
            raise
        self.steps.append(step)
        if type(result) is Tensor and result.dtype is torch.float64:
            self._taint(result)
        else:
            self._note_unusual(call, result, [*args, *kwargs.values()])
        return result

    def _note_unusual(self, call: Traits, result: Any, arguments: list[Any]) -> None:
        """A result that is anything but one tensor of doubles."""
        if call.name == "__setitem__":
            self._check_precision(call, arguments[0], arguments)
            return
        for item in result if isinstance(result, (tuple, list)) else [result]:
            if not isinstance(item, Tensor):
                self._refuse(f"{call.name}, which hands Python a value that depends on t or y")
                return
            if item.dtype is not torch.float64:
                self._check_precision(call, item, arguments)
            self._taint(item)

    def _check_precision(self, call: Traits, result: Tensor, arguments: list[Any]) -> None:
        if result.dtype is torch.float64 or not result.is_floating_point():
            return
        if self._any_tainted(x for x in tensors_in(arguments) if x.dtype is torch.float64):
            self._refuse(f"{call.name}, which rounds to {result.dtype} (make tensors with dtype=y.dtype)")

    def _taint(self, tensor: Tensor) -> int:
        slot = self._tainted[id(tensor)] = len(self._slots)
        self._slots.append(tensor)
        return slot

    def _encode_tensor(self, tensor: Tensor) -> Encoded:
        """One that has no slot yet."""
        dtype = tensor.dtype
        if tensor.layout is not torch.strided or not tensor.is_cpu or dtype.is_complex:
            return self._refuse(f"a {dtype} tensor with layout {tensor.layout} on {tensor.device}")
        if self._buffers and _memory(tensor) in self._buffers:
            return self._encode_view(tensor, *self._buffers[_memory(tensor)])
        if not dtype.is_floating_point:
            return encode_constant(tensor)
        slot = self._known_inputs[id(tensor)] = len(self._slots)
        self._slots.append(tensor)
        self.inputs.append(tensor)
        self.steps.append((None, tensor.shape, dtype))
        return slot

    def _encode_view(self, view: Tensor, owner: Tensor, slot: int) -> int:
        """A view that was taken before its memory became tainted."""
        if view.dtype != owner.dtype or not (_owner(view) is owner or view.is_inference()):
            self._refuse("writing to memory that is shared through detach, data or NumPy")
        layout = view.shape, view.stride(), view.storage_offset()
        self.steps.append((torch.as_strided, (slot, *map(self.encode, layout)), ()))
        return self._taint(view)

    def _before_writing(self, target: Tensor, call: Traits, tainted: bool) -> None:
        memory = _memory(target)
        self._input_memory += map(_memory, self.inputs[len(self._input_memory) :])
        if memory in self._input_memory:
            self._preserve_inputs(memory, call)
        if tainted and not self._any_tainted([target]):
            self._adopt(_owner(target), call)

    def _preserve_inputs(self, memory: int, call: Traits) -> None:
        """Swap the inputs that are about to be overwritten for copies."""
        if any(_memory(self._slots[slot]) == memory for slot in self._tainted.values()):
            self._refuse(f"{call.name} on a tensor that was broadcast with t or y")
        for i, tensor in enumerate(self.inputs):
            if self._input_memory[i] == memory:
                self._known_inputs.pop(id(tensor), None)
                with torch.enable_grad():
                    self.inputs[i] = tensor.clone()
                self._input_memory[i] = _memory(self.inputs[i])

    def _adopt(self, owner: Tensor, call: Traits) -> None:
        """Taint all the memory of a tensor such as `torch.zeros(2)`. Its present contents become an input."""
        if owner.layout is not torch.strided or owner.numel() == 0:
            self._refuse(f"{call.name} into a sparse or empty tensor")
            return
        size = owner.untyped_storage().nbytes() // owner.element_size()
        contents = owner.as_strided((size,), (1,), 0).clone()
        self.steps.append((torch.clone, (self.encode(contents),), ()))
        self._buffers[_memory(owner)] = owner, len(self._slots)
        self._slots.append(owner)


def _quickly(function: Whole, args: Any) -> Tensor:
    """Only its value is needed, and not by a recorder further out."""
    with unobserved(), torch.no_grad():
        key = (
            function,
            *((x.shape, x.numpy(force=True).tobytes()) if isinstance(x, Tensor) else x for x in args),
        )
        if (found := _computed.get(key)) is None:
            _computed.put(key, found := function.compute(*args), found.nbytes)
        return found.clone()


def _memory(tensor: Tensor) -> int:
    """The same number for all tensors that share their memory."""
    address = tensor.untyped_storage().data_ptr() if tensor.layout is torch.strided else 0
    return address or id(tensor)


def _owner(tensor: Tensor) -> Tensor:
    base = tensor._base
    return tensor if base is None else base
