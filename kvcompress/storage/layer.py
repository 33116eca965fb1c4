"""What one attention layer holds: compressed pages, then a dense tail of the tokens that came after."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from kvcompress.storage.entries import EMPTY, MERGED, KVEntries
from kvcompress.storage.quantiser import UNQUANTISED
from kvcompress.storage.segment import Segment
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
        self.num_buffered = 0  # tokens in that buffer
        self.segment: Segment | None = None
        self.num_compressed = 0  # tokens that came before the tail
        self.backends: dict[torch.dtype, str] = {}  # by the queries' dtype: who attends to these pages

    @property
    def seen(self) -> int:
        return self.num_compressed + self.num_buffered

    @property
    def batch_size(self) -> int:
        return self.keys.shape[0]

    @property
    def heads(self) -> int:
        return self.keys.shape[1]

    @property
    def head_dims(self) -> tuple[int, int]:
        """Of a key and of a value."""
        return self.keys.shape[3], self.values.shape[3]

    @property
    def stored_dims(self) -> tuple[int, int]:
        """The numbers that a pair's key and its value take room for."""
        return self.head_dims[0], 0 if self.keys_are_values else self.head_dims[1]

    @property
    def full_cache_dim(self) -> int:
        """Numbers that the stock cache holds for one token in one head."""
        return sum(self.stored_dims)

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

    def in_buffer(self, mask: Tensor | None) -> int:
        """A row's tokens in the tail, without its padding."""
        return self.num_buffered if mask is None else int(mask[self.num_compressed :].sum())

    def clear_buffer(self, keys: Tensor, values: Tensor) -> None:
        """Start an empty tail for tensors like these."""
        self.dtype = self.dtype or keys.dtype
        self.keys = keys.new_empty(*keys.shape[:2], 0, keys.shape[3], dtype=self.dtype)
        self.values = values.new_empty(*values.shape[:2], 0, values.shape[3], dtype=self.dtype)
        self.num_buffered = 0

    def append(self, keys: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        """Add tokens to the tail, and return the whole tail."""
        if self.keys is None:
            self.clear_buffer(keys, values)
        start = self.num_buffered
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
        self.num_buffered = end
        if gradients:  # they reach this pass's tokens, never cached ones
            return torch.cat([self.keys[:, :, :start], keys], 2), torch.cat([self.values[:, :, :start], values], 2)
        return self.keys.narrow(2, 0, end), self.values.narrow(2, 0, end)

    def write_token(self, slot: int, keys: Tensor, values: Tensor) -> bool:
        """A subclass may copy a decode step's pairs into the tail in some quicker way. It says whether it did."""
        return False

    def narrow_buffer(self) -> None:
        """Hold a float32 tail in 16 bits, while it waits to be rounded to fewer."""
        if self.keys.dtype == torch.float32:
            self.keys = self.keys.bfloat16()
            self.values = self.values.bfloat16()

    def keep_last(self, count: int) -> None:
        """Forget all but the last `count` tokens of the tail, once the rest and the pages have expired."""
        self.keys = self.keys[:, :, self.num_buffered - count : self.num_buffered].clone()
        self.values = self.values[:, :, self.num_buffered - count : self.num_buffered].clone()
        self.num_compressed += self.num_buffered - count
        self.num_buffered = count
        self.segment = None

    # Pages and tail together.

    def entries_of(self, seq: int, mask: Tensor | None, oldest: int = 0, dtype: torch.dtype | None = None) -> KVEntries:
        """A row's pairs `[H, n]` from the position `oldest` on. With no pages, this is a view of the tail."""
        buffer = self._buffer_of(seq, mask, oldest)
        if self.segment is None:
            return buffer
        dtype = dtype or self.dtype
        buffer = KVEntries(buffer.keys.to(dtype), buffer.values.to(dtype), buffer.log_weights, buffer.positions)
        entries = KVEntries.join([*self.segment.unpack(seq, dtype), buffer])
        if oldest:
            entries = entries.without(entries.positions < oldest)
        return _without_gaps(entries, max(self.segment.lengths(seq)) + len(buffer))

    def unquantised(self, seq: int, mask: Tensor | None, oldest: int) -> KVEntries:
        """Those of a row's pairs that are neither rounded nor masked."""
        buffer = self._buffer_of(seq, mask, oldest)
        in_segment = [] if self.segment is None else self.segment.unpack(seq, self.dtype, bit_widths=(UNQUANTISED,))
        if not in_segment:
            return buffer
        entries = KVEntries.join([*in_segment, buffer])
        return _without_gaps(entries.without(~entries.present | (entries.positions < (oldest or MERGED))), len(entries))

    def _buffer_of(self, seq: int, mask: Tensor | None, oldest: int) -> KVEntries:
        first = self.num_compressed if mask is None else int(mask[: self.num_compressed].sum())
        slots: slice | Tensor = slice(max(0, oldest - first), self.num_buffered)
        if mask is not None:
            slots = mask[self.num_compressed : self.seen].nonzero()[max(0, oldest - first) :, 0]
            if not len(slots) or slots[0] + len(slots) == self.num_buffered:  # left padding needs no copy
                slots = slice(self.num_buffered - len(slots), self.num_buffered)
        return KVEntries.plain(self.keys[seq][:, slots], self.values[seq][:, slots], max(first, oldest))

    def head(self, seq: int, head: int, mask: Tensor | None) -> KVEntries:
        """All that one head holds and the next token can see. Rounded pairs come in float32."""
        mask = None if mask is None else mask.cpu()
        tokens = self.seen if mask is None else int(mask[: self.seen].sum())
        quantised = self.segment is not None and self.segment.key_basis is not None
        return self.entries_of(seq, mask, self.oldest(tokens), torch.float32 if quantised else None).head(head)

    def counts(self, seq: int, mask: Tensor | None, oldest: int = 0) -> list[int]:
        """Pairs in each head of a row from the position `oldest` on, not counting masked ones."""
        if self.segment is not None and oldest:
            return self.entries_of(seq, mask, oldest).present.sum(1).tolist()
        first = self.num_compressed if mask is None else int(mask[: self.num_compressed].sum())
        end = self.seen if mask is None else int(mask[: self.seen].sum())
        in_buffer = max(0, end - max(first, oldest))
        if self.segment is None:
            return [in_buffer] * self.heads
        in_segment = zip(self.segment.lengths(seq), self.segment.masked_in(seq), strict=True)
        return [length - masked + in_buffer for length, masked in in_segment]

    def store(self, seqs: Sequence[KVEntries], seen: int) -> None:
        """Hold each row's pairs `[H, n]` in place of everything."""
        self.replace_all(Segment.pack(seqs, self.dtype, seen), seen)

    def replace_all(self, segment: Segment, seen: int) -> None:
        self.segment = segment
        self.num_compressed = seen
        self.backends = {}
        self.clear_buffer(self.keys, self.values)

    def reorder(self, seqs: Sequence[int], index: Tensor) -> None:
        """Let row i hold what row `rows[i]` held. `index` is `rows` as a tensor."""
        if self.keys is None:
            return
        if self.segment is not None:
            self.segment = self.segment.reordered(seqs)
        index = index.to(self.keys.device)
        self.keys = self.keys[index]
        self.values = self.values[index]


def _without_gaps(entries: KVEntries, length: int) -> KVEntries:
    """So that a pair's slot does not depend on the other heads. Masked pairs come after the rest."""
    order = ((~entries.present).byte() + (entries.positions == EMPTY)).argsort(dim=1, stable=True)
    return entries.take(order[:, :length])


def _grown(old: Tensor, used: int, capacity: int, dtype: torch.dtype) -> Tensor:
    if old.device.type in COMPILES_EACH_SHAPE:  # attention reads the spare slots too there, with a weight of 0
        new = old.new_zeros(*old.shape[:2], rounded_up(capacity), old.shape[3], dtype=dtype)
    else:
        new = old.new_empty(*old.shape[:2], capacity, old.shape[3], dtype=dtype)
    if used:
        new[:, :, :used] = old[:, :, :used]
    return new
