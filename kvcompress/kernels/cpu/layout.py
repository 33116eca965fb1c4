"""A call as the kernels take it: sizes, and the addresses of contiguous tensors. The address 0 means "none".

numba has no 16-bit floats, and it compiles a kernel anew for each type of array. With addresses, one compilation serves
every dtype, and a decode step converts no tensor. An *owner* is one key-value head of one row of the batch.
"""

import struct
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple, get_type_hints

import numpy as np

# How a vector is stored. The formats 2, 3, 4 and 8 are codes of that many bits: see storage/packing.py.
FLOAT16 = 16
BFLOAT16 = 17
FLOAT32 = 32


class PackedTensor(NamedTuple):
    """Compressed pairs of one format. A call's rounded banks come first."""

    format: int = 0
    keys: int = 0
    values: int = 0
    steps: int = 0  # [N, 2] float16, if the format is codes
    log_weights: int = 0  # [N] float16 if the format is codes, else float32
    offsets: int = 0  # [stored rows * H + 1] int32
    positions: int = 0  # [N] integers; needed only where pairs expire
    position_bytes: int = 0


class Call(NamedTuple):
    """Rows that have equally many new tokens, and equally long tails. The calls of a launch share H, G, Dk and Dv."""

    rows: int = 0  # B
    heads: int = 0  # H
    group: int = 0  # G
    tokens: int = 0  # t
    key_dim: int = 0
    value_dim: int = 0
    output: int = 0  # [B, t, H G, Dv] float32

    query: int = 0  # [B, H G, t, Dk]
    query_format: int = 0
    row_stride: int = 0  # of the query, in bytes
    head_stride: int = 0
    token_stride: int = 0
    scaling: float = 0  # of q.k
    cap: float = 0  # of the logits, or 0
    sinks: int = 0  # [H, G] float32: logits in the denominator alone

    packed_tensors: int = 0  # how many it has
    sources: int = 0  # [B] int32: each row's stored row; with none, it is the first
    oldest_position: int = 0  # [B, t] int32: the first position in the banks that each token sees
    key_mean: int = 0  # [stored rows, H, Dk] float16
    key_scale: int = 0
    key_rotation: int = 0  # [Dk, Dk] float32, symmetric
    value_mean: int = 0
    value_scale: int = 0
    value_rotation: int = 0

    buffer_format: int = 0
    buffer_keys: int = 0  # [B, H, capacity, Dk]
    buffer_values: int = 0
    buffer_capacity: int = 0
    buffer_length: int = 0  # T
    buffer_mask: int = 0  # [B, T] bool
    first_slot: int = 0  # [B, t] int32: the first slot of the tail that each token sees

    # A single row's tail may lie in blocks. The addresses and the capacity above are then those of block 0.
    block_table: int = 0  # int32: the row's blocks, in order
    block_size: int = 0  # in tokens
    block_stride: int = 0  # in bytes
    buffer_start: int = 0  # tokens in the row's blocks that come before the tail


class Step(NamedTuple):
    """What an engine gives one layer: the new tokens of R requests, end to end. Strides are in bytes."""

    tokens: int  # T, with padding
    scaling: float
    query: int  # [T, H G, D]
    query_stride: int
    keys: int  # [T, H, D]
    key_stride: int
    values: int
    value_stride: int
    output: int  # [T, H G, D] float32

    blocks: int  # how many the layer has
    rotation: int  # [D, D] float32, of all rounded pairs

    starts: int  # [R + 1] int32
    lengths: int  # [R] int32
    num_compressed: int  # [R] int32
    segment_slots: int  # [R] int32
    slots: int  # [T] int64
    block_table: int  # [R, width] int32
    table_stride: int
    table_width: int


class Tally(NamedTuple):
    """m queries for each of H heads of n unrounded pairs."""

    cap: float
    format: int
    keys: int  # [H, n, Dk]
    key_stride: int  # bytes from one head to the next
    values: int
    value_stride: int
    log_weights: int  # [H, n] float32
    positions: int  # [H, n] int32; needed only where pairs expire
    oldest: int  # [m] int32: the first position that each query sees


def records(items: Sequence[NamedTuple]) -> np.ndarray:
    """An array whose elements have the same fields, and which a kernel takes as a single pointer."""
    kind: type = type(items[0])
    packer, dtype = _record_type(kind)
    return np.frombuffer(bytearray().join([packer.pack(*item) for item in items]), dtype)  # far quicker than np.array


def dtype_of(kind: type) -> np.dtype:
    """Of the `records` of a `NamedTuple` class."""
    return _record_type(kind)[1]


@cache
def _record_type(kind: type) -> tuple[struct.Struct, np.dtype]:
    codes = {name: "f" if hint is float else "q" for name, hint in get_type_hints(kind).items()}
    dtype = np.dtype(list(codes.items()), align=True)
    return struct.Struct("".join(codes.values()) + "0q"), dtype  # both padded as in C
