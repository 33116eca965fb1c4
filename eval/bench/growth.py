"""How compression grows from 8k to 80k tokens, on one random layer with the head shapes of a 7B model."""

import copy
from typing import Any

import torch
from transformers import AutoModelForCausalLM, LlamaConfig

from eval.bench.decoding import METHODS
from eval.bench.rig import Rig
from kvcompress import CompressedCache, CompressionConfig
from kvcompress.cache.history import History
from kvcompress.cache.schedule import Schedule


def _filled(model: Any, method: str, tokens: int) -> CompressedCache:
    """With synthetic pairs, since a real prefill of this length is quadratic and is not what is measured."""
    cache = CompressedCache(model, CompressionConfig(method, 1 / 8))
    cache.layers[0].update(*torch.randn(2, 1, 8, tokens, 128, device=model.device))
    cache._history = History.empty().extended(torch.randint(256, (1, tokens), device=model.device), None, None)
    cache._schedule = Schedule((0,))
    return cache


@torch.no_grad()
def _compress(rig: Rig, method: str, tokens: int, rounds: int) -> dict[str, float]:
    torch.manual_seed(0)
    heads = {"num_attention_heads": 32, "num_key_value_heads": 8, "head_dim": 128, "max_position_embeddings": 2**17}
    config = LlamaConfig(vocab_size=256, hidden_size=256, intermediate_size=256, num_hidden_layers=1, **heads)
    model = AutoModelForCausalLM.from_config(config).to(rig.device).eval()
    _filled(model, method, 400).compress()
    cache = _filled(model, method, tokens)
    caches = [copy.deepcopy(cache) for _ in range(rounds)]
    with rig.peak_memory() as memory:
        seconds = [rig.timed(caches[0].compress)]
    seconds += [rig.timed(other.compress) for other in caches[1:]]
    return {"seconds": min(seconds), "scratch MiB": (memory["peak"] - memory["before"]) / 2**20}


def at_7b_shapes(rig: Rig) -> dict[str, Any]:
    figures = {}
    for method in METHODS:
        short, long = rig.alone(_compress, method, 8000, 2), rig.alone(_compress, method, 80_000, 2)
        figures[method] = {"8k": short, "80k": long, "growth": {name: long[name] / short[name] for name in short}}
    return figures
