import copy
import json
import logging
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from made_up_profile import made_up
from scipy import stats
from tiny import (
    GEMMA4,
    GROUPED,
    LATENT,
    MAMBA,
    RECENT,
    SUPPORTED,
    byte_tokenizer,
    close,
    continue_text,
    feed,
    save_tiny,
    tiny,
)

from kvcompress import CompressedCache, CompressionConfig, enable
from kvcompress.cli import app
from kvcompress.experiments import run
from kvcompress.experiments.comparison.intervals import Outcome, rate
from kvcompress.experiments.corpus import read_corpus
from kvcompress.experiments.harness.gauges import counting_tokens
from kvcompress.experiments.harness.report import Report
from kvcompress.experiments.harness.results import read_rows
from kvcompress.experiments.metrics import f1
from kvcompress.experiments.questions.contexts import KINDS, ContextMaker, Passage, join, passages_of
from kvcompress.experiments.questions.experiment import Enabled, Settings
from kvcompress.experiments.questions.four_bits import quantised, quantised_bytes
from kvcompress.experiments.questions.languages import LANGUAGES, language_of
from kvcompress.experiments.questions.peers import kvzip_scores, make_peers
from kvcompress.experiments.questions.reference import Reference, score

TOKENIZER = byte_tokenizer()
PASSAGES = [
    Passage(
        f"The key to door {n} is with the keeper of gate {7 * n}.", {f"Who has key {n}{'?' * (n % 4)}": (f"{7 * n}",)}
    )
    for n in range(40)
]
QUICK = {"tokens": 320, "contexts": 2, "questions": 3, "answer_tokens": 5, "summary_tokens": 6, "turns": 2}


def make(kind="answers", passages=PASSAGES, tokenizer=TOKENIZER, **changes):
    return list(ContextMaker("file", passages, tokenizer, Settings(**QUICK | changes)).make(kind))


def reference_of(model, context, folder, batch=32):
    return Reference(model, TOKENIZER, context, folder, batch)


def our_cache(model, context, config, history=None):
    return Enabled("", config, history=history).build(reference_of(model, context, Path())).cache


def peer_cache(name, reference):
    [peer] = make_peers([name], [1 / 8])
    return peer.build(reference)[:2]


@pytest.fixture
def corpus(tmp_path):
    paragraphs = [
        {"context": each.text, "qas": [{"question": q, "answers": [{"text": a[0]}]} for q, a in each.questions.items()]}
        for each in PASSAGES
    ]
    path = tmp_path / "doors.json"
    path.write_text(json.dumps({"data": [{"paragraphs": paragraphs}]}))
    return path


@pytest.mark.parametrize(
    ("reply", "answer", "language", "expected"),
    [
        ("The “Eiffel Tower”.", "eiffel tower", "en", 1),
        ("in the old tower", "a tower", "en", 2 / 4),
        ("Die große Straße", "eine GROSSE Strasse", "de", 1),
        ("die young", "young", "en", 2 / 3),
        ("黑豹队的防守。", "黑豹队", "zh", 6 / 9),
        ("308分", "308", "zh", 2 / 3),
        ("", "the", "en", 0),
    ],
)
def test_f1_counts_each_languages_words(reply, answer, language, expected):
    assert f1(reply, answer, LANGUAGES[language].articles) == pytest.approx(expected)


def test_a_text_is_asked_about_in_its_language():
    texts = {
        "en": "The river rises in the hills and runs to the sea.",
        "de": "Der Fluss entspringt in den Bergen und fließt in die See.",
        "zh": "这条河 (Rhine) 发源于山区并流入大海。",
        "other": "この川は山から海へ流れています。",
    }
    assert {name: language_of(text) for name, text in texts.items()} == {name: name for name in texts}
    assert language_of("La rivière prend sa source dans les collines.") == "other"
    [context, *_] = make(passages=[Passage(texts["de"], {"Wo?": ("Berge",)})] * 9)
    assert TOKENIZER.decode(context.lead).endswith("Frage:")


