"""One head's weighted pairs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

MERGED = -1
BLOCK = 4096  # pairs to work on at once: temporaries of this size stay in the cache, and are reused by the allocator


@dataclass(frozen=True)
class Pairs:
    keys: Tensor  # [n, Dk]
    values: Tensor  # [n, Dv]
    log_weights: Tensor  # [n] float32, added to the logits
    positions: Tensor  # [n] token positions, or MERGED

    def __len__(self) -> int:
        return self.keys.shape[0]

    def __getitem__(self, index: Tensor | slice) -> Self:
        if isinstance(index, Tensor):  # index_select is several times faster than indexing
            rows = (index.nonzero()[:, 0] if index.dtype == torch.bool else index).to(self.keys.device)
            return type(self)(*(column.index_select(0, rows) for column in vars(self).values()))
        return type(self)(self.keys[index], self.values[index], self.log_weights[index], self.positions[index])

    def blocks(self) -> list[Self]:
        return [self[first : first + BLOCK] for first in range(0, len(self), BLOCK)]

    @classmethod
    def plain(cls, keys: Tensor, values: Tensor, first_position: int = 0) -> Self:
        positions = torch.arange(first_position, first_position + len(keys), device=keys.device)
        return cls(keys, values, torch.zeros_like(positions, dtype=torch.float32), positions)

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        return cls(*(torch.cat(column) for column in zip(*(vars(part).values() for part in parts), strict=True)))
