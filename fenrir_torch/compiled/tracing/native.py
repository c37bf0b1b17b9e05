"""A tape as machine code, by the LLVM that Numba brings. It does to the registers what the interpreter does.

The code is not optimised: each instruction loads, computes and stores. That saves the decoding, which is
most of the interpreter's time, and is quick to compile.
"""

import weakref
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import llvmlite.binding as llvm
import numpy as np
from llvmlite import ir
from numba.core import types
from numba.core.compiler_lock import global_compiler_lock

from fenrir_torch.compiled.pointers import POINTER, bare, intrinsic
from fenrir_torch.compiled.tracing.graph import Op
from fenrir_torch.compiled.tracing.tape import Tape
from fenrir_torch.support.arrays import Indices

# Instructions. A shorter tape costs little beside its step, and a longer one takes too long to compile.
_LEAST, _MOST = 48, 4000

_ARITHMETIC = {Op.ADD: "fadd", Op.SUB: "fsub", Op.MUL: "fmul", Op.DIV: "fdiv"}
_COMPARISONS = {Op.LT: "olt", Op.LE: "ole", Op.EQ: "oeq", Op.NE: "une"}
_LIBRARY = {
    op: op.name.lower()
    for op in (Op.POW, Op.SQRT, Op.EXP, Op.EXPM1, Op.LOG, Op.LOG1P, Op.SIN, Op.COS, Op.TANH)
}
_KNOWN = {*_ARITHMETIC, *_COMPARISONS, *_LIBRARY, Op.FMA, Op.NEG, Op.TIMES, Op.WHERE, Op.SIGMOID}
_INTERPRETED = np.zeros(1, np.int64)


class _Text:
    """A function of the values and the bars in LLVM's language. Each method gives the name of its result."""

    def __init__(self) -> None:
        self.lines = ["define void @run(ptr %values, ptr %bars) nounwind {"]

    def let(self, expression: str) -> str:
        self.lines.append(f"{(name := f'%v{len(self.lines)}')} = {expression}")
        return name

    def load(self, register: int, array: str = "values") -> str:
        return self.let(f"load double, ptr {self.let(f'getelementptr double, ptr %{array}, i64 {register}')}")

    def store(self, x: str, register: int, array: str = "values") -> None:
        self.lines.append(
            f"store double {x}, ptr {self.let(f'getelementptr double, ptr %{array}, i64 {register}')}"
        )

    def of(self, op: Op, *operands: str) -> str:
        if op in _ARITHMETIC:
            return self.let(f"{_ARITHMETIC[op]} double {operands[0]}, {operands[1]}")
        if op in _COMPARISONS:
            return self.select(_COMPARISONS[op], operands[0], operands[1], "1.0", "0.0")
        if op in _LIBRARY:
            typed = ", ".join(f"double {x}" for x in operands[: 2 if op is Op.POW else 1])
            return self.let(
                f"call double inttoptr (i64 {llvm.address_of_symbol(_LIBRARY[op])} to ptr)({typed})"
            )
        a, b, c = (operands * 3)[:3]
        if op is Op.FMA:
            return self.of(Op.ADD, self.of(Op.MUL, a, b), c)
        if op is Op.NEG:
            return self.of(Op.SUB, "-0.0", a)
        if op is Op.TIMES:
            return self.select(
                "oeq", a, "0.0", "0.0", self.select("oeq", b, "0.0", "0.0", self.of(Op.MUL, a, b))
            )
        if op is Op.WHERE:
            return self.select("une", a, "0.0", b, c)
        return self.of(Op.DIV, "1.0", self.of(Op.ADD, "1.0", self.of(Op.EXP, self.of(Op.NEG, a))))

    def select(self, test: str, a: str, b: str, yes: str, no: str) -> str:
        return self.let(f"select i1 {self.let(f'fcmp {test} double {a}, {b}')}, double {yes}, double {no}")

    def slope(self, op: Op, which: int, z: str, a: str, b: str) -> str:
        """Of z = op(a, b), by a or by b."""
        of = self.of
        rules: dict[Op, Callable[[], str]] = {
            Op.DIV: lambda: of(Op.DIV, of(Op.NEG, z) if which else "1.0", b),
            Op.POW: lambda: (
                of(Op.TIMES, z, of(Op.LOG, a)) if which else of(Op.TIMES, b, of(op, a, of(Op.SUB, b, "1.0")))
            ),
            Op.SIGMOID: lambda: of(Op.MUL, z, of(Op.SUB, "1.0", z)),
            Op.SQRT: lambda: of(Op.DIV, "0.5", z),
            Op.EXP: lambda: z,
            Op.EXPM1: lambda: of(Op.ADD, z, "1.0"),
            Op.LOG: lambda: of(Op.DIV, "1.0", a),
            Op.LOG1P: lambda: of(Op.DIV, "1.0", of(Op.ADD, "1.0", a)),
            Op.SIN: lambda: of(Op.COS, a),
            Op.COS: lambda: of(Op.NEG, of(Op.SIN, a)),
            Op.TANH: lambda: of(Op.SUB, "1.0", of(Op.MUL, z, z)),
        }
        if op is Op.POW and which:  # 0 to the power b is flat in b, even from b = 0
            steep = rules[op]()
            return self.select("oeq", a, "0.0", self.select("oge", b, "0.0", "0.0", steep), steep)
        return rules[op]() if op in rules else (b, a)[which]


