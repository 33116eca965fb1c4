"""The traps in which transformers would answer wrongly in silence, and interruptions."""

import copy

import pytest
import torch
from oracle import oracle, snapshot
from tiny import QUARTER, RECENT, close, continue_text, feed, tiny, tokens

from kvcompress import CompressedCache, CompressionConfig
from kvcompress.cache.hf.layer import CompressedLayer

IDS = tokens(120)


def prefilled(model, method="rehearsal"):
    cache = CompressedCache(model, CompressionConfig(method, budget=48, recent=8))
    feed(model, cache, IDS[:, :100])
    return cache


@pytest.mark.parametrize(
    ("call", "ids", "options", "message"),
    [
        (continue_text, IDS[:, :100], {}, "already wholly cached"),
        (continue_text, IDS[:, :50], {}, "already wholly cached"),
        (continue_text, IDS.flip(1), {}, "does not extend what is cached"),
        (continue_text, IDS[:, 100:], {"attention_mask": None}, "does not extend what is cached"),
        (continue_text, IDS, {"use_cache": False}, "use_cache=False"),
        (feed, IDS, {"attention_mask": torch.ones(1, 120)}, "100 cached and 120 new"),
        (feed, IDS[:, 100:], {"attention_mask": torch.arange(120)[None] > 0}, "changes which compressed tokens"),
        (feed, IDS[:, 100:], {"attention_mask": torch.zeros(1, 1, 20, 120)}, "only a 2D attention_mask"),
        (feed, IDS[:, 100:], {"output_attentions": True}, "no attention matrix"),
    ],
)
def test_a_trap_is_refused_and_nothing_is_lost(model, call, ids, options, message):
    cache = prefilled(model)
    expected = feed(model, copy.deepcopy(cache), IDS[:, 100:])
    with pytest.raises(ValueError, match=message):
        call(model, cache, ids, **options)
    assert torch.equal(feed(model, cache, IDS[:, 100:]), expected)


@pytest.mark.skipif(not RECENT, reason="5.2 needs the whole text")
def test_new_tokens_alone_with_a_mask_over_all(model):
    whole = continue_text(model, prefilled(model), IDS)
    assert torch.equal(
        continue_text(model, prefilled(model), IDS[:, 100:], attention_mask=torch.ones_like(IDS)), whole[:, 100:]
    )


@pytest.mark.parametrize("method", ["rehearsal", "halving"])
@pytest.mark.parametrize("count", [3, 5, 13])
def test_cropping_tokens_that_no_head_has_evicted(model, method, count):
    cache = prefilled(model, method)
    feed(model, cache, tokens(5, seed=9))
    cache.crop(-count)
    text = torch.cat([torch.cat([IDS[:, :100], tokens(5, seed=9)], 1)[:, :-count], IDS[:, 100:]], 1)
    assert cache.get_seq_length() == 105 - count and cache.kept().float().mean() == 53 - count
    expected = oracle(model, text, snapshot(cache), subset=False)[:, -20:]
    close(feed(model, cache, IDS[:, 100:]), expected)


def test_cropped_input_does_not_count_toward_the_next_compression(model):
    cache = prefilled(model)
    for _ in range(3):
        feed(model, cache, tokens(200))
        cache.crop(-200)
    assert cache.get_seq_length() == 100 and cache.kept().float().mean() == 48


@pytest.mark.parametrize("method", ["uniform", "heavy_hitter", "rehearsal"])
def test_compressing_again_after_a_crop(model, method):
    cache = CompressedCache(model, CompressionConfig(method, 0.6, recent=20))
    feed(model, cache, IDS[:, :100])
    cache.crop(-20)
    feed(model, cache, IDS[:, 80:92])
    cache.config = CompressionConfig(method, budget=40, recent=20)
    cache.compress()
    assert cache.kept().float().mean() == 40
    for entries in snapshot(cache)[1].values():
        assert {*range(4), *range(80, 92)} <= set(entries.positions.tolist())
        assert method != "uniform" or entries.log_weights.exp().sum().item() == pytest.approx(92)


