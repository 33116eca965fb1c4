"""The Triton back end for transformers. It describes a call to the kernels, which read every tensor in place.

A decode step takes four launches per layer, and never waits for the device. The first step after a compression uploads
the segment's tables, which `cache.nbytes` does not count.
"""

import weakref
from math import ceil
from typing import NamedTuple

import torch
from torch import Tensor

from kvcompress.attention import launches
from kvcompress.attention.buffer import UncompressedBuffer
from kvcompress.attention.launches import unread
from kvcompress.attention.layout import SegmentLayout, runs_of
from kvcompress.attention.softmax import Softmax
from kvcompress.kernels.tables import ALIGNMENT, LEAST_SPLIT
from kvcompress.kernels.triton import launching
from kvcompress.kernels.triton.decoding import plan
from kvcompress.kernels.triton.variants import kernels_for
from kvcompress.storage.entries import KVEntries
from kvcompress.storage.layer import LayerStore
from kvcompress.storage.quantiser import UNQUANTISED
from kvcompress.storage.segment import Segment

__all__ = ["accepts", "attend", "launching", "sum_attention", "write_token"]


class _Prepared(NamedTuple):
    """What the kernels need to know of a segment. Decode steps share it until the next compression."""

    layout: SegmentLayout
    most_splits: int  # of any sequence
    dtype: torch.dtype | None  # of the unquantised entries, if there are any


_prepared: dict[int, _Prepared] = {}  # by the id of their segment, for as long as it lives


def _prepare(segment: Segment) -> _Prepared:
    layout = SegmentLayout.of(runs_of(segment), segment.source_index.device)
    dtype = next((packed.keys.dtype for packed in segment.packed_tensors if packed.bits == UNQUANTISED), None)
    prepared = _prepared[id(segment)] = _Prepared(layout, max(layout.splits), dtype)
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
        and 0 < tokens <= length
    )


def attend(query: Tensor, layer: LayerStore, buffer: UncompressedBuffer, scaling: float, softmax: Softmax) -> Tensor:
    """See `backends.attend`. `accepts` must allow the call."""
    segment = layer.segment
    assert segment is not None
    prepared = _prepared.get(id(segment)) or _prepare(segment)
    device = query.device
    heads = segment.heads
    batch_size, query_heads, tokens, _ = query.shape
    length = buffer.keys.shape[2]
    query, (seq_stride, head_stride, token_stride) = launches.in_vectors(query)
    nothing = unread(device, torch.int32)

    mask = (unread(device, torch.uint8), 0)
    if buffer.mask is not None:
        flags = buffer.mask.bool()
        if flags.stride(1) != 1 or not flags.stride(0):
            flags = flags.clone(memory_format=torch.contiguous_format)
        mask = (flags.view(torch.uint8), flags.stride(0))
    window = (0, nothing, nothing)
    if buffer.visible is not None:
        window = (1, buffer.visible.oldest_position.int().contiguous(), buffer.visible.first_slot.int().contiguous())
    call = launches.Call(
        kernels=kernels_for(device, query.dtype, segment.key_dim, segment.value_dim),
        heads=heads,
        group=query_heads // heads,
        new_tokens=(nothing, tokens),
        buffered=(nothing, nothing, length),
        segments=(segment.source_index, prepared.layout.heads),
        query=(query, seq_stride - tokens * token_stride, token_stride, head_stride),  # tokens count through the batch
        buffer=_evenly_spaced(buffer.keys, buffer.values),
        block_table=(nothing, 0),
        mask=mask,
        window=window,
        scaling=scaling,
        softmax=softmax,
        result=query.new_empty(batch_size, tokens, query_heads, segment.value_dim),
    )
    if tokens <= launches.most_decoded(call.group):
        most_splits = min(prepared.most_splits + heads * ceil(length / LEAST_SPLIT), plan.most_splits(heads))
        launches.decode(call, range(batch_size), tokens, most_splits)
    else:
        launches.prefill(call, 0, [tokens] * batch_size, [prepared.layout.entries[seq] for seq in segment.sources])
    return call.result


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
    kernels_for(keys.device, keys.dtype, keys.shape[3], values.shape[3]).write(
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
    window = (0, unread(device, torch.int64), unread(device, torch.int64))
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


def _aligned(tensor: Tensor) -> Tensor:
    """The tensor, or a copy of it, contiguous and at a multiple of 16 bytes."""
    if tensor.is_contiguous() and tensor.data_ptr() % ALIGNMENT == 0:
        return tensor
    return tensor.clone(memory_format=torch.contiguous_format)


def _evenly_spaced(keys: Tensor, values: Tensor) -> tuple[Tensor, Tensor, int]:
    """Keys and values `[B, H, n, D]` with one stride from head to head, and that stride in slots.

    Slices of contiguous buffers need no copy.
    """
    stride = keys.stride(1) // keys.shape[3]
    for tensor in keys, values:
        _, heads, _, head_dim = tensor.shape
        if (
            tensor.stride() != (heads * stride * head_dim, stride * head_dim, head_dim, 1)
            or tensor.data_ptr() % ALIGNMENT
        ):
            return _aligned(keys), _aligned(values), keys.shape[2]
    return keys, values, stride
