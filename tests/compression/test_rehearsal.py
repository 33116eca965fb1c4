import copy

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from oracle import oracle, snapshot
from tiny import SUPPORTED, close, feed, tiny, tokens
from transformers import DynamicCache

from kvcompress import CompressedCache, CompressionConfig, select
from kvcompress.attention.softmax import Softmax
from kvcompress.attention.stats import AttentionStats
from kvcompress.cache.generation.prefill import cache_kwargs
from kvcompress.cache.hf.attention.hook import intercept_attention
from kvcompress.cache.hf.host.rope import ModelRope
from kvcompress.compression.rehearsal.allocation import most_important
from kvcompress.compression.rehearsal.queries.peaks import fit_peaks, predict_peaks
from kvcompress.compression.rehearsal.queries.replay import replay
from kvcompress.compression.rehearsal.queries.retrieval import Retrieval
from kvcompress.compression.rehearsal.refitting import Reference, refit
from kvcompress.coresets import Rehearsal
from kvcompress.experiments.paper.capture import record_queries
from kvcompress.storage.entries import KVEntries

SCALED = {
    "yarn": {"rope_type": "yarn", "factor": 4.0, "original_max_position_embeddings": 1024},
    "linear": {"rope_type": "linear", "factor": 3.0},
    "llama3": {"rope_type": "llama3", "factor": 8.0, "low_freq_factor": 1.0, "high_freq_factor": 4.0}
    | {"original_max_position_embeddings": 64},
}


def compressed(model, ids, method="rehearsal", **settings):
    cache = CompressedCache(model, CompressionConfig(method, **settings))
    feed(model, cache, ids)
    return cache


@pytest.mark.parametrize(
    ("family", "options"),
    [
        *((family, {}) for family in ("llama", "qwen3", "phi3", "gpt_neox", "gemma3_text", "phi", "cohere")),
        ("smollm3", {"no_rope_layers": [1, 0], "num_key_value_heads": 2}),
        *(("llama", {"rope_parameters": {"rope_theta": 1e4, **rope}}) for rope in SCALED.values()),
    ],
    ids=str,
)
def test_shifted_queries_are_the_models_real_queries(family, options):
    model, ids, found = tiny(family, **options), tokens(20), []
    layers = range(model.config.num_hidden_layers)
    for start in (0, 300):
        with record_queries(layers) as queries:
            model(ids, position_ids=torch.arange(start, start + 20)[None], use_cache=False)
        found.append(queries)
    rope, by = ModelRope(model, 400), torch.full((20,), 300)
    assert (found[0][0] - found[1][0]).abs().max() > 0.05
    for layer in layers:
        close(rope.shift(layer, found[0][layer], by), found[1][layer], 1e-3)
        close(rope.shift(layer, found[1][layer], -by), found[0][layer], 1e-3)


def test_without_rope_queries_stay_where_they_are():
    queries = torch.ones(2, 5, 16)
    assert ModelRope(tiny("gpt2"), 100).shift(0, queries, torch.arange(5)) is queries


@pytest.mark.parametrize("family", SUPPORTED)
def test_the_replay_leaves_no_trace(family):
    model, ids, calls = tiny(family), tokens(150), []
    for module in model.modules():
        module.register_forward_hook(lambda module, *_: calls.append(type(module)))
    caches, outputs, stats = [CompressedCache(model, CompressionConfig(keep=keep)) for keep in (0.3, 1)], [], []
    for cache in caches:
        outputs.append(model(ids, output_hidden_states=True, **cache_kwargs(model, cache)))
        stats.append(calls.copy())
        calls.clear()
    assert caches[0].state.history.predictors[0] is not None and caches[0].get_seq_length() == 150
    assert stats[0] == stats[1]
    torch.testing.assert_close(*((output.logits, output.hidden_states) for output in outputs), atol=0, rtol=0)
    for index, layers in enumerate(zip(caches[0].layers, caches[1].layers, strict=True)):
        if index not in caches[0].state.compressed_layers:
            states = (
                {k: v for k, v in vars(x).items() if k.endswith(("keys", "values", "_states", "length"))}
                for x in layers
            )
            torch.testing.assert_close(*states, atol=0, rtol=0)


