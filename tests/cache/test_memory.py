"""A budget of bytes, and quantised entries: the bound holds, and all that works without quantisation works here."""

import copy
import gc
import re

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import oracle, snapshot
from tiny import RECENT, SUPPORTED, byte_tokenizer, close, continue_text, feed, tiny, tokens
from transformers import DynamicCache
from watched import LOGITS, LOOKUP, Watched, left_padded, logits_of

import kvcompress
from kvcompress import CompressedCache, CompressedDocument, CompressionConfig
from kvcompress.attention import cpu
from kvcompress.cache.masked import MaskedCache
from kvcompress.coresets import METHODS
from kvcompress.experiments.decoding import open_loop
from kvcompress.storage.tensors import storage_bytes

TOKEN_BYTES = 2 * 2 * 2 * 16 * 2  # of the tiny Llama in 16 bits: layers, heads, key and value, head_dim
SLIDING = {"family": "gemma3_text", "sliding_window": 150}
each_model = pytest.mark.parametrize("options", [{}, SLIDING], ids=["full", "sliding"])


def filled(model, ids, *args, kind=CompressedCache, **settings):
    cache = kind(model, CompressionConfig(*args, **settings))
    feed(model, cache, ids)
    return cache


def full_cache_bytes(model, ids):
    """Count them on transformers' own cache, in 16 bits."""
    feed(model, cache := DynamicCache(config=model.config), ids)
    layers = [layer for layer in cache.layers if getattr(layer, "keys", None) is not None]
    return sum(2 * (layer.keys.numel() + layer.values.numel()) for layer in layers)


def bit_widths(cache):
    return {packed.bits for layer in cache.layers for packed in layer.segment.packed_tensors}


def later_logits(model, cache, ids):
    return torch.cat([open_loop(model, cache, ids[:, :2]), feed(model, cache, ids[:, 2:])], 1)


@pytest.mark.parametrize(
    ("family", "method"), [*(("llama", m) for m in METHODS), *((f, "rehearsal") for f in SUPPORTED if f != "llama")]
)
def test_the_budget_is_met_and_attention_is_brute_forces(family, method):
    model, ids = tiny(family), tokens(412)
    cache = filled(model, ids[:, :400], method, memory="1/4")
    recurrent = storage_bytes([layer for layer in cache.layers if not hasattr(layer, "segment")])
    assert 0.93 <= (cache.nbytes - recurrent) / (full_cache_bytes(model, ids[:, :400]) / 4) <= 1
    expected = oracle(model, ids, snapshot(cache), subset=False)[:, 400:]
    close(later_logits(model, cache, ids[:, 400:]), expected, 1e-3)


@settings(max_examples=12)
@given(
    length=st.integers(300, 600),
    share=st.floats(0.2, 0.6),
    bits=st.sampled_from([None, 2, 4, 8]),
    method=st.sampled_from(["rehearsal", "uniform"]),
    dtype=st.sampled_from([torch.float32, torch.bfloat16, torch.float16]),
    when=st.sampled_from(["prefill", "always"]),
    options=st.sampled_from([{}, SLIDING, {"head_dim": 10}]),
    as_size=st.booleans(),
)
def test_nbytes_never_passes_the_budget(length, share, bits, method, dtype, when, options, as_size):
    model, ids = tiny(dtype=dtype, **options), tokens(length + 64)
    budgets = [int(share * full_cache_bytes(model, ids[:, :end])) for end in (length, length + 64)]
    config = CompressionConfig(
        method, memory=budgets[1] if as_size else share, bits=bits, when=when, interval=64, recent=8
    )
    cache = CompressedCache(model, config)
    for part, budget in zip(ids.split([length, 64], 1), budgets, strict=True):
        assert feed(model, cache, part).isfinite().all()
        assert cache.nbytes <= (budgets[1] if as_size else budget)


def test_nbytes_is_all_that_is_allocated(model):
    def allocated():
        gc.collect()
        tables = storage_bytes([call.tables for call in cpu._DESCRIBED.values()])  # the kernel's, and not the cache's
        storages = (x.untyped_storage() for x in gc.get_objects() if type(x) is torch.Tensor)
        return sum({storage.data_ptr(): storage.nbytes() for storage in storages}.values()) - tables

    cache = filled(model, tokens(1000), memory="1/8")
    later_logits(model, cache, tokens(9))  # no dequantised copy outlives these
    reported, with_cache = cache.nbytes, allocated()
    del cache
    assert reported == with_cache - allocated()


