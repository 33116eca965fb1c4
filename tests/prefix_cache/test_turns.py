"""The prefix cache over the turns of chats: what is reused, what is held, and what a miss says."""

from dataclasses import dataclass, replace

import pytest
import torch
from stored import bytes_in, cache_of, call, hit, reused
from tiny import tiny, tokens

from kvcompress import CompressionConfig, PrefixStore
from kvcompress.prefix_cache.keys import config_text

CONFIG = CompressionConfig("uniform", keep=0.25, min_tokens=0)  # each compression replaces all entries
APPENDING = CompressionConfig(min_tokens=512)
CHAT = tokens(3000, seed=1)
IDLE = tokens(500, seed=2)


def followed(ids, length, seed):
    return torch.cat([ids, tokens(length, seed=100 + seed)], 1)


class Tier:
    """A prefix cache that has only one tier."""

    def __init__(self, kind, folder, limit="1GB"):
        self.folder = None if kind == "memory" else folder
        self.arguments = (None, limit) if kind == "memory" else (folder, 0, limit)
        self.lasting = None if "new process" in kind else PrefixStore(*self.arguments)

    @property
    def store(self):
        return self.lasting or PrefixStore(*self.arguments)

    @property
    def nbytes(self):
        self.store.flush()
        return self.store.nbytes if self.folder is None else bytes_in(self.folder)


@pytest.fixture(params=["memory", "disk, a new process each time"])
def new_tier(request, tmp_path_factory):
    return lambda *limit: Tier(request.param, tmp_path_factory.mktemp("store"), *limit)


def test_an_agent_is_fed_once_and_held_once(tmp_path):
    model = tiny(dtype=torch.bfloat16, head_dim=32, max_position_embeddings=2**14)
    store = PrefixStore(tmp_path)
    ids = call(model, store, tokens(1000), count=10).sequences
    for turn in range(30):
        output = call(model, store, followed(ids, 490, turn), count=10)
        assert hit(output) >= ids.shape[1] - 64
        ids = output.sequences
        assert ids.shape[1] - cache_of(output).state.num_compressed <= (2048 if ids.shape[1] > 4200 else 4096)
        if ids.shape[1] >= 12_000:
            store.flush()
            on_disk = sum(path.stat().st_size for path in tmp_path.glob("*/*"))
            assert max(store.nbytes, on_disk) < 0.3 * ids.shape[1] * 512  # the full cache's bytes for a token


@pytest.mark.parametrize("ending", [0, 5], ids=["plain", "the template rewrites each prompt's end"])
def test_a_busy_chat_does_not_evict_an_idle_one(model, new_tier, ending):
    sample = new_tier()
    for ids in (IDLE, CHAT[:, :1500], tokens(400, seed=3)):  # the last makes room for tokens that wait exactly
        reused(model, sample.store, ids, CONFIG)
    tier = new_tier(sample.nbytes + 70_000)
    reused(model, tier.store, IDLE, CONFIG)
    for turn, length in enumerate(range(400, 1501, 100)):
        reused(model, tier.store, followed(CHAT[:, : length - ending], ending, turn), CONFIG)
    assert reused(model, tier.store, IDLE, CONFIG) == 448
    assert reused(model, tier.store, CHAT[:, :1500], CONFIG) == 1472


def test_a_chain_that_a_refit_has_replaced_is_freed_although_there_is_room(model, new_tier):
    at_once, by_turns = new_tier(), new_tier()
    reused(model, at_once.store, CHAT[:, :1300], CONFIG)
    for length in (400, 710, 1000, 1300):
        reused(model, by_turns.store, CHAT[:, :length], CONFIG)
    assert by_turns.nbytes == pytest.approx(at_once.nbytes, rel=0.02)


def test_a_prefix_that_prompts_branch_from_is_not_freed(model, new_tier):
    tier = new_tier()
    for ids in (followed(CHAT[:, :400], 20, 0), CHAT[:, :420], CHAT[:, :710], CHAT[:, :1000]):
        reused(model, tier.store, ids, CONFIG)
    assert reused(model, tier.store, followed(CHAT[:, :400], 20, 1), CONFIG) == 384


def test_a_prefix_is_not_replaced_by_one_that_does_not_fit(model, new_tier):
    reused(model, (sample := new_tier()).store, CHAT[:, :400], CONFIG)
    tier = new_tier(sample.nbytes + 1000)
    assert [reused(model, tier.store, ids, CONFIG) for ids in (CHAT[:, :400], CHAT, CHAT[:, :400])] == [0, 384, 384]


def test_a_system_prompt_outlives_the_chats_that_have_outgrown_it(model, new_tier):
    tier = new_tier()
    chats = [followed(CHAT[:, :200], 60, seed) for seed in range(3)]
    for ids in (chats[0], chats[1], followed(chats[0], 500, 7), followed(chats[1], 500, 8)):
        reused(model, tier.store, ids, APPENDING)
    assert reused(model, tier.store, chats[2], APPENDING) == 192


def test_an_answer_that_is_dropped_leaves_its_prompt_and_is_freed_by_the_next_turn(model, new_tier):
    """The answer is long enough to be compressed, together with the end of its prompt."""
    thinking, plain = new_tier(), new_tier()
    prompt = CHAT[:, :700]
    assert cache_of(call(model, thinking.store, prompt, APPENDING, 140)).state.num_compressed == 768
    assert reused(model, thinking.store, prompt, APPENDING) == 640
    reused(model, plain.store, prompt, APPENDING)
    for tier in (thinking, plain):
        assert reused(model, tier.store, followed(prompt[:, :-3], 90, 0), APPENDING) == 640
    assert thinking.nbytes == plain.nbytes


@pytest.mark.parametrize(("shared", "own", "expected"), [(200, 900, 192), (800, 400, 768)], ids=["exact", "compressed"])
def test_a_shared_prefix_is_found_whatever_follows_it(model, new_tier, shared, own, expected):
    tier = new_tier()
    outputs = []
    for seed in range(4):
        outputs.append(reused(model, tier.store, followed(CHAT[:, :shared], own, seed), APPENDING))
    assert outputs == [0, 0, expected, expected]


def test_a_compressed_part_serves_only_a_prompt_of_min_tokens(model):
    store = PrefixStore()
    assert cache_of(call(model, store, CHAT[:, :512], APPENDING)).state.num_compressed == 384
    assert [reused(model, store, CHAT[:, :length], APPENDING) for length in (512, 511)] == [448, 0]


def test_with_no_min_tokens_a_short_prompt_is_compressed_whole(model):
    store = PrefixStore()
    for _ in range(2):
        assert cache_of(call(model, store, CHAT[:, :300], CONFIG)).state.num_compressed == 300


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
    for ids in (CHAT[:, :400], IDLE):
        reused(model, store, ids, CONFIG)
    if on_disk:
        store = PrefixStore(tmp_path)
    other = tiny(**options)
    reused(other, store, tokens(400, seed=3), config)
    assert not caplog.records  # this prompt would have missed anyway
    for ids in (CHAT[:, :450], IDLE):
        assert reused(other, store, ids, config) == 0
    assert [reason in record.message for record in caplog.records] == ([True] if reason else [])
