"""Layers that are compressed together, as if they were one layer with more heads.

An accelerator takes as long to start a small operation as to run it, so short layers go together. A long one goes
alone, which bounds the temporaries.
"""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from kvcompress.attention.softmax import Softmax
from kvcompress.compression.row import Row
from kvcompress.hf.layer import CompressedLayer
from kvcompress.hf.models import shared_sources
from kvcompress.hf.rotary import Rotary
from kvcompress.storage.pairs import Pairs

# In the keys and values of a stack.
_MOST_NUMBERS = 2**25
_MOST_NUMBERS_ON_CPU = 2**21


@dataclass(frozen=True)
class Stack:
    row: Row
    layers: tuple[int, ...]

    @property
    def store(self) -> CompressedLayer:
        """The first layer. The others have the same shape, device and window."""
        return self.row.layers[self.layers[0]]

    def pairs(self) -> Pairs:
        return Pairs.join_heads([self.row.pairs(layer) for layer in self.layers])

    def softmax(self) -> Softmax:
        each = [self.row.softmax[layer] for layer in self.layers]
        sinks = [softmax.sinks for softmax in each if softmax.sinks is not None]
        return Softmax(each[0].cap, torch.cat(sinks) if sinks else None)

    def spared(self) -> Tensor:
        """`[H, 1]`: the heads that are not to be compressed."""
        heads = range(self.store.heads)
        flags = [[head not in self.row.chosen[layer]] for layer in self.layers for head in heads]
        return torch.tensor(flags, device=self.store.keys.device)

    def heads_by_layer(self) -> dict[int, slice]:
        heads = self.store.heads
        return {layer: slice(index * heads, (index + 1) * heads) for index, layer in enumerate(self.layers)}


def stack_layers(row: Row, rotary: Rotary) -> Sequence[Stack]:
    sources = shared_sources(row.model)
    alike: dict[Hashable, list[int]] = defaultdict(list)
    for index, layer in row.layers.items():
        softmax = row.softmax[index]
        is_rounded = layer.pages is not None and layer.pages.is_rounded(row.index)
        storage = (layer.heads, layer.widths, layer.dtype, layer.keys.device, layer.window, is_rounded)
        readers = (row.queries.by_layer[index].shape[1], list(sources.values()).count(index))  # heads, and other layers
        alike[storage, readers, softmax.cap, softmax.sinks is None, rotary.layouts.get(index)].append(index)

    stacks = []
    for layers in alike.values():
        store = row.layers[layers[0]]
        longest = max(1, *(max(row.counts[layer]) for layer in layers))
        most = _MOST_NUMBERS_ON_CPU if store.keys.is_cpu else _MOST_NUMBERS
        size = max(1, most // (store.heads * longest * sum(store.widths)))
        stacks += [Stack(row, tuple(layers[first : first + size])) for first in range(0, len(layers), size)]
    return stacks
