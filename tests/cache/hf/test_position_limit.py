"""How many positions a model takes, with and without RoPE scaling."""

import pytest
import torch
from tiny import close, continue_text, feed, save_tiny, tiny, tokens

from kvcompress import CompressedCache, CompressedDocument, CompressionConfig, load_model
from kvcompress.cache.generation.prefill import generate_with
from kvcompress.cache.hf.models import check_length

ORIGINAL = {"original_max_position_embeddings": 512}
ADDED = {
    "yarn": {"rope_type": "yarn", "factor": 4.0, **ORIGINAL},
    "bare yarn": {"rope_type": "yarn", "factor": 4.0},
    "dynamic": {"rope_type": "dynamic", "factor": 4.0},
    "linear": {"rope_type": "linear", "factor": 4.0},
}
LLAMA3 = {"rope_type": "llama3", "factor": 32.0, "low_freq_factor": 1.0, "high_freq_factor": 4.0, **ORIGINAL}


def scaled(stated, scaling):
    return tiny(max_position_embeddings=stated, rope_parameters={"rope_theta": 1e4, **scaling})


def assert_takes_2048(model):
    check_length(model, 2048)
    with pytest.raises(ValueError, match="beyond the model's 2048 positions"):
        check_length(model, 2049)


@pytest.mark.parametrize("scaling", ADDED)
def test_added_scaling_extends_the_limit(scaling, caplog):
    model = scaled(512, ADDED[scaling])
    assert_takes_2048(model)
    feed(model, CompressedCache(model, CompressionConfig(keep=1)), tokens(600))
    assert "beyond" not in caplog.text


@pytest.mark.parametrize(("stated", "scaling"), [(640, ADDED["yarn"]), (2048, ADDED["yarn"]), (2048, LLAMA3)])
def test_an_extended_config_is_not_extended_twice(stated, scaling):
    assert_takes_2048(scaled(stated, scaling))


def test_a_limit_below_the_original_length_is_not_extended():
    assert_takes_2048(scaled(2048, ADDED["yarn"] | {"original_max_position_embeddings": 4096}))


def test_gemma_3_has_applied_its_linear_factor():
    rope = {"sliding_attention": {"rope_type": "default"}, "full_attention": {"rope_type": "linear", "factor": 8.0}}
    assert_takes_2048(tiny("gemma3_text", max_position_embeddings=2048, rope_parameters=rope))


@pytest.mark.parametrize("scaling", ADDED)
def test_a_document_may_use_the_added_positions(tmp_path, scaling):
    _, tokenizer = load_model(save_tiny(tmp_path))
    document = CompressedDocument(scaled(512, ADDED[scaling]), tokenizer, "word " * 220, CompressionConfig())
    assert document.cache.get_seq_length() > 512
    document.ask("Where?", 2)


@pytest.mark.parametrize(("scaling", "left"), [("yarn", 1548), ("linear", 1548), ("dynamic", 12)])
def test_rehearsal_stops_only_where_the_frequencies_change(scaling, left):
    model = scaled(512, ADDED[scaling])
    cache = CompressedCache(model, CompressionConfig(keep=1))
    feed(model, cache, tokens(500))
    assert cache.state.sequences()[0].positions_left == left


def test_dynamic_scaling_gives_a_long_prompt_the_frequencies_of_its_whole_length():
    ids = tokens(1500)
    options = {"output_logits": True, "return_dict_in_generate": True}
    expected = continue_text(scaled(512, ADDED["dynamic"]), None, ids, 1, **options).logits[0]
    model = scaled(512, ADDED["dynamic"])
    cache = CompressedCache(model, CompressionConfig(memory="1/8"))
    ours = generate_with(model, cache, ids, attention_mask=torch.ones_like(ids), max_new_tokens=1, **options)
    close(ours.logits[0], expected)
