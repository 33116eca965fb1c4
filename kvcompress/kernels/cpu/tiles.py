"""The steps of attention for a *tile* of queries, which lie across the lanes of a vector.

Keys and values are then read a number at a time, and the softmax needs no sum across lanes. A tile's logits,
`[n, LANES]`, have a row for each column of the pairs' notes.
"""

import numpy as np

from kvcompress.kernels.cpu.spans import KEY_STEP, LOG_WEIGHT, POSITION, VALUE_STEP
from kvcompress.kernels.cpu.threads import allocating, internal
from kvcompress.kernels.cpu.unpacking import Stored, block_of
from kvcompress.kernels.cpu.vectors import LANES, Vector, aligned, capped, exp, if_less, load, maximum, store, zeros

_BLOCK = 64  # pairs whose logits stay in the first-level cache

# The rows of a matrix of *terms*, `[TERMS, LANES]`, which has a column for each query.
SHIFT = 0  # added to its products with the keys
OLDEST = 1  # the first POSITION that it sees
LATEST = 2  # and the last
TERMS = 3


@allocating
def score(
    logits: np.ndarray,
    notes: np.ndarray,
    start: int,
    count: int,
    keys: Stored,
    tile: np.ndarray,
    terms: np.ndarray,
    cap: float,
    top: Vector,
) -> Vector:
    """Fill `count` rows of `logits` from `start` on. Returns the largest of them and `top`."""
    scratch = aligned(_BLOCK, keys.width)
    for first in range(0, count, _BLOCK):
        block = block_of(keys, first, min(_BLOCK, count - first), scratch)
        rows = range(start + first, start + first + len(block))
        multiply(logits[rows.start : rows.stop], block, tile, False)
        for i in rows:
            row = load(logits, i, 0, LANES) * notes[KEY_STEP, i] + load(terms, SHIFT, 0, LANES)
            if cap:
                row = capped(row, cap)
            row += notes[LOG_WEIGHT, i]
            row = if_less(notes[POSITION, i], load(terms, OLDEST, 0, LANES), -np.inf, row)
            row = if_less(load(terms, LATEST, 0, LANES), notes[POSITION, i], -np.inf, row)
            store(logits, i, 0, row)
            top = maximum(top, row)
    return top


@allocating
def weigh(
    logits: np.ndarray, notes: np.ndarray, start: int, count: int, values: Stored, sums: np.ndarray, top: Vector
) -> Vector:
    """Turn those logits into factors, and add the values times them to `sums [Dv, LANES]`. Returns the weights' sum."""
    scratch = aligned(_BLOCK, values.width)
    mass = zeros(LANES)
    for first in range(0, count, _BLOCK):
        block = block_of(values, first, min(_BLOCK, count - first), scratch)
        rows = range(start + first, start + first + len(block))
        part = zeros(LANES)
        for i in rows:
            weights = exp(load(logits, i, 0, LANES) - top)
            store(logits, i, 0, weights * notes[VALUE_STEP, i])
            part += weights
        mass += part  # by blocks, so that small weights are not lost beside a large sum
        multiply(sums, block.T, logits[rows.start : rows.stop], True)
    return mass


@internal
def multiply(product: np.ndarray, left: np.ndarray, right: np.ndarray, add: bool) -> None:
    """`left @ right`, four rows a sweep, with their sums in registers. Past the end, the last row is repeated."""
    last = len(product) - 1
    for a in range(0, len(product), 4):
        b = min(a + 1, last)
        c = min(a + 2, last)
        d = min(a + 3, last)
        sum_a = sum_b = sum_c = sum_d = zeros(LANES)
        for j in range(len(right)):
            lanes = load(right, j, 0, LANES)
            sum_a += left[a, j] * lanes
            sum_b += left[b, j] * lanes
            sum_c += left[c, j] * lanes
            sum_d += left[d, j] * lanes
        if add:
            sum_a += load(product, a, 0, LANES)
            sum_b += load(product, b, 0, LANES)
            sum_c += load(product, c, 0, LANES)
            sum_d += load(product, d, 0, LANES)
        store(product, a, 0, sum_a)
        store(product, b, 0, sum_b)
        store(product, c, 0, sum_c)
        store(product, d, 0, sum_d)
