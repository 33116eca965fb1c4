"""The Triton back end: it describes a call to the kernels, which read every tensor where it lies."""

import weakref
from dataclasses import dataclass
from functools import cache
from math import ceil
from typing import Self

import numpy as np
import torch
from torch import Tensor

from kvcompress.attention.buffer import Tail
from kvcompress.attention.softmax import Softmax
from kvcompress.kernels.triton import launching
from kvcompress.kernels.triton.variants import kernels_for
from kvcompress.storage.entries import Pairs
from kvcompress.storage.layer import LayerStore
from kvcompress.storage.quantiser import UNROUNDED, Basis, rotation
from kvcompress.storage.segment import Pages

__all__ = ["accepts", "attend", "launching", "tally", "write_token"]

_MOST_HEADS = 2**16 - 1  # in a batch: the limit of a grid's last axis
_STEP_SPLIT = 256  # pairs for one program of a decode step: fewer would not repay transforming the query
_prepared: dict[int, "_Prepared"] = {}  # by the id of their pages, for as long as those live


@dataclass(frozen=True)
class _Prepared:
    """All that the kernels need to know of a layer's pages. Decode steps share it until the pages change."""

    for_attend: tuple[Tensor | int, ...]  # the arguments from `table` to `key_rotation`
    for_merge: tuple[Tensor, ...]  # and from `sources` to `value_rotation`
    columns: list[list[Tensor]]  # what the table points to, kept alive
    dtype: torch.dtype | None  # of the unrounded pairs, if there are any
    longest_rounded: int  # the most rounded pairs in a head
    longest_unrounded: int

    @classmethod
    def of(cls, pages: Pages) -> Self:
        device = pages.source_index.device
        columns = [[_aligned(column) for column in (*bank.columns, bank.offsets)] for bank in pages.banks]
        rows = [
            [bank.bits, bank.positions.itemsize, *(column.data_ptr() for column in bank_columns)]
            for bank, bank_columns in zip(pages.banks, columns, strict=True)
        ]
        table = torch.tensor(rows or [[0]], dtype=torch.int64, device=device)  # see kernels/triton/banks.py
        rounded = sum(bank.bits != UNROUNDED for bank in pages.banks)
        sources = pages.source_index.int()
        lengths = np.array([bank.lengths for bank in pages.banks], int).reshape(len(rows), len(pages.masked))
        return cls(
            for_attend=(table, rounded, len(rows), sources, *_basis(pages.key_basis, pages.key_width, device)),
            for_merge=(sources, *_basis(pages.value_basis, pages.value_width, device)),
            columns=columns,
            dtype=pages.banks[-1].keys.dtype if rounded < len(rows) else None,
            longest_rounded=int(lengths[:rounded].sum(0).max()),
            longest_unrounded=int(lengths[rounded:].sum(0).max()),
        )


def _prepare(pages: Pages) -> _Prepared:
    prepared = _prepared[id(pages)] = _Prepared.of(pages)
    weakref.finalize(pages, _prepared.pop, id(pages), None)
    return prepared


def accepts(query: Tensor, layer: LayerStore, tail: Tail) -> bool:
    """The kernels check no bounds, so every size, dtype and device must agree."""
    pages = layer.pages
    assert pages is not None
    prepared = _prepared.get(id(pages)) or _prepare(pages)
    rows, query_heads, tokens, width = query.shape
    length = tail.keys.shape[2]
    visible = tail.visible
    return (
        query.dtype == tail.keys.dtype == tail.values.dtype == (prepared.dtype or query.dtype)
        and query.device == tail.keys.device == tail.values.device == pages.source_index.device
        and (rows, width) == (len(pages.sources), pages.key_width)
        and tail.keys.shape == (rows, pages.heads, length, width)
        and tail.values.shape == (rows, pages.heads, length, pages.value_width)
        and (tail.mask is None or tail.mask.shape == (rows, length))
        and (visible is None or visible.oldest_position.shape == visible.first_slot.shape == (rows, tokens))
        and query_heads % pages.heads == 0
        and rows * pages.heads <= _MOST_HEADS
        and 0 < tokens <= length
    )


