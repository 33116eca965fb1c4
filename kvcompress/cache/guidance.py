"""Classifier-free guidance runs the model on a second text, the negative prompt, with a cache of its own."""

from contextlib import nullcontext
from functools import partial
from typing import Any

from torch import Tensor
from transformers import LogitsProcessorList, PreTrainedModel, UnbatchedClassifierFreeGuidanceLogitsProcessor

from kvcompress.cache.cache import CompressedCache
from kvcompress.cache.generation.prefill import cache_kwargs, prefilling_in_chunks
from kvcompress.compression.config import CompressionConfig


def without_negative_prompt(arguments: dict[str, Any]) -> dict[str, Any]:
    """Those arguments of a `generate()` that may bear on the prompt's own cache."""
    return {name: value for name, value in arguments.items() if not name.startswith("negative_prompt_")}


def compress_negative_prompts(
    model: PreTrainedModel, processors: LogitsProcessorList, config: CompressionConfig
) -> None:
    """Give a compressed cache to each of these processors that would start a stock one for this model."""
    for processor in processors:
        if isinstance(processor, UnbatchedClassifierFreeGuidanceLogitsProcessor) and processor.model is model:
            context = processor.unconditional_context
            if context["first_pass"] and context["use_cache"]:
                processor.model = partial(_forward, model, CompressedCache(model, config))


def _forward(model: PreTrainedModel, cache: CompressedCache, ids: Tensor, /, attention_mask: Tensor, **_: Any) -> Any:
    """Stands in for the model. `ids` are the negative prompt at first, and then one token at a time."""
    start = cache.get_seq_length()
    # Guidance gives positions to padding too, and chunks would not.
    may_chunk = start == 0 and attention_mask.all()
    with prefilling_in_chunks(model, cache, (ids,), {"attention_mask": attention_mask}) if may_chunk else nullcontext():
        unread = ids[:, cache.get_seq_length() - start :]
        return model(unread, attention_mask=attention_mask, use_cache=True, **cache_kwargs(model, cache))
