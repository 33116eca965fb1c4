"""Attention straight from the codes: a softmax within each split, and then one over a KV head's splits.

KV heads of any lengths are cut into splits of one size, so that one batched product serves them all. With a size of 64,
a head of 150 entries has three splits, and the last is padded with 42 masked slots. Packed tensors hold no padding
themselves: a split is only a range of slots, and is gathered when attention needs it.

This serves decode steps, short inputs, and any model with a soft cap or sink logits. Products are in the model's
precision, and everything between them is in float32. In the shapes, Q is G t: the queries that read one KV head.

A decode step never waits for the device. It takes 36 to 117 operations per layer, by the bit widths in use. At Llama's
head shape, its temporaries stay within 1.25 times the size that the layer's kept entries would have in 16 bits. Padding
can take them further if the heads have under 128 entries on average, or if one head has most of them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from kvcompress.attention.buffer import UncompressedBuffer, hidden_in_buffer, in_blocks
from kvcompress.attention.softmax import HIDDEN, Softmax
from kvcompress.storage.layer import LayerStore
from kvcompress.storage.packing import unpack_codes
from kvcompress.storage.quantiser import UNQUANTISED, Basis, rotation
from kvcompress.storage.segment import PackedTensor, Segment
from kvcompress.storage.shapes import COMPILES_EACH_SHAPE

_SPLIT_SIZES = (16, 32, 64, 128, 256, 512)
# Each segment's tables, at about 20 bytes per split, which `cache.nbytes` does not count. They are kept so that only
# the first decode step after a compression uploads anything.
_tables = WeakIdKeyDictionary()
_BLOCK = 2**24  # logits and partial outputs to hold at once
_MOST_TEMPORARIES = 1.15  # times the entries in 16 bits. The rest of the 1.25 is for the buffer's logits
_HEADROOM = 64  # queries are divided by this power of two, so that only a logit of thousands overflows float16


class _Split(NamedTuple):
    head: int  # among the KV heads of the batch: seq * H + head
    first: int  # its first slot in the packed tensor
    last: int


@dataclass(frozen=True)
class SplitTable:
    """The P splits of some packed tensors, for the whole batch. They are ordered by tensor, and the last is empty."""

    packed_tensors: tuple[PackedTensor, ...]
    counts: tuple[int, ...]  # the number of splits in each packed tensor
    within: Tensor  # [size]: 0, 1, 2 and so on
    heads: Tensor  # [P]: the KV head of the batch that reads each split
    first: Tensor  # [P, 1]
    last: Tensor  # [P, 1]
    by_head: Tensor  # [B H, k]: each head's splits, padded with the empty one

    @classmethod
    def of(cls, packed_tensors: list[PackedTensor], segment: Segment, group: int) -> Self:
        stored_heads = [source * segment.heads + head for source in segment.sources for head in range(segment.heads)]
        lengths = np.array([packed.lengths for packed in packed_tensors])[:, stored_heads]
        size = min(_SPLIT_SIZES, key=lambda size: _cost(lengths, size, group))
        by_packed = [_cut(packed, stored_heads, size) for packed in packed_tensors]
        by_packed[-1].append(_Split(head=0, first=1, last=0))
        every = [split for splits in by_packed for split in splits]

        by_head: list[list[int]] = [[] for _ in stored_heads]
        for index, split in enumerate(every[:-1]):
            by_head[split.head].append(index)
        most = max(map(len, by_head))
        filled = [indices + [len(every) - 1] * (most - len(indices)) for indices in by_head]

        device = packed_tensors[0].keys.device
        with torch.inference_mode(False):  # or a later pass with gradients could not use the table
            heads, first, last = torch.tensor(list(zip(*every, strict=True)), dtype=torch.int32, device=device)
            within = torch.arange(size, dtype=torch.int32, device=device)
            padded = torch.tensor(filled, dtype=torch.int32, device=device)
            return cls(
                tuple(packed_tensors), tuple(map(len, by_packed)), within, heads, first[:, None], last[:, None], padded
            )

    @property
    def quantised(self) -> bool:
        return self.packed_tensors[0].bits != UNQUANTISED

    def slots(self) -> tuple[tuple[Tensor, ...], Tensor]:
        """For each packed tensor, the slots of its splits, end to end; and a mask `[P, size]`, True at padding."""
        slots = self.first + self.within
        by_packed = slots.minimum(self.last).split(list(self.counts))
        return tuple(each.flatten() for each in by_packed), slots > self.last

    def collect(self, by_split: Tensor) -> Tensor:
        """Group results `[P, ...]` by KV head, as `[B H, k, ...]`."""
        return by_split.index_select(0, self.by_head.flatten()).unflatten(0, self.by_head.shape)


def split_tables(segment: Segment, group: int) -> list[SplitTable]:
    """One table for the quantised packed tensors and one for the unquantised one, where there are any."""
    if segment not in _tables:
        kinds = groupby(segment.packed_tensors, key=lambda packed: packed.bits == UNQUANTISED)
        _tables[segment] = [SplitTable.of(list(packed_tensors), segment, group) for _, packed_tensors in kinds]
    return _tables[segment]


def _cost(lengths: np.ndarray, size: int, group: int) -> tuple[float, int]:
    """How far a step's temporaries exceed their bound, and then the vectors that it gathers.

    `lengths` is `[tensors, B H]`. Large splits need more padding, and small ones more merging.
    """
    by_head = np.ceil(lengths / size).sum(0)
    splits = by_head.sum() + 1
    merged = by_head.max() * len(by_head) * group  # outputs, since every head is padded to the most splits
    # In bytes for each channel. A code takes 1 and its float 2, and each merged output 2 and then 4 more.
    peak = max(splits * (3.25 * size + 2 * group), 6 * merged + 2 * splits * group)
    return max(0, peak - _MOST_TEMPORARIES * 4 * lengths.sum()), int(splits * (size + group) + 2 * merged)


def _cut(packed: PackedTensor, stored_heads: list[int], size: int) -> list[_Split]:
    ends = np.cumsum(packed.lengths).tolist()
    splits = []
    for head, stored_head in enumerate(stored_heads):
        end = ends[stored_head]
        for first in range(end - packed.lengths[stored_head], end, size):
            splits.append(_Split(head, first, min(first + size, end) - 1))
    return splits


def attend(query: Tensor, layer: LayerStore, buffer: UncompressedBuffer, scaling: float, softmax: Softmax) -> Tensor:
    """The float32 attention output `[B, H G, t, Dv]` for `query [B, H G, t, Dk]`."""
    segment = layer.segment
    assert segment is not None
    padded_buffer = _with_spare_slots(layer, buffer)
    group = query.shape[1] // segment.heads
    tables = split_tables(segment, group)
    per_query = buffer.keys.shape[:3].numel()
    for table in tables:
        per_query += len(table.heads) * len(table.within) + table.by_head.numel() * segment.value_dim
    outputs = []
    for block, seen in in_blocks(query, buffer, max(1, _BLOCK // (per_query * group))):
        read = seen if padded_buffer is None else UncompressedBuffer(*padded_buffer, visible=seen.visible)
        hidden = hidden_in_buffer(seen, block.shape[2], spare=read.keys.shape[2] - seen.keys.shape[2])
        outputs.append(_attend_block(block, segment, tables, read, hidden, scaling, softmax))
    return _joined(outputs, 2)


def _with_spare_slots(layer: LayerStore, buffer: UncompressedBuffer) -> tuple[Tensor, Tensor] | None:
    """The buffer's keys and values with their spare slots, for a device that compiles a graph for each shape.

    On a Mac, a buffer whose length grew with each decode step would cost a compilation in each step.
    """
    if buffer.keys.device.type not in COMPILES_EACH_SHAPE or not buffer.stored or layer.keys is None:
        return None
    if buffer.keys.requires_grad or buffer.values.requires_grad:  # the layer's tensors are cut off from gradients
        return None
    return layer.keys.to(buffer.keys.dtype), layer.values.to(buffer.values.dtype)


def _attend_block(
    query: Tensor,
    segment: Segment,
    tables: list[SplitTable],
    buffer: UncompressedBuffer,
    hidden: Tensor | None,
    scaling: float,
    softmax: Softmax,
) -> Tensor:
    batch_size, _, count, dim = query.shape
    queries = (query / _HEADROOM).reshape(batch_size * segment.heads, -1, dim)  # [B H, Q, Dk]
    scaling *= _HEADROOM

    # In a head's softmax, each split stands as one key, whose logit is the log of the split's mass.
    logits = [_buffer_logits(queries, buffer, hidden, count, scaling, softmax)]
    split_outputs = []
    for table in tables:
        outputs, log_mass = _attend_splits(queries, segment, table, buffer, scaling, softmax)
        split_outputs.append(outputs)
        logits.append(table.collect(log_mass).mT)
    if softmax.sinks is not None:
        sinks = softmax.sinks.float()[None, :, :, None].expand(batch_size, -1, -1, count)
        logits.append(sinks.reshape(len(queries), -1, 1))
    buffer_weights, *split_weights = torch.cat(logits, 2).softmax(2).split([each.shape[2] for each in logits], 2)

    output = (buffer_weights.to(query.dtype) @ buffer.values.flatten(0, 1)).float()
    for table, outputs, weights in zip(tables, split_outputs, split_weights, strict=False):  # sinks have no values
        merged = (table.collect(outputs) * weights.mT[..., None]).sum(1)
        if table.quantised:
            basis = _by_head(segment.value_basis, segment)
            output = output.addcmul(merged @ rotation(segment.value_dim, query.device), basis.scale)
            output = output.addcmul(weights.sum(2, keepdim=True), basis.mean)
        else:
            output = output + merged
    return output.view(batch_size, -1, count, segment.value_dim)


def _buffer_logits(
    queries: Tensor, buffer: UncompressedBuffer, hidden: Tensor | None, count: int, scaling: float, softmax: Softmax
) -> Tensor:
    """The logits `[B H, Q, T]` of the uncompressed buffer."""
    logits = softmax.capped(_products(queries, buffer.keys.flatten(0, 1)) * scaling)
    if hidden is None:
        return logits
    by_token = logits.view(len(buffer.keys), -1, count, logits.shape[2])
    return by_token.masked_fill(hidden[:, None], HIDDEN).view_as(logits)


def _attend_splits(
    queries: Tensor, segment: Segment, table: SplitTable, buffer: UncompressedBuffer, scaling: float, softmax: Softmax
) -> tuple[Tensor, Tensor]:
    """Each split's output `[P, Q, Dv]`, in the basis of its codes, and the log of its mass `[P, Q]`."""
    slots, absent = table.slots()

    def gather(columns: Sequence[Tensor]) -> Tensor:
        parts = [column.index_select(0, index) for column, index in zip(columns, slots, strict=True)]
        return _joined(parts, 0).unflatten(0, absent.shape)

    def gather_codes(columns: Sequence[Tensor], dim: int) -> Tensor:
        codes = _centred_codes(columns, [packed.bits for packed in table.packed_tensors], slots, dim, queries.dtype)
        return codes.unflatten(0, absent.shape)

    keys = [packed.keys for packed in table.packed_tensors]
    if table.quantised:
        key_steps, value_steps = gather([packed.steps for packed in table.packed_tensors])[:, None].unbind(3)
        basis = _by_head(segment.key_basis, segment)
        exact = queries.float()
        rotated = ((exact * basis.scale) @ rotation(segment.key_dim, queries.device)).to(queries.dtype)
        at_mean = (exact * basis.mean).sum(2, keepdim=True)
        products = _products(rotated.index_select(0, table.heads), gather_codes(keys, segment.key_dim))
        products = at_mean.index_select(0, table.heads).addcmul(products, key_steps)
    else:
        products = _products(queries.index_select(0, table.heads), gather(keys).to(queries.dtype))

    log_weights = gather([packed.log_weights for packed in table.packed_tensors]).masked_fill(absent, -torch.inf)
    logits = softmax.capped(products * scaling) + log_weights[:, None]  # [P, Q, size]
    if buffer.visible is not None:
        oldest = buffer.visible.oldest_position.repeat_interleave(segment.heads, 0).index_select(0, table.heads)
        expired = gather([packed.positions for packed in table.packed_tensors])[:, None] < oldest[:, :, None]
        logits = logits.unflatten(1, (-1, oldest.shape[1])).masked_fill(expired[:, None], HIDDEN).flatten(1, 2)
    logits = logits.clamp(min=HIDDEN)
    log_mass = logits.logsumexp(2)
    weights = logits.softmax(2)
    del products, logits

    values = [packed.values for packed in table.packed_tensors]
    if table.quantised:
        weights = (weights * value_steps).to(queries.dtype)
        return weights @ gather_codes(values, segment.value_dim), log_mass
    weights = weights.to(queries.dtype)
    return weights @ gather(values).to(queries.dtype), log_mass


