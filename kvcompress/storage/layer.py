"""What one attention layer holds: compressed pages, then a dense tail of the tokens that came after."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from kvcompress.storage.pages import PAGE, Pages
from kvcompress.storage.pairs import Pairs


class LayerStore:
    """Until the first compression there are no pages, and the tail holds what a stock cache would."""

    def __init__(self) -> None:
        self.keys: Any = None  # the tail's buffer, [B, H, capacity, Dk]
        self.values: Any = None
        self.tail = 0  # tokens in that buffer
        self.pages: Pages | None = None
        self.packed = 0  # tokens that came before the tail
        self.origins: list[int] = []  # after a reordering, the row that each row's pages are a copy of

    @property
    def seen(self) -> int:
        return self.packed + self.tail

    @property
    def rows(self) -> int:
        return self.keys.shape[0]

    @property
    def heads(self) -> int:
        return self.keys.shape[1]

    def clear_tail(self, keys: Tensor, values: Tensor) -> None:
        """Start an empty tail for tensors like these."""
        self.keys = keys.new_empty(*keys.shape[:2], 0, keys.shape[3])
        self.values = values.new_empty(*values.shape[:2], 0, values.shape[3])
        self.tail = 0

    def append(self, keys: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        """Add tokens to the tail, and return the whole tail."""
        if self.keys is None:
            self.clear_tail(keys, values)
        start = self.tail
        end = start + keys.shape[2]
        read_only = self.keys.is_inference() and not torch.is_inference_mode_enabled()
        if end > self.keys.shape[2] or read_only:
            spare = max(8, end // 64) if keys.shape[2] == 1 else 0  # more decode steps will follow
            self.keys = _grown(self.keys, start, end + spare)
            self.values = _grown(self.values, start, end + spare)
        gradients = keys.requires_grad or values.requires_grad
        self.keys[:, :, start:end] = keys.detach() if gradients else keys
        self.values[:, :, start:end] = values.detach() if gradients else values
        self.tail = end
        if gradients:  # they reach this pass's tokens, never cached ones
            return torch.cat([self.keys[:, :, :start], keys], 2), torch.cat([self.values[:, :, :start], values], 2)
        return self.keys[:, :, :end], self.values[:, :, :end]

    def head(self, row: int, head: int, mask: Tensor | None) -> Pairs:
        """All that a head holds. `mask [seen]` is the row's attention mask."""
        keys = self.keys[row, head, : self.tail]
        values = self.values[row, head, : self.tail]
        if mask is None:
            tail = Pairs.plain(keys, values, self.packed)
        else:
            in_tail = mask[self.packed : self.seen].to(keys.device)
            tail = Pairs.plain(keys[in_tail], values[in_tail], int(mask[: self.packed].sum()))
        if self.pages is None:
            return tail
        packed = self.pages.head(row * self.heads + head)
        return Pairs.join([packed, tail]) if len(tail) else replace(packed, positions=packed.positions.long())

    def counts(self, mask: Tensor | None) -> Tensor:
        """Pairs held, `[B, H]`, not counting masked ones. `mask [B, seen]` is the attention mask."""
        counts = torch.zeros(self.keys.shape[:2], dtype=torch.long)
        counts += self.tail if mask is None else mask[:, self.packed : self.seen].sum(1)[:, None].cpu()
        if self.pages is not None:
            by_page = (self.pages.slots.log_weights > -torch.inf).view(-1, PAGE).sum(1)
            counts.view(-1).index_add_(0, self.pages.owners.cpu(), by_page.cpu())
        return counts

    def store(self, heads: Sequence[Pairs], seen: int) -> None:
        """Hold these heads, in row order, in place of everything."""
        self.pages = Pages.pack(heads, seen)
        self.packed = seen
        self.origins = []
        self.clear_tail(self.keys, self.values)

    def reorder(self, rows: Tensor) -> None:
        """Let row i hold what row `rows[i]` held."""
        if self.keys is None:
            return
        if self.pages is not None:
            order = rows.tolist()
            before = self.origins or list(range(self.rows))
            origins = [before[row] for row in order]
            if origins != before:  # beams soon all have the same pages
                heads = [self.pages.head(row * self.heads + head) for row in order for head in range(self.heads)]
                self.pages = Pages.pack(heads, self.packed)
                self.origins = origins
        rows = rows.to(self.keys.device)
        self.keys = self.keys[rows]
        self.values = self.values[rows]


def _grown(old: Tensor, used: int, capacity: int) -> Tensor:
    new = old.new_empty(*old.shape[:2], capacity, old.shape[3])
    new[:, :, :used] = old[:, :, :used]
    return new
