"""Compiling loops that release the GIL, and spreading them over as many threads as torch uses."""

import multiprocessing
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numba
import torch
from numba.core.cpu_options import ParallelOptions
from numba.extending import intrinsic

from kvcompress.kernels.cpu.compiling import VECTOR_MATH, helper, jit

T = TypeVar("T")

compiled = jit(fastmath=VECTOR_MATH, error_model="numpy")
allocating = helper(counts_references=True)
internal = helper(counts_references=False)  # faster, but it may neither make nor return an array
inlined = numba.njit(inline="always", fastmath=VECTOR_MATH, error_model="numpy")
# Not a plain dict: numba would empty that in the first compilation, and spread every np.zeros of the later ones.
_PRANGE_ALONE = ParallelOptions({"numpy": False, "setitem": False})
threaded = jit(parallel=_PRANGE_ALONE)
_LOCK = threading.Lock()  # numba's fall-back thread pool aborts the process if two callers enter it at once
_told = threading.local()  # the count that this thread last gave numba; asking numba costs 1% of a decode step


def parallel_map(function: Callable[..., T], *arguments: Iterable[Any]) -> list[T]:
    calls = list(zip(*arguments, strict=True))
    workers = min(len(calls), torch.get_num_threads())
    if workers <= 1:
        return [function(*call) for call in calls]
    with ThreadPoolExecutor(workers) as pool:
        return list(pool.map(lambda call: function(*call), calls))


def launch(kernel: Callable[..., T], *args: Any) -> T:
    """`kernel(*args, threads)`, for a `threaded` kernel. Its pool is OpenMP's, whose threads torch keeps awake."""
    wanted = torch.get_num_threads()
    threads = min(wanted, numba.config.NUMBA_NUM_THREADS)
    with _LOCK:
        if getattr(_told, "threads", None) != threads:
            _size_pool(threads)
            _told.threads = threads
        if torch.get_num_threads() != wanted:  # starting numba's pool resets OpenMP's count, which torch shares
            torch.set_num_threads(wanted)
        return kernel(*args, threads)


def _size_pool(threads: int) -> None:
    """As its pool starts, numba fixes multiprocessing's start method. The program could then no longer choose one."""
    method = multiprocessing.get_start_method(allow_none=True)
    numba.set_num_threads(threads)
    if method is None:
        multiprocessing.set_start_method(None, force=True)


@intrinsic
def claim(_: Any, counter: Any) -> Any:
    """Add one to `counter[0]` atomically, and return what it was: the number of a job that no other thread has."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = context.make_array(counter)(context, builder, args[0]).data
        return builder.atomic_rmw("add", address, context.get_constant(counter.dtype, 1), "monotonic")

    return counter.dtype(counter), build
