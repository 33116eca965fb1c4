import json

import pytest
import torch
from scipy import stats
from tiny import byte_tokenizer, close, feed, tiny, tokens
from transformers import DynamicCache

from kvcompress import CompressedCache, CompressionConfig
from kvcompress.coresets import METHODS
from kvcompress.experiments import run
from kvcompress.experiments.comparison.sizes import share_of_16_bits
from kvcompress.experiments.comparison.variants import Variant
from kvcompress.experiments.corpus import Document, read_corpus
from kvcompress.experiments.decoding import closed_loop
from kvcompress.experiments.fidelity.probes import Probe, Task, make_task, score
from kvcompress.experiments.harness.results import read_rows
from kvcompress.experiments.harness.shared_prefill import SharedPrefill
from kvcompress.experiments.metrics import f1, kl_divergence

TEXT = read_corpus([])[0].text[:2000]


def test_a_task_is_as_the_design_defines_it():
    tokenizer = byte_tokenizer()
    task = make_task(Document("d", TEXT), tokenizer, 600)
    context = tokenizer.decode(task.context)
    said = [tokenizer.decode(probe.ids) for probe in task.probes]
    assert len(task.context) == 600 and [len(probe.ids) for probe in task.probes[:5]] == [96, 40, 40, 40, 40]
    assert context[-20:] + said[0] in TEXT and all(text.strip() in context for text in said[1:])
    assert tokenizer.decode(task.probes[-1].ids[task.probes[-1].cue :]).strip().isdigit()
    assert make_task(Document("d", TEXT[:300]), tokenizer, 600) is None


def test_scores_have_their_closed_forms():
    task = Task("d", [], [Probe(kind, [0, 1, 1], 1) for kind in ("next", "recall", "needle")])
    full, ours = (torch.tensor([p, p]).log() for p in ([0.75, 0.25], [0.25, 0.75]))
    kl = 0.5 * torch.tensor(3.0).log().item()
    expected = {"next": kl, "recall": kl, "needle": -2 * ours[0, 1].item(), "top1": 0}
    assert score(task, [full] * 3, [ours] * 3) == pytest.approx(expected)


def test_kl_takes_logits_with_any_offset_and_impossible_tokens():
    full, other = torch.tensor([[0.5, 0.5, 0], [0.9, 0.1, 0]]).log()
    assert kl_divergence(full + 7, other - 3) == pytest.approx(stats.entropy([0.5, 0.5], [0.9, 0.1]), rel=1e-5)
    assert kl_divergence(torch.stack([full, other]), other)[1] == 0


@pytest.mark.parametrize(("answer", "value"), [("The Red fox.", 1), ("a red hen sat", 0.4), ("", 0)])
def test_f1(answer, value):
    assert f1(answer, "red fox") == pytest.approx(value)


@pytest.mark.parametrize("method", METHODS)
def test_a_shared_prefill_changes_no_result(model, method):
    ids = tokens(305)
    config = CompressionConfig(method, 0.3, seed=2)
    own = CompressedCache(model, config)
    feed(model, own, ids[:, :300])
    shared = SharedPrefill(model, ids[:, :300], CompressedCache).compressed(config)
    close(feed(model, shared, ids[:, 300:]), feed(model, own, ids[:, 300:]), 0)


def test_a_shared_prefill_changes_no_result_with_sliding_layers():
    model = tiny("gemma3_text", num_hidden_layers=2, layer_types=["sliding_attention", "full_attention"])
    ids = tokens(705)
    shared = SharedPrefill(model, ids[:, :700], CompressedCache, True)
    close(feed(model, shared.full(), ids[:, 700:]), model(ids).logits[:, 700:])
    sizes = [{"memory": "1/4"}, {"memory": "250kB"}, {"method": "uniform", "keep": 0.5, "bits": 4}, {"keep": 0.3}]
    for size in sizes:
        own = CompressedCache(model, CompressionConfig(**size))
        feed(model, own, ids[:, :700])
        cache = shared.compressed(own.config)
        assert cache.nbytes == own.nbytes
        close(feed(model, cache, ids[:, 700:]), feed(model, own, ids[:, 700:]), 0)


