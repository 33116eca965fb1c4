"""A chunk works on its own entries alone, and the prompt's end refits them all."""

from itertools import pairwise

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from tiny import close, feed, tiny, tokens
from watched import Watched, left_padded

from kvcompress import CompressedCache, CompressionConfig
from kvcompress.cache.generation.prefill import prefill
from kvcompress.cache.masked import MaskedCache
from kvcompress.cache.sizes import full_cache_bytes_in_16_bits
from kvcompress.experiments.decoding import open_loop
from kvcompress.storage.quantiser import BITS

CHUNK_TOKENS = 256
QUARTER = CompressionConfig(memory="1/4")


def prefill_in_chunks(model, cache, ids, mask=None, after_each=lambda: None):
    """Prefill a long prompt as `generate()` does."""
    with cache.state.prefilling(ids.shape[1]):
        for start in range(cache.get_seq_length(), ids.shape[1], CHUNK_TOKENS):
            end = start + CHUNK_TOKENS
            options = {}
            if mask is not None:
                options = {
                    "attention_mask": mask[:, :end],
                    "position_ids": (mask.cumsum(1) - 1).clamp(min=0)[:, start:end],
                }
            prefill(model, cache, ids[:, start:end], **options)
            after_each()
    return cache


def codes(cache):
    """The stored bytes of each quantised entry that stands for one token, by (layer, head, position)."""
    found = {}
    for index, layer in cache.state.compressed_layers.items():
        for packed in layer.segment.of_sequence(0, BITS).packed_tensors if layer.segment else []:
            heads = torch.repeat_interleave(torch.tensor(packed.lengths)).tolist()
            for head, position, *stored in zip(
                heads, *(x.tolist() for x in (packed.positions, packed.keys, packed.values, packed.steps)), strict=True
            ):
                if position >= 0:
                    assert (index, head, position) not in found
                    found[index, head, position] = stored
    return found


def test_an_entry_is_quantised_once(model):
    cache, stages = CompressedCache(model, QUARTER), []
    prefill_in_chunks(model, cache, tokens(8 * CHUNK_TOKENS), after_each=lambda: stages.append(codes(cache)))
    *chunks, final = stages
    assert len({len(stage) for stage in chunks}) > 3
    for earlier, later in pairwise(chunks):
        assert earlier.items() <= later.items()
    survivors = chunks[-1].keys() & final.keys()
    assert len(chunks[-1]) > len(survivors) > len(final) / 2
    assert all(final[entry] == chunks[-1][entry] for entry in survivors)


@pytest.mark.parametrize(
    "options",
    [{}, {"family": "gemma3_text", "sliding_window": 300}, {"family": "gpt_oss"}],
    ids=["full", "sliding", "sinks"],
)
def test_every_chunk_attends_as_brute_force_does(options):
    model, ids = tiny(**options), tokens(5 * CHUNK_TOKENS + 8)
    cache = prefill_in_chunks(model, Watched(model, QUARTER), ids[:, :-8])
    assert len(cache.snapshots) > 2
    close(feed(model, cache, ids[:, -8:]), cache.expected(ids)[:, -8:], 0.05)  # a waiting chunk is held in 16 bits


@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.integers(4 * CHUNK_TOKENS, 9 * CHUNK_TOKENS), st.sampled_from([1 / 4, 1 / 6]))
def test_a_prompt_peaks_at_one_and_a_half_budgets_and_ends_within_one(length, share):
    model = tiny()
    cache, sizes = CompressedCache(model, CompressionConfig(memory=share)), []
    prefill_in_chunks(model, cache, tokens(length), after_each=lambda: sizes.append(cache.nbytes))
    budget = share * full_cache_bytes_in_16_bits(cache)
    assert max(sizes) <= 1.5 * budget
    assert 0.93 * budget < cache.nbytes <= budget
    assert not any(cache.state.history.carryover)


