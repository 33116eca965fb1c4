"""A cache with an offloaded copy, against the stock model and brute force."""

import copy
import linecache
import logging
import sys
from contextlib import suppress
from dataclasses import replace

import pytest
import torch
from oracle import oracle, snapshot
from tiny import GEMMA4, LATENT, NEWEST, RECENT, close, continue_text, feed, tiny, tokens
from transformers import DynamicCache
from watched import LOGITS, left_padded, logits_of

from kvcompress import CompressedCache, CompressionConfig, enable, tuning
from kvcompress.cache.masked import MaskedCache
from kvcompress.storage.entries import KVEntries
from kvcompress.storage.offload import OffloadedCopy, OffloadError, bytes_fetched

SMALL = CompressionConfig(memory="1/12", offload="cpu")
PLAIN = replace(SMALL, offload=None)
EIGHT_BITS = 0.04  # the relative error of a tiny model's logits that the copy's rounding can cause

pytestmark = pytest.mark.usefixtures("no_gradients")


@pytest.fixture
def no_gradients():
    with torch.no_grad():
        yield


def error(found, expected):
    return float((found.float() - expected.float()).norm() / expected.float().norm())


def filled(model, ids, config=SMALL):
    cache = CompressedCache(model, config)
    feed(model, cache, ids)
    return cache


def with_taken_back(held, cache, full, seq=0):
    """Put the full cache's entries in place of those of a snapshot, at the positions that were taken back."""
    start, heads = held
    joined = {}
    for (layer, head), entries in heads.items():
        taken = cache.taken_back(layer, head, seq)
        assert len(set(taken.tolist())) == len(taken) <= tuning.TAKEN_ENTRIES
        keys, values = (x[0, head, taken] for x in (full.layers[layer].keys, full.layers[layer].values))
        rest = entries[~torch.isin(entries.positions, taken)]
        joined[layer, head] = KVEntries.join([rest, KVEntries(keys, values, torch.zeros(len(taken)), taken)])
    return start, joined


@pytest.mark.parametrize(
    "config",
    [
        SMALL,
        CompressionConfig(keep=0.1, offload="cpu"),
        CompressionConfig("uniform", keep=0.1, bits=4, offload="cpu"),
        CompressionConfig(memory="24KiB", offload="cpu"),
    ],
    ids=["share", "keep", "uniform", "size"],
)
def test_a_turn_gets_the_stock_models_logits_however_many_compressions_came_before(config):
    model, ids = tiny(), tokens(1400)
    cache, plain = (filled(model, ids[:, :500], each) for each in (config, replace(config, offload=None)))
    expected = model(ids).logits
    for start in range(500, 1400, 300):
        turn = ids[:, start : start + 300]
        assert error(feed(model, cache, turn), expected[:, start : start + 300]) < EIGHT_BITS
        assert error(feed(model, plain, turn), expected[:, start : start + 300]) > 5 * EIGHT_BITS
    assert cache.state.copies[0].tokens == cache.state.num_compressed == 1400


@pytest.mark.parametrize("backend", ["cpu", "portable"])
@pytest.mark.parametrize("config", [SMALL, CompressionConfig(keep=0.1, offload="cpu")], ids=["quantised", "not"])
def test_an_answer_attends_to_the_segment_and_once_to_each_entry_that_was_taken_back(config, backend, monkeypatch):
    monkeypatch.setenv("KVCOMPRESS_BACKEND", backend)
    model, text = tiny(), tokens(900)
    ids = torch.cat([text, tokens(20, seed=1), text[:, 300:480]], 1)  # the answer quotes the text
    full = DynamicCache()
    feed(model, full, ids)
    cache = filled(model, text, config)
    feed(model, cache, ids[:, 900:920])
    for position in range(920, 1100):
        held = snapshot(cache) if position % 60 == 20 else None
        logits = feed(model, cache, ids[:, position, None])
        if held is not None:
            seen = ids[:, : position + 1]
            expected = oracle(model, seen, with_taken_back(held, cache, full), subset=False)[:, -1:]
            assert error(logits, expected) < EIGHT_BITS < error(logits, oracle(model, seen, held, subset=False)[:, -1:])