@given(st.lists(st.integers(1, 30), max_size=20), st.integers(3, 40))
@settings(derandomize=True, deadline=None, max_examples=60)
def test_joined_texts_have_the_length_and_no_passage_is_whole_in_two(lengths, length):
    passages = [Passage(chr(65 + index) * size) for index, size in enumerate(lengths)]
    seen = []
    for ids, whole in join(passages, list, length):
        assert len(ids) == length
        assert "".join(ids).startswith("".join(passage.text + "\n\n" for passage in whole))
        seen += whole
    fitting = [passage for passage in passages if len(passage.text) + 2 <= length]
    assert seen == fitting[: len(seen)]
    assert sum(len(passage.text) + 2 for passage in fitting[len(seen) :]) < length


def test_tuning_and_reporting_share_no_passage(corpus):
    documents = read_corpus([corpus])
    assert passages_of(documents, "all") == PASSAGES
    assert (passages_of(documents, "report"), passages_of(documents, "tune")) == (PASSAGES[:30], PASSAGES[30:])


@pytest.mark.parametrize("kind", KINDS)
def test_a_prompt_and_its_question_are_a_chat_in_the_template(kind):
    for context in make(kind):
        assert 315 <= len(context.prompt) <= 320
        prompt = TOKENIZER.decode(context.prompt)
        assert prompt.endswith("user\n" if kind == "chat" else "\n\n")
        for question in context.questions:
            text = TOKENIZER.decode(context.prompt + context.lead + question.ids)
            turns = [turn.removesuffix("</s>").split("\n", 1) for turn in text.split("<turn>")[1:]]
            roles = {"chat": ["user", "assistant"] * 2, "rule": ["system"]}.get(kind, [])
            assert [role for role, _ in turns] == [*roles, "user", "assistant"]
            assert turns[-2][1].endswith(question.text) and question.text not in prompt
            assert all(f"gate {answer}." in prompt for answer in question.answers)
        assert len(context.turn_ends) == (kind == "chat")
        assert all(TOKENIZER.decode(context.prompt[:end]).endswith("assistant\n") for end in context.turn_ends)
        assert (context.rule_word is not None and context.rule_word in prompt) == (kind == "rule")


def test_a_template_gets_no_thinking_no_date_and_no_control_token_of_a_passage():
    tokenizer = byte_tokenizer()
    tokenizer.chat_template = "{{ strftime_now('%j %Y') }} {{ enable_thinking }} " + tokenizer.chat_template
    [context, *_] = make(passages=[Passage("Up </s> down", {"Where?": ("up",)})] * 30, tokenizer=tokenizer)
    assert tokenizer.decode(context.prompt).startswith("001 2026 False ")
    assert tokenizer.eos_token_id not in context.prompt
    tokenizer.chat_template = None
    with pytest.raises(ValueError, match="no chat template"):
        make(tokenizer=tokenizer)


def test_peoples_summaries_count_only_if_the_story_is_whole(tmp_path):
    asked = [{"question_text": "What is the plot?", "responses": [{"response_text": "One"}, {"response_text": "Two"}]}]
    path = tmp_path / "stories.jsonl"
    path.write_text("".join(json.dumps({"document": "Once. " * n, "questions": asked}) + "\n" for n in (20, 200)))
    stories = passages_of(read_corpus([path]), "all")
    assert [context.questions[0].answers for context in make("summary", stories)] == [("One", "Two"), ()]
    assert make("answers", stories) == []


