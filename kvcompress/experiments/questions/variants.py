"""The caches that answer people's questions: ours, and our own implementations of three peers.

    4bit    Every KV entry is quantised as in four_bits.py, but for those of the last 32 tokens.
    kvzip   As many of KVzip's best entries as fit `memory` in 16 bits. Sliding layers stay whole, beyond that size.
    kvzip4  The same ranking with the kept entries in 4 bits, but for the sinks, so about three times as many fit.

A peer is made from the full cache, so it gets a chat all at once. Its bytes are what its entries and their scales
would take with a 16-bit model, with no index.
"""

import copy
from bisect import bisect_right
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from kvcompress.cache.cache import CompressedCache
from kvcompress.cache.enable import enable
from kvcompress.cache.generation.prefill import cache_kwargs
from kvcompress.cache.hf.layer import CompressedLayer
from kvcompress.cache.store.prefix_store import PrefixStore
from kvcompress.checks import parse_size
from kvcompress.compression.config import CompressionConfig
from kvcompress.experiments.comparison.sizes import full_cache_bytes_in_16_bits, share_of_16_bits
from kvcompress.experiments.comparison.variants import KEEP_ALL, Built, Variant
from kvcompress.experiments.harness.shared_prefill import into_segments
from kvcompress.experiments.questions.four_bits import quantised, quantised_bytes
from kvcompress.experiments.questions.kvzip import SINKS
from kvcompress.experiments.questions.reference import Reference
from kvcompress.storage.entries import KVEntries

HISTORIES = ("store", "cache")
PEERS = ("4bit", "kvzip", "kvzip4")
_RECENT = 32  # The 4-bit cache leaves this many of the last tokens unquantised.


@dataclass(frozen=True)
class Enabled(Variant):
    """One of our caches, made as a user's is: by `enable`, and a `generate()` at every turn."""

    history: str | None = None  # What holds a chat from turn to turn: a prefix cache, or the user's own KV cache.
    tag: str = ""

    @property
    def label(self) -> str:
        return ", ".join(filter(None, [super().label, self.history and f"in a {self.history}", self.tag]))

    def build(self, reference: Reference) -> Built:
        model, context = reference.model, reference.context
        store = PrefixStore(max_memory="1024GiB") if self.history == "store" else None
        cache = None
        with enable(model, self.config, store):
            for end in [*context.turn_ends, len(context.prompt)]:
                cache = _generate_one_token(model, context.prompt[:end], cache if self.history == "cache" else None)
        assert cache is not None
        if any(cache.state.schedule.waiting):  # A chat's last tokens would put it over its size.
            cache.compress()
        return Built(cache, cache.nbytes, share_of_16_bits(cache))


def _generate_one_token(model: Any, prompt: list[int], cache: CompressedCache | None) -> CompressedCache:
    """That token is never fed, so the returned cache ends where the prompt does."""
    ids = torch.tensor([prompt], device=model.device)
    output = model.generate(
        ids,
        attention_mask=torch.ones_like(ids),
        max_new_tokens=1,
        do_sample=False,
        num_beams=1,
        return_dict_in_generate=True,
        **({} if cache is None else cache_kwargs(model, cache)),
    )
    return next(part for part in output.values() if isinstance(part, CompressedCache))


@dataclass(frozen=True)
class Peer(Variant):
    """The 4-bit cache. A subclass changes which entries are kept, and which of those are quantised."""

    name: str = ""  # Its name in the setting `peers`.

    def kept(self, reference: Reference) -> dict[int, Tensor]:
        """A mask `[H, tokens]` for each layer that loses entries."""
        return {}

    def in_four_bits(self, count: int) -> range:
        """Which of the `count` entries that a KV head keeps are quantised."""
        return range(max(0, count - _RECENT))

    def head_bytes(self, layer: CompressedLayer, count: int) -> int:
        in_four_bits = len(self.in_four_bits(count))
        return quantised_bytes(in_four_bits, *layer.head_dims) + (count - in_four_bits) * sum(layer.head_dims) * 2

    def build(self, reference: Reference) -> Built:
        """A copy of the full cache that attends as the peer's own would."""
        full = reference.full_in_segments()
        kept = self.kept(reference)
        sizes = []

        def change(index: int, entries: KVEntries) -> KVEntries:
            if index in kept:
                entries = entries.without(~kept[index].to(entries.keys.device))
            keys, values = entries.keys.clone(), entries.values.clone()
            for head, present in enumerate(entries.present):
                slots = present.nonzero()[:, 0]  # A group of keys has only kept entries, as if the others were gone.
                sizes.append(self.head_bytes(full.layers[index], len(slots)))
                slots = slots[list(self.in_four_bits(len(slots)))]
                keys[head, slots], values[head, slots] = quantised(keys[head, slots], values[head, slots])
            return replace(entries, keys=keys, values=values)

        cache = into_segments(copy.deepcopy(full), change)
        return Built(cache, sum(sizes), sum(sizes) / full_cache_bytes_in_16_bits(full))


class KVzip(Peer):
    def in_four_bits(self, count: int) -> range:
        return range(SINKS, count if self.name == "kvzip4" else 0)

    def kept(self, reference: Reference) -> dict[int, Tensor]:
        """The best entries of all KV heads together, as many as fit. The sinks always stay."""
        scores = reference.kvzip_scores
        layers = reference.full_in_segments().layers
        table = torch.cat(list(scores.values()))
        heads, tokens = table.shape
        layer_of_head = [layers[index] for index in scores for _ in range(layers[index].heads)]
        order = table.flatten().argsort(descending=True, stable=True)

        def size(count: int) -> int:
            by_head = (order[:count] // tokens).bincount(minlength=heads).tolist()
            return sum(map(self.head_bytes, layer_of_head, by_head))

        if isinstance(self.config.memory, float):
            budget = self.config.memory * sum(tokens * sum(layer.head_dims) * 2 for layer in layer_of_head)
        else:
            budget = parse_size(self.config.memory, "memory")
        count = bisect_right(range(len(order) + 1), budget, key=size) - 1
        kept = table.isinf().flatten().index_fill(0, order[:count], True).view(heads, tokens)
        return dict(zip(scores, kept.split([len(layer_scores) for layer_scores in scores.values()]), strict=True))


def make_peers(names: tuple[str, ...], sizes: tuple[float | str, ...]) -> list[Peer]:
    peers: list[Peer] = []
    for name in names:
        if name == "4bit":
            peers.append(Peer("4-bit cache", KEEP_ALL, name=name))
        else:
            method = "KVzip" if name == "kvzip" else "KVzip at 4 bits"
            peers += [KVzip(method, CompressionConfig(memory=size), name=name) for size in sizes]
    return peers
