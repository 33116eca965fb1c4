import pytest
import torch
from oracle import oracle, snapshot
from tiny import QUARTER, RECENT, SUPPORTED, close, continue_text, feed, tiny, tokens

from kvcompress import CompressedCache, CompressionConfig
from kvcompress.coresets import METHODS
from kvcompress.experiments.decoding import open_loop


@pytest.mark.parametrize("family", SUPPORTED)
def test_keep_1_gives_the_stock_logits(family):
    model, ids = tiny(family), tokens(60)
    cache = CompressedCache(model, CompressionConfig(keep=1))
    close(torch.cat([feed(model, cache, part) for part in ids.split([50, 1, 1, 8], 1)], 1), model(ids).logits)
    cache.reset()
    assert torch.equal(continue_text(model, cache, ids), continue_text(model, None, ids))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("family", SUPPORTED)
def test_eviction_agrees_with_brute_force(family, method):
    model, ids = tiny(family), tokens(130)
    cache = CompressedCache(model, CompressionConfig(method, budget=40, recent=4))
    prefill = feed(model, cache, ids[:, :120])
    assert cache.kept()[list(cache.state.compressed_layers)].float().mean() == 40
    expected = oracle(model, ids, snapshot(cache), subset=method != "rehearsal")
    later = [open_loop(model, cache, ids[:, 120:123]), feed(model, cache, ids[:, 123:])]
    close(torch.cat([prefill, *later], 1), expected, 5e-4)


@pytest.mark.parametrize("method", ["rehearsal", "halving"])
@pytest.mark.parametrize("implementation", ["eager", "sdpa"])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float16, 0.03), (torch.bfloat16, 0.2)])
def test_half_precision(dtype, tolerance, implementation, method):
    model, ids = tiny(dtype=dtype, attn_implementation=implementation), tokens(130)
    cache = CompressedCache(model, CompressionConfig(method, budget=50))
    feed(model, cache, ids[:, :120])
    assert cache.layers[0].segment.packed_tensors[0].keys.dtype == dtype
    expected = oracle(model, ids, snapshot(cache), subset=method != "rehearsal")[:, 120:]
    close(
        torch.cat([open_loop(model, cache, ids[:, 120:123]), feed(model, cache, ids[:, 123:])], 1), expected, tolerance
    )


def long_rope_phi3():
    rope = {"rope_type": "longrope", "short_factor": [1.0] * 4, "long_factor": [4.0] * 4, "rope_theta": 1e4}
    return tiny("phi3", original_max_position_embeddings=64, rope_parameters=rope)


@pytest.mark.skipif(not RECENT, reason="5.2 does not recompute the cache")
def test_decoding_across_phi3s_switch_recomputes_the_cache():
    model, ids = long_rope_phi3(), tokens(60)
    whole = CompressedCache(model, CompressionConfig(keep=1))
    assert torch.equal(continue_text(model, whole, ids, 10), continue_text(model, None, ids, 10, use_cache=False))
    config = CompressionConfig(budget=40)
    text = continue_text(model, CompressedCache(model, config), ids, 10)
    assert torch.equal(text, continue_text(model, CompressedCache(model, config), text[:, :65], 5))


def test_phi3s_switch_is_refused_without_the_whole_text():
    model, ids = long_rope_phi3(), tokens(70)
    cache = CompressedCache(model, QUARTER)
    feed(model, cache, None, inputs_embeds=model.get_input_embeddings()(ids[:, :60]))
    with pytest.raises(ValueError, match="discards the cache"):
        continue_text(model, cache, ids)
    assert cache.get_seq_length() == 60


def test_phi3_keeps_our_cache_for_a_long_prompt():
    model, ids = long_rope_phi3(), tokens(100)
    cache = CompressedCache(model, CompressionConfig(budget=40))
    continue_text(model, cache, ids, 3)
    assert cache.kept().float().mean() == 42
    if RECENT:
        whole = CompressedCache(model, CompressionConfig(keep=1))
        assert torch.equal(continue_text(model, whole, ids), continue_text(model, None, ids))
