"""The paper's masked form of eviction (experiment E3): every pair stays, and evicted ones get the log-weight -inf."""

from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor

from kvcompress.cache.cache import CompressedCache
from kvcompress.cache.state import CacheState
from kvcompress.storage.pairs import MERGED, Pairs


class MaskedState(CacheState):
    def store(self, heads: dict[int, list[Pairs]], croppable_tokens: int) -> None:
        for index, kept in heads.items():
            for owner, pairs in enumerate(kept):
                row, head = divmod(owner, self.layers[index].heads)
                held = self.layers[index].head(row, head, self.history.mask_of(row))
                token = (held.positions != MERGED) & (held.positions < self.history.tokens_in(row))
                evicted = held[token & ~torch.isin(held.positions, pairs.positions)]
                masked = replace(evicted, log_weights=torch.full_like(evicted.log_weights, -torch.inf))
                kept[owner] = Pairs.join([masked, pairs])
        super().store(heads, croppable_tokens)


class MaskedCache(CompressedCache):
    """Gives the logits of a `CompressedCache` with the same config, and frees nothing.

    The prefill is never masked. It takes the arguments of `CompressedCache`.

    Example:
        cache = MaskedCache(model, CompressionConfig.paper("halving", keep=0.25))
        model(input_ids, past_key_values=cache)
        print(cache.masked())
    """

    state_class = MaskedState

    def masked(self) -> Tensor:
        """Pairs under the mask, `[layers, batch, kv_heads]`."""
        counts = torch.zeros_like(self.kept())
        for index, layer in self.state.compressed_layers.items():
            if layer.pages is not None:
                heads = map(layer.pages.head, range(len(layer.pages.lengths)))
                hidden = [int(head.log_weights.isinf().sum()) for head in heads]
                counts[index] = torch.tensor(hidden).view_as(counts[index])
        return counts

    def held(self, layer: int, head: int, row: int = 0) -> Pairs:
        """All of a head's pairs, masked ones included."""
        return self.layers[layer].head(row, head, self.state.history.mask_of(row))

    def mask(self, coresets: Mapping[tuple[int, int], Pairs]) -> None:
        """Mask all but these pairs in the given (layer, head)s, for coresets chosen outside the cache."""
        if self.state.history.rows != 1:
            raise ValueError("mask() needs a cache that holds one prompt. Run the prefill first, with one row.")
        heads = {
            index: [coresets.get((index, head), self.held(index, head)) for head in range(layer.keys.shape[1])]
            for index, layer in self.state.compressed_layers.items()
        }
        self.state.store(heads, 0)
