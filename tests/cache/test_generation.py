"""Every mode of generate(), against the stock model (keep=1) and against brute force (with eviction)."""

import copy
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from tiny import (
    RECENT,
    SUPPORTED,
    byte_tokenizer,
    close,
    continue_text,
    feed,
    tiny,
    tiny_qwen_vl,
    tokens,
)
from transformers import TextIteratorStreamer, pipeline
from watched import LOGITS, LOOKUP, Watched, left_padded, logits_of

from kvcompress import CompressedCache, CompressedDocument, CompressionConfig
from kvcompress.cache.generation.prefill import cache_kwargs
from kvcompress.coresets import METHODS
from kvcompress.experiments.decoding import open_loop

each_method = pytest.mark.parametrize("method", METHODS)
recent_only = pytest.mark.skipif(not RECENT, reason="not in transformers 5.2")


def watched(model, method, prefix=None, **settings):
    cache = Watched(model, CompressionConfig(method, **{"budget": 48, "recent": 8, **settings}))
    if prefix is not None and prefix.numel():
        feed(model, cache, prefix)
    return cache


@pytest.mark.parametrize(
    ("family", "method"), [*(("llama", m) for m in METHODS), *((f, "rehearsal") for f in SUPPORTED if f != "llama")]
)
def test_each_padded_sequence_equals_its_solo_run(family, method):
    model, config = tiny(family), CompressionConfig(method, 0.3, recent=8)
    seqs = [tokens(length, seed=length)[0] for length in (200, 150, 5)]
    (ids, mask), cache = left_padded(seqs), CompressedCache(model, config)
    together = continue_text(model, cache, ids, attention_mask=mask, **LOGITS)
    for index, seq in enumerate(seqs):
        solo = CompressedCache(model, config)
        close(logits_of(together)[index], logits_of(continue_text(model, solo, seq[None], **LOGITS))[0], 2e-3)
        assert torch.equal(cache.kept()[:, index], solo.kept()[:, 0])
        assert torch.equal(cache.positions(1, 0, index), solo.positions(1, 0))


@each_method
def test_padding_between_chat_turns(model, method):
    config = CompressionConfig(method, 0.3, recent=8)
    turns = [[tokens(n, seed=n)[0] for n in lengths] for lengths in ((100, 5), (260, 300), (20, 280), (250, 9), (3, 9))]
    cache = CompressedCache(model, config)
    solos = [CompressedCache(model, config) for _ in range(2)]
    mask = torch.ones(2, 0)
    for turn in turns:
        ids, new = left_padded(turn)
        mask = torch.cat([mask, new], 1).long()
        logits = feed(
            model, cache, ids, attention_mask=mask, position_ids=(mask.cumsum(1) - 1).clamp(min=0)[:, -ids.shape[1] :]
        )
        for index, (solo, seq) in enumerate(zip(solos, turn, strict=True)):
            close(logits[index, -len(seq) :], feed(model, solo, seq[None])[0], 2e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"do_sample": True, "num_return_sequences": 3},
        {"num_beams": 3},
        LOOKUP,
        {"guidance_scale": 2.0},
    ],
    ids=str,
)
@pytest.mark.parametrize("cached", [0, 30])
def test_keep_1_generates_what_the_stock_model_does(model, options, cached):
    ids, cache = tokens(20).repeat(1, 3), CompressedCache(model, CompressionConfig(keep=1))
    if cached:
        feed(model, cache, ids[:, :cached])
    outputs = []
    for used in (cache, None):
        torch.manual_seed(0)
        outputs.append(continue_text(model, used, ids, 10, **options))
    assert torch.equal(*outputs)


@each_method
@pytest.mark.parametrize("cached", [0, 120])
def test_sampling_several_sequences(model, method, cached):
    ids = tokens(125)
    cache = watched(model, method, prefix=ids[:, :cached])
    torch.manual_seed(0)
    output = continue_text(model, cache, ids, do_sample=True, num_return_sequences=3, **LOGITS)
    assert len(output.sequences.unique(dim=0)) == 3
    for seq, logits in zip(output.sequences, logits_of(output), strict=True):
        close(logits, cache.expected(seq[None])[0, 124:-1], 2e-3)


