"""A profile that transformers made fits the same weights as vLLM lays them out, and no others."""

from dataclasses import replace
from types import SimpleNamespace
from unittest.mock import patch

import pytest
from engines import make_llm
from made_up_profile import made_up
from tiny import save_tiny, tiny
from vllm.distributed import cleanup_dist_env_and_memory

from kvcompress import CompressionConfig
from kvcompress.cache.hf.host.profiles import sample_of
from kvcompress.compression.profiles.profile import ModelSample

ONE_PROCESS = SimpleNamespace(gather=lambda value: [value])
EXPERTS = {"num_experts": 4, "num_experts_per_tok": 2, "moe_intermediate_size": 32, "num_key_value_heads": 2}


class CheckedError(Exception):
    """It stops the engine after the check, which is all that is tested here."""


@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("qwen2", {}),
        ("phi3", {}),
        ("gpt2", {"scale_attn_by_inverse_layer_idx": False, "activation_function": "relu"}),
        ("mixtral", {}),
        ("qwen2_moe", EXPERTS),
        ("qwen3_moe", EXPERTS),
    ],
)
def test_a_change_to_any_one_weight_is_refused(tmp_path, family, options):
    model = tiny(family, **options)
    config = CompressionConfig(memory="1/8", profile=made_up(model))
    loaded = []

    def keep_weights(sample, weights, layers, ranks):
        loaded.extend(weights)
        assert layers == 2
        raise CheckedError

    cleanup_dist_env_and_memory()  # a dense model's process groups have none for experts
    with patch.object(ModelSample, "check", keep_weights), pytest.raises(CheckedError):
        make_llm(save_tiny(tmp_path, family=family, **options), config, dtype="bfloat16", packs_weights=True)
    cleanup_dist_env_and_memory()

    sample = sample_of(model)
    sample.check(loaded, 2, ONE_PROCESS)
    assert len(sample.weights) >= len(list(model.parameters()))
    for name, numbers in sample.weights.items():
        tuned = numbers.clone()
        tuned[-1] += 0.1  # in a stack, that is the last expert
        with pytest.raises(ValueError, match=f"1 of {len(sample.weights)} weights differ, such as {name}"):
            replace(sample, weights=sample.weights | {name: tuned}).check(loaded, 2, ONE_PROCESS)
