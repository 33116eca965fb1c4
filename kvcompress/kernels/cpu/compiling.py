"""Compiling functions with numba, and keeping their machine code on disk for as long as it is valid."""

import gc
import hashlib
import inspect
import logging
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.compiler import Compiler
from numba.extending import is_jitted

from kvcompress.kernels import tables

logger = logging.getLogger(__name__)

# Reordered sums let loops use vector instructions. The other fast-math licences would break infinities.
VECTOR_MATH = {"reassoc", "contract", "nsz", "arcp"}


def jit(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Like `numba.njit(cache=True, nogil=True)`. With nowhere to write, each process compiles for itself."""

    def decorate(function: Callable[..., Any]) -> Any:
        kernel = numba.njit(nogil=True, no_cfunc_wrapper=True, pipeline_class=_AnnouncingCompiler, **options)(function)
        with suppress(RuntimeError):  # numba found no folder that it can write to
            kernel._cache = _DiskCache(function)  # noqa: SLF001 (numba has no public way to choose a cache)
        return kernel

    return decorate


class _AnnouncingCompiler(Compiler):
    """Warns that compiling has begun. numba makes a compiler only when it has found no machine code on disk."""

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        _announce()
        was_collecting = gc.isenabled()
        gc.disable()  # numba makes so many objects that the collector would search all of torch's again and again
        try:
            return super().compile_extra(function)
        finally:
            if was_collecting:
                gc.enable()


@cache
def _announce() -> None:
    logger.warning("Compiling kvcompress's CPU kernels. That takes some seconds, and later runs load them from disk.")


class _DiskCache(FunctionCache):
    """A cache that is invalidated by an edit to any file in this folder or below it, to the tables, or to a helper.

    numba's own cache watches only a function's file, though the machine code holds copies of its helpers too.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        files = {*Path(__file__).parent.rglob("*.py"), Path(tables.__file__), *_files_behind(function)}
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
