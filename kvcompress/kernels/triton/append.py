"""Writing a decode step's key and value into the uncompressed buffer, in one launch where torch would take two."""

import triton
import triton.language as tl

_VARYING = [
    *("keys", "key_seq_stride", "key_head_stride", "values", "value_seq_stride", "value_head_stride"),
    *("buffer_keys", "buffer_values", "capacity", "slot"),
]


@triton.jit(do_not_specialize=_VARYING)
def append_token(
    keys,  # [B, H, 1, Dk]
    key_seq_stride: tl.int64,
    key_head_stride: tl.int64,
    values,
    value_seq_stride: tl.int64,
    value_head_stride: tl.int64,
    buffer_keys,  # [B, H, capacity, Dk]
    buffer_values,
    capacity,
    slot,
    KEY: tl.constexpr,
    KEY_PADDED: tl.constexpr,
    VALUE: tl.constexpr,
    VALUE_PADDED: tl.constexpr,
):
    seq = tl.program_id(0).to(tl.int64)
    head = tl.program_id(1).to(tl.int64)
    place = (seq * tl.num_programs(1) + head) * capacity + slot
    _copy(keys + seq * key_seq_stride + head * key_head_stride, buffer_keys + place * KEY, KEY, KEY_PADDED)
    _copy(
        values + seq * value_seq_stride + head * value_head_stride, buffer_values + place * VALUE, VALUE, VALUE_PADDED
    )


@triton.jit
def _copy(source, target, DIM: tl.constexpr, PADDED: tl.constexpr):
    channels = tl.arange(0, PADDED)
    tl.store(target + channels, tl.load(source + channels, mask=channels < DIM), mask=channels < DIM)