def _forward(text: _Text, op: Op, out: int, operands: list[int], _: set[int]) -> None:
    loaded = {k: text.load(k) for k in dict.fromkeys(operands)}
    text.store(text.of(op, *(loaded[k] for k in operands)), out)


def _backward(text: _Text, op: Op, out: int, operands: list[int], constants: set[int]) -> None:
    bar, (a, b, c) = text.load(out, "bars"), operands
    text.store("0.0", out, "bars")
    if op in (Op.ADD, Op.SUB, Op.NEG):
        shares = [(a, bar), (b, text.of(Op.NEG, bar) if op is Op.SUB else bar)]
        shares = [(a, text.of(op, bar))] if op is Op.NEG else shares
    elif op is Op.WHERE:
        shares = [(b, text.of(op, text.load(a), bar, "0.0")), (c, text.of(op, text.load(a), "0.0", bar))]
    elif op in _COMPARISONS:
        shares = []
    else:
        shares, values = [(c, bar)] * (op is Op.FMA), [text.load(k) for k in (out, a, b)]
        for which in range(2 if op in (*_ARITHMETIC, Op.FMA, Op.TIMES, Op.POW) else 1):
            if operands[which] not in constants:
                shares.append((operands[which], text.of(Op.TIMES, bar, text.slope(op, which, *values))))
    for register, share in shares:
        if register not in constants:
            text.store(text.of(Op.ADD, text.load(register, "bars"), share), register, "bars")


def machine_code(tape: Tape, backward: bool = False) -> Indices:
    """Its address, or 0 for a tape that is interpreted. The code lives as long as this array does."""
    if not _LEAST <= len(tape.code) <= _MOST:
        return _INTERPRETED
    return _compiled(tape.code.tobytes(), len(tape.registers), tuple(tape.constants.tolist()), backward)


@lru_cache(maxsize=256)
def _compiled(code: bytes, registers: int, constants: tuple[int, ...], backward: bool) -> Indices:
    rows, text, fixed = np.frombuffer(code, np.uint32).reshape(-1, 4).tolist(), _Text(), set(constants)
    if not ({Op(row[0]) for row in rows} <= _KNOWN and all(map(llvm.address_of_symbol, _LIBRARY.values()))):
        return _INTERPRETED
    for out, (op, *operands) in list(enumerate(rows, registers - len(rows)))[:: -1 if backward else 1]:
        (_backward if backward else _forward)(text, Op(op), out, operands, fixed)
    for register in constants if backward else ():
        text.store("0.0", register, "bars")
    with global_compiler_lock:
        machine = llvm.Target.from_default_triple().create_target_machine(
            llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten(), opt=0, jit=True
        )
        context = llvm.create_context()
        engine = llvm.create_mcjit_compiler(
            llvm.parse_assembly("\n".join([*text.lines, "ret void }"]), context), machine
        )
        engine.finalize_object()
        address = np.array([engine.get_function_address("run")], np.int64)
    weakref.finalize(address, lambda *_: engine.close(), context).atexit = False
    return address


@intrinsic
def call(_: Any, address: Any, values: Any, bars: Any) -> Any:
    """Run such code."""

    def emit(context: Any, builder: Any, _s: Any, args: Any) -> Any:
        arrays = [bare(builder, x) for x in args[1:]]
        kind = ir.FunctionType(ir.VoidType(), [x.type for x in arrays])
        builder.call(builder.inttoptr(args[0], kind.as_pointer()), arrays)
        return context.get_dummy_value()

    return types.none(types.int64, POINTER, POINTER), emit
