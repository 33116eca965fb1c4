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
from kvcompress.compression.sequence import Row
from kvcompress.storage.entries import Pairs
from kvcompress.storage.layer import LayerStore
from kvcompress.storage.quantiser import Basis
from kvcompress.storage.tensors import join_heads

# In the keys and values of a stack.
_MOST_NUMBERS = 2**25
_MOST_NUMBERS_ON_CPU = 2**21


@dataclass(frozen=True)
class Stack:
    row: Row
    layers: tuple[int, ...]

    @property
    def store(self) -> LayerStore:
        """The first layer. The others have the same shape, device and window."""
        return self.row.layers[self.layers[0]]

    def pairs(self) -> Pairs:
        return Pairs.join_heads([self.row.pairs(layer) for layer in self.layers])

    @cached_property
    def bases(self) -> tuple[Basis, Basis] | None:
        """In which the keys and the values are rounded, if some are."""
        row = self.row
        found = [pages.bases_of(row.index) for layer in self.layers if (pages := row.layers[layer].pages) is not None]
        if not found or found[0] is None:
            return None
        keys, values = zip(*filter(None, found), strict=True)
        return Basis.join(keys), Basis.join(values)

    def softmax(self) -> Softmax:
        each = [self.row.softmax[layer] for layer in self.layers]
        sinks = [softmax.sinks for softmax in each if softmax.sinks is not None]
        return Softmax(each[0].cap, torch.cat(sinks) if sinks else None)

    @property
    def has_calibrated_metric(self) -> bool:
        """Whether `value_metric` is a profile's. That measures the answers, so it is on one scale for all layers."""
        return self.row.profile is not None and bool(self.row.profile.value_metrics)

    def value_metric(self) -> Tensor | None:
        """`[H, Dv, Dv]`: how far an error in each direction of a value moves the residual stream."""
        profile = self.row.profile
        if profile is not None and self.has_calibrated_metric:
            ranks = self.row.host.ranks
            return join_heads([profile.value_metric_of(layer, self.store, ranks) for layer in self.layers])
        metrics = []
        for layer in self.layers:
            metric = self.row.host.value_metric(layer)
            if metric is None:
                self.row.host.warn("cannot read the attention's output weights, so all heads count alike")
                return None
            metrics.append(metric.to(self.store.keys.device))
        return join_heads(metrics)

    def spared(self) -> Tensor:
        """`[H, 1]`: the heads that are not to be compressed."""
        heads = range(self.store.heads)
        flags = [[head not in self.row.chosen[layer]] for layer in self.layers for head in heads]
        return torch.tensor(flags, device=self.store.keys.device)

    def heads_by_layer(self) -> dict[int, slice]:
        heads = self.store.heads
        return {layer: slice(index * heads, (index + 1) * heads) for index, layer in enumerate(self.layers)}


def stack_layers(row: Row, kind: Callable[[int], Hashable]) -> Sequence[Stack]:
    """Layers go together only if they are stored alike, asked alike, and of one `kind`."""
    alike: dict[Hashable, list[int]] = defaultdict(list)
    for index, layer in row.layers.items():
        softmax = row.softmax[index]
        is_rounded = layer.pages is not None and layer.pages.is_rounded(row.index)
        storage = (layer.heads, layer.widths, layer.dtype, layer.keys.device, layer.window, is_rounded)
        query_heads = row.queries.by_layer[index].shape[1]
        alike[storage, query_heads, softmax.cap, softmax.sinks is None, kind(index)].append(index)

    stacks = []
    for layers in alike.values():
        store = row.layers[layers[0]]
        longest = max(1, *(max(row.counts[layer]) for layer in layers))
        most = _MOST_NUMBERS_ON_CPU if store.keys.is_cpu else _MOST_NUMBERS
        size = max(1, most // (store.heads * longest * sum(store.widths)))
        stacks += [Stack(row, tuple(layers[first : first + size])) for first in range(0, len(layers), size)]
    return stacks


class StackByStack:
    """A plan with one job for each stack. Layers must be asked for in order: the first of a stack runs its job."""

    def __init__(self, stacks: Sequence[Stack], jobs: Sequence[Callable[[], Pairs]]) -> None:
        self.row = stacks[0].row
        self.waiting = {stack.layers[0]: (stack, job) for stack, job in zip(stacks, jobs, strict=True)}
        self.shrunk: dict[int, Pairs] = {}

    def shrink(self, layer: int) -> Pairs:
        if layer in self.waiting:
            stack, job = self.waiting.pop(layer)
            pairs = job()
            self.shrunk |= {index: pairs.heads(heads) for index, heads in stack.heads_by_layer().items()}
        return self.shrunk.pop(layer)
