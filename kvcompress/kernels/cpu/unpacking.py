"""Finding stored vectors, and turning them into float32 a small block at a time."""

from typing import NamedTuple

import numpy as np

from kvcompress.kernels.cpu.helpers import internal, specialised
from kvcompress.kernels.cpu.intrinsics.memory import (
    bytes_at,
    codes_in,
    float_at,
    floats_at,
    integer_at,
    prefetch,
    stacked,
)
from kvcompress.kernels.cpu.intrinsics.vectors import RUN, TWO_RUNS, Vector, store
from kvcompress.kernels.cpu.layout import BFLOAT16, FLOAT16, FLOAT32


class Stored(NamedTuple):
    """Vectors that lie end to end in memory, or in each of several blocks."""

    address: int
    format: int
    dim: int
    stride: int  # bytes in a vector
    first: int  # vectors to skip
    block_table: int  # see `Call`
    block_size: int
    block_stride: int


@specialised
def stored(address: int, format: int, dim: int, first: int) -> Stored:
    """The vectors that lie end to end at `address`, from number `first` on."""
    return Stored(address, format, dim, vector_bytes(format, dim), first, 0, 0, 0)


@specialised
def vector_bytes(format: int, dim: int) -> int:
    if format == 3:
        return 3 * columns_of(format, dim)
    bits = 16 if format == BFLOAT16 else format
    return (dim * bits + 7) >> 3


@specialised
def planes_of(format: int) -> int:
    """How many channels share a column. A column is one float, or one word of codes: see storage/packing.py."""
    return 8 if format == 3 else 8 // min(format, 8)


@specialised
def columns_of(format: int, dim: int) -> int:
    return (dim + planes_of(format) - 1) // planes_of(format)


@specialised
def two_planes(address: int, columns: int, plane: int, bits: int) -> tuple[Vector, Vector]:
    """Unpack a run of an even `plane` and a run of the next, from the words at `address`. A vector has `columns`."""
    shift = plane * bits
    if bits == 3:  # four planes lie in a word's two low bytes, and four in its two high ones
        skipped = plane >> 2
        address += skipped * columns
        shift -= 8 * skipped
        packed = stacked(bytes_at(address), bytes_at(address + columns))
    else:
        packed = bytes_at(address)
    mask = (1 << bits) - 1
    return codes_in(packed, shift, mask), codes_in(packed, shift + bits, mask)


@specialised
def locate(vectors: Stored, index: int, most: int) -> tuple[int, int]:
    """A vector's address, and how many lie end to end from there, up to `most`."""
    index += vectors.first
    if not vectors.block_table:
        return vectors.address + index * vectors.stride, most
    block = index // vectors.block_size
    index -= block * vectors.block_size
    start = vectors.address + integer_at(vectors.block_table, block, 4) * vectors.block_stride
    return start + index * vectors.stride, min(most, vectors.block_size - index)


@internal
def fetch(vectors: Stored, first: int, count: int) -> None:
    """Prefetch vectors that will soon be read."""
    while count > 0:
        start, length = locate(vectors, first, count)
        for address in range(start, start + length * vectors.stride, 64):
            prefetch(address)
        first += length
        count -= length


@internal
def unpack(vectors: Stored, first: int, count: int, block: np.ndarray, row: int) -> None:
    """Fill `count` rows of `block`, from `row` on. Codes are centred on zero, but not yet multiplied by their step."""
    done = 0
    while done < count:
        address, length = locate(vectors, first + done, count - done)
        start = row + done
        end = start + length
        if columns_of(vectors.format, vectors.dim) < RUN:
            _unpack_narrow(address, vectors, block, start, end)
        elif vectors.format == 2:
            _unpack_codes(address, vectors, block, start, end, 2)
        elif vectors.format == 3:
            _unpack_codes(address, vectors, block, start, end, 3)
        elif vectors.format == 4:
            _unpack_codes(address, vectors, block, start, end, 4)
        elif vectors.format == 8:
            _unpack_codes(address, vectors, block, start, end, 8)
        elif vectors.format == FLOAT16:
            _unpack_floats(address, vectors, block, start, end, FLOAT16)
        elif vectors.format == BFLOAT16:
            _unpack_floats(address, vectors, block, start, end, BFLOAT16)
        else:
            _unpack_floats(address, vectors, block, start, end, FLOAT32)
        done += length


@specialised
def _unpack_codes(address: int, vectors: Stored, block: np.ndarray, start: int, end: int, bits: int) -> None:
    """If the columns are no multiple of RUN, the last run overlaps the one before it. So it does for floats."""
    columns = columns_of(bits, vectors.dim)
    for run in range(0, columns, RUN):
        column = min(run, columns - RUN)
        for row in range(start, end):
            words = address + (row - start) * vectors.stride + column
            if bits == 8:
                store(block, row, column, codes_in(bytes_at(words), 0, 255))
            for plane in range(0, planes_of(bits) - 1, 2):
                low, high = two_planes(words, columns, plane, bits)
                store(block, row, plane * columns + column, low)
                store(block, row, (plane + 1) * columns + column, high)


@specialised
def _unpack_floats(address: int, vectors: Stored, block: np.ndarray, start: int, end: int, format: int) -> None:
    for run in range(0, vectors.dim, TWO_RUNS):
        low = min(run, vectors.dim - RUN)
        high = min(run + RUN, vectors.dim - RUN)
        for row in range(start, end):
            vector = address + (row - start) * vectors.stride
            store(block, row, low, floats_in(vector, low, format))
            store(block, row, high, floats_in(vector, high, format))


@specialised
def floats_in(address: int, channel: int, format: int) -> Vector:
    if format == FLOAT16:
        return floats_at(address, channel, FLOAT16)
    if format == BFLOAT16:
        return floats_at(address, channel, BFLOAT16)
    return floats_at(address, channel, FLOAT32)


@specialised
def _unpack_narrow(address: int, vectors: Stored, block: np.ndarray, start: int, end: int) -> None:
    """Unpack vectors that are shorter than a run, one number at a time."""
    columns = columns_of(vectors.format, vectors.dim)
    for row in range(start, end):
        for channel in range(vectors.dim):
            block[row, channel] = _number_in(address, vectors.format, columns, channel)
        address += vectors.stride


@specialised
def _number_in(address: int, format: int, columns: int, channel: int) -> float:
    if format == FLOAT32:
        return float_at(address, channel, FLOAT32)
    if format == BFLOAT16:
        return float_at(address, channel, BFLOAT16)
    if format == FLOAT16:
        return float_at(address, channel, FLOAT16)
    mask = (1 << format) - 1
    word = 0
    for byte in range(3 if format == 3 else 1):
        word |= (integer_at(address, byte * columns + channel % columns, 1) & 255) << 8 * byte
    return (word >> channel // columns * format & mask) - mask / 2
