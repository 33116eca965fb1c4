from kvcompress.experiments.comparison.sizes import full_cache_bytes_in_16_bits

__all__ = ["full_cache_bytes_in_16_bits"]
