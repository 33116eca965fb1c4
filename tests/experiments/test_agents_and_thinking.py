"""An agent's trace and the model's own thinking, against real greedy decoding on a tiny model."""

import copy
import json
from collections import Counter
from dataclasses import replace
from itertools import pairwise

import pytest
import torch
from tiny import SUPPORTED, byte_tokenizer, close, continue_text, feed, tiny
from transformers import DynamicCache

from kvcompress import CompressedCache, CompressionConfig, enable
from kvcompress.experiments import run
from kvcompress.experiments.harness.gauges import counting_tokens
from kvcompress.experiments.harness.report import Report
from kvcompress.experiments.harness.results import read_rows
from kvcompress.experiments.questions.four_bits import quantised
from kvcompress.experiments.questions.peers import make_peers
from kvcompress.experiments.questions.traces.agent import REQUEST, agent_trace
from kvcompress.experiments.questions.traces.following import DecodedCache, Following, as_decoded
from kvcompress.experiments.questions.traces.quoting import Quoting, Read
from kvcompress.experiments.questions.traces.thinking import PROBLEMS, Thinking, read_thinking, think
from kvcompress.experiments.questions.traces.tools import QUOTED, Tools

TOKENIZER = byte_tokenizer()


def trace_of(tokens=1600, quotes=8, split="tune", seed=0):
    return agent_trace(TOKENIZER, Tools(split, seed), tokens, quotes)


def kl(full, other):
    return (full.softmax(-1) * (full.log_softmax(-1) - other.log_softmax(-1))).sum(-1)


@pytest.fixture
def no_page(monkeypatch):
    monkeypatch.setattr(Report, "write", lambda *_: None)


