"""A KV cache's real bytes, as a share of the full cache in 16 bits. Recurrent states count on neither side."""

from typing import Any

from kvcompress.cache.cache import CompressedCache
from kvcompress.cache.hf.compat import is_recurrent
from kvcompress.cache.hf.layer import CompressedLayer
from kvcompress.storage.tensors import storage_bytes


def full_cache_bytes_in_16_bits(cache: Any) -> int:
    """What the full cache's attention layers take for the same tokens. `cache` is ours or one of transformers'."""
    total = 0
    for layer in filter(_holds_entries, cache.layers):
        batch_size, heads, tokens, _ = layer.keys.shape
        if isinstance(layer, CompressedLayer):
            tokens = layer.seen if layer.window is None else min(layer.seen, layer.window.size - 1)
        total += batch_size * heads * tokens * _numbers_in_entry(layer) * 2
    return total


def share_of_16_bits(cache: CompressedCache) -> float:
    """A cache that quantises nothing counts as it would with a 16-bit model, so that float32 is no handicap."""
    held = cache.nbytes
    for layer, entries in zip(cache.layers, cache.kept().sum((1, 2)).tolist(), strict=True):
        if is_recurrent(layer):
            held -= storage_bytes(layer.conv_states, layer.recurrent_states)
        if _holds_entries(layer) and not cache.config.quantises:
            held -= entries * _numbers_in_entry(layer) * (layer.keys.itemsize - 2)
    return held / full_cache_bytes_in_16_bits(cache)


def _holds_entries(layer: Any) -> bool:
    """A layer holds no KV entries if it is only recurrent, or if it attends to another layer's."""
    return getattr(layer, "keys", None) is not None


def _numbers_in_entry(layer: Any) -> int:
    if isinstance(layer, CompressedLayer):
        return layer.full_cache_dim  # Under MLA, one latent vector is both key and value.
    return layer.keys.shape[3] + layer.values.shape[3]
