"""Generation with compression in one call."""

from typing import Any, TypeVar

import torch
from torch import Tensor
from transformers import PreTrainedModel

from kvcompress.cache.cache import CompressedCache
from kvcompress.compression.config import CompressionConfig
from kvcompress.hf.compat import cache_keyword
from kvcompress.hf.models import bodies, unwrap

AnyCache = TypeVar("AnyCache")


def generate(model: PreTrainedModel, *args: Any, compression: CompressionConfig | None = None, **kwargs: Any) -> Any:
    """`model.generate(...)` with a new compressed cache.

    Args:
        model: A transformers model.
        *args: Go to `model.generate`.
        compression: How far and how to compress. By default, a quarter of the pairs are kept.
        **kwargs: Go to `model.generate`.

    Example:
        output = kvcompress.generate(model, **inputs, compression=CompressionConfig(keep="1/8"), max_new_tokens=64)
    """
    if kwargs.get("cache") is not None or kwargs.get("past_key_values") is not None:
        raise ValueError("kvcompress.generate makes its own cache. To use yours, call model.generate with it.")
    return model.generate(*args, **{**kwargs, **cache_kwargs(model, CompressedCache(model, compression))})


def cache_kwargs(model: PreTrainedModel, cache: Any) -> dict[str, Any]:
    """The keyword argument that gives `model` this cache, under any release of transformers."""
    return {cache_keyword(unwrap(model).forward): cache}


def prefill(model: PreTrainedModel, cache: AnyCache, ids: Tensor) -> AnyCache:
    """Feed `ids` into a cache, without the memory that logits for all of them would take."""
    with torch.no_grad():
        bodies(unwrap(model))[0](input_ids=ids, use_cache=True, **cache_kwargs(model, cache))
    return cache
