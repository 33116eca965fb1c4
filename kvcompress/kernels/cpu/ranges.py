"""Finding a KV head's queries and entries in a call, and which of the entries each new token may see."""

from typing import NamedTuple

import numpy as np

from kvcompress.kernels.cpu.helpers import internal, specialised
from kvcompress.kernels.cpu.intrinsics.memory import float_at, integer_at, row_at
from kvcompress.kernels.cpu.intrinsics.vectors import LANES, LOWEST, RUN, store, zeros
from kvcompress.kernels.cpu.layout import FLOAT16, FLOAT32, MOST_BITS, Call
from kvcompress.kernels.cpu.unpacking import Stored, stored, unpack, vector_bytes
from kvcompress.kernels.tables import Head, Run

# The rows of a matrix of `scalars`, which has a column for each entry.
KEY_STEP = 0
VALUE_STEP = 1
LOG_WEIGHT = 2
NUM_SCALARS = 3

_READING = 5  # the decode kernel takes as long to read the entries as a prefill takes for this many lanes


class KVRange(NamedTuple):
    """A KV head's entries in one `Run`, or in the buffer. Each address points at the range's first entry."""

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
def head_of(call: Call, batch_head: int) -> Head:
    """The head's row in the segment, which stores sequences once if they are copies of each other, as beams are."""
    source = integer_at(call.sources, batch_head // call.heads, 4) if call.sources else 0
    return row_at(Head, call.segment, source * call.heads + batch_head % call.heads)


@internal
def range_of(call: Call, batch_head: int, index: int, first_token: int, last_token: int) -> KVRange:
    """A KV head's range in its run number `index`. The index after its last run stands for the buffer.

    The buffer's range has only the slots that the new tokens from `first_token` to `last_token` may see.
    """
    head = head_of(call, batch_head)
    if index < head.all_runs:
        return _run_range(call, row_at(Run, head.runs, index))
    seq = batch_head // call.heads
    end = call.buffer_length - call.tokens + last_token + 1
    first = 0
    if call.first_slot or call.window:
        first = end
        for token in range(first_token, last_token + 1):
            first = min(first, max(0, oldest_seen(call, batch_head, token, True)))
    keys = _in_buffer(call, call.buffer_keys, call.key_dim, batch_head, first)
    values = _in_buffer(call, call.buffer_values, call.value_dim, batch_head, first)
    mask = call.buffer_mask + seq * call.buffer_length + first if call.buffer_mask else 0
    return KVRange(keys, values, end - first, 0, 0, 0, 0, first, mask)


@specialised
def _run_range(call: Call, run: Run) -> KVRange:
    quantised = run.bits <= MOST_BITS
    format = run.bits if quantised else call.segment_format
    keys = stored(run.keys, format, call.key_dim, 0)
    values = stored(run.values, format, call.value_dim, 0)
    steps = run.steps if quantised else 0
    positions = run.positions if call.oldest_position or call.window else 0
    return KVRange(keys, values, run.length, steps, run.log_weights, positions, run.position_bytes, 0, 0)


@specialised
def _in_buffer(call: Call, address: int, dim: int, batch_head: int, slot: int) -> Stored:
    stride = vector_bytes(call.buffer_format, dim)
    address += batch_head * call.buffer_capacity * stride
    first = call.buffer_start + slot
    return Stored(address, call.buffer_format, dim, stride, first, call.block_table, call.block_size, call.block_stride)


@specialised
def oldest_seen(call: Call, batch_head: int, token: int, in_buffer: bool) -> int:
    """The smallest `position_of` that a new token may see, in the buffer or else in the segment."""
    if call.window:
        slot = call.buffer_length - call.tokens + token + 1 - call.window
        return slot if in_buffer else call.buffer_start + slot
    limits = call.first_slot if in_buffer else call.oldest_position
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
def is_decode(call: Call) -> bool:
    """Whether the decode kernel takes the call, token by token. A few queries would leave a prefill's lanes idle."""
    return call.tokens == 1 or call.tokens * (call.group + _READING) <= LANES


@specialised
def sink_of(call: Call, batch_head: int, member: int) -> float | np.float32:
    """The sink logit of one query head, which is number `member` in the KV head's GQA group."""
    if not call.sinks:
        return LOWEST
    return max(float_at(call.sinks, batch_head % call.heads * call.group + member, FLOAT32), LOWEST)  # never -inf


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
