"""Sparse attention (DeepSeek V3.2, Qwen4), in which an *indexer* picks the tokens that each query attends to.

The indexer has small keys of its own. All of them stay, and count toward `memory`, so it picks as it would with the
full KV cache. A query then attends to those of its picks that were kept.
"""

import copy
from collections import defaultdict
from typing import Any, Self

import torch
from torch import Tensor

from kvcompress.cache.hf.compat import StockIndexedLayer

_NAME = "indexer"  # transformers' name for these keys, among a layer's "compressed states"


class IndexerKeys(StockIndexedLayer):
    """transformers' own layer for sparse attention, without the KV entries."""

    seen = 0  # tokens, padding included
    group_size = 1  # tokens that are pooled into one key

    @property
    def pooled(self) -> Tensor | None:
        """The key of each group, `[B, groups, D]`. It is None in a layer that uses an earlier layer's picks."""
        return self.compressed_states.get(_NAME)

    @property
    def unfinished(self) -> Tensor | None:
        """The keys of the last group's tokens, `[B, group_size, key_dim]`, which are not pooled yet."""
        return self.compression_tails.get(_NAME)

    @property
    def key_dim(self) -> int:
        """How many numbers are held for each token."""
        return 0 if self.pooled is None else self.pooled.shape[2] // self.group_size

    def bytes_per_seq(self, tokens: int, narrowed: bool) -> int:
        if self.pooled is None:
            return 0
        groups = -(-tokens // self.group_size)
        pooled = groups * self.pooled.shape[2] * (2 if narrowed else self.pooled.itemsize)
        return pooled + (0 if self.unfinished is None else self.unfinished[0].nbytes)

    def get_seq_length(self) -> int:
        return self.seen

    def add(self, keys: Tensor, token_counts: Tensor, count: int, group_size: int = 1, **options: Any) -> Tensor:
        """Store the keys of a pass of `count` tokens, and return the keys of all tokens."""
        if self.pooled is not None:
            keys = keys.to(self.pooled.dtype)
            if self.pooled.is_inference() and not torch.is_inference_mode_enabled():  # it is written in place
                self.compressed_states[_NAME] = self.pooled.clone()
        self.seen += count
        self.group_size = group_size
        options = {name: x.detach() if isinstance(x, Tensor) else x for name, x in options.items()}
        return self.update_compressed_states(keys.detach(), token_counts, count, group_size, **options)

    def restore(self, pooled: Tensor, unfinished: Tensor | None, seen: int) -> None:
        self.seen = seen
        self.compressed_states[_NAME] = pooled
        if unfinished is not None:
            self.compression_tails[_NAME] = unfinished
            self.group_size = unfinished.shape[1]

    def narrow(self) -> None:
        """Hold float32 keys in 16 bits, which is what a share of memory refers to."""
        if self.pooled is not None and self.pooled.dtype == torch.float32:
            self.compressed_states[_NAME] = self.pooled.bfloat16()

    def forget(self, count: int) -> None:
        if self.pooled is not None:
            self.crop(-count)
            self.seen -= count

    def reorder_cache(self, seqs: Tensor) -> None:
        for tensors in (self.compressed_states, self.compression_tails):
            for name, tensor in tensors.items():
                tensors[name] = tensor[seqs.to(tensor.device)]

    def snapshot(self) -> Self:
        """Return a copy. It shares the tensors, because a pass writes in place only beyond the last finished group."""
        other = copy.copy(self)
        other.compressed_states = dict(self.compressed_states)
        other.compression_tails = dict(self.compression_tails)
        other.compression_history = defaultdict(list, {name: list(x) for name, x in self.compression_history.items()})
        return other


class ServesIndexers:
    """What an indexer asks of a cache. The methods of `Cache` accept only transformers' own layers."""

    layers: Any

    def get_compression_tail(self, layer_idx: int) -> Tensor | None:
        return self.layers[layer_idx].indexer.unfinished

    def update_compressed_states(self, states: Tensor, layer_idx: int, *args: Any, **kwargs: Any) -> Tensor:
        layer = self.layers[layer_idx]
        layer.indexer.record_past = layer.record_past
        return layer.indexer.add(states, *args, **kwargs)
