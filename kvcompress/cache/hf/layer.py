"""The layers of our KV cache, behind the interface that transformers expects of them."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor
from transformers.cache_utils import DynamicSlidingWindowLayer

from kvcompress import attention
from kvcompress.cache.hf.compat import Layer, RecurrentLayer
from kvcompress.cache.hf.indexer import IndexerKeys
from kvcompress.storage.layer import LayerStore, Window
from kvcompress.storage.segment import Segment
from kvcompress.storage.tensors import clone

_SPARE = 64  # expired tokens that a sliding layer keeps, so that it can be cropped
_SLACK = 192  # the same for one that is compressed, from which a prefix cache takes a window before the question


class CompressedLayer(LayerStore, Layer):
    """An attention layer whose entries can be compressed."""

    indexer: IndexerKeys | None = None  # under sparse attention
    bias_reach = 0  # if the model adds a bias by distance: the tokens that it reaches back

    def __init__(self, window: Window | None = None) -> None:
        Layer.__init__(self)
        self.window = window
        self.is_sliding = window is not None  # transformers then asks this layer for the size of the sliding mask
        self.reset()

    def reset(self) -> None:
        LayerStore.__init__(self, self.window)
        self.is_initialized = False

    def lazy_initialization(self, keys: Tensor, values: Tensor) -> None:
        self.clear_buffer(keys, values)
        self.is_initialized = True

    def update(self, keys: Tensor, values: Tensor, *args: Any, **kwargs: Any) -> tuple[Tensor, Tensor]:
        self.is_initialized = True
        expired = 0 if self.window is None or self.segment is not None else self.first_masked() - self.num_compressed
        keys, values = self.append(keys, values)
        return (keys[:, :, expired:], values[:, :, expired:]) if expired > 0 else (keys, values)

    def write_token(self, slot: int, keys: Tensor, values: Tensor) -> bool:
        return attention.write_token(self, slot, keys, values)

    @cached_property  # every decode step asks, and it is settled when the layer is made
    def needs_positions(self) -> bool:
        """Whether attention asks for each entry's position (see `attention/bias.py`). Then none can be merged."""
        return self.indexer is not None or self.bias_reach > 0

    @property
    def full_cache_dim(self) -> int:
        return sum(self.stored_dims) + (0 if self.indexer is None else self.indexer.key_dim // self.heads)

    def indexer_bytes(self, tokens: int, narrowed: bool) -> int:
        return 0 if self.indexer is None else self.indexer.bytes_per_seq(tokens, narrowed)

    def get_seq_length(self) -> int:
        return self.num_compressed + self.num_buffered

    def first_masked(self) -> int:
        if self.segment is None and self.keys is not None:
            if self.window is None or self.keys_are_values or self.needs_positions:
                return self.num_compressed
            return max(self.num_compressed, self.seen - self.window.size + 1)  # as in the stock layer
        # One mask serves all layers, so it cannot describe ragged heads: let it cover the new tokens alone.
        # A bias by distance is made in the mask's size.
        return max(0, self.seen - self.bias_reach)

    def reorder(self, seqs: Sequence[int], index: Tensor) -> None:
        LayerStore.reorder(self, seqs, index)
        if self.indexer is not None:
            self.indexer.reorder_cache(index)

    def reorder_cache(self, seqs: Tensor) -> None:
        self.reorder(seqs.tolist(), seqs)


class LatentLayer(CompressedLayer):
    """An MLA layer as one KV head: see `attention/latent.py`. Its values are its keys, whatever they are set to."""

    keys_are_values = True
    joined: Tensor | None = None  # the uncompressed buffer, from an update until its attention

    @property
    def values(self) -> Any:
        return self.keys

    @values.setter
    def values(self, values: Any) -> None:
        pass

    @property
    def segment(self) -> Segment | None:
        return self._segment

    @segment.setter
    def segment(self, segment: Segment | None) -> None:
        self._segment = None if segment is None else _with_keys_as_values(segment)

    def update(self, keys: Tensor, values: Tensor, *args: Any, **kwargs: Any) -> tuple[Tensor, Tensor]:
        latents, rope_keys = keys, values  # the model passes these two as its keys and values
        self.is_initialized = True
        rank = latents.shape[3]
        new = torch.cat([latents, rope_keys], 3)
        self.joined, _ = self.append(new, new)
        if self.segment is not None:
            return latents, rope_keys  # the model's expansion goes unused, so it gets no more than it gave
        return self.joined[..., :rank], self.joined[..., rank:]

    def reorder(self, seqs: Sequence[int], index: Tensor) -> None:
        if self.keys is not None:
            self.keys = self.keys[index.to(self.keys.device)]
        if self.segment is not None:
            self.segment = self.segment.reordered(seqs)
        if self.indexer is not None:
            self.indexer.reorder_cache(index)


def _with_keys_as_values(segment: Segment) -> Segment:
    if all(packed.values is packed.keys for packed in segment.packed_tensors):
        return segment
    packed_tensors = [
        replace(packed, values=packed.keys, steps=packed.steps[:, :1].repeat(1, 2)) for packed in segment.packed_tensors
    ]
    return replace(segment, packed_tensors=tuple(packed_tensors), value_basis=segment.key_basis)


class HybridLayer(CompressedLayer, RecurrentLayer):
    """Attention beside a recurrence, as in Falcon-H1. The state is transformers' own, and outside `memory`."""

    is_compileable = False

    def __init__(self, window: Window | None, number_of_states: int) -> None:
        RecurrentLayer.__init__(self, number_of_states)
        CompressedLayer.__init__(self, window)

    def lazy_initialization(self, *entries: Tensor, **states: Any) -> None:
        if entries:
            return CompressedLayer.lazy_initialization(self, *entries)
        dtype = self.dtype  # of the keys, which the recurrent state may not share
        RecurrentLayer.lazy_initialization(self, **states)
        self.dtype = dtype

    def activate_past_recording(self, **kwargs: Any) -> None:
        RecurrentLayer.activate_past_recording(self, **kwargs)

    def reorder(self, seqs: Sequence[int], index: Tensor) -> None:
        CompressedLayer.reorder(self, seqs, index)
        RecurrentLayer.reorder_cache(self, index)

    def without_entries(self) -> Self:
        """Return a copy with the same recurrent state and length, but no KV entries."""
        empty = copy.copy(self)
        LayerStore.__init__(empty, self.window)
        empty.num_compressed = self.seen
        return clone(empty)


class SlidingLayer(DynamicSlidingWindowLayer):
    """A sliding layer that is not compressed. Unlike the stock one, it can be cropped a little way."""

    keys: Tensor
    values: Tensor
    record_past = False

    def update(self, keys: Tensor, values: Tensor, *args: Any, **kwargs: Any) -> tuple[Tensor, Tensor]:
        if not self.is_initialized:
            self.lazy_initialization(keys, values)
        self.cumulative_length += keys.shape[2]
        visible = self.sliding_window - 1 + keys.shape[2]
        keys = torch.cat([self.keys, keys], 2)
        values = torch.cat([self.values, values], 2)
        first = 0 if self.record_past else 1 - self.sliding_window - _SPARE
        self.keys = keys[:, :, first:]
        self.values = values[:, :, first:]
        return keys[:, :, -visible:], values[:, :, -visible:]

    @property
    def held(self) -> int:
        return self.keys.shape[2] if self.cumulative_length else 0

    @property
    def most_to_crop(self) -> int:
        return self.held if self.held == self.cumulative_length else self.held - (self.sliding_window - 1)

    def crop(self, tokens_to_remove: int) -> None:
        if self.cumulative_length:
            end = self.held + tokens_to_remove
            start = max(0, end - (self.sliding_window - 1) - _SPARE)
            self.keys = self.keys[:, :, start:end]
            self.values = self.values[:, :, start:end]
            self.cumulative_length += tokens_to_remove

    def compact(self, spare: int) -> None:
        """Copy the window, which after a long pass is a view of all its tokens and would keep them alive."""
        if self.cumulative_length:
            start = max(0, self.held - (self.sliding_window - 1) - spare)
            self.keys = self.keys[:, :, start:].clone()
            self.values = self.values[:, :, start:].clone()


def compressed_layers(layers: list[Any]) -> dict[int, CompressedLayer]:
    """Return those of a cache's layers that can be compressed, by index."""
    return {index: layer for index, layer in enumerate(layers) if isinstance(layer, CompressedLayer)}


def forget_expired(layer: LayerStore, mask: Tensor | None, recent: int) -> None:
    """Keep the uncompressed buffer from growing far past the layer's window."""
    assert layer.window is not None
    if layer.window.spans_any_text:  # an offloaded copy needs every token, even of a text that is too long
        return
    needed = layer.window.size - 1 + recent
    kept = needed + _SLACK
    if layer.num_buffered <= kept + min(_SLACK, _SPARE):  # so that a decode step seldom copies it
        return
    if mask is not None:
        has_enough = (mask[:, -kept:].sum(1) >= needed) | ~mask[:, :-kept].any(1)
        if not has_enough.all():
            return
    layer.keep_last(kept)