def test_each_head_takes_back_the_evicted_entries_that_matter_most_to_the_question():
    model, ids = tiny(attn_implementation="eager"), tokens(1520)
    cache = filled(model, ids[:, :1500], CompressionConfig(keep=0.1, offload="cpu"))
    feed(model, cache, ids[:, 1500:])
    full = DynamicCache()
    feed(model, full, ids)
    before, after = tuning.PASSAGE_TOKENS
    distances = torch.arange(1500) - torch.arange(1500)[:, None]
    passages = ((distances >= -before) & (distances <= after)) / (before + 1 + after)
    for layer, all_weights in enumerate(model(ids, output_attentions=True).attentions):
        for head in range(2):
            weights = all_weights[0, 2 * head : 2 * head + 2, 1500:, :1500].flatten(0, 1)
            weights = weights / weights.sum(1, keepdim=True)
            values = full.layers[layer].values[0, head, :1500]
            attention = weights.norm(dim=0).index_fill(0, torch.arange(4), 0)
            effect = (values - (weights @ values).mean(0)).square().sum(1)
            use = (attention + tuning.PASSAGE_WEIGHT * passages @ attention) * effect
            kept = cache.positions(layer, head)
            use[kept[(kept >= 0) & (kept < 1500)]] = 0
            taken = cache.taken_back(layer, head)
            assert set(use.topk(200).indices.tolist()) <= set(taken.tolist()) <= set(use.topk(300).indices.tolist())


def test_a_tight_segment_keeps_more_entries_at_fewer_bits_when_it_has_a_copy():
    model, config = tiny(), replace(SMALL, memory="1/20")
    offloaded, plain = (filled(model, tokens(2000), replace(config, offload=each)) for each in ("cpu", None))
    assert offloaded.kept().sum() > 1.05 * plain.kept().sum()


def test_a_quote_is_fetched_ahead_and_other_steps_move_nothing():
    model, text = tiny(), tokens(1500)
    cache = filled(model, text)
    before = bytes_fetched()
    for token in tokens(10, seed=1).T:
        feed(model, cache, token[None])
    assert bytes_fetched() == before

    for position in range(700, 900):
        feed(model, cache, text[:, position, None])
        if position > 700 + tuning.QUOTE_MATCH:
            assert all({position, position + 1, position + 2} <= set(cache.taken_back(1, h).tolist()) for h in (0, 1))
    assert bytes_fetched() - before < cache.offloaded_bytes / 4


def test_a_question_reads_the_copy_once_and_bytes_are_counted_where_they_are():
    model = tiny()
    cache, plain = (filled(model, tokens(1024), each) for each in (SMALL, PLAIN))
    numbers = 2 * 2 * 1024 * 32
    assert numbers <= cache.offloaded_bytes <= 1.1 * numbers
    assert plain.offloaded_bytes == 0
    before = bytes_fetched()
    for each in cache, plain:
        feed(model, each, tokens(20, seed=1))
    assert bytes_fetched() - before == cache.offloaded_bytes
    slots = 2 * 2 * tuning.TAKEN_ENTRIES
    assert slots * 32 < cache.nbytes - plain.nbytes < slots * (32 + 10) + 2 * plain.kept().sum() + 1


def test_a_refit_starts_from_the_copy():
    model, ids = tiny(), tokens(1200)
    cache = filled(model, ids[:, :600], CompressionConfig(keep=0.1, offload="cpu"))
    evicted = set(range(600)) - set(cache.positions(0, 0).tolist())
    cache.config = replace(cache.config, keep=0.5)
    feed(model, cache, ids[:, 600:])
    assert len(evicted & set(cache.positions(0, 0).tolist())) > 50


@pytest.mark.parametrize("length", [100, 640, 777])
def test_any_number_of_tokens_can_be_cropped_and_nothing_of_them_stays(length):
    model, ids = tiny(), tokens(1000)
    cache = filled(model, ids)
    cache.crop(length - 1000)
    assert cache.get_seq_length() == cache.state.copies[0].tokens == length
    assert length < 256 or cache.nbytes <= length * 2 * 2 * 32 * 2 / 12 + 4096
    assert cache.positions(1, 1).max() == length - 1
    turn = tokens(20, seed=1)
    expected = model(torch.cat([ids[:, :length], turn], 1)).logits[:, length:]
    assert error(feed(model, cache, turn), expected) < EIGHT_BITS


