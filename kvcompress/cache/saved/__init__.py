"""A cache as one safetensors file. docs/formats.md describes the format."""

from kvcompress.cache.saved.format import path_of_rank
from kvcompress.cache.saved.reading import opened
from kvcompress.cache.saved.writing import save

__all__ = ["opened", "path_of_rank", "save"]
