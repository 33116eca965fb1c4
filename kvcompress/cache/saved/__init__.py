"""Saving the KV cache of a transformers model, and loading it again. `storage/saved/` knows the file's format."""

from kvcompress.cache.saved.reading import CacheFile
from kvcompress.cache.saved.writing import save

__all__ = ["CacheFile", "save"]
