import json
import re
from collections import Counter

import numpy as np
import pytest
import torch
from oracle import oracle, snapshot
from scipy import stats
from tiny import byte_tokenizer, feed, tiny, tokens

from kvcompress import CompressedCache, CompressionConfig
from kvcompress.experiments import run
from kvcompress.experiments.comparison.intervals import Outcome, accuracy, share_of_full
from kvcompress.experiments.corpus import Document, read_corpus
from kvcompress.experiments.harness.results import read_rows
from kvcompress.experiments.harness.shared_prefill import SharedPrefill
from kvcompress.experiments.tasks import experiment
from kvcompress.experiments.tasks.contexts import KINDS, ContextMaker
from kvcompress.experiments.tasks.questions import TASKS, Context, Question, ask, is_complete, is_right, score
from kvcompress.experiments.tasks.report import tasks_report

TOKENIZER = byte_tokenizer()
DOCUMENTS = read_corpus([])[:2]


def make(kind, index=0, seed=0, documents=DOCUMENTS, length=2000, questions=8):
    return ContextMaker(documents, TOKENIZER, length, questions, seed).make(kind, index)


def plain(ids):
    return " ".join(TOKENIZER.decode(ids).split())


def test_every_answer_follows_its_cue_once_at_its_depth():
    asked = Counter()
    for kind in KINDS:
        context = make(kind)
        assert len(context.ids) == 2000
        for question in (question for dialogue in context.dialogues for question in dialogue):
            asked[question.task] += not question.is_step
            before, after = plain(context.ids).split(plain(question.ids))
            assert after.lstrip().startswith(question.answer)
            if question.depth is not None:
                place = round(question.depth * 2000)
                assert question.answer in plain(context.ids[place : place + 100])
                assert len(before) <= len(plain(context.ids[:place])) + 1
    assert asked == dict.fromkeys(TASKS, 8)


def test_questions_are_distinct_and_cover_the_depths():
    for kind in KINDS:
        questions = [question for dialogue in make(kind).dialogues for question in dialogue if question.depth]
        for task in {question.task for question in questions}:
            depths = {question.depth for question in questions if question.task == task}
            assert len(depths) == 8 and min(depths) < 0.3 and max(depths) > 0.7


def test_a_variable_has_the_value_that_running_the_lines_gives():
    context = make("lookalikes")
    values = {}
    for name, source in re.findall(r"\n([a-z]{6}) = (\w+)\.\n", TOKENIZER.decode(context.ids)):
        values[name] = source if source.isdigit() else values[source]
    chains = [dialogue for dialogue in context.dialogues if dialogue[0].task == "variables"]
    assert len(chains) == 8
    for first, last in chains:
        assert values[plain(first.ids).split()[0]] == last.answer
        assert plain(last.ids) == f"{first.answer} ="


@pytest.mark.parametrize("kind", KINDS)
def test_the_seed_and_the_index_decide_a_context(kind):
    assert make(kind) == make(kind)
    assert len({make(kind).digest, make(kind, index=1).digest, make(kind, seed=1).digest}) == 3


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("prose", {"documents": [Document("d", "Too short.")]}, "The corpus has 12 tokens"),
        ("lookalikes", {"length": 600}, "too little filler"),
        ("table", {"length": 100}, "hold 2 records"),
    ],
)
def test_an_impossible_context_is_refused(kind, options, message):
    with pytest.raises(ValueError, match=message):
        make(kind, **options)


def test_short_documents_are_joined():
    pieces = [Document(str(start), DOCUMENTS[0].text[start : start + 300]) for start in range(0, 3000, 300)]
    assert len(make("prose", documents=pieces).ids) == 2000


def test_a_passage_that_many_rows_share_is_filler_once_and_contexts_start_apart():
    rows = [Document(f"{number} {copy}", f"Passage {number}. " * 8) for number in range(400) for copy in range(10)]
    texts = [plain(make("prose", index, documents=rows).ids) for index in range(2)]
    first, second = (Counter(re.findall(r"Passage (\d+)\.", text)) for text in texts)
    assert max(first.values()) <= 8 and not first.keys() & second.keys()


@pytest.mark.parametrize(
    ("reply", "answer", "right"),
    [
        (" 12345.", "12345", True),
        (" a\n  b ", "a b", True),
        (" end.The", "end.", True),
        (" 123456", "12345", False),
        (" 1234.", "12345", False),
        (" not 12345", "12345", False),
        (" Maple.", "maple", False),
    ],
)
def test_exact_match(reply, answer, right):
    assert is_right(reply, answer) == right


