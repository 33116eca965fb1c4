"""Attention for many queries, which waits on arithmetic. A tile of queries lies across the lanes of a vector.

Keys and values are then read as they are stored, and the softmax needs no sum across lanes. A thread claims a tile at
a time, and holds its logits, `[n, LANES]`; the number of threads changes no result.
"""

import numba
import numpy as np

from kvcompress.kernels.cpu.layout import Held
from kvcompress.kernels.cpu.threads import claim, compiled, threaded
from kvcompress.kernels.cpu.vectors import (
    LANES,
    LOWEST,
    Vector,
    capped,
    exp,
    if_less,
    largest,
    load,
    maximum,
    store,
    total,
    zeros,
)

_BLOCK = 64  # pairs whose logits stay in the first-level cache


@threaded
def attend(queries: np.ndarray, held: Held, sinks: np.ndarray, order: np.ndarray, threads: int) -> np.ndarray:
    """Causal attention `[B, H, t G, Dv]` for the `queries [B, H, t G, Dk]` of the tail's last t tokens.

    `sinks [H, G]` are logits in the denominator alone. `order` has the longest owner first, so no long job comes last.
    """
    outputs, counter = np.empty((*queries.shape[:3], held.values.shape[1]), np.float32), np.zeros(1, np.int64)
    if threads == 1:  # a forked process may not enter OpenMP
        _attend(queries, held, sinks, order, outputs, counter)
    else:
        for _ in numba.prange(threads):
            _attend(queries, held, sinks, order, outputs, counter)
    return outputs