def test_a_prompt_that_differs_early_is_told_to_crop():
    model, ids = tiny(), tokens(500)
    edited = torch.cat([ids[:, :300], tokens(20, seed=1)], 1)
    for config, remedy in (SMALL, r"crop\(-200\)"), (PLAIN, "reset"):
        with pytest.raises(ValueError, match=f"call cache.{remedy}"):
            continue_text(model, filled(model, ids, config), edited)


def test_a_long_prompt_in_chunks_gets_the_stock_models_first_token():
    model, ids = tiny(), tokens(2050)  # its last chunk has two tokens
    cache = CompressedCache(model, SMALL)
    found = logits_of(continue_text(model, cache, ids, 2, **LOGITS))
    assert error(found[:, 0], model(ids).logits[:, -1]) < EIGHT_BITS
    assert len(cache.taken_back(0, 0)) > 200


def test_sequences_of_a_padded_batch_answer_as_they_do_alone():
    model = tiny()
    prompts = [tokens(count, seed=count)[0] for count in (900, 500, 40)]
    ids, mask = left_padded(prompts)
    together = CompressedCache(model, SMALL)
    first = continue_text(model, together, ids, 4, attention_mask=mask, **LOGITS)
    turn = torch.cat([first.sequences, tokens(12, rows=3)], 1)
    mask = torch.cat([mask, mask.new_ones(3, 16)], 1)
    second = continue_text(model, together, turn, 4, attention_mask=mask, **LOGITS)
    for seq, prompt in enumerate(prompts):
        alone = CompressedCache(model, SMALL)
        assert error(logits_of(first)[seq], logits_of(continue_text(model, alone, prompt[None], 4, **LOGITS))[0]) < 0.02
        own = turn[seq, 900 - len(prompt) :][None]
        assert error(logits_of(second)[seq], logits_of(continue_text(model, alone, own, 4, **LOGITS))[0]) < 0.02
    assert not len(together.taken_back(0, 0, 2))  # the short one has lost nothing


def test_questions_on_one_text_keep_their_own_entries_when_the_batch_is_copied_or_reordered():
    model, text, questions = tiny(), tokens(900), tokens(12, rows=3, seed=1)
    document = filled(model, text)
    batch = copy.deepcopy(document)
    batch.batch_repeat_interleave(3)
    assert batch.offloaded_bytes == document.offloaded_bytes
    feed(model, batch, questions)
    untouched = copy.deepcopy(batch)
    order = [2, 0, 0]
    batch.batch_select_indices(order)
    steps = text[:, 400:410].T
    found = torch.cat([feed(model, batch, step.expand(3, 1)) for step in steps], 1)
    again = torch.cat([feed(model, untouched, step.expand(3, 1)) for step in steps], 1)
    close(found, again[order])
    for seq in range(3):
        alone = copy.deepcopy(document)
        feed(model, alone, questions[seq, None])
        assert error(again[seq], torch.cat([feed(model, alone, step[None]) for step in steps], 1)[0]) < 0.02


@pytest.mark.parametrize("seqs", [[1], [1, 1], [1, 2]])
def test_a_sequence_that_has_lost_nothing_can_be_selected_from_its_batch(seqs):
    model = tiny()
    prompts = [tokens(count, seed=count)[0] for count in (500, 40, 400)]
    ids, mask = left_padded(prompts)
    cache = CompressedCache(model, SMALL)
    feed(model, cache, ids, attention_mask=mask, position_ids=(mask.cumsum(1) - 1).clamp(min=0))
    whole = copy.deepcopy(cache)
    cache.batch_select_indices(seqs)
    token, positions, mask = tokens(1).expand(3, 1), mask.sum(1, keepdim=True), torch.cat([mask, mask[:, -1:]], 1)
    found = feed(model, cache, token[seqs], attention_mask=mask[seqs], position_ids=positions[seqs])
    close(found[:1], model(torch.cat([prompts[1][None], token[:1]], 1)).logits[:, -1:])
    close(found, feed(model, whole, token, attention_mask=mask, position_ids=positions)[seqs])


@pytest.mark.parametrize("options", [{"num_beams": 3}, {"prompt_lookup_num_tokens": 3}], ids=["beams", "drafts"])
def test_beams_and_drafts_follow_the_stock_model_when_all_is_taken_back(options, monkeypatch):
    monkeypatch.setattr(tuning, "QUOTE_MATCH", 99)  # a draft is a quote, and would displace some entries
    options = options | {"eos_token_id": 10**6}  # 5.2 needs an end, though it never comes
    model, ids = tiny(), tokens(260)
    config = CompressionConfig("uniform", keep=0.15, weighted=False, offload="cpu")
    expected = continue_text(model, None, ids, 8, **options)
    assert continue_text(model, CompressedCache(model, config), ids, 8, **options).tolist() == expected.tolist()
    plain = CompressedCache(model, replace(config, offload=None))
    assert continue_text(model, plain, ids, 8, **options).tolist() != expected.tolist()


