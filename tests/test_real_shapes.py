"""Heads as wide and as many as real models have, on several threads.

Each dtype runs in a process of its own: `torch.set_num_threads` changes MKL for good, and a fault there may hang.
"""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from oracle import oracle, snapshot
from tiny import feed, tiny, tokens

from kvcompress import CompressedCache, CompressionConfig, tuning
from kvcompress.cache.generation import prefill as generation

SHAPES = [(128, 8, 32), (256, 8, 8), (128, 32, 32)]  # head_dim, KV heads, query heads


def relative_error(found, expected):
    return float((found.float() - expected.float()).norm() / expected.float().norm())


@torch.no_grad()
def check_shapes(dtype):
    torch.set_num_threads(2)
    ids = tokens(310)
    for head_dim, heads, query_heads in SHAPES:
        shape = {"head_dim": head_dim, "num_key_value_heads": heads, "num_attention_heads": query_heads}
        model = tiny(dtype=dtype, num_hidden_layers=1, **shape)
        stock = model(ids).logits[:, 300:]
        errors = {}
        for method in ("rehearsal", "uniform"):
            cache = CompressedCache(model, CompressionConfig(method, memory="1/8"))
            feed(model, cache, ids[:, :300])
            expected = oracle(model, ids, snapshot(cache), subset=False)[:, 300:]
            found = torch.cat([feed(model, cache, part) for part in ids[:, 300:].split(9, 1)], 1)
            assert relative_error(found, expected) < 0.05, shape
            errors[method] = relative_error(found, stock)
        assert errors["rehearsal"] < errors["uniform"], (shape, errors)


@torch.no_grad()
def check_chunks(dtype):
    """A later chunk is appended to quantised entries, and the prompt's end refits them."""
    tuning.CHUNK_TOKENS = 256
    ids = tokens(610)
    model = tiny(dtype=dtype, num_hidden_layers=1, head_dim=128, num_key_value_heads=8, num_attention_heads=32)
    cache = generation.prefill_prompt(model, CompressedCache(model, CompressionConfig(memory="1/8")), ids[:, :600])
    expected = oracle(model, ids, snapshot(cache), subset=False)[:, 600:]
    assert relative_error(feed(model, cache, ids[:, 600:]), expected) < 0.05


@pytest.mark.parametrize("dtype", ["float32", "bfloat16", "float16"])
def test_wide_heads_after_set_num_threads(dtype):
    program = f"from test_real_shapes import *; check_shapes(torch.{dtype}); check_chunks(torch.{dtype})"
    environment = {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")}
    subprocess.run([sys.executable, "-c", program], cwd=Path(__file__).parent, env=environment, check=True, timeout=600)
