"""Compiling loops that release the GIL, and spreading them over as many threads as torch uses."""

import multiprocessing
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar

import numba
import torch
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from kvcompress.kernels.cpu.compiling import VECTOR_MATH, jit
from kvcompress.kernels.cpu.helpers import Helper

T = TypeVar("T")

compiled = jit(fastmath=VECTOR_MATH, error_model="numpy")
inlined = numba.njit(inline="always", fastmath=VECTOR_MATH, error_model="numpy")
_LOCK = threading.Lock()  # numba's fall-back thread pool aborts the process if two callers enter it at once
_POINTER = cgutils.voidptr_t
_SIZE = cgutils.intp_t


def parallel_map(function: Callable[..., T], *arguments: Iterable[Any]) -> list[T]:
    calls = list(zip(*arguments, strict=True))
    workers = min(len(calls), torch.get_num_threads())
    if workers <= 1:
        return [function(*call) for call in calls]
    with ThreadPoolExecutor(workers) as pool:
        return list(pool.map(lambda call: function(*call), calls))


def launch(kernel: Callable[..., T], *args: Any) -> T:
    """Call `kernel(*args, threads)`, which uses the thread pool. That is OpenMP's, whose threads torch keeps awake."""
    with _LOCK:
        return kernel(*args, min(_start_pool(), torch.get_num_threads()))


@cache
def _start_pool() -> int:
    """Start the pool and return its size. That fixes multiprocessing's start method, so the method is unset again."""
    method = multiprocessing.get_start_method(allow_none=True)
    starter = threading.Thread(target=numba.get_num_threads)  # it resets its thread's OpenMP count, which torch shares
    starter.start()
    starter.join()
    numba.get_num_threads()  # raises here if that failed
    if method is None:
        multiprocessing.set_start_method(None, force=True)
    return numba.config.NUMBA_NUM_THREADS


def on_every_thread(function: Callable[..., None]) -> Any:
    """Decorate a helper that several threads each run. Callers pass the number of threads as an extra first argument.

    A `prange` around the call would do the same, but numba then compiles all that it calls four more times.
    """
    helper = Helper(function, counts_references=True)

    def spread(_: Any, *kinds: Any) -> Any:
        compiled = helper.compiled_for(kinds[1:])

        def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
            context.add_linking_libs([compiled.library])
            threads, *arguments = cgutils.unpack_tuple(builder, args[0])
            shared = cgutils.make_anonymous_struct(builder, [cgutils.false_byte, *arguments])
            address = cgutils.alloca_once_value(builder, shared)
            _run_in_pool(builder, _task(context, builder.module, compiled, address.type), address, threads)
            failed = builder.load(cgutils.gep_inbounds(builder, address, 0, 0))
            with cgutils.if_unlikely(builder, cgutils.is_not_null(builder, failed)):
                context.call_conv.return_user_exc(builder, MemoryError, ("A CPU kernel ran out of memory.",))

        return types.void(types.Tuple([types.intp, *compiled.signature.args])), build

    return intrinsic(spread)


def _task(context: Any, module: Any, compiled: Any, pointer: Any) -> Any:
    """The function that the pool calls. Its last argument points to a flag for failure, and the helper's arguments."""
    task = ir.Function(module, ir.FunctionType(ir.VoidType(), [_POINTER] * 4), module.get_unique_name("task"))
    task.linkage = "internal"
    builder = ir.IRBuilder(task.append_basic_block())
    address = builder.bitcast(task.args[3], pointer)
    _, *arguments = cgutils.unpack_tuple(builder, builder.load(address))
    status, _ = context.call_internal_no_propagate(builder, compiled.fndesc, compiled.signature, arguments)
    with cgutils.if_unlikely(builder, status.is_error):
        builder.store(cgutils.true_byte, cgutils.gep_inbounds(builder, address, 0, 0))
    builder.ret_void()
    return task


def _run_in_pool(builder: Any, task: Any, shared: Any, threads: Any) -> None:
    """Run the task as numba runs a parallel ufunc, here one with no arrays and an iteration for each thread."""
    nothing = _POINTER(None)
    iterations = builder.bitcast(cgutils.alloca_once_value(builder, threads), _POINTER)
    arguments = [nothing, iterations, nothing, builder.bitcast(shared, _POINTER)]
    with builder.if_else(builder.icmp_signed("==", threads, _SIZE(1))) as (alone, together):
        with alone:  # a forked process may not enter OpenMP
            builder.call(task, arguments, attrs=("noinline",))
        with together:
            kind = ir.FunctionType(ir.VoidType(), [_POINTER] * 5 + [_SIZE] * 3)
            pool = cgutils.get_or_insert_function(builder.module, kind, "numba_parallel_for")
            builder.call(pool, [builder.bitcast(task, _POINTER), *arguments, _SIZE(0), _SIZE(0), threads])


@intrinsic
def fetch_add(_: Any, counters: Any, index: Any) -> Any:
    """Add one to `counters[index]` atomically, and return what it was: a number that no other thread has.

    The caller then sees all that other threads wrote before they drew the earlier numbers.
    """

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = builder.gep(context.make_array(counters)(context, builder, args[0]).data, [args[1]])
        return builder.atomic_rmw("add", address, context.get_constant(counters.dtype, 1), "acq_rel")

    return counters.dtype(counters, types.intp), build
