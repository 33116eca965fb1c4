"""Finding an owner's pairs in a call, and what each new token may see of them."""

from typing import NamedTuple

import numpy as np

from kvcompress.kernels.cpu.layout import FLOAT16, FLOAT32, Bank, Call
from kvcompress.kernels.cpu.memory import float_at, integer_at
from kvcompress.kernels.cpu.threads import internal
from kvcompress.kernels.cpu.vectors import LOWEST

# The rows of a matrix of *notes*, which has a column for each pair.
KEY_STEP = 0
VALUE_STEP = 1
LOG_WEIGHT = 2
POSITION = 3  # in the tail, the slot
NOTES = 4


class Span(NamedTuple):
    """Neighbouring pairs of one owner in one bank."""

    start: int  # in the bank
    length: int
    slot: int  # of the first, among the owner's pairs in that bank
    mask: int  # the address of a bool for each of those slots, or 0


@internal
def stored_owner(call: Call, owner: int) -> int:
    return integer_at(call.sources, owner // call.heads, 4) * call.heads + owner % call.heads


@internal
def span_of(call: Call, bank: Bank, owner: int, first_token: int, last_token: int) -> Span:
    """An owner's pairs in a bank. Of the tail, only the slots that these new tokens may see."""
    if bank.offsets:
        source = stored_owner(call, owner)
        start = integer_at(bank.offsets, source, 4)
        return Span(start, integer_at(bank.offsets, source + 1, 4) - start, 0, 0)
    row = owner // call.heads
    end = call.tail_length - call.tokens + last_token + 1
    first = end
    for token in range(first_token, last_token + 1):
        first = min(first, max(0, oldest_seen(call, bank, owner, token)))
    mask = call.tail_mask + row * call.tail_length if call.tail_mask else 0
    return Span(owner * call.tail_capacity + first, end - first, first, mask)


@internal
def oldest_seen(call: Call, bank: Bank, owner: int, token: int) -> int:
    """The least POSITION in a bank that a new token sees."""
    limits = call.oldest_position if bank.offsets else call.first_slot
    return integer_at(limits, owner // call.heads * call.tokens + token, 4) if limits else 0


@internal
def sink_of(call: Call, owner: int, member: int) -> float | np.float32:
    """For one query head of the owner's group."""
    return float_at(call.sinks, owner % call.heads * call.group + member, FLOAT32) if call.sinks else LOWEST


@internal
def take_notes(notes: np.ndarray, column: int, bank: Bank, span: Span) -> None:
    """All about a span's pairs but their keys and values, in float32, from `column` on."""
    key_steps = notes[KEY_STEP, column:]
    value_steps = notes[VALUE_STEP, column:]
    log_weights = notes[LOG_WEIGHT, column:]
    positions = notes[POSITION, column:]
    start = span.start
    for i in range(span.length):
        key_steps[i] = 1
        value_steps[i] = 1
        log_weights[i] = 0
        positions[i] = np.int32(span.slot + i)
    if bank.steps:
        address = bank.steps + 4 * start
        for i in range(span.length):
            key_steps[i] = float_at(address, 2 * i, FLOAT16)
            value_steps[i] = float_at(address, 2 * i + 1, FLOAT16)
        address = bank.log_weights + 2 * start
        for i in range(span.length):
            log_weights[i] = float_at(address, i, FLOAT16)
    elif bank.log_weights:
        address = bank.log_weights + 4 * start
        for i in range(span.length):
            log_weights[i] = float_at(address, i, FLOAT32)
    if span.mask:
        for i in range(span.length):
            log_weights[i] = 0 if integer_at(span.mask, span.slot + i, 1) else -np.inf
    if bank.positions:
        address = bank.positions + bank.position_bytes * start
        short = bank.position_bytes == 2
        for i in range(span.length):
            positions[i] = integer_at(address, i, 2) if short else integer_at(address, i, 4)