@each_method
@pytest.mark.parametrize("cached", [0, 120])
def test_beam_scores_are_the_oracles(model, method, cached):
    ids = tokens(125)
    cache = watched(model, method, prefix=ids[:, :cached])
    options = {"num_beams": 3, "num_return_sequences": 3, "length_penalty": 0.0, "output_scores": True}
    output = continue_text(model, cache, ids, **options, **LOGITS)
    for seq, score in zip(output.sequences, output.sequences_scores, strict=True):
        close(score, cache.expected(seq[None])[0, 124:-1].log_softmax(1).gather(1, seq[125:, None]).sum(), 2e-3)


@pytest.mark.parametrize(
    ("family", "method"),
    [*(("llama", m) for m in METHODS), pytest.param("gemma3_text", "rehearsal", marks=recent_only)],
)
@pytest.mark.parametrize("draft", ["lookup", "assistant"])
@pytest.mark.parametrize("cached", [0, 100])
def test_assisted_decoding(family, method, draft, cached):
    model, ids = tiny(family), tokens(40).repeat(1, 3)
    cache = watched(model, method)
    if cached:
        feed(model, cache, ids[:, :cached])
    options = LOOKUP if draft == "lookup" else {"assistant_model": tiny(seed=1)}
    output = continue_text(model, cache, ids, 12, **options)
    assert len(cache.snapshots) == 1 and cache.get_seq_length() == 131
    assert torch.equal(output[0, 120:], cache.expected(output)[0, 119:-1].argmax(1))
    feed(model, cache, tokens(300))  # no rollback is expected any longer
    assert len(cache.snapshots) == 2


@recent_only
@each_method
@pytest.mark.parametrize("length", [769, 900])
def test_chunked_prefill_compresses_as_the_chunks_arrive(model, method, length):
    ids, cache, held = tokens(length), watched(model, method, budget=100), []
    model.model.norm.register_forward_hook(
        lambda *_: held.append(sum(len(layer.head(0, h, None)) for layer in cache.layers for h in (0, 1)) / 4)
    )
    output = continue_text(model, cache, ids, prefill_chunk_size=256, **LOGITS)
    assert max(held) == 100 + 256 and [start for start, _ in cache.snapshots] == [256, 512, 768, length]
    close(logits_of(output), cache.expected(output.sequences)[:, length - 1 : -1], 2e-3)
    if getattr(METHODS[method], "samples", False):
        for seen, heads in cache.snapshots:
            assert [entries.log_weights.exp().sum().item() for entries in heads.values()] == pytest.approx(
                [seen] * 4, rel=1e-4
            )


@recent_only
@pytest.mark.parametrize("cached", [0, 20])
@pytest.mark.parametrize("make", [tiny, tiny_qwen_vl])
def test_chunks_follow_the_cached_tokens_at_their_true_positions(make, cached):
    model, ids = make(), tokens(50) % 250 + 3
    cache = CompressedCache(model, CompressionConfig(keep=1))
    if cached:
        feed(model, cache, ids[:, :cached])
    output = continue_text(model, cache, ids, 1, prefill_chunk_size=7, output_logits=True, return_dict_in_generate=True)
    close(output.logits[0], model(ids).logits[:, -1])


def test_crop_takes_a_tensor(model):
    cache = CompressedCache(model, CompressionConfig(keep=1))
    feed(model, cache, tokens(20))
    cache.crop(torch.tensor(-3))
    assert type(cache.state.layers[0].num_buffered) is int
    assert cache.get_seq_length() == 17


def test_chunked_prefill_with_keep_1(model):
    ids, cache = tokens(50), CompressedCache(model, CompressionConfig(keep=1))
    if RECENT:
        assert torch.equal(continue_text(model, cache, ids, prefill_chunk_size=7), continue_text(model, None, ids))
    else:
        with pytest.raises(ValueError, match="wrong positions"):
            continue_text(model, cache, ids, prefill_chunk_size=7)


