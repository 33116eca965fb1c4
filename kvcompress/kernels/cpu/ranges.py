"""Finding a KV head's queries and entries in a call, and which of the entries each new token may see."""

from typing import NamedTuple

import numpy as np

from kvcompress.kernels.cpu.helpers import internal, specialised
from kvcompress.kernels.cpu.intrinsics.memory import float_at, integer_at
from kvcompress.kernels.cpu.intrinsics.vectors import LOWEST, RUN, store, zeros
from kvcompress.kernels.cpu.layout import FLOAT16, FLOAT32, Call, PackedTensor
from kvcompress.kernels.cpu.unpacking import Stored, stored, unpack, vector_bytes

# The rows of a matrix of `scalars`, which has a column for each entry.
KEY_STEP = 0
VALUE_STEP = 1
LOG_WEIGHT = 2
NUM_SCALARS = 3


class KVRange(NamedTuple):
    """A KV head's entries in one packed tensor, or in the buffer. Each address points at the range's first entry."""

    keys: Stored
    values: Stored
    length: int
    steps: int
    log_weights: int
    positions: int
    position_bytes: int
    slot: int  # of the first entry, in the buffer
    mask: int


@specialised
def stored_head(call: Call, batch_head: int) -> int:
    """The head's index in the segment, which stores sequences once if they are copies of each other, as beams are."""
    if not call.sources:
        return batch_head
    return integer_at(call.sources, batch_head // call.heads, 4) * call.heads + batch_head % call.heads


@specialised
def key_basis(call: Call, batch_head: int) -> tuple[int, int]:
    """The addresses of the scale and the mean of a KV head's keys."""
    start = 2 * stored_head(call, batch_head) * call.key_dim
    return call.key_scale + start, call.key_mean + start


@specialised
def value_basis(call: Call, batch_head: int) -> tuple[int, int]:
    start = 2 * stored_head(call, batch_head) * call.value_dim
    return call.value_scale + start, call.value_mean + start


@internal
def range_of(
    call: Call, packed_tensors: np.ndarray, index: int, batch_head: int, first_token: int, last_token: int
) -> KVRange:
    """A KV head's range in packed tensor `index`. The index after the last packed tensor stands for the buffer.

    The buffer's range has only the slots that the new tokens from `first_token` to `last_token` may see.
    """
    if index < call.packed_tensors:
        return _packed_range(call, packed_tensors[index], stored_head(call, batch_head))
    seq = batch_head // call.heads
    end = call.buffer_length - call.tokens + last_token + 1
    first = 0
    if call.first_slot:
        first = end
        for token in range(first_token, last_token + 1):
            first = min(first, max(0, oldest_seen(call, index, batch_head, token)))
    keys = _in_buffer(call, call.buffer_keys, call.key_dim, batch_head, first)
    values = _in_buffer(call, call.buffer_values, call.value_dim, batch_head, first)
    mask = call.buffer_mask + seq * call.buffer_length + first if call.buffer_mask else 0
    return KVRange(keys, values, end - first, 0, 0, 0, 0, first, mask)


@specialised
def _packed_range(call: Call, packed: PackedTensor, head: int) -> KVRange:
    start = integer_at(packed.offsets, head, 4)
    length = integer_at(packed.offsets, head + 1, 4) - start
    keys = stored(packed.keys, packed.format, call.key_dim, start)
    values = stored(packed.values, packed.format, call.value_dim, start)
    steps = packed.steps + 4 * start if packed.steps else 0
    log_weights = packed.log_weights + (2 if packed.steps else 4) * start
    positions = packed.positions + packed.position_bytes * start if packed.positions else 0
    return KVRange(keys, values, length, steps, log_weights, positions, packed.position_bytes, 0, 0)


@specialised
def _in_buffer(call: Call, address: int, dim: int, batch_head: int, slot: int) -> Stored:
    stride = vector_bytes(call.buffer_format, dim)
    address += batch_head * call.buffer_capacity * stride
    first = call.buffer_start + slot
    return Stored(address, call.buffer_format, dim, stride, first, call.block_table, call.block_size, call.block_stride)


@specialised
def oldest_seen(call: Call, index: int, batch_head: int, token: int) -> int:
    """The smallest `position_of` that a new token may see in the range at `index`."""
    limits = call.oldest_position if index < call.packed_tensors else call.first_slot
    return integer_at(limits, batch_head // call.heads * call.tokens + token, 4) if limits else 0


@specialised
def position_of(kv_range: KVRange, entry: int) -> int:
    """An entry's token position, or its slot if it is in the buffer."""
    if not kv_range.positions:
        return kv_range.slot + entry
    return (
        integer_at(kv_range.positions, entry, 2)
        if kv_range.position_bytes == 2
        else integer_at(kv_range.positions, entry, 4)
    )


@specialised
def sink_of(call: Call, batch_head: int, member: int) -> float | np.float32:
    """The sink logit of one query head, which is number `member` in the KV head's GQA group."""
    return float_at(call.sinks, batch_head % call.heads * call.group + member, FLOAT32) if call.sinks else LOWEST


@internal
def read_query(call: Call, batch_head: int, member: int, token: int, block: np.ndarray, row: int) -> None:
    """Copy a query into a row of `block`, as float32. It is not yet scaled."""
    head = batch_head % call.heads * call.group + member
    address = (
        call.query + batch_head // call.heads * call.seq_stride + head * call.head_stride + token * call.token_stride
    )
    unpack(stored(address, call.query_format, call.key_dim, 0), 0, 1, block, row)


@specialised
def output_of(call: Call, batch_head: int, token: int) -> int:
    """The address of the `[G, Dv]` outputs that a KV head gives a new token."""
    first_head = ((batch_head // call.heads * call.tokens + token) * call.heads + batch_head % call.heads) * call.group
    return call.output + 4 * first_head * call.value_dim


@internal
def load_scalars(scalars: np.ndarray, kv_range: KVRange, first: int, count: int) -> None:
    """Load the quantisation steps and the log-weights of `count` entries, as float32."""
    if kv_range.steps:
        for i in range(count):
            scalars[KEY_STEP, i] = float_at(kv_range.steps, 2 * (first + i), FLOAT16)
            scalars[VALUE_STEP, i] = float_at(kv_range.steps, 2 * (first + i) + 1, FLOAT16)
            scalars[LOG_WEIGHT, i] = float_at(kv_range.log_weights, first + i, FLOAT16)
        return
    for i in range(0, count, RUN):
        store(scalars, KEY_STEP, i, zeros(RUN) + 1)
        store(scalars, VALUE_STEP, i, zeros(RUN) + 1)
        store(scalars, LOG_WEIGHT, i, zeros(RUN))
    if kv_range.log_weights:
        for i in range(count):
            scalars[LOG_WEIGHT, i] = float_at(kv_range.log_weights, first + i, FLOAT32)
    if kv_range.mask:
        for i in range(count):
            scalars[LOG_WEIGHT, i] = 0 if integer_at(kv_range.mask, first + i, 1) else -np.inf
