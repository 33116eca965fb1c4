"""What the engine cannot do is refused as it starts, and nothing changes for one that has not asked for us."""

import re
from unittest.mock import patch

import pytest
from engines import TOKEN_BYTES, greedy, make_llm, running, stock_answer, text
from made_up_profile import made_up
from tiny import LATENT, save_tiny, tiny
from vllm.distributed import cleanup_dist_env_and_memory
from vllm.v1.attention.backends.registry import AttentionBackendEnum
from vllm.v1.worker.gpu.spec_decode.dspark.config import DSparkSpeculatorConfig
from vllm.v1.worker.gpu.spec_decode.speculator_config import SpeculatorConfig

from kvcompress import CompressionConfig
from kvcompress.integrations.vllm.arguments import engine_args, run_server

CONFIG = CompressionConfig(memory="1/8")


def refusal(*args, **options):
    with pytest.raises(ValueError) as caught:
        make_llm(*args, **options)
    cleanup_dist_env_and_memory()
    return str(caught.value)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"scheduler_cls": None}, "another scheduler_cls"),
        ({"enable_prompt_embeds": True, "gpu_runner": True}, "token ids"),
        ({"enable_chunked_prefill": False, "max_num_batched_tokens": 4096}, "a chunk at a time"),
        ({"kv_cache_dtype": "fp8"}, "quantises KV entries itself"),
        ({"attention_backend": "TRITON_ATTN"}, "only ours reads segments"),
        ({"kv_cache_memory_bytes": 500 * TOKEN_BYTES}, "Raise gpu_memory_utilization or kv_cache_memory_bytes"),
    ],
)
def test_options(llama, options, reason):
    assert reason in refusal(llama, CONFIG, **options)


def test_a_pool_too_small_for_min_tokens(llama):
    config = CompressionConfig(min_tokens=3000)
    assert "lower min_tokens" in refusal(llama, config, kv_cache_memory_bytes=2000 * TOKEN_BYTES)


def test_a_drafter_that_projects_its_context(llama):
    drafts = {"method": "ngram", "num_speculative_tokens": 1}
    with patch.object(SpeculatorConfig, "projects_context_kv", DSparkSpeculatorConfig.projects_context_kv):
        assert "DFlash or DSpark" in refusal(llama, CONFIG, gpu_runner=True, speculative_config=drafts)


def test_a_size_under_the_floor_is_refused_before_any_work(llama):
    """The oracle is the floor that a compression itself finds."""
    of_any_text = int(re.search(r"at least (\d+) bytes", refusal(llama, CompressionConfig(memory="1KiB")))[1])
    with running(llama, CONFIG) as engine:
        engine.run([text(300)], greedy(extra_args={"kvcompress_memory": "1KiB"}))
        least = int(re.search(r"at least (\d+) bytes", engine.failures.call_args.args[2])[1])
        for size, code in (least - 1, "validation_error"), (least, "compression_error"):
            engine.run([text(300)], greedy(extra_args={"kvcompress_memory": f"{size}B"}))
            assert engine.failures.call_args.args[1] == code
        real = int(re.search(r"at least (\d+) bytes", engine.failures.call_args.args[2])[1])
    assert of_any_text < least < real <= least + 300 * 8


def test_a_head_that_does_not_exist(llama):
    assert "Head (0, 2) does not exist" in refusal(llama, CompressionConfig(keep=0.25, heads=[(0, 2)]))


def test_another_models_profile(llama):
    assert "made for another model" in refusal(llama, CompressionConfig(profile=made_up(tiny(seed=1))))


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"family": "bloom", "attn_implementation": "eager"}, "ALiBi"),
        ({"family": "deepseek_v3", **LATENT}, "MLA"),
    ],
)
def test_models(tmp_path, options, reason):
    assert reason in refusal(save_tiny(tmp_path, **options), CONFIG)


def test_windows_need_blocks_of_their_own(tmp_path):
    folder = save_tiny(tmp_path, family="gemma2")
    assert "blocks of their own" in refusal(folder, CONFIG, disable_hybrid_kv_cache_manager=True, pool_tokens=16384)


def test_a_head_of_a_window_is_not_compressed(tmp_path):
    config = CompressionConfig(keep=0.25, heads=[(0, 0)])
    assert "full attention in the layers [1, 3]" in refusal(save_tiny(tmp_path, family="gemma2"), config)


def test_a_sliding_window_is_refused_unless_no_text_reaches_it(tmp_path):
    options = {"family": "mistral", "sliding_window": 1500}
    folder = save_tiny(tmp_path, **options)
    assert "a sliding window of 1500 tokens" in refusal(folder, CONFIG)
    with running(folder, CompressionConfig(keep=1.0), max_model_len=1500) as engine:
        assert engine.answers([text(1400)]) == [stock_answer(tiny(**options), text(1400))]


def test_the_server_leaves_no_option_of_ours_to_the_user(llama):
    with pytest.raises(ValueError, match="--scheduler-cls"):
        run_server([str(llama), "--host", "127.0.0.1", "--scheduler-cls", "another"], engine_args(CONFIG))


def test_a_later_engine_in_the_process_gets_the_stock_attention(llama):
    with running(llama, CONFIG):
        assert AttentionBackendEnum.CPU_ATTN.get_path().startswith("vllm.")
