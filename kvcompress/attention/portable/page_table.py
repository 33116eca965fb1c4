"""Virtual pages: cutting heads of any lengths into pieces of one length, so that one batched product serves them all.

Banks hold no padding. A page is only a range of a bank's slots, and is gathered when attention needs it.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from kvcompress.storage.quantiser import UNROUNDED
from kvcompress.storage.segment import Bank, Pages

_PAGE_SIZES = (16, 32, 64, 128, 256, 512)
_tables = WeakIdKeyDictionary()  # by `Pages`: about 20 bytes a page, kept so that a decode step uploads nothing


class _Page(NamedTuple):
    head: int  # of the batch: row * H + head
    first: int  # slot of its bank
    last: int


@dataclass(frozen=True)
class PageTable:
    """The P pages of some banks, for every row of the batch. They are ordered by bank, and the last one is empty."""

    banks: tuple[Bank, ...]
    counts: tuple[int, ...]  # of pages, by bank
    within: Tensor  # [size]: 0, 1, 2 and so on
    heads: Tensor  # [P]: the head of the batch that reads each page
    first: Tensor  # [P, 1]
    last: Tensor  # [P, 1]
    by_head: Tensor  # [B H, k]: each head's pages, filled up with the empty one

    @classmethod
    def of(cls, banks: list[Bank], pages: Pages, group: int) -> Self:
        owners = [source * pages.heads + head for source in pages.sources for head in range(pages.heads)]
        lengths = np.array([bank.lengths for bank in banks])[:, owners]
        size = min(_PAGE_SIZES, key=lambda size: _vectors_gathered(lengths, size, group))
        by_bank = [_cut(bank, owners, size) for bank in banks]
        by_bank[-1].append(_Page(head=0, first=1, last=0))
        every = [page for bank_pages in by_bank for page in bank_pages]

        by_head: list[list[int]] = [[] for _ in owners]
        for index, page in enumerate(every[:-1]):
            by_head[page.head].append(index)
        most = max(map(len, by_head))
        filled = [indices + [len(every) - 1] * (most - len(indices)) for indices in by_head]

        device = banks[0].keys.device
        with torch.inference_mode(False):  # or a later pass with gradients could not use the table
            heads, first, last = torch.tensor(list(zip(*every, strict=True)), dtype=torch.int32, device=device)
            within = torch.arange(size, dtype=torch.int32, device=device)
            padded = torch.tensor(filled, dtype=torch.int32, device=device)
            return cls(tuple(banks), tuple(map(len, by_bank)), within, heads, first[:, None], last[:, None], padded)

    @property
    def rounded(self) -> bool:
        return self.banks[0].bits != UNROUNDED

    def slots(self) -> tuple[tuple[Tensor, ...], Tensor]:
        """For each bank, the slots of its pages, end to end; and `[P, size]`, True where a page has run out."""
        slots = self.first + self.within
        by_bank = slots.minimum(self.last).split(list(self.counts))
        return tuple(each.flatten() for each in by_bank), slots > self.last

    def collect(self, by_page: Tensor) -> Tensor:
        """`[P, ...]` to `[B H, k, ...]`."""
        return by_page.index_select(0, self.by_head.flatten()).unflatten(0, self.by_head.shape)


def page_tables(pages: Pages, group: int) -> list[PageTable]:
    """A table for the rounded banks and one for the unrounded bank, where there are any."""
    if pages not in _tables:
        rounded = [bank for bank in pages.banks if bank.bits != UNROUNDED]
        unrounded = [bank for bank in pages.banks if bank.bits == UNROUNDED]
        _tables[pages] = [PageTable.of(banks, pages, group) for banks in (rounded, unrounded) if banks]
    return _tables[pages]


def _vectors_gathered(lengths: np.ndarray, size: int, group: int) -> int:
    """What a step costs, for `lengths [banks, B H]`. Large pages need more padding, and small ones more merging."""
    pages = np.ceil(lengths / size).sum(0)
    return int((pages.sum() + 1) * (size + group) + 2 * pages.max() * len(pages) * group)


def _cut(bank: Bank, owners: list[int], size: int) -> list[_Page]:
    ends = np.cumsum(bank.lengths).tolist()
    pages = []
    for head, owner in enumerate(owners):
        end = ends[owner]
        for first in range(end - bank.lengths[owner], end, size):
            pages.append(_Page(head, first, min(first + size, end) - 1))
    return pages
