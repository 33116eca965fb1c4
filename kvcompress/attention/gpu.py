"""The Triton back end. It describes a call to the kernels, which read every tensor in place.

A decode step takes three launches per layer, as the full cache does, and never waits for the device. The first step
after a compression uploads a small table of addresses, which `cache.nbytes` does not count.
"""

import weakref
from dataclasses import dataclass
from functools import cache
from math import ceil
from typing import Self

import numpy as np
import torch
from torch import Tensor

from kvcompress.attention.buffer import UncompressedBuffer
from kvcompress.attention.softmax import Softmax
from kvcompress.kernels.triton import launching
from kvcompress.kernels.triton.variants import kernels_for
from kvcompress.storage.entries import KVEntries
from kvcompress.storage.layer import LayerStore
from kvcompress.storage.quantiser import UNQUANTISED, Basis, rotation
from kvcompress.storage.segment import Segment

__all__ = ["accepts", "attend", "launching", "sum_attention", "write_token"]

_MOST_HEADS = 2**16 - 1  # in a batch: the limit of a grid's last axis
_DECODE_SPLIT = 256  # entries per program in a decode step; fewer would not repay transforming the query
_prepared: dict[int, "_Prepared"] = {}  # by the id of their segment, for as long as it lives


@dataclass(frozen=True)
class _Prepared:
    """What the kernels need to know of a layer's segment. Decode steps share it until the next compression."""

    for_attend: tuple[Tensor | int, ...]  # the arguments from `table` to `key_rotation`
    for_merge: tuple[Tensor, ...]  # and from `sources` to `value_rotation`
    columns: list[list[Tensor]]  # what the table points to, kept alive
    dtype: torch.dtype | None  # of the unquantised entries, if there are any
    longest_quantised: int  # the most quantised entries in any KV head
    longest_unquantised: int

    @classmethod
    def of(cls, segment: Segment) -> Self:
        device = segment.source_index.device
        columns = [
            [_aligned(column) for column in (*packed.columns, packed.offsets)] for packed in segment.packed_tensors
        ]
        table_rows = [
            [packed.bits, packed.positions.itemsize, *(column.data_ptr() for column in packed_columns)]
            for packed, packed_columns in zip(segment.packed_tensors, columns, strict=True)
        ]
        table = torch.tensor(table_rows or [[0]], dtype=torch.int64, device=device)  # see triton/packed_tensors.py
        quantised = sum(packed.bits != UNQUANTISED for packed in segment.packed_tensors)
        sources = segment.source_index.int()
        shape = len(table_rows), len(segment.masked)
        lengths = np.array([packed.lengths for packed in segment.packed_tensors], int).reshape(shape)
        return cls(
            for_attend=(
                table,
                quantised,
                len(table_rows),
                sources,
                *_basis(segment.key_basis, segment.key_dim, device),
            ),
            for_merge=(sources, *_basis(segment.value_basis, segment.value_dim, device)),
            columns=columns,
            dtype=segment.packed_tensors[-1].keys.dtype if quantised < len(table_rows) else None,
            longest_quantised=int(lengths[:quantised].sum(0).max()),
            longest_unquantised=int(lengths[quantised:].sum(0).max()),
        )


def _prepare(segment: Segment) -> _Prepared:
    prepared = _prepared[id(segment)] = _Prepared.of(segment)
    weakref.finalize(segment, _prepared.pop, id(segment), None)
    return prepared


def accepts(query: Tensor, layer: LayerStore, buffer: UncompressedBuffer) -> bool:
    """Whether the kernels can take this call. They check no bounds, so every size, dtype and device must agree."""
    segment = layer.segment
    assert segment is not None
    prepared = _prepared.get(id(segment)) or _prepare(segment)
    batch_size, query_heads, tokens, head_dim = query.shape
    length = buffer.keys.shape[2]
    visible = buffer.visible
    return (
        query.dtype == buffer.keys.dtype == buffer.values.dtype == (prepared.dtype or query.dtype)
        and query.device == buffer.keys.device == buffer.values.device == segment.source_index.device
        and (batch_size, head_dim) == (len(segment.sources), segment.key_dim)
        and buffer.keys.shape == (batch_size, segment.heads, length, head_dim)
        and buffer.values.shape == (batch_size, segment.heads, length, segment.value_dim)
        and (buffer.mask is None or buffer.mask.shape == (batch_size, length))
        and (visible is None or visible.oldest_position.shape == visible.first_slot.shape == (batch_size, tokens))
        and query_heads % segment.heads == 0
        and batch_size * segment.heads <= _MOST_HEADS
        and 0 < tokens <= length
    )


