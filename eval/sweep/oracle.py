"""An oracle for eviction: the stock model's eager attention over the whole text, with evicted KV entries masked."""

import sys
from typing import Any
from unittest.mock import patch

import torch
from torch import Tensor, nn
from transformers import DynamicCache, PreTrainedModel
from transformers.modeling_utils import ALL_ATTENTION_FUNCTIONS

from kvcompress import CompressedCache
from kvcompress.cache.generation.prefill import cache_kwargs


def log_weights(cache: CompressedCache) -> dict[int, Tensor]:
    """Each layer's log-weights `[H, tokens seen]`, which are -inf for a token that the KV head has evicted."""
    by_layer = {}
    for index, layer in cache.state.compressed_layers.items():
        by_layer[index] = torch.full((layer.heads, cache.get_seq_length()), -torch.inf)
        for head in range(layer.heads):
            entries = layer.head(0, head, None)
            by_layer[index][head, entries.positions] = entries.log_weights
    return by_layer


def masked_logits(model: PreTrainedModel, ids: Tensor, by_layer: dict[int, Tensor], **inputs: Any) -> Tensor:
    """The logits for `ids [1, T]`, if the tokens after the compression see the earlier ones under these log-weights."""
    cache = DynamicCache(config=model.config)
    updated: list[int] = []  # the layer whose attention comes next
    earlier: list[tuple[Tensor, int]] = []  # keys and their layers, to recognise a layer that reads another's

    def update(keys: Tensor, values: Tensor, layer_idx: int, *args: Any, **kwargs: Any) -> Any:
        updated.append(layer_idx)
        return DynamicCache.update(cache, keys, values, layer_idx, *args, **kwargs)

    def attention(module: nn.Module, *args: Any, **options: Any) -> Any:
        by_keyword = [options.pop(name) for name in ("query", "key", "value", "attention_mask")[len(args) :]]
        query, keys, values, mask, *rest = *args, *by_keyword
        layer = updated[-1] if updated else next((layer for other, layer in earlier if other is keys), -1)
        updated.clear()
        earlier.append((keys, layer))
        if layer in by_layer:
            heads, seen = by_layer[layer].shape
            mask = mask.expand(-1, query.shape[1], -1, -1).clone()
            by_head = by_layer[layer]
            if keys.shape[1] > heads and torch.equal(keys[:, :heads], keys[:, -heads:]):  # all heads, repeated
                by_head = by_head.repeat(keys.shape[1] // heads, 1)
            mask[:, :, seen:, :seen] += by_head.repeat_interleave(query.shape[1] // len(by_head), 0)[:, None]
        eager = sys.modules[type(module).__module__].eager_attention_forward
        return eager(module, query, keys, values, mask, *rest, **options)

    implementation = model.config._attn_implementation
    model.set_attn_implementation("eager")
    try:
        with patch.object(cache, "update", update), patch.object(ALL_ATTENTION_FUNCTIONS, "get_interface") as lookup:
            lookup.return_value = attention
            return model(input_ids=ids, use_cache=True, **inputs, **cache_kwargs(model, cache)).logits
    finally:
        model.set_attn_implementation(implementation)