@compiled
def _attend(
    queries: np.ndarray, held: Held, sinks: np.ndarray, order: np.ndarray, outputs: np.ndarray, counter: np.ndarray
) -> None:
    (heads, group), count, tail = sinks.shape, queries.shape[2], held.tail_bias.shape[1]
    tiles, starts, lengths = -(-count // LANES), held.spans[0], held.spans[1]
    scratch, lanes = _aligned(lengths[order[0]] + tail), _aligned(2)
    job = claim(counter)
    while job < len(order) * tiles:
        owner, first = order[job // tiles], LANES * (job % tiles)
        row, head, end = owner // heads, owner % heads, min(first + LANES, count)
        for lane in range(LANES):
            token, g = divmod(min(first + lane, count - 1), group)
            lanes[0, lane], lanes[1, lane] = tail - count // group + token, sinks[head, g]
        latest, sink = load(lanes, 0, 0, LANES), load(lanes, 1, 0, LANES)
        start, length, visible = starts[owner], lengths[owner], int(lanes[0, -1]) + 1
        paged, old, new = slice(start, start + length), scratch[:length], scratch[length : length + visible]

        tile, sums = _transposed(queries[row, head, first:end], held.scaling), _zeroed(outputs.shape[3])
        top = _score(old, tile, held.keys[paged], held.log_weights[paged], held.cap, zeros(LANES) + np.inf, sink)
        top = _score(new, tile, held.tail_keys[row, head], held.tail_bias[row], held.cap, latest, top)
        mass = _weigh(sums, old, held.values[paged], top) + _weigh(sums, new, held.tail_values[row, head], top)
        _write(outputs[row, head, first:end], sums, mass + exp(sink - top))
        job = claim(counter)


@threaded
def tally(
    queries: np.ndarray,
    keys: np.ndarray,
    values: np.ndarray,
    log_weights: np.ndarray,
    rivals: np.ndarray,
    cap: float,
    threads: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One head's outputs `[m, Dv]`, the logs of their denominators, and what each tile gives each pair.

    That is `[tiles, 4, n]`: the largest weight, the sum, the sum of squares, and the sum with each query counted by its
    share on the pairs. `rivals [m]` are logits that take the rest of those weights, but not of the outputs.
    """
    outputs, log_mass = np.empty((len(queries), values.shape[1]), np.float32), np.empty(len(queries), np.float32)
    tallies, counter = np.empty((-(-len(queries) // LANES), 4, len(keys)), np.float32), np.zeros(1, np.int64)
    if threads == 1:
        _tally(queries, keys, values, log_weights, rivals, cap, outputs, log_mass, tallies, counter)
    else:
        for _ in numba.prange(threads):
            _tally(queries, keys, values, log_weights, rivals, cap, outputs, log_mass, tallies, counter)
    return outputs, log_mass, tallies


@compiled
def _tally(
    queries: np.ndarray,
    keys: np.ndarray,
    values: np.ndarray,
    log_weights: np.ndarray,
    rivals: np.ndarray,
    cap: float,
    outputs: np.ndarray,
    log_mass: np.ndarray,
    tallies: np.ndarray,
    counter: np.ndarray,
) -> None:
    scratch = _aligned(len(keys))
    job = claim(counter)
    while job < len(tallies):
        first, end = job * LANES, min((job + 1) * LANES, len(queries))
        tile, sums, lanes = _transposed(queries[first:end], 1.0), _zeroed(values.shape[1]), _zeroed(3)
        top = _score(scratch, tile, keys, log_weights, cap, zeros(LANES) + np.inf, zeros(LANES) + LOWEST)
        mass = _weigh(sums, scratch, values, top)
        _write(outputs[first:end], sums, mass)

        store(lanes, 0, 0, top)
        store(lanes, 1, 0, mass)
        for lane, query in enumerate(range(first, end)):
            log_mass[query] = lanes[0, lane] + np.log(lanes[1, lane])
            lanes[2, lane] = 1 / (1 + np.exp(rivals[query] - log_mass[query]))
        share = load(lanes, 2, 0, LANES)
        scale = share / mass
        for i in range(len(keys)):
            weights = load(scratch, i, 0, LANES) * scale
            tallies[job, 0, i], tallies[job, 1, i] = largest(weights), total(weights)
            tallies[job, 2, i], tallies[job, 3, i] = total(weights * weights), total(weights * share)
        job = claim(counter)


@compiled
def _score(
    logits: np.ndarray,
    tile: np.ndarray,
    keys: np.ndarray,
    bias: np.ndarray,
    cap: float,
    latest: Vector,
    top: Vector,
) -> Vector:
    """Fill `logits`, hiding from each query the keys after its `latest`. Returns the largest of them and `top`."""
    for first in range(0, len(logits), _BLOCK):
        end = min(first + _BLOCK, len(logits))
        _multiply(logits[first:end], keys[first:end], tile, False)
        for i in range(first, end):
            row = load(logits, i, 0, LANES)
            row = if_less(latest, i, -np.inf, (capped(row, cap) if cap else row) + bias[i])
            store(logits, i, 0, row)
            top = maximum(top, row)
    return top


@compiled
def _weigh(sums: np.ndarray, logits: np.ndarray, values: np.ndarray, top: Vector) -> Vector:
    """Turn logits into weights, and add the weighted values to `sums [Dv, LANES]`. Returns the weights' sum."""
    mass = zeros(LANES)
    for first in range(0, len(logits), _BLOCK):
        end, part = min(first + _BLOCK, len(logits)), zeros(LANES)
        for i in range(first, end):
            weights = exp(load(logits, i, 0, LANES) - top)
            store(logits, i, 0, weights)
            part += weights
        mass += part  # by blocks, so that small weights are not lost beside a large sum
        _multiply(sums, values[first:end].T, logits[first:end], True)
    return mass


@compiled
def _write(outputs: np.ndarray, sums: np.ndarray, mass: Vector) -> None:
    for j in range(len(sums)):
        store(sums, j, 0, load(sums, j, 0, LANES) / mass)
        for lane in range(len(outputs)):
            outputs[lane, j] = sums[j, lane]


@compiled
def _multiply(product: np.ndarray, left: np.ndarray, right: np.ndarray, add: bool) -> None:
    """`left @ right`, four rows a sweep, with their sums in registers. Past the end, the last row is repeated."""
    last = len(product) - 1
    for a in range(0, len(product), 4):
        b, c, d = min(a + 1, last), min(a + 2, last), min(a + 3, last)
        sa = sb = sc = sd = zeros(LANES)
        for j in range(len(right)):
            lanes = load(right, j, 0, LANES)
            sa += left[a, j] * lanes
            sb += left[b, j] * lanes
            sc += left[c, j] * lanes
            sd += left[d, j] * lanes
        if add:
            sa, sb = sa + load(product, a, 0, LANES), sb + load(product, b, 0, LANES)
            sc, sd = sc + load(product, c, 0, LANES), sd + load(product, d, 0, LANES)
        store(product, a, 0, sa)
        store(product, b, 0, sb)
        store(product, c, 0, sc)
        store(product, d, 0, sd)


@compiled
def _transposed(queries: np.ndarray, scaling: float) -> np.ndarray:
    tile = _zeroed(queries.shape[1])
    for lane in range(len(queries)):
        for j in range(queries.shape[1]):
            tile[j, lane] = queries[lane, j] * np.float32(scaling)
    return tile


@compiled
def _zeroed(rows: int) -> np.ndarray:
    matrix = _aligned(rows)
    matrix[:] = 0
    return matrix


@compiled
def _aligned(rows: int) -> np.ndarray:
    """An empty `[rows, LANES]` that starts on a cache line, so that no vector straddles two."""
    flat = np.empty(rows * LANES + 16, np.float32)
    skip = -np.int64(flat.ctypes.data) % 64 // 4
    return flat[skip : skip + rows * LANES].reshape(rows, LANES)