@each_model
@pytest.mark.parametrize("method", ["rehearsal", "uniform"])
def test_each_two_bits_quarter_the_error(options, method):
    model, ids = tiny(**options), tokens(310)
    feed(model, full := DynamicCache(config=model.config), ids[:, :300])
    for bits, most in ((2, 0.45), (4, 0.13), (8, 0.01)):  # a Gaussian's errors are 0.37, 0.11 and about 0.005
        cache = filled(model, ids[:, :300], method, 1.0, bits=bits)
        assert bit_widths(cache) == {bits, 8}
        for (layer, head), entries in snapshot(cache)[1].items():
            entries = entries[entries.positions.argsort()]
            for ours, true in ((entries.keys, full.layers[layer].keys), (entries.values, full.layers[layer].values)):
                assert ours.shape == true[0, head].shape
                assert most / 4 < (ours - true[0, head]).norm() / true[0, head].norm() < most
    close(feed(model, cache, ids[:, 300:]), model(ids).logits[:, 300:], 0.1)


def test_rehearsal_chooses_bit_widths_and_other_methods_take_four_bits(model):
    assert bit_widths(filled(model, tokens(1000), memory="1/16", recent=4)) == {2, 3, 4, 8}
    assert bit_widths(filled(model, tokens(600), memory="1/4")) == {4, 8}
    assert bit_widths(filled(model, tokens(600), memory="1/4", bits=2, sinks=0)) == {2}
    assert bit_widths(filled(model, tokens(600), "halving", memory="1/4", sinks=0)) == {4}
    sinks = filled(model, tokens(600), memory="1/4", bits=4).layers[0].segment.packed_tensors[-1]
    assert sinks.bits == 8 and sinks.positions.tolist() == [0, 1, 2, 3] * 2


@pytest.mark.parametrize("method", ["rehearsal", "halving"])
def test_an_entry_that_survives_keeps_its_codes(model, method):
    cache = filled(model, tokens(400), method, 0.5, bits=4)
    first = snapshot(cache)[1]
    for seed in range(3):
        feed(model, cache, tokens(256, seed=seed))
    for head, now in snapshot(cache)[1].items():
        old = now[(now.positions >= 0) & (now.positions < 400)]
        slots = [first[head].positions.tolist().index(position) for position in old.positions.tolist()]
        assert len(old) > 10
        close(old.keys, first[head].keys[slots], 1e-5)
        close(old.values, first[head].values[slots], 1e-5)


def test_short_texts_and_ample_sizes_are_left_alone(model):
    for length, memory in ((255, "1/16"), (600, "1MiB")):
        cache = filled(model, ids := tokens(length), memory=memory)
        close(feed(model, cache, ids[:, :3]), model(torch.cat([ids, ids[:, :3]], 1)).logits[:, -3:])
    assert filled(model, tokens(256), memory="1/4").nbytes <= 256 * TOKEN_BYTES / 4


@pytest.mark.parametrize("method", ["rehearsal", "uniform"])
def test_the_protected_entries_are_the_floor(model, method):
    cache = filled(model, tokens(300), method, memory="1/1000")
    assert sorted(cache.positions(1, 1).tolist()) == [*range(4), *range(268, 300)]
    with pytest.raises(ValueError, match=r"at least \d+ bytes") as refusal:
        filled(model, tokens(300), method, memory="1KiB")
    least = int(re.search(r"at least (\d+)", str(refusal.value))[1])
    assert filled(model, tokens(300), method, memory=least).nbytes <= least
    with pytest.raises(ValueError, match=f"at least {least} bytes"):
        filled(model, tokens(300), method, memory=least - 1)


@pytest.mark.parametrize("method", ["rehearsal", "uniform"])
def test_chosen_heads_alone_are_quantised(model, method):
    feed(model, full := DynamicCache(), ids := tokens(400))
    cache = filled(model, ids, method, memory="170KB", heads=[(1, 0)])
    assert cache.nbytes <= 170_000 and cache.kept()[1, 0, 0] < 400
    for (layer, head), entries in snapshot(cache)[1].items():
        assert (layer, head) == (1, 0) or torch.equal(entries.values, full.layers[layer].values[0, head])


