"""Under `enable`, a text stays exact until it has `min_tokens`. The oracle is the stock model."""

import pytest
import torch
from tiny import RECENT, SUPPORTED, byte_tokenizer, close, continue_text, feed, tiny, tokens

import kvcompress
from kvcompress import CompressedCache, CompressedDocument, CompressionConfig, PrefixStore

TOKEN_BYTES = 256  # of the tiny Llama's full cache, in 16 bits


def answer(model, ids, count=6, **options):
    """Return the logits as `[steps, batch, vocabulary]`, and the cache."""
    output = continue_text(model, None, ids, count, return_dict_in_generate=True, output_logits=True, **options)
    return torch.stack(output.logits), output["cache" if "cache" in output else "past_key_values"]


def share(cache):
    return cache.nbytes / (cache.get_seq_length() * TOKEN_BYTES)


def is_exact(cache, seq=0):
    return cache.kept()[:, seq].min() == cache.get_seq_length()


def padding(ids, *lengths):
    return torch.stack([torch.arange(ids.shape[1]) >= ids.shape[1] - length for length in lengths]).long()


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
@pytest.mark.parametrize("family", SUPPORTED)
def test_a_short_text_gets_the_stock_models_logits_bit_for_bit(family, dtype):
    model = tiny(family, dtype)
    expected, _ = answer(model, tokens(300))
    with kvcompress.enable(model):
        found, cache = answer(model, tokens(300))
    assert isinstance(cache, CompressedCache)
    close(found, expected, 0)


DECODINGS = {
    "padding": {"attention_mask": padding(tokens(300), 300, 170)},
    "beams": {"num_beams": 3},
    "samples": {"do_sample": True, "num_return_sequences": 2},
    "prompt lookup": {"prompt_lookup_num_tokens": 3, "eos_token_id": 2},
    "a draft model": {"assistant_model": tiny(seed=1)},
    "guidance": {"guidance_scale": 2.0},
}


@pytest.mark.parametrize("decoding", DECODINGS)
@pytest.mark.parametrize("family", ["llama", "gemma3_text", *["qwen3_next"] * RECENT])
def test_so_does_every_way_of_decoding_it(family, decoding):
    if family == "qwen3_next" and decoding in ("prompt lookup", "a draft model"):
        pytest.skip("A recurrent state cannot go back to before a rejected draft.")
    model = tiny(family)
    ids = tokens(150, 2 if decoding == "padding" else 1).repeat(1, 2)
    torch.manual_seed(0)
    expected, _ = answer(model, ids, 12, **DECODINGS[decoding])
    torch.manual_seed(0)
    # With drafts on transformers 5.2, a sliding model's logits differ by rounding.
    is_rounded = not RECENT and family == "gemma3_text" and decoding in ("prompt lookup", "a draft model")
    with kvcompress.enable(model):
        close(answer(model, ids, 12, **DECODINGS[decoding])[0], expected, 1e-5 if is_rounded else 0)


@pytest.mark.parametrize("has_store", [False, True])
def test_a_short_text_is_fed_once_and_in_one_pass_however_long_its_answer(model, has_store):
    expected, _ = answer(model, tokens(1500), 270)
    fed = []
    kvcompress.enable(model, store=PrefixStore() if has_store else None)
    with torch.nn.modules.module.register_module_forward_pre_hook(  # unlike a hook of the model's, it sees replays
        lambda module, inputs: fed.append(inputs[0].numel()) if isinstance(module, torch.nn.Embedding) else None
    ):
        found, _ = answer(model, tokens(1500), 270)
    assert fed == [1500] + [1] * 269 and torch.equal(found, expected)


def test_by_default_a_prompt_is_compressed_to_an_eighth_from_4096_tokens():
    model = tiny(max_position_embeddings=8192)
    kvcompress.enable(model)
    assert is_exact(answer(model, tokens(4095), 1)[1])
    assert 0.1 < share(answer(model, tokens(4096), 1)[1]) <= 1 / 8