@pytest.mark.parametrize("last_chunk", [10, 340, 1024])
def test_a_short_last_chunk_leaves_the_chunk_before_it_an_even_share(model, last_chunk):
    cache, ids = CompressedCache(model, CompressionConfig(memory="1/8")), tokens(4096 + last_chunk)
    with cache.state.prefilling(ids.shape[1]):
        for chunk in ids[:, :4096].split(1024, 1):
            prefill(model, cache, chunk)
    by_chunk = torch.tensor([position // 1024 for *_, position in codes(cache)]).bincount(minlength=4)
    assert by_chunk[3] > 0.8 * by_chunk[1]


@pytest.mark.parametrize(("memory", "length"), [("1/8", 600), ("1/16", 1500)])
def test_a_turn_appends_to_layers_with_and_without_rope_that_hold_unlike_numbers_of_sinks(memory, length):
    model = tiny("smollm3", no_rope_layers=[1, 0])
    cache = CompressedCache(model, CompressionConfig(memory=memory))
    feed(model, cache, tokens(length))
    earlier = codes(cache)
    feed(model, cache, tokens(500, seed=1))
    assert earlier.items() < codes(cache).items()


def test_a_sequence_does_not_depend_on_its_batch(model):
    seqs = [tokens(5 * CHUNK_TOKENS)[0], tokens(3 * CHUNK_TOKENS, seed=1)[0]]
    together = prefill_in_chunks(model, CompressedCache(model, QUARTER), *left_padded(seqs))
    for index, seq in enumerate(seqs):
        alone = prefill_in_chunks(model, CompressedCache(model, QUARTER), seq[None])
        assert (together.kept()[:, index] - alone.kept()[:, 0]).abs().sum() < 0.05 * alone.kept().sum()


def test_the_masked_form_gives_the_same_logits(model):
    caches = [
        prefill_in_chunks(model, kind(model, QUARTER), tokens(4 * CHUNK_TOKENS))
        for kind in (CompressedCache, MaskedCache)
    ]
    close(*(feed(model, cache, tokens(8, seed=1)) for cache in caches), 1e-2)


def test_a_long_generation_mostly_appends_and_stays_in_its_budget(model):
    config = CompressionConfig(memory="1/4", when="always", interval=64)
    cache, ids = (
        prefill_in_chunks(model, CompressedCache(model, config), tokens(8 * CHUNK_TOKENS)),
        tokens(6 * 64, seed=1),
    )
    appended = []
    for part in ids.split(64, 1):
        before = codes(cache)
        open_loop(model, cache, part)
        appended.append(before.items() < codes(cache).items())
        assert cache.nbytes <= full_cache_bytes_in_16_bits(cache) / 4
    assert sum(appended) >= 4


@pytest.mark.parametrize("chunks", [1, 2, 3])
def test_a_prompt_that_doubles_the_text_ends_within_its_budget_after_a_short_last_chunk(model, chunks):
    ids = tokens((4 + chunks) * CHUNK_TOKENS + 5)
    cache = prefill_in_chunks(model, CompressedCache(model, QUARTER), ids[:, : 2 * CHUNK_TOKENS])
    prefill_in_chunks(model, cache, ids)
    assert cache.nbytes <= full_cache_bytes_in_16_bits(cache) / 4


def test_a_short_turn_waits_beside_a_long_one_as_it_would_alone(model):
    ids = tokens(5 * CHUNK_TOKENS + 5, rows=2)
    mask = torch.ones_like(ids)
    mask[1, 4 * CHUNK_TOKENS : -20] = 0
    cache = prefill_in_chunks(model, CompressedCache(model, QUARTER), ids[:, : 4 * CHUNK_TOKENS])
    prefill_in_chunks(model, cache, ids, mask)
    assert cache.state.history.compressed_at == (5 * CHUNK_TOKENS, 4 * CHUNK_TOKENS)


def test_a_prompt_that_ends_below_its_size_keeps_nothing_for_more_chunks(model):
    cache = prefill_in_chunks(
        model, CompressedCache(model, CompressionConfig(memory="256KiB")), tokens(3 * CHUNK_TOKENS + 1)
    )
    assert 0 < cache.state.num_compressed < cache.get_seq_length()
    assert not any(cache.state.history.carryover)


def test_decoding_appends_after_a_crop_into_the_segment(model):
    config = CompressionConfig(memory="1/8", when="always", interval=128, recent=16)
    cache = prefill_in_chunks(model, CompressedCache(model, config), tokens(12 * CHUNK_TOKENS))
    appended = []
    for seed in range(3):
        cache.crop(-16)
        before = codes(cache)
        open_loop(model, cache, tokens(128, seed=seed))
        appended.append(before.items() < codes(cache).items())
        assert cache.nbytes <= full_cache_bytes_in_16_bits(cache) / 8
    assert any(appended)


@pytest.mark.parametrize("memory", ["1/4", "160KiB"])
def test_decoding_after_an_interrupted_prefill_gets_within_the_budget_and_soon_appends(model, memory):
    cache = CompressedCache(model, CompressionConfig(memory=memory, when="always", interval=32))

    def interrupt():
        if cache.get_seq_length() == 8 * CHUNK_TOKENS:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        prefill_in_chunks(model, cache, tokens(12 * CHUNK_TOKENS), after_each=interrupt)
    assert any(cache.state.history.carryover)
    open_loop(model, cache, tokens(32, seed=1))
    assert cache.nbytes <= (cache.config.memory_bytes or full_cache_bytes_in_16_bits(cache) / 4)
    assert not any(cache.state.history.carryover)
    open_loop(model, cache, tokens(32, seed=3))
    before = codes(cache)
    open_loop(model, cache, tokens(32, seed=2))
    assert before.items() < codes(cache).items()


def test_a_chunk_appends_to_sliding_layers_that_an_earlier_config_left_alone():
    model, ids = tiny("gemma3_text", sliding_window=1500), tokens(10 * CHUNK_TOKENS)
    cache = prefill(model, CompressedCache(model, CompressionConfig(keep=1 / 16)), ids[:, : 6 * CHUNK_TOKENS])
    cache.config = CompressionConfig(memory="1/8")
    assert prefill_in_chunks(model, cache, ids).nbytes <= full_cache_bytes_in_16_bits(cache) / 8


@pytest.mark.parametrize(
    ("memory", "head_dim", "offered"),
    [("1/8", 128, {4, 8}), ("1/16", 64, {4, 8}), ("1/16", 128, {3, 4, 8}), ("1/32", 128, {2, 3, 4, 8})],
)
def test_the_bit_widths_follow_the_budget_and_the_heads(memory, head_dim, offered):
    model = tiny(head_dim=head_dim)
    cache = prefill_in_chunks(model, CompressedCache(model, CompressionConfig(memory=memory)), tokens(8 * CHUNK_TOKENS))
    assert {packed.bits for layer in cache.layers for packed in layer.segment.packed_tensors} == offered
    assert cache.nbytes <= cache.config.memory_share * full_cache_bytes_in_16_bits(cache)
