"""One row of a cache, as compression sees it. Rows are compressed apart, so none depends on the others."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from torch import Tensor

from kvcompress.compression.config import CompressionConfig, method_of, profile_of
from kvcompress.compression.host.interface import Host
from kvcompress.compression.queries import Queries, QueryLog
from kvcompress.storage.entries import MERGED, KVEntries
from kvcompress.storage.history import UNKNOWN, History
from kvcompress.storage.layer import LayerStore


@dataclass(eq=False)
class CachedSequence:
    host: Host
    config: CompressionConfig
    layers: Mapping[int, LayerStore]  # those to compress, by their index in the model
    history: History
    log: QueryLog
    index: int
    to_come: int = 0  # tokens of the prompt that are still unread
    answering: bool = False  # whether the newest tokens were generated

    appends: ClassVar[bool] = False  # see `appending.py`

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

    @cached_property
    def queries(self) -> Queries:
        return self.log.of_seq(self.index, self.mask)

    # Its pairs.

    def oldest(self, layer: int) -> int:
        """The first position that a layer should hold. A window reaches `recent` further, so that a crop can follow."""
        return self.layers[layer].oldest(max(0, self.tokens - self.config.recent))

    def entries(self, layer: int) -> KVEntries:
        """`[H, n]`, with each head's pairs before its empty slots."""
        store = self.layers[layer]
        entries = store.entries_of(self.index, self.mask, self.oldest(layer))
        if store.segment is None:
            return entries
        if any(store.segment.masked):
            entries = entries.without(~entries.present)
        return entries[: max(self.counts[layer])]

    @cached_property
    def counts(self) -> dict[int, list[int]]:
        """By layer: the pairs in each head."""
        return {index: layer.counts(self.index, self.mask, self.oldest(index)) for index, layer in self.layers.items()}

    @cached_property
    def chosen(self) -> dict[int, list[int]]:
        """By layer: the heads to compress."""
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
        """The pairs that are never evicted."""
        return self.is_sink(entries) | self.is_recent(entries)

    def rng(self, *head: int) -> np.random.Generator:
        """A generator for the row, or for one (layer, head) of it."""
        place: tuple[int, ...] = ()
        if head:
            place = (1 + head[0], self.host.ranks.rank * self.layers[head[0]].heads + head[1])
        return np.random.default_rng([self.config.seed, self.tokens, *place])

    # Its text.

    @cached_property
    def ids(self) -> Tensor:
        """By token position, on the CPU. An image's tokens are UNKNOWN, since their ids say nothing of it."""
        ids = self.history.ids_in(self.index).cpu()
        for placeholder in self.host.placeholder_ids:
            ids = ids.masked_fill(ids == placeholder, UNKNOWN)
        return ids

    @cached_property
    def next_position(self) -> int:
        return self.history.next_position(self.index)

    @property
    def new_tokens(self) -> int:
        """Since the last compression."""
        return self.tokens - min(self.tokens, self.compressed_at)

    @property
    def follows_chunks(self) -> bool:
        """Whether earlier chunks of the same prompt were compressed."""
        return self.history.carryover is not None and self.history.carryover[self.index] is not None

    @property
    def expects_more(self) -> bool:
        """Whether another compression is sure to follow."""
        return self.to_come > 0 or self.config.when == "always"

    @cached_property
    def room(self) -> int:
        """Positions left before the model's limit, or before its rotary embedding changes frequencies."""
        return self.host.room(self.next_position)

    @property
    def longest_replay(self) -> int:
        return max(self.room, self.tokens // 4, 1)
