"""A step on the CPU, in one launch of the attention kernel. It reads segments and blocks in place."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from kvcompress.attention.batch.inputs import SegmentLayer, Step
from kvcompress.attention.cpu import FORMATS, plain
from kvcompress.attention.softmax import PLAIN, Softmax
from kvcompress.kernels.cpu import attention, batch, layout
from kvcompress.kernels.cpu.threads import launch
from kvcompress.storage.quantiser import rotation

_CALL = layout.dtype_of(layout.Call)


class _Layer(NamedTuple):
    """A layer as the kernels take it."""

    query_heads: int
    call: bytearray  # what all requests' calls have in common
    tables: tuple[int, ...]  # the fields of `layout.Step` from `blocks` to `slots_in_table`


_LAYERS: WeakKeyDictionary[SegmentLayer, _Layer] = WeakKeyDictionary()
_STEPS: WeakKeyDictionary[Step, tuple[int, tuple[int, ...]]] = WeakKeyDictionary()  # since layers share a step


def attend(
    query: Tensor,
    keys: Tensor,
    values: Tensor,
    layer: SegmentLayer,
    step: Step,
    scaling: float,
    output: Tensor,
    softmax: Softmax = PLAIN,
    window: int | None = None,
) -> None:
    """See `batch.attend`."""
    tokens, query_heads, _ = shape = query.shape
    described = _LAYERS.get(layer)
    if described is None or described.query_heads != query_heads:
        described = _LAYERS[layer] = _describe_layer(layer, query_heads)
    requests, tables = _STEPS.get(step) or _STEPS.setdefault(step, _describe_step(step))
    if not requests:
        output.zero_()
        return

    results = output if output.dtype == torch.float32 else output.new_empty(shape, dtype=torch.float32)
    vectors = (
        *_address_and_stride(query),
        *_address_and_stride(keys),
        *_address_and_stride(values),
        results.data_ptr(),
    )
    sinks = None if softmax.sinks is None else plain(softmax.sinks, torch.float32, softmax.sinks.shape)
    options = (scaling, softmax.cap or 0, 0 if sinks is None else sinks.data_ptr(), window or 0)
    calls = np.frombuffer(described.call * requests, _CALL)
    real = batch.prepare(layout.records([layout.Step(tokens, *options, *vectors, *described.tables, *tables)]), calls)
    if real < 0:
        raise ValueError("The step names tokens, segment slots or blocks that do not exist, or too short a length.")

    launch(attention.attend, calls)
    if real < tokens:
        results[real:] = 0
    if results is not output:
        output.copy_(results.clamp_(-65504, 65504) if output.dtype == torch.float16 else results)


def _address_and_stride(vectors: Tensor) -> tuple[int, int]:
    """The address of the vectors, and the bytes from one token to the next."""
    return vectors.data_ptr(), vectors.stride(0) * vectors.itemsize


def _describe_layer(layer: SegmentLayer, query_heads: int) -> _Layer:
    blocks = layer.blocks
    count, heads, _, block_size, head_dim = blocks.shape
    rotation_at = rotation(head_dim, blocks.device).data_ptr()  # it is cached, and so stays alive
    call = layout.Call(
        batch_size=1,
        heads=heads,
        group=query_heads // heads,
        key_dim=head_dim,
        value_dim=head_dim,
        query_format=FORMATS[blocks.dtype],
        head_stride=head_dim * blocks.itemsize,
        segment_format=FORMATS[blocks.dtype],
        key_rotation=rotation_at,
        value_rotation=rotation_at,
        buffer_format=FORMATS[blocks.dtype],
        buffer_keys=blocks.data_ptr(),
        buffer_values=blocks.data_ptr() + block_size * head_dim * blocks.itemsize,
        buffer_capacity=2 * block_size,  # a head's values lie between its keys and the next head's
        block_size=block_size,
        block_stride=blocks.stride(0) * blocks.itemsize,
    )
    shared = bytearray(layout.records([call]).tobytes())
    return _Layer(query_heads, shared, (count, layer.heads.data_ptr(), len(layer.heads)))


def _describe_step(step: Step) -> tuple[int, tuple[int, ...]]:
    """The number of requests, and the fields of `layout.Step` from `starts` on."""
    step.check_layout(torch.device("cpu"))
    table = step.block_table
    tensors = step.starts, step.lengths, step.num_compressed, step.segment_slots, step.slots, table
    addresses = [tensor.data_ptr() for tensor in tensors]
    return len(step.lengths), (*addresses, table.stride(0) * table.itemsize, table.shape[1])
