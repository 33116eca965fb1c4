"""One model's speed and memory with a compressed KV cache and with the full one, on the machine at hand."""

from dataclasses import dataclass
from itertools import pairwise
from statistics import median
from typing import Any

import psutil
import torch
from torch import Tensor
from transformers import AutoConfig, AutoModelForCausalLM, Cache, DynamicCache, PreTrainedModel, PreTrainedTokenizerBase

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
SHAPES: dict[str, dict[str, Any]] = {
    "llama-3.1-8b": {
        **{"model_type": "llama", "vocab_size": 128256, "hidden_size": 4096, "intermediate_size": 14336},
        **{"num_hidden_layers": 32, "num_attention_heads": 32, "num_key_value_heads": 8, "head_dim": 128},
        **{"max_position_embeddings": 2**17, "rope_theta": 5e5},
    }
}
# The standard deviations of the log gains in `random_model`. In a small model, they made heads as ragged as SmolLM3's.
_LAYER_SPREAD = 0.7
_HEAD_SPREAD = 0.5


@dataclass(frozen=True)
class Speed:
    prefill_seconds: float  # This includes the compression.
    tokens_per_second: float
    cache_bytes: int  # Measured after the prefill.
    peak_bytes: int | None  # Counted above what was in use before. It is None if the allocator hides it.
    offloaded_bytes: int = 0  # Measured after the prefill too.


@torch.no_grad()
def random_model(shape: dict[str, Any], device: torch.device, dtype: torch.dtype) -> PreTrainedModel:
    """Make a model of one of the `SHAPES`, with random weights.

    A trained model's KV heads matter unequally, and so keep very different numbers of entries. To imitate that, each
    head's values get a random gain.
    """
    config = AutoConfig.for_model(**shape)
    with torch.device("meta"):
        needed = AutoModelForCausalLM.from_config(config).num_parameters() * dtype.itemsize
    if device.type == "cpu" and needed > psutil.virtual_memory().available:
        raise ValueError(f"The weights take {needed / 2**30:.0f} GiB, which is more than is free. Use a GPU.")
    torch.manual_seed(0)
    with device:
        model = AutoModelForCausalLM.from_config(config, dtype=dtype, attn_implementation="sdpa")
    for layer in model.model.layers:
        gains = (_LAYER_SPREAD * torch.randn(1) + _HEAD_SPREAD * torch.randn(config.num_key_value_heads)).exp()
        layer.self_attn.v_proj.weight.view(len(gains), -1).mul_(gains[:, None].to(device))
    return model.eval()


def sample_ids(model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase | None, count: int) -> Tensor:
    """`[1, count]` tokens of the text that comes with Python, repeated if need be. With no tokenizer, random ones."""
    check_length(model, count + STEPS + 1)
    if tokenizer is None:
        generator = torch.Generator().manual_seed(0)
        return torch.randint(model.config.vocab_size, (1, count), generator=generator).to(model.device)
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


def time_prefill(model: PreTrainedModel, ids: Tensor, config: CompressionConfig | None) -> tuple[Cache, int, float]:
    """Return what `prefill_cache` does, and the seconds that it took."""
    start = clock(model.device)
    cache, cache_bytes = prefill_cache(model, ids, config)
    return cache, cache_bytes, clock(model.device) - start


def tokens_per_second(model: PreTrainedModel, cache: Cache, last_ids: Tensor, steps: int = STEPS) -> float:
    """Decode on from `last_ids [B, 1]`, and return the whole batch's rate in the median step."""
    times = [clock(model.device)]
    for _ in zip(range(steps), greedy(model, cache, last_ids), strict=False):
        times.append(clock(model.device))
    return len(last_ids) / median(after - before for before, after in pairwise(times))


def measure(model: PreTrainedModel, ids: Tensor, config: CompressionConfig | None) -> Speed:
    with peak_memory(model.device) as memory:
        cache, cache_bytes, seconds = time_prefill(model, ids, config)
        offloaded_bytes = 0 if config is None else cache.offloaded_bytes
        rate = tokens_per_second(model, cache, ids[:, -1:])
    peak = memory["peak"] - memory["before"]
    return Speed(seconds, rate, cache_bytes, peak if peak >= cache_bytes else None, offloaded_bytes)
