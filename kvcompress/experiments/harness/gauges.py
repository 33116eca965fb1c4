"""A clock, a count of tokens and a memory gauge, for any device."""

import ctypes
import gc
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import psutil
import torch
from torch.nn.modules.module import register_module_forward_pre_hook


def clock(device: torch.device) -> float:
    """The time in seconds, taken once the device has finished its queued work."""
    is_offloaded = device.type == "meta"  # It then computes on the CPU, unless a GPU is in use.
    if torch.cuda.is_initialized() if is_offloaded else device.type != "cpu":
        torch.accelerator.synchronize()
    return time.perf_counter()


@contextmanager
def counting_tokens(model: Any) -> Iterator[list[int]]:
    """Yields a list that gets the number of tokens in each pass through the model, a rehearsal's included."""
    embedding = model.get_input_embeddings()
    counts: list[int] = []

    def count(module: Any, inputs: tuple[Any, ...]) -> None:
        if type(module) is type(embedding) and module.weight is embedding.weight:
            counts.append(inputs[0].numel())

    # A rehearsal runs on a shallow copy of the model, which has its weights but none of its hooks.
    with register_module_forward_pre_hook(count):
        yield counts


@contextmanager
def peak_memory(device: torch.device) -> Iterator[dict[str, int]]:
    """Yields the bytes in use `before` the block and at its `peak`. On the CPU, they are the whole process's."""
    gc.collect()  # Garbage that is freed within the block would hide as much of its peak.
    if device.type == "cuda":  # CUDA records the peak itself.
        torch.cuda.reset_peak_memory_stats(device)
        gauge = {"before": torch.cuda.memory_allocated(device)}
        yield gauge
        gauge["peak"] = torch.cuda.max_memory_allocated(device)
        return

    _return_freed_memory()
    done = threading.Event()
    gauge = dict.fromkeys(("before", "peak"), _bytes_in_use(device))

    def watch() -> None:
        while not done.wait(0.002):
            gauge["peak"] = max(gauge["peak"], _bytes_in_use(device))

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield gauge
    finally:
        done.set()
        watcher.join()
    gauge["peak"] = max(gauge["peak"], _bytes_in_use(device))


def _return_freed_memory() -> None:
    """malloc keeps what earlier work has freed, so later work could fill it again and the process would not grow."""
    if sys.platform != "win32":
        libc = ctypes.CDLL(None)
        if hasattr(libc, "malloc_trim"):  # glibc
            libc.malloc_trim(ctypes.c_size_t(0))
        elif hasattr(libc, "malloc_zone_pressure_relief"):  # macOS
            libc.malloc_zone_pressure_relief(None, ctypes.c_size_t(0))


def _bytes_in_use(device: torch.device) -> int:
    if device.type == "cpu":
        return psutil.Process().memory_info().rss
    if device.type == "mps":
        return torch.mps.current_allocated_memory()
    return torch.get_device_module(device).memory_allocated()