@pytest.mark.parametrize(
    ("answer", "written", "reply"),
    [("123", " 123. And", " 123."), ("123", " 123\nmore", " 123\n"), ("a é", "\n a   é, b", "\n a   é,")],
)
def test_a_reply_stops_one_character_after_the_answer(answer, written, reply):
    question = Question("quote", [5], answer, 0)
    ids = TOKENIZER.encode(written)
    end = next(end for end in range(1, len(ids) + 1) if is_complete(TOKENIZER, question, ids[:end]))
    assert TOKENIZER.decode(ids[:end]) == reply


def test_a_wrong_step_spoils_its_question_and_no_other():
    chain = [Question("variables", [], "b", None, is_step=True), Question("variables", [], "7", None)]
    turns = [Question("turns", [], "1", 0.1), Question("turns", [], "2", 0.9)]
    context = Context("c", "k", [], [chain, chain, chain, turns])
    rows = score(context, [[" b.", " 7."], [" c.", " 7."], [" b.", " 8."], [" 0.", " 2."]])
    assert {row["task"]: row["right"] for row in rows} == {"variables": [1, 0, 0], "turns": [0, 1]}


def one_at_a_time(logits_of, ids, dialogue):
    """Greedy replies with no cache and no batch."""
    replies = []
    for question in dialogue:
        ids = ids + question.ids
        start = len(ids)
        while len(ids) == start or not is_complete(TOKENIZER, question, ids[start:]):
            ids = [*ids, int(logits_of(torch.tensor([ids]))[0, -1].argmax())]
        replies.append(TOKENIZER.decode(ids[start:]))
    return replies


DIALOGUES = [
    [Question("turns", tokens(length, seed=length)[0].tolist(), "x" * (length % 3 + 1), 0) for length in lengths]
    for lengths in ([3], [7, 2, 4], [5], [9, 6])
]


@pytest.mark.parametrize(("family", "quantises"), [("llama", False), ("gemma3_text", False), ("gemma3_text", True)])
def test_the_full_cache_replies_as_the_model_does_without_a_cache(family, quantises):
    model = tiny(family)
    ids = tokens(60)
    cache = SharedPrefill(model, ids, CompressedCache, quantises).full_in_segments()
    expected = [one_at_a_time(lambda text: model(text).logits, ids[0].tolist(), dialogue) for dialogue in DIALOGUES]
    assert ask(TOKENIZER, cache, DIALOGUES, batch_size=3) == expected
    assert cache.get_seq_length() == 60


def test_a_compressed_cache_replies_as_brute_force_does(model):
    ids = tokens(100)
    cache = CompressedCache(model, CompressionConfig("uniform", 0.4))
    feed(model, cache, ids)
    held = snapshot(cache)
    expected = [one_at_a_time(lambda text: oracle(model, text, held), ids[0].tolist(), each) for each in DIALOGUES]
    assert ask(TOKENIZER, cache, DIALOGUES) == expected


def test_logits_that_are_not_numbers_are_refused(model):
    cache = SharedPrefill(model, tokens(20), CompressedCache).full_in_segments()
    model.lm_head.weight.data[5] = torch.nan
    with pytest.raises(ValueError, match="logits are not numbers"):
        ask(TOKENIZER, cache, DIALOGUES)


def outcomes_of(right, full=None):
    """From `[kinds, contexts, questions]`."""
    full = right if full is None else full
    return [Outcome(str(at[0]), str(at[1]), int(right[at]), int(full[at])) for at in np.ndindex(right.shape)]


def test_one_question_a_context_gives_clopper_and_pearson():
    right = (np.arange(400) < 300).reshape(1, 400, 1)
    expected = stats.binomtest(300, 400).proportion_ci()
    assert accuracy(outcomes_of(right)) == pytest.approx((0.75, expected.low, expected.high), abs=2e-4)


def test_intervals_cover_the_truth_when_a_context_s_questions_go_together():
    rng = np.random.default_rng(0)
    covered = Counter()
    for _ in range(100):
        full = rng.random((3, 5, 20)) < 0.9
        right = full & (rng.random(full.shape) < rng.beta(2.1, 0.9, (3, 5, 1)))  # 0.7 on average
        outcomes = outcomes_of(right, full)
        naive = stats.binomtest(int(right.sum()), right.size).proportion_ci()
        for name, interval, truth in (
            ("accuracy", accuracy(outcomes), 0.63),
            ("ratio", share_of_full(outcomes), 0.7),
            ("naive", naive, 0.63),
        ):
            covered[name] += (interval.low <= truth <= interval.high) / 100
    assert covered["naive"] < 0.75 and 0.9 < covered["accuracy"] < 0.999 and 0.9 < covered["ratio"] < 0.999