@pytest.mark.parametrize("size", [{}, {"memory": "40KiB"}, {"keep": 0.25}, {"budget": 64}], ids=str)
def test_a_value_in_the_config_overrules_the_default_of_enable(model, size):
    kvcompress.enable(model, CompressionConfig(**size))
    assert is_exact(answer(model, tokens(400), 1)[1])
    kvcompress.enable(model, CompressionConfig(**size, min_tokens=400))
    assert is_exact(answer(model, tokens(399), 1)[1])
    assert not is_exact(answer(model, tokens(400), 1)[1])


def by_hand(model, config):
    feed(model, cache := CompressedCache(model, config), tokens(400))
    return cache


def by_generate(model, config):
    output = kvcompress.generate(model, tokens(400), compression=config, max_new_tokens=1, return_dict_in_generate=True)
    return output["cache" if "cache" in output else "past_key_values"]


def by_generate_while_enabled(model, config):
    with kvcompress.enable(model, store=PrefixStore()):
        return by_generate(model, config)


def by_document(model, config):
    return CompressedDocument(model, byte_tokenizer(), "Some facts. " * 33, config).cache


@pytest.mark.parametrize("build", [by_hand, by_generate, by_generate_while_enabled, by_document])
def test_ones_own_cache_is_compressed_at_once_unless_its_config_says_otherwise(model, build):
    assert not is_exact(build(model, None))
    assert is_exact(build(model, CompressionConfig(min_tokens=500)))


def test_an_answer_is_compressed_once_it_takes_the_text_to_min_tokens(model):
    expected, _ = answer(model, tokens(380), 30)
    kvcompress.enable(model, CompressionConfig(min_tokens=400))
    found, cache = answer(model, tokens(380), 30)
    assert torch.equal(found[:21], expected[:21])  # the pass that brings the 400th token still attends to all
    assert not torch.equal(found[21], expected[21]) and share(cache) < 0.5


@pytest.mark.parametrize("settings", [{"when": "prefill"}, {"keep": 0.25}], ids=str)
def test_an_answer_that_does_not_count_stays_exact_beyond_min_tokens(model, settings):
    expected, _ = answer(model, tokens(380), 30)
    kvcompress.enable(model, CompressionConfig(min_tokens=400, **settings))
    assert torch.equal(answer(model, tokens(380), 30)[0], expected)


def test_a_chat_is_compressed_in_the_turn_that_takes_it_to_min_tokens(model):
    cache = CompressedCache(model, CompressionConfig(min_tokens=400))
    ids = tokens(0)
    states = []
    for turn in range(4):
        ids = continue_text(model, cache, torch.cat([ids, tokens(110, seed=turn)], 1), 4)
        states.append(bool(is_exact(cache)))
    assert states == [True, True, True, False]


@pytest.mark.parametrize("length", [500, 1300], ids=["in one pass", "in chunks"])
def test_padding_does_not_count_so_a_short_text_stays_exact_beside_a_long_one(model, length):
    ids = tokens(length, 2)
    mask = padding(ids, length, 350)
    expected, _ = answer(model, ids, attention_mask=mask)
    kvcompress.enable(model, CompressionConfig(min_tokens=400))
    found, cache = answer(model, ids, attention_mask=mask)
    assert cache.kept()[:, 0].float().mean() < length / 2 and (cache.kept()[:, 1] == 355).all()
    close(found[:, 1], expected[:, 1])  # the batch then takes our kernels, which add in another order


def test_a_saved_cache_keeps_its_min_tokens(model, tmp_path):
    by_hand(model, CompressionConfig(min_tokens=500)).save(tmp_path / "cache")
    cache = CompressedCache.load(tmp_path / "cache", model)
    feed(model, cache, tokens(99))
    assert is_exact(cache)
    feed(model, cache, tokens(300))
    assert not is_exact(cache)
