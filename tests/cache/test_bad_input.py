import copy
import dataclasses

import pytest
import torch
from tiny import QUARTER, RECENT, continue_text, feed, tiny, tokens
from transformers import AutoConfig, AutoModelForSeq2SeqLM

from kvcompress import CompressedCache, CompressionConfig


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        *(
            ({"keep": keep}, r"keep must be a share in \(0, 1\]")
            for keep in (0, -0.1, 1.5, 25, float("nan"), "x", "1/0", True)
        ),
        ({"keep": 0.5, "budget": 9}, "Both keep and budget"),
        *(({"budget": budget}, "budget must be") for budget in (0, 2.5, True)),
        (
            {"method": "snapkv"},
            "rehearsal, halving, halving_recentred, balancekv, kernel_halving, uniform, heavy_hitter",
        ),
        ({"sinks": -1}, "sinks must be"),
        *(({"min_tokens": count}, "min_tokens must be") for count in (-1, 2.5, True, "many")),
        ({"seed": -1}, "seed must be"),
        ({"weighted": "no"}, "weighted must be"),
        ({"when": "never"}, "when must be"),
        ({"heads": [1, 2]}, "pairs, such as"),
        ({"heads": []}, "heads is empty"),
        ({"heads": [(-1, 0)]}, "A layer in heads"),
    ],
)
def test_bad_config(settings, message):
    with pytest.raises(ValueError, match=message):
        CompressionConfig(**settings)


@pytest.mark.parametrize("keep", ["25%", "1/4", " 0.25 ", "25 %", ".25"])
@pytest.mark.parametrize("method", ["Heavy-Hitter", "HEAVY_HITTER", " heavy hitter"])
def test_configs_as_people_type_them(keep, method):
    assert CompressionConfig(method, keep) == CompressionConfig("heavy_hitter", 0.25)


def test_a_config_is_frozen():
    with pytest.raises(dataclasses.FrozenInstanceError):
        CompressionConfig().keep = 2


@pytest.mark.parametrize(
    ("head", "message"), [((4, 0), "does not exist"), ((1, 2), "does not exist"), ((0, 0), "no full attention")]
)
def test_a_head_that_cannot_be_compressed(head, message):
    with pytest.raises(ValueError, match=message):
        CompressedCache(tiny("gemma3_text"), CompressionConfig(keep=0.25, heads=[head]))


def test_non_finite_keys(model):
    model.model.layers[1].self_attn.k_proj.weight[0, 0] = torch.nan
    with pytest.raises(ValueError, match="Layer 1 has non-finite keys"):
        feed(model, CompressedCache(model, QUARTER), tokens(100))


@pytest.mark.parametrize("call", [feed, continue_text])
def test_an_empty_prompt(model, call):
    with pytest.raises(ValueError, match="prompt is empty"):
        call(model, CompressedCache(model, QUARTER), tokens(0))


def test_attention_that_cannot_be_hooked_is_refused():
    with pytest.raises(ValueError, match="cannot be hooked"):
        CompressedCache(tiny("bloom", attn_implementation="eager"))


def test_an_encoder_decoder_is_refused():
    config = AutoConfig.for_model("t5", d_model=8, d_ff=8, d_kv=4, num_layers=1, num_heads=2, vocab_size=32)
    with pytest.raises(ValueError, match="encoder-decoder"):
        CompressedCache(AutoModelForSeq2SeqLM.from_config(config))


@pytest.mark.skipif(RECENT, reason="later releases support hybrids")
def test_a_hybrid_is_refused_in_5_2():
    with pytest.raises(ValueError, match="hybrid"):
        CompressedCache(tiny("qwen3_next"))


def test_a_hook_that_never_fires_is_an_error():
    model = tiny("gpt2", attn_implementation="eager", reorder_and_upcast_attn=True)
    with pytest.raises(ValueError, match="hook never fired"):
        feed(model, CompressedCache(model, QUARTER), tokens(100))


def test_a_cache_for_another_model(model):
    cache = CompressedCache(model, QUARTER)
    with pytest.raises(RuntimeError, match="hook is not active"):
        cache.update(torch.zeros(1, 2, 9, 16), torch.zeros(1, 2, 9, 16), 0)
    with pytest.raises(ValueError, match="another model"):
        feed(copy.deepcopy(model), cache, tokens(9))


def test_arguments_of_the_wrong_type(model):
    with pytest.raises(TypeError, match="transformers model"):
        CompressedCache(CompressionConfig())
    with pytest.raises(TypeError, match="Expected a CompressionConfig"):
        CompressedCache(model, 0.25)


def test_a_prompt_beyond_the_positions_is_named(caplog):
    learned, with_rope = (tiny(family, max_position_embeddings=64) for family in ("gpt2", "llama"))
    with pytest.raises(ValueError, match="70 tokens are beyond the model's 64 positions"):
        feed(learned, CompressedCache(learned, QUARTER), tokens(70))
    feed(with_rope, CompressedCache(with_rope, QUARTER), tokens(70))
    assert "beyond the model's 64 positions" in caplog.text
