"""One head's weighted pairs, and the logits that queries give them."""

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


@dataclass(frozen=True)
class Softmax:
    """How a layer turns q.k into attention, where that is more than the plain softmax."""

    cap: float | None = None  # Gemma 2: logits pass through cap * tanh(logit / cap) before the log-weights
    sinks: Tensor | None = None  # gpt-oss: a logit for each query head, [H, G], in the denominator alone

    def of_head(self, head: int) -> Self:
        return self if self.sinks is None else type(self)(self.cap, self.sinks[head])

    def capped(self, logits: Tensor) -> Tensor:
        return logits if self.cap is None else (logits / self.cap).tanh() * self.cap

    def logits(self, queries: Tensor, pairs: Pairs) -> Tensor:
        """`[..., n]` in float32, for one head's scaled queries `[..., Dk]`."""
        if self.cap is None:
            return torch.nn.functional.linear(queries, pairs.keys.float(), pairs.log_weights)
        return self.capped(queries @ pairs.keys.float().T).add_(pairs.log_weights)

    def normalise(self, logits: Tensor) -> Tensor:
        """Attention from one head's logits `[G, m, n]`."""
        if self.sinks is None:
            return logits.softmax(-1)
        return (logits - torch.logaddexp(logits.logsumexp(-1), self.sinks[:, None])[..., None]).exp()
