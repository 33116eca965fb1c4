"""Single steps of quantising, merging and balancing, against closed forms. Later steps would hide their faults."""

import numpy as np
import torch
from tiny import close

from kvcompress import select
from kvcompress.attention.softmax import Softmax
from kvcompress.attention.stats import AttentionStats
from kvcompress.compression.rehearsal.merging import merge
from kvcompress.compression.rehearsal.quantising import Metrics, Quantiser, fit_bases
from kvcompress.compression.rehearsal.refitting import Reference, refit
from kvcompress.compression.rehearsal.scoring import value_effect
from kvcompress.coresets import HalvingRecentred, Heads
from kvcompress.coresets.balancing.blocks import Blocks
from kvcompress.coresets.balancing.points import Points
from kvcompress.storage.entries import KVEntries


def normal(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(0))


def test_a_quantised_keys_weight_restores_its_logit_at_the_mean_query():
    keys, values, queries = normal(3, 1, 100, 8)
    queries = queries + 1
    entries = KVEntries.plain(keys, values)
    metrics = Metrics.of(queries, None, reweight=True)
    quantised = Quantiser.of(metrics, *fit_bases(entries, metrics)).quantise_keys(
        entries, torch.full((1, 100), 2, dtype=torch.uint8)
    )
    mean = queries[0].mean(0)
    assert ((quantised.keys - keys) @ mean).abs().max() > 1
    close(quantised.keys @ mean + quantised.log_weights, keys @ mean)


def test_a_values_effect_is_its_distance_from_the_usual_output_once_projected():
    keys, values, queries = normal(3, 1, 50, 8)
    projection = normal(8, 3)
    entries = KVEntries.plain(keys, values)
    stats = AttentionStats.of(queries[None], entries, Softmax())
    usual = ((queries @ keys.mT).softmax(2) @ values).mean(1)
    close(value_effect(entries, stats, (projection @ projection.T)[None]), ((values - usual) @ projection).norm(dim=2))


def test_a_centroid_has_the_weight_of_the_copies_that_it_stands_for():
    keys, values, queries = normal(3, 1, 40, 8)
    slots = torch.tensor([0] + [1] * 7)
    entries = KVEntries.plain(keys[:, slots], values[:, slots])
    reference = Reference.of(AttentionStats.of(queries[None], entries, Softmax()))
    centroids, _ = merge(entries, slots[None] == 1, [1], reference, Softmax(), torch.ones(8))
    close(centroids.keys[0, 0], keys[0, 1])
    close(centroids.log_weights.exp(), torch.tensor([[7.0]]), 1e-3)


def test_refitted_values_take_in_those_of_evicted_entries_with_the_same_keys():
    keys, values, queries = normal(3, 1, 300, 8)
    whole = KVEntries.plain(keys[:, :5].repeat(1, 2, 1), values[:, :10])
    reference = Reference.of(AttentionStats.of(queries[None], whole, Softmax()))
    nothing = torch.zeros(1, 5, dtype=torch.bool)
    fitted = refit(whole[:5], torch.ones(1, 5), nothing, nothing, reference, Softmax())
    close(fitted.values, (values[:, :5] + values[:, 5:10]) / 2, 0.1)


def test_the_recentred_subsample_is_a_normalised_instance_with_the_same_attention():
    keys, values, queries = normal(3, 1, 500, 4).double()
    points = Points.of(Heads(keys, values, [np.random.default_rng(0)], queries, torch.ones(1)))
    indices, sample = HalvingRecentred().subsample(points, 20)
    np.testing.assert_allclose(sample.keys.mean(1), 0, atol=1e-12)
    np.testing.assert_allclose(np.linalg.norm(sample.keys, axis=2).max(), 1)
    attention = torch.from_numpy(sample.keys[0] @ sample.query[0]).softmax(0)
    close(attention, (keys[0, indices[0]] @ queries[0, 0]).softmax(0))


def test_the_papers_balancekv_balances_a_long_head():
    """Its lean of 1/720 holds the signed sum near sqrt(360), where 8192 random signs reach sqrt(8192)."""
    values = torch.tensor([1.0, -1.0]).repeat(4096)

    def typical_sum(method):
        kept = [select(torch.zeros(8192, 1), values, 4096, method, radius=1, seed=seed) for seed in range(12)]
        return np.mean([abs(each.values.sum().item()) for each in kept])

    assert typical_sum("balancekv") < 0.5 * typical_sum("uniform")


def test_a_walk_starts_where_it_keeps_each_blocks_share_on_average():
    filled = np.array([[True] * 8, [True] * 6 + [False] * 2])
    blocks = Blocks(np.zeros(2, int), np.zeros((2, 8), int), filled, np.array([6, 5]), np.zeros((2, 1, 8)))
    chances = (blocks.start + 1) / 2  # a walk's steps have mean zero
    np.testing.assert_allclose(chances, [[6 / 8] * 8, [5 / 6] * 6 + [0] * 2])
