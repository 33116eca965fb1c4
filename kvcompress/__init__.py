"""A drop-in compressed KV cache for Hugging Face language models."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from kvcompress.cache.cache import CompressedCache
    from kvcompress.cache.document import CompressedDocument
    from kvcompress.cache.enable import disable, enable, generate
    from kvcompress.cache.hf.loading import load_model
    from kvcompress.cache.prefix_store import PrefixStore
    from kvcompress.calibration.calibrating import calibrate
    from kvcompress.compression.config import CompressionConfig
    from kvcompress.compression.one_head import select
    from kvcompress.compression.profiles.profile import Profile

__all__ = [
    "CompressedCache",
    "CompressedDocument",
    "CompressionConfig",
    "PrefixStore",
    "Profile",
    "calibrate",
    "disable",
    "enable",
    "generate",
    "load_model",
    "select",
]
__version__ = "0.1.0"

# These are imported on first use, because torch takes seconds to load, and `kvcompress --help` should not wait for it.
_MODULES = {
    "CompressedCache": "cache.cache",
    "CompressedDocument": "cache.document",
    "CompressionConfig": "compression.config",
    "PrefixStore": "cache.prefix_store",
    "Profile": "compression.profiles.profile",
    "calibrate": "calibration.calibrating",
    "disable": "cache.enable",
    "enable": "cache.enable",
    "generate": "cache.enable",
    "load_model": "cache.hf.loading",
    "select": "compression.one_head",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'kvcompress' has no attribute {name!r}")
    return getattr(import_module(f"kvcompress.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
