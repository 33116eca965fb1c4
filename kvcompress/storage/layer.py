"""One attention layer's KV cache: a compressed segment, and then an uncompressed buffer of the tokens since."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from kvcompress.storage.entries import EMPTY, KVEntries
from kvcompress.storage.quantiser import UNQUANTISED
from kvcompress.storage.segment import BIT_WIDTHS, Segment
from kvcompress.storage.shapes import COMPILES_EACH_SHAPE, rounded_up
from kvcompress.storage.tensors import join_heads, upload

Position = TypeVar("Position", int, Tensor)
Lengths = dict[int, np.ndarray]  # by bit width: how many entries each head has


@dataclass(frozen=True)
class Window:
    """A query sees its last `size` tokens, itself included; or if `chunked`, those in its own chunk of that size.

    Compressed entries expire `recent` tokens after they leave the window, so that a crop can follow.
    """

    size: int
    chunked: bool = False
    spans_any_text: bool = False  # whether it covers all of the model's positions, as Phi-3.5-mini's does

    def oldest(self, position: Position) -> Position:
        """Return the first token position that a query at `position` sees. It may be negative."""
        return position - position % self.size if self.chunked else position - (self.size - 1)


class LayerStore:
    """Until the first compression there is no segment, and the buffer holds what the full cache would.

    A `mask` argument is the sequence's attention mask on the CPU, or None if there is no padding.
    """

    keys_are_values = False  # true under MLA

    def __init__(self, window: Window | None = None) -> None:
        self.window = window  # None for full attention
        self.dtype: Any = None  # the dtype of the model's keys
        self.keys: Any = None  # the uncompressed buffer, [B, H, capacity, Dk]
        self.values: Any = None
        self.num_buffered = 0  # tokens in that buffer
        self.segment: Segment | None = None
        self.num_compressed = 0  # tokens that came before it
        self.backends: dict[torch.dtype, str] = {}  # by the queries' dtype: the back end for this segment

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
        """The dimensions of a key and of a value."""
        return self.keys.shape[3], self.values.shape[3]

    @property
    def stored_dims(self) -> tuple[int, int]:
        """The numbers that are stored for an entry's key and for its value. Under MLA the value takes none."""
        return self.head_dims[0], 0 if self.keys_are_values else self.head_dims[1]

    @property
    def full_cache_dim(self) -> int:
        """The numbers that the full cache holds for one token in one head."""
        return sum(self.stored_dims)

    @property
    def needs_positions(self) -> bool:
        """Whether attention depends on each entry's position, so that entries cannot be merged."""
        return False

    @property
    def is_offloaded(self) -> bool:
        """Whether the layer gets a copy under `offload`. No later turn can see what has left a sliding window."""
        return self.window is None or self.window.spans_any_text

    def indexer_bytes(self, tokens: int, narrowed: bool) -> int:
        """Return the bytes of a sequence's sparse-attention keys, as they are or as a compression leaves them."""
        return 0

    def oldest(self, position: int) -> int:
        """Return the first token position that a query at `position` sees."""
        return 0 if self.window is None else max(0, self.window.oldest(position))

    # The uncompressed buffer.

    def in_buffer(self, mask: Tensor | None) -> int:
        """Count a sequence's tokens in the buffer, without its padding."""
        return self.num_buffered if mask is None else int(mask[self.num_compressed :].sum())

    def clear_buffer(self, keys: Tensor, values: Tensor) -> None:
        """Start an empty buffer for tensors like these."""
        self.dtype = self.dtype or keys.dtype
        self.keys = keys.new_empty(*keys.shape[:2], 0, keys.shape[3], dtype=self.dtype)
        self.values = values.new_empty(*values.shape[:2], 0, values.shape[3], dtype=self.dtype)
        self.num_buffered = 0

    def append(self, keys: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        """Add tokens to the buffer, and return all of its keys and values."""
        if self.keys is None:
            self.clear_buffer(keys, values)
        start = self.num_buffered
        end = start + keys.shape[2]
        read_only = self.keys.is_inference() and not torch.is_inference_mode_enabled()
        if end > self.keys.shape[2] or read_only or self.keys.dtype != self.dtype:
            spare = spare_capacity(end) if keys.shape[2] == 1 else 0  # more decode steps will follow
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
        """Let a subclass copy a decode step's entries into the buffer in a quicker way. Return whether it did."""
        return False

    def narrow_buffer(self) -> None:
        """Hold a float32 buffer in bfloat16, while a prompt's chunk waits to be quantised to fewer bits."""
        if self.keys.dtype == torch.float32:
            self.keys = self.keys.bfloat16()
            self.values = self.values.bfloat16()

    def keep_last(self, count: int) -> None:
        """Forget all but the buffer's last `count` tokens, once the rest and the segment have left the window."""
        self.keys = self.keys[:, :, self.num_buffered - count : self.num_buffered].clone()
        self.values = self.values[:, :, self.num_buffered - count : self.num_buffered].clone()
        self.num_compressed += self.num_buffered - count
        self.num_buffered = count
        self.segment = None

    # The segment and the buffer together.

    def entries_of(self, seq: int, mask: Tensor | None, oldest: int = 0, dtype: torch.dtype | None = None) -> KVEntries:
        """Return a sequence's entries `[H, n]` from the position `oldest` on. With no segment, this is a view."""
        return joint_entries([self], seq, mask, oldest, dtype)

    def unquantised_lengths(self, seq: int) -> Sequence[int]:
        """Count each head's unquantised entries in the segment."""
        packed_tensors = [] if self.segment is None else self.segment.packed_tensors_of(seq)
        return next((packed.lengths for packed in packed_tensors if packed.bits == UNQUANTISED), [0] * self.heads)

    def head(self, seq: int, head: int, mask: Tensor | None) -> KVEntries:
        """Return all of one head's entries that the next token can see. Quantised ones come in float32."""
        mask = None if mask is None else mask.cpu()
        tokens = _unpadded(self.seen, mask)
        quantised = self.segment is not None and self.segment.key_basis is not None
        return self.entries_of(seq, mask, self.oldest(tokens), torch.float32 if quantised else None).head(head)

    def counts(self, seq: int, mask: Tensor | None, oldest: int = 0) -> list[int]:
        """Count each head's entries from the position `oldest` on, without the masked ones."""
        (in_segment,) = lengths_since([self], seq, [oldest])
        return self.counts_with(in_segment, seq, mask, oldest)

    def counts_with(self, in_segment: Lengths, seq: int, mask: Tensor | None, oldest: int) -> list[int]:
        """The same, from what `lengths_since` has found in the segment."""
        in_buffer = max(0, _unpadded(self.seen, mask) - max(_unpadded(self.num_compressed, mask), oldest))
        counts = sum(in_segment.values(), np.full(self.heads, in_buffer))
        return (counts if self.segment is None or oldest else counts - self.segment.masked_in(seq)).tolist()

    def store(self, seqs: Sequence[KVEntries], seen: int) -> None:
        """Replace all that the layer holds with each sequence's entries `[H, n]`."""
        self.replace_all(Segment.pack(seqs, self.dtype, seen), seen)

    def replace_all(self, segment: Segment, seen: int) -> None:
        self.segment = segment
        self.num_compressed = seen
        self.backends = {}
        self.clear_buffer(self.keys, self.values)

    def reorder(self, seqs: Sequence[int], index: Tensor) -> None:
        """Give sequence i what sequence `seqs[i]` held. `index` is `seqs` as a tensor."""
        if self.keys is None:
            return
        if self.segment is not None:
            self.segment = self.segment.reordered(seqs)
        index = index.to(self.keys.device)
        self.keys = self.keys[index]
        self.values = self.values[index]


def joint_entries(
    layers: Sequence[LayerStore],
    seq: int,
    mask: Tensor | None,
    oldest: int,
    dtype: torch.dtype | None = None,
    bit_widths: Sequence[int] = BIT_WIDTHS,
) -> KVEntries:
    """Return a sequence's entries `[H, n]` from the position `oldest` on, in layers that are stored alike.

    H counts the heads of all layers. Of the segments' entries, only those at these `bit_widths` are unpacked.
    """
    buffer = joint_buffer(layers, seq, mask, oldest)
    segment = joint_segment(layers, seq, bit_widths)
    if segment is None or not segment.packed_tensors:
        return buffer
    entries = segment.entries(0, dtype or layers[0].dtype, later=buffer)
    if oldest:
        entries = entries.without(entries.positions < oldest)
    return _without_gaps(entries) if oldest or any(segment.masked) else entries


def joint_segment(layers: Sequence[LayerStore], seq: int, bit_widths: Sequence[int]) -> Segment | None:
    """Return a sequence's entries at these bit widths as one segment, or None if the layers have no segments."""
    parts = [layer.segment.of_sequence(seq, bit_widths) for layer in layers if layer.segment is not None]
    return Segment.join_heads(parts) if parts else None


def joint_buffer(layers: Sequence[LayerStore], seq: int, mask: Tensor | None, oldest: int) -> KVEntries:
    """The same for the uncompressed buffers alone."""
    some = layers[0]
    first = _unpadded(some.num_compressed, mask)
    slots: slice | Tensor = slice(max(0, oldest - first), some.num_buffered)
    if mask is not None:
        slots = mask[some.num_compressed : some.seen].nonzero()[max(0, oldest - first) :, 0]
        if not len(slots) or slots[0] + len(slots) == some.num_buffered:  # left padding needs no copy
            slots = slice(some.num_buffered - len(slots), some.num_buffered)
        else:
            slots = upload(slots, some.keys.device)
    keys = join_heads([layer.keys[seq][:, slots] for layer in layers])
    values = join_heads([layer.values[seq][:, slots] for layer in layers])
    return KVEntries.plain(keys, values, max(first, oldest))


def lengths_since(layers: Sequence[LayerStore], seq: int, oldest: Sequence[int]) -> list[Lengths]:
    """Count a sequence's entries in each layer's segment, from its own position `oldest` on.

    If any of those is above 0, this waits for the device once. Masked entries are left out only in such a layer.
    """
    by_layer = [[] if layer.segment is None else layer.segment.packed_tensors_of(seq) for layer in layers]
    lengths = [{packed.bits: np.array(packed.lengths) for packed in each} for each in by_layer]
    expiring = [(index, packed) for index, each in enumerate(by_layer) if oldest[index] for packed in each]
    if expiring:
        device = expiring[0][1].keys.device
        positions = torch.cat([packed.positions.to(device) for _, packed in expiring])
        log_weights = torch.cat([packed.log_weights.to(device) for _, packed in expiring])
        positions = positions.masked_fill_(log_weights.isinf(), EMPTY).cpu().split([len(x.keys) for _, x in expiring])
        for (index, packed), own in zip(expiring, positions, strict=True):
            lengths[index][packed.bits] = packed.count_by_head(own.numpy() >= oldest[index])
    return lengths


def spare_capacity(tokens: int) -> int:
    """Return how many spare slots a growing buffer gets, so that a decode step seldom copies it."""
    return max(8, tokens // 64)


def _unpadded(count: int, mask: Tensor | None) -> int:
    """Count how many of a sequence's first `count` tokens are not padding."""
    return count if mask is None else int(mask[:count].sum())


def _without_gaps(entries: KVEntries) -> KVEntries:
    """Move empty slots to the end, after the masked entries, so that an entry's slot does not depend on other heads."""
    order = ((~entries.present).byte() + (entries.positions == EMPTY)).argsort(dim=1, stable=True)
    return entries.take(order)


def _grown(old: Tensor, used: int, capacity: int, dtype: torch.dtype) -> Tensor:
    if old.device.type in COMPILES_EACH_SHAPE:  # attention reads the spare slots too there, with a weight of 0
        new = old.new_zeros(*old.shape[:2], rounded_up(capacity), old.shape[3], dtype=dtype)
    else:
        new = old.new_empty(*old.shape[:2], capacity, old.shape[3], dtype=dtype)
    if used:
        new[:, :, :used] = old[:, :, :used]
    return new