def test_a_long_answer_takes_entries_back_again_after_each_compression():
    model = tiny()
    cache = CompressedCache(model, replace(SMALL, interval=40))
    continue_text(model, cache, tokens(600), 45)
    assert cache.state.copies[0].tokens == 640
    assert len(cache.taken_back(0, 0)) > 200
    assert cache.state.offloading.queries.tokens is None


@pytest.mark.parametrize("change", ["load", "crop", "compress"])
def test_a_step_that_finds_nothing_taken_back_reads_the_copy(change, tmp_path):
    model, ids = tiny(), tokens(600)
    cache = filled(model, ids[:, :500])
    feed(model, cache, ids[:, 500:520])
    if change == "load":
        cache.save(tmp_path / "cache")
        cache = CompressedCache.load(tmp_path / "cache", model)
    elif change == "crop":
        cache.crop(-100)
    else:
        cache.compress()
    seen = cache.get_seq_length()
    assert error(feed(model, cache, ids[:, seen, None]), model(ids).logits[:, seen, None]) < EIGHT_BITS
    assert len(cache.taken_back(0, 0)) > 200
    before = bytes_fetched()
    feed(model, cache, tokens(1, seed=1))
    assert bytes_fetched() == before


KINDS = {
    "gemma2": ("gemma2", {"sliding_window": 24}),
    "gpt_oss": ("gpt_oss", {"sliding_window": 24}),
    **({"recurrent": ("qwen3_next", {})} if RECENT else {}),
    **({"shared": ("gemma4_text", GEMMA4 | {"num_kv_shared_layers": 2, "sliding_window": 24})} if NEWEST else {}),
    **({"latent": ("deepseek_v3", LATENT)} if NEWEST else {}),
}


@pytest.mark.parametrize("kind", KINDS)
def test_other_kinds_of_model_come_close_to_the_stock_one(kind):
    family, options = KINDS[kind]
    model, ids = tiny(family, **options), tokens(290)
    expected = model(ids).logits[:, 260:]
    errors = []
    for offload in "cpu", None:
        cache = filled(model, ids[:, :260], CompressionConfig(keep=0.2, bits=8, weighted=False, offload=offload))
        found = [feed(model, cache, part) for part in ids[:, 260:].split([20] + [1] * 10, 1)]
        errors.append(error(torch.cat(found, 1), expected))
    assert errors[0] < errors[1] / 2


@pytest.mark.parametrize("config", [SMALL, CompressionConfig(keep=0.1, offload="cpu")], ids=["quantised", "not"])
def test_a_window_that_never_slides_has_a_copy(config):
    model, ids = tiny("phi3", sliding_window=262144), tokens(1500)
    expected = model(ids).logits
    cache = filled(model, ids[:, :400], config)
    for start, end in (400, 1480), (1480, 1500), (250, 260):
        if start < cache.get_seq_length():
            cache.crop(start - cache.get_seq_length())
        assert error(feed(model, cache, ids[:, start:end]), expected[:, start:end]) < EIGHT_BITS
    plain = filled(model, ids[:, :260], replace(config, offload=None))
    errors = [error(feed(model, each, ids[:, 260, None]), expected[:, 260, None]) for each in (cache, plain)]
    assert errors[0] < errors[1] / 2


def test_such_a_window_still_hides_old_tokens_beyond_the_models_positions():
    model, ids = tiny("phi3", sliding_window=300, max_position_embeddings=300), tokens(930)
    cache = filled(model, ids[:, :280], CompressionConfig("uniform", keep=0.2, offload="cpu"))
    expected = model(ids).logits
    for start, end in (280, 900), (900, 930):
        assert error(feed(model, cache, ids[:, start:end]), expected[:, start:end]) < EIGHT_BITS


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_16_bits_inference_mode_and_a_folder(dtype, tmp_path):
    model, ids = tiny(dtype=dtype), tokens(300)
    ids[:, 280:] = ids[:, 100:120]
    with torch.inference_mode():
        cache = filled(model, ids[:, :260], replace(SMALL, weighted=False, offload=tmp_path))
    found = torch.cat([feed(model, cache, ids[:, position, None]) for position in range(260, 300)], 1)
    assert error(found, model(ids).logits[:, 260:]) < 0.3