@each_model
@pytest.mark.parametrize("method", ["rehearsal", "halving"])
def test_each_padded_sequence_equals_its_solo_run(options, method):
    """Padding changes the last bit of a key, and so a rare code."""
    model, config = tiny(**options), CompressionConfig(method, memory="1/4")
    seqs = [tokens(length, seed=length)[0] for length in (400, 300, 5)]
    (ids, mask), cache = left_padded(seqs), CompressedCache(model, config)
    together = continue_text(model, cache, ids, 3, attention_mask=mask, **LOGITS)
    for index, seq in enumerate(seqs):
        solo = CompressedCache(model, config)
        close(logits_of(together)[index], logits_of(continue_text(model, solo, seq[None], 3, **LOGITS))[0], 0.02)
        assert torch.equal(cache.kept()[:, index], solo.kept()[:, 0])


@each_model
def test_beams(options):
    cache = Watched(model := tiny(**options), CompressionConfig(memory="1/4"))
    beams = {"num_beams": 3, "num_return_sequences": 3, "length_penalty": 0.0, "output_scores": True}
    output = continue_text(model, cache, tokens(300), **beams, **LOGITS)
    for seq, score in zip(output.sequences, output.sequences_scores, strict=True):
        close(score, cache.expected(seq[None])[0, 299:-1].log_softmax(1).gather(1, seq[300:, None]).sum(), 2e-3)


@each_model
def test_drafts(options):
    cache = Watched(model := tiny(**options), CompressionConfig(memory="1/4"))
    output = continue_text(model, cache, tokens(100).repeat(1, 3), 12, **LOOKUP)
    assert len(cache.snapshots) == 1 and cache.get_seq_length() == 311
    assert torch.equal(output[0, 300:], cache.expected(output)[0, 299:-1].argmax(1))


@each_model
@pytest.mark.parametrize("method", ["rehearsal", "halving"])
def test_chat_turns_and_a_long_answer(options, method):
    config = CompressionConfig(method, memory="1/4", when="always", interval=50)
    cache, ids = Watched(model := tiny(**options), config), tokens(200)
    for count in (6, 110):
        ids = torch.cat([ids, tokens(80, seed=count)], 1)
        output = continue_text(model, cache, ids, count, **LOGITS)
        close(logits_of(output), cache.expected(output.sequences)[:, ids.shape[1] - 1 : -1], 2e-3)
        ids = output.sequences
    assert [start for start, _ in cache.snapshots] == [280, 366, 416, 466]


@each_model
@pytest.mark.parametrize("count", [3, 20])
def test_crop_on_a_copy(options, count):
    model, ids = tiny(**options), tokens(330)
    original = filled(model, ids[:, :300], keep=1.0, bits=8)
    feed(model, original, ids[:, 300:305])
    cache = copy.deepcopy(original)
    cache.crop(-count)
    assert torch.equal(cache.kept(), filled(model, ids[:, : 305 - count], keep=1.0, bits=8).kept())
    close(feed(model, cache, ids[:, 305 - count :]), model(ids).logits[:, 305 - count :], 0.1)
    close(feed(model, original, ids[:, 305:]), model(ids).logits[:, 305:], 0.1)


@pytest.mark.parametrize("through_a_file", [False, True])
def test_sliding_layers_join_in_when_the_config_changes(through_a_file, tmp_path):
    model, ids, config = tiny("gemma3_text"), tokens(130), CompressionConfig(keep=1.0, bits=8)
    cache = filled(model, ids[:, :120], budget=119, heads=[(3, 0)], weighted=False)
    if through_a_file:
        cache.save(tmp_path / "cache")
        cache = CompressedCache.load(tmp_path / "cache", model, config)
    else:
        cache.config = config
    cache.crop(-3)
    cache.compress()
    assert cache.kept()[0].tolist() == [[7, 7]] and bit_widths(cache) == {8}
    close(feed(model, cache, ids[:, 117:]), model(ids).logits[:, 117:], 0.1)


def test_a_share_that_the_uncompressed_heads_exceed(model):
    with pytest.raises(ValueError, match="name more heads"):
        filled(model, tokens(300), memory="1/8", heads=[(0, 0)])


