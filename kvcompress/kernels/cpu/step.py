"""Attention for one token, which waits on memory: each pair is read once, for all the query heads of its group.

Heads are cut into pieces that threads claim in turn. Very different lengths then keep all threads busy, and their
number changes no result.
"""

import numba
import numpy as np

from kvcompress.kernels.cpu.layout import Held
from kvcompress.kernels.cpu.threads import claim, compiled, inlined, threaded
from kvcompress.kernels.cpu.vectors import LOWEST, capped, exp, largest, load, maximum, prefetch, store, total, zeros

RUN = 16  # numbers in a vector; the widths of keys and values must be multiples of it
_PIECE, _AHEAD = 512, 12  # pairs in a job, and between asking memory for a pair and reading it


@threaded
def attend(queries: np.ndarray, held: Held, sinks: np.ndarray, threads: int) -> np.ndarray:
    """`[B, H, G, Dv]` for `queries [B, H, G, Dk]`. `sinks [H, G]` are logits in the denominator alone."""
    pieces, counter = _cut(held), np.zeros(1, np.int64)
    sums = np.zeros((len(pieces), queries.shape[2], held.values.shape[1]), np.float32)
    masses = np.empty((len(pieces), queries.shape[2], 2), np.float32)
    if threads == 1:  # a forked process may not enter OpenMP
        _work(queries, held, pieces, sums, masses, counter)
    else:
        for _ in numba.prange(threads):
            _work(queries, held, pieces, sums, masses, counter)
    return _combine(pieces, sums, masses, sinks, len(queries))


@compiled
def _cut(held: Held) -> np.ndarray:
    """Each piece's row and head, whether it lies in the tail, its start and its end."""
    heads, pieces = held.tail_keys.shape[1], []
    for owner in range(held.spans.shape[1]):
        start, length = held.spans[:, owner]
        for in_tail, first, end in ((0, start, start + length), (1, 0, held.tail_bias.shape[1])):
            for at in range(first, end, _PIECE):
                pieces.append((owner // heads, owner % heads, in_tail, at, min(at + _PIECE, end)))
    return np.array(pieces)


@compiled
def _work(
    queries: np.ndarray, held: Held, pieces: np.ndarray, sums: np.ndarray, masses: np.ndarray, counter: np.ndarray
) -> None:
    weights = np.empty((queries.shape[2], _PIECE), np.float32)
    job = claim(counter)
    while job < len(pieces):
        row, head, in_tail, start, end = pieces[job]
        keys, values, bias = held.keys, held.values, held.log_weights
        if in_tail:
            keys, values, bias = held.tail_keys[row, head], held.tail_values[row, head], held.tail_bias[row]
        _multiply_keys(weights, queries[row, head] * np.float32(held.scaling), keys[start:end])
        _exponentiate(weights, masses[job], bias[start:end], held.cap)
        _add_values(sums[job], weights, values[start:end])
        job = claim(counter)


@compiled
def _multiply_keys(logits: np.ndarray, queries: np.ndarray, keys: np.ndarray) -> None:
    """Four pairs a sweep, here and below. Past the end, the last pair is repeated."""
    last = len(keys) - 1
    for a in range(0, len(keys), 4):
        b, c, d = min(a + 1, last), min(a + 2, last), min(a + 3, last)
        _fetch(keys, a + _AHEAD)
        for g in range(len(queries)):
            sa = sb = sc = sd = zeros(RUN)
            for j in range(0, keys.shape[1], RUN):
                query = load(queries, g, j, RUN)
                sa += query * load(keys, a, j, RUN)
                sb += query * load(keys, b, j, RUN)
                sc += query * load(keys, c, j, RUN)
                sd += query * load(keys, d, j, RUN)
            logits[g, a], logits[g, b], logits[g, c], logits[g, d] = total(sa), total(sb), total(sc), total(sd)


@compiled
def _exponentiate(logits: np.ndarray, masses: np.ndarray, bias: np.ndarray, cap: float) -> None:
    """Turn logits into weights, and note each query's largest logit and the sum of its weights."""
    count = len(bias)
    for g in range(len(logits)):
        if cap:
            for i in range(0, count, RUN):
                store(logits, g, i, capped(load(logits, g, i, RUN), cap))
        for i in range(count):
            logits[g, i] += bias[i]
        logits[g, count : count + RUN] = -np.inf
        tops, mass = zeros(RUN) + LOWEST, zeros(RUN)
        for i in range(0, count, RUN):
            tops = maximum(tops, load(logits, g, i, RUN))
        top = largest(tops)
        for i in range(0, count, RUN):
            weights = exp(load(logits, g, i, RUN) - top)
            store(logits, g, i, weights)
            mass += weights
        masses[g, 0], masses[g, 1] = top, total(mass)


@compiled
def _add_values(sums: np.ndarray, weights: np.ndarray, values: np.ndarray) -> None:
    last = len(values) - 1
    for a in range(0, len(values), 4):
        b, c, d = min(a + 1, last), min(a + 2, last), min(a + 3, last)
        _fetch(values, a + _AHEAD)
        for g in range(len(sums)):
            wa, wb, wc, wd = weights[g, a], weights[g, a + 1], weights[g, a + 2], weights[g, a + 3]  # 0 past the end
            for j in range(0, values.shape[1], RUN):
                four = wa * load(values, a, j, RUN) + wb * load(values, b, j, RUN)
                four += wc * load(values, c, j, RUN) + wd * load(values, d, j, RUN)
                store(sums, g, j, load(sums, g, j, RUN) + four)


@inlined
def _fetch(matrix: np.ndarray, row: int) -> None:
    """Four rows, a cache line at a time."""
    for j in range(0, 4 * matrix.shape[1], RUN):
        prefetch(matrix, row, j)


@compiled
def _combine(pieces: np.ndarray, sums: np.ndarray, masses: np.ndarray, sinks: np.ndarray, rows: int) -> np.ndarray:
    (heads, group), width = sinks.shape, sums.shape[2]
    output, first = np.zeros((rows, heads, group, width), np.float32), 0
    for row, head in np.ndindex(rows, heads):
        end = first
        while end < len(pieces) and pieces[end, 0] == row and pieces[end, 1] == head:
            end += 1
        for g in range(group):
            top = sinks[head, g]
            for piece in range(first, end):
                top = max(top, masses[piece, g, 0])
            mass = np.exp(sinks[head, g] - top)
            for piece in range(first, end):
                fade = np.exp(masses[piece, g, 0] - top)
                mass += fade * masses[piece, g, 1]
                for j in range(width):
                    output[row, head, g, j] += fade * sums[piece, g, j]
            for j in range(width):
                output[row, head, g, j] /= mass
        first = end
    return output
