"""The steps of attention for *tiles* of queries, which lie across the lanes of a vector.

Keys and values are then read a number at a time, and the softmax needs no sum across lanes. A block of pairs is
unpacked once for several tiles. The softmax runs on from block to block, as in FlashAttention.
"""

from typing import NamedTuple

import numpy as np

from kvcompress.kernels.cpu.arrays import aligned, clear
from kvcompress.kernels.cpu.helpers import allocating, internal, specialised
from kvcompress.kernels.cpu.spans import KEY_STEP, LOG_WEIGHT, NOTES, VALUE_STEP, Span, position_of, take_notes
from kvcompress.kernels.cpu.unpacking import fetch, unpack
from kvcompress.kernels.cpu.vectors import LANES, LOWEST, Vector, capped, exp, if_less, load, maximum, store, zeros

BLOCK = 48  # pairs that stay in the first-level cache, with their logits
MOST_TILES = 128 // LANES  # that share a block
_FEWEST_TILES = -(-32 // LANES)
_FEWEST_JOBS = 4  # for a head, before more tiles than that are grouped

# The rows of a tile's *terms*, which have a column for each query.
SHIFT = 0  # added to its products with the keys
OLDEST = 1  # the first position that it sees
LATEST = 2  # and the last
TOP = 3  # its largest logit so far
MASS = 4  # the sum of its weights, when that logit has the weight 1
_FADE = 5  # what the last block did to the earlier weights
_TERMS = 6


class Tiles(NamedTuple):
    """A thread's room for one job."""

    terms: np.ndarray  # [tiles, terms, LANES]
    sums: np.ndarray  # [tiles, Dv, LANES]: of the values, by those weights
    block: np.ndarray  # [BLOCK, Dk or Dv]
    notes: np.ndarray


@allocating
def make_tiles(key_dim: int, value_dim: int) -> Tiles:
    terms = aligned(MOST_TILES, _TERMS, LANES)
    sums = aligned(MOST_TILES, value_dim, LANES)
    return Tiles(terms, sums, aligned(BLOCK, max(key_dim, value_dim)), aligned(NOTES, BLOCK))


@specialised
def queries_in_a_job(queries: int) -> int:
    """For a head that has so many."""
    return LANES * max(_FEWEST_TILES, min(MOST_TILES, queries // (LANES * _FEWEST_JOBS)))


@internal
def start_afresh(tiles: Tiles) -> None:
    clear(tiles.terms)
    clear(tiles.sums)
    for tile in range(MOST_TILES):
        store(tiles.terms[tile], TOP, 0, zeros(LANES) + LOWEST)


@internal
def attend_block(
    tiles: Tiles, queries: np.ndarray, used: int, span: Span, first: int, cap: float, limited: bool, weights: np.ndarray
) -> None:
    """Let the first `used` tiles of `queries [tiles, Dk, LANES]` attend to the block of pairs that starts at `first`.

    OLDEST and LATEST count only if it is `limited`. `weights [tiles, BLOCK, LANES]` gets the values' factors.
    """
    count = min(BLOCK, span.length - first)
    take_notes(tiles.notes, span, first, count)
    unpack(span.keys, first, count, tiles.block, 0)
    fetch(span.values, first, count)
    for tile in range(used):
        multiply(weights[tile], count, tiles.block, queries[tile], span.keys.width)
        top = _score(weights[tile], tiles.terms[tile], tiles.notes, span, first, count, cap, limited)
        _exponentiate(weights[tile], tiles.terms[tile], tiles.notes, count, top)
    unpack(span.values, first, count, tiles.block, 0)
    fetch(span.keys, first + count, min(BLOCK, span.length - first - count))
    for tile in range(used):
        fade = load(tiles.terms[tile], _FADE, 0, LANES)
        _multiply(tiles.sums[tile], span.values.width, tiles.block.T, weights[tile], count, True, fade)


@specialised
def _score(
    products: np.ndarray,
    terms: np.ndarray,
    notes: np.ndarray,
    span: Span,
    first: int,
    count: int,
    cap: float,
    limited: bool,
) -> Vector:
    """Turn products with keys into logits. Returns the largest so far."""
    shift = load(terms, SHIFT, 0, LANES)
    top = load(terms, TOP, 0, LANES)
    for i in range(count):
        logits = load(products, i, 0, LANES) * notes[KEY_STEP, i] + shift
        if cap:
            logits = capped(logits, cap)
        logits += notes[LOG_WEIGHT, i]
        if limited:
            position = np.int32(position_of(span, first + i))
            logits = if_less(position, load(terms, OLDEST, 0, LANES), -np.inf, logits)
            logits = if_less(load(terms, LATEST, 0, LANES), position, -np.inf, logits)
        store(products, i, 0, logits)
        top = maximum(top, logits)
    return top


@specialised
def _exponentiate(logits: np.ndarray, terms: np.ndarray, notes: np.ndarray, count: int, top: Vector) -> None:
    mass = zeros(LANES)  # by blocks, so that small weights are not lost beside a large sum
    for i in range(count):
        weights = exp(load(logits, i, 0, LANES) - top)
        store(logits, i, 0, weights * notes[VALUE_STEP, i])
        mass += weights
    fade = exp(load(terms, TOP, 0, LANES) - top)
    store(terms, _FADE, 0, fade)
    store(terms, MASS, 0, load(terms, MASS, 0, LANES) * fade + mass)
    store(terms, TOP, 0, top)


@internal
def multiply(product: np.ndarray, rows: int, left: np.ndarray, right: np.ndarray, depth: int) -> None:
    """`left[:rows, :depth] @ right[:depth]`."""
    _multiply(product, rows, left, right, depth, False, zeros(LANES))


@specialised
def _multiply(
    product: np.ndarray, rows: int, left: np.ndarray, right: np.ndarray, depth: int, add: bool, fade: Vector
) -> None:
    """Six rows a sweep, with their sums in registers. Past the end, the last row is repeated."""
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
            sum_a += load(product, a, 0, LANES) * fade
            sum_b += load(product, b, 0, LANES) * fade
            sum_c += load(product, c, 0, LANES) * fade
            sum_d += load(product, d, 0, LANES) * fade
            sum_e += load(product, e, 0, LANES) * fade
            sum_f += load(product, f, 0, LANES) * fade
        store(product, a, 0, sum_a)
        store(product, b, 0, sum_b)
        store(product, c, 0, sum_c)
        store(product, d, 0, sum_d)
        store(product, e, 0, sum_e)
        store(product, f, 0, sum_f)
