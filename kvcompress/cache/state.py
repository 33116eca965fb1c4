"""All that a compressed KV cache holds, and the changes that keep its parts in step."""

import copy
import logging
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import Any, Protocol, Self, TypeVar

import torch
from torch import Tensor
from transformers import PreTrainedModel

from kvcompress import tuning
from kvcompress.cache.hf import compat
from kvcompress.cache.hf.attention.hook import running_eagerly
from kvcompress.cache.hf.host.transformers_host import TransformersHost
from kvcompress.cache.hf.indexer import IndexerKeys
from kvcompress.cache.hf.layer import CompressedLayer, SlidingLayer, compressed_layers, forget_expired
from kvcompress.cache.hf.models import (
    check_supported,
    has_compiled_parts,
    make_layers,
    refusal,
    shared_sources,
    take_over_sliding_layers,
    text_config,
)
from kvcompress.cache.hf.positions import mrope_module, reason_not_to_crop
from kvcompress.cache.hf.ranks import least_of_ranks, process_rank
from kvcompress.compression.compress import compress_sequences
from kvcompress.compression.config import CompressionConfig
from kvcompress.compression.offload.choosing import Chosen
from kvcompress.compression.offload.offloading import Offloading, offloaded_layers
from kvcompress.compression.queries import QueryLog
from kvcompress.compression.schedule import Schedule
from kvcompress.compression.sequence import CachedSequence
from kvcompress.storage.devices import is_gpu, work_sizes
from kvcompress.storage.entries import KVEntries
from kvcompress.storage.history import History
from kvcompress.storage.offload import HOST_MEMORY, OffloadedCopy, OffloadError
from kvcompress.storage.segment import Segment
from kvcompress.storage.shapes import free_graphs
from kvcompress.storage.tensors import clone, storage_bytes, without_autocast

logger = logging.getLogger(__name__)


class Listener(Protocol):
    """Follows a cache during one `generate()`, as the prefix cache does."""

    def after_pass(self) -> None: ...

    def before_compression(self) -> None: ...

    def after_compression(self) -> None: ...


