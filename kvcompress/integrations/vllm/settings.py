"""What the user asked for. It travels to each of the engine's processes inside vLLM's own config."""

from dataclasses import dataclass, replace

from kvcompress.compression.config import CompressionConfig
from kvcompress.integrations.vllm.support import NO_OFFLOADING
from kvcompress.prefix_cache.disk import DiskTier


@dataclass(frozen=True)
class Settings:
    config: CompressionConfig
    page_memory: float | int  # the ceiling for segments: a share of vLLM's KV cache memory, or bytes
    caches_prefixes: bool = False  # compressed ones
    disk: DiskTier | None = None  # the prefix cache's folder, if it has one

    def __post_init__(self) -> None:
        if self.config.offload is not None:
            raise ValueError(f"{NO_OFFLOADING} Drop offload, or use kvcompress.enable with transformers.")

    def config_for(self, memory: float | str | None) -> CompressionConfig:
        """Return the config of a request, which may name its own size."""
        return self.config if memory is None else replace(self.config, memory=memory, keep=None, budget=None)