@pytest.mark.parametrize("family", ["llama", "gemma2", "gpt_oss"])
@pytest.mark.parametrize("settings", [{"keep": 1}, {"memory": "1/4"}], ids=str)  # neither compresses so short a text
def test_a_replay_asks_what_the_stock_model_would(family, settings):
    model, ids, found, queries = tiny(family), tokens(100), {}, []
    cache = compressed(model, ids[:, :80], **settings)
    seq = cache.state.sequences()[0]
    replay(seq, ids[0, 80:], lambda layer, stats: found.update({layer: stats.queries}))
    with intercept_attention(lambda call: queries.append(call.queries()[0]) or call.stock()):
        model(ids, use_cache=False)
    assert len(found) == len(cache.state.compressed_layers)
    for layer, asked in found.items():
        close(asked, queries[layer][:, :, 80:])


@pytest.mark.parametrize("length", [200, 255, 256])
@pytest.mark.parametrize("method", [Rehearsal(), Rehearsal(tokens=None)], ids=str)
def test_the_position_limit_is_respected(length, method):
    """GPT-2 has no embedding for a position past its limit."""
    cache = compressed(tiny("gpt2", max_position_embeddings=256), tokens(length), method, budget=60)
    assert cache.kept().float().mean() == 60 and cache.state.history.predictors[0] is not None


@pytest.mark.parametrize(("room", "passes"), [(1000, 1), (200, 2), (20, 0)])
def test_near_the_limit_a_refit_is_still_to_all_entries(room, passes):
    model = tiny(max_position_embeddings=1200 + room)
    feed(model, cache := CompressedCache(model, CompressionConfig(keep=1.0)), tokens(1200))
    (seq,) = cache.state.sequences()
    retrieval = Retrieval(seq, Rehearsal())
    list(retrieval.replay_passes(seq.rng(), is_tight=False))
    references = retrieval.references[1]
    assert len(references) == passes
    for reference in references:
        close(reference.log_mass, (reference.queries @ seq.entries(1).keys.mT).logsumexp(2), 1e-3)


def test_embeddings_fall_back_to_the_prefills_queries(model):
    ids, cache = tokens(160), CompressedCache(model, CompressionConfig(budget=60))
    model(inputs_embeds=model.get_input_embeddings()(ids[:, :150]), **cache_kwargs(model, cache))
    assert cache.kept().float().mean() == 60 and cache.state.history.predictors == (None,)
    expected = oracle(model, ids, snapshot(cache), subset=False)[:, 150:]
    close(feed(model, cache, ids[:, 150:]), expected)


@pytest.mark.parametrize("settings", [{"method": Rehearsal(subset=True)}, {"weighted": False}], ids=str)
def test_a_subset_has_no_merged_or_altered_entry(model, settings):
    feed(model, full := DynamicCache(), ids := tokens(300))
    for (layer, head), entries in snapshot(compressed(model, ids, keep=0.25, **settings))[1].items():
        assert entries.positions.min() == 0 and not entries.log_weights.any()
        assert torch.equal(entries.keys, full.layers[layer].keys[0, head, entries.positions])
        assert torch.equal(entries.values, full.layers[layer].values[0, head, entries.positions])


@pytest.mark.parametrize("replayed", [0, 1, 100, 256, 10_000, None])
def test_heads_share_one_budget(model, replayed):
    cache = compressed(model, tokens(700), Rehearsal(tokens=replayed), budget=100)
    assert cache.kept().sum() == 400 and len(cache.kept().unique()) > 1
    assert (cache.positions(1, 0) == -1).any()