@pytest.mark.parametrize("method", ["rehearsal", "halving", "heavy_hitter"])
@pytest.mark.parametrize(("when", "starts"), [("always", [100, 356, 612]), ("prefill", [100])])
def test_long_generation(model, method, when, starts):
    cache = watched(model, method, when=when)
    output = continue_text(model, cache, tokens(100), 520, **LOGITS)
    assert [start for start, _ in cache.snapshots] == starts
    assert cache.kept().float().mean() == 48 + 619 - starts[-1]
    close(logits_of(output), cache.expected(output.sequences)[:, 99:-1], 2e-3)


@pytest.mark.parametrize("settings", [{"budget": 50}, {"budget": 50, "bits": 4}], ids=str)
def test_copies_of_a_sequence_share_its_entries(model, settings):
    ids, cache = tokens(101, 2), CompressedCache(model, CompressionConfig(**settings))
    feed(model, cache, ids[:, :100])
    expected, seqs, stored = feed(model, copy.deepcopy(cache), ids[:, 100:]), torch.arange(2), []
    for order in ([0, 0, 1, 1], [1, 0, 3, 3], [2, 1, 0, 3], [3, 0, 0], [1]):
        seqs = seqs[order]
        cache.reorder_cache(torch.tensor(order))
        stored.append(sum(len(packed.positions) for layer in cache.layers for packed in layer.segment.packed_tensors))
        close(feed(model, copy.deepcopy(cache), ids[seqs, 100:]), expected[seqs])
    assert stored == [400, 400, 400, 200, 200]


@pytest.mark.parametrize("options", [{"num_beams": 3}, {"do_sample": True, "num_return_sequences": 3}], ids=str)
@pytest.mark.parametrize("chunk", [None, pytest.param(128, marks=recent_only)])
def test_beams_and_samples_prefill_a_prompt_once(model, options, chunk):
    fed = []
    model.model.norm.register_forward_hook(lambda _, args, __: fed.append(args[0].shape[:2]))
    cache = CompressedCache(model, CompressionConfig(budget=50))
    continue_text(model, cache, tokens(256, 2), 3, prefill_chunk_size=chunk, **options)
    assert fed == [*([(2, 128)] * 2 if chunk else [(2, 256)]), (6, 1), (6, 1)]
    assert cache.layers[0].segment.sources == (0, 0, 0, 1, 1, 1)


def test_beams_through_a_recompression(model):
    cache = CompressedCache(model, CompressionConfig("heavy_hitter", budget=48, when="always"))
    output = continue_text(model, cache, tokens(60), 262, num_beams=2, length_penalty=0.0, output_scores=True, **LOGITS)
    replayed = CompressedCache(model, cache.config)
    logits = torch.cat(
        [
            feed(model, replayed, output.sequences[:, :60])[:, -1:],
            open_loop(model, replayed, output.sequences[:, 60:-1]),
        ],
        1,
    )
    close(output.sequences_scores[0], logits[0].log_softmax(1).gather(1, output.sequences[0, 60:, None]).sum(), 0.01)


@each_method
def test_chat_over_many_turns(model, method):
    cache, ids = watched(model, method), tokens(0)
    for turn in range(5):
        ids = torch.cat([ids, tokens(100, seed=turn)], 1)
        output = continue_text(model, cache, ids, **LOGITS)
        close(logits_of(output), cache.expected(output.sequences)[:, ids.shape[1] - 1 : -1], 2e-3)
        ids = output.sequences
    assert [start for start, _ in cache.snapshots] == [100, 418]


@each_method
def test_compress_on_request(model, method):
    ids, cache = tokens(150), watched(model, method)
    feed(model, cache, ids[:, :100])
    open_loop(model, cache, ids[:, 100:140])
    cache.compress()
    assert cache.kept().float().mean() == 48
    close(feed(model, cache, ids[:, 140:]), cache.expected(ids)[:, 140:], 2e-3)


