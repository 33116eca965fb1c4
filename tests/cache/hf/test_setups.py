"""Checkpoints, compiled layers, embeddings and adapters."""

import pytest
import torch
from tiny import QUARTER, close, continue_text, feed, tiny, tokens

import kvcompress
from kvcompress import CompressedCache, CompressionConfig
from kvcompress.cache.generation.prefill import cache_kwargs

IDS = tokens(200)


@pytest.mark.parametrize(("name", "value"), [("use_cache", False), ("cache_implementation", "static")])
def test_our_cache_overrules_a_checkpoints_default(model, name, value):
    expected = kvcompress.generate(model, IDS, compression=QUARTER, max_new_tokens=4)
    model.config.use_cache = name != "use_cache"
    setattr(model.generation_config, name, value)
    assert torch.equal(kvcompress.generate(model, IDS, compression=QUARTER, max_new_tokens=4), expected)
    assert getattr(model.generation_config, name) == value


@pytest.mark.parametrize("how", ["in place", "wrapped", "forward"])
def test_layers_compiled_one_by_one(model, how):
    expected = continue_text(model, CompressedCache(model, QUARTER), IDS)
    for index, layer in enumerate(model.model.layers):
        if how == "in place":
            layer.compile(backend="eager")
        elif how == "wrapped":
            model.model.layers[index] = torch.compile(layer, backend="eager")
        else:
            layer.forward = torch.compile(layer.forward, backend="eager")
    assert torch.equal(continue_text(model, CompressedCache(model, QUARTER), IDS), expected)
    assert torch._dynamo.eval_frame._stance.stance == "default"


@pytest.mark.parametrize("method", ["rehearsal", "heavy_hitter"])
def test_compress_after_embeddings(model, method):
    cache = CompressedCache(model, CompressionConfig(method, keep=1))
    feed(model, cache, None, inputs_embeds=model.get_input_embeddings()(IDS))
    for budget in (80, 50):
        cache.config = CompressionConfig(method, budget=budget)
        cache.compress()
        assert cache.kept().float().mean() == budget


@pytest.mark.parametrize("kind", ["PrefixTuningConfig", "CartridgeConfig"])
def test_prefix_tuning_is_refused(model, kind):
    peft = pytest.importorskip("peft")
    tuned = peft.get_peft_model(model, getattr(peft, kind)(task_type="CAUSAL_LM", num_virtual_tokens=4))
    with pytest.raises(ValueError, match="prefix tuning"):
        CompressedCache(tuned)
    with pytest.raises(ValueError, match="prefix tuning"):
        tuned.generate(input_ids=IDS, max_new_tokens=1, **cache_kwargs(model, CompressedCache(model, QUARTER)))


def test_prompt_tuning_works(model):
    peft = pytest.importorskip("peft")
    tuned = peft.get_peft_model(model, peft.PromptTuningConfig(task_type="CAUSAL_LM", num_virtual_tokens=4)).eval()
    options = {"input_ids": IDS, "attention_mask": torch.ones_like(IDS), "max_new_tokens": 4}
    cache = CompressedCache(tuned, CompressionConfig(keep=1))
    assert torch.equal(tuned.generate(**cache_kwargs(tuned, cache), **options), tuned.generate(**options))
    assert cache.get_seq_length() == 207
    with pytest.raises(ValueError, match="only the last token"):
        tuned.generate(input_ids=torch.cat([IDS, IDS], 1), max_new_tokens=1, **cache_kwargs(tuned, cache))


def with_lora(model):
    peft = pytest.importorskip("peft")
    options = {"task_type": "CAUSAL_LM", "r": 4, "init_lora_weights": False, "target_modules": "all-linear"}
    model = peft.get_peft_model(model, peft.LoraConfig(**options)).eval()
    model.add_adapter("other", peft.LoraConfig(**options))
    return model


def saved(model, path):
    cache = CompressedCache(model, QUARTER)
    feed(model, cache, IDS)
    cache.save(path)
    return feed(model, cache, IDS[:, :3])


def test_a_saved_cache_needs_the_same_adapters(tmp_path):
    from_base = saved(tiny(), tmp_path / "base")
    model = with_lora(tiny())
    from_adapter = saved(model, tmp_path / "adapted")

    def refuses(name):
        with pytest.raises(ValueError, match="other adapters"):
            CompressedCache.load(tmp_path / name, model)

    refuses("base")
    close(feed(model, CompressedCache.load(tmp_path / "adapted", model), IDS[:, :3]), from_adapter)
    with model.disable_adapter():
        refuses("adapted")
        close(feed(model, CompressedCache.load(tmp_path / "base", model), IDS[:, :3]), from_base)
    model.set_adapter("other")
    refuses("adapted")
    model.set_adapter("default")
    model.get_decoder().layers[0].self_attn.k_proj.scale_layer(2)
    refuses("adapted")


def test_a_saved_cache_needs_the_same_settings(tmp_path):
    def gemma(theta=1e4, **options):
        plain = {"rope_type": "default", "rope_theta": 1e4}
        rope = {"sliding_attention": plain, "full_attention": plain | {"rope_theta": theta}}
        return tiny("gemma3_text", rope_parameters=rope, **options)

    saved(gemma(), tmp_path / "cache")
    assert CompressedCache.load(tmp_path / "cache", gemma()).get_seq_length() == 200
    others = [(gemma(theta=1e6), "rope_parameters"), (gemma(sliding_window=4), "sliding_window")]
    for other, name in [*others, (gemma(rms_norm_eps=0.1), "rms_norm_eps")]:
        with pytest.raises(ValueError, match=f"another model.*{name}"):
            CompressedCache.load(tmp_path / "cache", other)


def test_a_saved_cache_needs_the_same_limit_if_its_rope_is_scaled_by_it(tmp_path):
    def dynamic(limit):
        rope = {"rope_type": "dynamic", "rope_theta": 1e4, "factor": 2.0}
        return tiny(rope_parameters=rope, max_position_embeddings=limit)

    saved(dynamic(128), tmp_path / "cache")
    with pytest.raises(ValueError, match=r"another model.*max_position_embeddings"):
        CompressedCache.load(tmp_path / "cache", dynamic(4096))


@pytest.mark.parametrize("layer", [0, 1])
def test_a_saved_buffer_must_be_finite(tmp_path, layer):
    model = tiny("gemma3_text")
    cache = CompressedCache(model, QUARTER)
    feed(model, cache, IDS[:, :20])
    cache.layers[layer].values[0, 0, -1, 0] = torch.nan
    cache.save(tmp_path / "cache")
    with pytest.raises(ValueError, match="not finite"):
        CompressedCache.load(tmp_path / "cache", model)
