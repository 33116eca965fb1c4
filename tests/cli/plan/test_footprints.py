"""A plan's bytes, against those of real caches and real weights."""

import pytest
import torch
from tiny import EXPERTS, GEMMA4, GROUPED, LATENT, MAMBA, NEWEST, continue_text, feed, tiny, tiny_gemma_vl, tokens
from transformers import AutoConfig, DynamicCache

from kvcompress import CompressedCache, CompressionConfig
from kvcompress.cli.plan.plans import Plan

pytestmark = pytest.mark.skipif(not NEWEST, reason="older releases of transformers lack some of these kinds of layer")

KINDS = {
    "full attention": ("llama", {}),
    "short windows": ("gemma3_text", {}),
    "long windows": ("gemma3_text", {"sliding_window": 500}),
    "only windows": ("mistral", {"sliding_window": 400}),
    "recurrent layers": ("qwen3_next", {}),
    "a recurrence beside attention": ("falcon_h1", GROUPED | MAMBA),
    "shared caches": ("gemma4_text", GEMMA4 | {"num_kv_shared_layers": 2}),
    "MLA": ("deepseek_v3", LATENT),
}


def plan_for(model, length, **settings):
    return Plan(model.config, CompressionConfig(**settings), length)


@pytest.fixture(params=KINDS, scope="module")
def of_each_kind(request):
    family, settings = KINDS[request.param]
    return tiny(family, torch.bfloat16, **settings)


