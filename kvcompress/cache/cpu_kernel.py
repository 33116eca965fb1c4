"""A decode step over pages and tail for float32 on the CPU, compiled once per machine.

It reads each pair once for all the query heads of its group, and cuts every head into one share a thread, so that
heads of very different lengths keep all threads busy.
"""

import threading

import numba
import numpy as np
import torch
from torch import Tensor

from kvcompress.cache.pages import Pages
from kvcompress.coresets.pairs import Softmax
from kvcompress.coresets.threads import VECTOR_MATH, compiled

_LOCK = threading.Lock()  # numba's fall-back thread pool aborts the process if two callers enter it at once
_BLOCK = 64
_LOWEST = np.float32(-3e38)


def accepts(queries: Tensor, keys: Tensor, values: Tensor) -> bool:
    gradients = queries.requires_grad or keys.requires_grad or values.requires_grad
    return keys.is_cpu and keys.dtype == values.dtype == torch.float32 and not gradients


def attend_one(
    queries: Tensor, pages: Pages, keys: Tensor, values: Tensor, tail_bias: Tensor | None, softmax: Softmax
) -> Tensor:
    """The same as `attention.attend_one`."""
    rows, heads, group, _ = queries.shape
    slots, tail = pages.slots, keys.shape[2]
    bias = np.zeros((rows, tail), np.float32) if tail_bias is None else tail_bias.numpy()
    sinks = np.full((heads, group), _LOWEST) if softmax.sinks is None else softmax.sinks.numpy()
    held = slots.keys.numpy(), slots.values.numpy(), slots.log_weights.numpy(), np.array([pages.starts, pages.lengths])
    threads = min(torch.get_num_threads(), numba.config.NUMBA_NUM_THREADS)
    cap = np.float32(softmax.cap or 0)
    with _LOCK:
        if numba.get_num_threads() != threads:
            numba.set_num_threads(threads)
        output = _attend(queries.contiguous().numpy(), *held, _whole(keys), _whole(values), bias, sinks, cap, threads)
    return torch.from_numpy(output)


def _whole(tail: Tensor) -> np.ndarray:
    """The contiguous buffer that the tail is the front of, since numba vectorises contiguous arrays alone."""
    rows, heads, _, width = tail.shape
    capacity = tail.stride(1) // width
    if tail.stride() != (heads * capacity * width, capacity * width, width, 1):
        return tail.contiguous().numpy()
    return tail.as_strided((rows, heads, capacity, width), tail.stride()).numpy()


@compiled
def _absorb(
    queries: np.ndarray,
    keys: np.ndarray,
    values: np.ndarray,
    bias: np.ndarray,
    cap: np.float32,
    top: np.ndarray,
    total: np.ndarray,
    output: np.ndarray,
) -> None:
    """Add pairs to a running softmax: its largest logit, its denominator and its numerator, for each query."""
    weights = np.empty(_BLOCK, np.float32)
    for first in range(0, len(keys), _BLOCK):
        count = min(_BLOCK, len(keys) - first)
        for g in range(len(queries)):
            query, sums, best = queries[g], output[g], top[g]
            for i in range(count):
                key, logit = keys[first + i], np.float32(0)
                for d in range(len(query)):
                    logit += query[d] * key[d]
                weights[i] = (cap * np.tanh(logit / cap) if cap else logit) + bias[first + i]
                best = max(best, weights[i])
            if best > top[g]:
                fade = np.exp(top[g] - best)
                top[g], total[g] = best, total[g] * fade
                sums *= fade
            for i in range(count):
                if not weights[i] - best < -40:  # smaller terms vanish in float32; a NaN is let through
                    value, weight = values[first + i], np.exp(weights[i] - best)
                    total[g] += weight
                    for d in range(len(sums)):
                        sums[d] += weight * value[d]


@compiled
def _combine(top: np.ndarray, total: np.ndarray, partial: np.ndarray, sinks: np.ndarray) -> np.ndarray:
    output = np.zeros(partial.shape[1:], np.float32)
    for row, head, g in np.ndindex(top.shape[1:]):
        best = max(top[:, row, head, g].max(), sinks[head, g])
        fades = np.exp(top[:, row, head, g] - best)
        fades /= (fades * total[:, row, head, g]).sum() + np.exp(sinks[head, g] - best)
        for share in range(len(top)):
            for d in range(partial.shape[4]):
                output[row, head, g, d] += fades[share] * partial[share, row, head, g, d]
    return output


@numba.njit(cache=True, nogil=True, fastmath=VECTOR_MATH, parallel={"prange": True, "numpy": False, "setitem": False})
def _attend(
    queries: np.ndarray,
    keys: np.ndarray,
    values: np.ndarray,
    log_weights: np.ndarray,
    spans: np.ndarray,
    tail_keys: np.ndarray,
    tail_values: np.ndarray,
    tail_bias: np.ndarray,
    sinks: np.ndarray,
    cap: np.float32,
    shares: int,
) -> np.ndarray:
    rows, heads, group, _ = queries.shape
    top = np.full((shares, rows, heads, group), _LOWEST)
    total = np.zeros_like(top)
    partial = np.zeros((shares, rows, heads, group, values.shape[1]), np.float32)
    for thread in numba.prange(shares):
        share = np.int64(thread)
        for owner in range(rows * heads):
            row, head = owner // heads, owner % heads
            query, start, length = queries[row, head], spans[0, owner], spans[1, owner]
            tops, totals, sums = top[share, row, head], total[share, row, head], partial[share, row, head]
            a, b = start + length * share // shares, start + length * (share + 1) // shares
            _absorb(query, keys[a:b], values[a:b], log_weights[a:b], cap, tops, totals, sums)
            a, b = tail_bias.shape[1] * share // shares, tail_bias.shape[1] * (share + 1) // shares
            new_keys, new_values = tail_keys[row, head, a:b], tail_values[row, head, a:b]
            _absorb(query, new_keys, new_values, tail_bias[row, a:b], cap, tops, totals, sums)
    return _combine(top, total, partial, sinks)
