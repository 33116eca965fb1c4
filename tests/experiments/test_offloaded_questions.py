"""Rows with `offload`, against `generate()` on one question at a time."""

import copy
import json
from dataclasses import replace

import pytest
import torch
from tiny import SUPPORTED, byte_tokenizer, continue_text, feed, tiny

from kvcompress import CompressionConfig
from kvcompress.experiments import run
from kvcompress.experiments.harness.report import Report
from kvcompress.experiments.harness.results import read_rows
from kvcompress.experiments.questions.contexts import ContextMaker, Passage
from kvcompress.experiments.questions.experiment import Enabled, Settings
from kvcompress.experiments.questions.reference import Reference
from kvcompress.experiments.questions.traces.agent import agent_trace
from kvcompress.experiments.questions.traces.quoting import Quoting, Read
from kvcompress.experiments.questions.traces.tools import Tools

TOKENIZER = byte_tokenizer()
CONFIG = CompressionConfig(memory="1/4", offload="cpu")
PASSAGES = [Passage(f"Key {n} is with keeper {7 * n}.", {f"Key {n}{'?' * (n % 5)}": (f"{7 * n}",)}) for n in range(40)]
QUICK = {"tokens": 900, "contexts": 1, "questions": 4, "answer_tokens": 6}


def after_lead(model, cache, lead):
    cache = copy.deepcopy(cache)
    feed(model, cache, torch.tensor([lead]))
    return cache


def generated(model, cache, prompt, count, **options):
    ids = torch.cat([cache.state.history.ids.long(), torch.tensor([prompt])], 1)
    output = continue_text(model, copy.deepcopy(cache), ids, count, return_dict_in_generate=True, **options)
    return output.sequences[0, ids.shape[1] :].tolist(), output


def divergence(model, cache, prompt, answer):
    """The KL of `generate()` from the stock model, when it is made to write the answer."""
    ids = cache.state.history.ids[0].tolist() + prompt
    forcing = {"prefix_allowed_tokens_fn": lambda _, so_far: [answer[len(so_far) - len(ids)]]}
    _, output = generated(model, cache, prompt, len(answer), output_logits=True, **forcing)
    ours = torch.cat(output.logits).log_softmax(1)
    exact = model(torch.tensor([ids + answer[:-1]])).logits[0, -len(answer) :].log_softmax(1)
    return float((exact.exp() * (exact - ours)).sum())


@pytest.mark.parametrize("family", [name for name in ("llama", "qwen3_next") if name in SUPPORTED])
@torch.no_grad()
def test_replies_and_kl_are_those_that_generate_gives(family, tmp_path):
    model = tiny(family)
    model.generation_config.eos_token_id = ends = list(range(2, 20))  # so that replies differ in length
    context = next(ContextMaker("file", PASSAGES, TOKENIZER, Settings(**QUICK)).make("answers"))
    assert len({len(question.ids) for question in context.questions}) > 2
    reference = Reference(model, TOKENIZER, context, tmp_path, 3)
    built, row = reference.measure(Enabled("", CONFIG))

    cache = after_lead(model, built.cache, context.lead)
    for index, (question, full) in enumerate(zip(context.questions, reference.replies, strict=True)):
        reply, _ = generated(model, cache, question.ids, 6)
        assert row["replies"][index] == TOKENIZER.decode(reply, skip_special_tokens=True).strip()
        assert (row["equal"][index], row["cut"][index]) == (reply == full.ids, reply[-1] not in ends)
        assert row["kl"][index] == pytest.approx(divergence(model, cache, question.ids, full.ids), rel=0.01, abs=1e-4)
    if family == "llama":  # a reply that differs was decoded to its end afterwards
        assert 0 in row["equal"]


@torch.no_grad()
def test_quotes_are_decoded_token_by_token(tmp_path):
    model = tiny()
    model.generation_config.eos_token_id = None
    trace = agent_trace(TOKENIZER, Tools("tune", 0), 900, 4)
    quotes = [replace(quote, answer=quote.answer[:12]) for quote in trace.quotes]
    quotes[0] = replace(quotes[0], cue=quotes[0].cue[-1:])
    built, row = Quoting(model, TOKENIZER, replace(trace, quotes=quotes), tmp_path, 3).measure(Read("", CONFIG))
    cache = after_lead(model, built.cache, trace.lead)
    expected = [divergence(model, cache, quote.cue, quote.answer) for quote in quotes]
    assert row["kl"] == pytest.approx(expected, rel=0.01, abs=1e-4)


def test_a_run_sets_the_plain_method_beside_it_at_the_same_bytes(tmp_path, monkeypatch):
    monkeypatch.setattr(Report, "write", lambda *_: None)
    rows = [{"context": each.text, "question": q, "answers": a} for each in PASSAGES for q, a in each.questions.items()]
    (tmp_path / "keys.json").write_text(json.dumps(rows))
    options = {"model": (tiny(dtype=torch.bfloat16), TOKENIZER), "corpus": tmp_path / "keys.json", **QUICK}
    options |= {"memory": "1/8", "peers": "", "offload": "cpu"}
    run("questions", tmp_path, **options, same_bytes=0)
    summary = run("questions", tmp_path, **options)
    full, ours, plain = read_rows(tmp_path / "questions/rows.jsonl")
    assert ours["cache"] == "rehearsal, memory 1/8, offload"
    assert plain["cache"] == "rehearsal, memory 1/8, same bytes without offload"
    assert 0 < ours["taken_back"] <= 256 and "taken_back" not in plain
    assert ours["share"] == pytest.approx(ours["bytes"] / full["bytes"]) and ours["share"] > 1 / 8
    assert 0.9 * ours["bytes"] < plain["bytes"] <= ours["bytes"]
    assert 0.5 < ours["offloaded_bytes"] / full["bytes"] < 0.7  # 8 bits a number, and the blocks' scales
    assert summary["tables"][0]["columns"][-3:] == ["cut", "host", "taken back"]

    with pytest.raises(ValueError, match="lost its offloaded copy"):
        variant = Enabled("", replace(CONFIG, offload_limit="1KiB"))
        context = next(ContextMaker("file", PASSAGES, TOKENIZER, Settings(**QUICK)).make("answers"))
        Reference(tiny(), TOKENIZER, context, tmp_path, 3).measure(variant)


@pytest.mark.parametrize(("name", "options"), [("tasks", {}), ("fidelity", {}), ("questions", {"kinds": "reasoning"})])
def test_a_measure_that_feeds_its_answers_in_long_passes_refuses_offload(name, options, tmp_path):
    with pytest.raises(ValueError, match="passes"):
        run(name, tmp_path, model=(tiny(), TOKENIZER), offload="cpu", **options)
