"""The prefix cache over the turns of chats: what is evicted first, when a text is recomputed, and what a miss says."""

from dataclasses import dataclass, replace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from tiny import feed, tiny, tokens

from kvcompress import CompressionConfig, PrefixStore
from kvcompress.compression.config import needs_recompute
from kvcompress.prefix_cache.keys import Prompt, config_text
from kvcompress.prefix_cache.lengths import lengths_to_store
from kvcompress.prefix_cache.tiers import TieredStore

CONFIG = CompressionConfig("uniform", keep=0.25)
CHAT = tokens(3000, seed=1)[0]
IDLE = tokens(500, seed=2)[0]


@dataclass
class Prefix:
    nbytes: int  # 100 for each token


def followed(ids, length, seed):
    return torch.cat([ids, tokens(length, seed=100 + seed)[0]])


@pytest.fixture(params=["memory", "disk", "disk, a new process each time"])
def store_for(request, tmp_path):
    """Makes a prefix cache that holds `room` tokens, as a function from a prompt to the length of its hit."""

    def make(room):
        arguments = (None, 100 * room, "1GB") if request.param == "memory" else (tmp_path, 0, 100 * room)
        lasting = TieredStore(*arguments)

        def ask(ids):
            tiers = TieredStore(*arguments) if "new process" in request.param else lasting
            prompt = Prompt(b"", ids)
            _, stored = tiers.longest(prompt, lambda path, length: Prefix(path.stat().st_size))
            for end in tiers.lengths_to_store(prompt, stored):
                tiers.put(prompt, end, Prefix(100 * end), lambda path, end=end: path.write_bytes(bytes(100 * end)))
            return stored

        return ask

    return make


@pytest.mark.parametrize("ending", [0, 5], ids=["plain", "the template rewrites each prompt's end"])
def test_a_busy_chat_does_not_evict_an_idle_one(store_for, ending, tmp_path):
    ask = store_for(320 + 2816 + 10)
    ask(IDLE)
    for turn, length in enumerate(range(400, 3001, 100)):
        ask(followed(CHAT[: length - ending], ending, turn))
    assert ask(IDLE) == 320 and ask(CHAT) >= 3000 - 255
    assert len(list(tmp_path.glob("*/*.trail"))) == len(list(tmp_path.glob("*/*.safetensors")))


def test_earlier_turns_stay_while_there_is_room_and_the_earliest_goes_first(store_for):
    ask = store_for(576 + 832 + 1152 + 10)
    for length in (400, 710, 1000, 1300):
        ask(CHAT[:length])
    assert [ask(CHAT[:length]) for length in (600, 300)] == [576, 0]


@pytest.mark.parametrize("other_comes", ["before", "after"])
def test_a_prefix_that_prompts_branch_from_is_not_superseded(store_for, other_comes):
    """The least recently used prefix is evicted, although a chat has continued the document."""
    ask = store_for(320 + 256 + 576 + 832 - 100)
    document = CHAT[:400]
    ask(IDLE)
    if other_comes == "before":
        ask(followed(document, 20, 0))
    ask(CHAT[:420])
    ask(CHAT[:710])
    if other_comes == "after":
        ask(followed(document, 20, 0))
    ask(CHAT[:1000])  # supersedes the prefix of 576 tokens
    ask(tokens(620, seed=3)[0])
    ask(tokens(400, seed=4)[0])
    assert ask(IDLE[:330]) == 0 and ask(CHAT[:600]) == 256


def test_a_prefix_is_not_superseded_by_one_that_does_not_fit(store_for):
    ask = store_for(320 + 2 * 256 - 10)
    ask(IDLE)
    ask(CHAT[:400])
    ask(CHAT)
    ask(tokens(400, seed=3)[0])
    assert ask(IDLE[:330]) == 0 and ask(CHAT[:400]) == 256


