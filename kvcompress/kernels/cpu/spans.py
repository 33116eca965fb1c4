"""Finding an owner's queries and pairs in a call, and what each new token may see of them."""

from typing import NamedTuple

import numpy as np

from kvcompress.kernels.cpu.helpers import internal, specialised
from kvcompress.kernels.cpu.layout import FLOAT16, FLOAT32, Call, PackedTensor
from kvcompress.kernels.cpu.memory import float_at, integer_at
from kvcompress.kernels.cpu.unpacking import Stored, stored, unpack, vector_bytes
from kvcompress.kernels.cpu.vectors import LOWEST, RUN, store, zeros

# The rows of a matrix of *notes*, which has a column for each pair.
KEY_STEP = 0
VALUE_STEP = 1
LOG_WEIGHT = 2
NOTES = 3


class Span(NamedTuple):
    """An owner's pairs in one bank, or in the tail. The addresses are those of its first pair's entries."""

    keys: Stored
    values: Stored
    length: int
    steps: int
    log_weights: int
    positions: int
    position_bytes: int
    slot: int  # of the first pair, in the tail
    mask: int


@specialised
def stored_owner(call: Call, owner: int) -> int:
    if not call.sources:
        return owner
    return integer_at(call.sources, owner // call.heads, 4) * call.heads + owner % call.heads


@specialised
def key_basis(call: Call, owner: int) -> tuple[int, int]:
    """The addresses of an owner's scale and mean."""
    start = 2 * stored_owner(call, owner) * call.key_dim
    return call.key_scale + start, call.key_mean + start


@specialised
def value_basis(call: Call, owner: int) -> tuple[int, int]:
    start = 2 * stored_owner(call, owner) * call.value_dim
    return call.value_scale + start, call.value_mean + start


@internal
def span_of(call: Call, packed_tensors: np.ndarray, index: int, owner: int, first_token: int, last_token: int) -> Span:
    """The tail's `index` comes after the banks'. Its span has only the slots that these new tokens may see."""
    if index < call.packed_tensors:
        return _packed_span(call, packed_tensors[index], stored_owner(call, owner))
    row = owner // call.heads
    end = call.buffer_length - call.tokens + last_token + 1
    first = 0
    if call.first_slot:
        first = end
        for token in range(first_token, last_token + 1):
            first = min(first, max(0, oldest_seen(call, index, owner, token)))
    keys = _in_buffer(call, call.buffer_keys, call.key_dim, owner, first)
    values = _in_buffer(call, call.buffer_values, call.value_dim, owner, first)
    mask = call.buffer_mask + row * call.buffer_length + first if call.buffer_mask else 0
    return Span(keys, values, end - first, 0, 0, 0, 0, first, mask)


@specialised
def _packed_span(call: Call, packed: PackedTensor, source: int) -> Span:
    start = integer_at(packed.offsets, source, 4)
    length = integer_at(packed.offsets, source + 1, 4) - start
    keys = stored(packed.keys, packed.format, call.key_dim, start)
    values = stored(packed.values, packed.format, call.value_dim, start)
    steps = packed.steps + 4 * start if packed.steps else 0
    log_weights = packed.log_weights + (2 if packed.steps else 4) * start
    positions = packed.positions + packed.position_bytes * start if packed.positions else 0
    return Span(keys, values, length, steps, log_weights, positions, packed.position_bytes, 0, 0)


@specialised
def _in_buffer(call: Call, address: int, width: int, owner: int, slot: int) -> Stored:
    stride = vector_bytes(call.buffer_format, width)
    address += owner * call.buffer_capacity * stride
    first = call.buffer_start + slot
    return Stored(
        address, call.buffer_format, width, stride, first, call.block_table, call.block_size, call.block_stride
    )


@specialised
def oldest_seen(call: Call, index: int, owner: int, token: int) -> int:
    """The least `position_of` a pair that a new token sees, in the span at `index`."""
    limits = call.oldest_position if index < call.packed_tensors else call.first_slot
    return integer_at(limits, owner // call.heads * call.tokens + token, 4) if limits else 0


@specialised
def position_of(span: Span, entry: int) -> int:
    """In the tail, its slot."""
    if not span.positions:
        return span.slot + entry
    return integer_at(span.positions, entry, 2) if span.position_bytes == 2 else integer_at(span.positions, entry, 4)


@specialised
def sink_of(call: Call, owner: int, member: int) -> float | np.float32:
    """For one query head of the owner's group."""
    return float_at(call.sinks, owner % call.heads * call.group + member, FLOAT32) if call.sinks else LOWEST


@internal
def read_query(call: Call, owner: int, member: int, token: int, block: np.ndarray, row: int) -> None:
    """Into a row of `block`, not yet scaled."""
    head = owner % call.heads * call.group + member
    address = call.query + owner // call.heads * call.row_stride + head * call.head_stride + token * call.token_stride
    unpack(stored(address, call.query_format, call.key_dim, 0), 0, 1, block, row)


@specialised
def output_of(call: Call, owner: int, token: int) -> int:
    """The address of `[G, Dv]`, for the answers to a new token."""
    first_head = ((owner // call.heads * call.tokens + token) * call.heads + owner % call.heads) * call.group
    return call.output + 4 * first_head * call.value_dim


@internal
def take_notes(notes: np.ndarray, span: Span, first: int, count: int) -> None:
    """The steps and log-weights of `count` pairs, in float32."""
    if span.steps:
        for i in range(count):
            notes[KEY_STEP, i] = float_at(span.steps, 2 * (first + i), FLOAT16)
            notes[VALUE_STEP, i] = float_at(span.steps, 2 * (first + i) + 1, FLOAT16)
            notes[LOG_WEIGHT, i] = float_at(span.log_weights, first + i, FLOAT16)
        return
    for i in range(0, count, RUN):
        store(notes, KEY_STEP, i, zeros(RUN) + 1)
        store(notes, VALUE_STEP, i, zeros(RUN) + 1)
        store(notes, LOG_WEIGHT, i, zeros(RUN))
    if span.log_weights:
        for i in range(count):
            notes[LOG_WEIGHT, i] = float_at(span.log_weights, first + i, FLOAT32)
    if span.mask:
        for i in range(count):
            notes[LOG_WEIGHT, i] = 0 if integer_at(span.mask, first + i, 1) else -np.inf
