"""Compiling functions with numba, and keeping their machine code on disk for as long as it is valid."""

import hashlib
import inspect
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.registry import CPUDispatcher
from numba.extending import is_jitted

# Reordered sums let loops use vector instructions. The other fast-math licences would break infinities.
VECTOR_MATH = {"reassoc", "contract", "nsz", "arcp"}


def jit(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Like `numba.njit(cache=True, nogil=True)`. With nowhere to write, each process compiles for itself."""

    def decorate(function: Callable[..., Any]) -> Any:
        kernel = numba.njit(nogil=True, **options)(function)
        with suppress(RuntimeError):  # numba found no folder that it can write to
            kernel._cache = _DiskCache(function)  # noqa: SLF001 (numba has no public way to choose a cache)
        return kernel

    return decorate


def helper(counts_references: bool) -> Callable[[Callable[..., Any]], Any]:
    """For a function that only compiled code calls. With no wrapper for Python, it compiles much sooner."""
    options = {
        "nopython": True,
        "no_cpython_wrapper": True,
        "no_cfunc_wrapper": True,
        "_nrt": counts_references,
        "fastmath": VECTOR_MATH,
        "error_model": "numpy",
    }
    return lambda function: _Helper(function, locals={}, targetoptions=dict(options))


class _Helper(CPUDispatcher):
    def get_call_template(self, args: Any, keywords: Any) -> Any:
        """numba would compile the function once more for each constant that it is given."""
        return super().get_call_template(tuple(map(numba.types.unliteral, args)), keywords)


class _DiskCache(FunctionCache):
    """numba watches only a function's own file, though the machine code holds copies of its helpers too."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        files = {*Path(__file__).parent.glob("*.py"), *_files_behind(function)}
        stamp = sorted(_digest(file) for file in files)
        self._cache_file = IndexDataCacheFile(self.cache_path, self._impl.filename_base, stamp)


def _files_behind(function: Callable[..., Any]) -> set[Path]:
    """The function's file, the files of the compiled functions that it imports, and so on."""
    files = set()
    waiting = [function]
    while waiting:
        function = waiting.pop()
        file = inspect.getfile(function)
        if file not in files:
            files.add(file)
            waiting += [value.py_func for value in function.__globals__.values() if is_jitted(value)]
    return set(map(Path, files))


@cache
def _digest(file: Path) -> str:
    return hashlib.sha256(file.read_bytes()).hexdigest()
