"""Layers that are compressed together, as if they were one layer with more heads.

An accelerator takes as long to start a small operation as to run it, so short layers go together. A long one goes
alone, which bounds the temporaries.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from kvcompress.attention.softmax import Softmax
from kvcompress.compression.sequence import CachedSequence
from kvcompress.storage.entries import KVEntries
from kvcompress.storage.layer import LayerStore
from kvcompress.storage.quantiser import Basis
from kvcompress.storage.tensors import join_heads

# In the keys and values of a stack.
_MOST_NUMBERS = 2**25
_MOST_NUMBERS_ON_CPU = 2**21


@dataclass(frozen=True)
class Stack:
    seq: CachedSequence
    layers: tuple[int, ...]

    @property
    def store(self) -> LayerStore:
        """The first layer. The others have the same shape, device and window."""
        return self.seq.layers[self.layers[0]]

    def entries(self) -> KVEntries:
        return KVEntries.join_heads([self.seq.entries(layer) for layer in self.layers])

    @cached_property
    def bases(self) -> tuple[Basis, Basis] | None:
        """In which the keys and the values are rounded, if some are."""
        seq = self.seq
        found = [
            segment.bases_of(seq.index) for layer in self.layers if (segment := seq.layers[layer].segment) is not None
        ]
        if not found or found[0] is None:
            return None
        keys, values = zip(*filter(None, found), strict=True)
        return Basis.join(keys), Basis.join(values)

    def softmax(self) -> Softmax:
        each = [self.seq.softmax[layer] for layer in self.layers]
        sinks = [softmax.sinks for softmax in each if softmax.sinks is not None]
        return Softmax(each[0].cap, torch.cat(sinks) if sinks else None)

    @property
    def has_calibrated_metric(self) -> bool:
        """Whether `value_metric` is a profile's. That measures the answers, so it is on one scale for all layers."""
        return self.seq.profile is not None and bool(self.seq.profile.value_metrics)

    def value_metric(self) -> Tensor | None:
        """`[H, Dv, Dv]`: how far an error in each direction of a value moves the residual stream."""
        profile = self.seq.profile
        if profile is not None and self.has_calibrated_metric:
            ranks = self.seq.host.ranks
            return join_heads([profile.value_metric_of(layer, self.store, ranks) for layer in self.layers])
        metrics = []
        for layer in self.layers:
            metric = self.seq.host.value_metric(layer)
            if metric is None:
                self.seq.host.warn("cannot read the attention's output weights, so all heads count alike")
                return None
            metrics.append(metric.to(self.store.keys.device))
        return join_heads(metrics)

    def spared(self) -> Tensor:
        """`[H, 1]`: the heads that are not to be compressed."""
        heads = range(self.store.heads)
        flags = [[head not in self.seq.chosen[layer]] for layer in self.layers for head in heads]
        return torch.tensor(flags, device=self.store.keys.device)

    def heads_by_layer(self) -> dict[int, slice]:
        heads = self.store.heads
        return {layer: slice(index * heads, (index + 1) * heads) for index, layer in enumerate(self.layers)}


def stack_layers(seq: CachedSequence, kind: Callable[[int], Hashable]) -> Sequence[Stack]:
    """Layers go together only if they are stored alike, asked alike, and of one `kind`."""
    alike: dict[Hashable, list[int]] = defaultdict(list)
    for index, layer in seq.layers.items():
        softmax = seq.softmax[index]
        is_quantised = layer.segment is not None and layer.segment.is_quantised(seq.index)
        storage = (layer.heads, layer.head_dims, layer.dtype, layer.keys.device, layer.window, is_quantised)
        query_heads = seq.queries.by_layer[index].shape[1]
        alike[storage, query_heads, softmax.cap, softmax.sinks is None, kind(index)].append(index)

    stacks = []
    for layers in alike.values():
        store = seq.layers[layers[0]]
        longest = max(1, *(max(seq.counts[layer]) for layer in layers))
        most = _MOST_NUMBERS_ON_CPU if store.keys.is_cpu else _MOST_NUMBERS
        size = max(1, most // (store.heads * longest * sum(store.head_dims)))
        stacks += [Stack(seq, tuple(layers[first : first + size])) for first in range(0, len(layers), size)]
    return stacks


class StackByStack:
    """A plan with one job for each stack. Layers must be asked for in order: the first of a stack runs its job."""

    def __init__(self, stacks: Sequence[Stack], jobs: Sequence[Callable[[], KVEntries]]) -> None:
        self.seq = stacks[0].seq
        self.waiting = {stack.layers[0]: (stack, job) for stack, job in zip(stacks, jobs, strict=True)}
        self.shrunk: dict[int, KVEntries] = {}

    def shrink(self, layer: int) -> KVEntries:
        if layer in self.waiting:
            stack, job = self.waiting.pop(layer)
            entries = job()
            self.shrunk |= {index: entries.heads(heads) for index, heads in stack.heads_by_layer().items()}
        return self.shrunk.pop(layer)
