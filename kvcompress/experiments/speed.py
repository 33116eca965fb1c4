"""One model's speed and memory with a compressed KV cache and with the full one, on the machine at hand."""

from dataclasses import dataclass
from itertools import pairwise
from statistics import median

import torch
from torch import Tensor
from transformers import Cache, DynamicCache, PreTrainedModel, PreTrainedTokenizerBase

from kvcompress.cache.cache import CompressedCache
from kvcompress.cache.generation.prefill import prefill, prefill_prompt
from kvcompress.cache.hf.models import check_length
from kvcompress.compression.config import CompressionConfig
from kvcompress.experiments.comparison.tokens import encode
from kvcompress.experiments.corpus import read_corpus
from kvcompress.experiments.decoding import greedy
from kvcompress.experiments.harness.gauges import clock, peak_memory
from kvcompress.storage.tensors import full_cache_bytes

STEPS = 32
WARM_UP_TOKENS = 300  # This is enough to be compressed.


@dataclass(frozen=True)
class Speed:
    prefill_seconds: float  # This includes the compression.
    tokens_per_second: float
    cache_bytes: int  # Measured after the prefill.
    peak_bytes: int | None  # Counted above what was in use before. It is None if the allocator hides it.


def sample_ids(model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase, count: int) -> Tensor:
    """`[1, count]` tokens of the text that comes with Python, repeated if need be."""
    check_length(model, count + STEPS + 1)
    text = "\n\n".join(document.text for document in read_corpus([]))[: 16 * count]
    ids = torch.tensor(encode(tokenizer, text, add_special_tokens=True), device=model.device)
    return ids.repeat(-(-count // len(ids)))[None, :count]


def prefill_cache(model: PreTrainedModel, ids: Tensor, config: CompressionConfig | None) -> tuple[Cache, int]:
    """Prefill as `kvcompress.generate` would, and return the cache and its bytes. No `config` gives the full cache."""
    if config is None:
        full = prefill(model, DynamicCache(config=model.config), ids)
        return full, full_cache_bytes(full)
    cache = prefill_prompt(model, CompressedCache(model, config), ids)
    return cache, cache.nbytes


def measure(model: PreTrainedModel, ids: Tensor, config: CompressionConfig | None) -> Speed:
    with peak_memory(model.device) as memory:
        start = clock(model.device)
        cache, cache_bytes = prefill_cache(model, ids, config)
        times = [clock(model.device)]
        for _ in zip(range(STEPS), greedy(model, cache, ids[:, -1:]), strict=False):
            times.append(clock(model.device))
    step = median(after - before for before, after in pairwise(times))
    peak = memory["peak"] - memory["before"]
    return Speed(times[0] - start, 1 / step, cache_bytes, peak if peak >= cache_bytes else None)
