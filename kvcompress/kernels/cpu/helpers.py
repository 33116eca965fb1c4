"""Functions that only compiled code calls.

numba would optimise such a function and make its machine code, and then do both again inside each of its callers, and
of theirs. Here a helper stays plain LLVM IR, and both happen once: in the kernel that Python calls.
"""

from collections.abc import Callable
from typing import Any

from numba import types
from numba.core import cgutils, compiler
from numba.core.codegen import JITCodeLibrary
from numba.core.registry import cpu_target
from numba.extending import intrinsic

from kvcompress.kernels.cpu.compiling import VECTOR_MATH


def allocating(function: Callable[..., Any]) -> Any:
    """Decorate a helper that allocates or returns arrays."""
    return Helper(function, counts_references=True).as_intrinsic()


def internal(function: Callable[..., Any]) -> Any:
    """Decorate a helper that neither allocates nor returns an array. It is faster, since it counts no references."""
    return Helper(function, counts_references=False).as_intrinsic()


def specialised(function: Callable[..., Any]) -> Any:
    """Like `internal`, but always inlined. Each caller gets a copy, in which its constant arguments cost nothing."""
    return Helper(function, counts_references=False, inline=True).as_intrinsic()


class Helper:
    def __init__(self, function: Callable[..., Any], counts_references: bool, inline: bool = False) -> None:
        self._function = function
        self._options = {"_nrt": counts_references, "forceinline": inline}
        self._by_kinds: dict[tuple[Any, ...], Any] = {}

    def compiled_for(self, kinds: tuple[Any, ...]) -> Any:
        """numba's `CompileResult`, for arguments of these types."""
        kinds = tuple(map(types.unliteral, kinds))  # or each constant would need its own compilation
        if kinds not in self._by_kinds:
            self._by_kinds[kinds] = self._compile(kinds)
        return self._by_kinds[kinds]

    def as_intrinsic(self) -> Any:
        def call(_: Any, *kinds: Any) -> Any:
            compiled = self.compiled_for(kinds)

            def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
                context.add_linking_libs([compiled.library])
                arguments = cgutils.unpack_tuple(builder, args[0])
                return context.call_internal(builder, compiled.fndesc, compiled.signature, arguments)

            return compiled.signature.return_type(types.Tuple(compiled.signature.args)), build

        call.__name__ = self._function.__name__
        return intrinsic(call)

    def _compile(self, kinds: tuple[Any, ...]) -> Any:
        flags = compiler.Flags()
        cpu_target.options.parse_as_flags(flags, {"fastmath": VECTOR_MATH, "error_model": "numpy", **self._options})
        flags.enable_pyobject = False
        flags.no_rewrites = True  # they serve array expressions, which helpers do without
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        context = cpu_target.target_context
        library = _PlainLibrary(context.codegen(), self._function.__name__)
        return compiler.compile_extra(
            cpu_target.typing_context, context, self._function, kinds, None, flags, locals={}, library=library
        )


class _PlainLibrary(JITCodeLibrary):
    """IR that is only ever linked into other libraries. Each function is tidied by itself, before it is copied."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True
