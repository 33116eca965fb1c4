"""Reading packed tensors. An int64 table has a row for each, so that one kernel serves any mix of bit widths."""

import triton
import triton.language as tl

# The table's columns: two numbers, then addresses. Keys and values are aligned to 16 bytes.
BITS = tl.constexpr(0)
POSITION_BYTES = tl.constexpr(1)
KEYS = tl.constexpr(2)
VALUES = tl.constexpr(3)
STEPS = tl.constexpr(4)
LOG_WEIGHTS = tl.constexpr(5)
POSITIONS = tl.constexpr(6)
OFFSETS = tl.constexpr(7)
COLUMNS = tl.constexpr(8)


@triton.jit
def column(packed, COLUMN: tl.constexpr, DTYPE: tl.constexpr):
    return tl.load(packed + COLUMN).to(tl.pointer_type(DTYPE))


@triton.jit
def vectors(packed, COLUMN: tl.constexpr, DTYPE: tl.constexpr):
    return tl.multiple_of(tl.load(packed + COLUMN).to(tl.pointer_type(DTYPE)), 16)


@triton.jit
def extent(packed, stored_head):
    """The slot at which a KV head's entries begin, and their number."""
    offsets = column(packed, OFFSETS, tl.int32) + stored_head
    start = tl.load(offsets)
    return start.to(tl.int64), tl.load(offsets + 1) - start


@triton.jit
def hide_expired(logits, packed, slots, present, oldest):
    """`logits [M, N]`, with -inf at the entries that come before each query's `oldest` position."""
    if tl.load(packed + POSITION_BYTES) == 2:
        positions = tl.load(column(packed, POSITIONS, tl.int16) + slots, mask=present, other=0).to(tl.int32)
    else:
        positions = tl.load(column(packed, POSITIONS, tl.int32) + slots, mask=present, other=0)
    return tl.where(positions[None, :] >= oldest[:, None], logits, -float("inf"))
