"""The paper's masked KV cache (experiment E3): every entry stays, and evicted ones get the log-weight -inf."""

from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor

from kvcompress.cache.cache import CompressedCache
from kvcompress.cache.state import CacheState
from kvcompress.compression.config import CompressionConfig
from kvcompress.storage.entries import MERGED, KVEntries
from kvcompress.storage.segment import Segment


class MaskedState(CacheState):
    def check_offloading(self, config: CompressionConfig) -> None:
        if config.offload is not None:
            raise ValueError("A MaskedCache keeps every entry on the device. Drop offload, or use a CompressedCache.")

    def adopt(self, index: int, segment: Segment) -> Segment:
        layer = self.layers[index]
        return self.pack(index, [segment.entries(seq, layer.dtype) for seq in range(layer.batch_size)])

    def pack(self, index: int, entries: list[KVEntries]) -> Segment:
        return super().pack(index, [self._with_evicted(index, seq, kept) for seq, kept in enumerate(entries)])

    def _with_evicted(self, index: int, seq: int, kept: KVEntries) -> KVEntries:
        mask = self.history.mask_of(seq)
        held = self.layers[index].entries_of(seq, None if mask is None else mask.cpu())
        tokens = self.history.tokens_in(seq)
        is_token = (held.positions > MERGED) & (held.positions < tokens)
        is_kept = torch.stack([torch.isin(*head) for head in zip(held.positions, kept.positions, strict=True)])
        evicted = held.without(~is_token | is_kept)
        return KVEntries.join([replace(evicted, log_weights=torch.full_like(held.log_weights, -torch.inf)), kept])


class MaskedCache(CompressedCache):
    """A KV cache that masks entries in place of evicting them, so it frees nothing.

    It takes the arguments of `CompressedCache`, and gives the same logits. The prefill is never masked.

    Example:
        cache = MaskedCache(model, CompressionConfig.paper("halving", keep=0.25))
        model(input_ids, past_key_values=cache)
        print(cache.masked())
    """

    state_class = MaskedState

    def masked(self) -> Tensor:
        """Count the masked entries in each head, as `[layers, batch, kv_heads]`."""
        counts = torch.zeros_like(self.kept())
        for index, layer in self.state.compressed_layers.items():
            if layer.segment is not None:
                counts[index] = counts.new_tensor([layer.segment.masked_in(seq) for seq in range(layer.batch_size)])
        return counts

    def held(self, layer: int, head: int, seq: int = 0) -> KVEntries:
        """Return all of a KV head's entries, masked ones included."""
        return self.layers[layer].head(seq, head, self.state.history.mask_of(seq))

    def mask(self, coresets: Mapping[tuple[int, int], KVEntries]) -> None:
        """Mask all but these entries in the given (layer, head)s, for coresets chosen outside the cache."""
        if self.state.history.batch_size != 1:
            raise ValueError("mask() needs a cache that holds one prompt. Run the prefill first, with one sequence.")
        segments = []
        for index, layer in self.state.compressed_layers.items():
            heads = [coresets.get((index, head), self.held(index, head)) for head in range(layer.heads)]
            entries = KVEntries.join_heads([of_head.map(lambda column: column[None]) for of_head in heads])
            segments.append((index, self.state.pack(index, [entries])))
        self.state.store(segments, 0)
