"""The queries and the surprisal that a compression works from, against the stock model's."""

import copy
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from tiny import close, feed, tiny, tokens

from kvcompress import CompressedCache, CompressionConfig, tuning
from kvcompress.cache.hf.attention.hook import intercept_attention
from kvcompress.compression.rehearsal.queries.future_queries import FutureQueries
from kvcompress.compression.stack import Stack
from kvcompress.coresets import Rehearsal, Selector
from kvcompress.experiments.harness.shared_prefill import SharedPrefill


def stock_queries(model, ids):
    """Return the stock model's queries `[H, G, t, Dk]`, by layer."""
    queries = []
    with intercept_attention(lambda call: queries.append(call.queries()[0]) or call.stock()):
        model(ids, use_cache=False)
    return queries


@pytest.mark.parametrize("turns", [[356], [100, 256]], ids=str)
def test_the_query_radius_is_that_of_the_last_32_tokens(model, turns):
    radii = []

    @dataclass(frozen=True)
    class Listener(Selector):
        needs = "query_radius"

        def select(self, heads, size):
            radii.append(heads.query_radius)
            return torch.arange(size).expand(len(heads.keys), -1)

    ids = tokens(356)
    cache = CompressedCache(model, CompressionConfig(Listener(), budget=150))
    for turn in ids.split(turns, 1):
        feed(model, cache, turn)
    expected = [queries[:, :, -32:].norm(dim=3).amax((1, 2)) for queries in stock_queries(model, ids)]
    close(torch.cat(radii), torch.cat(expected))


def test_surprisal_is_the_models_loss_among_the_texts_own_tokens(model):
    ids = tokens(150)
    cache = CompressedCache(model, CompressionConfig(budget=60))
    logits = feed(model, cache, ids)[0, :-1]
    nats = []
    for position in range(1, 150):
        to_the_blocks_end = ids[0, : position // 64 * 64 + 64].unique()
        nats.append(logits[position - 1, to_the_blocks_end].logsumexp(0) - logits[position - 1, ids[0, position]])
    close(cache.state.history.surprisal[0, 1:] / 16, torch.stack(nats).clamp(max=8), 1 / 30)


def test_a_blocks_surprisal_does_not_depend_on_the_text_after_it(model):
    found = []
    for seed in (1, 2):
        feed(model, cache := CompressedCache(model), torch.cat([tokens(128), tokens(100, seed=seed)], 1))
        found.append(cache.state.history.surprisal[0, :128])
    assert torch.equal(*found) and len(found[0].unique()) > 20


def test_surprising_tokens_are_kept_before_expected_ones(model):
    config = CompressionConfig(Rehearsal(subset=True), budget=100, sinks=0, recent=0)
    uncompressed = SharedPrefill(model, tokens(400), CompressedCache).uncompressed(config)
    is_marked = torch.arange(400) // 20 % 2 == 0

    def marked_and_kept(surprising):
        cache = copy.deepcopy(uncompressed)
        cache.state.history.surprisal[0] = 128 * surprising
        cache.compress()
        kept = torch.cat([cache.positions(layer, head) for layer in (0, 1) for head in (0, 1)])
        return int(is_marked[kept].sum())

    assert marked_and_kept(is_marked) > 1.2 * marked_and_kept(~is_marked)


def test_recorded_queries_are_shifted_to_the_coming_positions():
    """In a text of one repeated token, a first layer's query depends on its position alone."""
    model = tiny()
    ids = torch.full((1, 300 + tuning.QUERY_HORIZON), 7)
    cache = SharedPrefill(model, ids[:, :300], CompressedCache).uncompressed(CompressionConfig(keep=0.25))
    seq = cache.state.sequences()[0]
    shifted, _ = FutureQueries(seq, np.random.default_rng(0)).of(Stack(seq, (0,)))
    distances = (shifted[0, 0, :, None] - stock_queries(model, ids)[0][0, 0]).norm(dim=2).min(1)
    assert distances.values.max() < 1e-3
    assert distances.indices.min() >= 300
