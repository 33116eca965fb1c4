"""The stages of attention for *tiles* of queries, which lie across the lanes of a vector.

Keys and values are then read a number at a time, and the softmax needs no sum across lanes. A block of KV entries is
unpacked once for several tiles. The softmax runs on from block to block, as in FlashAttention.
"""

from typing import NamedTuple

import numpy as np

from kvcompress.kernels.cpu.helpers import allocating, internal, specialised
from kvcompress.kernels.cpu.intrinsics.arrays import aligned, clear
from kvcompress.kernels.cpu.intrinsics.vectors import (
    LANES,
    LOWEST,
    RUN,
    Vector,
    capped,
    exp,
    if_less,
    largest,
    load,
    maximum,
    store,
    transpose_square,
    zeros,
)
from kvcompress.kernels.cpu.ranges import (
    KEY_STEP,
    LOG_WEIGHT,
    NUM_SCALARS,
    VALUE_STEP,
    KVRange,
    load_scalars,
    position_of,
)
from kvcompress.kernels.cpu.unpacking import fetch, unpack

BLOCK = 48  # entries that stay in the first-level cache, with their logits
MOST_TILES = 128 // LANES  # that share a block
_FEWEST_TILES = -(-32 // LANES)
_FEWEST_JOBS = 4  # for a head, before more tiles than that are grouped

# The rows of a tile's *terms*, which have a column for each query.
SHIFT = 0  # added to its products with the keys
OLDEST = 1  # the first position that it sees
LATEST = 2  # and the last
TOP = 3  # its largest logit so far
MASS = 4  # the sum of its weights, when that logit has the weight 1
_RESCALE = 5  # the factor by which the last block rescaled the earlier weights
_TERMS = 6


class Tiles(NamedTuple):
    """A thread's running softmax and scratch arrays, for one job."""

    terms: np.ndarray  # [tiles, terms, LANES]
    sums: np.ndarray  # [tiles, Dv, LANES]: the weighted sums of values
    block: np.ndarray  # [BLOCK, Dk or Dv]
    scalars: np.ndarray


@allocating
def make_tiles(key_dim: int, value_dim: int) -> Tiles:
    terms = aligned(MOST_TILES, _TERMS, LANES)
    sums = aligned(MOST_TILES, in_whole_runs(value_dim), LANES)
    return Tiles(terms, sums, aligned(BLOCK, max(key_dim, value_dim)), aligned(NUM_SCALARS, BLOCK))


@specialised
def in_whole_runs(count: int) -> int:
    return -(-count // RUN) * RUN


@internal
def transpose(target: np.ndarray, source: np.ndarray, rows: int, columns: int) -> None:
    """Set `target` to `source[:rows, :columns].T`. Both must have room for whole runs, which are copied."""
    for row in range(0, rows, RUN):
        for column in range(0, columns, RUN):
            transpose_square(target, source, row, column)


@specialised
def queries_in_a_job(queries: int) -> int:
    """The number of queries per job, for a KV head that has `queries` in all."""
    return LANES * max(_FEWEST_TILES, min(MOST_TILES, queries // (LANES * _FEWEST_JOBS)))


@internal
def reset_softmax(tiles: Tiles) -> None:
    clear(tiles.terms)
    clear(tiles.sums)
    for tile in range(MOST_TILES):
        store(tiles.terms[tile], TOP, 0, zeros(LANES) + LOWEST)


@internal
def attend_block(
    tiles: Tiles,
    queries: np.ndarray,
    used: int,
    kv_range: KVRange,
    first: int,
    cap: float,
    limited: bool,
    weights: np.ndarray,
) -> None:
    """Let the first `used` tiles of `queries [tiles, Dk, LANES]` attend to the block of entries that starts at `first`.

    OLDEST and LATEST count only if it is `limited`. `weights [tiles, BLOCK, LANES]` gets the values' factors.
    """
    count = min(BLOCK, kv_range.length - first)
    load_scalars(tiles.scalars, kv_range, first, count)
    unpack(kv_range.keys, first, count, tiles.block, 0)
    fetch(kv_range.values, first, count)
    for tile in range(used):
        seen = _seen(tiles.terms[tile], kv_range.slot + first, count) if limited else count
        multiply(weights[tile], seen, tiles.block, queries[tile], kv_range.keys.dim)
        top = _score(weights[tile], tiles.terms[tile], tiles.scalars, kv_range, first, seen, cap, limited)
        _exponentiate(weights[tile], tiles.terms[tile], tiles.scalars, seen, top)
    unpack(kv_range.values, first, count, tiles.block, 0)
    fetch(kv_range.keys, first + count, min(BLOCK, kv_range.length - first - count))
    for tile in range(used):
        rescale = load(tiles.terms[tile], _RESCALE, 0, LANES)
        seen = _seen(tiles.terms[tile], kv_range.slot + first, count) if limited else count
        _multiply(tiles.sums[tile], kv_range.values.dim, tiles.block.T, weights[tile], seen, True, rescale)


@specialised
def _seen(terms: np.ndarray, slot: int, count: int) -> int:
    """How many of the `count` entries from `slot` on are not in the future of all a tile's queries."""
    return max(0, int(min(np.float32(count), largest(load(terms, LATEST, 0, LANES)) - np.float32(slot - 1))))


@specialised
def _score(
    products: np.ndarray,
    terms: np.ndarray,
    scalars: np.ndarray,
    kv_range: KVRange,
    first: int,
    count: int,
    cap: float,
    limited: bool,
) -> Vector:
    """Turn products with keys into logits. Returns the largest so far."""
    shift = load(terms, SHIFT, 0, LANES)
    top = load(terms, TOP, 0, LANES)
    for i in range(count):
        logits = load(products, i, 0, LANES) * scalars[KEY_STEP, i] + shift
        if cap:
            logits = capped(logits, cap)
        logits += scalars[LOG_WEIGHT, i]
        if limited:
            position = np.int32(position_of(kv_range, first + i))
            logits = if_less(position, load(terms, OLDEST, 0, LANES), -np.inf, logits)
            logits = if_less(load(terms, LATEST, 0, LANES), position, -np.inf, logits)
        store(products, i, 0, logits)
        top = maximum(top, logits)
    return top


@specialised
def _exponentiate(logits: np.ndarray, terms: np.ndarray, scalars: np.ndarray, count: int, top: Vector) -> None:
    mass = zeros(LANES)  # by blocks, so that small weights are not lost beside a large sum
    for i in range(count):
        weights = exp(load(logits, i, 0, LANES) - top)
        store(logits, i, 0, weights * scalars[VALUE_STEP, i])
        mass += weights
    rescale = exp(load(terms, TOP, 0, LANES) - top)
    store(terms, _RESCALE, 0, rescale)
    store(terms, MASS, 0, load(terms, MASS, 0, LANES) * rescale + mass)
    store(terms, TOP, 0, top)


@internal
def multiply(product: np.ndarray, rows: int, left: np.ndarray, right: np.ndarray, depth: int) -> None:
    """Set `product` to `left[:rows, :depth] @ right[:depth]`."""
    _multiply(product, rows, left, right, depth, False, zeros(LANES))


@specialised
def _multiply(
    product: np.ndarray, rows: int, left: np.ndarray, right: np.ndarray, depth: int, add: bool, rescale: Vector
) -> None:
    """Work on six rows at a time, with their sums in registers. Past the end, the last row is repeated."""
    last = rows - 1
    for a in range(0, rows, 6):
        b = min(a + 1, last)
        c = min(a + 2, last)
        d = min(a + 3, last)
        e = min(a + 4, last)
        f = min(a + 5, last)
        sum_a = sum_b = sum_c = sum_d = sum_e = sum_f = zeros(LANES)
        for j in range(depth):
            lanes = load(right, j, 0, LANES)
            sum_a += left[a, j] * lanes
            sum_b += left[b, j] * lanes
            sum_c += left[c, j] * lanes
            sum_d += left[d, j] * lanes
            sum_e += left[e, j] * lanes
            sum_f += left[f, j] * lanes
        if add:
            sum_a += load(product, a, 0, LANES) * rescale
            sum_b += load(product, b, 0, LANES) * rescale
            sum_c += load(product, c, 0, LANES) * rescale
            sum_d += load(product, d, 0, LANES) * rescale
            sum_e += load(product, e, 0, LANES) * rescale
            sum_f += load(product, f, 0, LANES) * rescale
        store(product, a, 0, sum_a)
        store(product, b, 0, sum_b)
        store(product, c, 0, sum_c)
        store(product, d, 0, sum_d)
        store(product, e, 0, sum_e)
        store(product, f, 0, sum_f)
