"""MLA, shared, hybrid and sliding layers, beyond what the sweep checks of every family."""

import copy

import pytest
import torch
from tiny import (
    GEMMA4,
    GROUPED,
    LATENT,
    MAMBA,
    MIXED,
    NEWEST,
    QUARTER,
    RECENT,
    close,
    continue_text,
    feed,
    tiny,
    tokens,
)

from eval.sweep.oracle import log_weights, masked_logits
from kvcompress import CompressedCache, CompressionConfig
from kvcompress.cache.hf.attention.latent import Expansion
from kvcompress.cache.hf.host.weights import read_value_metric

recent_only = pytest.mark.skipif(not RECENT, reason="5.2 has no such layers")
newest_only = pytest.mark.skipif(not NEWEST, reason="5.2 and 5.17 have no such layers")
KINDS = {
    "latent": ("deepseek_v3", LATENT),
    "shared": ("gemma4_text", GEMMA4 | {"num_kv_shared_layers": 2}),
    "keys as values": ("gemma4_text", GEMMA4 | {"attention_k_eq_v": True, "num_global_key_value_heads": 1}),
    "hybrid": ("falcon_h1", GROUPED | MAMBA),
}
IDS = tokens(130)


def of_kind(kind):
    if kind == "shared" and not NEWEST:
        pytest.skip("in 5.17, layers that share entries bypass the cache")
    family, options = KINDS[kind]
    return tiny(family, **options)


@recent_only
@pytest.mark.parametrize("kind", KINDS)
def test_rehearsals_choice_equals_masking(kind):
    model = of_kind(kind)
    cache = CompressedCache(model, CompressionConfig(budget=48, weighted=False))
    feed(model, cache, IDS[:, :120])
    expected = masked_logits(model, IDS, log_weights(cache))[:, 120:]
    close(torch.cat([feed(model, cache, part) for part in IDS[:, 120:].split([1, 9], 1)], 1), expected, 1e-3)


@recent_only
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("options", [{"num_beams": 2}, {"prompt_lookup_num_tokens": 3}])
def test_beams_and_drafts_equal_the_stock_models(kind, options):
    if kind == "hybrid" and "num_beams" not in options and not NEWEST:
        pytest.skip("5.17 refuses drafts on a hybrid")
    model, ids = of_kind(kind), tokens(20).repeat(1, 3)
    cache = CompressedCache(model, CompressionConfig(keep=1))
    expected = continue_text(model, None, ids, num_beams=options.get("num_beams", 1))
    assert torch.equal(continue_text(model, cache, ids, **options), expected)


@recent_only
def test_shared_sliding_layers_see_their_whole_window_in_a_long_pass():
    model, ids = of_kind("shared"), tokens(700)
    cache = CompressedCache(model, CompressionConfig(keep=1, bits=8, recent=4))
    feed(model, cache, ids[:, :100])
    error = (feed(model, cache, ids[:, 100:]) - model(ids).logits[:, 100:]).abs()
    assert error[:, :50].mean() < 0.05


@recent_only
def test_shared_layers_get_every_token_when_only_the_last_logits_are_wanted():
    model, ids = of_kind("shared"), tokens(340)
    plain, generating = (CompressedCache(model, CompressionConfig(memory="1/4")) for _ in range(2))
    for start, end in ((0, 300), (300, 340)):
        expected = feed(model, plain, ids[:, start:end])[:, -1]
        output = continue_text(model, generating, ids[:, :end], 1, return_dict_in_generate=True, output_logits=True)
        close(output.logits[0], expected)


@recent_only
@pytest.mark.parametrize("keep", [1, 0.5])
def test_a_latent_is_held_once(keep, tmp_path):
    model = of_kind("latent")
    cache = CompressedCache(model, CompressionConfig("uniform", keep=keep))
    feed(model, cache, torch.cat([IDS.flip(1), IDS]))
    cache.batch_select_indices([1])
    cache.save(tmp_path / "cache")
    full = sum(layer.keys.nbytes + layer.values.nbytes for layer in model(IDS).past_key_values.layers)
    for each in (cache, CompressedCache.load(tmp_path / "cache", model)):
        assert keep * full <= each.nbytes < 1.08 * keep * full
        assert each.kept().tolist() == [[[130 * keep]], [[130 * keep]]]


