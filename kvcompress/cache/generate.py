"""`kvcompress.generate`: one `generate()` with a compressed KV cache."""

from typing import Any

from transformers import PreTrainedModel

from kvcompress.cache.cache import CompressedCache
from kvcompress.cache.generation.prefill import generate_with
from kvcompress.compression.config import CompressionConfig


def generate(model: PreTrainedModel, *args: Any, compression: CompressionConfig | None = None, **kwargs: Any) -> Any:
    """Call `model.generate(...)` with a new compressed KV cache, and return its output.

    Under `memory`, a long prompt of plain text is prefilled in chunks, so that its full cache never exists.

    Args:
        model: A transformers model.
        *args: Positional arguments for `model.generate`.
        compression: How far and how to compress. By default, a quarter of the KV entries are kept.
        **kwargs: Keyword arguments for `model.generate`.

    Example:
        output = kvcompress.generate(model, **inputs, compression=CompressionConfig(memory="1/16"), max_new_tokens=64)
    """
    if kwargs.get("cache") is not None or kwargs.get("past_key_values") is not None:
        raise ValueError("kvcompress.generate makes its own cache. To use yours, call model.generate with it.")
    return generate_with(model, CompressedCache(model, compression), *args, **kwargs)
