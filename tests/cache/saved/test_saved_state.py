"""What a saved cache keeps besides its KV entries."""

from dataclasses import replace

import pytest
import torch
from accelerate import cpu_offload, dispatch_model
from tiny import feed, tiny, tokens

from kvcompress import CompressedCache, CompressionConfig
from kvcompress.cache.fingerprint import fingerprint
from kvcompress.storage.saved import SavedCache


def saved(model, path, *lengths):
    cache = CompressedCache(model, CompressionConfig("uniform", budget=40, recent=8, interval=50))
    for length in lengths:
        feed(model, cache, tokens(length))
    cache.save(path)
    return path


def test_a_loaded_cache_crops_only_the_tokens_that_no_head_has_evicted(model, tmp_path):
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
    if where.startswith("Llama"):  # one hook on this class holds all the weights below it
        return cpu_offload(model, torch.device("cpu"), preload_module_classes=[where])
    places = dict.fromkeys(["model.embed_tokens", "model.layers.0", "model.norm", "model.rotary_emb", "lm_head"], "cpu")
    return dispatch_model(model, places | {"model.layers.1": "disk"}, offload_dir=folder)


@pytest.mark.parametrize("where", ["one layer", "all weights", "LlamaDecoderLayer", "LlamaForCausalLM"])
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


def saved_without_offloaded_weights(model, path):
    """Write the file as earlier releases did."""
    whole = SavedCache.read(saved(model, path, 100))
    replace(whole, model=fingerprint(model), notes={}).write(path)
    return path


def test_an_offloaded_adapter_opens_its_own_older_file_but_no_file_of_the_base_model(tmp_path):
    peft = pytest.importorskip("peft")
    lora = peft.LoraConfig(target_modules=["v_proj"], layers_to_transform=[1], init_lora_weights=False)
    adapted = offloaded(peft.inject_adapter_in_model(lora, tiny()).eval(), "one layer", tmp_path / "weights")
    older = saved_without_offloaded_weights(adapted, tmp_path / "older")
    assert CompressedCache.load(older, adapted).get_seq_length() == 100
    with pytest.raises(ValueError, match="other adapters"):
        CompressedCache.load(saved(tiny(), tmp_path / "base", 100), adapted)


def test_an_older_file_that_names_no_weight_is_refused_as_such(tmp_path):
    model = offloaded(tiny(), "all weights", tmp_path)
    with pytest.raises(ValueError, match="does not say which weights"):
        CompressedCache.load(saved_without_offloaded_weights(model, tmp_path / "older"), model)


def test_the_positions_of_images_are_saved(model, tmp_path):
    path = saved(model, tmp_path / "cache", 100)
    whole = SavedCache.read(path)
    table = torch.arange(90).view(1, 30, 3)
    replace(whole, history=replace(whole.history, image_positions=table)).write(path)
    assert torch.equal(CompressedCache.load(path, model).state.history.image_positions, table)
    replace(whole, history=replace(whole.history, image_positions=table[0])).write(path)
    with pytest.raises(ValueError, match="lengths of the positions"):
        CompressedCache.load(path, model)
