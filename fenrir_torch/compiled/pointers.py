"""Raw pointers to doubles for Numba.

Under NUMBA_BOUNDSCHECK=1 a pointer also carries the ends of the array that it came from, and reading or
writing beyond them is an IndexError, as it then is for arrays.
"""

import operator
from typing import Any

from numba.core import cgutils, config, types
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic as _intrinsic
from numba.extending import lower_builtin, models, register_model

intrinsic: Any = _intrinsic  # its stubs count the typing context among the caller's arguments

Pointer = Any  # inside a kernel

_CHECKED = bool(config.BOUNDSCHECK)  # type: ignore[attr-defined]
_BARE = types.CPointer(types.float64)


class _FencedType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="fenrir_torch.Pointer")


@register_model(_FencedType)
class _FencedModel(models.StructModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, [("place", _BARE), ("first", _BARE), ("end", _BARE)])


POINTER = _FencedType() if _CHECKED else _BARE


def _raise_unless(context: Any, builder: Any, fact: Any) -> None:
    with cgutils.if_unlikely(builder, builder.not_(fact)):
        context.call_conv.return_user_exc(builder, IndexError, ("a kernel would have left its arrays",))


def bare(builder: Any, base: Any) -> Any:
    """The address alone."""
    return builder.extract_value(base, 0) if _CHECKED else base


def within(context: Any, builder: Any, base: Any, place: Any, count: int = 1) -> Any:
    """The address `place`, which was derived from `base`, for reading or writing `count` doubles."""
    if _CHECKED:
        first, end = (builder.extract_value(base, k) for k in (1, 2))
        after = builder.gep(place, [cgutils.intp_t(count)])
        inside = builder.icmp_unsigned("<=", first, place), builder.icmp_unsigned("<=", after, end)
        _raise_unless(context, builder, builder.and_(*inside))
    return place


@intrinsic
def require(_: Any, fact: Any) -> Any:
    """Check the sizes of a kernel's arguments, whether or not bounds are checked."""

    def emit(context: Any, builder: Any, _s: Any, args: Any) -> Any:
        _raise_unless(context, builder, args[0])
        return context.get_dummy_value()

    return types.none(types.boolean), emit


@intrinsic
def pointer(_: Any, array: Any) -> Any:
    """The first element of a contiguous array."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        own = context.make_array(signature.args[0])(context, builder, args[0])
        if not _CHECKED:
            return own.data
        return cgutils.pack_struct(builder, [own.data, own.data, builder.gep(own.data, [own.nitems])])

    return (POINTER(array), emit) if array.layout == "C" and array.dtype == types.float64 else None


@intrinsic
def at(_: Any, base: Any, offset: Any) -> Any:
    """`base`, moved on by `offset` doubles."""

    def emit(_c: Any, builder: Any, _s: Any, args: Any) -> Any:
        place = builder.gep(bare(builder, args[0]), [args[1]])
        return builder.insert_value(args[0], place, 0) if _CHECKED else place

    return POINTER(POINTER, types.intp), emit


def _index(operation: Any, result: Any, *values: Any) -> None:
    class Indexing(AbstractTemplate):
        key = operation

        def generic(self, args: Any, kws: Any) -> Any:
            return result(args[0], types.intp, *values) if isinstance(args[0], _FencedType) else None

    def emit(context: Any, builder: Any, _s: Any, args: Any) -> Any:
        place = within(context, builder, args[0], builder.gep(bare(builder, args[0]), [args[1]]))
        if not values:
            return builder.load(place)
        builder.store(args[2], place)
        return context.get_dummy_value()

    infer_global(operation, types.Function(Indexing))
    lower_builtin(operation, _FencedType, types.Integer, *values)(emit)


if _CHECKED:
    _index(operator.getitem, types.float64)
    _index(operator.setitem, types.none, types.float64)
