"""Virtual pages: cutting heads of any lengths into pieces of one length, so that one batched product serves them all.

Banks hold no padding. A page is only a range of a bank's slots, and is gathered when attention needs it.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from kvcompress.storage.quantiser import UNQUANTISED
from kvcompress.storage.segment import PackedTensor, Segment

_PAGE_SIZES = (16, 32, 64, 128, 256, 512)
_tables = WeakIdKeyDictionary()  # by `Pages`: about 20 bytes a page, kept so that a decode step uploads nothing


class _Page(NamedTuple):
    head: int  # of the batch: row * H + head
    first: int  # slot of its bank
    last: int


@dataclass(frozen=True)
class PageTable:
    """The P pages of some banks, for every row of the batch. They are ordered by bank, and the last one is empty."""

    packed_tensors: tuple[PackedTensor, ...]
    counts: tuple[int, ...]  # of pages, by bank
    within: Tensor  # [size]: 0, 1, 2 and so on
    heads: Tensor  # [P]: the head of the batch that reads each page
    first: Tensor  # [P, 1]
    last: Tensor  # [P, 1]
    by_head: Tensor  # [B H, k]: each head's pages, filled up with the empty one

    @classmethod
    def of(cls, packed_tensors: list[PackedTensor], segment: Segment, group: int) -> Self:
        owners = [source * segment.heads + head for source in segment.sources for head in range(segment.heads)]
        lengths = np.array([packed.lengths for packed in packed_tensors])[:, owners]
        size = min(_PAGE_SIZES, key=lambda size: _vectors_gathered(lengths, size, group))
        by_packed = [_cut(packed, owners, size) for packed in packed_tensors]
        by_packed[-1].append(_Page(head=0, first=1, last=0))
        every = [page for packed_segment in by_packed for page in packed_segment]

        by_head: list[list[int]] = [[] for _ in owners]
        for index, page in enumerate(every[:-1]):
            by_head[page.head].append(index)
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
        """For each bank, the slots of its pages, end to end; and `[P, size]`, True where a page has run out."""
        slots = self.first + self.within
        by_packed = slots.minimum(self.last).split(list(self.counts))
        return tuple(each.flatten() for each in by_packed), slots > self.last

    def collect(self, by_page: Tensor) -> Tensor:
        """`[P, ...]` to `[B H, k, ...]`."""
        return by_page.index_select(0, self.by_head.flatten()).unflatten(0, self.by_head.shape)


def page_tables(segment: Segment, group: int) -> list[PageTable]:
    """A table for the rounded banks and one for the unrounded bank, where there are any."""
    if segment not in _tables:
        quantised = [packed for packed in segment.packed_tensors if packed.bits != UNQUANTISED]
        unquantised = [packed for packed in segment.packed_tensors if packed.bits == UNQUANTISED]
        _tables[segment] = [
            PageTable.of(packed_tensors, segment, group)
            for packed_tensors in (quantised, unquantised)
            if packed_tensors
        ]
    return _tables[segment]


def _vectors_gathered(lengths: np.ndarray, size: int, group: int) -> int:
    """What a step costs, for `lengths [banks, B H]`. Large pages need more padding, and small ones more merging."""
    segment = np.ceil(lengths / size).sum(0)
    return int((segment.sum() + 1) * (size + group) + 2 * segment.max() * len(segment) * group)


def _cut(packed: PackedTensor, owners: list[int], size: int) -> list[_Page]:
    ends = np.cumsum(packed.lengths).tolist()
    segment = []
    for head, owner in enumerate(owners):
        end = ends[owner]
        for first in range(end - packed.lengths[owner], end, size):
            segment.append(_Page(head, first, min(first + size, end) - 1))
    return segment