def attend(query: Tensor, layer: LayerStore, buffer: UncompressedBuffer, scaling: float, softmax: Softmax) -> Tensor:
    """See `backends.attend`. `accepts` must allow the call, which takes two launches."""
    segment = layer.segment
    assert segment is not None
    prepared = _prepared.get(id(segment)) or _prepare(segment)
    device = query.device
    kernels = kernels_for(device, query.dtype, segment.key_dim, segment.value_dim)
    batch_size, query_heads, tokens, _ = query.shape
    group = query_heads // segment.heads
    count = tokens * group
    batch_heads = batch_size * segment.heads
    length = buffer.keys.shape[2]

    # The splits fix the order of the sums. Their size never depends on another sequence, because that sequence would
    # then change this one's result. More tiles of queries need fewer splits to fill the device.
    attend_split = kernels.attend_decode if count <= kernels.attend_decode.constants["M"] else kernels.attend_prefill
    tiles = ceil(count / attend_split.constants["M"])
    split_size = _DECODE_SPLIT * tiles
    quantised_splits = ceil(prepared.longest_quantised / split_size)
    splits = quantised_splits + ceil((prepared.longest_unquantised + length) / split_size)
    outputs = query.new_empty(batch_heads, splits, count, segment.value_dim, dtype=torch.float32)
    log_masses = query.new_empty(batch_heads, splits, count, dtype=torch.float32)

    query = query if query.stride(3) == 1 else query.contiguous()
    padding = (0, _unread(device, torch.uint8), 0)
    if buffer.mask is not None:
        mask = buffer.mask.bool() if buffer.mask.stride(1) == 1 else buffer.mask.bool().contiguous()
        padding = (1, mask.view(torch.uint8), mask.stride(0))
    window = (0, _unread(device, torch.int32), _unread(device, torch.int32))
    if buffer.visible is not None:
        window = (1, buffer.visible.oldest_position.int().contiguous(), buffer.visible.first_slot.int().contiguous())
    attend_split(
        (tiles, splits, batch_heads),
        *(query, *query.stride()[:3]),
        *prepared.for_attend,
        *(*_evenly_spaced(buffer.keys, buffer.values), length),
        *padding,
        *window,
        *(outputs, log_masses, segment.heads, group, tokens, quantised_splits, split_size),
        *(float(scaling), float(softmax.cap or 0)),
    )

    result = query.new_empty(batch_size, tokens, query_heads, segment.value_dim)
    sinks = _unread(device, torch.float32) if softmax.sinks is None else softmax.sinks.float().contiguous()
    merge = kernels.merge_splits
    merge(
        (ceil(count / merge.constants["M"]), ceil(segment.value_dim / merge.constants["CHANNELS"]), batch_heads),
        *(outputs, log_masses),
        *prepared.for_merge,
        *(int(softmax.sinks is not None), sinks),
        *(result, segment.heads, group, tokens, quantised_splits, splits),
    )
    return result


def write_token(layer: LayerStore, slot: int, keys: Tensor, values: Tensor) -> bool:
    """Copy `[B, H, 1, D]` into a slot of the buffer. If they do not fit it exactly, do nothing and return False."""
    for new, buffer in (keys, layer.keys), (values, layer.values):
        batch_size, heads, capacity, head_dim = buffer.shape
        fits = (
            new.shape == (batch_size, heads, 1, head_dim) and new.dtype == buffer.dtype and new.device == buffer.device
        )
        if not (fits and slot < capacity and buffer.is_contiguous() and new.dtype == keys.dtype):
            return False
    keys = keys if keys.stride(3) == 1 else keys.contiguous()
    values = values if values.stride(3) == 1 else values.contiguous()
    kernels_for(keys.device, keys.dtype, keys.shape[3], values.shape[3]).append_token(
        (batch_size, heads, 1),
        *(keys, *keys.stride()[:2]),
        *(values, *values.stride()[:2]),
        *(layer.keys, layer.values, capacity, slot),
    )
    return True


def sum_attention(
    queries: Tensor, entries: KVEntries, softmax: Softmax, other_log_mass: Tensor, oldest: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    """See `portable.sum_attention`. It needs an entry and a query. No head's result depends on another head."""
    heads, count, key_dim = queries.shape
    value_dim = entries.values.shape[2]
    size = len(entries)
    device = queries.device
    kernels = kernels_for(device, entries.keys.dtype, key_dim, value_dim)
    queries = _aligned(queries.float())
    keys, values, stride = _evenly_spaced(entries.keys[None], entries.values[None].to(entries.keys.dtype))
    log_weights = entries.log_weights.float().contiguous()
    window = (0, _unread(device, torch.int64), _unread(device, torch.int64))
    if oldest is not None:
        window = (1, entries.positions.long().contiguous(), oldest.to(device, torch.int64).contiguous())
    cap = float(softmax.cap or 0)

    outputs = queries.new_empty(heads, count, value_dim)
    log_masses = queries.new_empty(heads, count)
    kernels.sum_by_query(
        (ceil(count / kernels.sum_by_query.constants["M"]), heads, 1),
        *(queries, keys, values, stride, log_weights, *window),
        *(outputs, log_masses, count, size, cap),
    )
    sums = queries.new_empty(heads, 4, size)
    kernels.sum_by_entry(
        (ceil(size / kernels.sum_by_entry.constants["N"]), heads, 1),
        *(queries, keys, stride, log_weights, *window),
        *(log_masses, other_log_mass.float().contiguous(), sums, count, size, cap),
    )
    return outputs, log_masses, sums


def _basis(basis: Basis | None, head_dim: int, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    if basis is None:
        return _unread(device, torch.float16), _unread(device, torch.float16), _unread(device, torch.float32)
    return basis.mean.half().contiguous(), basis.scale.half().contiguous(), rotation(head_dim, device)


@cache
def _unread(device: torch.device, dtype: torch.dtype) -> Tensor:
    """A placeholder for an argument that the kernel is told not to read."""
    return torch.empty(1, dtype=dtype, device=device)


def _aligned(tensor: Tensor) -> Tensor:
    """The tensor, or a copy of it, contiguous and at a multiple of 16 bytes."""
    if tensor.is_contiguous() and tensor.data_ptr() % 16 == 0:
        return tensor
    return tensor.clone(memory_format=torch.contiguous_format)


def _evenly_spaced(keys: Tensor, values: Tensor) -> tuple[Tensor, Tensor, int]:
    """Keys and values `[B, H, n, D]` with one stride from head to head, and that stride in slots.

    Slices of contiguous buffers need no copy.
    """
    stride = keys.stride(1) // keys.shape[3]
    for tensor in keys, values:
        _, heads, _, head_dim = tensor.shape
        if tensor.stride() != (heads * stride * head_dim, stride * head_dim, head_dim, 1) or tensor.data_ptr() % 16:
            return _aligned(keys), _aligned(values), keys.shape[2]
    return keys, values, stride
