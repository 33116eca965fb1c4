"""Generation with compression in one call."""

from typing import Any

from transformers import PreTrainedModel

from kvcompress.cache.cache import CompressedCache
from kvcompress.cache.generation.prefill import generate_with
from kvcompress.compression.config import CompressionConfig


def generate(model: PreTrainedModel, *args: Any, compression: CompressionConfig | None = None, **kwargs: Any) -> Any:
    """`model.generate(...)` with a new compressed cache.

    Under `memory`, a long prompt of plain text is read in chunks, so that its full cache never exists.

    Args:
        model: A transformers model.
        *args: Go to `model.generate`.
        compression: How far and how to compress. By default, a quarter of the pairs are kept.
        **kwargs: Go to `model.generate`.

    Example:
        output = kvcompress.generate(model, **inputs, compression=CompressionConfig(memory="1/16"), max_new_tokens=64)
    """
    if kwargs.get("cache") is not None or kwargs.get("past_key_values") is not None:
        raise ValueError("kvcompress.generate makes its own cache. To use yours, call model.generate with it.")
    return generate_with(model, CompressedCache(model, compression), *args, **kwargs)