def _products(queries: Tensor, keys: Tensor) -> Tensor:
    """`queries @ keys.mT` in float32, from factors in any precision."""
    rough = queries @ keys.mT
    if rough.dtype == torch.float32:
        return rough
    # In bfloat16 a logit of 40 is off by up to 1/8. Devices sum in float32, so a second product recovers what was lost.
    if rough.dtype == torch.float16:  # a product beyond its range stops at the largest number, with the right sign
        lost = torch.baddbmm(rough.nan_to_num_(), queries, keys.mT, beta=-1).nan_to_num_()
    else:
        lost = torch.baddbmm(rough, queries, keys.mT, beta=-1)
    return rough.float().add_(lost)


def _centred_codes(
    columns: Sequence[Tensor], bit_widths: Sequence[int], slots: Sequence[Tensor], dim: int, dtype: torch.dtype
) -> Tensor:
    """Gather each packed tensor's codes as `[slots, dim]`, centred on zero. Both 16-bit dtypes hold them exactly."""
    by_tensor = zip(columns, bit_widths, slots, strict=True)
    parts = [unpack_codes(codes.index_select(0, index), bits, dim) for codes, bits, index in by_tensor]
    codes = _joined(parts, 0)
    del parts
    centred = codes.to(dtype)
    for part, bits in zip(centred.split([len(index) for index in slots]), bit_widths, strict=True):
        part.sub_((2**bits - 1) / 2)
    return centred


def _by_head(basis: Basis | None, segment: Segment) -> Basis:
    """The basis of each KV head of the batch, `[B H, 1, D]`."""
    assert basis is not None
    if segment.sources != tuple(range(len(basis.mean))):
        basis = Basis(
            basis.mean.index_select(0, segment.source_index), basis.scale.index_select(0, segment.source_index)
        )
    return Basis(basis.mean.flatten(0, 1)[:, None], basis.scale.flatten(0, 1)[:, None])


def _joined(parts: list[Tensor], dim: int) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts, dim)
