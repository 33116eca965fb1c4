"""A stored prefix serves only the salt that stored it, and nothing else tells one salt of another's prompts."""

import pytest
import torch
from stored import reused
from tiny import tokens
from transformers import GenerationConfig

from kvcompress import CompressionConfig, PrefixStore, enable

CONFIG = CompressionConfig("uniform", keep=0.25, min_tokens=0)
SALTS = [None, "", "ada", "bob", "None", "\ud800"]


@pytest.mark.parametrize("on_disk", [False, True])
def test_a_prefix_serves_only_its_own_salt(model, tmp_path, on_disk, caplog):
    store = PrefixStore(tmp_path, max_memory=0) if on_disk else PrefixStore()
    ids = tokens(400)
    assert [reused(model, store, ids, CONFIG, cache_salt=salt) for salt in SALTS] == [0] * len(SALTS)
    assert [reused(model, store, ids, CONFIG, cache_salt=salt) for salt in SALTS] == [384] * len(SALTS)
    assert "The store holds" not in caplog.text


def test_what_another_salt_sent_does_not_decide_what_is_stored(model):
    first = tokens(700)[0]
    second, third = (torch.cat([first[:320], (first[320:] + step) % 50 + 3]) for step in (1, 2))

    def hit(first_salt):
        store = PrefixStore()
        reused(model, store, first[None], CONFIG, cache_salt=first_salt)
        reused(model, store, second[None], CONFIG, cache_salt="bob")
        return reused(model, store, third[None], CONFIG, cache_salt="bob")

    assert (hit("bob"), hit("ada")) == (320, 0)


def test_a_miss_is_explained_only_to_the_same_salt(model, tmp_path, caplog):
    ids = tokens(400)
    reused(model, PrefixStore(tmp_path), ids, CONFIG, cache_salt="a secret")
    assert not any(b"a secret" in file.read_bytes() for file in tmp_path.glob("*/*"))
    other = CompressionConfig("uniform", keep=0.5, min_tokens=0)
    for salt, is_explained in [(None, False), ("bob", False), ("a secret", True)]:
        reused(model, PrefixStore(tmp_path), ids, other, cache_salt=salt)
        assert ("The store holds this prompt" in caplog.text) == is_explained


@pytest.mark.parametrize("place", ["call", "its generation config", "the model's generation config"])
@pytest.mark.parametrize("option", [{"cache_salt": "a secret"}, {"cache_prompt": False}], ids=str)
def test_generate_keeps_a_prompt_private_wherever_the_option_is_given(model, place, option):
    store, ids = PrefixStore(), tokens(400)
    arguments = {"call": option, "its generation config": {"generation_config": GenerationConfig(**option)}}
    if place not in arguments:
        vars(model.generation_config).update(option)
    with enable(model, CONFIG, store):
        model.generate(ids, max_new_tokens=1, **arguments.get(place, {}))
    model.generation_config = GenerationConfig()
    assert reused(model, store, ids, CONFIG) == 0
    assert reused(model, store, ids, CONFIG, cache_salt="a secret") == (384 if "cache_salt" in option else 0)


def test_a_salt_that_is_no_string_is_refused(model):
    with enable(model, CONFIG, PrefixStore()), pytest.raises(TypeError, match="cache_salt must be a string"):
        model.generate(tokens(400), max_new_tokens=1, cache_salt=7)
