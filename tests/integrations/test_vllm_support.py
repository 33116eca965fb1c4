"""Which models the vLLM host takes, by their configs alone. vLLM need not be installed."""

import pytest
from transformers import CONFIG_MAPPING, AutoConfig

from kvcompress.integrations.vllm.support import unsupported


def config_of(family, **options):
    if family not in CONFIG_MAPPING:
        pytest.skip(f"This release of transformers has no {family}.")
    return AutoConfig.for_model(family, **options)


@pytest.mark.parametrize(
    "family",
    [
        *("llama", "qwen2", "qwen3", "qwen3_moe", "gpt2", "phi3", "falcon", "cohere2", "olmo3", "llava", "qwen3_vl"),
        *("qwen3_next", "qwen3_5", "qwen3_5_moe", "nemotron_h", "falcon_h1", "lfm2"),
        *("gemma2", "gemma3", "gemma3_text", "gpt_oss", "gemma4", "gemma4_text"),
    ],
)
def test_supported(family):
    assert unsupported(config_of(family)) is None


@pytest.mark.parametrize(
    ("family", "options", "reason"),
    [
        ("deepseek_v3", {}, "MLA"),
        ("bloom", {}, "ALiBi"),
        ("falcon", {"alibi": True}, "ALiBi"),
        ("whisper", {}, "cross-attention"),
        ("mllama", {}, "cross-attention"),
        ("llama4", {}, "chunked attention"),
        ("llama", {"is_causal": False}, "bidirectional"),
        ("llama", {"v_head_dim": 64}, "keys and values of different sizes"),
        ("mamba2", {}, "no full-attention layer"),
        ("granitemoehybrid", {"layer_types": ["mamba"] * 2, "num_hidden_layers": 2}, "no full-attention layer"),
        ("mistral", {"sliding_window": 4096}, "max_model_len=4096"),
    ],
)
def test_unsupported(family, options, reason):
    assert reason in unsupported(config_of(family, **options))


def test_a_window_that_no_text_outgrows_is_full_attention():
    mistral = config_of("mistral", sliding_window=4096)
    assert unsupported(mistral, 4096) is None
    assert "sliding window of 4096" in unsupported(mistral, 4097)
