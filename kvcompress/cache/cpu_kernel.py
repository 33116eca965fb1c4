"""A decode step over pages and tail for float32 on the CPU, compiled once per machine.

It reads each pair once for all the query heads of its group, and cuts every head into one share a thread, so that
heads of very different lengths keep all threads busy.
"""

import threading
from collections.abc import Callable
from functools import cache

import numba
import numpy as np
import torch
from torch import Tensor

from kvcompress.cache.pages import Pages
from kvcompress.coresets.pairs import Softmax
from kvcompress.coresets.threads import VECTOR_MATH, compiled, inlined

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
    wanted = torch.get_num_threads()
    threads = min(wanted, numba.config.NUMBA_NUM_THREADS)
    cap = np.float32(softmax.cap or 0)
    with _LOCK:
        attend = _kernel(keys.shape[3], values.shape[3])
        if numba.get_num_threads() != threads:
            numba.set_num_threads(threads)
        if torch.get_num_threads() != wanted:  # starting numba's pool resets OpenMP's count, which torch shares
            torch.set_num_threads(wanted)
        output = attend(queries.contiguous().numpy(), *held, _whole(keys), _whole(values), bias, sinks, cap, threads)
    return torch.from_numpy(output)


def _whole(tail: Tensor) -> np.ndarray:
    """The contiguous buffer that the tail is the front of, since numba vectorises contiguous arrays alone."""
    rows, heads, _, width = tail.shape
    capacity = tail.stride(1) // width
    if tail.stride() != (heads * capacity * width, capacity * width, width, 1):
        return tail.contiguous().numpy()
    return tail.as_strided((rows, heads, capacity, width), tail.stride()).numpy()


@inlined
def _exp(x: np.float32) -> np.float32:
    """exp(x) for x <= 0 to about 1e-6, and 0 below -32, in plain arithmetic that vector instructions can do."""
    y = np.float64(x) / 32
    y = 1 + y * (1 + y / 2 * (1 + y / 3 * (1 + y / 4 * (1 + y / 5 * (1 + y / 6 * (1 + y / 7 * (1 + y / 8)))))))
    for _ in range(5):
        y *= y
    return np.float32(0.0 if x < -32 else y)


@inlined
def _absorb(
    key_dim: int,
    value_dim: int,
    queries: np.ndarray,
    keys: np.ndarray,
    values: np.ndarray,
    bias: np.ndarray,
    cap: np.float32,
    top: np.ndarray,
    total: np.ndarray,
    output: np.ndarray,
) -> None:
    """Add pairs to a running softmax: its largest logit, its denominator and its numerator, for each query.

    The inner loops take four pairs a sweep. Past the end of a block they repeat its last pair, with the weight 0.
    """
    weights, zero = np.empty(_BLOCK, np.float32), np.float32(0)
    for first in range(0, len(keys), _BLOCK):
        count = min(_BLOCK, len(keys) - first)
        last = first + count - 1
        for g in range(len(queries)):
            for i in range(0, count, 4):
                a, b, c, d = first + i, min(first + i + 1, last), min(first + i + 2, last), min(first + i + 3, last)
                wa = wb = wc = wd = zero
                for j in range(key_dim):
                    wa += queries[g, j] * keys[a, j]
                    wb += queries[g, j] * keys[b, j]
                    wc += queries[g, j] * keys[c, j]
                    wd += queries[g, j] * keys[d, j]
                weights[i], weights[i + 1], weights[i + 2], weights[i + 3] = wa, wb, wc, wd

            best, mass = top[g], zero
            for i in range(count):
                weights[i] = (cap * np.tanh(weights[i] / cap) if cap else weights[i]) + bias[first + i]
                best = max(best, weights[i])
            for i in range(_BLOCK):
                weights[i] = _exp(weights[i] - best) if i < count else zero
                mass += weights[i]
            fade = np.exp(top[g] - best)
            top[g], total[g] = best, total[g] * fade + mass

            for j in range(value_dim):
                output[g, j] *= fade
            for i in range(0, count, 4):
                a, b, c, d = first + i, min(first + i + 1, last), min(first + i + 2, last), min(first + i + 3, last)
                wa, wb, wc, wd = weights[i], weights[i + 1], weights[i + 2], weights[i + 3]
                for j in range(value_dim):
                    output[g, j] += wa * values[a, j] + wb * values[b, j] + wc * values[c, j] + wd * values[d, j]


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


@cache
def _kernel(key_dim: int, value_dim: int) -> Callable[..., np.ndarray]:
    """With the widths as constants, the inner loops unroll and run half again as fast."""

    @numba.njit(
        cache=True, nogil=True, fastmath=VECTOR_MATH, parallel={"prange": True, "numpy": False, "setitem": False}
    )
    def attend(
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
                _absorb(key_dim, value_dim, query, keys[a:b], values[a:b], log_weights[a:b], cap, tops, totals, sums)
                a, b = tail_bias.shape[1] * share // shares, tail_bias.shape[1] * (share + 1) // shares
                new_keys, new_values = tail_keys[row, head, a:b], tail_values[row, head, a:b]
                _absorb(key_dim, value_dim, query, new_keys, new_values, tail_bias[row, a:b], cap, tops, totals, sums)
        return _combine(top, total, partial, sinks)

    return attend
