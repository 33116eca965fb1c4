"""How compression grows from 8k to 80k tokens, on one random layer with the head shapes of a 7B model."""

import os
from typing import Any
from unittest.mock import patch

import torch
from transformers import AutoModelForCausalLM, LlamaConfig

from eval.bench import memory
from eval.bench.costs import METHODS
from eval.bench.machine import Machine, Timings, milliseconds, ratio
from eval.bench.metered import MeteredCache
from kvcompress import CompressedCache, CompressionConfig
from kvcompress.cache.generation.prefill import prefill_prompt
from kvcompress.compression.schedule import Schedule
from kvcompress.storage.history import History

LENGTHS = {"8k": 8000, "80k": 80_000}
ROUNDS = 7


def _filled(model: Any, config: CompressionConfig, tokens: int) -> CompressedCache:
    """With synthetic pairs, since a real prefill of this length is quadratic and is not what is measured."""
    cache = CompressedCache(model, config)
    heads = model.config.num_key_value_heads
    keys, values = torch.randn(2, 1, heads, tokens, 128, device=model.device, dtype=model.dtype)
    cache.layers[0].update(keys, values)
    cache.state.history = History.empty().extended(torch.randint(256, (1, tokens), device=model.device), None, None)
    cache.state.schedule = Schedule((0,))
    return cache


def _warm_model(machine: Machine, config: CompressionConfig, kv_heads: int = 8) -> Any:
    torch.manual_seed(0)
    heads = {"num_attention_heads": 4 * kv_heads, "num_key_value_heads": kv_heads, "head_dim": 128}
    sizes = {"vocab_size": 256, "hidden_size": 256, "intermediate_size": 256, "max_position_embeddings": 2**17}
    shape = LlamaConfig(num_hidden_layers=1, **sizes, **heads)
    model = AutoModelForCausalLM.from_config(shape, dtype=getattr(torch, machine.dtype)).to(machine.device).eval()
    _filled(model, config, 400).compress()
    return model


def _scratch_mebibytes(machine: Machine, config: CompressionConfig, tokens: int) -> float:
    cache = _filled(_warm_model(machine, config), config, tokens)
    with machine.peak_memory() as process:
        cache.compress()
    return (process["peak"] - process["before"]) / 2**20


def _growth(machine: Machine, config: CompressionConfig) -> dict[str, Any]:
    model = _warm_model(machine, config)
    seconds: Timings = {name: [] for name in LENGTHS}
    for _ in machine.rounds(ROUNDS):
        for name, tokens in LENGTHS.items():
            seconds[name].append(machine.timed(_filled(model, config, tokens).compress))
    with patch.dict(os.environ, MALLOC_MMAP_THRESHOLD_="65536"):  # or glibc hides scratch in memory freed earlier
        scratch = {name: machine.in_new_process(_scratch_mebibytes, config, tokens) for name, tokens in LENGTHS.items()}
    return {
        "ms": milliseconds(seconds),
        "scratch MiB": scratch,
        "time, 80k / 8k": ratio(seconds, "80k", "8k"),
        "scratch, 80k / 8k": scratch["80k"] / scratch["8k"],
    }


def under_keep(machine: Machine) -> dict[str, Any]:
    return {method: _growth(machine, CompressionConfig(method, 1 / 8)) for method in METHODS}


def under_memory(machine: Machine) -> dict[str, Any]:
    """All the compressions of a prompt that is read in chunks. The layer has two key-value heads, to save time."""
    model = _warm_model(machine, memory.CONFIG, kv_heads=2)
    seconds: Timings = {name: [] for name in LENGTHS}
    for _ in machine.rounds(3):
        for name, tokens in LENGTHS.items():
            cache = MeteredCache(model, memory.CONFIG)
            prefill_prompt(model, cache, torch.randint(256, (1, tokens), device=model.device))
            seconds[name].append(sum(compression.seconds for compression in cache.state.compressions))
    return {"ms": milliseconds(seconds), "time, 80k / 8k": ratio(seconds, "80k", "8k")}
