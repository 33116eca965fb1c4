"""Preparing an engine's step for the attention kernel: each request becomes one `Call`."""

from typing import Any

import numpy as np

from kvcompress.kernels.cpu.helpers import internal
from kvcompress.kernels.cpu.intrinsics.memory import copy_bytes, integer_at
from kvcompress.kernels.cpu.layout import Call, Step
from kvcompress.kernels.cpu.threads import compiled
from kvcompress.kernels.cpu.unpacking import vector_bytes
from kvcompress.kernels.tables import Head

_HEAD_BYTES = 8 * len(Head._fields)
_Record = Any  # an element of an array of records. Unlike a tuple, it can be written to.


@compiled
def prepare(steps: np.ndarray, calls: np.ndarray) -> int:
    """Write the step's new KV entries into the blocks, and complete each request's call.

    `steps` holds one `Step`. The `calls` arrive filled with the fields that depend only on the layer.

    Returns the number of tokens that are not padding. If the step points outside its tensors, it writes nothing and
    returns -1.
    """
    step = steps[0]
    tokens = integer_at(step.starts, len(calls), 4)
    for request in range(len(calls)):
        if not _request_fits(step, request, calls[request]):
            return -1
    for token in range(tokens):
        if integer_at(step.slots, token, 8) >= step.blocks * calls[0].block_size:
            return -1

    _write_entries(step, calls[0], tokens)
    for request in range(len(calls)):
        _describe(step, request, calls[request])
    return tokens


@internal
def _request_fits(step: Step, request: int, call: Call) -> bool:
    start = integer_at(step.starts, request, 4)
    end = integer_at(step.starts, request + 1, 4)
    segment_slot = integer_at(step.segment_slots, request, 4)
    if not (0 <= start <= end <= step.tokens and 0 <= segment_slot < step.slots_in_table):
        return False
    if start == end:
        return True
    num_compressed = integer_at(step.num_compressed, request, 4)
    length = integer_at(step.lengths, request, 4)
    if not (0 <= num_compressed <= length - (end - start) and length <= step.table_width * call.block_size):
        return False
    first = max(num_compressed, length - (end - start) + 1 - step.window) if step.window else num_compressed
    for index in range(first // call.block_size, (length - 1) // call.block_size + 1):
        if not 0 <= integer_at(step.block_table + request * step.table_stride, index, 4) < step.blocks:
            return False
    return True


@internal
def _write_entries(step: Step, call: Call, tokens: int) -> None:
    size = vector_bytes(call.buffer_format, call.key_dim)
    for token in range(tokens):
        slot = integer_at(step.slots, token, 8)
        for head in range(call.heads if slot >= 0 else 0):
            in_block = head * call.buffer_capacity + slot % call.block_size
            place = slot // call.block_size * call.block_stride + in_block * size
            copy_bytes(call.buffer_keys + place, step.keys + token * step.key_stride + head * size, size)
            copy_bytes(call.buffer_values + place, step.values + token * step.value_stride + head * size, size)


@internal
def _describe(step: Step, request: int, call: _Record) -> None:
    start = integer_at(step.starts, request, 4)
    call.tokens = integer_at(step.starts, request + 1, 4) - start
    call.output = step.output + 4 * start * call.heads * call.group * call.value_dim
    call.query = step.query + start * step.query_stride
    call.token_stride = step.query_stride
    call.scaling = step.scaling
    call.cap = step.cap
    call.sinks = step.sinks
    call.window = step.window
    call.segment = step.segments + integer_at(step.segment_slots, request, 4) * call.heads * _HEAD_BYTES
    call.block_table = step.block_table + request * step.table_stride
    call.buffer_start = integer_at(step.num_compressed, request, 4)
    call.buffer_length = integer_at(step.lengths, request, 4) - call.buffer_start