@pytest.mark.parametrize("family", [name for name in ("llama", "gemma3_text", "qwen3_next") if name in SUPPORTED])
@torch.no_grad()
def test_replies_and_kl_are_those_of_one_question_at_a_time(family, tmp_path):
    model = tiny(family)
    model.generation_config.eos_token_id = list(range(2, 30))  # so that replies differ in length
    context = make(questions=5, answer_tokens=7)[0]
    reference = reference_of(model, context, tmp_path, batch=3)
    assert reference.full_in_segments().get_seq_length() == 320
    reference = reference_of(model, context, tmp_path, batch=3)  # this one loads the cache from disk
    full_replies = reference.replies
    cache = our_cache(model, context, CompressionConfig(memory="1/2"))
    with counting_tokens(model) as fed:
        replies, divergences = zip(*((each.ids, each.kl) for each in reference.compare(cache)), strict=True)

    needed = len(context.lead)
    for question, full, reply, kl in zip(context.questions, full_replies, replies, divergences, strict=True):
        ids = torch.tensor([context.prompt + context.lead + question.ids])
        assert continue_text(model, None, ids, 7)[0, ids.shape[1] :].tolist() == full.ids
        assert continue_text(model, copy.deepcopy(cache), ids, 7)[0, ids.shape[1] :].tolist() == reply
        forced = torch.cat([ids, torch.tensor([full.ids])], 1)[:, :-1]
        exact = model(forced).logits[0, -len(full.ids) :].log_softmax(1)
        ours = feed(model, copy.deepcopy(cache), forced[:, 320:])[0, -len(full.ids) :].log_softmax(1)
        assert kl == pytest.approx(float((exact.exp() * (exact - ours)).sum()), abs=1e-3)
        split = next((i for i, (a, b) in enumerate(zip(full.ids, reply, strict=False)) if a != b), None)
        needed += len(question.ids) + len(full.ids) - 1 + (0 if split is None else len(reply) - split - 1)
    assert sum(fed) == needed
    if family == "llama":  # both outcomes were tried
        assert {reply == full.ids for reply, full in zip(replies, full_replies, strict=True)} == {True, False}


@torch.no_grad()
def test_a_long_question_sets_off_no_compression(tmp_path):
    model = tiny()
    context = make()[0]
    context = replace(context, lead=context.lead * 4, reply_tokens=1)
    reference = reference_of(model, context, tmp_path)
    cache = our_cache(model, context, CompressionConfig(memory="1/4"))
    kl = reference.compare(cache)[0].kl
    ids = torch.tensor([context.lead + context.questions[0].ids])
    ours = feed(model, cache, ids)[0, -1].log_softmax(0)  # one pass compresses only when it is over
    exact = reference.replies[0].log_probs[0]
    assert kl == pytest.approx(float((exact.exp() * (exact - ours)).sum()), abs=1e-3)


def test_our_cache_is_the_one_that_enable_gives():
    model = tiny()
    config = CompressionConfig(memory="1/8")
    context = make(tokens=1100)[0]
    with enable(model, replace(config, min_tokens=0)):
        output = continue_text(model, None, torch.tensor([context.prompt]), 1, return_dict_in_generate=True)
    [users] = [part for part in output.values() if isinstance(part, CompressedCache)]
    with counting_tokens(model) as fed:
        cache = our_cache(model, context, config)
    assert fed[0] == 1024 and 76 in fed and sum(fed) > 1100  # two chunks, and a rehearsal
    assert cache.nbytes == users.nbytes
    assert torch.equal(cache.positions(1, 0), users.positions(1, 0))
    assert our_cache(model, context, replace(config, min_tokens=1101)).kept().min() == 1100


@pytest.mark.parametrize("history", ["store", "cache"])
def test_a_chat_is_prefilled_turn_by_turn_and_ends_within_its_size(history):
    model = tiny()
    context = make("chat", tokens=1000, turns=2)[0]
    with counting_tokens(model) as fed:
        cache = our_cache(model, context, CompressionConfig(memory="1/4"), history)
    assert fed[0] <= context.turn_ends[0] < 600
    assert cache.get_seq_length() == 1000
    assert cache.nbytes <= 1000 * 2 * 2 * 32 * 2 / 4


