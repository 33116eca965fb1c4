"""Our layers, behind the interface that transformers expects of a cache layer."""

import copy
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor
from transformers.cache_utils import DynamicSlidingWindowLayer

from kvcompress import attention
from kvcompress.hf.compat import Layer, RecurrentLayer
from kvcompress.storage.layer import LayerStore
from kvcompress.storage.tensors import clone
from kvcompress.storage.window import Window

_SPARE = 64  # expired tokens that a sliding layer keeps, so that it can be cropped


class CompressedLayer(LayerStore, Layer):
    def __init__(self, window: Window | None = None) -> None:
        Layer.__init__(self)
        self.window = window
        self.is_sliding = window is not None  # transformers then asks this layer for the size of the sliding mask
        self.reset()

    def reset(self) -> None:
        LayerStore.__init__(self, self.window)
        self.is_initialized = False

    def lazy_initialization(self, keys: Tensor, values: Tensor) -> None:
        self.clear_tail(keys, values)
        self.is_initialized = True

    def update(self, keys: Tensor, values: Tensor, *args: Any, **kwargs: Any) -> tuple[Tensor, Tensor]:
        self.is_initialized = True
        return self.append(keys, values)

    def write(self, start: int, keys: Tensor, values: Tensor) -> None:
        if keys.is_cpu or not attention.write_token(self, start, keys, values):
            LayerStore.write(self, start, keys, values)

    @property
    def stock_width(self) -> int:
        """Numbers that the stock cache holds for one token in one head."""
        return sum(self.widths)

    def get_seq_length(self) -> int:
        return self.seen

    def first_masked(self) -> int:
        # One mask serves all layers, so it cannot describe ragged heads: let it cover the new tokens alone.
        return self.packed if self.pages is None else self.seen

    def reorder_cache(self, rows: Tensor) -> None:
        self.reorder(rows.tolist(), rows)


class LatentLayer(CompressedLayer):
    """Latent attention as one head: see `latent.py`. The model stores a latent and a rotated key in it."""

    joined: tuple[Tensor, Tensor] | None = None  # the tail's keys and values, from an update until its attention

    def update(self, keys: Tensor, values: Tensor, *args: Any, **kwargs: Any) -> tuple[Tensor, Tensor]:
        return self._append_latents(latents=keys, rotated=values)

    def _append_latents(self, latents: Tensor, rotated: Tensor) -> tuple[Tensor, Tensor]:
        self.is_initialized = True
        rank = latents.shape[3]
        keys = torch.cat([latents, rotated], 3)
        if self.pages is not None:
            self.joined = self.append(keys, latents)
            return latents, rotated  # the model's expansion goes unused, so it gets no more than it gave

        # Until the first compression, values are a view of the keys, and take no room.
        if self.keys is not None:
            self.values = self.keys[..., :0]
        keys, _ = self.append(keys, keys[..., :0])
        self.values = self.keys[..., :rank]
        self.joined = (keys, keys[..., :rank])
        return keys[..., :rank], keys[..., rank:]

    def take_joined(self) -> tuple[Tensor, Tensor]:
        joined = self.joined
        assert joined is not None
        self.joined = None
        return joined

    @property
    def stock_width(self) -> int:
        return self.widths[0]


class HybridLayer(CompressedLayer, RecurrentLayer):
    """Attention beside a recurrence, as in Falcon-H1. The recurrent state is transformers' own."""

    is_compileable = False

    def __init__(self, window: Window | None, number_of_states: int) -> None:
        RecurrentLayer.__init__(self, number_of_states)
        CompressedLayer.__init__(self, window)

    def lazy_initialization(self, *pairs: Tensor, **states: Any) -> None:
        if pairs:
            return CompressedLayer.lazy_initialization(self, *pairs)
        dtype = self.dtype  # of the keys, which the recurrent state may not share
        RecurrentLayer.lazy_initialization(self, **states)
        self.dtype = dtype

    def activate_past_recording(self, **kwargs: Any) -> None:
        RecurrentLayer.activate_past_recording(self, **kwargs)

    def reorder(self, rows: Sequence[int], index: Tensor) -> None:
        CompressedLayer.reorder(self, rows, index)
        RecurrentLayer.reorder_cache(self, index)

    def without_pairs(self) -> Self:
        """A copy with the same recurrent state and length."""
        twin = copy.copy(self)
        LayerStore.__init__(twin, self.window)
        twin.packed = self.seen
        return clone(twin)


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
        """After a long pass the window is a view of all its tokens, and would keep them alive."""
        if self.cumulative_length:
            start = max(0, self.held - (self.sliding_window - 1) - spare)
            self.keys = self.keys[:, :, start:].clone()
            self.values = self.values[:, :, start:].clone()


def compressed_layers(layers: list[Any]) -> dict[int, CompressedLayer]:
    """Ours among a cache's layers, by index. The others are transformers' own."""
    return {index: layer for index, layer in enumerate(layers) if isinstance(layer, CompressedLayer)}
