"""Cutting KV heads of any lengths into splits of one size, so that one batched product serves them all.

With a size of 64, a head of 150 entries has three splits, and the last is padded with 42 masked slots. Packed tensors
hold no padding themselves: a split is only a range of slots, and is gathered when attention needs it.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from kvcompress.storage.quantiser import UNQUANTISED
from kvcompress.storage.segment import PackedTensor, Segment

_SPLIT_SIZES = (16, 32, 64, 128, 256, 512)
# Each segment's tables, at about 20 bytes per split, which `cache.nbytes` does not count. They are kept so that only
# the first decode step after a compression uploads anything.
_tables = WeakIdKeyDictionary()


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
        size = min(_SPLIT_SIZES, key=lambda size: _vectors_gathered(lengths, size, group))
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
        quantised = [packed for packed in segment.packed_tensors if packed.bits != UNQUANTISED]
        unquantised = [packed for packed in segment.packed_tensors if packed.bits == UNQUANTISED]
        _tables[segment] = [
            SplitTable.of(packed_tensors, segment, group)
            for packed_tensors in (quantised, unquantised)
            if packed_tensors
        ]
    return _tables[segment]


def _vectors_gathered(lengths: np.ndarray, size: int, group: int) -> int:
    """The cost of a step, for `lengths [tensors, B H]`. Large splits need more padding, small ones more merging."""
    splits = np.ceil(lengths / size).sum(0)
    return int((splits.sum() + 1) * (size + group) + 2 * splits.max() * len(splits) * group)


def _cut(packed: PackedTensor, stored_heads: list[int], size: int) -> list[_Split]:
    ends = np.cumsum(packed.lengths).tolist()
    splits = []
    for head, stored_head in enumerate(stored_heads):
        end = ends[stored_head]
        for first in range(end - packed.lengths[stored_head], end, size):
            splits.append(_Split(head, first, min(first + size, end) - 1))
    return splits