def test_a_copy_rehearses_apart(model):
    cache = compressed(model, tokens(100), keep=0.25)
    duplicate = copy.deepcopy(cache)
    feed(model, duplicate, tokens(300))
    assert [c.state.history.predictors[0].tokens for c in (cache, duplicate)] == [100, 400]


@given(st.lists(st.lists(st.floats(0, 1), max_size=9), min_size=1, max_size=5), st.integers(0, 50))
def test_one_threshold_serves_all_heads(heads, total):
    importances = [torch.tensor(head) for head in heads]
    kept = [
        x
        for importance, mask in zip(importances, most_important(importances, total), strict=True)
        for x in importance[mask].tolist()
    ]
    assert sorted(kept, reverse=True) == sorted(torch.cat(importances).tolist(), reverse=True)[:total]


def test_the_predictor_generalises_from_the_replayed_entries():
    features = torch.randn(2000, 6, generator=torch.Generator().manual_seed(0)) * torch.tensor([1, 100, 1, 1, 0, 1])
    peaks = (0.5 + 0.001 * features[:, 1]).clamp(0, 1) ** 4
    observed = torch.arange(2000) < 500
    predictor = fit_peaks(features[None], (peaks * observed)[None], observed[None])
    error = predict_peaks(features[None], predictor)[0] - peaks
    assert error.norm() < 0.15 * (peaks - peaks.mean()).norm()  # the ridge alone shrinks the slope by a tenth


@pytest.mark.parametrize("refitted", [256, 6])
def test_the_refit_restores_the_mass_of_evicted_duplicates(refitted, monkeypatch):
    monkeypatch.setattr("kvcompress.tuning.REFITTED_LOG_WEIGHTS", refitted)
    keys, values, queries = torch.randn(3, 1, 300, 8, generator=torch.Generator().manual_seed(0))
    duplicated = min(refitted, 10)
    slots = torch.cat([torch.arange(10), torch.arange(duplicated).repeat(3)])
    whole = KVEntries.plain(keys[:, slots], values[:, slots])
    reference = Reference.of(AttentionStats.of(queries[None], whole, Softmax()))
    nothing = torch.zeros(1, 10, dtype=torch.bool)
    fitted = refit(whole[:10], -torch.arange(10.0)[None] / 100, nothing, nothing, reference, Softmax())
    mass, wanted = (Softmax().logits(queries, entries).logsumexp(2) for entries in (fitted, whole))
    close(mass, wanted, 0.1 if refitted > 10 else 0.15)  # it was up to log 4 short
    close(*(AttentionStats.of(queries[None], entries, Softmax()).outputs for entries in (fitted, whole)), 0.2)


def test_merging_and_refitting_beat_a_subset_on_fresh_queries():
    rng = np.random.default_rng(0)
    keys, values, queries = (torch.tensor(rng.normal(size=(n, 8))) for n in (1000, 1000, 600))
    queries, full = queries * 0.3, (queries[300:] * 0.3 @ keys.T).softmax(1) @ values

    def error(method):
        chosen = select(keys, values, 50, method, queries=queries[:300])
        return ((queries[300:] @ chosen.keys.T + chosen.log_weights).softmax(1) @ chosen.values - full).norm()

    assert error("rehearsal") < 0.3 * min(error(Rehearsal(subset=True)), error("uniform"))


@pytest.mark.parametrize(
    ("size", "replayed"), [({"memory": "1/2"}, 40), ({"memory": "1/20"}, 160), ({"keep": "1/20"}, 40)]
)
def test_only_a_tight_memory_replays_more(model, monkeypatch, size, replayed):
    counts = []

    def counting(seq, ids, *more):
        counts.append(len(ids))
        return replay(seq, ids, *more)

    monkeypatch.setattr("kvcompress.compression.rehearsal.queries.retrieval.replay", counting)
    compressed(model, tokens(600), Rehearsal(tokens=40), **size)
    assert sum(counts) == replayed
