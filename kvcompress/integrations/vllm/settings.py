"""What the user asked for. It travels to each of the engine's processes inside vLLM's own config."""

from dataclasses import dataclass

from kvcompress.compression.config import CompressionConfig
from kvcompress.prefix_cache.disk import DiskTier


@dataclass(frozen=True)
class Settings:
    config: CompressionConfig
    page_memory: float | int  # a share of vLLM's KV cache memory, or bytes
    caches_prefixes: bool = False  # compressed ones
    disk: DiskTier | None = None  # the prefix cache's folder, if it has one
