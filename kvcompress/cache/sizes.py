"""The bytes that a KV cache is compared with: the full cache's in 16 bits. Recurrent states count on neither side."""

from typing import Any

from kvcompress.cache.hf.compat import is_recurrent
from kvcompress.cache.hf.layer import CompressedLayer
from kvcompress.storage.tensors import storage_bytes


def full_cache_bytes_in_16_bits(cache: Any) -> int:
    """What the full cache's attention layers take for the same tokens. `cache` is ours or one of transformers'."""
    total = 0
    for layer in cache.layers:
        if numbers := numbers_in_entry(layer):
            batch_size, heads, tokens, _ = layer.keys.shape
            if isinstance(layer, CompressedLayer):
                tokens = layer.seen if layer.window is None else min(layer.seen, layer.window.size - 1)
            total += batch_size * heads * tokens * numbers * 2
    return total


def bytes_without_recurrence(cache: Any) -> int:
    recurrent = filter(is_recurrent, cache.layers)
    return cache.nbytes - storage_bytes([(layer.conv_states, layer.recurrent_states) for layer in recurrent])


def numbers_in_entry(layer: Any) -> int:
    """That is 0 for a layer with no entries: one that is only recurrent, or that attends to another layer's."""
    if getattr(layer, "keys", None) is None:
        return 0
    if isinstance(layer, CompressedLayer):
        return layer.full_cache_dim  # under MLA, one latent vector is both key and value
    return layer.keys.shape[3] + layer.values.shape[3]
