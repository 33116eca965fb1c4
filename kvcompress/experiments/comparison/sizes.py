"""A KV cache's real bytes, as a share of the full cache in 16 bits."""

from kvcompress.cache.cache import CompressedCache
from kvcompress.cache.sizes import bytes_without_recurrence, full_cache_bytes_in_16_bits, numbers_in_entry


def share_of_16_bits(cache: CompressedCache) -> float:
    """A cache that quantises nothing counts as it would with a 16-bit model, so that float32 is no handicap."""
    held = bytes_without_recurrence(cache)
    if not cache.config.quantises:
        for layer, entries in zip(cache.layers, cache.kept().sum((1, 2)).tolist(), strict=True):
            if numbers := numbers_in_entry(layer):
                held -= entries * numbers * (layer.keys.itemsize - 2)
    return held / full_cache_bytes_in_16_bits(cache)
