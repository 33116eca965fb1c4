"""The rivals, each made from the full cache.

`build` gives a cache that attends as the peer's would, and the bytes that the peer's would take with a 16-bit model:
its pairs and their scales, with no index.
"""

import copy
from bisect import bisect_right
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from kvcompress.cache.cache import CompressedCache
from kvcompress.cache.hf.layer import CompressedLayer
from kvcompress.checks import parse_size
from kvcompress.experiments.harness.report import share_name
from kvcompress.experiments.questions.four_bits import four_bit_cache, quantised, quantised_bytes
from kvcompress.experiments.questions.kvzip import SINKS
from kvcompress.experiments.questions.reference import Reference
from kvcompress.storage.entries import KVEntries

PEERS = ("4bit", "kvzip", "kvzip4")


class FourBits:
    name = "4bit"
    label = "4-bit cache"

    def build(self, reference: Reference) -> tuple[CompressedCache, int]:
        def change(_: int, entries: KVEntries) -> tuple[KVEntries, int]:
            keys, values, size = four_bit_cache(entries.keys, entries.values)
            return replace(entries, keys=keys, values=values), size

        return _changed(reference.cache, change)


@dataclass(frozen=True)
class KVzip:
    name: str  # kvzip4 rounds the kept pairs, but for the sinks, and so keeps more of them
    memory: float | str  # as in a config

    @property
    def label(self) -> str:
        size = self.memory if isinstance(self.memory, str) else share_name(self.memory)
        return f"KVzip{' at 4 bits' if self.name == 'kvzip4' else ''}, memory {size}"

    def build(self, reference: Reference) -> tuple[CompressedCache, int]:
        layers = reference.cache.state.compressed_layers
        kept = self._kept(layers, reference.kvzip_scores)

        def change(index: int, entries: KVEntries) -> tuple[KVEntries, int]:
            if index in kept:  # a sliding layer keeps its whole window
                entries = entries.without(~kept[index].to(entries.keys.device))
            size = sum(self._bytes(layers[index], count) for count in entries.present.sum(1).tolist())
            return _quantised_but_for_sinks(entries) if self.name == "kvzip4" else entries, size

        return _changed(reference.cache, change)

    def _bytes(self, layer: CompressedLayer, entries: int) -> int:
        """Of one head."""
        in_four_bits = max(0, entries - SINKS) if self.name == "kvzip4" else 0
        return quantised_bytes(in_four_bits, *layer.head_dims) + (entries - in_four_bits) * sum(layer.head_dims) * 2

    def _kept(self, layers: dict[int, CompressedLayer], scores: dict[int, Tensor]) -> dict[int, Tensor]:
        """`[H, tokens]` by layer: the best pairs of all heads together, as many as fit. The sinks always stay."""
        table = torch.cat(list(scores.values()))
        heads, tokens = table.shape
        layer_of_head = [layers[index] for index in scores for _ in range(layers[index].heads)]
        order = table.flatten().argsort(descending=True, stable=True)

        def size(count: int) -> int:
            by_head = (order[:count] // tokens).bincount(minlength=heads).tolist()
            return sum(map(self._bytes, layer_of_head, by_head))

        if isinstance(self.memory, float):
            budget = self.memory * sum(tokens * sum(layer.head_dims) * 2 for layer in layer_of_head)
        else:
            budget = parse_size(self.memory, "memory")
        count = bisect_right(range(len(order) + 1), budget, key=size) - 1
        kept = table.isinf().flatten().index_fill(0, order[:count], True).view(heads, tokens)
        return dict(zip(scores, kept.split([len(layer_scores) for layer_scores in scores.values()]), strict=True))


Peer = FourBits | KVzip


def make_peers(names: tuple[str, ...], sizes: tuple[float | str, ...]) -> list[Peer]:
    peers: list[Peer] = []
    for name in names:
        peers += [FourBits()] if name == FourBits.name else [KVzip(name, size) for size in sizes]
    return peers


def _changed(
    full: CompressedCache, change: Callable[[int, KVEntries], tuple[KVEntries, int]]
) -> tuple[CompressedCache, int]:
    """A copy in which each layer's pairs have gone through `change`, and the sum of the bytes that it gave."""
    cache = copy.deepcopy(full)
    segment = []
    total = 0
    for index, layer in cache.state.compressed_layers.items():
        entries, size = change(index, layer.entries_of(0, None, layer.oldest(layer.seen)))
        segment.append((index, cache.state.pack(index, [entries])))
        total += size
    cache.state.store(segment, 0)
    return cache, total


def _quantised_but_for_sinks(entries: KVEntries) -> KVEntries:
    """A group of keys is of kept pairs alone, as it would be once the others were gone."""
    keys, values = entries.keys.clone(), entries.values.clone()
    for head, present in enumerate(entries.present):
        slots = present.nonzero()[SINKS:, 0]
        keys[head, slots], values[head, slots] = quantised(keys[head, slots], values[head, slots])
    return replace(entries, keys=keys, values=values)
