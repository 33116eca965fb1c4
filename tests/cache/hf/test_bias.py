"""Attention that asks for each entry's position: sparse attention, a bias by distance, or a mask with its own rule."""

from functools import cache

import pytest
import torch
from tiny import NEWEST, QUARTER, close, continue_text, feed, tiny, tokens

from eval.sweep.families import tiny_model
from eval.sweep.oracle import log_weights, masked_logits
from eval.sweep.sizes import OF_FAMILY
from kvcompress import CompressedCache, CompressionConfig
from kvcompress.compression.rehearsal.queries.replay import replay
from kvcompress.experiments.paper.capture import capture

pytestmark = pytest.mark.skipif(not NEWEST, reason="5.2 and 5.17 have no such models")
SPARSE = ["deepseek_v32", "qwen4_text", "minimax_m3_vl_text"]
FAMILIES = [*SPARSE, "inkling2_text"]
IDS = tokens(130) % 240 + 3
model_of = cache(tiny_model)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_default_method_equals_masking(family):
    model = model_of(family)
    cache = CompressedCache(model, CompressionConfig(budget=48))
    feed(model, cache, IDS[:, :120])
    expected = masked_logits(model, IDS, log_weights(cache))[:, 120:]
    close(torch.cat([feed(model, cache, part) for part in IDS[:, 120:].split([1, 9], 1)], 1), expected, 1e-3)


@pytest.mark.parametrize("family", [*FAMILIES, "jetmoe"])
def test_replayed_tokens_ask_what_the_model_would(family):
    model = model_of(family)
    ids = torch.nn.functional.pad(IDS, (5, 0))
    mask = (ids != 0).long()
    positions = (mask.cumsum(1) - 1).clamp(min=0)
    cache = CompressedCache(model, CompressionConfig(keep=1))
    feed(model, cache, ids[:, :105], attention_mask=mask[:, :105], position_ids=positions[:, :105])
    outputs = []
    seq = cache.state.sequences()[0]
    seq.host.body.get_decoder().layers[-1].register_forward_hook(lambda _, __, output: outputs.append(output))
    replay(seq, IDS[0, 100:], lambda layer, stats: None)
    with model.get_decoder().layers[-1].register_forward_hook(lambda _, __, output: outputs.append(output)):
        model(ids, attention_mask=mask, position_ids=positions)
    ours, theirs = (output[0] if isinstance(output, tuple) else output for output in outputs)
    close(ours, theirs[:, 105:], 1e-3)


@pytest.mark.parametrize("family", SPARSE[:2])
@pytest.mark.parametrize("options", [{"num_beams": 2}, {"prompt_lookup_num_tokens": 3}])
def test_an_indexer_follows_beams_and_drafts(family, options):
    model = model_of(family)
    ids = IDS[:, :25].repeat(1, 3)
    expected = continue_text(model, None, ids, num_beams=options.get("num_beams", 1))
    cache = CompressedCache(model, CompressionConfig(keep=1))
    assert torch.equal(continue_text(model, cache, ids, **options), expected)


def test_an_indexer_forgets_cropped_tokens_and_a_failed_pass():
    model = model_of("deepseek_v32")
    cache = CompressedCache(model, CompressionConfig("uniform", budget=60))
    with torch.inference_mode():
        feed(model, cache, IDS[:, :110])
    expected = masked_logits(model, IDS, log_weights(cache))[:, 110:]
    feed(model, cache, IDS[:, :7])
    cache.crop(-7)
    with model.model.norm.register_forward_hook(lambda *_: 1 / 0), pytest.raises(ZeroDivisionError):
        feed(model, cache, IDS[:, :25])
    close(feed(model, cache, IDS[:, 110:]), expected, 1e-3)


def test_a_query_whose_picks_are_all_evicted_sees_no_later_token():
    model = tiny_model("deepseek_v32")
    for layer in model.model.layers:
        layer.self_attn.indexer.index_topk = 1
    logits = []
    for ending in (IDS[:, 125:], IDS[:, :5]):
        cache = CompressedCache(model, CompressionConfig("uniform", budget=12, recent=4))
        feed(model, cache, IDS[:, :120])
        logits.append(feed(model, cache, torch.cat([IDS[:, 120:125], ending], 1))[:, :5])
    close(*logits)


def test_latents_that_layers_share_are_refused(monkeypatch):
    monkeypatch.setitem(OF_FAMILY, "mistral_large4_text", {"kv_source_layers": [0, 1, 1, 3]})
    with pytest.raises(ValueError, match="latents that another layer caches"):
        CompressedCache(tiny_model("mistral_large4"))


def test_the_papers_experiments_do_not_take_it_for_plain_attention():
    with pytest.raises(ValueError, match="sparse or biased"):
        capture(model_of("deepseek_v32"), [3, 4, 5], 1)


def test_a_budget_that_the_indexer_would_use_up_is_refused():
    model = model_of("deepseek_v32")
    with pytest.raises(ValueError, match=r"indexer.*not compressed"):
        feed(model, CompressedCache(model, CompressionConfig(memory="1/8")), tokens(300))


@pytest.mark.parametrize("implementation", ["sdpa", "eager"])
def test_a_window_that_only_the_mask_knows_of_is_refused(implementation):
    def hide_the_start(attention, args, inputs):
        sees = torch.ones(130, 130, dtype=torch.bool).tril().triu(-50)[None, None]
        return args, inputs | {"attention_mask": sees if implementation == "sdpa" else sees.log()}

    model = tiny(attn_implementation=implementation)
    model.model.layers[1].self_attn.register_forward_pre_hook(hide_the_start, with_kwargs=True)
    with pytest.raises(ValueError, match="a rule of its own"):
        feed(model, CompressedCache(model, QUARTER), IDS)
