"""A chat in a cache of the user's own, once it has more than doubled."""

import pytest
import torch
from tiny import RECENT, continue_text, feed, tiny, tokens
from watched import LOOKUP

import kvcompress
from kvcompress import CompressedCache, CompressionConfig, PrefixStore

CONFIG = CompressionConfig(memory="1/4")
CHAT = tokens(1400)
LOGITS = {"return_dict_in_generate": True, "output_logits": True}


def passes(model, cache, ids, **options):
    """Return the length of each forward pass of a turn whose answer is one token."""
    lengths = []
    with model.get_input_embeddings().register_forward_hook(lambda _, inputs, __: lengths.append(inputs[0].shape[1])):
        continue_text(model, cache, ids, 1, **options)
    return lengths


def after_a_turn(model, config=CONFIG):
    continue_text(model, cache := CompressedCache(model, config), CHAT[:, :300], 1)
    return cache


@pytest.mark.parametrize(
    ("family", "config", "options"),
    [
        ("llama", CONFIG, {}),
        ("llama", CompressionConfig(keep=0.25), {}),
        ("llama", CONFIG, {"num_beams": 2}),
        ("llama", CONFIG, LOOKUP),
        ("gpt_oss", CONFIG, {}),
    ],
    ids=["memory", "keep", "beams", "drafts", "sliding"],
)
def test_it_goes_on_exactly_as_a_text_that_was_prefilled_at_once(family, config, options, monkeypatch):
    monkeypatch.setattr("kvcompress.cache.generation.prefill.CHUNK_TOKENS", 512)
    model = tiny(family)
    ids = CHAT[:, :700]
    by_turn = continue_text(model, after_a_turn(model, config), ids, 3, **options, **LOGITS)
    with kvcompress.enable(model, config):
        at_once = continue_text(model, None, ids, 3, **options, **LOGITS)
    assert torch.equal(torch.stack(by_turn.logits), torch.stack(at_once.logits))


def test_a_padded_batch_is_recomputed_too(model):
    ids = tokens(700, 2)
    mask = torch.ones_like(ids)
    mask[0, :20] = 0
    continue_text(model, cache := CompressedCache(model, CONFIG), ids[:, :300], 1, attention_mask=mask[:, :300])
    found = [
        continue_text(model, each, ids, 2, attention_mask=mask, **LOGITS).logits[-1]
        for each in (cache, CompressedCache(model, CONFIG))
    ]
    assert torch.equal(*found)


@pytest.mark.parametrize("is_saved_between_turns", [False, True])
def test_it_is_recomputed_only_when_it_has_doubled(model, is_saved_between_turns, tmp_path):
    cache = CompressedCache(model, CompressionConfig("uniform", keep=0.25))
    prefilled = []
    for length in (300, 450, 600, 650, 1000, 1300, 1400):
        prefilled += passes(model, cache, CHAT[:, :length])
        if is_saved_between_turns:
            cache.save(tmp_path / "cache")
            cache = CompressedCache.load(tmp_path / "cache", model)
    assert prefilled == [300, 150, 150, 650, 350, 300, 1400]


@pytest.mark.skipif(not RECENT, reason="transformers 5.2 gives chunks the wrong positions")
def test_it_is_recomputed_in_the_chunks_that_the_call_asks_for(model):
    assert passes(model, after_a_turn(model), CHAT[:, :700], prefill_chunk_size=300) == [300, 300, 100]


def test_a_question_on_a_document_that_was_fed_in_parts_prefills_only_itself(model):
    cache = CompressedCache(model, CompressionConfig("uniform", keep=0.25))
    for part in CHAT[:, :900].split(300, 1):
        feed(model, cache, part)
    assert passes(model, cache, CHAT[:, :920]) == [20]


@pytest.mark.parametrize("size", [{"keep": 1.0}, {"budget": 64}, {"memory": "32KiB"}], ids=str)
def test_a_text_that_could_keep_no_more_is_not_recomputed(model, size):
    assert passes(model, after_a_turn(model, CompressionConfig("uniform", **size)), CHAT[:, :700]) == [400]


def test_what_the_prompt_does_not_hold_is_not_replaced(model):
    config = CompressionConfig("uniform", keep=0.25)
    embedded = CompressedCache(model, config)
    feed(model, embedded, None, inputs_embeds=model.get_input_embeddings()(tokens(300, seed=1)))
    assert passes(model, embedded, CHAT[:, :700]) == [400]


@pytest.mark.skipif(not RECENT, reason="transformers 5.2 needs the whole text")
def test_a_prompt_of_the_new_tokens_alone_is_not_recomputed(model):
    config = CompressionConfig("uniform", keep=0.25)
    new_tokens_alone = {"ids": CHAT[:, 300:700], "attention_mask": torch.ones_like(CHAT[:, :700])}
    assert passes(model, after_a_turn(model, config), **new_tokens_alone) == [400]


def test_a_recompute_that_is_interrupted_leaves_the_cache_as_it_was(model):
    def interrupt(*_):
        raise KeyboardInterrupt

    cache = after_a_turn(model)
    with model.model.norm.register_forward_hook(interrupt), pytest.raises(KeyboardInterrupt):
        continue_text(model, cache, CHAT[:, :700])
    assert torch.equal(feed(model, cache, tokens(5)), feed(model, after_a_turn(model), tokens(5)))


def test_a_hit_in_a_prefix_cache_is_left_to_its_own_rule(model):
    with kvcompress.enable(model, CompressionConfig("uniform", keep=0.25), PrefixStore()):
        prefilled = [passes(model, None, CHAT[:, :length]) for length in (400, 640, 700)]
    assert prefilled == [[256, 144], [256, 128], [188]]
