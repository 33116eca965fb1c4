"""How compression grows from 8k to 80k tokens, on one random layer with the head shapes of a 7B model."""

import os
from typing import Any
from unittest.mock import patch

import torch
from transformers import AutoModelForCausalLM, LlamaConfig

from eval.bench.costs import METHODS
from eval.bench.rig import Rig, milliseconds, ratio
from kvcompress import CompressedCache, CompressionConfig
from kvcompress.compression.schedule import Schedule
from kvcompress.storage.history import History

LENGTHS, ROUNDS = {"8k": 8000, "80k": 80_000}, 7


def _filled(model: Any, method: str, tokens: int) -> CompressedCache:
    """With synthetic pairs, since a real prefill of this length is quadratic and is not what is measured."""
    cache = CompressedCache(model, CompressionConfig(method, 1 / 8))
    cache.layers[0].update(*torch.randn(2, 1, 8, tokens, 128, device=model.device))
    cache.state.history = History.empty().extended(torch.randint(256, (1, tokens), device=model.device), None, None)
    cache.state.schedule = Schedule((0,))
    return cache


def _model(rig: Rig, method: str) -> Any:
    torch.manual_seed(0)
    heads = {"num_attention_heads": 32, "num_key_value_heads": 8, "head_dim": 128, "max_position_embeddings": 2**17}
    config = LlamaConfig(vocab_size=256, hidden_size=256, intermediate_size=256, num_hidden_layers=1, **heads)
    model = AutoModelForCausalLM.from_config(config).to(rig.device).eval()
    _filled(model, method, 400).compress()
    return model


def _scratch_mebibytes(rig: Rig, method: str, tokens: int) -> float:
    cache = _filled(_model(rig, method), method, tokens)
    with rig.peak_memory() as memory:
        cache.compress()
    return (memory["peak"] - memory["before"]) / 2**20


def at_7b_shapes(rig: Rig) -> dict[str, Any]:
    figures = {}
    for method in METHODS:
        model, seconds = _model(rig, method), {name: list[float]() for name in LENGTHS}
        for _ in range(ROUNDS):
            for name, tokens in LENGTHS.items():
                seconds[name].append(rig.timed(_filled(model, method, tokens).compress))
        with patch.dict(os.environ, MALLOC_MMAP_THRESHOLD_="65536"):  # or glibc hides scratch in memory freed earlier
            scratch = {name: rig.alone(_scratch_mebibytes, method, tokens) for name, tokens in LENGTHS.items()}
        figures[method] = {
            "ms": milliseconds(seconds),
            "scratch MiB": scratch,
            "time, 80k / 8k": ratio(seconds, "80k", "8k"),
            "scratch, 80k / 8k": scratch["80k"] / scratch["8k"],
        }
    return figures