def test_the_masked_form_gives_the_same_logits(model):
    caches = [filled(model, tokens(300), keep=0.5, bits=4, kind=kind) for kind in (CompressedCache, MaskedCache)]
    for seed in (1, 2):
        close(*(feed(model, cache, tokens(256, seed=seed)) for cache in caches), 1e-3)


@pytest.mark.parametrize("family", ["gemma3_text", "mistral"])
def test_a_window_stays_bounded_between_compressions(family):
    model, ids = tiny(family, sliding_window=20), tokens(1500)
    cache = filled(model, ids[:, :100], keep=1.0, bits=8, interval=10**6)
    logits = torch.cat([feed(model, cache, part) for part in ids[:, 100:].split(100, 1)], 1)
    close(logits, model(ids).logits[:, 100:], 0.1)
    assert cache.layers[0].num_buffered < 600 and cache.kept()[0].unique().tolist() == [19]
    with pytest.raises(ValueError, match="only the last"):
        cache.crop(-600)
    cache.crop(-200)
    close(feed(model, cache, ids[:, 1300:]), model(ids).logits[:, 1300:], 0.1)


def test_attention_in_chunks_of_the_models_own():
    options = {"attention_chunk_size": 16, "no_rope_layers": [1, 0], "moe_layers": [], "intermediate_size_mlp": 64}
    model, ids = tiny("llama4_text", num_key_value_heads=2, head_dim=16, **options), tokens(140)
    cache = filled(model, ids[:, :100], keep=1.0, bits=8)
    assert cache.positions(0, 0).tolist() == [96, 97, 98, 99]
    close(later_logits(model, cache, ids[:, 100:]), model(ids).logits[:, 100:], 0.1)


def test_keep_alone_leaves_sliding_layers_to_transformers():
    assert list(filled(tiny(**SLIDING), tokens(300), keep=0.25).state.compressed_layers) == [1, 3]


@pytest.mark.skipif(not RECENT, reason="not in transformers 5.2")
def test_chunks_work_toward_the_final_budget(model):
    cache, sizes = Watched(model, CompressionConfig(memory="1/8")), []
    model.model.norm.register_forward_hook(lambda *_: sizes.append(storage_bytes(cache.layers)))
    continue_text(model, cache, tokens(3072), 1, prefill_chunk_size=256)
    budget = 3072 * TOKEN_BYTES / 8
    assert max(sizes) <= 1.5 * budget + 256 * TOKEN_BYTES and 0.95 * budget < cache.nbytes <= budget
    tokens_seen, heads = cache.snapshots[0]
    assert sum(map(len, heads.values())) * 24 > 1.05 * budget * tokens_seen / 3072  # at 24 bytes an entry, or more


@pytest.mark.parametrize("options", [{}, {"num_beams": 2}], ids=str)
def test_generate_prefills_a_long_prompt_in_chunks(model, options, monkeypatch):
    monkeypatch.setattr("kvcompress.tuning.CHUNK_TOKENS", 128)
    fed = []
    model.model.norm.register_forward_hook(lambda _, args, __: fed.append(args[0].shape[1]))
    ids, mask = left_padded([tokens(300)[0], tokens(100)[0]])
    options = {"attention_mask": mask, "max_new_tokens": 3, "output_scores": True, **LOGITS, **options}
    ours = kvcompress.generate(model, ids, compression=CompressionConfig(memory="1GiB"), **options)
    assert fed == [128, 128, 44, 1, 1]
    close(logits_of(ours), logits_of(model.generate(ids, **options)))
    fed.clear()
    kvcompress.generate(model, ids, compression=CompressionConfig(keep=0.25), **options)
    assert fed == [300, 1, 1]


def test_a_document_is_prefilled_in_chunks_and_ends_within_its_budget(model, monkeypatch):
    monkeypatch.setattr("kvcompress.tuning.CHUNK_TOKENS", 256)
    fed = []
    model.model.norm.register_forward_hook(lambda _, args, __: fed.append(args[0].shape[1]))
    cache = CompressedDocument(model, byte_tokenizer(), "Some facts. " * 50, CompressionConfig(memory="1/4")).cache
    assert fed == [256, 256, cache.get_seq_length() - 512]
    assert 0.95 < cache.nbytes / (cache.get_seq_length() * TOKEN_BYTES / 4) <= 1
