"""Turning stored vectors into float32, a small block at a time. All arithmetic then has one format to know."""

from typing import NamedTuple

import numpy as np

from kvcompress.kernels.cpu.layout import BFLOAT16, FLOAT16, FLOAT32
from kvcompress.kernels.cpu.memory import bytes_at, codes_in, float_at, floats_at, integer_at, matrix_at
from kvcompress.kernels.cpu.threads import inlined, internal
from kvcompress.kernels.cpu.vectors import RUN, store


class Stored(NamedTuple):
    """Vectors that lie end to end in memory."""

    address: int
    format: int
    width: int
    stride: int  # bytes in a vector


@internal
def stored(address: int, format: int, width: int, first: int) -> Stored:
    """The vectors at `address`, from number `first` on."""
    bits = 16 if format == BFLOAT16 else format
    stride = (width * bits + 7) // 8
    return Stored(address + first * stride, format, width, stride)


@inlined
def block_of(vectors: Stored, first: int, count: int, scratch: np.ndarray) -> np.ndarray:
    """`count` vectors as a float32 matrix: where they lie if they are one already, and otherwise in `scratch`."""
    if vectors.format == FLOAT32 and vectors.width % RUN == 0:
        return matrix_at(vectors.address + first * vectors.stride, count, vectors.width)
    unpack(vectors, first, count, scratch)
    return scratch[:count]


@internal
def unpack(vectors: Stored, first: int, count: int, block: np.ndarray) -> None:
    """Fill the first `count` rows of `block`. Codes are centred on zero, but not yet multiplied by their step."""
    address = vectors.address + first * vectors.stride
    if min(vectors.width, vectors.stride) < RUN:
        _unpack_narrow(address, vectors, count, block)
    elif vectors.format == 2:
        _unpack_codes(address, vectors.stride, count, block, 2)
    elif vectors.format == 4:
        _unpack_codes(address, vectors.stride, count, block, 4)
    elif vectors.format == 8:
        _unpack_codes(address, vectors.stride, count, block, 8)
    elif vectors.format == FLOAT16:
        _unpack_floats(address, vectors.width, count, block, FLOAT16)
    elif vectors.format == BFLOAT16:
        _unpack_floats(address, vectors.width, count, block, BFLOAT16)
    else:
        _unpack_floats(address, vectors.width, count, block, FLOAT32)


@inlined
def _unpack_codes(address: int, stride: int, count: int, block: np.ndarray, bits: int) -> None:
    """Byte j holds channels j, j + stride and so on. Here and below, the last run overlaps the one before it."""
    mask = (1 << bits) - 1
    for run in range(0, stride, RUN):
        byte = min(run, stride - RUN)
        for row in range(count):
            packed = bytes_at(address + row * stride + byte)
            for plane in range(8 // bits):
                store(block, row, plane * stride + byte, codes_in(packed, plane * bits, mask))


@inlined
def _unpack_floats(address: int, width: int, count: int, block: np.ndarray, format: int) -> None:
    for run in range(0, width, RUN):
        channel = min(run, width - RUN)
        for row in range(count):
            store(block, row, channel, floats_at(address, row * width + channel, format))


@inlined
def _unpack_narrow(address: int, vectors: Stored, count: int, block: np.ndarray) -> None:
    """Vectors that are shorter than a run, a number at a time."""
    for row in range(count):
        start = address + row * vectors.stride
        for channel in range(vectors.width):
            if vectors.format == FLOAT32:
                block[row, channel] = float_at(start, channel, FLOAT32)
            elif vectors.format == BFLOAT16:
                block[row, channel] = float_at(start, channel, BFLOAT16)
            elif vectors.format == FLOAT16:
                block[row, channel] = float_at(start, channel, FLOAT16)
            else:
                mask = (1 << vectors.format) - 1
                shift = channel // vectors.stride * vectors.format
                block[row, channel] = (integer_at(start, channel % vectors.stride, 1) >> shift & mask) - mask / 2
