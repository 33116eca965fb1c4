"""One layer's compressed heads, each at its own length."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Self

import torch
from torch import Tensor

from kvcompress.storage.pairs import Pairs
from kvcompress.storage.tensors import narrowest

PAGE = 8  # pairs; a head wastes half a page on average


@dataclass(frozen=True)
class Pages:
    """The heads of all rows, end to end, each padded to whole pages with the log-weight -inf. Never altered."""

    slots: Pairs  # [pages * PAGE]
    owners: Tensor  # [pages]: row * heads + head
    starts: tuple[int, ...]  # each owner's first slot
    lengths: tuple[int, ...]

    @classmethod
    def pack(cls, heads: Sequence[Pairs], seen: int) -> Self:
        lengths = tuple(map(len, heads))
        pages = [-(-length // PAGE) for length in lengths]
        *starts, total = accumulate((PAGE * count for count in pages), initial=0)
        keys, values = heads[0].keys, heads[0].values
        slots = Pairs(
            keys.new_zeros(total, keys.shape[1]),
            values.new_zeros(total, values.shape[1]),
            keys.new_full((total,), -torch.inf, dtype=torch.float32),
            keys.new_zeros(total, dtype=narrowest(seen)),
        )
        for start, head in zip(starts, heads, strict=True):
            for column, part in zip(vars(slots).values(), vars(head).values(), strict=True):
                column[start : start + len(head)] = part
        owners = torch.repeat_interleave(torch.tensor(pages)).to(keys.device, torch.int32)
        return cls(slots, owners, tuple(starts), lengths)

    def head(self, owner: int) -> Pairs:
        return self.slots[self.starts[owner] : self.starts[owner] + self.lengths[owner]]
