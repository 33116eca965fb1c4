"""What the user asked for. It travels to each of the engine's processes inside vLLM's own config."""

from dataclasses import dataclass

from kvcompress.compression.config import CompressionConfig
from kvcompress.prefix_cache.disk import DiskTier


@dataclass(frozen=True)
class Settings:
    config: CompressionConfig
    page_memory: float | int  # a share of vLLM's cache memory, or bytes
    stores: bool = False  # whether prefixes are kept for later requests
    disk: DiskTier | None = None  # where they are also written
