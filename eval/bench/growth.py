"""How the time of compression grows from 8k to 80k tokens, on one random layer with the head_dim of a 7B model."""

from typing import Any

import torch
from transformers import AutoModelForCausalLM, LlamaConfig

from eval.bench.machine import Machine, Timings, milliseconds, ratio
from eval.bench.memory import CONFIG
from eval.bench.metered import MeteredCache
from kvcompress import CompressedCache
from kvcompress.cache.generation.prefill import prefill_prompt

LENGTHS = {"8k": 8000, "80k": 80_000}
_WARM_UP = 400  # tokens


def growth(machine: Machine) -> dict[str, Any]:
    """Add up the time of all the compressions in a chunked prefill. The layer has two KV heads, to save time."""
    torch.manual_seed(0)
    heads = {"num_attention_heads": 8, "num_key_value_heads": 2, "head_dim": 128}
    sizes = {"vocab_size": 256, "hidden_size": 256, "intermediate_size": 256, "max_position_embeddings": 2**17}
    shape = LlamaConfig(num_hidden_layers=1, **sizes, **heads)
    model = AutoModelForCausalLM.from_config(shape, dtype=getattr(torch, machine.dtype)).to(machine.device).eval()
    prefill_prompt(model, CompressedCache(model, CONFIG), torch.randint(256, (1, _WARM_UP), device=model.device))

    seconds: Timings = {name: [] for name in LENGTHS}
    for _ in machine.rounds(3):
        for name, tokens in LENGTHS.items():
            cache = MeteredCache(model, CONFIG)
            prefill_prompt(model, cache, torch.randint(256, (1, tokens), device=model.device))
            seconds[name].append(cache.state.compression_seconds)
    return {"ms": milliseconds(seconds), "time, 80k / 8k": ratio(seconds, "80k", "8k")}