@recent_only
def test_a_quantised_latent_serves_as_key_and_as_value():
    model = of_kind("latent")
    errors = []
    for bits in (4, 8):
        cache = CompressedCache(model, CompressionConfig(keep=1, bits=bits))
        feed(model, cache, IDS[:, :120])
        errors.append((feed(model, cache, IDS[:, 120:]) - model(IDS).logits[:, 120:]).abs().mean())
    assert errors[1] < 0.01 and errors[1] < errors[0] / 8


@recent_only
def test_an_expansion_with_a_bias_is_refused():
    model = of_kind("latent")
    projection = model.model.layers[1].self_attn.kv_b_proj
    projection.bias = torch.nn.Parameter(torch.full((projection.out_features,), 0.005))
    with pytest.raises(ValueError, match="not linear"):
        feed(model, CompressedCache(model, QUARTER), IDS)


@recent_only
def test_the_value_metric_of_a_latent_goes_through_each_heads_expansion():
    model = of_kind("latent")
    cache = CompressedCache(model, QUARTER)
    feed(model, cache, IDS[:, :9])
    attention = model.model.layers[0].self_attn
    metric = read_value_metric(attention.o_proj, 1, 32, Expansion(attention, cache.layers[0]).to_values)[0]
    latent = torch.linspace(-1, 1, 32)  # the last 8 are its RoPE key
    values = attention.kv_b_proj(latent[:24]).view(4, -1)[:, 8:]
    moves = attention.o_proj(torch.block_diag(*values))
    close(latent @ metric @ latent, moves.square().sum(1).mean())


@newest_only
@pytest.mark.parametrize("mode", ["per_loop", "last_loop"])
def test_a_model_that_adds_cache_layers_that_we_do_not_know_is_refused(mode, monkeypatch):
    monkeypatch.setattr("kvcompress.cache.hf.models._layers_run_again", lambda config: [])
    model = tiny("dory", **MIXED, n_input_layers=1, n_output_layers=1, recurrent_kv_cache_mode=mode)
    with pytest.raises(ValueError, match=r"layers of (its|their) own"):
        feed(model, CompressedCache(model, QUARTER), IDS)


def test_a_window_counts_padding_between_turns_only_until_a_compression():
    model = tiny("mistral", sliding_window=8)
    ids = torch.cat([IDS[:, :100], torch.zeros(1, 5, dtype=torch.long), IDS[:, 100:103]], 1)
    mask = (ids != 0).long()
    inputs = {"attention_mask": mask, "position_ids": mask.cumsum(1) - 1}
    stock = model(ids, **inputs).logits[:, -3:]
    solo = model(IDS[:, :103]).logits[:, -3:]
    assert (stock - solo).abs().max() > 0.5
    for bits, expected in [(None, stock), (8, solo)]:
        cache = CompressedCache(model, CompressionConfig(keep=1, bits=bits))
        feed(model, cache, ids[:, :100])
        logits = feed(model, cache, ids[:, 100:], **inputs | {"position_ids": inputs["position_ids"][:, 100:]})
        close(logits[:, -3:], expected, 0.1)


@pytest.mark.parametrize("count", [3, 20])
def test_cropping_sliding_layers(count):
    model = tiny("gemma3_text")
    cache = CompressedCache(model, CompressionConfig(keep=1))
    feed(model, cache, IDS[:, :100])
    feed(model, cache, IDS[:, 100:105])
    cache.crop(-count)
    with pytest.raises(ValueError, match="only the last"):
        copy.deepcopy(cache).crop(-40)
    close(feed(model, cache, IDS[:, 105 - count :]), model(IDS).logits[:, 105 - count :])


@recent_only
@pytest.mark.parametrize("options", [{"family": "qwen3_next"}, {"family": "falcon_h1", **GROUPED, **MAMBA}])
def test_cropping_recurrent_layers_is_refused_and_nothing_is_lost(options):
    model = tiny(**options)
    cache = CompressedCache(model, CompressionConfig(keep=1))
    feed(model, cache, IDS[:, :100])
    with pytest.raises(ValueError, match="recurrent layers cannot go back"):
        cache.crop(-1)
    close(feed(model, cache, IDS[:, 100:101]), model(IDS).logits[:, 100:101])
