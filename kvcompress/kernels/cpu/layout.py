"""A call as the kernels take it: sizes, and the addresses of contiguous tensors. The address 0 means "none".

numba has no 16-bit floats, and it compiles a kernel anew for each type of array. With addresses, one compilation serves
every dtype, and a decode step converts no tensor. An *owner* is one key-value head of one row of the batch.
"""

import struct
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple, get_type_hints

import numpy as np

# How a vector is stored. The formats 2, 4 and 8 are packed codes of that many bits.
FLOAT16 = 16
BFLOAT16 = 17
FLOAT32 = 32


class Bank(NamedTuple):
    """Pairs of one format. A call's rounded banks come first, and its tail is the last."""

    format: int
    keys: int
    values: int
    steps: int = 0  # [N, 2] float16, if the format is codes
    log_weights: int = 0  # [N] float16 if the format is codes, else float32
    offsets: int = 0  # [stored rows * H + 1] int32; none for the tail
    positions: int = 0  # [N] integers; needed only where pairs expire
    position_bytes: int = 0


class Call(NamedTuple):
    rows: int  # B
    heads: int  # H
    group: int  # G
    tokens: int  # t
    key_width: int
    value_width: int
    query: int  # [B, H, G, t, Dk]
    query_format: int
    scaling: float  # of q.k
    cap: float  # of the logits, or 0
    sinks: int  # [H, G] float32: logits in the denominator alone
    sources: int  # [B] int32: each row's stored row
    tail_length: int  # T
    tail_capacity: int  # of its buffers, [B, H, capacity, D]
    tail_mask: int  # [B, T] bool
    oldest_position: int  # [B, t] int32: the first position in the banks that each token sees
    first_slot: int  # [B, t] int32: and the first slot of the tail
    key_mean: int = 0  # [stored rows, H, Dk] float16
    key_scale: int = 0
    key_rotation: int = 0  # [Dk, Dk] float32, symmetric
    value_mean: int = 0
    value_scale: int = 0
    value_rotation: int = 0


def records(items: Sequence[Bank] | Sequence[Call]) -> np.ndarray:
    """An array whose elements have the same fields, and which a kernel takes as a single pointer."""
    kind: type = type(items[0])
    packer, dtype = _record_type(kind)
    return np.frombuffer(b"".join([packer.pack(*item) for item in items]), dtype)  # far quicker than np.array


@cache
def _record_type(kind: type) -> tuple[struct.Struct, np.dtype]:
    codes = {name: "f" if hint is float else "q" for name, hint in get_type_hints(kind).items()}
    return struct.Struct("=" + "".join(codes.values())), np.dtype(list(codes.items()))
