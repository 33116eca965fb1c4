"""The paper's masked form of eviction (experiment E3): every pair stays, and evicted ones get the log-weight -inf."""

from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor

from kvcompress.cache.cache import CompressedCache
from kvcompress.cache.state import CacheState
from kvcompress.storage.entries import MERGED, Pairs
from kvcompress.storage.segment import Pages


class MaskedState(CacheState):
    def adopt(self, index: int, pages: Pages) -> Pages:
        layer = self.layers[index]
        nothing = Pairs.plain(layer.keys[0, :, :0], layer.values[0, :, :0])
        return self.pack(index, [Pairs.join([*pages.unpack(row, layer.dtype), nothing]) for row in range(layer.rows)])

    def pack(self, index: int, rows: list[Pairs]) -> Pages:
        return super().pack(index, [self._with_evicted(index, row, kept) for row, kept in enumerate(rows)])

    def _with_evicted(self, index: int, row: int, kept: Pairs) -> Pairs:
        mask = self.history.mask_of(row)
        held = self.layers[index].row(row, None if mask is None else mask.cpu())
        tokens = self.history.tokens_in(row)
        is_token = (held.positions > MERGED) & (held.positions < tokens)
        is_kept = torch.stack([torch.isin(*head) for head in zip(held.positions, kept.positions, strict=True)])
        evicted = held.without(~is_token | is_kept)
        return Pairs.join([replace(evicted, log_weights=torch.full_like(held.log_weights, -torch.inf)), kept])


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
                counts[index] = counts.new_tensor([layer.pages.masked_in(row) for row in range(layer.rows)])
        return counts

    def held(self, layer: int, head: int, row: int = 0) -> Pairs:
        """All of a head's pairs, masked ones included."""
        return self.layers[layer].head(row, head, self.state.history.mask_of(row))

    def mask(self, coresets: Mapping[tuple[int, int], Pairs]) -> None:
        """Mask all but these pairs in the given (layer, head)s, for coresets chosen outside the cache."""
        if self.state.history.rows != 1:
            raise ValueError("mask() needs a cache that holds one prompt. Run the prefill first, with one row.")
        pages = []
        for index, layer in self.state.compressed_layers.items():
            heads = [coresets.get((index, head), self.held(index, head)) for head in range(layer.heads)]
            pages.append(
                (
                    index,
                    self.state.pack(
                        index, [Pairs.join_heads([pairs.map(lambda column: column[None]) for pairs in heads])]
                    ),
                )
            )
        self.state.store(pages, 0)
