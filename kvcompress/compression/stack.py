"""Layers that are compressed together, as if they were one layer with more heads.

An accelerator takes as long to start a small operation as to run it, so as many go together as the device's
`work_sizes` allow. That bounds the temporaries.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from kvcompress.attention.softmax import Softmax
from kvcompress.compression.sequence import CachedSequence
from kvcompress.storage.devices import work_sizes
from kvcompress.storage.entries import KVEntries
from kvcompress.storage.layer import LayerStore
from kvcompress.storage.quantiser import Basis
from kvcompress.storage.segment import Segment
from kvcompress.storage.tensors import join_heads, upload


@dataclass(frozen=True)
class Stack:
    seq: CachedSequence
    layers: tuple[int, ...]

    @property
    def first_layer(self) -> LayerStore:
        """The other layers have the same shape, device and window as this one."""
        return self.seq.layers[self.layers[0]]

    @property
    def device(self) -> torch.device:
        return self.first_layer.keys.device

    def entries(self) -> KVEntries:
        return self.seq.entries(*self.layers)

    def segments_with(self, kept: KVEntries) -> dict[int, Segment]:
        """Pack what remains of `entries`, and return each layer's segment."""
        segments = self.seq.segment_with(kept, *self.layers).split_heads(self.first_layer.heads)
        return dict(zip(self.layers, segments, strict=True))

    @cached_property
    def bases(self) -> tuple[Basis, Basis] | None:
        """The bases of the keys and of the values, if some entries are quantised already."""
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
        """Whether `value_metric` is a profile's. That measures the replies, so it is on one scale for all layers."""
        return self.seq.profile is not None and bool(self.seq.profile.value_metrics)

    def value_metric(self) -> Tensor | None:
        """Return `[H, Dv, Dv]`: how far an error in each direction of a value moves the residual stream.

        It is None if the host cannot read the output projection, as with quantised weights other than FP8.
        """
        profile = self.seq.profile
        if profile is not None and self.has_calibrated_metric:
            ranks = self.seq.host.ranks
            return join_heads([profile.value_metric_of(layer, self.first_layer, ranks) for layer in self.layers])
        metrics = []
        for layer in self.layers:
            metric = self.seq.host.value_metric(layer)
            if metric is None:
                self.seq.host.warn("cannot read the attention's output weights, so all heads count alike")
                return None
            metrics.append(metric.to(self.device))
        return join_heads(metrics)

    def excluded_heads(self) -> Tensor:
        """Mark `[H, 1]` the heads that the config's `heads` leaves uncompressed."""
        heads = range(self.first_layer.heads)
        flags = [[head not in self.seq.chosen[layer]] for layer in self.layers for head in heads]
        return upload(np.array(flags), self.device)

    def heads_by_layer(self) -> dict[int, slice]:
        heads = self.first_layer.heads
        return {layer: slice(index * heads, (index + 1) * heads) for index, layer in enumerate(self.layers)}


def stack_layers(seq: CachedSequence, kind: Callable[[int], Hashable] = lambda layer: None) -> Sequence[Stack]:
    """Group the layers. They go together only if they are stored alike, and of one `kind`.

    All ranks get the same stacks, so that they take the same steps.
    """
    ours = {}
    for index, layer in seq.layers.items():
        numbers = layer.heads * max(1, *seq.counts[index]) * sum(layer.head_dims)
        is_quantised = layer.segment is not None and layer.segment.is_quantised(seq.index)
        sizes = seq.sizes or work_sizes(layer.keys.device)
        ours[index] = (is_quantised, max(1, min(sizes.stack_numbers // numbers, sizes.stack_heads // layer.heads)))
    by_rank = seq.host.ranks.gather(ours)

    alike: dict[Hashable, list[int]] = defaultdict(list)
    for index, layer in seq.layers.items():
        shape = (layer.heads, layer.head_dims, layer.dtype, layer.keys.device, layer.window)
        contents = (layer.num_compressed, layer.segment is None, tuple(theirs[index][0] for theirs in by_rank))
        alike[shape, contents, kind(index)].append(index)

    stacks = []
    for layers in alike.values():
        size = min(theirs[index][1] for theirs in by_rank for index in layers)
        stacks += [Stack(seq, tuple(layers[first : first + size])) for first in range(0, len(layers), size)]
    return stacks
