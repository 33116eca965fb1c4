"""The innermost loops of decoding. A *sweep* multiplies a block of vectors with a few rows, keeping sums in registers.

It reads the vectors in place, two runs at a time, and prefetches the next block meanwhile. `rows` and `format` must be
constants, because each combination of them gets a loop of its own.
"""

from typing import NamedTuple

import numpy as np

from kvcompress.kernels.cpu.helpers import specialised
from kvcompress.kernels.cpu.intrinsics.memory import bytes_at, codes_in, prefetch
from kvcompress.kernels.cpu.intrinsics.vectors import RUN, TWO_RUNS, Vector, halves, joined, load, store, zeros
from kvcompress.kernels.cpu.unpacking import floats_in, planes_of, two_planes, vector_bytes

MOST_ROWS = 4


class Block(NamedTuple):
    """Vectors that lie end to end, and whose number of channels is a multiple of TWO_RUNS."""

    address: int
    format: int
    stride: int  # bytes in a vector
    length: int
    columns: int  # words of codes, or floats, in a vector
    ahead: int  # the address of the next block


@specialised
def dot_sweep(runs: np.ndarray, queries: np.ndarray, row: int, block: Block, rows: int, format: int) -> None:
    """For each key and each of the `rows` queries from `row` on, write a run that sums to their dot product."""
    ahead = block.ahead
    for i in range(0, block.length, 2):
        left = block.address + i * block.stride
        right = left + block.stride if i + 1 < block.length else left
        a = b = c = d = zeros(TWO_RUNS)
        for plane in range(0, planes_of(format), 2):
            for column in range(0, block.columns, _pace(format)):
                left_low, left_high = _read(left, block, column, plane, format)
                right_low, right_high = _read(right, block, column, plane, format)
                keys = joined(left_low, right_low), joined(left_high, right_high)
                channels = _channels(block, column, plane, format)
                a = _add_products(a, keys, queries, row, channels)
                if rows > 1:
                    b = _add_products(b, keys, queries, row + 1, channels)
                if rows > 2:
                    c = _add_products(c, keys, queries, row + 2, channels)
                if rows > 3:
                    d = _add_products(d, keys, queries, row + 3, channels)
                ahead = _fetch(ahead, vector_bytes(format, 2 * TWO_RUNS))
        store(runs, 0, i * RUN, a)
        if rows > 1:
            store(runs, 1, i * RUN, b)
        if rows > 2:
            store(runs, 2, i * RUN, c)
        if rows > 3:
            store(runs, 3, i * RUN, d)


@specialised
def _add_products(
    sums: Vector, keys: tuple[Vector, Vector], queries: np.ndarray, row: int, channels: tuple[int, int]
) -> Vector:
    low = load(queries, row, channels[0], RUN)
    high = load(queries, row, channels[1], RUN)
    return sums + keys[0] * joined(low, low) + keys[1] * joined(high, high)


@specialised
def add_sweep(
    sums: np.ndarray, weights: np.ndarray, first: int, row: int, block: Block, rows: int, format: int
) -> None:
    """To each of the `rows` of `sums` from `row` on, add the values by its `weights` from the column `first` on."""
    ahead = block.ahead
    for plane in range(0, planes_of(format), 2):
        for column in range(0, block.columns, _pace(format)):
            a = b = c = d = zeros(TWO_RUNS)
            for i in range(block.length):
                low, high = _read(block.address + i * block.stride, block, column, plane, format)
                values = joined(low, high)
                entry = np.uintp(first + i)
                a += values * weights[row, entry]
                if rows > 1:
                    b += values * weights[row + 1, entry]
                if rows > 2:
                    c += values * weights[row + 2, entry]
                if rows > 3:
                    d += values * weights[row + 3, entry]
                ahead = _fetch(ahead, vector_bytes(format, TWO_RUNS))
            channels = _channels(block, column, plane, format)
            _add(sums, row, channels, a)
            if rows > 1:
                _add(sums, row + 1, channels, b)
            if rows > 2:
                _add(sums, row + 2, channels, c)
            if rows > 3:
                _add(sums, row + 3, channels, d)


@specialised
def _add(sums: np.ndarray, row: int, channels: tuple[int, int], more: Vector) -> None:
    low, high = halves(more)
    store(sums, row, channels[0], load(sums, row, channels[0], RUN) + low)
    store(sums, row, channels[1], load(sums, row, channels[1], RUN) + high)


@specialised
def _pace(format: int) -> int:
    """The number of columns that one `_read` covers."""
    return RUN if format < 8 else TWO_RUNS


@specialised
def _read(address: int, block: Block, column: int, plane: int, format: int) -> tuple[Vector, Vector]:
    """Read two runs of a vector: two planes of the same words, or else two neighbouring runs."""
    if format > 8:
        return floats_in(address, column, format), floats_in(address, column + RUN, format)
    if format == 8:
        return codes_in(bytes_at(address + column), 0, 255), codes_in(bytes_at(address + column + RUN), 0, 255)
    return two_planes(address + column, block.columns, plane, format)


@specialised
def _channels(block: Block, column: int, plane: int, format: int) -> tuple[int, int]:
    """The channels at which the two runs of `_read` begin."""
    first = plane * block.columns + column
    return first, first + (block.columns if format < 8 else RUN)


@specialised
def _fetch(address: int, size: int) -> int:
    """Prefetch `size` bytes, and return the address after them."""
    for line in range(0, size, 64):
        prefetch(address + line)
    return address + size
