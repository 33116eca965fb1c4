"""Products of a few float32 rows with many stored vectors, whose channels lie across the lanes."""

import numpy as np

from kvcompress.kernels.cpu.memory import prefetch
from kvcompress.kernels.cpu.threads import inlined, internal
from kvcompress.kernels.cpu.unpacking import Stored, block_of
from kvcompress.kernels.cpu.vectors import LANES, RUN, load, store, totals, zeros

BLOCK = 32  # vectors that are unpacked at once; they stay in the first-level cache


@internal
def dot_products(products: np.ndarray, queries: np.ndarray, keys: Stored, count: int, scratch: np.ndarray) -> None:
    """`queries @ keys.T`, for `count` keys. It takes four keys a sweep; past the end, the last one is repeated."""
    for first in range(0, count, BLOCK):
        block = block_of(keys, first, min(BLOCK, count - first), scratch)
        last = len(block) - 1
        for a in range(0, len(block), 4):
            b = min(a + 1, last)
            c = min(a + 2, last)
            d = min(a + 3, last)
            _fetch(keys, first + a + BLOCK, 4)
            for row in range(len(queries)):
                sum_a = sum_b = sum_c = sum_d = zeros(RUN)
                for j in range(0, keys.width, RUN):
                    query = load(queries, row, j, RUN)
                    sum_a += query * load(block, a, j, RUN)
                    sum_b += query * load(block, b, j, RUN)
                    sum_c += query * load(block, c, j, RUN)
                    sum_d += query * load(block, d, j, RUN)
                store(products, row, first + a, totals(sum_a, sum_b, sum_c, sum_d))


@internal
def add_weighted(sums: np.ndarray, weights: np.ndarray, values: Stored, count: int, scratch: np.ndarray) -> None:
    """`sums += weights @ values`, for `count` values."""
    wide = values.width - values.width % LANES
    share = -(-BLOCK // len(sums))  # of the next block, to fetch during each row
    for first in range(0, count, BLOCK):
        block = block_of(values, first, min(BLOCK, count - first), scratch)
        for row in range(len(sums)):
            _fetch(values, first + BLOCK + row * share, share)
            for column in range(0, wide, LANES):
                _add_columns(sums, weights, block, row, column, first, LANES)
            for column in range(wide, values.width, RUN):
                _add_columns(sums, weights, block, row, column, first, RUN)


@inlined
def _add_columns(
    sums: np.ndarray, weights: np.ndarray, block: np.ndarray, row: int, column: int, first: int, lanes: int
) -> None:
    """Two sums take turns, so that neither waits for its last addition."""
    even = odd = zeros(lanes)
    last = len(block) - 1
    for half in range(len(block) // 2):
        i = 2 * half
        even += weights[row, np.uintp(first + i)] * load(block, i, column, lanes)
        odd += weights[row, np.uintp(first + i + 1)] * load(block, i + 1, column, lanes)
    if len(block) % 2:
        even += weights[row, first + last] * load(block, last, column, lanes)
    store(sums, row, column, load(sums, row, column, lanes) + (even + odd))


@inlined
def _fetch(vectors: Stored, first: int, count: int) -> None:
    start = vectors.address + first * vectors.stride
    for address in range(start, start + count * vectors.stride, 64):
        prefetch(address)
