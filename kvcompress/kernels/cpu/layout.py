"""A call as the kernels take it: sizes, and the addresses of contiguous tensors. The address 0 means "none".

numba has no 16-bit floats, and it compiles a kernel anew for each type of array. With addresses, one compilation serves
every dtype, and a decode step converts no tensor.

There are B sequences, H KV heads, G query heads per KV head, and t new tokens. The kernels number the KV heads of the
whole batch: with H = 8, KV head 3 of sequence 2 has the `batch_head` 2 * 8 + 3.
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
MOST_BITS = 8  # of a code


class Call(NamedTuple):
    """Sequences with equally many new tokens and buffered tokens. The calls of a launch share H, G, Dk and Dv."""

    batch_size: int = 0  # B
    heads: int = 0  # H
    group: int = 0  # G
    tokens: int = 0  # t
    key_dim: int = 0
    value_dim: int = 0
    output: int = 0  # [B, t, H G, Dv] float32

    query: int = 0  # [B, H G, t, Dk]
    query_format: int = 0
    seq_stride: int = 0  # of the query, in bytes
    head_stride: int = 0
    token_stride: int = 0
    scaling: float = 0  # of q.k
    cap: float = 0  # of the logits, or 0
    sinks: int = 0  # [H, G] float32: logits in the denominator alone
    window: int = 0  # the tokens that a new token sees, itself included; or 0, to see all or go by the limits below

    segment: int = 0  # [stored sequences, H] `Head` rows
    segment_format: int = 0  # of its unquantised runs
    sources: int = 0  # [B] int32: each sequence's stored sequence; if none is given, it is the first
    oldest_position: int = 0  # [B, t] int32: the first position in the segment that each token sees
    key_rotation: int = 0  # [Dk, Dk] float32, symmetric
    value_rotation: int = 0

    buffer_format: int = 0
    buffer_keys: int = 0  # [B, H, capacity, Dk]
    buffer_values: int = 0
    buffer_capacity: int = 0
    buffer_length: int = 0  # T
    buffer_mask: int = 0  # [B, T] bool
    first_slot: int = 0  # [B, t] int32: the first slot of the buffer that each token sees

    # A single sequence's buffer may lie in blocks. The addresses and the capacity above are then those of block 0.
    block_table: int = 0  # int32: the sequence's blocks, in order
    block_size: int = 0  # in tokens
    block_stride: int = 0  # in bytes
    buffer_start: int = 0  # the position of the buffer's first token


class Step(NamedTuple):
    """What an engine gives one layer: the new tokens of R requests, end to end. Strides are in bytes."""

    tokens: int  # T, with padding
    scaling: float
    cap: float
    sinks: int
    window: int
    query: int  # [T, H G, D]
    query_stride: int
    keys: int  # [T, H, D]
    key_stride: int
    values: int
    value_stride: int
    output: int  # [T, H G, D] float32

    blocks: int  # the number of blocks in the layer
    segments: int  # [slots_in_table, H] `Head` rows
    slots_in_table: int

    starts: int  # [R + 1] int32
    lengths: int  # [R] int32
    num_compressed: int  # [R] int32
    segment_slots: int  # [R] int32
    slots: int  # [T] int64
    block_table: int  # [R, table_width] int32
    table_stride: int
    table_width: int


class SumsCall(NamedTuple):
    """A call of `sum_attention`: each of H KV heads has m queries and n unquantised entries."""

    cap: float
    format: int
    keys: int  # [H, n, Dk]
    key_stride: int  # bytes from one head to the next
    values: int
    value_stride: int
    log_weights: int  # [H, n] float32
    positions: int  # [H, n] int32; needed only under a sliding window
    oldest: int  # [m] int32: the first position that each query sees


def records(items: Sequence[NamedTuple]) -> np.ndarray:
    """An array whose elements have the same fields, and which a kernel takes as a single pointer."""
    kind: type = type(items[0])
    packer, dtype = _record_type(kind)
    return np.frombuffer(bytearray().join([packer.pack(*item) for item in items]), dtype)  # far quicker than np.array


def dtype_of(kind: type) -> np.dtype:
    """The dtype that `records` gives the instances of a `NamedTuple` class."""
    return _record_type(kind)[1]


@cache
def _record_type(kind: type) -> tuple[struct.Struct, np.dtype]:
    codes = {name: "f" if hint is float else "q" for name, hint in get_type_hints(kind).items()}
    dtype = np.dtype(list(codes.items()), align=True)
    return struct.Struct("".join(codes.values()) + "0q"), dtype  # both padded as in C
