"""The Numba decorators of the backend, and their disk cache."""

import hashlib
import logging
import pickle
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import compiler, types
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.codegen import JITCodeLibrary
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

F = TypeVar("F", bound=Callable[..., Any])

_log = logging.getLogger("fenrir_torch")

_CHECKED = bool(numba.config.BOUNDSCHECK)  # type: ignore[attr-defined]

# Kernels allocate nothing, so they need no reference counting. Of the fast-math flags only fused
# multiply-add is allowed: the others would lose NaN, or reorder the sums that avoid cancellation.
_OPTIONS: dict[str, Any] = {
    "_nrt": False,
    "error_model": "numpy",
    "fastmath": {"contract"},
    "nogil": True,
    "no_cfunc_wrapper": True,
    "no_rewrites": True,
}


@cache
def _source_digest(folder: Path) -> str:
    """Of the files that end up in machine code: kernels, intrinsics, and the operation codes."""
    paths = {*Path(__file__).parent.rglob("*.py"), *folder.glob("*.py")}
    sources = [path.read_bytes() for path in sorted(paths)]
    marks = (b"@kernel", b"@inlined", b"@outlined", b"@intrinsic", b"class Op(")
    return hashlib.sha256(
        b"".join(text for text in sources if any(mark in text for mark in marks))
    ).hexdigest()


@cache
def _announce() -> None:
    _log.warning("fenrir_torch is compiling its kernels; later runs load them from disk.")


class _SealedFiles(IndexDataCacheFile):
    """Each entry holds its key and a checksum.

    Numba would run damaged machine code. It also numbers its files, so two processes that write at
    once can leave one's code under the other's key.
    """

    def save(self, key: Any, data: Any) -> None:
        content = self._dump((key, data))
        super().save(key, (hashlib.sha256(content).digest(), content))

    def load(self, key: Any) -> Any:
        entry = super().load(key)
        if entry is None or entry[0] != hashlib.sha256(entry[1]).digest():
            return None
        stored, data = pickle.loads(entry[1])
        return data if stored == key else None


class _Cache(FunctionCache):
    """Numba's cache, but keyed on every kernel's source and never a cause of failure.

    Numba checks only the file that defines a function, so an edit to a kernel that it calls would
    go unnoticed.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _SealedFiles(self._cache_path, self._impl.filename_base, stamp)

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        return (
            *super()._index_key(sig, codegen),
            _source_digest(Path(self._py_func.__code__.co_filename).parent),
            _CHECKED,
        )

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            # Numba's own method first imports all that compiling needs, SciPy included. That takes
            # several times longer than loading, and machine code needs only the runtime's symbols.
            rtsys.initialize(target_context)
            loaded = self._load_overload(sig, target_context)
        except Exception:  # a damaged pickle can raise anything
            loaded = None
            with suppress(OSError):
                self.flush()
        if loaded is None:
            _announce()
        return loaded

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):
            super().save_overload(sig, data)


class _Compact(JITCodeLibrary):
    """A kernel's code. Its loops run a few times each, so unrolling them would cost more than it saves."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.add_function_attribute("optsize")
        passes, builder = self._codegen._module_pass_manager(opt=2, loop_vectorize=False, slp_vectorize=False)
        passes.run(self._final_module, builder)


class _Pipeline(compiler.Compiler):
    def compile_extra(self, func: Any) -> Any:
        self.state.library = _Compact(self.state.targetctx.codegen(), func.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(func)


def kernel(function: F) -> F:
    """Compile a function that Python calls, and keep its machine code on disk."""
    dispatcher = numba.njit(**_OPTIONS, pipeline_class=_Pipeline)(function)
    with suppress(RuntimeError):  # no folder is writable
        dispatcher._cache = _Cache(function)
    return cast(F, dispatcher)


class Repeated:
    """A kernel, for a caller whose arguments have the same types every time.

    Numba takes as long to look up the types of nested tuples as a short sweep does, so it does that once.
    """

    def __init__(self, function: Any) -> None:
        self._kernel, self._entry = function, None

    def __call__(self, *arguments: Any) -> Any:
        if self._entry is not None:
            return self._entry(*arguments)
        result, overloads = self._kernel(*arguments), getattr(self._kernel, "overloads", {})
        self._entry = next(iter(overloads.values())).entry_point if len(overloads) == 1 else None
        return result


def inlined(function: F) -> F:
    """A function that only kernels call, by position, and that is inlined in them. It must not raise."""
    return _subroutine(function, "alwaysinline")


def outlined(function: F) -> F:
    """Like `inlined`, but each kernel holds one copy, however many calls it makes."""
    return _subroutine(function, "noinline")


class _Unoptimised(JITCodeLibrary):
    """LLVM code that is only ever linked into a kernel.

    Under `numba.njit`, each function is optimised and turned into machine code along with all that
    it calls, so the innermost ones are compiled again at every level.
    """

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


def _subroutine(function: F, attribute: str) -> F:
    """Teach Numba to type and to lower calls to `function`, which stays plain Python."""

    @cache
    def compiled(arguments: tuple[Any, ...]) -> Any:
        typing, target = cpu_target.typing_context, cpu_target.target_context
        flags: Any = compiler.Flags()
        cpu_target.options.parse_as_flags(flags, _OPTIONS | {"nopython": True, "no_cpython_wrapper": True})
        flags.no_compile = True
        library = _Unoptimised(target.codegen(), function.__qualname__)
        result = compiler.compile_extra(typing, target, function, arguments, None, flags, {}, library)
        library.get_function(result.fndesc.mangled_name).add_function_attribute(attribute)
        return result

    class Template(AbstractTemplate):
        key = function

        def generic(self, args: Any, kws: Any) -> Any:
            return None if kws else compiled(tuple(map(types.unliteral, args))).signature

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        result = compiled(signature.args)
        context.add_linking_libs([result.library])
        if _CHECKED:
            return context.call_internal(builder, result.fndesc, signature, args)
        return context.call_internal_no_propagate(builder, result.fndesc, signature, args)[1]

    infer_global(function, types.Function(Template))
    lower_builtin(function, types.VarArg(types.Any))(emit)
    return function
