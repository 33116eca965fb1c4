"""`kvcompress plan` repeats vLLM's arithmetic of blocks, since it runs without vLLM. The oracle is a real engine."""

import pytest
from compiled_ops import standing_in
from engines import greedy, running, text
from hybrids import TEXT_MODELS
from tiny import save_tiny
from transformers import AutoConfig
from vllm.distributed import cleanup_dist_env_and_memory
from vllm.model_executor.layers.mamba.gdn.qwen_gdn_linear_attn import FLA_CHUNK_SIZE

from kvcompress import CompressionConfig
from kvcompress.cli.plan.plans import Plan

TOKENS = 1500
LARGE_STATES = {"linear_key_head_dim": 32, "linear_value_head_dim": 32}  # they make vLLM's blocks longer
ODD_WINDOWS = {"layer_types": ["sliding_attention"] * 5 + ["full_attention"] * 2, "num_hidden_layers": 7}  # one pad


@pytest.mark.parametrize(
    ("family", "settings", "dtype", "min_tokens"),
    [
        ("qwen3_next", LARGE_STATES, "float32", 4096),  # the stand-ins for its recurrence take no other dtype
        ("gemma4_text", {}, "bfloat16", 4096),
        ("gemma3_text", ODD_WINDOWS, "bfloat16", 0),
    ],
)
def test_a_running_request_holds_the_planned_bytes(family, settings, dtype, min_tokens, tmp_path):
    config = CompressionConfig(min_tokens=min_tokens, interval=64)
    save_tiny(tmp_path, family=family, **TEXT_MODELS[family] | settings)
    *_, planned = Plan(AutoConfig.from_pretrained(tmp_path), config, TOKENS).in_vllm.caches
    cleanup_dist_env_and_memory()
    options = {"dtype": dtype, "max_model_len": TOKENS, "enable_prefix_caching": True}
    if family == "qwen3_next":
        options["block_size"] = FLA_CHUNK_SIZE  # vLLM aligns its blocks to this by itself, but only on a GPU
    with standing_in(), running(tmp_path, config, **options) as engine:
        name = engine.add(text(TOKENS - 12), greedy(12))
        while name not in engine.finished:
            share = engine.scheduler.get_kv_cache_usage()
            engine.step()
        blocks = round(share * (engine.scheduler.kv_cache_manager.block_pool.num_gpu_blocks - 1))
        held = blocks * engine.segment_manager.pool.full_block_bytes // (2 if dtype == "float32" else 1)
    assert planned.held <= held <= planned.most