@pytest.mark.parametrize("seed", range(4))
def test_a_trace_is_a_chat_in_which_each_quote_occurs_once(seed):
    trace = trace_of(8000, 20, "report", seed)
    assert 7700 < len(trace.prompt) <= 8000
    assert all(300 < end - start <= 500 for start, end in pairwise(trace.turn_ends))
    text = TOKENIZER.decode(trace.prompt + trace.lead)
    turns = [turn.removesuffix("</s>").split("\n", 1) for turn in text.split("<turn>")[1:]]
    assert [role for role, _ in turns] == ["user", "assistant"] * (len(trace.turn_ends) + 1)
    assert turns[-2][1].endswith(REQUEST)
    assert all(json.loads(call.split("\n")[1])["arguments"] for _, call in turns[1:-1:2])
    assert all(TOKENIZER.decode(trace.prompt[:end]).endswith("assistant\n") for end in trace.turn_ends)

    assert Counter(quote.kind for quote in trace.quotes) == dict.fromkeys(QUOTED, 5)
    for quote in trace.quotes:
        assert text.count(TOKENIZER.decode(quote.cue)) == 1
        assert TOKENIZER.decode(quote.cue + quote.answer) in TOKENIZER.decode(trace.prompt[: quote.end][-250:])
    assert {quote.end * 4 // 8001 for quote in trace.quotes} == {0, 1, 2, 3}


def test_a_seed_fixes_a_trace_and_the_splits_share_no_quote():
    assert trace_of() == trace_of() != trace_of(seed=1)
    tune, report = ({tuple(each.answer) for each in trace_of(8000, 100, name).quotes} for name in ("tune", "report"))
    assert not tune & report


@pytest.mark.parametrize("family", [name for name in ("llama", "gemma3_text", "qwen3_next") if name in SUPPORTED])
@torch.no_grad()
def test_quotes_are_scored_as_if_each_were_decoded_alone(family, tmp_path):
    model = tiny(family)
    model.generation_config.eos_token_id = None
    trace = trace_of(900, 5)
    variant = Read("", CompressionConfig(memory="1/2", interval=64))
    cache = variant.build(Quoting(model, TOKENIZER, trace, tmp_path, 3)).cache
    cache.config = replace(cache.config, interval=10_000)
    quotes = []
    for index, quote in enumerate(trace.quotes):  # a random model quotes nothing, so its own replies are the answers
        ids = torch.tensor([trace.prompt + trace.lead + quote.cue])
        answer = continue_text(model, copy.deepcopy(cache), ids, 2 + index)[0, ids.shape[1] :].tolist()
        answer[-1] ^= index % 2
        quotes.append(replace(quote, answer=answer))

    _, row = Quoting(model, TOKENIZER, replace(trace, quotes=quotes), tmp_path, 3).measure(variant)
    assert row["exact"] == [1 - index % 2 for index in range(len(quotes))] and len(quotes) > 2
    for quote, found in zip(quotes, row["kl"], strict=True):
        ids = torch.tensor([trace.prompt + trace.lead + quote.cue + quote.answer[:-1]])
        ours = feed(model, copy.deepcopy(cache), ids[:, len(trace.prompt) :])
        assert found == pytest.approx(
            float(kl(model(ids).logits[:, -ours.shape[1] :], ours)[0, -len(quote.answer) :].sum()), abs=1e-3
        )


@pytest.mark.parametrize("by_turns", [True, False])
def test_a_trace_is_compressed_as_under_enable_and_no_token_waits(by_turns, tmp_path):
    model = tiny()
    trace = trace_of(2100)
    config = CompressionConfig(memory="1/4", min_tokens=800, interval=600)
    built = Read("", config, by_turns=by_turns).build(Quoting(model, TOKENIZER, trace, tmp_path, 8))
    cache = None
    for end in [*trace.turn_ends * by_turns, len(trace.prompt)]:
        if cache is not None and end == len(trace.prompt):
            cache.config = replace(config, interval=1)
        with enable(model, config):
            output = continue_text(model, cache, torch.tensor([trace.prompt[:end]]), 1, return_dict_in_generate=True)
        [cache] = [part for part in output.values() if isinstance(part, CompressedCache)]
    assert torch.equal(built.cache.layers[1].head(0, 0, None).keys, cache.layers[1].head(0, 0, None).keys)
    assert built.cache.state.num_compressed == len(trace.prompt)
    assert built.share == built.nbytes / (len(trace.prompt) * 2 * 2 * 32 * 2) <= 1 / 4
    assert (built.most_share > 1 / 2) == by_turns


@pytest.mark.parametrize("settings", [{}, {"min_tokens": 400, "interval": 90}, {"when": "prefill"}])
@torch.no_grad()
def test_thinking_is_compressed_as_in_real_decoding(settings):
    model = tiny()
    model.generation_config.eos_token_id = None
    config = CompressionConfig(memory="1/2", **settings)
    prompt = TOKENIZER.encode(PROBLEMS[0])
    decoded = CompressedCache(model, config)
    output = continue_text(
        model, decoded, torch.tensor([prompt]), 540, return_dict_in_generate=True, output_logits=True
    )
    cache = DecodedCache(model, config)
    passes = list(as_decoded(cache, Thinking(prompt, output.sequences[0, len(prompt) : -1].tolist())))
    assert len(passes) < 12
    assert cache.state.history.compressed_at == decoded.state.history.compressed_at
    assert (cache.state.num_compressed > 600) == config.compresses_answers
    assert torch.equal(cache.positions(0, 1), decoded.positions(0, 1))
    assert kl(torch.cat(output.logits[1:]), torch.cat(passes)).mean() < 1e-4


@torch.no_grad()
def test_the_four_bit_cache_quantises_the_thinking_as_it_grows(tmp_path):
    model = tiny(head_dim=32)
    ids = torch.tensor([TOKENIZER.encode(" ".join(PROBLEMS))[:320]])
    thinking = Thinking(ids[0, :20].tolist(), ids[0, 20:].tolist())
    built, row = Following(model, TOKENIZER, thinking, tmp_path, 1).measure(*make_peers(["4bit"], []))
    stock = DynamicCache()
    logits = []
    for start, end, group in ((0, 148, slice(96)), (148, 276, slice(96, 224)), (276, 320, slice(224, 288))):
        logits.append(feed(model, stock, ids[:, start:end])[0])
        for layer in stock.layers:
            parts = layer.keys[:, :, group], layer.values[:, :, group]
            layer.keys[:, :, group], layer.values[:, :, group] = quantised(*parts)
    full, theirs = model(ids).logits[0, 20:], torch.cat(logits)[20:]
    close(torch.tensor(row["kl"]), kl(full, theirs), 1e-3)
    assert row["agreed"] == (full.argmax(1) == theirs.argmax(1)).tolist() and max(row["kl"]) > 1e-3
    assert built.share == (288 * 5 / 16 + 32) / 320


@torch.no_grad()
def test_thinking_is_sampled_from_the_nucleus_by_its_seed(tmp_path):
    model = tiny()
    traces = []
    for seed in (0, 0, 1):
        think(model, TOKENIZER, tmp_path / "file.jsonl", 2, 12, seed)
        traces.append(read_thinking(TOKENIZER, tmp_path / "file.jsonl", 12))
    assert traces[0] == traces[1] != traces[2]
    for problem, trace in zip(PROBLEMS, traces[0], strict=False):
        assert problem in TOKENIZER.decode(trace.prompt)
        chances = (model(torch.tensor([trace.prompt + trace.ids[:-1]])).logits[0, -len(trace.ids) :] / 0.6).softmax(1)
        chosen = chances.gather(1, torch.tensor(trace.ids)[:, None])
        assert (chances * (chances > chosen)).sum(1).max() < 0.951


def test_a_run_reports_traces_without_a_corpus_and_feeds_the_full_cache_once(tmp_path):
    model = tiny()
    options = {"model": (model, TOKENIZER), "kinds": "agent", "contexts": 2, "agent_tokens": 1200, "quotes": 4}
    summary = run("questions", tmp_path, **options, min_tokens=0, memory="1/4")
    ours = "rehearsal, memory 1/4"
    cells = {cell["cache"]: cell for cell in summary["findings"]["cells"]}
    assert list(cells) == ["full", "4-bit cache", f"{ours}, turn by turn", f"{ours}, read at once"]
    *_, by_turns, at_once = cells.values()
    ratio, low, high = by_turns["kl_ratio"]
    assert low < ratio == pytest.approx(by_turns["kl"][0] / at_once["kl"][0]) and ratio < high
    assert list(by_turns["by_quoted"]) == list(QUOTED)
    rows = read_rows(tmp_path / "questions/rows.jsonl")
    assert [row["fed"] > 1000 for row in rows[:4]] == [True, False, True, True]

    summary = run("questions", tmp_path, **options | {"contexts": 1})  # `enable` leaves so short a chat alone
    added = read_rows(tmp_path / "questions/rows.jsonl")[len(rows) :]
    assert added[0]["cache"] == "rehearsal, memory 1/8, min_tokens 4096, turn by turn"
    assert all(row["fed"] < 2 * 1200 and not row["compressed"] and max(row["kl"]) < 1e-4 for row in added)
    assert "0 of 1 contexts were compressed" in summary["notes"][-1]


def test_thinking_is_generated_once_and_serves_other_runs(tmp_path, no_page):
    model = tiny()
    model.generation_config.eos_token_id = None
    model.lm_head.weight.data[TOKENIZER.eos_token_id] = 0
    options = {"model": (model, TOKENIZER), "kinds": "reasoning", "contexts": 1, "thinking_tokens": 300}
    full, peer, ours = run("questions", tmp_path, **options)["findings"]["cells"]
    assert (full["agreed"][0], full["kl"][0], full["share"]) == (1, 0, 1)
    assert 0 < peer["kl"][0] < ours["kl"][0] and ours["agreed"][0] < 1
    with counting_tokens(model) as fed:
        run("questions", tmp_path, **options)
    assert not fed

    [path] = tmp_path.glob("questions/thinking-*.jsonl")
    with counting_tokens(model) as fed:
        cells = run("questions", tmp_path / "other", **options, thinking=path)["findings"]["cells"]
    assert fed.count(1) < 5 and cells[2]["kl"] == ours["kl"]


def test_thinking_from_another_vocabulary_is_tokenised_again(tmp_path):
    (tmp_path / "file.jsonl").write_text(
        json.dumps({"format": 1, "prompt": [9], "ids": [70_000], "text": "Let me see."})
    )
    [trace] = read_thinking(TOKENIZER, tmp_path / "file.jsonl", 6)
    assert TOKENIZER.decode(trace.ids) == "Let me" and PROBLEMS[0] in TOKENIZER.decode(trace.prompt)


def test_bad_input_is_refused_with_its_remedy(tmp_path):
    (tmp_path / "rows.jsonl").write_text('{"format": 1, "unit": "a"}\n')
    for changes, message in (
        ({"kinds": "agent", "agent_tokens": 100}, "Raise the setting agent_tokens"),
        ({"kinds": "agent"}, "beyond the model's 4096"),
        ({"kinds": "agent,answers"}, "Give --corpus"),
        ({"kinds": "reasoning", "thinking_tokens": 4000}, "beyond the model's 4096"),
        ({"kinds": "reasoning", "thinking": tmp_path / "rows.jsonl"}, "is no trace"),
        ({"kinds": "reasoning", "thinking": tmp_path / "absent.jsonl"}, "absent.jsonl"),
    ):
        with pytest.raises((ValueError, OSError), match=message):
            run("questions", tmp_path, model=(tiny(), TOKENIZER), contexts=1, **changes)
