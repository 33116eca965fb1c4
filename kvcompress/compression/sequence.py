"""One sequence's KV cache, as compression sees it. Sequences are compressed apart, so that none depends on another."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from torch import Tensor

from kvcompress import tuning
from kvcompress.compression.config import CompressionConfig, method_of, profile_of
from kvcompress.compression.host.interface import Host
from kvcompress.compression.phase import Phase
from kvcompress.compression.queries import Queries, QueryLog
from kvcompress.storage.devices import WorkSizes
from kvcompress.storage.entries import MERGED, KVEntries
from kvcompress.storage.history import UNKNOWN, History
from kvcompress.storage.layer import LayerStore, Lengths, joint_entries, lengths_since
from kvcompress.storage.offload import OffloadedCopy
from kvcompress.storage.segment import BIT_WIDTHS, Segment
from kvcompress.storage.tensors import upload


@dataclass(eq=False)
class CachedSequence:
    host: Host
    config: CompressionConfig
    layers: Mapping[int, LayerStore]  # those to compress, by their index in the model
    history: History
    log: QueryLog
    index: int
    to_come: int = 0  # the prompt's tokens that are not yet prefilled
    chunk_tokens: int = tuning.CHUNK_TOKENS  # the length of the chunks in which the host will prefill them
    sizes: WorkSizes | None = None  # of its stacks, if the host wants smaller ones than the device's
    copy: OffloadedCopy | None = None  # of its compressed tokens, under offloading

    appends: ClassVar[bool] = False  # true of `NewEntries`, the view of a sequence that an append works on

    def __post_init__(self) -> None:
        mask = self.history.mask_of(self.index)
        self.mask = None if mask is None else mask.cpu()
        self.tokens = self.history.seen if self.mask is None else int(self.mask.sum())
        self.method = method_of(self.config)
        self.profile = profile_of(self.config)
        self.compressed_at = self.history.compressed_at[self.index]

        # Compression may replace these, and `queries`.
        self.carryover = None if self.history.carryover is None else self.history.carryover[self.index]
        self.predictor = self.history.predictors[self.index]
        self.softmax = dict(self.log.softmax)

        self.phase = Phase.of(self.history, self.index, self.to_come)
        if not self.phase.is_chunk:  # each chunk of a turn keeps to the budget by itself
            self.to_come = 0

    @cached_property
    def queries(self) -> Queries:
        return self.log.of_seq(self.index, self.mask)

    # Its entries.

    def oldest(self, layer: int) -> int:
        """Return the first position that a layer holds. A window reaches `recent` further, to allow a crop."""
        return self.layers[layer].oldest(max(0, self.tokens - self.config.recent))

    def entries(self, *layers: int) -> KVEntries:
        """Return the entries `[H, n]` of layers that are stored alike, with each head's before its empty slots."""
        return self._unpacked(layers, BIT_WIDTHS)[: max(max(self.counts[layer]) for layer in layers)]

    def _unpacked(self, layers: Sequence[int], bit_widths: Sequence[int]) -> KVEntries:
        """Return the buffers' entries, and the segments' at these bit widths. A masked entry leaves an empty slot."""
        stores = [self.layers[layer] for layer in layers]
        entries = joint_entries(stores, self.index, self.mask, self.oldest(layers[0]), bit_widths=bit_widths)
        has_masked = any(store.segment is not None and any(store.segment.masked) for store in stores)
        return entries.without(~entries.present) if has_masked else entries

    def segment_with(self, kept: KVEntries, *layers: int) -> Segment:
        """Return the segment that these layers hold together, if `kept` is what remains of their `entries`."""
        return Segment.pack([kept], self.layers[layers[0]].dtype, self.history.seen)

    def uncompressed(self, layer: int) -> int:
        """Count a layer's tokens that are outside its segment."""
        return self.layers[layer].in_buffer(self.mask)

    @cached_property
    def in_segments(self) -> dict[int, Lengths]:
        """By layer, the lengths of its segment's heads, without what has left a sliding window."""
        found = lengths_since(list(self.layers.values()), self.index, list(map(self.oldest, self.layers)))
        return dict(zip(self.layers, found, strict=True))

    @cached_property
    def counts(self) -> dict[int, list[int]]:
        """By layer, how many entries each head has."""
        return {
            index: layer.counts_with(self.in_segments[index], self.index, self.mask, self.oldest(index))
            for index, layer in self.layers.items()
        }

    @cached_property
    def chosen(self) -> dict[int, list[int]]:
        """By layer, which of this rank's heads are to be compressed."""
        wanted = None if self.config.heads is None else set(self.config.heads)
        chosen = {}
        for index, layer in self.layers.items():
            first = self.host.ranks.rank * layer.heads
            chosen[index] = [head for head in range(layer.heads) if wanted is None or (index, first + head) in wanted]
        return chosen

    def is_sink(self, entries: KVEntries) -> Tensor:
        return (entries.positions > MERGED) & (entries.positions < self.config.sinks)

    def is_recent(self, entries: KVEntries) -> Tensor:
        return entries.positions >= max(0, self.tokens - self.config.recent)

    def protected(self, entries: KVEntries) -> Tensor:
        """Mark the entries that are never evicted."""
        return self.is_sink(entries) | self.is_recent(entries)

    def rng(self, *head: int) -> np.random.Generator:
        """Return a generator for the sequence, or for one (layer, head) of it."""
        place: tuple[int, ...] = ()
        if head:
            place = (1 + head[0], self.host.ranks.rank * self.layers[head[0]].heads + head[1])
        return np.random.default_rng([self.config.seed, self.tokens, *place])

    # Its text.

    @cached_property
    def ids(self) -> Tensor:
        """The token ids by position, on the CPU. An image's tokens are UNKNOWN, because their ids say nothing of it."""
        ids = self.history.ids_in(self.index).cpu()
        for placeholder in self.host.placeholder_ids:
            ids = ids.masked_fill(ids == placeholder, UNKNOWN)
        return ids

    @cached_property
    def next_position(self) -> int:
        return self.history.next_position(self.index)

    @cached_property
    def image_positions(self) -> Tensor | None:
        """M-RoPE's position ids `[n, axes]` of the first n tokens, after which all is text. None if it has no image."""
        table = self.history.image_positions
        if table is None:
            return None
        own = table[self.index] if self.mask is None else table[self.index, self.mask[: table.shape[1]]]
        return own if (own != own[:, :1]).any() else None

    def position_ids(self, positions: Tensor) -> Tensor:
        """Return the position ids `[..., axes]` of the tokens at `positions [...]`, in a sequence with an image."""
        assert self.image_positions is not None
        table = upload(self.image_positions, positions.device)
        as_text = positions + (self.next_position - self.tokens)
        return table[positions.clamp(0, len(table) - 1)].where(positions[..., None] < len(table), as_text[..., None])

    @property
    def new_tokens(self) -> int:
        """How many tokens have come since the last compression."""
        return self.tokens - min(self.tokens, self.compressed_at)

    @cached_property
    def positions_left(self) -> int:
        """How many positions remain before the model's limit, or before its RoPE changes frequencies."""
        return self.host.positions_left(self.next_position)

    @property
    def max_replay_tokens(self) -> int:
        """The longest pass of a replay. Near the limit a pass starts early, and must still see most of the text."""
        return max(self.positions_left, self.tokens // tuning.REPLAY_MISSES_ONE_IN, 1)