class CacheState:
    """What a `CompressedCache` holds."""

    def __init__(self, model: PreTrainedModel, config: CompressionConfig) -> None:
        self.model = model
        self.config = config
        self.reset(check_supported(model, config))
        self.check_offloading(config)
        self.sources = shared_sources(model)
        self.mrope_module = mrope_module(model)
        self.has_compiled_parts = has_compiled_parts(model)

    def reset(self, empty_layers: list[Any] | None = None) -> None:
        self.layers = empty_layers or make_layers(self.model, sliding_too=self.config.quantises)
        self.history = History.empty()
        self.schedule = Schedule()
        self.queries = QueryLog()
        self.offloading = Offloading()
        self.num_compressed = 0  # tokens seen at the last compression
        self.croppable_tokens = 0  # how many of the last compressed tokens every head still holds
        self.reused_tokens = 0  # tokens that came from a prefix cache
        self.value_metrics: dict[int, Tensor | None] = {}  # by layer: a GPU keeps them until the prompt's end
        self.listener: Listener | None = None
        self.prompt_copies = 1  # inside generate(): how often each sequence of the prompt is repeated, as for beams
        self.damaged = False  # whether a change was interrupted halfway
        self.thread: int | None = None  # the thread whose forward pass is running
        self.decoder_pass: tuple[Any, Tensor] | None = None  # position ids and output of a decoder inside the body
        self.updated: tuple[int, Tensor, Tensor] | None = None  # a layer between its update and its attention

    def copy(self) -> Self:
        duplicate = copy.copy(self)
        duplicate.layers, duplicate.history, duplicate.queries = clone((self.layers, self.history, self.queries))
        duplicate.offloading = self.offloading.copy(duplicate.compressed_layers)
        duplicate.listener = None
        duplicate.value_metrics = {}
        duplicate.schedule = replace(self.schedule, not_before=0)
        return duplicate

    @property
    def compressed_layers(self) -> dict[int, CompressedLayer]:
        return compressed_layers(self.layers)

    @property
    def indexers(self) -> list[IndexerKeys]:
        return [layer.indexer for layer in self.compressed_layers.values() if layer.indexer is not None]

    @property
    def nbytes(self) -> int:
        queries = (self.queries.tokens, self.queries.queries)
        return storage_bytes(self.layers, self.history, *queries, self.offloading.on_the_device())

    @property
    def copies(self) -> tuple[OffloadedCopy, ...] | None:
        """Each sequence's offloaded copy of its compressed tokens, or None if there are none."""
        return self.offloading.copies

    @copies.setter
    def copies(self, copies: tuple[OffloadedCopy, ...] | None) -> None:
        self.offloading = Offloading(copies if self.config.offload else None)

    def check_offloading(self, config: CompressionConfig) -> None:
        if config.offload is not None and not offloaded_layers(self.compressed_layers):
            raise ValueError("All of this model's attention has a sliding window, so it needs no copy. Drop offload.")
        if config.offload not in (None, HOST_MEMORY) and process_rank(self.model)[1] > 1:
            raise ValueError('Under tensor parallelism, one failed read would stall all ranks. Use offload="cpu".')

    def check_usable(self) -> None:
        if self.damaged:
            raise RuntimeError("This cache was interrupted halfway through a change. Call cache.reset() to start over.")

    @contextmanager
    def _changing(self) -> Iterator[None]:
        """Count as damaged until the block has made every part agree again."""
        damaged, self.damaged = self.damaged, True
        yield
        self.damaged = damaged

    # A forward pass.

    def update(self, index: int, keys: Tensor, values: Tensor, *args: Any, **kwargs: Any) -> tuple[Tensor, Tensor]:
        """Add a layer's new KV entries, and note that its attention comes next."""
        if self.thread is None:
            raise RuntimeError(
                "The attention hook is not active, so this cache would never compress. "
                "Use it only in calls of the model that it was made for."
            )
        if self.updated is not None:
            self.check_attended()
        layer = self.layers[index]
        keys, values = layer.update(keys, values, *args, **kwargs)
        if isinstance(layer, CompressedLayer):
            self.updated = (index, keys, values)
        return keys, values

    def check_attended(self) -> None:
        """A layer whose attention bypasses our hook would attend to its uncompressed buffer alone."""
        if self.updated is not None:
            reason = f"the attention hook never fired in layer {self.updated[0]}"
            raise refusal(self.model, f"{reason}, whose attention bypasses transformers' shared AttentionInterface")

    @contextmanager
    def prefilling(self, end: int | None, copies: int = 1) -> Iterator[None]:
        """Tell the schedule after how many tokens the prompt ends, since it may come in chunks."""
        outer = self.schedule
        self.schedule = replace(outer, prompt_end=end, first_prompt=outer.first_prompt or self.history.seen == 0)
        self.prompt_copies = copies
        try:
            yield
        finally:
            self.schedule = replace(self.schedule, prompt_end=outer.prompt_end, first_prompt=outer.first_prompt)
            self.prompt_copies = 1
            self.value_metrics = {}

    @property
    def is_generating(self) -> bool:
        """Whether we are inside `prefilling`. A `generate()` with no prompt has no `prompt_end`."""
        return self.schedule.prompt_end is not None or self.schedule.first_prompt

    @property
    def awaits_first_prompt(self) -> bool:
        """Whether the cache is empty, or holds only some chunks of its first prompt."""
        seen = self.history.seen
        return seen == 0 or (self.schedule.first_prompt and seen < (self.schedule.prompt_end or 0))

    @contextmanager
    def all_or_nothing(self) -> Iterator[None]:
        """Hold the cache for this thread's forward pass, and undo the pass if it fails or is interrupted.

        No tensor is copied, because a pass only appends to tensors or replaces them. If the pass cannot be undone, the
        cache is marked as damaged, so that it needs a `reset()`.
        """
        layers = _undoing_attributes(self.layers)
        history = self.history
        before = {"history": history, "schedule": self.schedule, "queries": copy.copy(self.queries)}
        try:
            self.thread = threading.get_ident()
            yield
        except BaseException:
            if history.seen == 0:
                self.reset()
            elif self.damaged or any(map(compat.is_recurrent, self.layers)) or self.num_compressed > history.seen:
                self.damaged = True  # a recurrent state is overwritten, or a compression has dropped the buffer
            else:
                for layer, attributes in zip(self.layers, layers, strict=True):
                    vars(layer).update(attributes)
                vars(self).update(before)
                self.offloading.queries = QueryLog()
            raise
        finally:
            self.thread = None
            self.updated = None
            self.decoder_pass = None

    # Compression.

    @property
    def expects_rollback(self) -> bool:
        """Whether transformers may yet crop the last tokens. Compression then waits for the `crop`.

        Assisted decoding crops rejected drafts. On a Mac, transformers checks for an answer's end one step late, and
        may undo that step.
        """
        return any(layer.record_past for layer in self.compressed_layers.values())

    @expects_rollback.setter
    def expects_rollback(self, expected: bool) -> None:
        for layer in self.layers:
            if isinstance(layer, CompressedLayer | SlidingLayer):
                layer.record_past = expected

    def chunk_tokens(self, device: torch.device) -> int:
        """Return the length of a long prompt's chunks. Eager attention holds all their logits, so they stay short."""
        is_eager = text_config(self.model)._attn_implementation == "eager"
        return least_of_ranks(self.model, tuning.CHUNK_TOKENS if is_eager else work_sizes(device).chunk_tokens)

    def sequences(self) -> list[CachedSequence]:
        """Describe each sequence of the batch to the core, which compresses them separately."""
        device = self.history.ids.device
        value_metrics = self.value_metrics if is_gpu(device) and self.is_generating else None
        host = TransformersHost(self.model, self.layers, self.history, value_metrics)
        layers = self.compressed_layers
        to_come = self.schedule.to_come(self.history, self.config)
        chunk_tokens = self.chunk_tokens(device)
        return [
            CachedSequence(host, self.config, layers, self.history, self.queries, seq, to_come, chunk_tokens, copy=own)
            for seq, own in enumerate(self.copies or [None] * self.history.batch_size)
        ]

    @contextmanager
    def outside_the_model(self) -> Iterator[None]:
        """Our own work wants no gradients, autocast or compilation, whatever the user's pass has."""
        eager = running_eagerly() if self.has_compiled_parts else nullcontext()
        with torch.no_grad(), without_autocast(self.history.ids.device), eager:
            yield

    def compress(self, due: list[int], undoable: bool = True) -> None:
        """Compress each of the `due` sequences that is over its budget.

        If it must be `undoable`, the old segments stay beside the new until all are ready. Otherwise each layer is
        freed as soon as its segment is ready, which lowers the peak.
        """
        if self.listener is not None:
            self.listener.before_compression()
        if self.config.offload is not None and not least_of_ranks(self.model, self.copies is not None):
            self.offloading.copies = None  # all ranks must take the same steps
        with self.outside_the_model():
            try:
                self._shrink(due, undoable or self.copies is not None)
            except OffloadError as error:
                self.offloading.lose(error)
                self._shrink(due, undoable)
        for layer in self.layers:
            if isinstance(layer, SlidingLayer):
                layer.compact(spare=self.config.recent)
        self.schedule = self.schedule.done(due, self.history, self.config)
        if not self.schedule.provisional:  # a sequence that ends below its budget has not been refitted
            self.history = replace(self.history, carryover=(None,) * self.history.batch_size)
            self.value_metrics = {}
        self.queries.forget(due)
        if self.listener is not None:
            self.listener.after_compression()
        if self.history.seen >= (self.schedule.prompt_end or 0):
            self.take_back({})

    def _shrink(self, due: list[int], undoable: bool) -> None:
        result = compress_sequences(self.sequences(), due)
        if result is None:
            return
        layers, history = result
        segments: Iterable[tuple[int, Segment]] = ((index, self.adopt(index, new)) for index, new in layers)
        segments = list(segments) if undoable else segments
        copies = self.offloading.extended(self.compressed_layers, self.history, self.config)
        with self._changing():
            self.store(segments, min(self.config.recent, self._intact_tokens))
            self.history = history
            self.offloading.copies = copies
        free_graphs(history.ids.device)
        if self.config.memory is not None:
            for indexer in self.indexers:
                indexer.narrow()

    def take_back(self, chosen: Chosen) -> None:
        """Take entries back from the copies for the latest queries, unless that has been done."""
        if self.offloading.queries.tokens is not None:
            with self.outside_the_model():
                self.offloading.take_back(self.compressed_layers, self.history, self.config, chosen)

    def compress_if_due(self, undoable: bool = True) -> None:
        """Every forward pass ends with this."""
        if self.listener is not None:
            self.listener.after_pass()
        due = self.schedule.due(self.history, self.config)
        if due and not self.expects_rollback:
            self.compress(due, undoable)

    def adopt(self, index: int, segment: Segment) -> Segment:
        """Return what a layer is to hold when a compression leaves it this segment. `MaskedCache` overrides it."""
        return segment

    def pack(self, index: int, entries: list[KVEntries]) -> Segment:
        """Make a layer's compressed segment from each sequence's entries `[H, n]`."""
        return Segment.pack(entries, self.layers[index].dtype, self.history.seen)

    def store(self, segments: Iterable[tuple[int, Segment]], croppable_tokens: int) -> None:
        """Replace all that these layers hold, each with its segment."""
        with self._changing():
            self.offloading.answer = None
            for index, segment in segments:
                self.layers[index].replace_all(segment, self.history.seen)
            self.num_compressed = self.history.seen
            self.croppable_tokens = croppable_tokens

    # Changes that a caller asks for.

    def reconfigure(self, config: CompressionConfig) -> None:
        self.check_offloading(config)
        if config.offload is None:
            self.copies = None
        elif self.copies is not None:  # what they hold stays where it is
            place = OffloadedCopy.empty(config.offload, config.offload_limit).place
            moved = {own: replace(own, place=place) for own in self.copies}
            self.offloading.copies = tuple(moved[own] for own in self.copies)
        elif self.num_compressed and self.config.offload is None:
            logger.warning("This cache was compressed with no offloaded copy, so it gets none. Make it again with one.")
        self.config = config
        if config.quantises:
            self.layers = take_over_sliding_layers(self.model, self.layers)

    @property
    def most_to_crop(self) -> int:
        """How many of the last tokens can be cropped. Recurrent states and evicted entries cannot be brought back."""
        if any(compat.is_recurrent(layer) and not layer.record_past for layer in self.layers):
            return 0
        if any(indexer.unfinished is not None for indexer in self.indexers) and not self.expects_rollback:
            return 0  # the tokens of a finished group are pooled for good
        return min([self._intact_tokens, *(x.most_to_crop for x in self.layers if isinstance(x, SlidingLayer))])

    @property
    def _intact_tokens(self) -> int:
        """How many of the last tokens can be cropped from the compressed layers alone."""
        most = self.history.seen - self.num_compressed + self.croppable_tokens
        for layer in self.compressed_layers.values():
            if layer.window is not None and layer.num_compressed and layer.segment is None:
                most = min(most, max(0, layer.num_buffered - (layer.window.size - 1)))
        return most

    def crop(self, count: int) -> None:
        if count >= self.history.seen:
            return self.reset()
        self._check_crop(count)
        with self._changing():
            self._forget(count)
        due = self.schedule.due(self.history, self.config)
        if due:  # these sequences waited for the rejected drafts to go
            self.compress(due)

    def _forget(self, count: int) -> None:
        seen = self.history.seen - count
        for layer in self.layers:
            compat.crop_stock_layer(layer, count)
        for indexer in self.indexers:
            indexer.forget(count)
        self.history = self.history.cropped(seen)
        if seen < self.num_compressed:
            lengths = map(self.history.tokens_in, range(self.history.batch_size))
            self.history = replace(self.history, compressed_at=tuple(map(min, self.history.compressed_at, lengths)))
            with_segment = [index for index, layer in self.compressed_layers.items() if layer.segment is not None]
            for index in with_segment:
                self.layers[index].num_buffered = 0
            croppable_tokens = self.croppable_tokens - (self.num_compressed - seen)
            self.store([(index, self._cropped(index)) for index in with_segment], croppable_tokens)
            self.offloading.crop(self.history)
        for layer in self.compressed_layers.values():
            layer.num_buffered = seen - layer.num_compressed
            if layer.window is not None and layer.record_past:  # its passes have left this to the crop
                forget_expired(layer, self.history.attention_mask, self.config.recent)
        self.queries.crop(seen)
        self.offloading.queries.crop(seen)
        self.schedule = self.schedule.cropped(count, self.config)

    def _check_crop(self, count: int) -> None:
        reason = None
        if count > self.most_to_crop:
            reason = f"only the last {self.most_to_crop} are safe from eviction"
            if not self.most_to_crop and any(map(compat.is_recurrent, self.layers)):
                reason = "the model's recurrent layers cannot go back"
        elif count and self.mrope_module is not None:
            reason = reason_not_to_crop(self.model, self.history, count)
        if reason:
            raise ValueError(
                f"Cannot crop {count} tokens: {reason}. "
                "Keep a copy.deepcopy(cache) to return to, or call cache.reset()."
            )

    def _cropped(self, index: int) -> Segment:
        kept = []
        for seq in range(self.history.batch_size):
            entries = self.layers[index].entries_of(seq, None)
            kept.append(entries.without(entries.positions >= self.history.tokens_in(seq)))
        return self.pack(index, kept)

    def repeat(self, copies: int) -> None:
        if copies != 1:
            self.reorder(torch.arange(self.history.batch_size, device="cpu").repeat_interleave(copies))

    def reorder(self, seqs: Tensor) -> None:
        """Let sequence i hold what sequence `seqs[i]` held."""
        if self.history.seen == 0:
            return
        history = self.history.reordered(seqs)  # a bad index fails here, before anything has changed
        with self._changing():
            order = seqs.tolist()
            for layer in self.layers:
                if isinstance(layer, CompressedLayer):
                    layer.reorder(order, seqs)
                else:
                    layer.reorder_cache(seqs)
            self.queries.reorder(seqs)
            self.offloading.reorder(self.compressed_layers, seqs)
            self.schedule = self.schedule.reordered(order)
            self.history = history


def _undoing_attributes(layers: list[Any]) -> list[dict[str, Any]]:
    """Return the attributes that bring each layer back to how it is now, after a pass. Every decode step calls this."""
    found = []
    for layer in layers:
        if not isinstance(layer, CompressedLayer) or layer.window is not None:
            found.append(dict(vars(layer)))
        elif layer.indexer is None:
            found.append({"num_buffered": layer.num_buffered})
        else:
            found.append({"num_buffered": layer.num_buffered, "indexer": layer.indexer.snapshot()})
    return found


class HookedCache:
    """The part of `CompressedCache` that its hooks know. They cannot import that class, because it installs them."""

    state: CacheState


OurCache = TypeVar("OurCache", bound=HookedCache)