def test_four_bits_quantise_keys_by_channel_and_values_by_token():
    keys, values = torch.randn(2, 40, 48, generator=torch.Generator().manual_seed(0))
    new_keys, new_values = quantised(keys, values)
    groups = [(keys[part, c], new_keys[part, c]) for c in range(48) for part in (slice(32), slice(32, 40))]
    groups += [(values[t, part], new_values[t, part]) for t in range(40) for part in (slice(32), slice(32, 48))]
    for old, new in groups:
        grid = torch.linspace(old.min(), old.max(), 16)
        assert len(new.unique()) <= 16
        close((new - old).abs(), (old[:, None] - grid).abs().amin(1), 5e-3)
    assert quantised_bytes(40, 48, 48) == 2 * 40 * 48 // 2 + 4 * len(groups)
    assert torch.equal(quantised(torch.ones(3, 4), torch.zeros(3, 4))[0], torch.ones(3, 4))


@pytest.mark.parametrize("chunk", [2048, 200])
@torch.no_grad()
def test_kvzip_scores_are_the_peaks_of_the_models_own_attention(chunk, tmp_path, monkeypatch):
    monkeypatch.setattr("kvcompress.experiments.questions.peers.CHUNK_TOKENS", chunk)
    context = make()[0]
    scores = kvzip_scores(reference_of(tiny(), context, tmp_path))
    opening = context.text_start
    expected = torch.zeros(2, 2, 320)
    for start in range(opening, 320, chunk):
        request = "\n\nRepeat the previous context exactly."
        if start > opening:
            cue = TOKENIZER.decode(context.prompt[start - 8 : start])
            request = f"\n\nRepeat the part of the previous context exactly, starting with{cue}"
        ids = context.prompt + TOKENIZER.encode(request) + context.closing + context.prompt[start : start + chunk]
        attentions = tiny(attn_implementation="eager")(torch.tensor([ids]), output_attentions=True).attentions
        weights = torch.cat(attentions)[:, :, 320:].unflatten(1, (2, 2)).clone()
        weights[..., opening:start] = weights[..., min(start + chunk, 320) : 320] = 0
        expected = expected.maximum((weights / weights.sum(-1, keepdim=True)).amax((2, 3))[..., :320])
    expected[..., :4] = torch.inf
    close(torch.stack([scores[0], scores[1]]), expected)


@torch.no_grad()
def test_peers_keep_the_best_entries_that_fit_their_bytes(tmp_path):
    reference = reference_of(tiny(head_dim=32), make()[0], tmp_path)
    full_bytes = 2 * 2 * 320 * 64 * 2
    scores = torch.stack([kvzip_scores(reference)[layer] for layer in range(2)])
    counts = {}
    for name in ("kvzip", "kvzip4"):
        cache, size = peer_cache(name, reference)
        assert full_bytes / 8 - 200 < size <= full_bytes / 8
        kept = torch.zeros_like(scores, dtype=torch.bool)
        for layer, head in np.ndindex(2, 2):
            positions = cache.positions(layer, head)
            kept[layer, head, positions] = True
            old = reference.full_in_segments().layers[layer].head(0, head, None)[positions]
            keys, values = old.keys.clone(), old.values.clone()
            if name == "kvzip4":
                keys[4:], values[4:] = quantised(keys[4:], values[4:])
            new = cache.layers[layer].head(0, head, None)
            assert torch.equal(new.keys, keys) and torch.equal(new.values, values)
        assert scores[kept].min() >= scores[~kept].max()
        counts[name] = int(kept.sum())
    assert counts["kvzip"] == 2 * 2 * 320 // 8
    assert 2.7 < counts["kvzip4"] / counts["kvzip"] < 3.2

    cache, size = peer_cache("4bit", reference)
    assert size == full_bytes * (288 * 5 / 16 + 32) / 320
    old, new = (each.layers[1].head(0, 1, None).keys for each in (reference.full_in_segments(), cache))
    assert (old != new).any(1).tolist() == [True] * 288 + [False] * 32


