"""What a saved cache keeps besides its pairs."""

import pytest
import torch
from accelerate import cpu_offload, dispatch_model
from tiny import feed, tiny, tokens

from kvcompress import CompressedCache, CompressionConfig


def saved(model, path, *lengths):
    cache = CompressedCache(model, CompressionConfig("uniform", budget=40, recent=8, interval=50))
    for length in lengths:
        feed(model, cache, tokens(length))
    cache.save(path)
    return path


def test_a_loaded_cache_crops_only_the_tokens_that_are_whole(model, tmp_path):
    cache = CompressedCache.load(saved(model, tmp_path / "cache", 100), model)
    with pytest.raises(ValueError, match="only the last 8"):
        cache.crop(-9)
    cache.crop(-8)
    assert cache.get_seq_length() == 92


def test_tokens_fed_before_the_save_count_toward_the_next_compression(model, tmp_path):
    cache = CompressedCache.load(saved(model, tmp_path / "cache", 100, 30), model)
    feed(model, cache, tokens(19))
    assert (cache.kept() == 40 + 49).all()
    feed(model, cache, tokens(2))
    assert (cache.kept() == 40).all()


@pytest.mark.parametrize("setting", [{"sliding_window": 6}, {"query_pre_attn_scalar": 4}], ids=str)
def test_the_same_weights_with_other_attention_settings_are_another_model(setting, tmp_path):
    path = saved(tiny("gemma3_text"), tmp_path / "cache", 100)
    with pytest.raises(ValueError, match=f"another model.*{next(iter(setting))}"):
        CompressedCache.load(path, tiny("gemma3_text", **setting))


def offloaded(model, where, folder):
    if where == "all weights":
        return cpu_offload(model, torch.device("cpu"))
    places = dict.fromkeys(["model.embed_tokens", "model.layers.0", "model.norm", "model.rotary_emb", "lm_head"], "cpu")
    return dispatch_model(model, places | {"model.layers.1": "disk"}, offload_dir=folder)


@pytest.mark.parametrize("where", ["one layer", "all weights"])
def test_offloaded_weights_tell_models_apart_too(where, tmp_path):
    base = offloaded(tiny(), where, tmp_path / "base")
    path = saved(base, tmp_path / "cache", 100)
    outputs = [feed(each, CompressedCache.load(path, each), tokens(5)) for each in (base, tiny())]
    assert torch.equal(*outputs)

    tuned = tiny()
    tuned.model.layers[1].self_attn.v_proj.weight.data *= 2
    with pytest.raises(ValueError, match="other weights"):
        CompressedCache.load(path, tuned)
    with pytest.raises(ValueError, match="other weights"):
        CompressedCache.load(path, offloaded(tuned, where, tmp_path / "tuned"))
