"""Vectors of four doubles for Numba.

The filter's rows are a dozen numbers long and their length is known only at run time. LLVM's own
vectoriser spends such loops in its scalar remainder, so the kernels pad rows to a multiple of
`LANES` and use vectors explicitly. LLVM maps them to whatever the processor has.

Vectors add, subtract, multiply and divide lane by lane, and a float may stand left of * and /.
"""

import operator
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typing.templates import ConcreteTemplate, infer_global
from numba.extending import lower_builtin, models, register_model

from fenrir_torch.compiled.pointers import POINTER, bare, intrinsic, within

LANES = 4
TERMS = 9  # the most that `triangular` combines, which is the highest order plus one

Vector = Any
Tile = tuple[Vector, ...]  # four rows

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="fenrir_torch.Vector")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


_vector = _VectorType()
_tile = types.UniTuple(_vector, LANES)


def _shuffle(builder: Any, a: Any, b: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(ir.IntType(32), LANES), lanes))


def _address(
    context: Any, builder: Any, base: Any, offset: Any, kind: Any = _VECTOR, start: Any = None
) -> Any:
    """Of a vector `offset` doubles on from `base`, or from an address `start` that was derived from it."""
    place = builder.gep(bare(builder, base) if start is None else start, [offset])
    return builder.bitcast(within(context, builder, base, place, kind.count), kind.as_pointer())


def _opaque(builder: Any, place: Any) -> Any:
    """The same pointer, but LLVM will not give each address derived from it a register of its own."""
    nothing = ir.InlineAsm(ir.FunctionType(place.type, [place.type]), "", "=r,0")
    return builder.call(nothing, [place], attrs=("readnone", "nounwind"))


def _broadcast(builder: Any, value: Any, kind: Any = _VECTOR) -> Any:
    first = builder.insert_element(ir.Constant(kind, ir.Undefined), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(ir.IntType(32), kind.count), None))


def _define(operation: Any, instruction: str, *lefts: Any) -> None:
    class Template(ConcreteTemplate):
        key = operation
        cases = tuple(_vector(left, _vector) for left in lefts)

    def emit(_c: Any, builder: Any, signature: Any, args: Any) -> Any:
        left = args[0] if signature.args[0] == _vector else _broadcast(builder, args[0])
        return getattr(builder, instruction)(left, args[1], flags=("contract",))

    infer_global(operation, types.Function(Template))
    for left in lefts:
        lower_builtin(operation, left, _vector)(emit)


_define(operator.add, "fadd", _vector)
_define(operator.iadd, "fadd", _vector)
_define(operator.sub, "fsub", _vector)
_define(operator.mul, "fmul", _vector, types.float64)
_define(operator.truediv, "fdiv", _vector, types.float64)


@intrinsic
def assume(_: Any, fact: Any) -> Any:
    """Tell LLVM what is always true, such as that a loop runs at least once."""

    def emit(context: Any, builder: Any, _s: Any, args: Any) -> Any:
        builder.assume(args[0])
        return context.get_dummy_value()

    return types.none(types.boolean), emit


@intrinsic
def load(_: Any, base: Any, offset: Any) -> Any:
    def emit(context: Any, builder: Any, _s: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, *args), align=8)

    return _vector(POINTER, types.intp), emit


@intrinsic
def store(_: Any, base: Any, offset: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, _s: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, *args[:2]), align=8)
        return context.get_dummy_value()

    return types.none(POINTER, types.intp, _vector), emit


@intrinsic
def prefetch(_: Any, base: Any, offset: Any) -> Any:
    """Ask for a cache line that will be read soon."""

    def emit(context: Any, builder: Any, _s: Any, args: Any) -> Any:
        place, number = builder.gep(bare(builder, args[0]), [args[1]]), ir.IntType(32)
        place = builder.bitcast(place, ir.IntType(8).as_pointer())
        kind = ir.FunctionType(ir.VoidType(), [place.type, number, number, number])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [place, number(0), number(3), number(1)])  # to read, into all levels, data
        return context.get_dummy_value()

    return types.none(POINTER, types.intp), emit


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """`value` in every lane."""
    return _vector(types.float64), lambda _c, builder, _s, args: _broadcast(builder, args[0])


