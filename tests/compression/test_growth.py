"""A compressed text that grows, by turns and by answers."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from test_appending import codes
from tiny import continue_text, feed, tiny, tokens

from kvcompress import CompressedCache, CompressionConfig
from kvcompress.cache.generation import prefill
from kvcompress.compression import compress
from kvcompress.compression.phase import Phase

TOKEN_NUMBERS = 2 * 2 * 2 * 16  # of the tiny Llama: layers, KV heads, key and value, head_dim
QUERY_BYTES = 2 * 4 * 16 * 4  # of one token: layers, query heads, head_dim, float32


def count_fed(model):
    """The list grows by the tokens of each pass. Replays run without hooks, so this wraps the embedding itself."""
    fed, embedding = [], model.model.embed_tokens
    forward = embedding.forward
    embedding.forward = lambda ids: fed.append(ids.numel()) or forward(ids)
    return fed


def test_turns_append_and_are_fed_about_once():
    model = tiny(max_position_embeddings=2**14)
    fed, cache, ids = count_fed(model), CompressedCache(model, CompressionConfig(min_tokens=4096)), tokens(4096)
    ids = continue_text(model, cache, ids, 2)
    fed.clear()
    stages = [codes(cache)]
    for turn in range(14):
        ids = continue_text(model, cache, torch.cat([ids, tokens(498, seed=turn)], 1), 2)
        assert cache.get_seq_length() - cache.state.num_compressed < 1024
        if codes(cache) != stages[-1]:
            assert stages[-1].items() < codes(cache).items()
            assert 0.97 < cache.nbytes / (cache.get_seq_length() * TOKEN_NUMBERS * 2 / 8) < 1.05
            stages.append(codes(cache))
    assert len(stages) == 5
    assert 7000 < sum(fed) <= 1.15 * 7000


def test_a_long_turn_appends_chunk_by_chunk_unless_it_doubles_the_text():
    model, ids = tiny(max_position_embeddings=2**14), tokens(9000)
    for end, appends in ((7000, True), (9000, False)):
        feed(model, cache := CompressedCache(model), ids[:, :4096])
        before = codes(cache)
        prefill.prefill_prompt(model, cache, ids[:, :end])
        assert (before.items() < codes(cache).items()) == appends


@pytest.mark.parametrize(("when", "compressed"), [(None, 556), ("always", 556), ("prefill", 300)])
def test_an_answer_is_compressed_unless_the_config_says_otherwise(model, when, compressed):
    continue_text(model, cache := CompressedCache(model, CompressionConfig(when=when)), tokens(300), 260)
    assert cache.state.num_compressed == compressed


@settings(max_examples=10, deadline=None, derandomize=True)
@given(
    memory=st.sampled_from(["1/4", "1/8", "48KiB"]),
    method=st.sampled_from(["rehearsal", "uniform"]),
    interval=st.sampled_from([None, 24, 70]),
    dtype=st.sampled_from([torch.float32, torch.bfloat16]),
    turns=st.lists(st.tuples(st.integers(1, 500), st.integers(1, 90)), min_size=2, max_size=3),
)
def test_nbytes_keeps_its_documented_bound_after_every_pass(memory, method, interval, dtype, turns):
    model, ids = tiny(dtype=dtype), tokens(600)
    cache = CompressedCache(model, CompressionConfig(method, memory=memory, interval=interval))
    sizes = []
    model.lm_head.register_forward_hook(lambda *_: sizes.append((cache.get_seq_length(), cache.nbytes)))
    for prompt, answer in turns:
        ids = continue_text(model, cache, torch.cat([ids, tokens(prompt)], 1), answer)
    for seen, nbytes in sizes:
        budget = cache.config.memory_bytes or cache.config.memory_share * seen * TOKEN_NUMBERS * 2
        waiting = interval or (256 if seen < 2048 else 512)
        assert nbytes <= budget + (1.02 * waiting + 8) * (TOKEN_NUMBERS * dtype.itemsize + 8) + 64 * QUERY_BYTES


def test_a_text_goes_through_the_phases_in_order(model, monkeypatch):
    phases, plan = [], compress._plan
    monkeypatch.setattr(compress, "_plan", lambda budget: phases.append(budget.seq.phase) or plan(budget))
    monkeypatch.setattr("kvcompress.tuning.CHUNK_TOKENS", 256)
    config = CompressionConfig(memory="1/8", when="always", interval=32)

    cache = prefill.prefill_prompt(model, CompressedCache(model, config), tokens(3 * 256))
    assert phases == [Phase.FIRST_CHUNK, Phase.LATER_CHUNK, Phase.PROMPT_END]
    feed(model, cache, tokens(100))
    for token in tokens(32).split(1, 1):
        feed(model, cache, token)
    feed(model, CompressedCache(model, config), tokens(300))
    assert phases[3:] == [Phase.GROWTH, Phase.GROWTH, Phase.ONE_PASS]