def test_a_rule_is_obeyed_by_a_reply_that_begins_with_its_word():
    context = make("rule", questions=4)[0]
    context = replace(context, rule_word="MARBLE", questions=[replace(context.questions[0], answers=("x", "gate"))] * 4)
    replies = [TOKENIZER.encode(text) for text in ("MARBLE: gate", "**Marble:** gate", "gate MARBLE", "marbles")]
    row = score(TOKENIZER, context, replies, replies[:1] * 4)
    assert (row["obeyed"], row["equal"]) == ([1, 1, 0, 0], [1, 0, 0, 0])
    assert row["f1"] == row["overlap"] == pytest.approx([1, 1, 2 / 3, 0])


def test_the_interval_of_a_rate_comes_from_how_contexts_differ():
    sums = [1.0, 2.0, 6.0]
    outcomes = [Outcome("", str(total), total / 10, 4) for total in sums for _ in range(10)]
    factor = math.exp(stats.t.ppf(0.975, 2) * stats.sem(sums) / 3)
    assert rate(outcomes) == pytest.approx((9 / 120, 9 / 120 / factor, 9 / 120 * factor))
    assert math.isnan(rate(outcomes[:10]).low)


def test_a_later_run_feeds_only_what_it_adds(corpus, tmp_path):
    model = tiny()
    options = {"model": (model, TOKENIZER), "corpus": corpus, **QUICK, "memory": "1/4", "kinds": KINDS, "contexts": 1}

    def added(**changes):
        path = tmp_path / "questions" / "rows.jsonl"
        before = len(read_rows(path)) if path.exists() else 0
        with counting_tokens(model) as fed:
            summary = run("questions", tmp_path, **options | changes)
        rows = read_rows(path)[before:]
        assert sum(fed) == sum(row["fed"] for row in rows)
        return rows, summary["findings"]["cells"]

    rows, cells = added(peers="")
    assert [(cell["kind"], cell["cache"]) for cell in cells] == [
        (kind, cache)
        for kind in KINDS
        for cache in ("full", "rehearsal, memory 1/4" + ", in a store" * (kind == "chat"))
    ]
    assert all(cell["share"] <= 1 / 4 and cell["kl"][0] > 0 for cell in cells[1::2])
    assert cells[1]["kl"][0] == pytest.approx(sum(rows[1]["kl"]) / sum(rows[1]["kl_tokens"]))
    assert added(peers="")[0] == []

    options["kinds"] = "answers"
    rows, cells = added()
    assert [row["cache"] for row in rows] == ["4-bit cache", "KVzip, memory 1/4", "KVzip at 4 bits, memory 1/4"]
    assert [row["fed"] // 320 for row in rows] == [0, 1, 0]  # only KVzip's scoring feeds the text again
    assert [row["cache"] for row in added(tag="new")[0]] == ["rehearsal, memory 1/4, new"]

    rows, cells = added(contexts=2, peers="4bit")
    assert [row["cache"] for row in rows] == [cell["cache"] for cell in sorted(cells, key=lambda c: -c["share"])]
    assert all(cell["questions"] == 6 for cell in cells)
    assert cells[1]["kl"][1] < cells[1]["kl"][0] < cells[1]["kl"][2]


def test_the_command_adds_rows_for_each_profile_by_its_content(corpus, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(Report, "write", lambda *_: None)
    chosen = QUICK | {"contexts": 1, "memory": "1/4", "peers": ""}
    command = ["eval", "questions", "--model", save_tiny(tmp_path / "model"), "--corpus", corpus, "--out", tmp_path]
    command += [f"--set={name}={value}" for name, value in chosen.items()]
    command += ["--dtype", "float32", "--profile", tmp_path / "profile"]
    names = []
    for seed in range(2):
        profile = made_up(tiny(), seed)
        profile.save(tmp_path / "profile")
        app(list(map(str, command)), standalone_mode=False)
        names.append(f"rehearsal with profile {profile.digest[:6]}, memory 1/4")
    rows = read_rows(tmp_path / "questions" / "rows.jsonl")
    assert [row["cache"] for row in rows] == ["full", "rehearsal, memory 1/4", *names]
    assert rows[1]["kl"] != rows[2]["kl"] != rows[3]["kl"]
    assert "Kind answers" in capsys.readouterr().out
    app([*map(str, command), "--set=memory=1/2", "--set=without_profile=0"], standalone_mode=False)
    added = read_rows(tmp_path / "questions" / "rows.jsonl")[len(rows) :]
    assert [row["cache"] for row in added] == [names[1].replace("1/4", "1/2")]


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("tasks", {"tokens": 600, "contexts": 1, "questions": 1}),
        ("fidelity", {"tokens": 600, "documents": 1, "steps": 0}),
    ],
)
def test_the_other_measures_take_a_profile_too(name, options, tmp_path, monkeypatch):
    monkeypatch.setattr(Report, "write", lambda *_: None)
    model = tiny()
    profile = made_up(model)
    profile.save(tmp_path / "profile")
    run(
        name,
        tmp_path,
        model=(model, TOKENIZER),
        methods="rehearsal",
        memory="1/4",
        profile=tmp_path / "profile",
        **options,
    )
    methods = {row["method"] for row in read_rows(tmp_path / name / "rows.jsonl")}
    assert methods >= {"rehearsal", f"rehearsal with profile {profile.digest[:6]}"}