def test_memory_rows_count_real_bytes_against_16_bits(tmp_path):
    model = tiny("gemma3_text", num_hidden_layers=2, layer_types=["sliding_attention", "full_attention"])
    options = {"model": (model, byte_tokenizer()), "methods": "rehearsal", "tokens": 600, "documents": 1, "steps": 0}
    summary = run("fidelity", tmp_path, memory="1/4,30kB", chunk="0,300", **options)
    cells = {(cell["target"], cell["chunk"]): cell for cell in summary["findings"]["cells"]}
    assert cells.keys() == {(0.25, None), (0.25, 300), ("30000B", None), ("30000B", 300)}

    full = DynamicCache(config=model.config)
    feed(model, full, tokens(600))
    full_cache_bytes = sum(2 * (layer.keys.numel() + layer.values.numel()) for layer in full.layers)
    for (target, _), cell in cells.items():
        limit = 30000 if target == "30000B" else full_cache_bytes / 4
        assert 0.8 * limit < cell["bytes"] <= limit
        assert cell["share"] == pytest.approx(cell["bytes"] / full_cache_bytes)
        assert cell["above"] == pytest.approx(cell["needle"] - summary["findings"]["full_needle"])
    assert cells[0.25, 300]["next"] != cells[0.25, None]["next"]
    with pytest.raises(ValueError, match="bits must be 2, 3, 4 or 8"):
        run("fidelity", tmp_path, bits=5, **options)


def test_unquantised_entries_count_as_16_bit():
    caches = []
    for dtype in (torch.float32, torch.bfloat16):
        model = tiny(dtype=dtype)
        caches.append(CompressedCache(model, CompressionConfig("uniform", 0.25)))
        feed(model, caches[-1], tokens(400))
    full_cache_bytes = 400 * 2 * 2 * 32 * 2  # tokens, layers, heads, numbers in an entry, bytes
    assert [share_of_16_bits(cache) for cache in caches] == pytest.approx(
        [caches[1].nbytes / full_cache_bytes] * 2, 0.02
    )


def test_the_harness_from_python(model, tmp_path):
    rows = [{"context": TEXT[start:], "input": "What?", "answers": ["this"]} for start in (0, 500)]
    corpus = tmp_path / "<b>.jsonl"
    corpus.write_text(json.dumps(rows))
    options = {
        "model": (model, byte_tokenizer()),
        "corpus": corpus,
        "tokens": 400,
        "seeds": 2,
        "steps": 4,
        "answer_tokens": 3,
    }
    options |= {"methods": ["Rehearsal", "uniform:paper"], "keep": [1, "25%"]}
    summary = run("fidelity", tmp_path, **options)
    cells = {(cell["method"], cell["keep"]): cell for cell in summary["findings"]["cells"]}
    assert [cells["rehearsal", 1][name] for name in ("next", "recall", "top1", "agreement", "tracked")] == [
        0,
        0,
        1,
        1,
        4,
    ]
    assert 0 < cells["rehearsal", 0.25]["next"] < cells["uniform:paper", 0.25]["next"]
    assert 0.25 < cells["rehearsal", 0.25]["memory"] < 0.3 and min(cells["rehearsal", 0.25]["spread"]["next"]) > 0
    assert len(summary["findings"]["f1"]) == 5
    assert not summary["settings"].keys() & {"memory", "bits", "chunk"}  # or a released run would not resume

    measured = [row for row in read_rows(tmp_path / "fidelity/rows.jsonl") if row["kind"] == "probes"]
    peers = [row | {"method": "<script>", "next": 2 * row["next"]} for row in measured if row["method"] == "rehearsal"]
    (tmp_path / "peers.jsonl").write_text(json.dumps(peers))
    tables = {
        table["title"]: table
        for table in run("fidelity", tmp_path, **options, peers=[tmp_path / "peers.jsonl"])["tables"]
    }
    assert ["rehearsal", "1/4", pytest.approx(0.5), 1, 1] in tables["Against the best peer"]["rows"]
    page = (tmp_path / "fidelity/report.html").read_text()
    assert (
        "&lt;script&gt;" in page
        and "<script>" not in page
        and "data:image/png" in page
        and "http" not in page.split("base64")[0]
    )

    with pytest.raises(ValueError, match="other token ids"):
        run("fidelity", tmp_path / "other", **options | {"tokens": 300}, peers=[tmp_path / "peers.jsonl"])


@pytest.mark.parametrize("min_tokens", [0, 400])
@torch.no_grad()
def test_a_context_is_compressed_from_min_tokens_on_and_never_with_its_reply(min_tokens):
    model = tiny()
    variant = Variant("", CompressionConfig(memory="1/4", min_tokens=min_tokens))
    built = variant.build(SharedPrefill(model, tokens(300), CompressedCache, quantises=True))
    assert variant.measured(built)["compressed"] == (min_tokens == 0)
    before = built.cache.kept()
    closed_loop(model, built.cache, tokens(1), 260)
    assert torch.equal(built.cache.kept(), before + 260)