@pytest.mark.parametrize("fails", ["extended", "fetch", "span"])
@pytest.mark.parametrize("after", [0, 1, 3, 6])
def test_a_lost_copy_leaves_a_plain_cache_and_a_warning(fails, after, monkeypatch, caplog):
    model, ids = tiny(), tokens(600)
    calls = iter(range(1000))
    real = getattr(OffloadedCopy, fails)

    def failing(*arguments):
        if next(calls) >= after:
            raise OffloadError("The disk is gone.")
        return real(*arguments)

    monkeypatch.setattr(OffloadedCopy, fails, failing)
    cache = CompressedCache(model, CompressionConfig(keep=0.2, interval=40, offload="cpu"))
    with caplog.at_level(logging.WARNING):
        for turn in range(7):
            feed(model, cache, ids[:, 40 * turn : 40 * turn + 40] if turn else ids)
            for position in range(300 + 32 * turn, 305 + 32 * turn):
                feed(model, cache, ids[:, position, None])
    assert caplog.text.count("The disk is gone. This cache goes on without") == 1
    assert cache.offloaded_bytes == len(cache.taken_back(0, 0)) == 0
    held, text = snapshot(cache), torch.cat([cache.state.history.ids.long(), ids[:, :5]], 1)
    close(feed(model, cache, ids[:, :5]), oracle(model, text, held, subset=False)[:, -5:])


@pytest.mark.parametrize("count", [0, 20, 100], ids=["compress", "crop", "rebuild"])
def test_a_change_that_is_interrupted_at_any_line_leaves_a_right_cache_or_asks_for_a_reset(count):
    model, ids = tiny(), tokens(230)
    original = filled(model, ids[:, :200], CompressionConfig("uniform", keep=0.2, offload="cpu"))
    feed(model, original, ids[:, 200:216])
    expected = model(ids).logits
    reached = set()

    def interrupt_at_a_new_line(frame, event, _):
        line = frame.f_code.co_filename, frame.f_lineno
        if frame.f_code.co_name not in ("compress", "_shrink", "store", "crop", "_forget", "rebuild"):
            return None
        if event == "line" and line not in reached and "with " not in linecache.getline(*line):
            reached.add(line)
            raise KeyboardInterrupt
        return interrupt_at_a_new_line

    is_done, tracer = False, sys.gettrace()
    while not is_done:
        cache = copy.deepcopy(original)
        with suppress(KeyboardInterrupt):
            sys.settrace(interrupt_at_a_new_line)
            cache.crop(-count) if count else cache.compress()
            is_done = True
        sys.settrace(tracer)
        seen = cache.get_seq_length()
        try:
            assert error(feed(model, cache, ids[:, seen:]), expected[:, seen:]) < EIGHT_BITS
        except RuntimeError as refusal:
            assert "Call cache.reset()" in str(refusal) and not is_done
    assert len(reached) > 10


def test_what_cannot_use_a_copy_says_so():
    for start in CompressedCache, enable:
        with pytest.raises(ValueError, match="sliding window, so it needs no copy"):
            start(tiny("mistral", sliding_window=8), SMALL)
    with pytest.raises(ValueError, match="MaskedCache keeps every entry"):
        MaskedCache(tiny(), CompressionConfig(keep=0.5, offload="cpu"))


def test_a_new_config_says_where_the_copy_grows_but_cannot_start_one_late(tmp_path, caplog):
    model, ids = tiny(), tokens(1010)
    cache = filled(model, ids[:, :500])
    cache.config = replace(SMALL, offload=tmp_path / "copies")
    feed(model, cache, ids[:, 500:1000])
    assert (tmp_path / "copies").exists() and not caplog.records
    assert error(feed(model, cache, ids[:, 1000:]), model(ids).logits[:, 1000:]) < EIGHT_BITS
    cache.config = replace(SMALL, offload_limit="1KB")
    feed(model, cache, tokens(500))
    assert "Raise offload_limit" in caplog.text and not cache.offloaded_bytes

    filled(model, ids[:, :500], PLAIN).config = SMALL
    assert "compressed with no offloaded copy" in caplog.text