def attend(query: Tensor, layer: LayerStore, tail: Tail, scaling: float, softmax: Softmax) -> Tensor:
    """`[B, t, H G, Dv]`, for a call that `accepts` allows. It takes two launches."""
    pages = layer.pages
    assert pages is not None
    prepared = _prepared.get(id(pages)) or _prepare(pages)
    device = query.device
    kernels = kernels_for(device, query.dtype, pages.key_width, pages.value_width)
    rows, query_heads, tokens, _ = query.shape
    group = query_heads // pages.heads
    count = tokens * group
    batch_heads = rows * pages.heads
    length = tail.keys.shape[2]

    # The splits fix the order of the sums. So their size never depends on another row, which would change this one's
    # bits. More tiles of queries need fewer splits to fill the device.
    attend_split = kernels.attend_few if count <= kernels.attend_few.constants["M"] else kernels.attend_many
    tiles = ceil(count / attend_split.constants["M"])
    split_size = _STEP_SPLIT * tiles
    rounded_splits = ceil(prepared.longest_rounded / split_size)
    splits = rounded_splits + ceil((prepared.longest_unrounded + length) / split_size)
    outputs = query.new_empty(batch_heads, splits, count, pages.value_width, dtype=torch.float32)
    log_masses = query.new_empty(batch_heads, splits, count, dtype=torch.float32)

    query = query if query.stride(3) == 1 else query.contiguous()
    padding = (0, _unread(device, torch.uint8), 0)
    if tail.mask is not None:
        mask = tail.mask.bool() if tail.mask.stride(1) == 1 else tail.mask.bool().contiguous()
        padding = (1, mask.view(torch.uint8), mask.stride(0))
    window = (0, _unread(device, torch.int32), _unread(device, torch.int32))
    if tail.visible is not None:
        window = (1, tail.visible.oldest_position.int().contiguous(), tail.visible.first_slot.int().contiguous())
    attend_split(
        (tiles, splits, batch_heads),
        *(query, *query.stride()[:3]),
        *prepared.for_attend,
        *(*_evenly_spaced(tail.keys, tail.values), length),
        *padding,
        *window,
        *(outputs, log_masses, pages.heads, group, tokens, rounded_splits, split_size),
        *(float(scaling), float(softmax.cap or 0)),
    )

    result = query.new_empty(rows, tokens, query_heads, pages.value_width)
    sinks = _unread(device, torch.float32) if softmax.sinks is None else softmax.sinks.float().contiguous()
    merge = kernels.merge_splits
    merge(
        (ceil(count / merge.constants["M"]), ceil(pages.value_width / merge.constants["CHANNELS"]), batch_heads),
        *(outputs, log_masses),
        *prepared.for_merge,
        *(int(softmax.sinks is not None), sinks),
        *(result, pages.heads, group, tokens, rounded_splits, splits),
    )
    return result


def write_token(layer: LayerStore, slot: int, keys: Tensor, values: Tensor) -> bool:
    """Copy `[B, H, 1, D]` into a slot of the tail's buffers. Anything that does not fit them exactly is left alone."""
    for new, buffer in (keys, layer.keys), (values, layer.values):
        rows, heads, capacity, width = buffer.shape
        fits = new.shape == (rows, heads, 1, width) and new.dtype == buffer.dtype and new.device == buffer.device
        if not (fits and slot < capacity and buffer.is_contiguous() and new.dtype == keys.dtype):
            return False
    keys = keys if keys.stride(3) == 1 else keys.contiguous()
    values = values if values.stride(3) == 1 else values.contiguous()
    kernels_for(keys.device, keys.dtype, keys.shape[3], values.shape[3]).append_token(
        (rows, heads, 1),
        *(keys, *keys.stride()[:2]),
        *(values, *values.stride()[:2]),
        *(layer.keys, layer.values, capacity, slot),
    )
    return True


def tally(
    queries: Tensor, pairs: Pairs, softmax: Softmax, rivals: Tensor, oldest: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    """The twin of `portable.tally`, for at least one pair and one query. No head's bits depend on another head."""
    heads, count, key_width = queries.shape
    value_width = pairs.values.shape[2]
    size = len(pairs)
    device = queries.device
    kernels = kernels_for(device, pairs.keys.dtype, key_width, value_width)
    queries = _aligned(queries.float())
    keys, values, stride = _evenly_spaced(pairs.keys[None], pairs.values[None].to(pairs.keys.dtype))
    log_weights = pairs.log_weights.float().contiguous()
    window = (0, _unread(device, torch.int64), _unread(device, torch.int64))
    if oldest is not None:
        window = (1, pairs.positions.long().contiguous(), oldest.to(device, torch.int64).contiguous())
    cap = float(softmax.cap or 0)

    outputs = queries.new_empty(heads, count, value_width)
    log_masses = queries.new_empty(heads, count)
    kernels.sum_by_query(
        (ceil(count / kernels.sum_by_query.constants["M"]), heads, 1),
        *(queries, keys, values, stride, log_weights, *window),
        *(outputs, log_masses, count, size, cap),
    )
    sums = queries.new_empty(heads, 4, size)
    kernels.sum_by_pair(
        (ceil(size / kernels.sum_by_pair.constants["N"]), heads, 1),
        *(queries, keys, stride, log_weights, *window),
        *(log_masses, rivals.float().contiguous(), sums, count, size, cap),
    )
    return outputs, log_masses, sums


def _basis(basis: Basis | None, width: int, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    if basis is None:
        return _unread(device, torch.float16), _unread(device, torch.float16), _unread(device, torch.float32)
    return basis.mean.half().contiguous(), basis.scale.half().contiguous(), rotation(width, device)


@cache
def _unread(device: torch.device, dtype: torch.dtype) -> Tensor:
    """Stands for an argument that a kernel is told to leave alone."""
    return torch.empty(1, dtype=dtype, device=device)


def _aligned(tensor: Tensor) -> Tensor:
    """Contiguous, at a multiple of 16 bytes."""
    if tensor.is_contiguous() and tensor.data_ptr() % 16 == 0:
        return tensor
    return tensor.clone(memory_format=torch.contiguous_format)


def _evenly_spaced(keys: Tensor, values: Tensor) -> tuple[Tensor, Tensor, int]:
    """`[B, H, n, D]` twice, and the slots from one head to the next. Slices of contiguous buffers need no copy."""
    stride = keys.stride(1) // keys.shape[3]
    for tensor in keys, values:
        _, heads, _, width = tensor.shape
        if tensor.stride() != (heads * stride * width, stride * width, width, 1) or tensor.data_ptr() % 16:
            return _aligned(keys), _aligned(values), keys.shape[2]
    return keys, values, stride
