"""What one attention layer holds: compressed pages, then a dense tail of the tokens that came after."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from kvcompress.storage.entries import EMPTY, MERGED, Pairs
from kvcompress.storage.quantiser import UNROUNDED
from kvcompress.storage.segment import Pages
from kvcompress.storage.shapes import COMPILES_EACH_SHAPE, rounded_up
from kvcompress.storage.window import Window


class LayerStore:
    """Until the first compression there are no pages, and the tail holds what a stock cache would.

    A `mask` argument is the attention mask on the CPU, or None if there is no padding.
    """

    keys_are_values = False  # as under latent attention

    def __init__(self, window: Window | None = None) -> None:
        self.window = window  # None for full attention
        self.dtype: Any = None  # of the model's keys
        self.keys: Any = None  # the tail's buffer, [B, H, capacity, Dk]
        self.values: Any = None
        self.tail = 0  # tokens in that buffer
        self.pages: Pages | None = None
        self.packed = 0  # tokens that came before the tail
        self.backends: dict[torch.dtype, str] = {}  # by the queries' dtype: who attends to these pages

    @property
    def seen(self) -> int:
        return self.packed + self.tail

    @property
    def rows(self) -> int:
        return self.keys.shape[0]

    @property
    def heads(self) -> int:
        return self.keys.shape[1]

    @property
    def widths(self) -> tuple[int, int]:
        """Of a key and of a value."""
        return self.keys.shape[3], self.values.shape[3]

    @property
    def stored_widths(self) -> tuple[int, int]:
        """The numbers that a pair's key and its value take room for."""
        return self.widths[0], 0 if self.keys_are_values else self.widths[1]

    @property
    def stock_width(self) -> int:
        """Numbers that the stock cache holds for one token in one head."""
        return sum(self.stored_widths)

    @property
    def needs_positions(self) -> bool:
        """Whether attention asks where each pair stands, so that no pair can stand for several."""
        return False

    def indexer_bytes(self, tokens: int, narrowed: bool) -> int:
        """What sparse attention keeps for a row besides its pairs: as it is, or as a compression leaves it."""
        return 0

    def oldest(self, position: int) -> int:
        """The first token position that a query at `position` sees."""
        return 0 if self.window is None else max(0, self.window.oldest(position))

    # The tail.

    def in_tail(self, mask: Tensor | None) -> int:
        """A row's tokens in the tail, without its padding."""
        return self.tail if mask is None else int(mask[self.packed :].sum())

    def clear_tail(self, keys: Tensor, values: Tensor) -> None:
        """Start an empty tail for tensors like these."""
        self.dtype = self.dtype or keys.dtype
        self.keys = keys.new_empty(*keys.shape[:2], 0, keys.shape[3], dtype=self.dtype)
        self.values = values.new_empty(*values.shape[:2], 0, values.shape[3], dtype=self.dtype)
        self.tail = 0

    def append(self, keys: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        """Add tokens to the tail, and return the whole tail."""
        if self.keys is None:
            self.clear_tail(keys, values)
        start = self.tail
        end = start + keys.shape[2]
        read_only = self.keys.is_inference() and not torch.is_inference_mode_enabled()
        if end > self.keys.shape[2] or read_only or self.keys.dtype != self.dtype:
            spare = max(8, end // 64) if keys.shape[2] == 1 else 0  # more decode steps will follow
            self.keys = _grown(self.keys, start, end + spare, self.dtype)
            self.values = _grown(self.values, start, end + spare, self.dtype)
        gradients = keys.requires_grad or values.requires_grad
        new_keys, new_values = (keys.detach(), values.detach()) if gradients else (keys, values)
        if keys.is_cpu or not self.write_token(start, new_keys, new_values):
            self.keys.narrow(2, start, end - start).copy_(new_keys)  # quicker than indexing
            self.values.narrow(2, start, end - start).copy_(new_values)
        self.tail = end
        if gradients:  # they reach this pass's tokens, never cached ones
            return torch.cat([self.keys[:, :, :start], keys], 2), torch.cat([self.values[:, :, :start], values], 2)
        return self.keys.narrow(2, 0, end), self.values.narrow(2, 0, end)

    def write_token(self, slot: int, keys: Tensor, values: Tensor) -> bool:
        """A subclass may copy a decode step's pairs into the tail in some quicker way. It says whether it did."""
        return False

    def narrow_tail(self) -> None:
        """Hold a float32 tail in 16 bits, while it waits to be rounded to fewer."""
        if self.keys.dtype == torch.float32:
            self.keys = self.keys.bfloat16()
            self.values = self.values.bfloat16()

    def keep_last(self, count: int) -> None:
        """Forget all but the last `count` tokens of the tail, once the rest and the pages have expired."""
        self.keys = self.keys[:, :, self.tail - count : self.tail].clone()
        self.values = self.values[:, :, self.tail - count : self.tail].clone()
        self.packed += self.tail - count
        self.tail = count
        self.pages = None

    # Pages and tail together.

    def row(self, row: int, mask: Tensor | None, oldest: int = 0, dtype: torch.dtype | None = None) -> Pairs:
        """A row's pairs `[H, n]` from the position `oldest` on. With no pages, this is a view of the tail."""
        tail = self._tail_of(row, mask, oldest)
        if self.pages is None:
            return tail
        dtype = dtype or self.dtype
        tail = Pairs(tail.keys.to(dtype), tail.values.to(dtype), tail.log_weights, tail.positions)
        pairs = Pairs.join([*self.pages.unpack(row, dtype), tail])
        if oldest:
            pairs = pairs.without(pairs.positions < oldest)
        return _without_gaps(pairs, max(self.pages.lengths(row)) + len(tail))

    def unrounded(self, row: int, mask: Tensor | None, oldest: int) -> Pairs:
        """Those of a row's pairs that are neither rounded nor masked."""
        tail = self._tail_of(row, mask, oldest)
        in_pages = [] if self.pages is None else self.pages.unpack(row, self.dtype, widths=(UNROUNDED,))
        if not in_pages:
            return tail
        pairs = Pairs.join([*in_pages, tail])
        return _without_gaps(pairs.without(~pairs.present | (pairs.positions < (oldest or MERGED))), len(pairs))

    def _tail_of(self, row: int, mask: Tensor | None, oldest: int) -> Pairs:
        first = self.packed if mask is None else int(mask[: self.packed].sum())
        slots: slice | Tensor = slice(max(0, oldest - first), self.tail)
        if mask is not None:
            slots = mask[self.packed : self.seen].nonzero()[max(0, oldest - first) :, 0]
            if not len(slots) or slots[0] + len(slots) == self.tail:  # left padding needs no copy
                slots = slice(self.tail - len(slots), self.tail)
        return Pairs.plain(self.keys[row][:, slots], self.values[row][:, slots], max(first, oldest))

    def head(self, row: int, head: int, mask: Tensor | None) -> Pairs:
        """All that one head holds and the next token can see. Rounded pairs come in float32."""
        mask = None if mask is None else mask.cpu()
        tokens = self.seen if mask is None else int(mask[: self.seen].sum())
        rounded = self.pages is not None and self.pages.key_basis is not None
        return self.row(row, mask, self.oldest(tokens), torch.float32 if rounded else None).head(head)

    def counts(self, row: int, mask: Tensor | None, oldest: int = 0) -> list[int]:
        """Pairs in each head of a row from the position `oldest` on, not counting masked ones."""
        if self.pages is not None and oldest:
            return self.row(row, mask, oldest).present.sum(1).tolist()
        first = self.packed if mask is None else int(mask[: self.packed].sum())
        end = self.seen if mask is None else int(mask[: self.seen].sum())
        in_tail = max(0, end - max(first, oldest))
        if self.pages is None:
            return [in_tail] * self.heads
        in_pages = zip(self.pages.lengths(row), self.pages.masked_in(row), strict=True)
        return [length - masked + in_tail for length, masked in in_pages]

    def store(self, rows: Sequence[Pairs], seen: int) -> None:
        """Hold each row's pairs `[H, n]` in place of everything."""
        self.replace_all(Pages.pack(rows, self.dtype, seen), seen)

    def replace_all(self, pages: Pages, seen: int) -> None:
        self.pages = pages
        self.packed = seen
        self.backends = {}
        self.clear_tail(self.keys, self.values)

    def reorder(self, rows: Sequence[int], index: Tensor) -> None:
        """Let row i hold what row `rows[i]` held. `index` is `rows` as a tensor."""
        if self.keys is None:
            return
        if self.pages is not None:
            self.pages = self.pages.reordered(rows)
        index = index.to(self.keys.device)
        self.keys = self.keys[index]
        self.values = self.values[index]


def _without_gaps(pairs: Pairs, length: int) -> Pairs:
    """So that a pair's slot does not depend on the other heads. Masked pairs come after the rest."""
    order = ((~pairs.present).byte() + (pairs.positions == EMPTY)).argsort(dim=1, stable=True)
    return pairs.take(order[:, :length])


def _grown(old: Tensor, used: int, capacity: int, dtype: torch.dtype) -> Tensor:
    if old.device.type in COMPILES_EACH_SHAPE:  # attention reads the spare slots too there, with a weight of 0
        new = old.new_zeros(*old.shape[:2], rounded_up(capacity), old.shape[3], dtype=dtype)
    else:
        new = old.new_empty(*old.shape[:2], capacity, old.shape[3], dtype=dtype)
    if used:
        new[:, :, :used] = old[:, :, :used]
    return new
