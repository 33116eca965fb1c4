"""Our own implementations of the three peers that answer people's questions beside our caches.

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
from kvcompress.cache.generation.prefill import prefill
from kvcompress.cache.hf.attention.hook import AttentionCall, intercept_attention
from kvcompress.cache.hf.layer import CompressedLayer
from kvcompress.cache.sizes import full_cache_bytes_in_16_bits
from kvcompress.checks import parse_size
from kvcompress.compression.config import CompressionConfig
from kvcompress.experiments.comparison.variants import KEEP_ALL, Built, Variant
from kvcompress.experiments.harness.shared_prefill import into_segments
from kvcompress.experiments.questions.four_bits import quantised, quantised_bytes
from kvcompress.experiments.questions.reference import FullCache, Reference
from kvcompress.storage.entries import KVEntries

PEERS = ("4bit", "kvzip", "kvzip4")
_RECENT = 32  # The 4-bit cache leaves this many of the last tokens unquantised.

SINKS = 4  # The first tokens, which KVzip always keeps.
CHUNK_TOKENS = 2048  # How many tokens KVzip has the model repeat at once.
_CUE = 8  # The request for a later chunk quotes this many tokens before it, to say where it starts.
_QUERY_BLOCK = 256


@dataclass(frozen=True)
class Peer(Variant):
    """The 4-bit cache. A subclass changes which entries are kept, and which of those are quantised."""

    name: str = ""  # Its name in the setting `peers`.

    def kept(self, reference: Any) -> dict[int, Tensor]:
        """A mask `[H, tokens]` for each layer that loses entries."""
        return {}

    def in_four_bits(self, count: int) -> range:
        """Which of the `count` entries that a KV head keeps are quantised."""
        return range(max(0, count - _RECENT))

    def head_bytes(self, layer: CompressedLayer, count: int) -> int:
        in_four_bits = len(self.in_four_bits(count))
        return quantised_bytes(in_four_bits, *layer.head_dims) + (count - in_four_bits) * sum(layer.head_dims) * 2

    def build(self, reference: FullCache[Any]) -> Built:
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
    """KVzip (Kim et al., 2025): the model repeats its text, and a KV entry scores the most attention that it gets.

    Unlike kvpress's implementation, this one also scores the template and the system prompt.
    """

    def in_four_bits(self, count: int) -> range:
        return range(SINKS, count if self.name == "kvzip4" else 0)

    def kept(self, reference: Any) -> dict[int, Tensor]:
        """The best entries of all KV heads together, as many as fit. The sinks always stay."""
        scores = kvzip_scores(reference)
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


def kvzip_scores(reference: Reference) -> dict[int, Tensor]:
    """The scores `[H, tokens]` for each layer of full attention. They are computed once, for all sizes."""
    stored = reference.stored("kvzip", lambda: {str(layer): each for layer, each in _score_entries(reference).items()})
    return {layer: stored[str(layer)] for layer in sorted(map(int, stored))}


def _score_entries(reference: Reference) -> dict[int, Tensor]:
    model, tokenizer, context = reference.model, reference.tokenizer, reference.context
    full = reference.full_in_segments()
    prompt = context.prompt
    layers = full.state.compressed_layers
    scores = {index: torch.zeros(layer.heads, len(prompt)) for index, layer in layers.items() if layer.window is None}
    for start in range(context.text_start, len(prompt), CHUNK_TOKENS):
        end = min(start + CHUNK_TOKENS, len(prompt))
        if start == context.text_start:
            request = tokenizer.encode("\n\nRepeat the previous context exactly.", add_special_tokens=False)
        else:
            words = "\n\nRepeat the part of the previous context exactly, starting with"
            request = tokenizer.encode(words, add_special_tokens=False) + prompt[start - _CUE : start]
        scored = torch.tensor([*range(context.text_start), *range(start, end)])
        _repeat(model, full, request + context.closing + prompt[start:end], scored, scores)
    for layer_scores in scores.values():
        layer_scores[:, :SINKS] = torch.inf
    return scores


def _repeat(model: Any, full: CompressedCache, ids: list[int], scored: Tensor, scores: dict[int, Tensor]) -> None:
    """Feed `ids` after the prompt, and raise the `scores` of the positions `scored`."""
    cache = copy.deepcopy(full)

    def attend(call: AttentionCall) -> tuple[Tensor, Tensor | None]:
        index = cache.state.updated[0] if cache.state.updated else None
        if index in scores:
            keys = full.layers[index].entries_of(0, None).keys[:, scored]
            scores[index][:, scored] = scores[index][:, scored].maximum(_peaks(call, keys).cpu())
        return call.stock()

    with intercept_attention(attend):
        prefill(model, cache, torch.tensor([ids], device=model.device))


def _peaks(call: AttentionCall, keys: Tensor) -> Tensor:
    """The largest weight on each of `keys [H, n, Dk]`, in a softmax over them and the call's own earlier tokens."""
    queries = call.queries()[0]
    count = keys.shape[1]
    keys = torch.cat([keys, call.keys[0]], 1).float()
    peaks = keys.new_zeros(len(keys), count)
    for first in range(0, queries.shape[2], _QUERY_BLOCK):
        block = queries[:, :, first : first + _QUERY_BLOCK]
        end = count + first + block.shape[2]
        logits = call.softmax().capped(block @ keys[:, None, :end].mT)
        is_later = torch.ones(logits.shape[2:], dtype=torch.bool, device=logits.device).triu(count + first + 1)
        weights = logits.masked_fill_(is_later, -torch.inf).softmax(3)
        peaks = peaks.maximum(weights[..., :count].amax((1, 2)))
    return peaks
