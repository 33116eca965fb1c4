"""E1 to E3 on models and documents that the presets were not sized for. Each refusal's advice is followed."""

import re

import pytest
import torch
from tiny import GEMMA4, GROUPED, LATENT, MAMBA, RECENT, byte_tokenizer, close, tiny, tokens

from kvcompress import CompressedCache
from kvcompress.experiments import run
from kvcompress.experiments.corpus import Document, read_corpus
from kvcompress.experiments.decoding import open_loop
from kvcompress.experiments.harness.report import Report, rows_where
from kvcompress.experiments.harness.results import read_rows
from kvcompress.experiments.harness.shared_prefill import SharedPrefill
from kvcompress.experiments.paper.capture import capture
from kvcompress.experiments.paper.prompts import Prompt, bucket_prompts

TEXT = read_corpus([])[0].text
# These only save time. Lengths and steps keep their defaults.
QUICK = {
    "e1": {"per_length": 1, "controls": 0},
    "e2": {"methods": "heavy_hitter,rehearsal", "keep": 0.25, "heads": 2, "seeds": 1, "sphere_queries": 9},
    "e3": {"methods": "uniform,rehearsal", "keep": 0.25, "heads": 2, "prompts": 1},
}
recent_only = pytest.mark.skipif(not RECENT, reason="5.2 has no such layers")


@pytest.fixture
def experiment(tmp_path, monkeypatch):
    """Runs an experiment on a document of `length` tokens, and writes no report."""
    monkeypatch.setattr(Report, "write", lambda *_: None)

    def experiment(name, model, length=1000, **settings):
        (tmp_path / "document.txt").write_text(TEXT[:length])
        options = {"model": (model, byte_tokenizer()), "corpus": tmp_path / "document.txt"}
        return run(name, tmp_path, **options, **QUICK[name] | settings)

    return experiment


def advice(refusal):
    """The setting that an error's message asks for."""
    name, value = re.search(r"[Ss]et (\w+)=([\w,]*\w)", str(refusal.value)).groups()
    return {name: value}


@pytest.mark.parametrize(
    ("family", "options", "steps", "length"),
    [
        pytest.param("gpt2", {"max_position_embeddings": 220}, 100, 118, id="no GQA, learned positions"),
        pytest.param("mistral", {"sliding_window": 190}, 64, 124, id="only sliding layers"),
        pytest.param("gpt_oss", {"max_position_embeddings": 190}, 64, 124, id="sink logits"),
        pytest.param("deepseek_v3", LATENT | {"max_position_embeddings": 190}, 64, 124, id="MLA", marks=recent_only),
    ],
)
def test_the_defaults_fit_the_model(experiment, tmp_path, family, options, steps, length):
    model = tiny(family, **options)
    summaries = [experiment(name, model) for name in ("e1", "e2", "e3")]
    assert summaries[0]["settings"]["steps"] == steps
    assert summaries[0]["settings"]["lengths"] == [64, 128]
    assert {row["tokens"] for row in read_rows(tmp_path / "e1/rows.jsonl")} == {length}
    assert all(row["real"] > 0 for row in rows_where(read_rows(tmp_path / "e2/rows.jsonl"), kind="cell"))
    assert summaries[2]["findings"]["shared_gap"] < 1e-4
    for summary in summaries:
        assert ("without the model's sink logits" in summary["verdict"]) == (family == "gpt_oss")


@recent_only
@pytest.mark.parametrize(
    ("family", "options", "readers"),
    [("deepseek_v3", LATENT, [1]), ("gemma4_text", GEMMA4 | {"num_kv_shared_layers": 2}, [1, 3])],
    ids=["MLA", "shared"],
)
def test_captured_queries_are_all_that_read_a_heads_keys(family, options, readers):
    model = tiny(family, attn_implementation="eager", **options)
    ids = tokens(30)[0].tolist()
    first = capture(model, ids, 1)
    ids.append(first.tokens[0].item())
    keys = capture(model, ids, 1).keys[1]
    attentions = model(torch.tensor([ids]), output_attentions=True).attentions
    expected = torch.cat([attentions[layer][0, :, -1].view(len(keys), -1, 31) for layer in readers], 1)
    close((first.queries[1][:, :, 0] @ keys.mT).softmax(2), expected)


@recent_only
def test_a_shared_prefill_serves_attention_beside_a_recurrence():
    model = tiny("falcon_h1", **GROUPED, **MAMBA)
    ids = tokens(43)
    cache = SharedPrefill(model, ids[:, :40], CompressedCache).full()
    close(open_loop(model, cache, ids[:, 40:]), model(ids).logits[:, 40:])


def test_e2_starts_its_census_on_short_documents_without_gqa(experiment):
    model = tiny("gpt_neox")
    with pytest.raises(ValueError, match="No document has 2048 tokens: the longest has 60") as refusal:
        experiment("e2", model, 60, steps=3)
    summary = experiment("e2", model, 60, steps=3, **advice(refusal))
    assert summary["settings"]["chosen_prompts"] == {"document": 60}
    assert experiment("e2", model, 60, steps=3) == summary  # the folder's census has the lengths now
    with pytest.raises(ValueError, match=r"lengths was \[60\], now \[50\]"):
        experiment("e2", model, 60, steps=3, lengths=50)


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("e1", {"steps": 49}, "99th percentile of 98 queries"),
        ("e1", {"steps": 200}, "no room for a prompt"),
        ("e2", {"steps": 200}, "no room for a prompt"),
        ("e3", {"tokens": 36, "steps": 2}, "rehearsal protects 36"),
    ],
)
def test_following_a_refusals_advice_works(experiment, name, settings, message):
    model = tiny(max_position_embeddings=100)
    with pytest.raises(ValueError, match=message) as refusal:
        experiment(name, model, **settings)
    assert experiment(name, model, **settings | advice(refusal))["tables"][0]["rows"]


def test_a_context_too_short_for_any_census(experiment):
    with pytest.raises(ValueError, match=r"needs 50 decode steps.*only 8 tokens"):
        experiment("e1", tiny("mistral", sliding_window=8))


def test_a_prompt_that_the_context_cuts_short_is_filed_under_its_true_length(experiment, tmp_path):
    experiment("e1", tiny(max_position_embeddings=100), lengths=500, steps=50)
    assert {row["length"] for row in read_rows(tmp_path / "e1/rows.jsonl")} == {48}


def test_documents_under_the_floor_do_not_crowd_out_the_only_one_above_it():
    documents = [Document("under", TEXT[:95]), Document("above", TEXT[:100])]
    prompts = bucket_prompts(documents, byte_tokenizer(), [100], 1, 0)
    assert [prompt.name for prompt in prompts if not prompt.skipped] == ["above"]


def test_random_tokens_are_in_the_models_vocabulary():
    assert max(Prompt("control", 500, None).ids(byte_tokenizer(), 500, vocabulary=20)) == 19


def test_the_census_takes_a_repeated_text_once():
    documents = [Document(name, text * 40) for name, text in (("a", "One text. "), ("b", "One text. "), ("c", "Two. "))]
    prompts = bucket_prompts(documents, byte_tokenizer(), [100], per_length=2, controls=0)
    assert [prompt.name for prompt in prompts if not prompt.skipped] == ["a", "c"]
