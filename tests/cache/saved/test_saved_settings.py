"""A saved cache is refused under any other setting of the model that is not known to be harmless."""

import json
from dataclasses import replace

import pytest
from tiny import LATENT, QUARTER, feed, tiny, tiny_gemma_vl, tokens
from transformers import RobertaConfig

from kvcompress import CompressedCache
from kvcompress.cache.model_settings import other_settings, record
from kvcompress.storage.saved import SavedCache

QWEN = {"num_experts": 4, "num_experts_per_tok": 2, "moe_intermediate_size": 32, "norm_topk_prob": False}
DEEPSEEK = {**LATENT, "first_k_dense_replace": 0, "n_routed_experts": 4, "num_experts_per_tok": 2, "n_group": 1}
DEEPSEEK |= {"topk_group": 1, "moe_intermediate_size": 32}


def save(model, path):
    cache = CompressedCache(model, QUARTER)
    feed(model, cache, tokens(60))
    cache.save(path)
    return path


@pytest.mark.parametrize(
    ("family", "options", "name", "value"),
    [
        ("qwen3_moe", QWEN, "norm_topk_prob", True),
        ("deepseek_v3", DEEPSEEK, "routed_scaling_factor", 1.0),
        ("gpt_neox", {}, "use_parallel_residual", False),
        ("llama", {}, "a_setting_that_nobody_has_invented_yet", 2),
    ],
)
def test_any_other_setting_is_another_model(family, options, name, value, tmp_path):
    models = tiny(family, **options), tiny(family, **options | {name: value})
    for maker, other in (models, models[::-1]):
        path = save(maker, tmp_path / "cache")
        assert CompressedCache.load(path, maker).get_seq_length() == 60
        with pytest.raises(ValueError, match=rf"another model \({name} "):
            CompressedCache.load(path, other)


def test_nested_configs_are_compared(tmp_path):
    model = tiny_gemma_vl()
    path = save(model, tmp_path / "cache")
    model.config.text_config.use_cache = False
    CompressedCache.load(path, model)
    model.config.vision_config.layer_norm_eps = 0.1
    with pytest.raises(ValueError, match=r"vision_config\.layer_norm_eps"):
        CompressedCache.load(path, model)


def test_harmless_settings_may_differ(model, tmp_path):
    path = save(model, tmp_path / "cache")
    model.save_pretrained(tmp_path / "model")
    harmless = {"use_cache": False, "attention_dropout": 0.1, "eos_token_id": 3, "max_position_embeddings": 9999}
    other = type(model).from_pretrained(tmp_path / "model", attn_implementation="eager", **harmless)
    assert CompressedCache.load(path, other).get_seq_length() == 60


def test_a_special_token_matters_if_positions_are_numbered_from_it():
    recorded = record(RobertaConfig(pad_token_id=1))
    assert other_settings(recorded, RobertaConfig(pad_token_id=2)) == ["pad_token_id 1, not 2"]


def as_from_another_release(path, without=None, chosen=(), **values):
    saved = SavedCache.read(path)
    kept = {name: value for name, value in json.loads(saved.notes["settings"])["values"].items() if name != without}
    settings = {"transformers": "5.0.0", "values": kept | values, "chosen": chosen}
    replace(saved, notes=saved.notes | {"settings": json.dumps(settings)}).write(path)
    return path


@pytest.mark.parametrize(
    ("change", "refusal"),
    [
        ({"without": "hidden_act"}, None),
        ({"without": "rms_norm_eps"}, "rms_norm_eps 1e-06, not 0.1"),
        ({"without": "rope_parameters", "rope_theta": 1e4}, None),
        ({"without": "rope_parameters", "rope_theta": 5e5}, "rope_parameters"),
        ({"unknown_here": 7}, None),
        ({"unknown_here": 7, "chosen": ["unknown_here"]}, "unknown_here 7, not None"),
    ],
    ids=str,
)
def test_another_release_of_transformers_may_lack_rename_or_add_a_setting(change, refusal, tmp_path):
    model = tiny(rms_norm_eps=0.1)
    path = as_from_another_release(save(model, tmp_path / "cache"), **change)
    if refusal is None:
        assert CompressedCache.load(path, model).get_seq_length() == 60
    else:
        with pytest.raises(ValueError, match=refusal):
            CompressedCache.load(path, model)


@pytest.mark.parametrize("name", ["sep_token_id", "tokenizer_class", "finetuning_task", "temperature", "max_length"])
def test_a_setting_of_the_tokenizer_or_of_generate_is_no_difference(model, name):
    recorded = record(model.config)
    setattr(model.config, name, 7)
    assert other_settings(recorded, model.config) == []


def test_an_older_file_of_a_model_with_experts_opens_with_a_warning(tmp_path, caplog):
    model = tiny("qwen3_moe", **QWEN)
    path = save(model, tmp_path / "cache")
    CompressedCache.load(path, model)
    assert "how experts are routed" not in caplog.text

    saved = SavedCache.read(path)
    replace(saved, notes={name: note for name, note in saved.notes.items() if name != "settings"}).write(path)
    assert CompressedCache.load(path, model).get_seq_length() == 60
    assert "how experts are routed" in caplog.text