@intrinsic
def total(_: Any, a: Any) -> Any:
    """The sum of the lanes."""

    def emit(_c: Any, builder: Any, _s: Any, args: Any) -> Any:
        value = args[0]
        for lanes in ([2, 3, 0, 1], [1, 0, 3, 2]):
            value = builder.fadd(value, _shuffle(builder, value, value, lanes))
        return builder.extract_element(value, ir.IntType(32)(0))

    return types.float64(_vector), emit


@intrinsic
def transposed(_: Any, tile: Any) -> Any:
    """The transpose of a tuple of four vectors."""

    def emit(context: Any, builder: Any, _s: Any, args: Any) -> Any:
        a, b, c, d = cgutils.unpack_tuple(builder, args[0])
        pairs = [[_shuffle(builder, x, y, lanes) for x, y in ((a, b), (c, d))] for lanes in _INTERLEAVE]
        rows = [_shuffle(builder, x, y, lanes) for lanes in _HALVES for x, y in pairs]
        return context.make_tuple(builder, tile, rows)

    return tile(tile), emit


_INTERLEAVE = ([0, 4, 2, 6], [1, 5, 3, 7])
_HALVES = ([0, 1, 4, 5], [2, 3, 6, 7])


@intrinsic
def load_tile(_: Any, corner: Any, ld: Any) -> Any:
    def emit(context: Any, builder: Any, _s: Any, args: Any) -> Any:
        return context.make_tuple(
            builder, _tile, [builder.load(p, align=8) for p in _rows(context, builder, *args)]
        )

    return _tile(POINTER, types.intp), emit


@intrinsic
def store_tile(_: Any, corner: Any, ld: Any, tile: Any) -> Any:
    def emit(context: Any, builder: Any, _s: Any, args: Any) -> Any:
        for row, place in zip(
            cgutils.unpack_tuple(builder, args[2]), _rows(context, builder, *args[:2]), strict=True
        ):
            builder.store(row, place, align=8)
        return context.get_dummy_value()

    return types.none(POINTER, types.intp, _tile), emit


def _rows(context: Any, builder: Any, corner: Any, ld: Any) -> list[Any]:
    start = _opaque(builder, bare(builder, corner))
    return [
        _address(context, builder, corner, builder.mul(ld, ld.type(r)), start=start) for r in range(LANES)
    ]


def triangular(lanes: int) -> Any:
    """An intrinsic for x[j] += Σ table[j, l] x[l] over l < j, for each j with j · gap ≤ reach.

    The x[j] have `lanes` doubles and lie `stride` apart; the table has `TERMS` columns. The code is
    unrolled with an exit after each j, so the x[l] stay in registers whatever the order.
    """
    kind = ir.VectorType(ir.DoubleType(), lanes)

    def emit(context: Any, builder: Any, _s: Any, args: Any) -> Any:
        base, stride, table, gap, reach = args
        x = _opaque(builder, bare(builder, base))
        index, done = stride.type, builder.append_basic_block()
        earlier = [builder.load(_address(context, builder, base, index(0), kind, x), align=8)]
        for j in range(1, TERMS):
            reach, more = builder.sub(reach, gap), builder.append_basic_block()
            builder.cbranch(builder.icmp_signed("<", reach, index(0)), done, more)
            builder.position_at_end(more)
            x, change = _opaque(builder, builder.gep(x, [stride])), None
            for k, value in enumerate(earlier):
                entry = builder.gep(bare(builder, table), [index(j * TERMS + k)])
                factor = _broadcast(builder, builder.load(within(context, builder, table, entry)), kind)
                term = builder.fmul(factor, value, flags=("contract",))
                change = term if change is None else builder.fadd(term, change, flags=("contract",))
            place = _address(context, builder, base, index(0), kind, x)
            earlier.append(builder.load(place, align=8))
            builder.store(builder.fadd(earlier[-1], change, flags=("contract",)), place, align=8)
        builder.branch(done)
        builder.position_at_end(done)
        return context.get_dummy_value()

    @intrinsic
    def multiply(_: Any, x: Any, stride: Any, table: Any, gap: Any, reach: Any) -> Any:
        return types.none(POINTER, types.intp, POINTER, types.intp, types.intp), emit

    return multiply
