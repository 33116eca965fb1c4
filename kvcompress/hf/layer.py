"""One full-attention layer: compressed pages, then a dense tail of the tokens that came after."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from kvcompress.hf.compat import Layer
from kvcompress.storage.pages import PAGE, Pages
from kvcompress.storage.pairs import Pairs


class CompressedLayer(Layer):
    """Until the first eviction there are no pages, the tail is a stock cache, and the model's own attention runs."""

    def __init__(self) -> None:
        super().__init__()
        self.reset()

    def reset(self) -> None:
        self.keys: Any = None  # [B, H, capacity, Dk]
        self.values: Any = None
        self.pages: Pages | None = None
        self.origins: list[int] = []  # after a reordering, the row that each row's pages are a copy of
        self.packed = 0  # tokens that the pages stand for
        self.tail = 0
        self.is_initialized = False

    def lazy_initialization(self, keys: Tensor, values: Tensor) -> None:
        self.keys, self.values = (x.new_empty(*x.shape[:2], 0, x.shape[3]) for x in (keys, values))
        self.is_initialized = True

    def get_seq_length(self) -> int:
        return self.packed + self.tail

    def first_masked(self) -> int:
        # One mask serves all layers, so it cannot describe ragged heads: let it cover the new tokens alone.
        return 0 if self.pages is None else self.get_seq_length()

    def update(self, keys: Tensor, values: Tensor, *args: Any, **kwargs: Any) -> tuple[Tensor, Tensor]:
        """Append to the tail, and return the tail."""
        if not self.is_initialized:
            self.lazy_initialization(keys, values)
        start, end = self.tail, self.tail + keys.shape[2]
        if end > self.keys.shape[2] or (self.keys.is_inference() and not torch.is_inference_mode_enabled()):
            capacity = end + (max(8, end // 64) if keys.shape[2] == 1 else 0)
            self.keys, self.values = (_grown(old, start, capacity) for old in (self.keys, self.values))
        gradients = keys.requires_grad or values.requires_grad
        self.keys[:, :, start:end] = keys.detach() if gradients else keys
        self.values[:, :, start:end] = values.detach() if gradients else values
        self.tail = end
        if gradients:  # they reach this pass's tokens, never cached ones
            return torch.cat([self.keys[:, :, :start], keys], 2), torch.cat([self.values[:, :, :start], values], 2)
        return self.keys[:, :, :end], self.values[:, :, :end]

    def head(self, row: int, head: int, real: Tensor | None) -> Pairs:
        """All that a head holds. `real` marks the row's tokens that are not padding."""
        keys, values = self.keys[row, head, : self.tail], self.values[row, head, : self.tail]
        if real is None:
            tail = Pairs.plain(keys, values, self.packed)
        else:
            in_tail = real[self.packed : self.packed + self.tail].to(keys.device)
            tail = Pairs.plain(keys[in_tail], values[in_tail], int(real[: self.packed].sum()))
        if self.pages is None:
            return tail
        packed = self.pages.head(row * self.keys.shape[1] + head)
        return Pairs.join([packed, tail]) if len(tail) else replace(packed, positions=packed.positions.long())

    def counts(self, real: Tensor | None) -> Tensor:
        """Pairs held, `[B, H]`, not counting masked ones. `real [B, seen]` marks the tokens that are not padding."""
        counts = torch.zeros(self.keys.shape[:2], dtype=torch.long)
        counts += self.tail if real is None else real[:, self.packed : self.get_seq_length()].sum(1)[:, None].cpu()
        if self.pages is not None:
            by_page = (self.pages.slots.log_weights > -torch.inf).view(-1, PAGE).sum(1)
            counts.view(-1).index_add_(0, self.pages.owners.cpu(), by_page.cpu())
        return counts

    def store(self, heads: Sequence[Pairs], seen: int) -> None:
        """Hold these heads, in row order, in place of everything."""
        self.pages, self.packed, self.tail = Pages.pack(heads, seen), seen, 0
        self.origins = []
        self.lazy_initialization(self.keys, self.values)

    def reorder_cache(self, rows: Tensor) -> None:
        if not self.is_initialized:
            return
        if self.pages is not None:
            count, order, before = self.keys.shape[1], rows.tolist(), self.origins or list(range(len(self.keys)))
            if (origins := [before[row] for row in order]) != before:  # beams soon all have the same pages
                heads = [self.pages.head(row * count + head) for row in order for head in range(count)]
                self.pages, self.origins = Pages.pack(heads, self.packed), origins
        self.keys, self.values = (x[rows.to(x.device)] for x in (self.keys, self.values))


def _grown(old: Tensor, used: int, capacity: int) -> Tensor:
    new = old.new_empty(*old.shape[:2], capacity, old.shape[3])
    new[:, :, :used] = old[:, :, :used]
    return new