def test_the_store_of_a_model_supersedes_too(model):
    sample = PrefixStore()
    for ids in (IDLE, CHAT[:1200]):
        sample.resume(model, CONFIG, ids)
    store = PrefixStore(max_memory=sample.nbytes + 1000)
    for ids in (IDLE, CHAT[:400], CHAT[:800], CHAT[:1200]):
        store.resume(model, CONFIG, ids)
    assert store.resume(model, CONFIG, IDLE)[1] == 320


# Recomputing.


@pytest.mark.parametrize("restarts", [False, True])
def test_a_chat_that_has_doubled_holds_what_one_prefilled_at_once_does(model, restarts, tmp_path):
    config = CompressionConfig(memory="1/4")
    store = PrefixStore(tmp_path)
    hits = []
    for length in (400, 560, 720, 900):  # prefixes of 256, 384, 576 and 768 tokens
        cache, reused = (PrefixStore(tmp_path) if restarts else store).resume(model, config, CHAT[:length])
        hits.append(reused)
        if length == 720:
            at_once, _ = PrefixStore().resume(model, config, CHAT[:length])
            assert torch.equal(feed(model, cache, tokens(5)), feed(model, at_once, tokens(5)))
    assert hits == [0, 256, 0, 576]


@pytest.mark.parametrize("size", [{"keep": 1.0}, {"budget": 64}, {"memory": "32KiB"}], ids=str)
def test_a_text_is_not_recomputed_if_it_could_keep_no_more(model, size):
    store = PrefixStore()
    config = CompressionConfig("uniform", **size)
    assert [store.resume(model, config, CHAT[:length])[1] for length in (400, 1000)] == [0, 256]


@given(st.lists(st.integers(1, 3000), min_size=1, max_size=60))
def test_recomputing_adds_less_than_twice_the_text(turns):
    length = stored = last_full_prefill = recomputed = 0
    for added in turns:
        length += added
        for end in lengths_to_store(length, stored, shared=0):
            if needs_recompute(CONFIG, last_full_prefill, end):
                recomputed += stored
                last_full_prefill = end
            stored = end
        assert stored <= 2 * last_full_prefill
    assert recomputed < 2 * length


# Keys and misses.


def test_a_field_that_the_config_gains_changes_no_key_until_it_is_set():
    @dataclass(frozen=True)
    class Later(CompressionConfig):
        colour: str | None = None

    released = (
        "CompressionConfig(method=Uniform(), keep=0.25, memory=None, budget=None, bits=None, sinks=4, recent=32, "
        "weighted=True, when='prefill', interval=256, heads=None, seed=0)"
    )
    assert config_text(CONFIG) == config_text(Later("uniform", 0.25)) == released
    assert config_text(Later("uniform", 0.25, colour="red")) != released


@pytest.mark.parametrize("on_disk", [False, True])
@pytest.mark.parametrize(
    ("options", "config", "reason"),
    [
        ({"dtype": torch.bfloat16}, CONFIG, "dtype float32, not bfloat16"),
        ({}, replace(CONFIG, keep=0.5), "keep 0.25, not 0.5"),
        ({"rms_norm_eps": 0.1}, CONFIG, "another config of the model"),
        ({"seed": 1}, CONFIG, None),
    ],
)
def test_a_miss_for_another_dtype_or_config_says_so_once(model, options, config, reason, on_disk, tmp_path, caplog):
    store = PrefixStore(tmp_path if on_disk else None)
    for ids in (CHAT[:400], IDLE):
        store.resume(model, CONFIG, ids)
    if on_disk:
        store = PrefixStore(tmp_path)
    other = tiny(**options)
    store.resume(other, config, tokens(400, seed=3)[0])
    assert not caplog.records  # this prompt would have missed anyway
    for ids in (CHAT[:450], IDLE):
        assert store.resume(other, config, ids)[1] == 0
    assert [reason in record.message for record in caplog.records] == ([True] if reason else [])