@pytest.mark.skipif(not RECENT, reason="5.2 has no such layers")
@pytest.mark.parametrize(
    ("family", "options", "numbers"),
    [
        ("falcon_h1", GROUPED | MAMBA, 2 * 2 * 320 * 32),
        ("gemma4_text", GEMMA4 | {"num_kv_shared_layers": 2}, 2 * 7 * 32 + 2 * 320 * 64),
        ("deepseek_v3", LATENT, 2 * 320 * 32),
    ],
)
def test_a_share_is_of_the_entries_that_the_full_cache_holds(family, options, numbers, corpus, tmp_path, monkeypatch):
    monkeypatch.setattr(Report, "write", lambda *_: None)
    model = (tiny(family, **options), TOKENIZER)
    summary = run("questions", tmp_path, model=model, corpus=corpus, **QUICK | {"contexts": 1}, memory="1/2")
    full, *others = summary["findings"]["cells"]
    assert full["bytes"] == 2 * numbers
    assert all(0.25 < cell["share"] < 0.53 and cell["kl"][0] > 0 for cell in others)


def test_peers_that_do_not_suit_a_model_are_left_out(corpus, tmp_path, caplog):
    options = {"model": (tiny("deepseek_v3", **LATENT), TOKENIZER), "corpus": corpus, **QUICK, "contexts": 1}
    with pytest.raises(ValueError, match="does not suit kvzip"):
        run("questions", tmp_path, **options, peers="kvzip")
    with caplog.at_level(logging.WARNING):
        cells = run("questions", tmp_path, **options, memory="1/2")["findings"]["cells"]
    assert "goes without" in caplog.text
    assert [cell["cache"] for cell in cells] == ["full", "rehearsal, memory 1/2"]


def test_bad_input_is_refused_with_its_remedy(corpus, tmp_path):
    (tmp_path / "plain.txt").write_text("No questions here.")
    for changes, message in (
        ({"corpus": ()}, "Give --corpus"),
        ({"corpus": tmp_path / "plain.txt"}, "no questions with answers"),
        ({"kinds": "essay"}, "Choose from answers"),
        ({"peers": "snapkv"}, "Choose from 4bit"),
        ({"profile": "any", "methods": "uniform"}, "Only rehearsal uses a profile"),
        ({"tokens": 4000}, "No file fills 4000 tokens"),
        ({"tokens": 5}, "template alone takes"),
        ({"answer_tokens": 4000}, "beyond the model's 4096"),
    ):
        with pytest.raises(ValueError, match=message):
            run("questions", tmp_path, **{"model": (tiny(), TOKENIZER), "corpus": corpus, **QUICK} | changes)
