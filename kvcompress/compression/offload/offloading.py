"""A batch's offloaded copies, and what is taken back from them. A host calls it as its passes and compressions go."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Self

from torch import Tensor

from kvcompress.compression.config import CompressionConfig
from kvcompress.compression.offload.answer import Answer
from kvcompress.compression.offload.choosing import Chosen, choose_for_batch
from kvcompress.compression.offload.reading import Reader
from kvcompress.compression.queries import QueryLog
from kvcompress.storage.history import History
from kvcompress.storage.layer import LayerStore, joint_buffer
from kvcompress.storage.offload import OffloadedCopy, OffloadError
from kvcompress.storage.tensors import clone

logger = logging.getLogger(__name__)

Layers = Mapping[int, LayerStore]


@dataclass
class Offloading:
    copies: tuple[OffloadedCopy, ...] | None = None  # by sequence: its compressed tokens. None if there are no copies
    queries: QueryLog = field(default_factory=QueryLog)  # the latest, until entries are taken back for them
    answer: Answer | None = None

    def extended(self, layers: Layers, history: History, config: CompressionConfig) -> tuple[OffloadedCopy, ...] | None:
        """Return the copies with the uncompressed buffers' tokens added. Call it before a compression drops those."""
        layers = offloaded_layers(layers)
        if config.offload is None or (self.copies is None and any(x.num_compressed for x in layers.values())):
            return None
        copies = self.copies or [OffloadedCopy.empty(config.offload, config.offload_limit)] * history.batch_size
        masks = [None] * len(copies) if history.attention_mask is None else history.attention_mask.cpu()
        extended = []
        try:
            for seq, (own, mask) in enumerate(zip(copies, masks, strict=True)):
                new = {index: joint_buffer([layer], seq, mask, 0) for index, layer in layers.items()}
                extended.append(
                    own.extended({i: (x.keys, None if layers[i].keys_are_values else x.values) for i, x in new.items()})
                )
        except OffloadError as error:
            self.lose(error)
            return None
        return tuple(extended)

    def lose(self, error: OffloadError) -> None:
        logger.warning("%s This cache goes on without its offloaded copy, so its answers will be less exact.", error)
        self.copies = None
        self.answer = None

    def reader(self, layers: Layers, history: History) -> Reader:
        return Reader(offloaded_layers(layers), self._needed(history))

    def _needed(self, history: History) -> list[OffloadedCopy | None]:
        """Return each sequence's copy, or None if it has lost nothing yet."""
        assert self.copies is not None
        return [own if at else None for own, at in zip(self.copies, history.compressed_at, strict=True)]

    def take_back(self, layers: Layers, history: History, config: CompressionConfig, chosen: Chosen) -> None:
        """Take entries back for the recorded `queries`. A layer for which none are `chosen` yet is read now."""
        log, self.queries = self.queries, QueryLog()
        self.answer = None
        if self.copies is None:
            return
        layers = offloaded_layers(layers)
        unread = {index: layer for index, layer in layers.items() if index not in chosen}
        try:
            reader = self.reader(unread, history)
            for index, layer in unread.items():
                chosen[index] = choose_for_batch(reader.entries(index), layer, log, index, config.sinks)
        except OffloadError as error:
            return self.lose(error)
        self.answer = Answer.begin(layers, history, self._needed(history), chosen)

    def before_step(self, history: History, config: CompressionConfig) -> None:
        """Fetch what a quote will need. `history` has the step's tokens, which the next step looks at."""
        answer, self.answer = self.answer, None  # an interrupted fetch must not leave slots half written
        if answer is not None:
            try:
                answer.fetch_ahead(config.sinks)
            except OffloadError as error:
                return self.lose(error)
            answer.watch(history)
        self.answer = answer

    def crop(self, history: History) -> None:
        """Follow a crop that has left only compressed tokens."""
        try:
            self.copies = self.copies and cropped(self.copies, history)
        except OffloadError as error:
            self.lose(error)

    def on_the_device(self) -> list[object]:
        """Return what holds the device's memory, besides the layers."""
        stacks = () if self.answer is None else set(self.answer.stacks.values())
        return [self.queries.queries, *(stack.segments for stack in stacks)]

    def copy(self, layers: Layers) -> Self:
        """Return the same for these copies of the layers."""
        answer = self.answer and self.answer.following(layers, range(len(self.answer.sources)))
        return replace(self, queries=clone(self.queries), answer=answer)

    def reorder(self, layers: Layers, seqs: Tensor) -> None:
        """Follow the `layers`, in which sequence i now holds what `seqs[i]` held."""
        self.queries.reorder(seqs)
        if self.copies is not None:
            order = seqs.tolist()
            self.copies = tuple(self.copies[seq] for seq in order)
            self.answer = self.answer and self.answer.reordered(layers, order)


def cropped(copies: tuple[OffloadedCopy, ...], history: History) -> tuple[OffloadedCopy, ...]:
    return tuple(own.cropped(history.tokens_in(seq)) for seq, own in enumerate(copies))


def offloaded_layers(layers: Layers) -> Layers:
    return {index: layer for index, layer in layers.items() if layer.is_offloaded}