def test_an_interval_rests_on_the_one_kind_of_context_that_varies():
    full = np.ones((3, 5, 20), bool)
    right = full.copy()
    right[0] = np.arange(20) < np.array([0, 5, 10, 15, 20])[:, None]
    alone = stats.ttest_1samp(right[0].mean(1), 0).confidence_interval()
    assert share_of_full(outcomes_of(right, full))[1:] == pytest.approx([(end + 2) / 3 for end in alone])


def test_a_perfect_score_is_not_certain_and_one_context_gives_no_interval():
    perfect = outcomes_of(np.ones((1, 5, 20)))
    assert accuracy(perfect).low < 0.97 and share_of_full(perfect).low < 0.99
    assert np.isnan(accuracy(outcomes_of(np.ones((3, 1, 20)))).low)


def test_the_mean_leaves_out_what_the_full_cache_cannot_do():
    def rows(about, right_by_task):
        for context in ("a", "b"):
            for task in TASKS:
                right = right_by_task.get(task, right_by_task["others"])
                yield about | {
                    "context": context,
                    "kind": "k",
                    "task": task,
                    "right": right,
                    "depths": [0, 0.3, 0.6, 1],
                }

    full = rows({"method": "full", "share": 1}, {"variables": [1, 0, 0, 0], "others": [1, 1, 1, 0]})
    ours = rows({"method": "m", "target": 0.125, "share": 0.12}, {"variables": [1] * 4, "others": [0, 1, 1, 0]})
    summary = tasks_report([*full, *ours]).summary()
    cell = summary["findings"]["cells"][1]
    assert summary["findings"]["left_out"] == ["variables"] and summary["verdict"].endswith(": variables.")
    assert (cell["cache"], cell["mean"][0], cell["tasks"]["variables"][0]) == ("m, memory 1/8", 0.5, 1)
    assert cell["of_full"][0] == pytest.approx(2 / 3)
    assert [value for value, *_ in cell["depths"]] == [0, 1, 1, 0]


def test_a_run_from_python(model, tmp_path, monkeypatch):
    options = {"model": (model, TOKENIZER), "tokens": 600, "contexts": 1, "questions": 2, "methods": "uniform"}
    options |= {"keep": 1, "memory": "1/4"}
    summary = run("tasks", tmp_path, **options)
    assert summary["findings"]["left_out"] == list(TASKS)  # a random model answers nothing
    rows = read_rows(tmp_path / "tasks/rows.jsonl")
    full, kept, small = (
        [row for row in rows if (row["method"], row.get("keep")) == cache]
        for cache in (("full", 1), ("uniform", 1), ("uniform", None))
    )
    assert [row["replies"] for row in full] == [row["replies"] for row in kept] != [row["replies"] for row in small]
    full_cache_bytes = 600 * 2 * 2 * 32 * 2  # tokens, layers, heads, numbers in an entry, bytes
    assert all(0.2 < row["share"] == row["bytes"] / full_cache_bytes <= 0.25 for row in small)
    assert {row["digest"] for row in rows} == {each["digest"] for each in read_rows(tmp_path / "tasks/contexts.jsonl")}

    monkeypatch.delattr(experiment, "ask")  # a finished run measures nothing again
    peers = tmp_path / "peers.jsonl"
    peers.write_text(json.dumps([row | {"method": "other", "right": [1, 0]} for row in small]))
    cell = run("tasks", tmp_path, **options, peers=[peers])["findings"]["cells"][-1]
    assert (cell["cache"], cell["tasks"]["table"][0]) == ("other, memory 1/4", 0.5)
    for bad, message in (
        ([row | {"method": "other"} for row in small[1:]], "exactly once"),
        ([row | {"method": "other", "digest": "0"} for row in small], "exactly once"),
        ([row | {"method": "other", "context": "0"} for row in small], "exactly once"),
        ([row | {"method": "other", "right": [1], "depths": [0]} for row in small], "exactly once"),
        ([row | {"method": "other", "share": "1/4"} for row in small], "numbers above 0"),
        ([row | {"method": "other", "right": [100, 100]} for row in small], "list of 0 and 1"),
        (small, "name of one of this run's caches"),
        ([{"format": 1}], "lacks context"),
    ):
        peers.write_text(json.dumps(bad))
        with pytest.raises(ValueError, match=message):
            run("tasks", tmp_path, **options, peers=[peers])
    for bad, message in (({"questions": 21}, "Raise contexts"), ({"tokens": 4090}, "beyond the model's 4096")):
        with pytest.raises(ValueError, match=message):
            run("tasks", tmp_path, **options | bad)
    (tmp_path / "tasks/rows.jsonl").write_text("".join(json.dumps(row | {"digest": "old"}) + "\n" for row in rows))
    with pytest.raises(ValueError, match="answers to other questions"):
        run("tasks", tmp_path, **options)
