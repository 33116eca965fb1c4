"""Doing at start-up the work that would otherwise slow the first request."""

import math

import torch
from transformers import PreTrainedModel

from kvcompress.cache.cache import CompressedCache
from kvcompress.cache.generation.prefill import prefill_prompt
from kvcompress.cache.hf.models import position_limit, restarts_its_recurrence
from kvcompress.compression.config import SHORTEST_COMPRESSED, CompressionConfig


def warm_up(model: PreTrainedModel, config: CompressionConfig) -> None:
    """Compress a text, then prefill and decode from it, so that no request waits for kernels to compile or load."""
    length = SHORTEST_COMPRESSED + 32
    if length < (position_limit(model) or math.inf):
        ids = torch.arange(length, device=model.device)[None] % model.get_input_embeddings().num_embeddings
        cache = prefill_prompt(model, CompressedCache(model, config), ids[:, :SHORTEST_COMPRESSED])
        if not restarts_its_recurrence(model):
            prefill_prompt(model, cache, ids[:, :-1])
        prefill_prompt(model, cache, ids[:, : cache.get_seq_length() + 1])