@each_method
def test_inference_mode_then_not(model, method):
    ids, cache = tokens(110), watched(model, method)
    with torch.inference_mode():
        feed(model, cache, ids[:, :100])
        feed(model, cache, ids[:, 100:101])
    close(open_loop(model, cache, ids[:, 101:]), cache.expected(ids)[:, 101:])


@pytest.mark.parametrize("method", ["rehearsal", "halving"])
def test_under_autocast(model, method):
    ids, cache = tokens(110), watched(model, method)
    with torch.autocast("cpu", torch.bfloat16):
        feed(model, cache, ids[:, :100])
        logits = torch.cat([open_loop(model, cache, ids[:, 100:103]), feed(model, cache, ids[:, 103:])], 1)
    close(logits.float(), cache.expected(ids)[:, 100:], 0.2)


def test_pipeline_and_streamer(model):
    tokenizer, text = byte_tokenizer(), "Many words make a long prompt. " * 5
    cache, streamer = watched(model, "rehearsal"), TextIteratorStreamer(tokenizer, skip_prompt=True)
    options = {"max_new_tokens": 6, "do_sample": False, "return_tensors": True, "streamer": streamer}
    [output] = pipeline("text-generation", model, tokenizer=tokenizer)(text, **options, **cache_kwargs(model, cache))
    ids = torch.tensor([output["generated_token_ids"]])
    assert len(cache.snapshots) == 1 and torch.equal(ids[0, -6:], cache.expected(ids)[0, -7:-1].argmax(1))
    assert "".join(streamer) == tokenizer.decode(ids[0, -6:])


def test_one_document_many_questions(model):
    tokenizer, text = byte_tokenizer(), "Some facts are written here. " * 9 + "\n"
    whole = CompressedDocument(model, tokenizer, text, CompressionConfig(keep=1))
    messages = [{"role": "user", "content": f"{text.strip()}\n\nWhich?"}]
    ids = tokenizer.apply_chat_template(messages, add_generation_prompt=True, return_tensors="pt")["input_ids"]
    expected = tokenizer.decode(continue_text(model, None, ids, 12)[0, ids.shape[1] :], skip_special_tokens=True)
    assert whole.ask("Which?", 12) == expected
    document = CompressedDocument(model, tokenizer, text, CompressionConfig(keep=0.25))
    first, other, again = (
        document.ask(question, 12)
        for question in ("Which?", "Tell me at length, and in your own words, who else came? " * 3, "Which?")
    )
    assert first == again != other and document.cache.nbytes < whole.cache.nbytes / 3


def test_one_cached_sequence_serves_a_batch_of_questions(model):
    cache, questions = watched(model, "rehearsal"), tokens(5, 2, seed=1)
    feed(model, cache, ids := tokens(100))
    for question, logits in zip(questions, feed(model, cache, questions), strict=True):
        close(logits, cache.expected(torch.cat([ids, question[None]], 1))[0, 100:])


def test_two_caches_from_two_threads(model):
    def answer(job):
        cache = (
            None if job % 3 == 2 else CompressedCache(model, CompressionConfig(["rehearsal", "halving"][job % 3], 0.25))
        )
        return logits_of(continue_text(model, cache, tokens(200, seed=job), 20, **LOGITS))

    alone = [answer(job) for job in range(6)]
    with ThreadPoolExecutor(3) as pool:
        for threaded, expected in zip(pool.map(answer, range(6)), alone, strict=True):
            close(threaded, expected)


def test_two_caches_in_turn_and_a_copy(model):
    texts, caches = [tokens(110, seed=seed) for seed in (0, 1)], [watched(model, m) for m in ("rehearsal", "halving")]
    for cache, ids in zip(caches, texts, strict=True):
        feed(model, cache, ids[:, :100])
    for step in range(100, 110):
        for cache, ids in zip(caches, texts, strict=True):
            feed(model, duplicate := copy.deepcopy(cache), tokens(1))
            close(feed(model, cache, ids[:, step : step + 1])[0, 0], cache.expected(ids)[0, step])
    assert duplicate.state.model is model