@pytest.mark.parametrize("length", [5, 600])
def test_the_full_cache_is_a_dynamic_cache(of_each_kind, length):
    cache = DynamicCache(config=of_each_kind.config)
    feed(of_each_kind, cache, tokens(length))
    entries = states = 0
    for layer in map(vars, cache.layers):
        entries += sum(layer[name].nbytes for name in ("keys", "values") if layer.get(name) is not None)
        for name in ("conv_states", "recurrent_states"):
            states += sum(each.nbytes for each in layer.get(name, {}).values() if each is not None)
    full, fp8, _ = plan_for(of_each_kind, length).in_transformers.caches
    assert (full.held, fp8.held) == (entries + states, entries // 2 + states)


def test_a_compressed_cache_holds_what_was_planned(of_each_kind):
    """The second pass is the longest that leaves its tokens waiting."""
    settings = {"memory": "1/4", "min_tokens": 0}
    cache = CompressedCache(of_each_kind, CompressionConfig(**settings))
    feed(of_each_kind, cache, tokens(700))
    *_, planned = plan_for(of_each_kind, 700, **settings).in_transformers.caches
    assert 0.9 * planned.held <= cache.nbytes <= planned.held + 16  # a recurrent layer counts its tokens in a tensor
    feed(of_each_kind, cache, tokens(200))
    assert planned.held < cache.nbytes <= planned.most <= 2.5 * cache.nbytes


def test_a_text_under_min_tokens_is_exact(of_each_kind):
    cache = CompressedCache(of_each_kind, CompressionConfig(min_tokens=4096))
    continue_text(of_each_kind, cache, tokens(898), 3)
    host = plan_for(of_each_kind, 900).in_transformers
    full, _, planned = host.caches
    assert planned.held == full.held <= cache.nbytes <= planned.most <= 1.2 * cache.nbytes
    assert planned.working == 0 and "stays exact" in host.notes[0]


@pytest.mark.parametrize("memory", ["1/1000", "40KiB", "1GiB"])
def test_a_floor_and_a_size(memory):
    model = tiny(dtype=torch.bfloat16)
    cache = CompressedCache(model, CompressionConfig(memory=memory))
    feed(model, cache, tokens(700))
    *_, planned = plan_for(model, 700, memory=memory, min_tokens=0).in_transformers.caches
    assert cache.nbytes == pytest.approx(planned.held, rel=0.3) and cache.nbytes <= planned.most


def test_a_size_under_the_floor_is_refused_as_by_the_cache(model):
    assert "Raise memory" in plan_for(model, 700, memory="2KiB", min_tokens=0).in_transformers.refusal


@pytest.mark.parametrize(
    ("family", "settings"),
    [("bloom", {}), ("mamba2", {"num_heads": 8, "head_dim": 16, "n_groups": 1}), ("diffllama", GROUPED), ("doge", {})],
)
def test_a_refusal_is_the_real_caches(family, settings):
    model = tiny(family, attn_implementation="eager", **settings)
    with pytest.raises(ValueError, match="kvcompress cannot") as real:
        feed(model, CompressedCache(model), tokens(16))
    assert plan_for(model, 100).in_transformers.refusal == str(real.value)


@pytest.mark.parametrize("make", [tiny_gemma_vl, lambda: tiny("mixtral"), lambda: tiny(tie_word_embeddings=True)])
def test_weights_are_those_of_the_model(make):
    model = make().bfloat16()
    real = {weight.data_ptr(): weight.nbytes for weight in model.state_dict().values()}
    assert plan_for(model, 100).weights.nbytes == sum(real.values())


FOUR_BITS = {"num_bits": 4, "type": "int", "group_size": 32}
ATTENTION, EXPERT = 2 * 64 * (64 + 32 + 32 + 64), 2 * 2 * 3 * 64 * 64  # numbers in the tiny Mixtral's two layers


@pytest.mark.parametrize(
    ("settings", "numbers", "bits"),
    [
        ({"quant_method": "fp8"}, ATTENTION + EXPERT, 8),
        ({"quant_method": "fp8", "modules_to_not_convert": ["model.layers.*.self_attn"]}, EXPERT, 8),
        ({"quant_method": "mxfp4"}, EXPERT, 4.25),
        ({"quant_method": "awq", "bits": 4, "group_size": 32}, ATTENTION + EXPERT, 4.625),
        ({"quant_method": "gptq", "bits": 8, "group_size": -1}, ATTENTION + EXPERT, 8),
        ({"quant_method": "bitsandbytes", "load_in_4bit": True}, ATTENTION + EXPERT, 4.5),
        (
            {"quant_method": "modelopt", "quant_algo": "NVFP4", "ignore": ["model.layers.1*"]},
            (ATTENTION + EXPERT) / 2,
            4.5,
        ),
        (
            {
                "quant_method": "compressed-tensors",
                "config_groups": {"0": {"weights": FOUR_BITS}},
                "ignore": ["re:.*mlp"],
            },
            ATTENTION,
            4.5,
        ),
    ],
)
def test_quantised_weights(settings, numbers, bits):
    model = tiny("mixtral", **EXPERTS)
    model.config.quantization_config = settings
    assert plan_for(model, 100).weights.nbytes == 2 * model.num_parameters() - numbers * (16 - bits) / 8


def test_llama_8b_in_80_gib():
    sizes = {"vocab_size": 128_256, "intermediate_size": 14_336, "num_key_value_heads": 8}
    plan = Plan(
        AutoConfig.for_model("llama", max_position_embeddings=2**17, **sizes), CompressionConfig(), 2**17, 80 * 2**30
    )
    assert plan.weights.nbytes == 2 * 8_030_261_248
    for host in (plan.in_transformers, plan.in_vllm):
        full, fp8, ours = host.caches
        assert (full.held, fp8.held) == (16 * 2**30, 8 * 2**30) and ours.held == pytest.approx(2 * 2**30, rel=0.02)
        assert (plan.fitting(full), plan.fitting(fp8)) == (3, 7) and 16 < plan.fitting(ours) < 28


def test_the_peak_is_never_under_that_of_a_shorter_text_which_is_still_exact():
    config = AutoConfig.for_model("llama", num_hidden_layers=2, max_position_embeddings=8192)
    exact, compressed = (Plan(config, CompressionConfig(memory="1/2"), length) for length in (4095, 4100))
    for host in ("in_transformers", "in_vllm"):
        before, after = (getattr(plan, host).caches[-1] for plan in (exact, compressed))
        assert after.held < before.held <= before.most <= after.most
