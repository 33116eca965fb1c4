"""Latent, shared, hybrid and sliding layers, beyond what the sweep checks of every family."""

import copy

import pytest
import torch
from tiny import GEMMA4, GROUPED, LATENT, MAMBA, RECENT, close, continue_text, feed, tiny, tokens

from eval.sweep.oracle import log_weights, masked_logits
from kvcompress import CompressedCache, CompressionConfig
from kvcompress.hf.latent import Expansion
from kvcompress.hf.weights import value_metrics

recent_only = pytest.mark.skipif(not RECENT, reason="5.2 has no such layers")
KINDS = {
    "latent": ("deepseek_v3", LATENT),
    "shared": ("gemma4_text", GEMMA4 | {"num_kv_shared_layers": 2}),
    "keys as values": ("gemma4_text", GEMMA4 | {"attention_k_eq_v": True, "num_global_key_value_heads": 1}),
    "hybrid": ("falcon_h1", GROUPED | MAMBA),
}
IDS = tokens(130)


def of_kind(kind):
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
def test_a_latent_layer_takes_the_stock_layers_bytes_until_it_is_compressed():
    model = of_kind("latent")
    cache = CompressedCache(model, CompressionConfig(keep=1))
    feed(model, cache, IDS)
    stock = sum(layer.keys.nbytes + layer.values.nbytes for layer in model(IDS).past_key_values.layers)
    assert stock <= cache.nbytes < 1.02 * stock
    assert cache.kept().tolist() == [[[130]], [[130]]]


@recent_only
def test_the_value_metric_of_a_latent_goes_through_each_heads_expansion():
    model = of_kind("latent")
    cache = CompressedCache(model)
    feed(model, cache, IDS[:, :9])
    attention = model.model.layers[0].self_attn
    metric = value_metrics(attention.o_proj, 1, 24, Expansion(attention, cache.layers[0]).to_values)[0]
    latent = torch.linspace(-1, 1, 24)
    values = attention.kv_b_proj(latent).view(4, -1)[:, 8:]
    moves = attention.o_proj(torch.block_diag(*values))
    close(latent @ metric @ latent, moves.square().sum(1).mean())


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