@pytest.mark.parametrize("method", ["heavy_hitter", "rehearsal"])
def test_compressing_beside_a_head_that_a_crop_emptied(model, method):
    cache = CompressedCache(model, CompressionConfig(method, budget=8, sinks=0, recent=8, heads=[(0, 0)]))
    feed(model, cache, IDS[:, :100])
    cache.crop(-8)
    cache.config = CompressionConfig(method, budget=48, heads=[(1, 0), (1, 1)])
    with pytest.raises(ValueError, match="layer 0 with no"):
        cache.compress()
    feed(model, cache, IDS[:, 92:93])
    cache.compress()
    assert cache.kept()[0].tolist() == [[1, 93]] and cache.kept()[1].sum() == 96


def test_cropping_everything_empties_the_cache(model):
    cache = prefilled(model)
    cache.crop(-100)
    assert cache.nbytes == 0 and torch.equal(feed(model, cache, ids := tokens(9, 3)), model(ids).logits)


def test_cropping_into_evicted_tokens(model):
    cache = prefilled(model)
    cache.crop(-5)
    with pytest.raises(ValueError, match="only the last 3"):
        cache.crop(-4)
    assert cache.get_seq_length() == 95


def test_reset_gives_a_new_cache(model):
    cache = prefilled(model)
    cache.reset()
    assert cache.get_seq_length() == cache.nbytes == 0
    assert torch.equal(
        continue_text(model, cache, IDS.flip(1)),
        continue_text(model, CompressedCache(model, cache.config), IDS.flip(1)),
    )


def interrupt(model, cache, ids, error):
    def fail(*_):
        raise error

    with model.model.layers[-1].mlp.register_forward_hook(fail), pytest.raises(error):
        feed(model, cache, ids)


@pytest.mark.parametrize("family", ["llama", "gemma3_text"])
@pytest.mark.parametrize("error", [KeyboardInterrupt, MemoryError])
@pytest.mark.parametrize("count", [1, 300])
def test_an_interrupted_pass_leaves_model_and_cache_intact(family, error, count):
    model = tiny(family)
    stock, cache = model(IDS).logits, prefilled(model)
    expected = feed(model, copy.deepcopy(cache), IDS[:, 100:])
    interrupt(model, cache, tokens(count), error)
    assert torch.equal(model(IDS).logits, stock) and torch.equal(feed(model, cache, IDS[:, 100:]), expected)


def test_an_interrupted_first_pass_leaves_an_empty_cache(model):
    interrupt(model, cache := CompressedCache(model, QUARTER), IDS, KeyboardInterrupt)
    assert cache.nbytes == 0 and torch.equal(feed(model, cache, IDS), model(IDS).logits)


@pytest.mark.skipif(not RECENT, reason="5.2 has no hybrid cache layers")
def test_an_interrupted_recurrent_layer_refuses_further_use():
    model = tiny("qwen3_next")
    interrupt(model, cache := prefilled(model), tokens(3), KeyboardInterrupt)
    with pytest.raises(RuntimeError, match=r"interrupted.*reset"):
        feed(model, cache, tokens(1))
    cache.reset()
    close(feed(model, cache, IDS), model(IDS).logits)


def test_an_interrupted_replacement_of_segments_refuses_further_use(model, monkeypatch):
    cache, replace = prefilled(model), CompressedLayer.replace_all
    monkeypatch.setattr(
        CompressedLayer,
        "replace_all",
        lambda layer, *rest: replace(layer, *rest) if layer is cache.layers[0] else 1 / 0,
    )
    with pytest.raises(ZeroDivisionError):
        feed(model, cache, tokens(300))
    with pytest.raises(RuntimeError, match="interrupted"):
        continue_text(model, cache, IDS)
